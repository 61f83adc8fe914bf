"""One step of the factors' recursion: forecast, factor, update. Its gradient recomputes the forecast."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchffbs.arrays import wants_gradient
from torchffbs.blocks.portable.adjoints import cholesky_adjoint, condition_adjoint, whitened_gradient
from torchffbs.blocks.portable.cholesky import cholesky_, condition_
from torchffbs.blocks.portable.forecast import Evolution, Workspace
from torchffbs.blocks.portable.matrix_products import diagonal
from torchffbs.blocks.precision import first_order
from torchffbs.buffers import copy_of, new_matrix


class Step(NamedTuple):
    """What a step gives."""

    factor: Tensor  # of the filtering covariance
    log_gain: Tensor  # (rows,): log V_ii, whose sum is half the log-determinant of I + L' D L
    health: Tensor  # (3,): whether a block failed, the largest variance / noise, whether a variance is zero
    forecast: Tensor | None  # the forecast's factor, on request
    precision: Tensor  # (rows,): the diagonal of D, as it was given


def advance(
    evolution: Evolution,
    factor: Tensor,
    innovation: Tensor,
    precision: Tensor,
    workspace: Workspace,
    jitter: float,
    *,
    overwrite: bool = False,
    keep_forecast: bool = False,
) -> Step:
    """Lines 5 to 7 of Algorithm 5. With `overwrite`, the new factor may take the old one's memory."""
    if wants_gradient(factor, evolution.values, innovation, precision):
        options = (evolution, workspace, jitter, keep_forecast)
        return Step._make((*_Advance.apply(factor, evolution.values, innovation, precision, *options), precision))
    layout = evolution.layout
    out = factor if overwrite else new_matrix(layout, factor)
    evolution.forecast(factor, innovation, out, workspace)
    failed, variances, pivots = cholesky_(layout, out, jitter)
    forecast = copy_of(out) if keep_forecast else None
    failed_too = condition_(layout, out, precision, workspace.scratch)
    log_gain = torch.where(pivots > 0, pivots / diagonal(layout, out), 1).log_()
    health = (failed | failed_too, (variances * precision).max(), ((variances == 0) & layout.real).any())
    return Step(out, log_gain, torch.stack(health), forecast, precision)


class _Advance(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        factor: Tensor,
        values: Tensor,
        innovation: Tensor,
        precision: Tensor,
        evolution: Evolution,
        workspace: Workspace,
        jitter: float,
        keep_forecast: bool,
    ) -> tuple[Tensor | None, ...]:
        step = advance(evolution, factor, innovation, precision, workspace, jitter, keep_forecast=keep_forecast)
        ctx.save_for_backward(factor, innovation, step.factor)
        ctx.evolution, ctx.workspace, ctx.jitter = evolution, workspace, jitter
        ctx.mark_non_differentiable(step.health)
        return step[:-1]

    @staticmethod
    @first_order
    def backward(
        ctx: Any, of_posterior: Tensor, of_log_gain: Tensor, _: Tensor, of_forecast: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        evolution, layout = ctx.evolution, ctx.evolution.layout
        factor, innovation, posterior = ctx.saved_tensors
        forecast, inverse = new_matrix(layout, factor), new_matrix(layout, factor)
        kept = evolution.forecast(factor, innovation, forecast, ctx.workspace)
        cholesky_(layout, forecast, ctx.jitter, inverse)

        # log V_ii is log L_ii - log (L V^-1)_ii, and the whitened gradient of such a logarithm is 1.
        whitened = whitened_gradient(layout, posterior, of_posterior)
        whitened.view(-1).index_add_(0, layout.diagonal, -of_log_gain)
        whitened, of_precision = condition_adjoint(layout, inverse, posterior, whitened, ctx.needs_input_grad[3])
        whitened.view(-1).index_add_(0, layout.diagonal, of_log_gain)
        if of_forecast is not None:
            whitened += whitened_gradient(layout, forecast, of_forecast)
        of_innovation = cholesky_adjoint(layout, inverse, whitened, ctx.jitter)
        of_factor, of_values = evolution.adjoint(factor, kept, of_innovation, ctx.needs_input_grad[1])
        return of_factor, of_values, of_innovation, of_precision, None, None, None, None
