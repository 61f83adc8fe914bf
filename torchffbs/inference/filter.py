"""The hierarchical Vecchia filter (Algorithm 5)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike
from torchffbs.base.entry_points import entry_point
from torchffbs.blocks.factor import Factor, row_squares
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.factor_history import factor_steps
from torchffbs.inference.linearised import linearised, start_of
from torchffbs.inference.means import Filter
from torchffbs.inference.problem import Problem, read_call
from torchffbs.inference.state import FilterState
from torchffbs.models.state_space import StateSpaceModel, Terms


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
        filter_factors: The same, after its data.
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
    terms, data, tree, like = read_call(model, y, hierarchy, state, borrow=True)

    return filtered(terms, data, tree, like, state, keep_factors)


def filtered(
    terms: Terms,
    y: Tensor,
    hierarchy: Hierarchy,
    like: Tensor,
    state: FilterState | None = None,
    keep_factors: bool = False,
) -> Filtered:
    """`hvf` on the results of `read_call`. With `Dynamics`, each step is linearised about the mean before it."""
    terms.require_coefficients("The filter")
    if terms.dynamics is None:
        return _linear(terms, y, hierarchy, like, state, keep_factors)
    means, variances = [], []
    forecasts: list[Factor] = []
    factors: list[Factor] = []
    for t, values in enumerate(y.split(1, -2)):
        before = start_of(terms) if state is None else state.mean[..., None, :].to(y.device)
        step = _linear(linearised(terms.at([t]), before), values, hierarchy, like, state, keep_factors)
        means.append(step.mean)
        variances.append(step.variance)
        forecasts, factors, state = (
            forecasts + (step.forecast_factors or []),
            factors + (step.filter_factors or []),
            step.state,
        )
    mean, variance = (torch.cat(torch.broadcast_tensors(*parts), -2) for parts in (means, variances))
    return Filtered(mean, variance, step.log_likelihood, step.state, forecasts or None, factors or None)


def _linear(
    terms: Terms, data: Tensor, tree: Hierarchy, like: Tensor, state: FilterState | None, keep_factors: bool
) -> Filtered:
    def attempt(working: Tensor, jitter: float) -> Filtered:
        problem = Problem(terms, data, tree, working, state, single_pass=True)
        run = Filter(problem, like)
        means, variances = [], []
        forecasts: list[Factor] = []
        factors: list[Factor] = []
        spans = factor_steps(
            problem, problem.initial_factor(), jitter, overwrite=not keep_factors, keep_forecasts=keep_factors
        )
        for steps, found in run.run(spans):
            means.append(problem.fields(found.means)[0].to(like))
            variances.append(
                problem.to_user_order(row_squares(steps.factors).mT[None])[0, ..., : problem.size, :].mT.to(like)
            )
            if steps.forecasts is not None:
                forecasts += map(problem.factor, steps.forecasts.to(like).unbind())
                factors += map(problem.factor, steps.factors.to(like).unbind())
        mean = torch.cat(means, -2).contiguous()
        variance = torch.cat(variances, -2).expand_as(mean).contiguous()
        total = run.state.log_likelihood.to(like)
        return Filtered(mean, variance, total, run.state, forecasts or None, factors or None)

    return with_fallbacks(attempt, like)


@entry_point
def log_likelihood(model: StateSpaceModel, y: ArrayLike, hierarchy: Hierarchy | None = None) -> Tensor:
    """The filter's `(*batch,)` log-likelihood alone. Without gradients, its memory does not grow with `T`."""
    terms, data, tree, like = read_call(model, y, hierarchy, borrow=True)
    if terms.dynamics is not None:
        return filtered(terms, data, tree, like).log_likelihood

    def attempt(working: Tensor, jitter: float) -> Tensor:
        return last_state(Problem(terms, data, tree, working, single_pass=True), jitter, like).log_likelihood.to(like)

    return with_fallbacks(attempt, like)


def last_state(problem: Problem, jitter: float, like: Tensor) -> FilterState:
    """Run the filter, and keep only where it ends."""
    run = Filter(problem, like)
    for _ in run.run(factor_steps(problem, problem.initial_factor(), jitter, overwrite=True)):
        pass
    return run.state
