"""The Laplace approximation: a Gaussian posterior about the mode, for data that are not Gaussian."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, broadcast_batches, cacheable, require_count
from torchffbs.base.entry_points import entry_point, warn_caller
from torchffbs.errors import InputError, NumericalWarning
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.fixed_point import Goal, with_gradient
from torchffbs.inference.linear_posterior import JointDraws
from torchffbs.inference.newton import Newton, Search, Smooth
from torchffbs.inference.prior import run_forward
from torchffbs.inference.problem import Problem, read_call
from torchffbs.inference.smoother import Settings, Smoother
from torchffbs.inference.state import FilterState
from torchffbs.models.likelihoods import Likelihood
from torchffbs.models.snapshots import snapshot
from torchffbs.models.state_space import StateSpaceModel, Terms
from torchffbs.solvers.operators import Neighbours

_ROUGH = Goal(0.1)  # from here on, steps by the exact smoother are worth their time


class LaplacePosterior:
    """A Gaussian about the mode of the whole path. Its draws and variances are those of that Gaussian.

    Attributes:
        mean: `(*batch, T, n)`: the mode.
        log_likelihood: `(*batch,)`: Laplace's approximation of it, with all constants.
        coefficients: As for `Posterior`, as is `coefficient_covariance`.
        steps: How many Newton steps the search took.
        converged: Whether it found the mode.
    """

    def __init__(
        self,
        call: tuple[Terms, Tensor, Hierarchy, Tensor],
        likelihood: Likelihood,
        stages: Sequence[tuple[Smooth, Goal]],
        max_steps: int,
    ) -> None:
        """`call` is from `read_call`. Each stage is a smoother, with the goal to search to with it."""
        terms, y, hierarchy, self._like = call
        if not isinstance(likelihood, Likelihood):
            raise InputError(f"likelihood is a {type(likelihood).__name__}; use one of torchffbs.likelihoods.")
        if terms.shared_noise is not None:
            raise InputError("laplace takes no noise_covariance; model what values share by a field or a covariate.")
        require_count(max_steps, "max_steps")
        likelihood._check(y)
        with cacheable(torch.is_grad_enabled()):
            self._terms, self._likelihood = terms, snapshot(likelihood, Likelihood)
            newton = Newton(terms, y.to(torch.float64, copy=True), self._likelihood)
        found = _start(newton, terms, y.double(), hierarchy, self._likelihood)
        self.steps = 0
        for smooth, goal in stages:
            found = newton.search(found.point, found.pull, smooth, goal, max_steps)
            self.steps += found.steps
        mode = found.point
        keeps_graph = torch.is_grad_enabled() and (terms.requires_grad or newton.log_prob(mode).requires_grad)
        with torch.set_grad_enabled(keeps_graph):
            about = newton.expand(
                with_gradient(partial(newton.move, smooth=smooth, goal=goal), mode, goal) if keeps_graph else mode,
                goal.is_approximate,
            )
            self._gaussian = gaussian = newton.gaussian(about, smooth)
        self.converged = found.converged and not newton.runs_away(found.coefficients, gaussian.coefficients)
        if not self.converged:
            warn_caller(
                f"The search for the mode did not converge in {self.steps} steps. Raise max_steps or the width, or "
                "give the field a smaller variance. A covariate that separates the data has no finite coefficient.",
                NumericalWarning,
            )
        self._total = gaussian.log_likelihood + about.log_ratio.where(newton.seen, 0).sum((-2, -1))
        self.mean, self.log_likelihood = gaussian.mean.to(self._like), self._total.to(self._like)
        parts = gaussian.coefficients, gaussian.coefficient_covariance
        self.coefficients, self.coefficient_covariance = (None if x is None else x.to(self._like) for x in parts)

    def sample_chunks(self, num_samples: int, *, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        """As for `Posterior`."""
        return (draws.to(self._like) for draws in self._gaussian.sample_chunks(num_samples, generator=generator))

    @entry_point
    def sample(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """`(num_samples, *batch, T, n)` joint draws of the field."""
        return self._gaussian.sample(num_samples, generator=generator).to(self._like)

    @entry_point
    def sample_with_coefficients(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> JointDraws:
        """As for `Posterior`."""
        draws = self._gaussian.sample_with_coefficients(num_samples, generator=generator)
        return JointDraws._make(part.to(self._like) for part in draws)

    @entry_point
    def estimate_variance(self, num_samples: int = 100, generator: torch.Generator | None = None) -> Tensor:
        """As for `Posterior`."""
        return self._gaussian.estimate_variance(num_samples, generator).to(self._like)

    @entry_point
    @torch.no_grad()
    def sample_data(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """`(num_samples, *batch, T, m)` draws of new data, in the gaps too. They are NaN where a term is missing."""
        terms, gaussian = self._terms, self._gaussian
        if terms.has_free_coefficients:
            x, coefficients = gaussian.sample_with_coefficients(num_samples, generator=generator)
            terms = dataclasses.replace(terms, coefficients=coefficients)
        else:
            x = gaussian.sample(num_samples, generator=generator)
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
        return dataclasses.replace(
            state, mean=self._gaussian.mean[..., -1, :].to(self._like), log_likelihood=self._total
        )


@torch.no_grad()
def _start(newton: Newton, terms: Terms, y: Tensor, hierarchy: Hierarchy, likelihood: Likelihood) -> Search:
    """The likelihood's own guess, or else the prior mean, with the whole batch shape."""
    point = guess = likelihood._guess(y)
    if point is None:
        known = dataclasses.replace(terms, covariates=None) if terms.has_free_coefficients else terms
        problem = Problem(known, torch.full_like(y, math.nan), hierarchy, y.new_empty(0))
        point = known.measure(run_forward(problem, problem.inputs(), problem.like)[0])
    point = point.where(newton.seen, 0)
    shapes = {"the likelihood": tuple(newton.log_prob(point).shape[:-2]), "the model and y": terms.check_against(y)}
    point = point.expand(*broadcast_batches(shapes), -1, -1)
    return Search(point, torch.zeros_like(point) if guess is None else None, 0, False)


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
    settings, approximate = Settings(tolerance, neighbours), Settings()
    settings.check()
    call = read_call(model, y, hierarchy, needs_noise=False)
    smoother = Smoother(call[2], call[3].double())
    first = [] if tolerance is None else [(partial(smoother, settings=approximate), _ROUGH)]
    return HierarchicalLaplace(
        call, likelihood, [*first, (partial(smoother, settings=settings), smoother.goal(settings))], max_steps
    )
