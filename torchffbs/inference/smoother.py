"""The entry points `hvs` and `ffbs`, and their posteriors, which run Algorithms 6 and 7 (see `algorithms.py`)."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base import progress
from torchffbs.base.arrays import ArrayLike, cacheable, require_count
from torchffbs.base.entry_points import entry_point
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy, is_full
from torchffbs.inference.algorithms import LinearSmoother, Smoothed, hierarchical_vecchia_smoother
from torchffbs.inference.arguments import CheckedCall, read_call
from torchffbs.inference.exact_posterior import ERROR_IN_SD, ExactSmoother
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.filter import run_filter
from torchffbs.inference.filter_pass import Filter, last_state
from torchffbs.inference.fixed_point import Goal
from torchffbs.inference.linear_posterior import LinearPosterior
from torchffbs.inference.linearised import ModeSearch
from torchffbs.inference.paths import stack_fields
from torchffbs.inference.preconditioner import CrossedTrees
from torchffbs.inference.prior import Prior, PriorDraws
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.inference.state import FilterState
from torchffbs.models.covariances import Covariance
from torchffbs.models.state_space import StateSpaceModel, Terms
from torchffbs.solvers.conjugate_gradients import check_tolerance
from torchffbs.solvers.forms import WholeCovariance
from torchffbs.solvers.operators import CovarianceOperators, Neighbours, check_neighbours

_CLOSER_FOR_COVARIATES = 100  # their errors are multiplied by their coefficients, so their tolerance is divided by this
_LEAST_COVARIATE_TOLERANCE = 1e-12  # that division stops here, near what float64 can reach
_SHARE_OF_FACTORS = 0.35  # in the time of an exact mean


class SmootherSettings(NamedTuple):
    """The arguments of `hvs` that say how to compute."""

    tolerance: float | None = None
    neighbours: Neighbours = None
    max_iterations: int = 1000
    low_memory: bool = False

    def check(self) -> None:
        """Raise if a setting is wrong, or if they do not fit together."""
        check_tolerance(self.tolerance)
        check_neighbours(self.neighbours)
        require_count(self.max_iterations, "max_iterations")
        if self.tolerance is None and self.neighbours is not None:
            raise InputError("neighbours sets the prior of the exact posterior; give a tolerance too, or leave it out.")


class Posterior(LinearPosterior):
    """The distribution of the whole path given all the data. It keeps the factors, so draws are cheap.

    Attributes:
        mean: `(*batch, T, n)`.
        log_likelihood: `(*batch,)`: the filter's, whatever the tolerance. Free coefficients are integrated out.
        state: The filter's last step, to continue or forecast from. It takes the coefficients as known.
        coefficients: `(*batch, p)`: the mean of the covariates' coefficients, or `None` if none are free.
        coefficient_covariance: `(*batch, p, p)`, or `None`.
        iterations: With a tolerance, the most iterations that the mean or any draws so far took; else 0.
        residual: With a tolerance, the largest relative residual that they reached; else `None`.
        neighbours: If the mean or any draws so far are exact for a nearest-neighbour prior, and not for the model's
            own covariances, the number of neighbours; else `None`.
    """

    iterations = 0
    residual: float | None = None
    neighbours: int | None = None

    def __init__(self, problem: Problem, history: FactorHistory, result_like: Tensor) -> None:
        self._problem = problem
        self._like = result_like
        self._factors = history
        self._prior = Prior(problem, history.initial)

    def _condition(self, with_mean: bool) -> None:
        """Compute the factors, and if asked the mean, the likelihood and the state. Draws need only the factors."""
        problem = self._problem
        if with_mean:
            # The pass that records the factors is also line 1 of Algorithm 6, and gives the likelihood.
            forward_filter = Filter(problem, self._like)
            filtered = [forward for _, forward in forward_filter.run(self._factors.record())]
            self.state = forward_filter.state
            self.log_likelihood = self.state.log_likelihood.to(self._like)
        else:
            self._factors.record().run()

        if problem.terms.has_free_coefficients:  # draws need the smoothed covariates too
            self._solve_mean(self._smooth, covariate_smoother=self._smooth)
        elif with_mean:
            path = hierarchical_vecchia_smoother(problem, self._factors, problem.inputs(), filtered).means
            self.mean = stack_fields(problem, path, self._like)[0]

    def _smooth(self, inputs: Inputs) -> Smoothed:
        return hierarchical_vecchia_smoother(self._problem, self._factors, inputs)

    def _mean_smoother(self) -> LinearSmoother:
        """The smoother that gives this posterior's mean."""
        return self._smooth

    def _sampler(self, count: int, generator: torch.Generator | None) -> tuple[LinearSmoother, PriorDraws]:
        return self._smooth, self._prior.draws(count, generator, self._factors.precisions)


class ExactPosterior(Posterior):
    """The posterior under a tolerance, whose mean and draws come from conjugate gradients."""

    def __init__(
        self, problem: Problem, preconditioner: CrossedTrees, settings: SmootherSettings, result_like: Tensor
    ) -> None:
        assert settings.tolerance is not None
        self._problem = problem
        self._like = result_like
        self._limits = (settings.tolerance, settings.max_iterations)
        self._forms = CovarianceOperators(
            problem.terms.locations, settings.neighbours, settings.tolerance, problem.hierarchy
        )
        self._trees = preconditioner

    def _condition(self, with_mean: bool) -> None:
        """Solve for the mean if asked, or if draws need the smoothed covariates."""
        if not (with_mean or self._problem.terms.has_free_coefficients):
            return
        tolerance, _ = self._limits
        closer = max(tolerance / _CLOSER_FOR_COVARIATES, _LEAST_COVARIATE_TOLERANCE)
        for_data = self._mean_smoother()
        for_covariates = self._exact_smoother(self._forms.for_means, min(tolerance, closer))
        self._solve_mean(for_data, partial(self._iterate, for_covariates))

    def _exact_smoother(
        self, form: Callable[[Covariance], WholeCovariance], tolerance: float | None = None
    ) -> ExactSmoother:
        """A solver for the covariances that `form` gives, by default to the user's tolerance."""
        users_tolerance, max_iterations = self._limits
        tolerance = users_tolerance if tolerance is None else tolerance
        return ExactSmoother(self._problem, self._trees, form, tolerance, max_iterations)

    def _iterate(self, smoother: ExactSmoother, inputs: Inputs) -> Smoothed:
        """Smooth exactly, and note what that took."""
        exact = smoother.solve(inputs)
        self.iterations = max(self.iterations, exact.iterations)
        self.neighbours = self._forms.most_neighbours
        self.residual = max(exact.residual, self.residual or 0.0)
        if not self._problem.terms.has_free_coefficients:  # only a regression needs the weighted residuals
            return Smoothed(means=[exact.states[1:]], weighted_residuals=[])
        return Smoothed(means=[exact.states[1:]], weighted_residuals=[smoother.spread(exact.weighted_residuals)[1:]])

    def _mean_smoother(self) -> LinearSmoother:
        return partial(self._iterate, self._exact_smoother(self._forms.for_means))

    def _sampler(self, count: int, generator: torch.Generator | None) -> tuple[LinearSmoother, PriorDraws]:
        smoother = self._exact_smoother(self._forms.for_draws)
        prior = Prior(self._problem, form=self._forms.for_draws)
        return partial(self._iterate, smoother), prior.draws(count, generator, smoother.precisions)

    @property
    @entry_point
    def state(self) -> FilterState:  # type: ignore[override]
        return self._state

    @property
    @entry_point
    def log_likelihood(self) -> Tensor:  # type: ignore[override]
        return self._state.log_likelihood.to(self._like)

    @cached_property
    def _state(self) -> FilterState:
        """The last step of the filter in float64. That is no part of the solve, so it runs when it is asked for."""
        problem = self._problem

        def attempt(working_like: Tensor, jitter: float) -> FilterState:
            return last_state(problem.on(problem.hierarchy, working_like), jitter, self._like)

        with cacheable(problem.records_graph):
            return with_fallbacks(attempt, problem.like)


def held_factors(posterior: Posterior) -> list[tuple[Problem, FactorHistory]]:
    """The factors that a posterior holds, each with its problem: its own, or those of its preconditioner."""
    if isinstance(posterior, ExactPosterior):
        return [(smoother.problem, smoother.history) for smoother in posterior._trees.smoothers]
    return [(posterior._problem, posterior._factors)]


@torch.no_grad()
def smoothed(posterior: Posterior, start: Tensor, forcing: Tensor, y: Tensor) -> Tensor:
    """The `(s, T, n)` means for other initial means `(s, n)`, forcings `(s, T, n)` and data `(s, T, n)`.

    They take the posterior's factors and gaps. Its model has no batch, and each of its values observes one state.
    """
    problem = posterior._problem

    def columns(x: Tensor) -> Tensor:
        return problem.from_user_order(x.to(problem.like).permute(1, 2, 0))

    inputs = Inputs(
        start=columns(start[:, None])[0],
        forcing=lambda span: columns(forcing[:, span.start : span.stop]),
        data=lambda span: columns(y[:, span.start : span.stop]),
    )
    path = posterior._mean_smoother()(inputs).means
    return stack_fields(problem, path, posterior._like)


class PosteriorBuilder:
    """Makes the posteriors of checked terms and data on one hierarchy, with the dtype and device of `result_like`.

    For a model with `Dynamics` it first finds the mode of the path. Each such search starts where the last ended, which
    speeds up `laplace`, whose steps ask for many similar posteriors.
    """

    def __init__(self, hierarchy: Hierarchy, result_like: Tensor) -> None:
        self._hierarchy = hierarchy
        self._result_like = result_like
        self._search = ModeSearch(self._filter)

    def _in_float64(self, terms: Terms, y: Tensor) -> CheckedCall:
        return CheckedCall(terms, y, self._hierarchy, self._result_like.double())

    def _filter(self, terms: Terms, y: Tensor) -> tuple[Tensor, Tensor]:
        filtered = run_filter(self._in_float64(terms, y))
        return filtered.mean, filtered.variance

    def goal(self, settings: SmootherSettings) -> Goal:
        """When a search for a mode should end, if its steps are smoothed with these settings."""
        if settings.tolerance is None:
            return Goal(is_approximate=not is_full(self._hierarchy))
        return Goal(accuracy=max(Goal().accuracy, ERROR_IN_SD * settings.tolerance))

    def posterior(self, terms: Terms, y: Tensor, settings: SmootherSettings, with_mean: bool = True) -> Posterior:
        """The posterior of a linear model, or of one with `Dynamics` as linearised about its mode."""

        def mean_of(linear_terms: Terms, data: Tensor) -> Tensor:
            return _linear_posterior(self._in_float64(linear_terms, data), settings, with_mean=True).mean

        linear_terms = self._search.linear_model(terms, y, mean_of, self.goal(settings))
        call = CheckedCall(linear_terms, y, self._hierarchy, self._result_like)
        return _linear_posterior(call, settings, with_mean)


def _posterior(
    model: StateSpaceModel, y: ArrayLike, hierarchy: Hierarchy | None, settings: SmootherSettings, with_mean: bool
) -> Posterior:
    """Check the arguments of `hvs` or `ffbs`, and make the posterior."""
    settings.check()
    call = read_call(model, y, hierarchy)
    builder = PosteriorBuilder(call.hierarchy, call.result_like)
    # Draws are made later, when the caller may have changed their data.
    return builder.posterior(call.terms, call.y.clone(), settings, with_mean)


def _linear_posterior(call: CheckedCall, settings: SmootherSettings, with_mean: bool) -> Posterior:
    """The posterior of a linear model: the exact one if there is a tolerance, and else the paper's."""
    if settings.tolerance is not None:
        problem = Problem(call.terms, call.y, call.hierarchy, call.result_like.double())
        with progress.part(0, _SHARE_OF_FACTORS):
            preconditioner = CrossedTrees(problem, settings.low_memory)
        exact = ExactPosterior(problem, preconditioner, settings, call.result_like)
        with progress.part(_SHARE_OF_FACTORS, 1):
            exact._condition(with_mean)
        return exact

    def attempt(working_like: Tensor, jitter: float) -> Posterior:
        problem = Problem(call.terms, call.y, call.hierarchy, working_like)
        if problem.records_graph and settings.low_memory:
            raise InputError(
                "Gradients are not available with low_memory and no tolerance; leave low_memory out, or call under "
                "torch.no_grad()."
            )
        posterior = Posterior(problem, FactorHistory(problem, jitter, settings.low_memory), call.result_like)
        posterior._condition(with_mean)
        return posterior

    return with_fallbacks(attempt, call.result_like)


@entry_point
def hvs(
    model: StateSpaceModel,
    y: ArrayLike,
    hierarchy: Hierarchy | None = None,
    tolerance: float | None = None,
    *,
    neighbours: Neighbours = None,
    max_iterations: int = 1000,
    low_memory: bool = False,
) -> Posterior:
    """Smooth the data (Algorithm 6). Results have the dtype and device of `y`, and are differentiable.

    With `Dynamics`, the mean is the mode of the whole path, and the rest is of the model as linearised about it.

    Args:
        model: The model.
        y: `(*batch, T, m)`, with NaN or masked entries for gaps.
        hierarchy: The pattern; by default `Hierarchy.build(model.locations)`.
        tolerance: `None` gives the paper's approximation. A number gives the exact mean and exact draws, by
            iterating until the relative residual is below it, and the error is about 30 times it or less, in
            posterior standard deviations.
        neighbours: With a tolerance, which prior the result is exact for. `None` takes the model's own
            covariances where they are quick to use, and else conditions each location on as many near ones as the
            kernel needs. A number always conditions on so many. `"all"` never does, and may take O(n^2) time.
        max_iterations: Where those iterations stop, with a warning.
        low_memory: Keep about `2 sqrt(T)` factors, not `T`, and recompute the rest at every pass.
    """
    settings = SmootherSettings(tolerance, neighbours, max_iterations, low_memory)
    return _posterior(model, y, hierarchy, settings, with_mean=True)


@entry_point
def ffbs(
    model: StateSpaceModel,
    y: ArrayLike,
    hierarchy: Hierarchy | None = None,
    num_samples: int = 1,
    generator: torch.Generator | None = None,
    tolerance: float | None = None,
    *,
    neighbours: Neighbours = None,
    max_iterations: int = 1000,
    low_memory: bool = False,
) -> Tensor:
    """Draw whole paths given the data, by forward filtering and backward sampling (Algorithm 7).

    The arguments are those of `hvs`, and the `(num_samples, *batch, T, n)` draws are those of `hvs(...).sample(...)`.
    This is quicker if the mean is not needed. A `generator` makes the draws repeatable. As in the paper, each draw is
    made by smoothing simulated data; `inference.algorithms.scalable_ffbs` has the steps.
    """
    require_count(num_samples, "num_samples", 0)
    settings = SmootherSettings(tolerance, neighbours, max_iterations, low_memory)
    posterior = _posterior(model, y, hierarchy, settings, with_mean=False)
    return posterior.sample(num_samples, generator=generator)
