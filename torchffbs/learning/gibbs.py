"""A Gibbs sampler for the innovation and noise variances."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, Shape, as_real, require_count, require_positive
from torchffbs.base.entry_points import entry_point
from torchffbs.base.random_numbers import gamma
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.arguments import read_call
from torchffbs.learning.checkpoint import ChainState, Checkpoint
from torchffbs.learning.sweep import Sweeper
from torchffbs.models.state_space import StateSpaceModel, Terms
from torchffbs.solvers.conjugate_gradients import check_tolerance
from torchffbs.solvers.operators import Neighbours

if TYPE_CHECKING:
    import pandas

InverseGamma = tuple[float, float]  # its shape and scale

_NAMES = ("innovation_variance", "noise_variance")  # in the order of the first axis of every (2, chains, *batch) tensor
_VAGUE = (0.001, 0.001)  # the customary inverse-gamma prior that says almost nothing


@dataclass(frozen=True, eq=False)
class Chains:
    """The result of `gibbs`. No sweep has been dropped as burn-in.

    Attributes:
        innovation_variance: `(chains, sweeps, *batch)`: the mean of the diagonal of `Q`.
        noise_variance: `(chains, sweeps, *batch)`: the mean noise variance of the observed values.
        path: `(chains, *batch, T, n)`: the last sweep's draw of the field.
        learnt: The names of the variances that were sampled.
        neighbours: If this call's sweeps were exact for a nearest-neighbour prior, the number of neighbours.
    """

    innovation_variance: Tensor
    noise_variance: Tensor
    path: Tensor
    learnt: tuple[str, ...]
    neighbours: int | None = None

    def summary(self, burn_in: int = 0) -> "pandas.DataFrame":
        """ArviZ's table of means, standard deviations, effective sample sizes and R-hat."""
        try:
            import arviz
        except ImportError:
            raise ImportError("summary needs ArviZ; install torchffbs with its extra [arviz].") from None
        import xarray

        draws = {name: getattr(self, name)[:, burn_in:].cpu().numpy() for name in self.learnt}
        batch_axes = [f"batch_{axis}" for axis in range(self.noise_variance.ndim - 2)]
        axes = ("chain", "draw", *batch_axes)
        dataset = xarray.Dataset({name: (axes, values) for name, values in draws.items()})
        dataset = dataset.assign_coords({axis: range(dataset.sizes[axis]) for axis in axes})
        return arviz.summary(dataset, round_to="none")


class _Conditionals(NamedTuple):
    """The inverse-gamma distributions of the two variances given a path. Each tensor is `(2, chains, *batch)`."""

    model_variances: Tensor  # those of the model as it was given, whose covariances are multiplied to reach others
    shape: Tensor  # the prior's, plus half the number of values
    prior_scale: Tensor
    is_learnt: Tensor

    def draw(self, variances: Tensor, sums_of_squares: Tensor, generator: torch.Generator | None) -> Tensor:
        """New values of the variances that are learnt, from a path's sums of squares under the model's own."""
        scale = self.prior_scale + sums_of_squares * self.model_variances / 2
        return torch.where(self.is_learnt, scale / gamma(self.shape, generator), variances)


@entry_point
@torch.no_grad()
def gibbs(
    model: StateSpaceModel,
    y: ArrayLike,
    hierarchy: Hierarchy | None = None,
    *,
    num_sweeps: int,
    num_chains: int = 1,
    learn: Sequence[str] = _NAMES,
    prior: tuple[float, float] | Mapping[str, tuple[float, float]] = _VAGUE,
    start: Mapping[str, ArrayLike] | None = None,
    tolerance: float | None = 1e-4,
    neighbours: Neighbours = None,
    generator: torch.Generator | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[int], object] | None = None,
) -> Chains:
    """Draw the path `x_0` to `x_T` and the variances in turn. Each batch entry has variances of its own.

    The model gives the shapes of `Q` and of the noise; their sizes are learnt.

    Args:
        model: The model.
        y: `(*batch, T, n)`.
        hierarchy: The pattern. With a tolerance it sets the speed, and not the result.
        num_sweeps: How many sweeps in all, those of a checkpoint included.
        num_chains: How many chains. They run as one batch.
        learn: `"innovation_variance"`, `"noise_variance"` or both.
        prior: The inverse-gamma shape and scale, in the data's units, for both or by name.
        start: First values by name, each a number or `(chains, *batch)`; by default the model's.
        tolerance: The tolerance of the exact draws. `None` uses the paper's approximate ones, which bias the variances.
        neighbours: As for `hvs`.
        generator: The source of all randomness.
        checkpoint: A file that is written after every sweep. If it exists, the chain goes on from it.
        callback: Gets each sweep's index when it is done.
    """
    check_tolerance(tolerance)
    require_count(num_sweeps, "num_sweeps")
    call = read_call(model, y, hierarchy)
    terms = call.terms
    _require_plain_model(terms)
    learnt = (learn,) if isinstance(learn, str) else tuple(learn)
    priors = _priors_by_name(prior)
    start = start or {}
    if not learnt or {*learnt, *priors, *start} - set(_NAMES):
        raise InputError(f"learn, prior and start take the names {' and '.join(_NAMES)}, and learn needs one.")
    batch = (require_count(num_chains, "num_chains"), *terms.check_against(call.y))
    data = call.y.double()

    conditionals = _conditionals(terms, data, batch, priors, learnt)
    first_values = [start.get(name, value) for name, value in zip(_NAMES, conditionals.model_variances, strict=True)]
    variances = _for_each_chain(first_values, batch, data)
    require_positive(variances, "start")

    sweeper = Sweeper(terms, data, call.hierarchy, tolerance, neighbours)
    state = ChainState(history=variances.new_empty(0, *variances.shape), path=data, factored_at=None)
    file = None
    if checkpoint is not None:
        if generator is None:  # the chain needs a stream that can be stored
            seed = int(torch.randint(2**62, (), device="cpu"))
            generator = torch.Generator().manual_seed(seed)
        settings = _stored_settings(conditionals, data, tolerance, neighbours)
        file = Checkpoint(checkpoint, terms, data, settings, generator)
        state = file.load() or state
        if len(state.history) > num_sweeps:
            raise InputError(f"{checkpoint} holds {len(state.history)} sweeps; num_sweeps must be at least that.")
    sweeper.factored_at = state.factored_at
    if len(state.history):
        variances = state.history[-1]

    for sweep in range(len(state.history), num_sweeps):
        draw = sweeper.draw(variances / conditionals.model_variances, generator)
        variances = conditionals.draw(variances, draw.sums_of_squares, generator)
        state = ChainState(torch.cat([state.history, variances[None]]), draw.path, sweeper.factored_at)
        if file is not None:
            file.save(state)
        if callback is not None:
            callback(sweep)

    innovation_variance, noise_variance = state.history.movedim(0, 2).to(call.result_like)
    return Chains(
        innovation_variance=innovation_variance,
        noise_variance=noise_variance,
        path=state.path.to(call.result_like),
        learnt=learnt,
        neighbours=sweeper.operators.most_neighbours,
    )


def _require_plain_model(terms: Terms) -> None:
    """Raise unless the model is linear, and each value observes one state with noise of its own."""
    if terms.observation is not None or terms.covariates is not None:
        raise InputError(
            "gibbs takes no observation, noise_covariance or covariates. Use fit, or write your own sweep round ffbs."
        )
    terms.require_linear("gibbs")


def _priors_by_name(prior: InverseGamma | Mapping[str, InverseGamma]) -> dict[str, InverseGamma]:
    """A prior for each variance, from one for both or from some by name."""
    if isinstance(prior, Mapping):
        return dict.fromkeys(_NAMES, _VAGUE) | dict(prior)
    return dict.fromkeys(_NAMES, prior)


def _for_each_chain(values: Sequence[ArrayLike], batch: Shape, data: Tensor) -> Tensor:
    """A value for each of the two variances, as one `(2, *batch)` tensor with the dtype and device of `data`."""
    try:
        return torch.stack([as_real(value, "start").to(data).expand(batch) for value in values])
    except RuntimeError:
        raise InputError(f"Each entry of start must be a number, or have the shape {batch}.") from None


def _conditionals(
    terms: Terms, data: Tensor, batch: Shape, priors: dict[str, InverseGamma], learnt: tuple[str, ...]
) -> _Conditionals:
    """The parts of the variances' conditional distributions that no sweep changes. `batch` starts with the chains."""
    observed_count = (~data.isnan()).sum((-2, -1))
    mean_noise = torch.where(data.isnan(), 0, terms.noise).sum((-2, -1)) / observed_count
    model_variances = _for_each_chain([_mean_innovation_variance(terms), mean_noise.nan_to_num(1.0)], batch, data)
    require_positive(model_variances[0], "The variance of innovation_covariance")

    prior_shape = _for_each_chain([priors[name][0] for name in _NAMES], batch, data)
    prior_scale = _for_each_chain([priors[name][1] for name in _NAMES], batch, data)
    require_positive(torch.stack([prior_shape, prior_scale]), "prior")

    innovation_count = data.shape[-2] * data.shape[-1]
    counts = _for_each_chain([innovation_count, observed_count], batch, data)
    is_learnt = _for_each_chain([name in learnt for name in _NAMES], batch, data).bool()
    return _Conditionals(model_variances, prior_shape + counts / 2, prior_scale, is_learnt)


def _mean_innovation_variance(terms: Terms) -> Tensor:
    """The `(*batch,)` mean of the diagonal of `Q`, over the states and the steps."""
    states = torch.arange(terms.size, device=terms.locations.device)[:, None]
    means = [entry.blocks(states, states).mean((-3, -2, -1)) for entry in terms.innovation.entries]
    return torch.stack(torch.broadcast_tensors(*means)).mean(0)


def _stored_settings(
    conditionals: _Conditionals, data: Tensor, tolerance: float | None, neighbours: Neighbours
) -> tuple:
    """The settings that a checkpoint is tied to. Their order and types are part of the stored format."""
    settings = (
        tolerance,
        conditionals.shape.tolist(),
        conditionals.prior_scale.tolist(),
        conditionals.is_learnt.tolist(),
        tuple(data.shape),
    )
    return settings if neighbours is None else (*settings, neighbours)
