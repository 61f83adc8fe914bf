"""Steps of the factors' recursion: forecast, factor, update. Their gradient recomputes each forecast.

`interface.py` says what the letters stand for.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import wants_gradient
from torchffbs.blocks.interface import Evolution, OutputGradients, Recursion, Workspace
from torchffbs.blocks.precision import first_order
from torchffbs.geometry.layout import Layout


class Steps(NamedTuple):
    """The filter's factors over `k` steps, with what the likelihood and the checks need of them."""

    factors: Tensor  # (k, rows, width): of the filtering covariances
    last: Tensor  # the last of them, whose gradient needs no room for the others
    log_gains: Tensor  # (k, rows): log V_ii, whose sum is half the log-determinant of I + L' D L
    health: Tensor  # (k, 3): whether a block failed, the largest variance / noise, whether a variance is zero
    forecasts: Tensor | None  # the forecasts' factors, on request
    precisions: Tensor  # (k, rows): the diagonals of D, as they were given


class _Constants(NamedTuple):
    """The arguments of `advance` that take no gradient."""

    evolution: Evolution
    workspace: Workspace
    jitter: float
    keep_forecasts: bool


def advance(
    evolution: Evolution,
    recursion: Recursion,
    workspace: Workspace,
    *,
    overwrite: bool = False,
    keep_forecasts: bool = False,
) -> Steps:
    """The filter's factors over `k` steps (lines 5 to 7 of Algorithm 5); differentiable.

    With `overwrite`, `recursion.start` may be written over.
    """
    start, innovation, precisions, jitter = recursion
    if wants_gradient(start, innovation, precisions, evolution.values):
        constants = _Constants(evolution, workspace, jitter, keep_forecasts)
        outputs = _Advance.apply(start, innovation, precisions, evolution.values, constants)
        factors, last, log_gains, health, forecasts = outputs
    else:
        advanced = evolution.advance(recursion, workspace, overwrite=overwrite, keep_forecasts=keep_forecasts)
        factors = advanced.factors
        last = factors[-1]
        log_gains = advanced.gains.log_()
        health = _health(evolution.layout, log_gains, advanced.variances, precisions)
        forecasts = advanced.forecasts
    return Steps(
        factors=factors, last=last, log_gains=log_gains, health=health, forecasts=forecasts, precisions=precisions
    )


def _health(layout: Layout, log_gains: Tensor, variances: Tensor, precisions: Tensor) -> Tensor:
    """`Steps.health`, from `(k, rows)` tensors. It overwrites `variances`."""
    failed = ~log_gains.sum(1).isfinite()
    spare_rows = layout.rows - layout.trees * layout.size  # their variance is always zero
    has_zero_variance = (variances == 0).sum(1) > spare_rows
    signal_to_noise = variances.mul_(precisions).nan_to_num_(0).amax(1)
    return torch.stack([failed, signal_to_noise, has_zero_variance], 1)


class _Advance(torch.autograd.Function):
    """`advance` for autograd. `values` is an argument only so that the gradient of `E` has somewhere to go."""

    @staticmethod
    def forward(
        ctx: Any, start: Tensor, innovation: Tensor, precisions: Tensor, values: Tensor, constants: _Constants
    ) -> tuple[Tensor | None, ...]:
        recursion = Recursion(start, innovation, precisions, constants.jitter)
        steps = advance(constants.evolution, recursion, constants.workspace, keep_forecasts=constants.keep_forecasts)
        ctx.save_for_backward(start, innovation, precisions, steps.factors, steps.forecasts)
        ctx.constants = constants
        ctx.mark_non_differentiable(steps.health)
        ctx.set_materialize_grads(False)
        return steps.factors, steps.last.detach(), steps.log_gains, steps.health, steps.forecasts

    @staticmethod
    @first_order
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        start, innovation, precisions, factors, forecasts = ctx.saved_tensors
        constants: _Constants = ctx.constants
        _, _, needs_precisions, needs_values, _ = ctx.needs_input_grad
        grad_factors, grad_last, grad_log_gains, _, grad_forecasts = gradients
        if grad_log_gains is None:
            grad_log_gains = torch.zeros_like(precisions)
        grad_inputs = constants.evolution.advance_adjoint(
            Recursion(start, innovation, precisions, constants.jitter),
            constants.workspace,
            factors=factors,
            forecasts=forecasts,
            grad_outputs=OutputGradients(grad_factors, grad_last, grad_log_gains, grad_forecasts),
            needs_precisions=needs_precisions,
            needs_values=needs_values,
        )
        return grad_inputs.start, grad_inputs.innovation, grad_inputs.precisions, grad_inputs.values, None
