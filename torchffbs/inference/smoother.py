"""The hierarchical Vecchia smoother (Algorithm 6) and the scalable FFBS (Algorithm 7)."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, cacheable, require_count
from torchffbs.base.entry_points import entry_point
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy, is_full
from torchffbs.inference.exact_posterior import ERROR_IN_SD, ExactSmoother
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.filter import filtered, last_state
from torchffbs.inference.fixed_point import Goal
from torchffbs.inference.linear_posterior import LinearPosterior
from torchffbs.inference.linearised import ModeSearch
from torchffbs.inference.means import Filter, backward_pass, smooth
from torchffbs.inference.preconditioner import CrossedTrees
from torchffbs.inference.prior import Prior, stack_fields
from torchffbs.inference.problem import Inputs, Problem, read_call
from torchffbs.inference.regression import Solver
from torchffbs.inference.state import FilterState
from torchffbs.models.covariances import Covariance
from torchffbs.models.state_space import StateSpaceModel, Terms
from torchffbs.solvers.conjugate_gradients import check_tolerance
from torchffbs.solvers.forms import WholeCovariance
from torchffbs.solvers.operators import CovarianceOperators, Neighbours, check_neighbours


class Settings(NamedTuple):
    """The arguments of `hvs` that say how to compute."""

    tolerance: float | None = None
    neighbours: Neighbours = None
    max_iterations: int = 1000
    low_memory: bool = False

    def check(self) -> None:
        """Raise if they are wrong."""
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

    def __init__(self, problem: Problem, jitter: float, like: Tensor, settings: Settings, with_mean: bool) -> None:
        self._problem, self._like = problem, like
        self._factors = factors = FactorHistory(problem, jitter, settings.low_memory)
        self._prior = Prior(problem, factors.initial)
        if with_mean:
            run = Filter(problem, like)
            forward = [found for _, found in run.run(factors.record())]
            self.state, self.log_likelihood = run.state, run.state.log_likelihood.to(like)
        else:
            for _ in factors.record():
                pass
        if problem.terms.has_free_coefficients:
            self._solve_mean(self._smooth, self._smooth)
        elif with_mean:
            self.mean = stack_fields(problem, backward_pass(problem, factors, forward).means, like)[0]

    def _smooth(self, inputs: Inputs) -> tuple[list[Tensor], list[Tensor]]:
        return smooth(self._problem, self._factors, inputs)[:2]

    def _solver(self) -> Solver:
        return self._smooth

    def _perturbed(self, count: int, generator: torch.Generator | None) -> tuple[Solver, Inputs]:
        return self._smooth, self._prior.perturb(count, generator, self._factors.precisions)


class ExactPosterior(Posterior):
    """The posterior under a tolerance."""

    _copies = 2

    def __init__(self, problem: Problem, like: Tensor, settings: Settings, with_mean: bool) -> None:
        assert settings.tolerance is not None
        self._problem, self._like, self._limits = problem, like, (settings.tolerance, settings.max_iterations)
        self._forms = CovarianceOperators(problem.terms.locations, settings.neighbours, settings.tolerance)
        self._trees = CrossedTrees(problem, settings.low_memory)
        if with_mean or problem.terms.has_free_coefficients:
            # The covariates' errors are multiplied by their coefficients, so they are solved for more closely.
            closer = min(settings.tolerance, max(settings.tolerance / 100, 1e-12))
            self._solve_mean(
                *(
                    partial(self._iterate, self._smoother(self._forms.for_means, x))
                    for x in (settings.tolerance, closer)
                )
            )

    def _smoother(self, form: Callable[[Covariance], WholeCovariance], tolerance: float) -> ExactSmoother:
        return ExactSmoother(self._problem, self._trees, form, tolerance, self._limits[1])

    def _iterate(self, smoother: ExactSmoother, inputs: Inputs) -> tuple[list[Tensor], list[Tensor]]:
        solution = smoother.solve(inputs)
        self.iterations, self.neighbours = max(self.iterations, solution.iterations), self._forms.most_neighbours
        self.residual = max(solution.residual, self.residual or 0.0)
        return [solution.states[1:]], [smoother.spread(solution.a)[1:]]

    def _solver(self) -> Solver:
        return partial(self._iterate, self._smoother(self._forms.for_means, self._limits[0]))

    def _perturbed(self, count: int, generator: torch.Generator | None) -> tuple[Solver, Inputs]:
        smoother, prior = (
            self._smoother(self._forms.for_draws, self._limits[0]),
            Prior(self._problem, None, self._forms.for_draws),
        )
        return partial(self._iterate, smoother), prior.perturb(count, generator, smoother.precisions)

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
        """The filter on the hierarchy itself, in float64, is no part of the solve. So it runs when it is asked for."""
        problem = self._problem
        with cacheable(problem.records_graph):
            return with_fallbacks(
                lambda working, jitter: last_state(problem.on(problem.hierarchy, working), jitter, self._like),
                problem.like,
            )


def factored(posterior: Posterior) -> list[tuple[Problem, FactorHistory]]:
    """The approximate smoothers that a posterior holds: its own, or those of its preconditioner."""
    if isinstance(posterior, ExactPosterior):
        return [smoother[:2] for smoother in posterior._trees.smoothers]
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
        columns(start[:, None])[0],
        lambda span: columns(forcing[:, span.start : span.stop]),
        lambda span: columns(y[:, span.start : span.stop]),
    )
    return stack_fields(problem, posterior._solver()(inputs)[0], posterior._like)


class Smoother:
    """Gives the posterior of checked terms and data on one hierarchy, with the dtype and device of `like`."""

    def __init__(self, hierarchy: Hierarchy, like: Tensor) -> None:
        self._hierarchy, self._like, self._search = hierarchy, like, ModeSearch(self._filter)

    def _filter(self, terms: Terms, y: Tensor) -> tuple[Tensor, Tensor]:
        found = filtered(terms, y, self._hierarchy, self._like.double())
        return found.mean, found.variance

    def goal(self, settings: Settings) -> Goal:
        """For a search for a mode with this smoother."""
        if settings.tolerance is None:
            return Goal(is_approximate=not is_full(self._hierarchy))
        return Goal(max(Goal().accuracy, ERROR_IN_SD * settings.tolerance))

    def __call__(self, terms: Terms, y: Tensor, settings: Settings, with_mean: bool = True) -> Posterior:
        def mean_of(linear: Terms, data: Tensor) -> Tensor:
            return _linear(linear, data, self._hierarchy, self._like.double(), settings, True).mean

        linear = self._search.linear_model(terms, y, mean_of, self.goal(settings))
        return _linear(linear, y, self._hierarchy, self._like, settings, with_mean)


def _posterior(
    model: StateSpaceModel, y: ArrayLike, hierarchy: Hierarchy | None, settings: Settings, with_mean: bool
) -> Posterior:
    settings.check()
    terms, data, tree, like = read_call(model, y, hierarchy)
    # Draws are made later, when the caller may have changed their data.
    return Smoother(tree, like)(terms, data.clone(), settings, with_mean)


def _linear(
    terms: Terms, data: Tensor, tree: Hierarchy, like: Tensor, settings: Settings, with_mean: bool
) -> Posterior:
    if settings.tolerance is not None:
        return ExactPosterior(Problem(terms, data, tree, like.double()), like, settings, with_mean)

    def attempt(working: Tensor, jitter: float) -> Posterior:
        problem = Problem(terms, data, tree, working)
        if problem.records_graph and settings.low_memory:
            raise InputError(
                "Gradients are not available with low_memory and no tolerance; leave low_memory out, or call under "
                "torch.no_grad()."
            )
        return Posterior(problem, jitter, like, settings, with_mean)

    return with_fallbacks(attempt, like)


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
    return _posterior(model, y, hierarchy, Settings(tolerance, neighbours, max_iterations, low_memory), with_mean=True)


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
    This is quicker if the mean is not needed. A `generator` makes the draws repeatable.
    """
    require_count(num_samples, "num_samples", 0)
    posterior = _posterior(
        model, y, hierarchy, Settings(tolerance, neighbours, max_iterations, low_memory), with_mean=False
    )
    return posterior.sample(num_samples, generator=generator)
