"""The Laplace approximation: a Gaussian posterior about the mode, for data that are not Gaussian."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, broadcast_batches, cacheable, require_count
from torchffbs.base.entry_points import entry_point, warn_caller
from torchffbs.errors import InputError, NumericalWarning
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.arguments import CheckedCall, read_call
from torchffbs.inference.fixed_point import Goal, with_gradient
from torchffbs.inference.linear_posterior import JointDraws, LinearPosterior
from torchffbs.inference.newton import Iterate, Newton, PosteriorOf
from torchffbs.inference.paths import run_forward
from torchffbs.inference.problem import Problem
from torchffbs.inference.smoother import PosteriorBuilder, SmootherSettings
from torchffbs.inference.state import FilterState
from torchffbs.models.likelihoods import Likelihood
from torchffbs.models.snapshots import snapshot
from torchffbs.models.state_space import StateSpaceModel
from torchffbs.solvers.operators import Neighbours

_ROUGH = Goal(accuracy=0.1)  # from here on, steps by the exact smoother are worth their time


class NewtonStage(NamedTuple):
    """A part of the search for the mode: the smoother that takes its steps, and when it ends."""

    posterior_of: PosteriorOf
    goal: Goal


class GaussianAtMode(NamedTuple):
    """What the search for the mode gives, in float64."""

    gaussian: LinearPosterior  # the posterior given the pseudo-data at the mode
    log_likelihood: Tensor  # (*batch,): Laplace's approximation of it
    likelihood: Likelihood  # as it was at the call
    steps: int
    converged: bool


class LaplacePosterior:
    """A Gaussian about the mode of the whole path. Its draws and variances are those of that Gaussian.

    Attributes:
        mean: `(*batch, T, n)`: the mode.
        log_likelihood: `(*batch,)`: Laplace's approximation of it, with all constants.
        coefficients: `(*batch, p)`: the mode of the covariates' coefficients, or `None` if none are free.
        coefficient_covariance: `(*batch, p, p)`, or `None`.
        steps: How many Newton steps the search took.
        converged: Whether it found the mode.
    """

    def __init__(self, call: CheckedCall, at_mode: GaussianAtMode) -> None:
        self._terms = call.terms
        self._like = call.result_like
        self._likelihood = at_mode.likelihood
        self._gaussian = at_mode.gaussian
        self._total = at_mode.log_likelihood
        self.steps = at_mode.steps
        self.converged = at_mode.converged
        self.mean = at_mode.gaussian.mean.to(self._like)
        self.log_likelihood = at_mode.log_likelihood.to(self._like)
        self.coefficients = self._as_result(at_mode.gaussian.coefficients)
        self.coefficient_covariance = self._as_result(at_mode.gaussian.coefficient_covariance)

    def _as_result(self, value: Tensor | None) -> Tensor | None:
        return None if value is None else value.to(self._like)

    def sample_chunks(self, num_samples: int, *, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        """The draws of `sample`, a few at a time, for when they do not all fit in memory."""
        return (draws.to(self._like) for draws in self._gaussian.sample_chunks(num_samples, generator=generator))

    @entry_point
    def sample(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """`(num_samples, *batch, T, n)` joint draws of the field."""
        return self._gaussian.sample(num_samples, generator=generator).to(self._like)

    @entry_point
    def sample_with_coefficients(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> JointDraws:
        """The draws of `sample`, and the covariates' coefficients that go with each."""
        draws = self._gaussian.sample_with_coefficients(num_samples, generator=generator)
        return JointDraws(draws.x.to(self._like), draws.coefficients.to(self._like))

    @entry_point
    def estimate_variance(self, num_samples: int = 100, generator: torch.Generator | None = None) -> Tensor:
        """`(*batch, T, n)` variances of the field, from draws that are made a few at a time. No gradient passes."""
        return self._gaussian.estimate_variance(num_samples, generator).to(self._like)

    @entry_point
    @torch.no_grad()
    def sample_data(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """`(num_samples, *batch, T, m)` draws of new data, in the gaps too. They are NaN where a term is missing."""
        terms = self._terms
        if terms.has_free_coefficients:
            x, coefficients = self._gaussian.sample_with_coefficients(num_samples, generator=generator)
            terms = dataclasses.replace(terms, coefficients=coefficients)
        else:
            x = self._gaussian.sample(num_samples, generator=generator)
        point = terms.measure(x)
        values = self._likelihood.sample(point.nan_to_num(0.0), generator)
        return values.masked_fill(self._likelihood._is_undefined(point), math.nan).to(self._like)


class HierarchicalLaplace(LaplacePosterior):
    """The result of `laplace`."""

    @property
    @entry_point
    def state(self) -> FilterState:
        """The last step, to forecast from."""
        state: FilterState = self._gaussian.state  # type: ignore[attr-defined]
        last_mean = self._gaussian.mean[..., -1, :].to(self._like)
        return dataclasses.replace(state, mean=last_mean, log_likelihood=self._total)


def gaussian_at_mode(
    call: CheckedCall, likelihood: Likelihood, stages: Sequence[NewtonStage], max_steps: int
) -> GaussianAtMode:
    """Find the mode, in up to `max_steps` a stage, and the Gaussian about it. Not converging gives a warning."""
    _check_arguments(call, likelihood, max_steps)
    with cacheable(torch.is_grad_enabled()):
        likelihood = snapshot(likelihood, Likelihood)
        newton = Newton(call.terms, call.y.to(torch.float64, copy=True), likelihood)

    iterate = _first_iterate(newton, call, likelihood)
    steps = 0
    for stage in stages:
        iterate = newton.search(iterate, stage.posterior_of, stage.goal, max_steps)
        steps += iterate.steps

    mode = iterate.point
    posterior_of, goal = stages[-1]
    keeps_graph = torch.is_grad_enabled() and (call.terms.requires_grad or newton.log_prob(mode).requires_grad)
    with torch.set_grad_enabled(keeps_graph):
        if keeps_graph:
            mode = with_gradient(partial(newton.move, posterior_of=posterior_of, goal=goal), mode, goal)
        quadratic = newton.expand(mode, cautious=goal.is_approximate)
        gaussian = newton.gaussian(quadratic, posterior_of)

    converged = iterate.converged and not newton.runs_away(iterate.coefficients, gaussian.coefficients)
    if not converged:
        warn_caller(
            f"The search for the mode did not converge in {steps} steps. Raise max_steps or the width, or "
            "give the field a smaller variance. A covariate that separates the data has no finite coefficient.",
            NumericalWarning,
        )
    log_likelihood = gaussian.log_likelihood + quadratic.log_ratio.where(newton.is_observed, 0).sum((-2, -1))
    return GaussianAtMode(gaussian, log_likelihood, likelihood, steps, converged)


def _check_arguments(call: CheckedCall, likelihood: Likelihood, max_steps: int) -> None:
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"likelihood is a {type(likelihood).__name__}; use one of torchffbs.likelihoods.")
    if call.terms.shared_noise is not None:
        raise InputError("laplace takes no noise_covariance; model what values share by a field or a covariate.")
    require_count(max_steps, "max_steps")
    likelihood._check(call.y)


@torch.no_grad()
def _first_iterate(newton: Newton, call: CheckedCall, likelihood: Likelihood) -> Iterate:
    """Where the search starts: the likelihood's own guess, or else the prior mean, with the whole batch shape."""
    y = call.y.double()
    guess = likelihood._guess(y)
    point = _prior_point(call, y) if guess is None else guess
    point = point.where(newton.is_observed, 0)
    shapes = {
        "the likelihood": tuple(newton.log_prob(point).shape[:-2]),
        "the model and y": call.terms.check_against(y),
    }
    point = point.expand(*broadcast_batches(shapes), -1, -1)
    return Iterate(point, weighted_residuals=torch.zeros_like(point) if guess is None else None)


def _prior_point(call: CheckedCall, y: Tensor) -> Tensor:
    """`H x + X beta` at the prior mean, with any free coefficients at zero, for float64 data `y`."""
    terms = call.terms
    if terms.has_free_coefficients:
        terms = dataclasses.replace(terms, covariates=None)
    problem = Problem(terms, torch.full_like(y, math.nan), call.hierarchy, y.new_empty(0))
    inputs = problem.inputs()
    return terms.measure(run_forward(problem, inputs.start, inputs.forcing, problem.like)[0])


@entry_point
def laplace(
    model: StateSpaceModel,
    y: ArrayLike,
    likelihood: Likelihood,
    hierarchy: Hierarchy | None = None,
    tolerance: float | None = None,
    *,
    neighbours: Neighbours = None,
    max_steps: int = 100,
) -> HierarchicalLaplace:
    """The posterior for counts, presence or other data that are not Gaussian; differentiable.

    Args:
        model: The model. Its `noise_variance` is not used.
        y: `(*batch, T, m)`, with NaN for gaps. Results have its dtype and device, and are computed in float64.
        likelihood: From `torchffbs.likelihoods`.
        hierarchy: As for `hvs`, as are `tolerance` and `neighbours`. With a tolerance the mode is exact.
        max_steps: Where Newton's method stops, with a warning.
    """
    settings = SmootherSettings(tolerance, neighbours)
    settings.check()
    call = read_call(model, y, hierarchy, needs_noise=False)
    builder = PosteriorBuilder(call.hierarchy, call.result_like.double())
    stages = []
    if tolerance is not None:
        stages.append(NewtonStage(partial(builder.posterior, settings=SmootherSettings()), _ROUGH))
    stages.append(NewtonStage(partial(builder.posterior, settings=settings), builder.goal(settings)))
    return HierarchicalLaplace(call, gaussian_at_mode(call, likelihood, stages, max_steps))
