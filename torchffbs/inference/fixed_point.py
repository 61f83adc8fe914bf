"""Fixed points of maps on `(*batch, T, n)` tensors, and their gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchffbs.blocks.precision import first_order
from torchffbs.entry_points import warn_caller
from torchffbs.errors import NumericalWarning

_SHORTEST = 0.05
_MOST_ECHOES = 300


def total(x: Tensor) -> Tensor:
    """The `(*batch, 1, 1)` sums."""
    return x.sum((-2, -1), keepdim=True)


def settle(move: Callable[[Tensor], Tensor], x: Tensor, unit: Tensor, most: int) -> tuple[Tensor, bool]:
    """Iterate until `move` shifts `x` by less than `unit`, in root mean square, and say whether it came to that.

    Each batch entry takes only a share of its step: that which, by its last two steps, would leave the least.
    """
    before, length = None, x.new_ones(())
    for _ in range(most):
        step = move(x) - x
        scaled = step / unit
        if (total(scaled.square()) <= scaled.shape[-2] * scaled.shape[-1]).all():
            return x + length * step, True
        if before is not None:
            best = length * total(before * (before - scaled)) / total((before - scaled).square())
            # Where the steps grow, the secant points back, and says nothing.
            length = best.where(best > 0, length).clamp(_SHORTEST, 1)
        x, before = x + length * step, scaled
    return x, False


def with_gradient(move: Callable[[Tensor], Tensor], point: Tensor, accuracy: float) -> Tensor:
    """A fixed point of `move`, as a function of all else that `move` depends on."""
    before = point.detach().requires_grad_()
    return _FixedPoint.apply(move(before), before, accuracy)


class _FixedPoint(torch.autograd.Function):
    """A change of one step moves the fixed point by that and all its echoes through later steps."""

    @staticmethod
    def forward(ctx: Any, after: Tensor, before: Tensor, accuracy: float) -> Tensor:
        ctx.ends, ctx.accuracy = (after, before), accuracy
        return before.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        def move(x: Tensor) -> Tensor:
            return gradient + torch.autograd.grad(*ctx.ends, x, retain_graph=True, materialize_grads=True)[0]

        size = gradient.square().mean((-2, -1), keepdim=True).sqrt()
        whole, has_settled = settle(move, gradient, ctx.accuracy * size.where(size > 0, 1), _MOST_ECHOES)
        if not has_settled:
            warn_caller("The gradient through the mode did not settle, so it is inexact.", NumericalWarning)
        return whole, None, None
