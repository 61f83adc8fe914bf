"""Fixed points of maps on `(*batch, T, n)` tensors, and their gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchffbs.base.entry_points import warn_caller
from torchffbs.blocks.precision import first_order
from torchffbs.errors import NumericalWarning

_LEAST_SHARE = 0.05  # of a step that is taken, so that damping cannot stall a search
_MOST_GRADIENT_STEPS = 300  # where the iteration for a gradient stops, with a warning
# Steps creep if all of the next three hold.
_CREEPING_SHARE = 0.01  # they lie on under this share of the values
_CREEPING_RATIO = 0.25  # each is longer than this times the one before
_CREEPING_LENGTH = 0.01  # they are shorter than so many sds, in root mean square


def total(x: Tensor) -> Tensor:
    """The `(*batch, 1, 1)` sums of a `(*batch, T, n)` tensor."""
    return x.sum((-2, -1), keepdim=True)


class Goal(NamedTuple):
    """When a search for a mode or another fixed point ends.

    An approximate smoother changes with the point that it is built about, so that a few values at its cuts may creep on
    long after the rest have settled. They move by no more than their approximation error, and are not waited for.
    """

    accuracy: float = 1e-5  # the last step, in sds and in root mean square; the one after it is mostly far shorter
    is_approximate: bool = False  # whether the smoother is

    def is_met(self, squares: Tensor, counts: Tensor | int, previous_squares: Tensor | None) -> bool:
        """Whether every batch entry may stop.

        Args:
            squares: `(*batch, T, n)`: the squares of a step, in sds.
            counts: How many values each batch entry has.
            previous_squares: The squares of the step before, if there was one.
        """
        size = total(squares)
        is_met = size <= self.accuracy**2 * counts
        if self.is_approximate and previous_squares is not None:
            is_on_few = size.square() < _CREEPING_SHARE * counts * total(squares.square())
            is_slow = size > _CREEPING_RATIO**2 * total(previous_squares)
            is_short = size <= _CREEPING_LENGTH**2 * counts
            is_met |= is_on_few & is_slow & is_short
        return bool(is_met.all())


def settle(
    move: Callable[[Tensor], Tensor], x: Tensor, unit: Tensor, goal: Goal, max_steps: int
) -> tuple[Tensor, bool]:
    """Iterate `move` from `x`, with steps that are measured in `unit`. Return the end, and whether it met the goal.

    Each batch entry takes only a share of its step: that which, by its last two steps, would leave the least.
    """
    previous = None
    share = x.new_ones(())
    for _ in range(max_steps):
        step = move(x) - x
        scaled = step / unit
        count = step.shape[-2] * step.shape[-1]
        if goal.is_met(scaled.square(), count, None if previous is None else previous.square()):
            return x + share * step, True
        if previous is not None:
            share = _next_share(share, previous, scaled)
        x = x + share * step
        previous = scaled
    return x, False


def _next_share(share: Tensor, previous_step: Tensor, step: Tensor) -> Tensor:
    """The `(*batch, 1, 1)` share of a step to take, by the secant rule, after `share` of the previous was taken."""
    change = previous_step - step
    best = share * total(previous_step * change) / total(change.square())
    # Steps that grow in one direction are leaving a saddle, and should be longer.
    return best.where(best > 0, 2 * share).clamp(_LEAST_SHARE, 1)


def with_gradient(move: Callable[[Tensor], Tensor], point: Tensor, goal: Goal) -> Tensor:
    """`point`, which is a fixed point of `move`, as a differentiable function of all else that `move` depends on."""
    before = point.detach().requires_grad_()
    return _FixedPoint.apply(move(before), before, goal)


class _FixedPoint(torch.autograd.Function):
    """A fixed point, as a function of one step's result.

    A change of that result moves the fixed point by itself and by all its echoes through later steps. So with `J` the
    step's Jacobian, the gradient `x` solves `x = gradient + J' x`, which is a fixed point too.
    """

    @staticmethod
    def forward(ctx: Any, after: Tensor, before: Tensor, goal: Goal) -> Tensor:
        ctx.after = after
        ctx.before = before
        ctx.goal = goal
        return before.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        def move(x: Tensor) -> Tensor:
            (echo,) = torch.autograd.grad(ctx.after, ctx.before, x, retain_graph=True, materialize_grads=True)
            return gradient + echo

        size = gradient.square().mean((-2, -1), keepdim=True).sqrt()
        unit = size.where(size > 0, 1)
        with_echoes, has_settled = settle(move, gradient, unit, ctx.goal, _MOST_GRADIENT_STEPS)
        if not has_settled:
            warn_caller("The gradient through the mode did not settle, so it is inexact.", NumericalWarning)
        return with_echoes, None, None
