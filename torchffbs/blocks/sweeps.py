"""The recursions of the means, and products with `E`, with their gradients.

`interface.py` has the formulas, whose letters are used here. Each autograd function takes `evolution.values` as an
argument only so that the gradient of `E` has somewhere to go.
"""

from typing import Any

import torch
from torch import Tensor

from torchffbs.base.arrays import wants_gradient
from torchffbs.blocks.interface import Arithmetic, Evolution, Forward
from torchffbs.blocks.precision import first_order


def move(evolution: Evolution, vectors: Tensor, transposed: bool = False) -> Tensor:
    """`E vectors` or `E' vectors`; differentiable."""
    if wants_gradient(evolution.values, vectors):
        return _Move.apply(evolution.values, vectors, evolution, transposed)
    return evolution.times(vectors, transposed)


def sweep_forward(
    evolution: Evolution,
    factors: Tensor,
    precisions: Tensor,
    start: Tensor,
    forcing: Tensor | None,
    data: Tensor,
    keep_errors: bool = False,
) -> Forward:
    """The filter's means over `k` steps, as in `Evolution.sweep_forward`; differentiable."""
    tensors = (evolution.values, factors, precisions, start, forcing, data)
    if wants_gradient(*tensors):
        return Forward._make(_SweepForward.apply(*tensors, evolution))
    return evolution.sweep_forward(
        factors, precisions, start=start, forcing=forcing, data=data, keep_errors=keep_errors
    )


def sweep_backward(
    evolution: Evolution,
    factors: Tensor,
    precisions: Tensor,
    later: Tensor | None,
    means: Tensor,
    weighted_residuals: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The smoother's means over `k` steps, as in `Evolution.sweep_backward`; differentiable.

    Returns:
        The smoother's means and weighted residuals, which may overwrite the filter's, and `g` for the step before.
    """
    tensors = (evolution.values, factors, precisions, later, weighted_residuals)
    if wants_gradient(*tensors, means):
        shifts, smoothed_residuals, earlier = _SweepBackward.apply(*tensors, evolution)
        return means + shifts, smoothed_residuals, earlier
    backward = evolution.sweep_backward(
        factors, precisions, later=later, means=means, weighted_residuals=weighted_residuals
    )
    return means, weighted_residuals, backward.earlier


class _Move(torch.autograd.Function):
    """`move` for autograd."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, vectors: Tensor, evolution: Evolution, transposed: bool) -> Tensor:
        ctx.save_for_backward(vectors)
        ctx.evolution = evolution
        ctx.transposed = transposed
        return evolution.times(vectors, transposed)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (vectors,) = ctx.saved_tensors
        needs_values, *_ = ctx.needs_input_grad
        grad_values = None
        if needs_values:
            left, right = (vectors, gradient) if ctx.transposed else (gradient, vectors)
            grad_values = ctx.evolution.outer(left[None], right[None])
        grad_vectors = ctx.evolution.times(gradient, not ctx.transposed)
        return grad_values, grad_vectors, None, None


def _evolution_gradient(evolution: Evolution, start: Tensor, means: Tensor, q: Tensor) -> Tensor:
    """The gradient of `E`: the sum over the steps of a backward sweep's `q` times a forward sweep's previous mean."""
    previous_means = torch.cat([start[None], means[:-1]])
    return evolution.outer(q, previous_means)


def _factors_gradient(arithmetic: Arithmetic, factors: Tensor, r: Tensor, h: Tensor) -> Tensor:
    """The gradient `(h r' + r h') L` of each factor, where a sweep forward has `s = P r` and one back has `s = P h`."""
    projected = arithmetic.times(factors, torch.cat([r, h], 2), transposed=True)
    return arithmetic.outer(torch.cat([h, r], 2), projected)


class _SweepForward(torch.autograd.Function):
    """`sweep_forward` for autograd. The adjoint is a sweep backward."""

    @staticmethod
    def forward(
        ctx: Any,
        values: Tensor,
        factors: Tensor,
        precisions: Tensor,
        start: Tensor,
        forcing: Tensor | None,
        data: Tensor,
        evolution: Evolution,
    ) -> tuple[Tensor | None, ...]:
        means, weighted_residuals, errors = evolution.sweep_forward(
            factors, precisions, start=start, forcing=forcing, data=data, keep_errors=True
        )
        ctx.save_for_backward(factors, precisions, start, data, means, weighted_residuals, errors)
        ctx.evolution = evolution
        ctx.forcing_shape = None if forcing is None else forcing.shape
        return means, weighted_residuals, errors

    @staticmethod
    @first_order
    def backward(
        ctx: Any, grad_means: Tensor, grad_residuals: Tensor, grad_errors: Tensor
    ) -> tuple[Tensor | None, ...]:
        factors, precisions, start, data, means, _, errors = ctx.saved_tensors
        needs_values, needs_factors, needs_precisions, _, needs_forcing, needs_data, _ = ctx.needs_input_grad
        evolution = ctx.evolution
        d = precisions[..., None]

        # A weighted residual is D (data - mean) and an error is data - f, so their gradients enter through the mean
        # and through f. The sweep changes `shifts` and `grad_f` in place.
        shifts = torch.zeros_like(means)
        grad_f = (-grad_errors).contiguous()
        grad_start, q = evolution.sweep_backward(
            factors,
            precisions,
            later=None,
            means=shifts,
            weighted_residuals=grad_f,
            pushes=grad_means - d * grad_residuals,
            keep_carried=True,
        )

        grad_values = grad_factors = grad_precisions = grad_forcing = grad_data = None
        if needs_values:
            grad_values = _evolution_gradient(evolution, start, means, q)
        if needs_factors:
            grad_factors = _factors_gradient(evolution.arithmetic, factors, r=d * errors, h=q - grad_f)
        if needs_precisions:
            grad_precisions = (shifts * errors + grad_residuals * (data - means)).sum(2)
        if needs_forcing:
            grad_forcing = q.sum_to_size(ctx.forcing_shape)
        if needs_data:
            grad_data = d * grad_residuals - grad_f
        return grad_values, grad_factors, grad_precisions, grad_start, grad_forcing, grad_data, None


class _SweepBackward(torch.autograd.Function):
    """`sweep_backward` for autograd, which gives the shifts `s` of the means. The adjoint is a sweep forward."""

    @staticmethod
    def forward(
        ctx: Any,
        values: Tensor,
        factors: Tensor,
        precisions: Tensor,
        later: Tensor | None,
        weighted_residuals: Tensor,
        evolution: Evolution,
    ) -> tuple[Tensor, ...]:
        weighted_residuals = weighted_residuals.clone(memory_format=torch.contiguous_format)
        shifts = torch.zeros_like(weighted_residuals)
        earlier, q = evolution.sweep_backward(
            factors, precisions, later=later, means=shifts, weighted_residuals=weighted_residuals, keep_carried=True
        )
        assert q is not None
        h = q - weighted_residuals
        ctx.save_for_backward(factors, precisions, shifts, h, q)
        ctx.evolution = evolution
        return shifts, weighted_residuals, earlier

    @staticmethod
    @first_order
    def backward(
        ctx: Any, grad_shifts: Tensor, grad_smoothed_residuals: Tensor, grad_earlier: Tensor
    ) -> tuple[Tensor | None, ...]:
        factors, precisions, shifts, h, q = ctx.saved_tensors
        needs_values, needs_factors, needs_precisions, needs_later, _, _ = ctx.needs_input_grad
        evolution = ctx.evolution
        forward = evolution.sweep_forward(
            factors,
            precisions,
            start=grad_earlier,
            forcing=None,
            data=-grad_smoothed_residuals,
            pushes=grad_shifts,
            keep_errors=True,
        )

        grad_values = grad_factors = grad_precisions = grad_later = None
        if needs_precisions:
            grad_precisions = (shifts * forward.errors).sum(2)
        if needs_later:
            grad_later = forward.means[-1]
        if needs_values:
            grad_values = _evolution_gradient(evolution, grad_earlier, forward.means, q)
        if needs_factors:
            r = torch.addcmul(grad_shifts, precisions[..., None], forward.errors)
            grad_factors = _factors_gradient(evolution.arithmetic, factors, r=r, h=h)
        grad_residuals = -forward.errors
        return grad_values, grad_factors, grad_precisions, grad_later, grad_residuals, None
