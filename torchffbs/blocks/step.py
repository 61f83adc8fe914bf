"""Steps of the factors' recursion: forecast, factor, update. Their gradient recomputes each forecast."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import wants_gradient
from torchffbs.blocks.interface import Cotangents, Evolution, Recursion, Workspace
from torchffbs.blocks.precision import first_order


class Steps(NamedTuple):
    """What `k` steps give."""

    factors: Tensor  # (k, rows, width): of the filtering covariances
    last: Tensor  # the last of them, whose gradient needs no room for the others
    log_gains: Tensor  # (k, rows): log V_ii, whose sum is half the log-determinant of I + L' D L
    health: Tensor  # (k, 3): whether a block failed, the largest variance / noise, whether a variance is zero
    forecasts: Tensor | None  # the forecasts' factors, on request
    precisions: Tensor  # (k, rows): the diagonals of D, as they were given


def advance(
    evolution: Evolution,
    given: Recursion,
    workspace: Workspace,
    *,
    overwrite: bool = False,
    keep_forecasts: bool = False,
) -> Steps:
    """Lines 5 to 7 of Algorithm 5; differentiable. With `overwrite`, `given.start` may be written over."""
    start, innovation, precisions, jitter = given
    if wants_gradient(start, innovation, precisions, evolution.values):
        options = (evolution, workspace, jitter, keep_forecasts)
        return Steps._make((*_Advance.apply(start, innovation, precisions, evolution.values, *options), precisions))
    factors, variances, gains, forecasts = evolution.advance(given, workspace, overwrite, keep_forecasts)
    log_gains, layout = gains.log_(), evolution.layout
    zeros = (variances == 0).sum(1) > layout.rows - layout.trees * layout.size  # spare rows are always zero
    health = torch.stack([~log_gains.sum(1).isfinite(), variances.mul_(precisions).nan_to_num_(0).amax(1), zeros], 1)
    return Steps(factors, factors[-1], log_gains, health, forecasts, precisions)


class _Advance(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        start: Tensor,
        innovation: Tensor,
        precisions: Tensor,
        values: Tensor,
        evolution: Evolution,
        workspace: Workspace,
        jitter: float,
        keep_forecasts: bool,
    ) -> tuple[Tensor | None, ...]:
        given = Recursion(start, innovation, precisions, jitter)
        steps = advance(evolution, given, workspace, keep_forecasts=keep_forecasts)
        ctx.save_for_backward(start, innovation, precisions, steps.factors, steps.forecasts)
        ctx.evolution, ctx.workspace, ctx.jitter = evolution, workspace, jitter
        ctx.mark_non_differentiable(steps.health)
        ctx.set_materialize_grads(False)
        return steps.factors, steps.last.detach(), steps.log_gains, steps.health, steps.forecasts

    @staticmethod
    @first_order
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        start, innovation, precisions, factors, forecasts = ctx.saved_tensors
        of_factors, of_last, of_log_gains, _, of_forecasts = gradients
        of_log_gains = torch.zeros_like(precisions) if of_log_gains is None else of_log_gains
        found = ctx.evolution.advance_adjoint(
            Recursion(start, innovation, precisions, ctx.jitter),
            factors,
            forecasts,
            Cotangents(of_factors, of_last, of_log_gains, of_forecasts),
            ctx.workspace,
            *ctx.needs_input_grad[2:4],
        )
        return *found, None, None, None, None
