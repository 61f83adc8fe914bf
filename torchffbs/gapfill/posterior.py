"""One block of data under one model: its mean, its variance and its draws, on the model's scale.

A block is some steps of some places, for all variables: a whole record, a part that is validated, or one tile
over one window. Each is smoothed by `condition`, and `predict` then gives its calibrated variances.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.base import progress
from torchffbs.gapfill.model.family import Prediction
from torchffbs.gapfill.model.inflow import WithInflow, with_inflow
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean import MeanErrors, MeanTerms, chunks_of_a_stack
from torchffbs.gapfill.model.pooling import Pooled
from torchffbs.gapfill.model.roughness import RoughnessProfile, local_roughness
from torchffbs.gapfill.model.spectral_sampler import SharedDraws
from torchffbs.gapfill.model.states import GaussianProblem, gaussian_problem, solver_locations
from torchffbs.gapfill.model.working_data import WorkingData
from torchffbs.gapfill.settings import Settings
from torchffbs.inference.crossed_variance import crossed_variance
from torchffbs.inference.further_data import draw_given, draws_at_once, smooth_roughly
from torchffbs.inference.smoother import Posterior, hvs, smoothed

_FEWEST_SD_DRAWS = 96  # they give an sd to 7%, and `crossed_variance` does better with them
MOST_SD_DRAWS = 1000
_NUMBERS_FOR_THE_SD = 2e7  # a small block gets as many draws as hold so many numbers, which takes about a second
_ALL_STEPS = slice(None)


def draws_for_sd(states: int) -> int:
    """How many draws the sd of a block with so many states, over all steps, is found from."""
    return int(np.clip(_NUMBERS_FOR_THE_SD / states, _FEWEST_SD_DRAWS, MOST_SD_DRAWS))


def problem_of(
    data: Sequence[WorkingData], model: JointModel, places: WithInflow, steps: slice = _ALL_STEPS, elapsed: int = 0
) -> tuple[GaussianProblem, list[Pooled]]:
    """Some `steps` of the data as the library takes them at these `places`, and as departures from their means.

    If the data are a later part of a record, `elapsed` steps came before them.
    """
    pooled = [each.pooled(own, less_mean=True, steps=steps) for each, own in zip(data, model.variables, strict=True)]
    departures = torch.from_numpy(np.hstack([each.values for each in pooled]))
    noise = torch.from_numpy(np.hstack([each.noise for each in pooled]))
    problem = gaussian_problem(
        model,
        domains=places.domains,
        departures=places.spread(departures, axis=1).numpy(),
        noise=places.spread(noise, axis=1, fill=np.inf).numpy(),
        elapsed=elapsed,
    )
    return problem, pooled


class PosteriorVariance(NamedTuple):
    """The variance of one variable without noise, with the error of the model's mean.

    Attributes:
        of_field: `(T, n)`: as the reference instrument would read it.
        of_rows: As each instrument would, in the rows of a record.
    """

    of_field: np.ndarray
    of_rows: np.ndarray


@dataclass(frozen=True)
class BlockPosterior:
    """The posterior of `k` variables' fields over some steps, before calibration. Lists have an entry for each.

    Attributes:
        data: What it is conditioned on.
        model: The model that it is under.
        steps: The `T` steps of the data that it covers.
        means: `(T, n)` arrays: the posterior means, with the model's means added.
        states: The library's posterior of the `GaussianProblem`.
        places: Those of its states.
        pooled: The departures that it smoothed.
        width: The width of the hierarchy that was used.
        is_exact: Whether a tolerance was asked for, and not the paper's approximation.
    """

    data: Sequence[WorkingData]
    model: JointModel
    steps: slice
    means: list[np.ndarray]
    states: Posterior
    places: WithInflow
    pooled: list[Pooled]
    width: int
    is_exact: bool

    def variances(self, count: int, generator: torch.Generator) -> list[PosteriorVariance]:
        """The variances, from so many draws."""
        if self.is_exact:
            of_states = crossed_variance(self.states, count // 2, generator)  # on each of two hierarchies
        else:
            of_states = self.states.estimate_variance(count, generator)
        variances = []
        for of_fields, of_mean in zip(
            self.places.of_each(of_states.cpu(), axis=1), self._variances_from_means(), strict=True
        ):
            of_reference = of_fields.numpy() + of_mean[:, 0]
            of_instruments = (of_fields.numpy()[:, None] + of_mean[:, 1:]).reshape(-1, of_reference.shape[1])
            variances.append(PosteriorVariance(of_reference, of_instruments if of_instruments.size else of_reference))
        return variances

    @property
    def _mean_errors(self) -> list[MeanErrors]:
        errors = [data.mean.table.errors for data in self.data]
        return [each for each in errors if each is not None]

    def _values_of(self, stacks: Sequence[MeanTerms]) -> tuple[torch.Tensor, torch.Tensor]:
        """The `(T, k N, s)` values of a stack of each mean's terms: in the results, and with offsets in the data."""
        in_results = []
        in_data = []
        for data, pooled, terms in zip(self.data, self.pooled, stacks, strict=True):
            basis = data.mean.table.basis
            values = basis.values(terms, data.record)[self.steps]
            offsets = terms.coefficients[basis.of_offsets]
            in_results.append(values)
            in_data.append(values + pooled.offsets_in_values(offsets) if basis.instruments else values)

        def side_by_side(arrays: list[np.ndarray]) -> torch.Tensor:
            joined = torch.from_numpy(np.hstack(arrays) if len(arrays) > 1 else arrays[0])
            return self.places.spread(joined, axis=1).to(self.states.mean.device)

        of_results = side_by_side(in_results)
        has_offsets = any(data.mean.table.basis.instruments for data in self.data)
        return of_results, side_by_side(in_data) if has_offsets else of_results

    def _variances_from_means(self) -> list[np.ndarray]:
        """`(T, 1 + L, n)` arrays: what the mean's error adds for the reference, and then for any instruments.

        Near data the fields make up for that error, so only what the smoother misses counts.
        """
        variances = []
        for data, errors in zip(self.data, self._mean_errors, strict=True):
            of_places = data.mean.table.basis.of_places[self.steps]
            of_kriging = np.outer(np.square(of_places).sum(axis=1), errors.kriging_variance)
            instruments = data.record.rows_a_step if data.record.instruments else 0
            variances.append(np.repeat(of_kriging[:, None], 1 + instruments, axis=1))

        entries = sum(data.mean.normal.size for data in self.data)
        for some in chunks_of_a_stack(self._mean_errors[0].roots.size, entries):
            stacks = [errors.roots.some(some) for errors in self._mean_errors]
            in_results, in_data = self._values_of(stacks)
            missed = self.places.of_each(in_results.sub_(smooth_roughly(self.states, in_data).means()), axis=1)
            for variance, of_field, terms, data in zip(variances, missed, stacks, self.data, strict=True):
                offsets = torch.from_numpy(terms.coefficients[data.mean.table.basis.of_offsets]).to(of_field)
                for instrument in range(variance.shape[1] - 1):
                    variance[:, 1 + instrument] += (of_field + offsets[instrument]).square_().sum(dim=2).cpu().numpy()
                variance[:, 0] += of_field.square_().sum(dim=2).cpu().numpy()
        return variances

    def local_roughness(self, variable: int, profile: RoughnessProfile | None = None) -> np.ndarray:
        """The `(T, n)` map of `roughness.py`, with the data's own profile or that of a record that they are part of."""
        data = self.data[variable]
        level = np.array(data.mean.normal)
        level[self.steps] = self.means[variable]
        profile = profile or data.roughness_profile()
        return local_roughness(data.record.domain, data.kept_errors, data.predicted, level, profile)[self.steps]

    def sample_errors(self, count: int, generator: torch.Generator) -> Iterator[list[np.ndarray]]:
        """Joint draws less the posterior means, in chunks of `(s, T, n)` arrays.

        Each is an error of the mean, plus a draw of the fields given that this error has been taken off the data.
        """
        for some in draws_at_once(self.states, count):
            errors, in_data = self._values_of([each.draws.some(some) for each in self._mean_errors])
            with progress.part(some.start / count, some.stop / count):
                errors += draw_given(self.states, -in_data, generator).means()
            yield [each.permute(2, 0, 1).contiguous().cpu().numpy() for each in self.places.of_each(errors, axis=1)]
            del errors, in_data  # before the next are made

    def draw_states(
        self, stacks: Sequence[MeanTerms], generator: torch.Generator, *, roughly: bool = False
    ) -> tuple[list[np.ndarray], torch.Tensor]:
        """What `sample_errors` gives for these errors of the means, and the `(T, fields * N, s)` errors of all states.

        If `roughly`, they are drawn on one hierarchy, without iterating.
        """
        errors, in_data = self._values_of(stacks)
        draw = smooth_roughly if roughly else draw_given
        states = draw(self.states, -in_data, generator).means(slice(None))
        errors += states[:, : errors.shape[1]]
        return [each.permute(2, 0, 1).cpu().numpy() for each in self.places.of_each(errors, axis=1)], states.cpu()

    def errors_from(self, prior: SharedDraws, draws: slice) -> list[np.ndarray]:
        """The `(s, T, n)` posterior errors of some `draws`, from theirs of the prior.

        Each is the smoother's mean for a problem whose start, forcing and data are the draws. `scalable_ffbs` says why;
        it makes its own draws, whereas tiles must share theirs.
        """
        in_results, states = self.states_from(prior, draws)
        errors = states[..., : in_results.shape[2]].cpu() + in_results
        return [each.numpy() for each in self.places.of_each(errors, axis=2)]

    def states_from(self, prior: SharedDraws, draws: slice) -> tuple[torch.Tensor, torch.Tensor]:
        """The two parts of `errors_from`: the means' `(s, T, k N)` errors, and the states' `(s, T, fields * N)`."""
        drive = torch.from_numpy(prior.states)
        stacks = [each.draws.some(draws) for each in self._mean_errors]
        in_results, in_data = (values.permute(2, 0, 1).cpu() for values in self._values_of(stacks))
        noise_sd = np.sqrt(np.nan_to_num(np.hstack([each.noise for each in self.pooled]), posinf=0))
        noise = self.places.spread(torch.from_numpy(prior.noise * noise_sd), axis=2) - in_data
        noise = torch.nn.functional.pad(noise, (0, drive.shape[2] - noise.shape[2]))
        return in_results, smoothed(self.states, start=drive[:, 0], forcing=drive[:, 1:], y=noise)

    def solver_effort(self) -> dict[str, float]:
        """The most iterations, the largest residual and the prior's neighbours of the exact solves so far."""
        if not self.is_exact:
            return {}
        effort = {name: getattr(self.states, name) for name in ("iterations", "residual", "neighbours")}
        return {name: value for name, value in effort.items() if value is not None}


def condition(
    data: Sequence[WorkingData],
    model: JointModel,
    settings: Settings,
    *,
    steps: slice = _ALL_STEPS,
    elapsed: int = 0,
    low_memory: bool = False,
) -> BlockPosterior:
    """Smooth some `steps` of the data. If the data are a later part of a record, `elapsed` steps came before them."""
    domains = [each.record.domain for each in data]
    places = with_inflow(model, domains, steps=len(range(data[0].record.steps)[steps]))
    domain = places.domains[0]
    n = places.size
    is_exact = settings.tolerance is not None
    problem, pooled = problem_of(data, model, places, steps, elapsed)
    y = problem.y if is_exact else torch.from_numpy(problem.y.numpy().astype(settings.numpy_dtype, copy=False))

    hierarchy = domain.hierarchy(settings.tree_width(n, model.field_count, len(data)), settings.knots)
    iterates = is_exact and hierarchy.width < n  # a full pattern is exact as it is
    smoothness = max(each.main.smoothness for each in model.variables)
    states = hvs(
        problem.model,
        y.to(settings.device),
        hierarchy,
        tolerance=settings.tolerance if iterates else None,
        neighbours=settings.neighbours_for(solver_locations(model, domain), smoothness) if iterates else None,
        low_memory=low_memory,
    )
    departures = [each.cpu().numpy() for each in places.of_each(states.mean, axis=1)]
    return BlockPosterior(
        data=data,
        model=model,
        steps=steps,
        means=[of_fields + each.mean.normal[steps] for of_fields, each in zip(departures, data, strict=True)],
        states=states,
        places=places,
        pooled=pooled,
        width=hierarchy.width,
        is_exact=is_exact,
    )


class CalibratedPrediction(NamedTuple):
    """What the gap filler says of one variable at each entry of a block.

    Attributes:
        prediction: The calibrated Gaussian of each `(T, n)` entry, as the reference instrument would read it.
        of_rows: The same for each instrument, in the rows of a record.
        error_factor: What the errors of draws are multiplied by, to agree with it. It broadcasts to `(T, n)`.
        sd_draws: How many draws the variance was found from.
    """

    prediction: Prediction
    of_rows: Prediction
    error_factor: np.ndarray
    sd_draws: int


def predict(
    posterior: BlockPosterior, generator: torch.Generator, profiles: Sequence[RoughnessProfile] | None = None
) -> list[CalibratedPrediction]:
    """Find the variances of a block, and calibrate them. A tile gives the `profiles` of its whole record."""
    sd_draws = draws_for_sd(posterior.states.mean.numel())
    predictions = []
    for variable, variance in enumerate(posterior.variances(sd_draws, generator)):
        model = posterior.model.variables[variable]
        data = posterior.data[variable]
        record = data.record
        mean = posterior.means[variable]
        own_noise = record.domain.own.noise if record.domain.own else np.ones(())
        roughness = np.ones(())
        if model.calibration.roughness:
            roughness = posterior.local_roughness(variable, profiles[variable] if profiles else None)
        calibrated = partial(model.calibration.apply, with_noise=not record.states_errors)

        uncalibrated = Prediction(
            mean, variance.of_field, model.noise.noise_variance * own_noise, record.usual_exposure
        )
        prediction = of_rows = calibrated(uncalibrated, roughness)
        if record.instruments:
            noise = data.noise_of_rows(model) * own_noise
            uncalibrated = Prediction(data.mean.table.as_read(mean, record), variance.of_rows, noise, record.exposure)
            of_rows = calibrated(uncalibrated, record.on_rows(np.broadcast_to(roughness, mean.shape)))
        error_factor = model.calibration.error_factor(variance.of_field, roughness)
        predictions.append(CalibratedPrediction(prediction, of_rows, error_factor, sd_draws))
    return predictions
