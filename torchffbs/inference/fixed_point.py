"""Fixed points of maps on `(*batch, T, n)` tensors, and their gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchffbs.base.entry_points import warn_caller
from torchffbs.blocks.precision import first_order
from torchffbs.errors import NumericalWarning

_SHORTEST = 0.05
_MOST_ECHOES = 300
# Steps creep if they lie on under this share of the values, shrink by less than this, and are shorter than this.
_FEW, _SLOW, _CREEPING = 0.01, 0.25, 0.01


def total(x: Tensor) -> Tensor:
    """The `(*batch, 1, 1)` sums."""
    return x.sum((-2, -1), keepdim=True)


class Goal(NamedTuple):
    """When a search ends.

    An approximate smoother changes with the point that it is built about, so that a few values at its cuts may creep on
    long after the rest have settled. They move by no more than their approximation error, and are not waited for.
    """

    accuracy: float = 1e-5  # the last step, in sds and in root mean square; the one after it is mostly far shorter
    is_approximate: bool = False

    def is_met(self, squares: Tensor, counts: Tensor | int, before: Tensor | None) -> bool:
        """`squares` are those of a step, in sds, on so many values; `before` are those of the step before."""
        size = total(squares)
        is_met = size <= self.accuracy**2 * counts
        if self.is_approximate and before is not None:
            are_few = size.square() < _FEW * counts * total(squares.square())
            is_met |= are_few & (size > _SLOW**2 * total(before)) & (size <= _CREEPING**2 * counts)
        return bool(is_met.all())


def settle(move: Callable[[Tensor], Tensor], x: Tensor, unit: Tensor, goal: Goal, most: int) -> tuple[Tensor, bool]:
    """Iterate `move`, whose steps are measured in `unit`, and say whether that met the goal.

    Each batch entry takes only a share of its step: that which, by its last two steps, would leave the least.
    """
    before, length = None, x.new_ones(())
    for _ in range(most):
        step = move(x) - x
        scaled = step / unit
        if goal.is_met(scaled.square(), step.shape[-2] * step.shape[-1], None if before is None else before.square()):
            return x + length * step, True
        if before is not None:
            best = length * total(before * (before - scaled)) / total((before - scaled).square())
            # Steps that grow in one direction are leaving a saddle, and should be longer.
            length = best.where(best > 0, 2 * length).clamp(_SHORTEST, 1)
        x, before = x + length * step, scaled
    return x, False


def with_gradient(move: Callable[[Tensor], Tensor], point: Tensor, goal: Goal) -> Tensor:
    """A fixed point of `move`, as a function of all else that `move` depends on."""
    before = point.detach().requires_grad_()
    return _FixedPoint.apply(move(before), before, goal)


class _FixedPoint(torch.autograd.Function):
    """A change of one step moves the fixed point by that and all its echoes through later steps."""

    @staticmethod
    def forward(ctx: Any, after: Tensor, before: Tensor, goal: Goal) -> Tensor:
        ctx.after, ctx.before, ctx.goal = after, before, goal
        return before.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        def move(x: Tensor) -> Tensor:
            return (
                gradient + torch.autograd.grad(ctx.after, ctx.before, x, retain_graph=True, materialize_grads=True)[0]
            )

        size = gradient.square().mean((-2, -1), keepdim=True).sqrt()
        whole, has_settled = settle(move, gradient, size.where(size > 0, 1), ctx.goal, _MOST_ECHOES)
        if not has_settled:
            warn_caller("The gradient through the mode did not settle, so it is inexact.", NumericalWarning)
        return whole, None, None
