"""The entry points `hvf` and `log_likelihood`, which run Algorithm 5 (see `algorithms.py`) on a user's model."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike
from torchffbs.base.entry_points import entry_point
from torchffbs.blocks.factor import Factor, row_squares
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.arguments import CheckedCall, read_call
from torchffbs.inference.factor_history import FactorRecursion
from torchffbs.inference.filter_pass import Filter, last_state
from torchffbs.inference.linearised import linearised, start_of
from torchffbs.inference.problem import Problem
from torchffbs.inference.state import FilterState
from torchffbs.models.state_space import StateSpaceModel


@dataclass(frozen=True, eq=False)
class Filtered:
    """The distribution of each `x_t` given `y_1` to `y_t`.

    Attributes:
        mean: `(*batch, T, n)`.
        variance: `(*batch, T, n)`.
        log_likelihood: `(*batch,)`, with all constants. After a `state`, it includes the earlier data.
        state: The last step, to continue or forecast from.
        forecast_factors: With `keep_factors`, each step's factor before its data. Batch axes along which
            series share a factor have size 1.
        filter_factors: With `keep_factors`, each step's factor after its data, with the same batch axes.
    """

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    state: FilterState
    forecast_factors: list[Factor] | None = None
    filter_factors: list[Factor] | None = None


@entry_point
def hvf(
    model: StateSpaceModel,
    y: ArrayLike,
    hierarchy: Hierarchy | None = None,
    *,
    state: FilterState | None = None,
    keep_factors: bool = False,
) -> Filtered:
    """Filter the data (Algorithm 5). Results have the dtype and device of `y`, and are differentiable.

    With `Dynamics` this is the extended filter.

    Args:
        model: The model.
        y: `(*batch, T, n)`, with NaN or masked entries for gaps.
        hierarchy: The pattern; by default `Hierarchy.build(model.locations)`.
        state: Continue from here, in place of the model's initial mean and covariance. The model's
            time-varying terms then cover the new steps only.
        keep_factors: Whether to return every step's factors.
    """
    call = read_call(model, y, hierarchy, state, borrow=True)
    return run_filter(call, state, keep_factors)


@entry_point
def log_likelihood(model: StateSpaceModel, y: ArrayLike, hierarchy: Hierarchy | None = None) -> Tensor:
    """The filter's `(*batch,)` log-likelihood alone. Without gradients, its memory does not grow with `T`."""
    call = read_call(model, y, hierarchy, borrow=True)
    if call.terms.dynamics is not None:
        return run_filter(call).log_likelihood

    def attempt(working_like: Tensor, jitter: float) -> Tensor:
        problem = Problem(call.terms, call.y, call.hierarchy, working_like, single_pass=True)
        state = last_state(problem, jitter, call.result_like)
        return state.log_likelihood.to(call.result_like)

    return with_fallbacks(attempt, call.result_like)


def run_filter(call: CheckedCall, state: FilterState | None = None, keep_factors: bool = False) -> Filtered:
    """Do the work of `hvf`, for arguments that are checked already."""
    call.terms.require_coefficients("The filter")
    if call.terms.dynamics is None:
        return _linear_filter(call, state, keep_factors)
    return _extended_filter(call, state, keep_factors)


def _linear_filter(call: CheckedCall, state: FilterState | None, keep_factors: bool) -> Filtered:
    """Filter a linear model, in float64 or with jitter if it fails without."""

    def attempt(working_like: Tensor, jitter: float) -> Filtered:
        problem = Problem(call.terms, call.y, call.hierarchy, working_like, state, single_pass=True)
        return _filter_problem(problem, jitter, call.result_like, keep_factors)

    return with_fallbacks(attempt, call.result_like)


def _filter_problem(problem: Problem, jitter: float, result_like: Tensor, keep_factors: bool) -> Filtered:
    """Run Algorithm 5, and put each span's results into users' shapes before the next span overwrites them."""
    means = []
    variances = []
    forecast_factors: list[Factor] = []
    filter_factors: list[Factor] = []
    forward_filter = Filter(problem, result_like)
    for steps, forward in forward_filter.run(
        FactorRecursion(problem, jitter, overwrite=not keep_factors, keep_forecasts=keep_factors)
    ):
        means.append(problem.fields(forward.means)[0].to(result_like))
        variances.append(_variances(problem, steps.factors).to(result_like))
        if steps.forecasts is not None:
            forecast_factors += map(problem.factor, steps.forecasts.to(result_like).unbind())
            filter_factors += map(problem.factor, steps.factors.to(result_like).unbind())

    mean = torch.cat(means, -2).contiguous()
    return Filtered(
        mean=mean,
        variance=torch.cat(variances, -2).expand_as(mean).contiguous(),
        log_likelihood=forward_filter.state.log_likelihood.to(result_like),
        state=forward_filter.state,
        forecast_factors=forecast_factors or None,
        filter_factors=filter_factors or None,
    )


def _variances(problem: Problem, factors: Tensor) -> Tensor:
    """The `(*tree_batch, k, size)` diagonals of `L L'`, for `(k, rows, width)` factors."""
    steps_as_columns = row_squares(factors).mT[None]
    return problem.to_user_order(steps_as_columns)[0, ..., : problem.size, :].mT


def _extended_filter(call: CheckedCall, state: FilterState | None, keep_factors: bool) -> Filtered:
    """Filter a model with `Dynamics`, one step at a time. Each is linearised about the mean before it."""
    means = []
    variances = []
    forecast_factors: list[Factor] = []
    filter_factors: list[Factor] = []
    for step, values in enumerate(call.y.split(1, -2)):
        previous_mean = start_of(call.terms) if state is None else state.mean[..., None, :].to(call.y.device)
        one_step = call._replace(terms=linearised(call.terms.at([step]), previous_mean), y=values)
        filtered = _linear_filter(one_step, state, keep_factors)
        del one_step  # its Jacobian, before the next is made
        means.append(filtered.mean)
        variances.append(filtered.variance)
        forecast_factors += filtered.forecast_factors or []
        filter_factors += filtered.filter_factors or []
        state = filtered.state

    return Filtered(
        mean=torch.cat(torch.broadcast_tensors(*means), -2),
        variance=torch.cat(torch.broadcast_tensors(*variances), -2),
        log_likelihood=filtered.log_likelihood,
        state=filtered.state,
        forecast_factors=forecast_factors or None,
        filter_factors=filter_factors or None,
    )
