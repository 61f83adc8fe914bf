"""One block of data under one model: its mean, its variance and its draws, on the model's scale.

A block is some steps of some places: a whole record, a part that is validated, or one tile over one window. Each is
smoothed by `condition`, and `predict` then gives its calibrated variances.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.base import progress
from torchffbs.gapfill.model.family import Prediction
from torchffbs.gapfill.model.mean import MeanErrors, MeanTerms
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.roughness import RoughnessProfile, local_roughness
from torchffbs.gapfill.model.spectral_sampler import SharedDraws
from torchffbs.gapfill.model.working_data import WorkingData
from torchffbs.gapfill.settings import Settings
from torchffbs.inference.crossed_variance import crossed_variance
from torchffbs.inference.further_data import draw_given, draws_at_once, smooth_roughly
from torchffbs.inference.smoother import Posterior, hvs, smoothed
from torchffbs.models.state_space import StateSpaceModel

_FEWEST_SD_DRAWS = 96  # they give an sd to 7%, and `crossed_variance` does better with them
MOST_SD_DRAWS = 1000
_NUMBERS_FOR_THE_SD = 2e7  # a small block gets as many draws as hold so many numbers, which takes about a second
_ALL_STEPS = slice(None)


def draws_for_sd(states: int) -> int:
    """How many draws the sd of a block with so many states, over all steps, is found from."""
    return int(np.clip(_NUMBERS_FOR_THE_SD / states, _FEWEST_SD_DRAWS, MOST_SD_DRAWS))


class GaussianProblem(NamedTuple):
    """A block as the library takes it.

    Attributes:
        model: The state-space model of the departures from the mean. The sum of the fields comes first in its states.
        y: `(T, fields * n)`: the sites less the mean, with NaN in the gaps and for all later fields.
        noise_sd: `(T, n)`: the standard deviation of each site, or 0 in a gap.
    """

    model: StateSpaceModel
    y: torch.Tensor
    noise_sd: np.ndarray


def gaussian_problem(
    data: WorkingData, model: Model, dtype: np.dtype, steps: slice = _ALL_STEPS, elapsed: int = 0
) -> GaussianProblem:
    """Some `steps` of the data. If the data are a later part of a record, `elapsed` steps came before them."""
    domain = data.record.domain
    n = len(domain.locations)
    further_states = (len(model.components) - 1) * n
    is_used = data.sites.is_used[steps]

    y = np.full((len(is_used), n + further_states), np.nan, dtype)
    np.copyto(y[:, :n], data.sites.value[steps] - data.mean.values[steps], where=is_used, casting="same_kind")

    variance = np.where(is_used, data.variance_about_fields(model)[steps], 1)  # it is not read in a gap
    of_all_states = np.pad(variance, [(0, 0), (0, further_states)], constant_values=1)
    return GaussianProblem(
        model=model.state_space(domain, noise_variance=of_all_states, elapsed=elapsed),
        y=torch.from_numpy(y),
        noise_sd=np.sqrt(variance) * is_used,
    )


@dataclass(frozen=True)
class BlockPosterior:
    """The posterior of the field over some steps of some data, before calibration.

    Attributes:
        data: What it is conditioned on.
        model: The model that it is under.
        steps: The `T` steps of the data that it covers.
        mean: `(T, n)`: the posterior mean, with the model's mean added.
        states: The library's posterior of the `GaussianProblem`.
        noise_sd: `(T, n)`: the standard deviation of each site, or 0 in a gap.
        width: The width of the hierarchy that was used.
        is_exact: Whether a tolerance was asked for, and not the paper's approximation.
    """

    data: WorkingData
    model: Model
    steps: slice
    mean: np.ndarray
    states: Posterior
    noise_sd: np.ndarray
    width: int
    is_exact: bool

    def _sum_of_fields(self, states: torch.Tensor) -> torch.Tensor:
        return states[..., : self.mean.shape[1]]

    def variance(self, count: int, generator: torch.Generator) -> np.ndarray:
        """The `(T, n)` variance of the field, with the error of the model's mean, from so many draws."""
        if self.is_exact:
            of_states = crossed_variance(self.states, count // 2, generator)  # on each of two hierarchies
        else:
            of_states = self.states.estimate_variance(count, generator)
        return self._sum_of_fields(of_states).cpu().numpy() + self._variance_from_the_mean()

    @property
    def _mean_errors(self) -> MeanErrors:
        errors = self.data.mean.table.errors
        assert errors is not None
        return errors

    def _values_of(self, terms: MeanTerms) -> torch.Tensor:
        """The `(T, n, s)` values of a stack of the mean's terms."""
        values = self.data.mean.table.basis.values(terms, self.data.record)[self.steps]
        return torch.from_numpy(values).to(self.states.mean.device)

    def _variance_from_the_mean(self) -> np.ndarray:
        """What the mean's error adds. Near data the fields make up for it, so only what the smoother misses counts."""
        errors = self._mean_errors
        of_places = self.data.mean.table.basis.of_places[self.steps]
        variance = np.outer(np.square(of_places).sum(axis=1), errors.kriging_variance)
        for roots in errors.roots.in_chunks():
            values = self._values_of(roots)
            variance += values.sub_(smooth_roughly(self.states, values).means()).square_().sum(dim=2).cpu().numpy()
        return variance

    def local_roughness(self, profile: RoughnessProfile | None = None) -> np.ndarray:
        """The `(T, n)` map of `roughness.py`, with the data's own profile or that of a record that they are part of."""
        data = self.data
        level = np.array(data.mean.values)
        level[self.steps] = self.mean
        profile = profile or data.roughness_profile()
        return local_roughness(data.record.domain, data.kept_errors, data.predicted, level, profile)[self.steps]

    def sample_errors(self, count: int, generator: torch.Generator) -> Iterator[np.ndarray]:
        """Joint draws less the posterior mean, in chunks `(s, T, n)`.

        Each is an error of the mean, plus a draw of the fields given that this error has been taken off the data.
        """
        for some in draws_at_once(self.states, count):
            errors = self._values_of(self._mean_errors.draws.some(some))
            with progress.part(some.start / count, some.stop / count):
                errors += draw_given(self.states, -errors, generator).means()
            yield errors.permute(2, 0, 1).contiguous().cpu().numpy()
            del errors  # before the next are made

    def errors_from(self, prior: SharedDraws, draws: slice) -> np.ndarray:
        """The `(s, T, n)` posterior errors of some `draws`, from theirs of the prior. It overwrites `prior.fields`.

        Each is the smoother's mean for a problem whose start, forcing and data are the draws. `scalable_ffbs` says why;
        it makes its own draws, whereas tiles must share theirs.
        """
        prior.fields[:, :, 0] = prior.fields.sum(axis=2)
        drive = torch.from_numpy(prior.fields).flatten(2)
        of_mean = self._values_of(self._mean_errors.draws.some(draws)).permute(2, 0, 1).cpu()
        noise = torch.from_numpy(prior.noise * self.noise_sd) - of_mean
        noise = torch.nn.functional.pad(noise, (0, drive.shape[2] - noise.shape[2]))
        errors = smoothed(self.states, start=drive[:, 0], forcing=drive[:, 1:], y=noise)
        return (self._sum_of_fields(errors).cpu() + of_mean).numpy()

    def solver_effort(self) -> dict[str, float]:
        """The most iterations, the largest residual and the prior's neighbours of the exact solves so far."""
        if not self.is_exact:
            return {}
        effort = {name: getattr(self.states, name) for name in ("iterations", "residual", "neighbours")}
        return {name: value for name, value in effort.items() if value is not None}


def condition(
    data: WorkingData,
    model: Model,
    settings: Settings,
    *,
    steps: slice = _ALL_STEPS,
    elapsed: int = 0,
    low_memory: bool = False,
) -> BlockPosterior:
    """Smooth some `steps` of the data. If the data are a later part of a record, `elapsed` steps came before them."""
    locations = data.record.domain.locations
    n = len(locations)
    is_exact = settings.tolerance is not None
    dtype = np.dtype(float) if is_exact else settings.numpy_dtype
    problem = gaussian_problem(data, model, dtype, steps, elapsed)

    hierarchy = data.record.domain.hierarchy(settings.tree_width(n, len(model.components)), settings.knots)
    iterates = is_exact and hierarchy.width < n  # a full pattern is exact as it is
    states = hvs(
        problem.model,
        problem.y.to(settings.device),
        hierarchy,
        tolerance=settings.tolerance if iterates else None,
        neighbours=settings.neighbours_for(locations, model.main.smoothness) if iterates else None,
        low_memory=low_memory,
    )
    return BlockPosterior(
        data=data,
        model=model,
        steps=steps,
        mean=states.mean[:, :n].cpu().numpy() + data.mean.values[steps],
        states=states,
        noise_sd=problem.noise_sd,
        width=hierarchy.width,
        is_exact=is_exact,
    )


class CalibratedPrediction(NamedTuple):
    """What the gap filler says of each entry of a block.

    Attributes:
        prediction: The calibrated Gaussian of each entry.
        error_factor: What the errors of draws are multiplied by, to agree with it. It broadcasts to `(T, n)`.
        sd_draws: How many draws the variance was found from.
    """

    prediction: Prediction
    error_factor: np.ndarray
    sd_draws: int


def predict(
    posterior: BlockPosterior, generator: torch.Generator, profile: RoughnessProfile | None = None
) -> CalibratedPrediction:
    """Find the variance of a block, and calibrate it. A tile gives the `profile` of its whole record."""
    record = posterior.data.record
    calibration = posterior.model.calibration
    sd_draws = draws_for_sd(posterior.states.mean.numel())
    uncalibrated = Prediction(
        mean=posterior.mean,
        variance=posterior.variance(sd_draws, generator),
        noise=posterior.model.noise.noise_variance * (record.domain.own.noise if record.domain.own else np.ones(())),
        exposure=record.exposure,
    )
    roughness = posterior.local_roughness(profile) if calibration.roughness else np.ones(())
    prediction = calibration.apply(uncalibrated, roughness, with_noise=not record.states_errors)
    return CalibratedPrediction(prediction, calibration.error_factor(uncalibrated.variance, roughness), sd_draws)
