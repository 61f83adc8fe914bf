"""The recursions of the means, and products with `E`, with their gradients. `interface.py` has the formulas."""

from typing import Any

import torch
from torch import Tensor

from torchffbs.base.arrays import wants_gradient
from torchffbs.blocks.interface import Evolution, Forward
from torchffbs.blocks.precision import first_order


def move(evolution: Evolution, vectors: Tensor, transposed: bool = False) -> Tensor:
    """`E vectors` or `E' vectors`."""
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
    """The filter's means over `k` steps."""
    tensors = (factors, precisions, start, forcing, data)
    if wants_gradient(evolution.values, *tensors):
        return Forward._make(_Forward.apply(evolution.values, *tensors, evolution))
    return evolution.sweep_forward(*tensors, keep_errors=keep_errors)


def sweep_backward(
    evolution: Evolution, factors: Tensor, precisions: Tensor, later: Tensor | None, means: Tensor, pulls: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The smoother's means and pulls over `k` steps, which may overwrite the filter's, and `g` for the step before."""
    tensors = (factors, precisions, later, means, pulls)
    if wants_gradient(evolution.values, *tensors):
        shifts, pulls, earlier = _Backward.apply(evolution.values, factors, precisions, later, pulls, evolution)
        return means + shifts, pulls, earlier
    return means, pulls, evolution.sweep_backward(*tensors)[0]


class _Move(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, vectors: Tensor, evolution: Evolution, transposed: bool) -> Tensor:
        ctx.save_for_backward(vectors)
        ctx.evolution, ctx.transposed = evolution, transposed
        return evolution.times(vectors, transposed)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        sides = (gradient[None], ctx.saved_tensors[0][None])[:: -1 if ctx.transposed else 1]
        of_values = ctx.evolution.outer(*sides) if ctx.needs_input_grad[0] else None
        return of_values, ctx.evolution.times(gradient, not ctx.transposed), None, None


def _of_model(
    ctx: Any, factors: Tensor, start: Tensor, forward: Forward, r: Tensor, h: Tensor, q: Tensor
) -> tuple[Tensor | None, Tensor | None]:
    """The gradients of `E` and of the factors, where a sweep forward with `s = P r` meets one back with `s = P h`."""
    evolution, of_values, of_factors = ctx.evolution, None, None
    if ctx.needs_input_grad[0]:
        of_values = evolution.outer(q, torch.cat([start[None], forward.means[:-1]]))
    if ctx.needs_input_grad[1]:
        inner = evolution.arithmetic.times(factors, torch.cat([r, h], 2), transposed=True)
        of_factors = evolution.arithmetic.outer(torch.cat([h, r], 2), inner)
    return of_values, of_factors


class _Forward(torch.autograd.Function):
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
        forward = evolution.sweep_forward(factors, precisions, start, forcing, data, keep_errors=True)
        ctx.save_for_backward(factors, precisions, start, data, *forward)
        ctx.evolution, ctx.forcing_shape = evolution, None if forcing is None else forcing.shape
        return tuple(forward)

    @staticmethod
    @first_order
    def backward(ctx: Any, of_means: Tensor, of_pulls: Tensor, of_errors: Tensor) -> tuple[Tensor | None, ...]:
        factors, precisions, start, data, means, pulls, errors = ctx.saved_tensors
        d, shifts = precisions[..., None], torch.zeros_like(means)
        # pull = D (data - mean) and error = data - f, so their gradients enter through the mean and through f.
        of_f = (-of_errors).contiguous()
        of_start, q = ctx.evolution.sweep_backward(
            factors, precisions, None, shifts, of_f, of_means - d * of_pulls, keep_carried=True
        )
        of_model = _of_model(ctx, factors, start, Forward(means, pulls, errors), d * errors, q - of_f, q)
        of_precisions = (shifts * errors + of_pulls * (data - means)).sum(2) if ctx.needs_input_grad[2] else None
        of_forcing = q.sum_to_size(ctx.forcing_shape) if ctx.needs_input_grad[4] else None
        of_data = d * of_pulls - of_f if ctx.needs_input_grad[5] else None
        return *of_model, of_precisions, of_start, of_forcing, of_data, None


class _Backward(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        values: Tensor,
        factors: Tensor,
        precisions: Tensor,
        later: Tensor | None,
        pulls: Tensor,
        evolution: Evolution,
    ) -> tuple[Tensor, ...]:
        pulls = pulls.clone(memory_format=torch.contiguous_format)
        shifts = torch.zeros_like(pulls)
        earlier, q = evolution.sweep_backward(factors, precisions, later, shifts, pulls, keep_carried=True)
        assert q is not None
        ctx.save_for_backward(factors, precisions, shifts, q - pulls, q)
        ctx.evolution = evolution
        return shifts, pulls, earlier

    @staticmethod
    @first_order
    def backward(ctx: Any, of_shifts: Tensor, of_pulls: Tensor, of_earlier: Tensor) -> tuple[Tensor | None, ...]:
        factors, precisions, shifts, h, q = ctx.saved_tensors
        forward = ctx.evolution.sweep_forward(factors, precisions, of_earlier, None, -of_pulls, of_shifts, True)
        r = torch.addcmul(of_shifts, precisions[..., None], forward.errors)
        of_precisions = (shifts * forward.errors).sum(2) if ctx.needs_input_grad[2] else None
        of_later = forward.means[-1] if ctx.needs_input_grad[3] else None
        return *_of_model(ctx, factors, of_earlier, forward, r, h, q), of_precisions, of_later, -forward.errors, None
