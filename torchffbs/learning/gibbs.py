"""A Gibbs sampler for the innovation and noise variances."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, require_count, require_positive
from torchffbs.base.entry_points import entry_point
from torchffbs.base.random_numbers import gamma
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.problem import read_call
from torchffbs.learning.checkpoint import Checkpoint, Progress
from torchffbs.learning.sweep import Sweeper
from torchffbs.models.state_space import StateSpaceModel, Terms
from torchffbs.solvers.conjugate_gradients import check_tolerance
from torchffbs.solvers.operators import Neighbours

if TYPE_CHECKING:
    import pandas

_NAMES = ("innovation_variance", "noise_variance")
_VAGUE = (0.001, 0.001)


@dataclass(frozen=True, eq=False)
class Chains:
    """The result of `gibbs`. No sweep has been dropped as burn-in.

    Attributes:
        innovation_variance: `(chains, sweeps, *batch)`: the mean of the diagonal of `Q`.
        noise_variance: The same shape: the mean noise variance of the observed values.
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
        axes = ("chain", "draw", *(f"batch_{axis}" for axis in range(self.noise_variance.ndim - 2)))
        dataset = xarray.Dataset({name: (axes, values) for name, values in draws.items()})
        return arviz.summary(dataset.assign_coords({a: range(dataset.sizes[a]) for a in axes}), round_to="none")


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
        num_sweeps: In all, those of a checkpoint included.
        num_chains: They run as one batch.
        learn: `"innovation_variance"`, `"noise_variance"` or both.
        prior: The inverse-gamma shape and scale, in the data's units, for both or by name.
        start: First values by name, each a number or `(chains, *batch)`; by default the model's.
        tolerance: Of the exact draws. `None` uses the paper's approximate ones, which bias the variances.
        neighbours: As for `hvs`.
        generator: The source of all randomness.
        checkpoint: A file that is written after every sweep. If it exists, the chain goes on from it.
        callback: Gets each sweep's index when it is done.
    """
    check_tolerance(tolerance)
    require_count(num_sweeps, "num_sweeps")
    terms, data, tree, like = read_call(model, y, hierarchy)
    if terms.observation is not None or terms.covariates is not None:
        raise InputError(
            "gibbs takes no observation, noise_covariance or covariates. Use fit, or write your own sweep round ffbs."
        )
    terms.require_linear("gibbs")
    learnt = (learn,) if isinstance(learn, str) else tuple(learn)
    priors = dict.fromkeys(_NAMES, _VAGUE) | dict(prior) if isinstance(prior, Mapping) else dict.fromkeys(_NAMES, prior)
    if not learnt or {*learnt, *priors, *(start or {})} - set(_NAMES):
        raise InputError(f"learn, prior and start take the names {' and '.join(_NAMES)}, and learn needs one.")
    batch = (require_count(num_chains, "num_chains"), *terms.check_against(data))
    data = data.double()

    def both(innovation: ArrayLike, noise: ArrayLike) -> Tensor:
        try:
            return torch.stack([as_real(value, "start").to(data).expand(batch) for value in (innovation, noise)])
        except RuntimeError:
            raise InputError(f"Each entry of start must be a number, or have the shape {batch}.") from None

    observed = (~data.isnan()).sum((-2, -1))
    noise = torch.where(data.isnan(), 0, terms.noise).sum((-2, -1)) / observed
    units = both(_mean_variance(terms), noise.nan_to_num(1.0))
    require_positive(units[0], "The variance of innovation_covariance")
    shape, scale = (both(*(priors[name][part] for name in _NAMES)) for part in (0, 1))
    require_positive(torch.stack([shape, scale]), "prior")
    shape = shape + both(data.shape[-2] * data.shape[-1], observed) / 2
    is_learnt = both(*(float(name in learnt) for name in _NAMES)) > 0
    variances = both(*((start or {}).get(name, unit) for name, unit in zip(_NAMES, units, strict=True)))
    require_positive(variances, "start")

    sweeper = Sweeper(terms, data, tree, tolerance, neighbours)
    progress = Progress(variances.new_empty(0, *variances.shape), data, None)
    store = None
    if checkpoint is not None:
        if generator is None:  # the chain needs a stream that can be stored
            generator = torch.Generator().manual_seed(int(torch.randint(2**62, (), device="cpu")))
        settings = (tolerance, shape.tolist(), scale.tolist(), is_learnt.tolist(), tuple(data.shape))
        store = Checkpoint(
            checkpoint, terms, data, settings if neighbours is None else (*settings, neighbours), generator
        )
        progress = store.load() or progress
        if len(progress.history) > num_sweeps:
            raise InputError(f"{checkpoint} holds {len(progress.history)} sweeps; num_sweeps must be at least that.")
    history, path, sweeper.factored_at = progress
    variances = history[-1] if len(history) else variances

    for sweep in range(len(history), num_sweeps):
        path, squares = sweeper.draw(variances / units, generator)
        variances = torch.where(is_learnt, (scale + squares * units / 2) / gamma(shape, generator), variances)
        history = torch.cat([history, variances[None]])
        if store is not None:
            store.save(Progress(history, path, sweeper.factored_at))
        if callback is not None:
            callback(sweep)
    innovation, noise = history.movedim(0, 2).to(like)
    return Chains(innovation, noise, path.to(like), learnt, sweeper.forms.most_neighbours)


def _mean_variance(terms: Terms) -> Tensor:
    each = torch.arange(terms.size, device=terms.locations.device)[:, None]
    means = [entry.blocks(each, each).mean((-3, -2, -1)) for entry in terms.innovation.entries]
    return torch.stack(torch.broadcast_tensors(*means)).mean(0)
