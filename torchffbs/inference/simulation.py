"""The model run forward without data: simulation from its start, and forecasts from a filter's state."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import as_locations, require_count, require_finite
from torchffbs.base.entry_points import entry_point
from torchffbs.base.random_numbers import normal
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.filter import hvf
from torchffbs.inference.prior import Prior, chunk_sizes, run_forward
from torchffbs.inference.problem import NoData, Problem, read_call
from torchffbs.inference.state import FilterState
from torchffbs.models.state_space import StateSpaceModel
from torchffbs.solvers.forms import Sparse
from torchffbs.solvers.operators import CovarianceOperators, Neighbours

_OF_DATA = ("observation", "noise_covariance", "covariates", "coefficients")  # a forecast is of the states alone


class Simulation(NamedTuple):
    """The `(*batch, T, n)` states, and their `(*batch, T, m)` noisy observations."""

    x: Tensor
    y: Tensor


@entry_point
def simulate(
    model: StateSpaceModel,
    num_steps: int,
    *,
    hierarchy: Hierarchy | None = None,
    neighbours: Neighbours = None,
    generator: torch.Generator | None = None,
) -> Simulation:
    """Draw `x_1` to `x_T` and observe them everywhere. Results have the dtype and device of the locations.

    The draws are exact on at most 10,000 locations or on a regular grid, and else come from a nearest-neighbour
    prior; `neighbours` is as for `hvs`. With a `hierarchy` they go through its factors instead. Without a
    `noise_variance`, `y` is `H x + X beta`, from which a likelihood's `sample` draws data.

    Returns:
        The pair `x, y`: the true field, `(*batch, T, n)`, and its measurements, `(*batch, T, m)`, which have no gaps.
    """
    if hierarchy is not None and neighbours is not None:
        raise InputError("hierarchy and neighbours are two ways to draw; give only one of them.")
    locations = as_locations(model.locations)
    # Exact draws need no pattern; the diagonal one is the cheapest way to apply the evolution.
    pattern = Hierarchy.build(locations, width=1) if hierarchy is None else hierarchy
    terms, data, tree, like = read_call(model, NoData(locations, num_steps), pattern)
    terms.require_coefficients("simulate")
    problem = Problem(terms, data, tree, like.double())
    prior = Prior(
        problem,
        None if hierarchy is None else problem.initial_factor(),
        CovarianceOperators(terms.locations, neighbours).for_draws,
    )
    x = run_forward(problem, prior.perturb(1, generator), like)[0]
    y = terms.measure(x)
    if model.noise_variance is not None:
        require_finite(terms.noise, "noise_variance")
        y = y + terms.noise.to(x).sqrt() * normal(x, *y.shape, generator=generator)
    if terms.shared_noise is not None:
        forms = [Sparse(entry.matrix, entry.name) for entry in terms.shared_noise.entries]
        y = y + torch.cat([form.draw(problem.batch, num_steps // len(forms), generator) for form in forms], -1).mT.to(y)
    return Simulation(x, y)


class Forecast:
    """The distribution of the field after the last data.

    Attributes:
        mean: `(*batch, num_steps, n)`.
        variance: The same shape; of the field, without noise.
    """

    def __init__(self, model: StateSpaceModel, state: FilterState, num_steps: int) -> None:
        if isinstance(model, StateSpaceModel) and any(getattr(model, name) is not None for name in _OF_DATA):
            model = model.replace(**dict.fromkeys(_OF_DATA), noise_variance=1.0)
        terms, data, tree, self._like = read_call(model, NoData(state.mean, num_steps), None, state)
        filtered = hvf(model, data, state=state)
        self.mean, self.variance = filtered.mean, filtered.variance
        self._problem = Problem(terms, data, tree, self._like, state)

    @entry_point
    def sample(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """`(num_samples, *batch, num_steps, n)` joint draws."""
        problem = self._problem
        prior = Prior(problem, problem.initial_factor())
        counts = chunk_sizes(problem, require_count(num_samples, "num_samples"))
        return torch.cat([run_forward(problem, prior.perturb(count, generator), self._like) for count in counts])


@entry_point
def forecast(model: StateSpaceModel, state: FilterState, num_steps: int) -> Forecast:
    """Forecast `num_steps` beyond the `state` of a result. The model's time-varying terms cover those steps.

    Args:
        model: The model.
        state: The last step with data: the `state` of a result of `hvf`, `hvs` or `laplace`.
        num_steps: How many steps to look ahead.

    Returns:
        The `mean` and `variance` of the field at those steps, with `sample` for joint draws.
    """
    if not isinstance(state, FilterState):
        raise InputError(f"state is a {type(state).__name__}; pass the .state of an earlier result.")
    return Forecast(model, state, num_steps)
