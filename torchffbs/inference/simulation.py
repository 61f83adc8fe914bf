"""The model run forward without data: simulation from its start, and forecasts from a filter's state."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, as_locations, require_count, require_finite
from torchffbs.base.entry_points import entry_point
from torchffbs.base.random_numbers import normal
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.arguments import NoData, read_call, require_state
from torchffbs.inference.filter import Filtered, hvf
from torchffbs.inference.paths import run_forward
from torchffbs.inference.prior import Prior, PriorDraws, chunk_sizes
from torchffbs.inference.problem import Problem
from torchffbs.inference.state import FilterState
from torchffbs.models.covariances import MatrixCovariance
from torchffbs.models.series import Series
from torchffbs.models.state_space import StateSpaceModel
from torchffbs.solvers.forms import Sparse
from torchffbs.solvers.operators import CovarianceOperators, Neighbours

# The terms of a model that describe only its data. A forecast is of the states alone, and drops them.
_DATA_TERMS = ("observation", "noise_covariance", "covariates", "coefficients")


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
    call = read_call(model, NoData(locations, num_steps), pattern)
    terms = call.terms
    terms.require_coefficients("simulate")
    problem = Problem(terms, call.y, call.hierarchy, call.result_like.double())
    initial_factor = None if hierarchy is None else problem.initial_factor()
    prior = Prior(problem, initial_factor, CovarianceOperators(terms.locations, neighbours).for_draws)

    x = _draw_paths(problem, prior.draws(1, generator), call.result_like)[0]
    y = terms.measure(x)
    if model.noise_variance is not None:
        require_finite(terms.noise, "noise_variance")
        y = y + terms.noise.to(x).sqrt() * normal(x, *y.shape, generator=generator)
    if terms.shared_noise is not None:
        y = y + _draw_shared_noise(terms.shared_noise, problem.batch, num_steps, generator).to(y)
    return Simulation(x, y)


def _draw_paths(problem: Problem, draws: PriorDraws, result_like: Tensor) -> Tensor:
    """`(count, *batch, T, n)` draws of the path, given no data."""
    inputs = problem.inputs()
    start = draws.add(draws.initial_state(), to=inputs.start)

    def forcing(span: range) -> Tensor:
        return draws.add(draws.innovations(span), to=inputs.forcing(span))

    return run_forward(problem, start, forcing, result_like)


def _draw_shared_noise(
    covariances: Series[MatrixCovariance], batch: Shape, num_steps: int, generator: torch.Generator | None
) -> Tensor:
    """A `(*batch, T, m)` draw of the noise that groups of values share."""
    operators = [Sparse(entry.matrix, entry.name) for entry in covariances.entries]
    steps_each = num_steps // len(operators)
    draws = [operator.draw(batch, steps_each, generator) for operator in operators]
    return torch.cat(draws, -1).mT


class Forecast:
    """The distribution of the field after the last data.

    Attributes:
        mean: `(*batch, num_steps, n)`.
        variance: `(*batch, num_steps, n)`: of the field, without noise.
    """

    def __init__(self, problem: Problem, filtered: Filtered, result_like: Tensor) -> None:
        self._problem = problem
        self._like = result_like
        self.mean = filtered.mean.to(result_like)
        self.variance = filtered.variance.to(result_like)

    @entry_point
    def sample(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """`(num_samples, *batch, num_steps, n)` joint draws."""
        problem = self._problem
        prior = Prior(problem, problem.initial_factor())
        counts = chunk_sizes(problem, require_count(num_samples, "num_samples"))
        working_like = self._like.to(problem.like.device)
        chunks = [_draw_paths(problem, prior.draws(count, generator), working_like) for count in counts]
        return torch.cat(chunks).to(self._like)


@entry_point
def forecast(model: StateSpaceModel, state: FilterState, num_steps: int) -> Forecast:
    """Forecast `num_steps` beyond the `state` of a result. The model's time-varying terms cover those steps.

    Args:
        model: The model.
        state: The last step with data: the `state` of a result of `hvf`, `hvs` or `laplace`.
        num_steps: How many steps to look ahead.

    Returns:
        The `mean` and `variance` of the field at those steps, with `sample` for joint draws. They have the dtype and
        device of the state. A state on the CPU, as a loaded one is, is carried on where the model's locations are.
    """
    require_state(state)
    if isinstance(model, StateSpaceModel) and any(getattr(model, name) is not None for name in _DATA_TERMS):
        model = model.replace(**dict.fromkeys(_DATA_TERMS), noise_variance=1.0)
    like = state.mean.new_empty(0)
    if like.is_cpu and isinstance(model, StateSpaceModel):
        like = like.to(as_locations(model.locations).device)
    call = read_call(model, NoData(like, num_steps), hierarchy=None, state=state)
    filtered = hvf(model, call.y, state=state)
    problem = Problem(call.terms, call.y, call.hierarchy, call.result_like, state)
    return Forecast(problem, filtered, call.result_like.to(state.mean.device))
