"""The posterior at the places of `at`, from that at the data's own.

No value is measured at those places. So given the fields and the mean's terms at the data's places, they are
independent of the data, and are found by kriging. The posterior mean is the kriging of the mean, and a draw is the
kriging of a draw plus a residual. The places are taken in parts, and no part affects another.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.base import progress
from torchffbs.gapfill.beyond.carried_fields import CarriedFields
from torchffbs.gapfill.beyond.carried_means import CarriedMeans
from torchffbs.gapfill.beyond.interpolation import shepard_weights
from torchffbs.gapfill.beyond.unit_field import Residuals, UnitField
from torchffbs.gapfill.data.domain import Domain, OwnVariances
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.means.kriging import MOST_FOR_ALL, NEIGHBOURS
from torchffbs.gapfill.means.weights import generator_from
from torchffbs.gapfill.model.family import Prediction
from torchffbs.gapfill.model.learned_mean import LearnedPlaces
from torchffbs.gapfill.model.mean import MeanErrors, MeanTerms
from torchffbs.gapfill.model.roughness import RoughnessProfile
from torchffbs.gapfill.model.states import component_positions
from torchffbs.gapfill.posterior import BlockPosterior, CalibratedPrediction, draws_for_sd
from torchffbs.inference.further_data import draws_at_once

NUMBERS_IN_DRAWS = 2**26  # that are made at once; each such chunk finds the kriging weights anew
_NUMBERS_IN_A_PART = 2**21
_MOST_PLACES_IN_A_PART = 4096
_MOST_SHARING_WAVES = 20  # draws
_MOST_STEPS_OF_WAVES = 4096  # over all those draws, since each step has an amplitude for each wave
_ENTRIES_FOR_A_STATE = 40  # at other places, which take about as long as one state's exact draw
_EXACT_DRAW_COST = 20  # in those that the sd at the data is found from
_MOST_EXACT_STATES = 100_000  # beyond these, the sd is found from draws on one hierarchy


class PlacePrediction(NamedTuple):
    """One variable at `(T, m)` entries: its calibrated `prediction`, the `error_factor` on draws, and its `normal`."""

    prediction: Prediction
    error_factor: np.ndarray
    normal: np.ndarray


class _Carried(NamedTuple):
    """One variable in one part: a `(T, m, s)` stack, the first set's `normal`, and the residual's `variance`."""

    values: np.ndarray
    normal: np.ndarray
    variance: np.ndarray


def residuals_at_once(variables: int, steps: int, places: int) -> int:
    """How many draws at so many other places are made together."""
    in_memory = NUMBERS_IN_DRAWS // (variables * steps * places)
    return max(1, min(in_memory, _MOST_STEPS_OF_WAVES // steps, _MOST_SHARING_WAVES))


@dataclass(frozen=True)
class OtherPlaces:
    """The `m` places of `at` that the data lack. Lists have an entry for each variable.

    Attributes:
        posterior: That at the data's places.
        records: Give the other places, with their covariates and exposure at the posterior's steps.
        learned: What data from other times said of any places.
        elapsed: How many steps came before the posterior's, if it is of a later part of a record.
    """

    posterior: BlockPosterior
    records: Sequence[Record]
    learned: Sequence[LearnedPlaces | None]
    elapsed: int = 0

    def predict(
        self,
        at_data: Sequence[CalibratedPrediction],
        rng: np.random.Generator,
        profiles: Sequence[RoughnessProfile] | None = None,
    ) -> list[PlacePrediction]:
        """The predictions, calibrated as those `at_data` are. A tile gives the `profiles` of its whole record.

        The part of the variance that the data's places hand on comes from draws. The same draws give the variance at
        those places, where it is known, and the ratio of the two corrects the estimate nearby.
        """
        shape = (len(self.records), *self.records[0].usual_exposure.shape)
        mean, normal, residual_variance, handed_on = (np.zeros(shape) for _ in range(4))
        squares_at_data = np.zeros((*shape[:2], len(self._domain.locations)))
        chunks = list(draws_at_once(self.posterior.states, self._draws_for_sd()))
        for some in chunks:
            stacks, states, errors = self._mean_and_errors(some.stop - some.start, rng)
            squares_at_data += [np.einsum("stn,stn->tn", each, each) for each in errors]
            is_error = np.arange(stacks[0].size) > 0
            for part, of_variables in self._carry(stacks, states, is_error, rng, residuals=None):
                for variable, carried in enumerate(of_variables):
                    mean[variable, :, part] = carried.values[..., 0]
                    normal[variable, :, part] = carried.normal
                    residual_variance[variable, :, part] = carried.variance
                    draws = carried.values[..., 1:]
                    handed_on[variable, :, part] += np.einsum("tms,tms->tm", draws, draws)
                progress.advance((some.start + (some.stop - some.start) * part.stop / shape[2]) / chunks[-1].stop)

        weights = shepard_weights(self._domain, self._locations).T
        predictions = []
        for variable, own in enumerate(at_data):
            model = self.posterior.model.variables[variable]
            known = own.prediction.variance / own.error_factor**2 - self._variance_without_draws(variable)
            drawn = squares_at_data[variable].clip(min=np.finfo(float).tiny ** 0.5)
            variance = handed_on[variable] * ((known / drawn).clip(min=0) @ weights) + residual_variance[variable]
            roughness = np.ones(())
            if model.calibration.roughness:
                profile = profiles[variable] if profiles else self.posterior.data[variable].roughness_profile()
                in_space = self.posterior.local_roughness(variable, profile) / profile.at(
                    self.posterior.means[variable]
                )
                roughness = in_space @ weights * profile.at(mean[variable])
            noise = model.noise.noise_variance * self._own_variances[variable].noise
            uncalibrated = Prediction(mean[variable], variance, noise, self.records[variable].usual_exposure)
            with_noise = not self.records[variable].states_errors
            prediction = model.calibration.apply(uncalibrated, roughness, with_noise)
            error_factor = model.calibration.error_factor(variance, roughness)
            predictions.append(PlacePrediction(prediction, error_factor, normal[variable]))
        return predictions

    def sample_errors(
        self, count: int, generator: torch.Generator, rng: np.random.Generator
    ) -> Iterator[list[np.ndarray]]:
        """Joint draws less the means, in chunks of `(s, T, n + m)` arrays. The `generator` makes those at the data."""
        steps = self.records[0].steps
        m = len(self._locations)
        at_once = residuals_at_once(len(self.records), steps, m)
        residuals = Residuals(rng, rng, step_factors=np.ones(steps), place_factors=np.ones(m))
        for some in draws_at_once(self.posterior.states, count):
            stacks = [errors.draws.some(some) for errors in self._mean_errors]
            at_data, states = self.posterior.draw_states(stacks, generator)
            size = some.stop - some.start
            for few in np.array_split(np.arange(size), -(-size // at_once)):
                own_stacks = [stack.some(few) for stack in stacks]
                errors = [np.pad(each[few], [(0, 0), (0, 0), (0, m)]) for each in at_data]
                with progress.part((some.start + few[0]) / count, (some.start + few[-1] + 1) / count):
                    self.carry_errors(own_stacks, states[..., few], residuals, out=[each[..., -m:] for each in errors])
                yield errors
                del errors  # before the next are made

    def carry_errors(
        self, stacks: Sequence[MeanTerms], states: Tensor, residuals: Residuals, out: Sequence[np.ndarray]
    ) -> None:
        """Fill `(s, T, m)` arrays with errors, from those of the means' terms and the `(T, fields * N, s)` states."""
        is_error = np.ones(stacks[0].size, bool)
        for part, of_variables in self._carry(stacks, states, is_error, residuals.of_fields, residuals):
            for errors, carried in zip(out, of_variables, strict=True):
                errors[..., part] = carried.values.transpose(2, 0, 1)
            progress.advance(part.stop / len(self._locations))

    def _draws_for_sd(self) -> int:
        entries = len(self.records) * self.records[0].steps * len(self._locations)
        states = self.posterior.states.mean.numel() + entries // _ENTRIES_FOR_A_STATE
        return draws_for_sd(_EXACT_DRAW_COST * states)

    def _mean_and_errors(
        self, count: int, rng: np.random.Generator
    ) -> tuple[list[MeanTerms], Tensor, list[np.ndarray]]:
        """Stacks of terms and of states, with the posterior mean and then so many errors; and those errors' sums."""
        posterior = self.posterior
        mean = posterior.states.mean
        white = rng.standard_normal((self._mean_errors[0].roots.size, count))
        stacks = [errors.roots.mixed(white) for errors in self._mean_errors]
        generator = generator_from(rng, mean.device)
        errors, states = posterior.draw_states(stacks, generator, roughly=mean.numel() > _MOST_EXACT_STATES)
        estimates = [data.mean.table.estimate for data in posterior.data]
        stacks = [MeanTerms.joined(both) for both in zip(estimates, stacks, strict=True)]
        return stacks, torch.cat([mean.cpu()[..., None], states], dim=2), errors

    def _variance_without_draws(self, variable: int) -> np.ndarray:
        """`(T, n)`: the part of the variance at the data's places that the roots of the mean's error lack."""
        of_places = self.posterior.data[variable].mean.table.basis.of_places
        return np.outer(np.square(of_places).sum(axis=1), self._mean_errors[variable].kriging_variance)

    def _carry(
        self,
        stacks: Sequence[MeanTerms],
        states: Tensor,
        is_error: np.ndarray,
        rng: np.random.Generator,
        residuals: Residuals | None,
    ) -> Iterator[tuple[slice, list[_Carried]]]:
        """Each part, from stacks of the means' terms and of `(T, fields * N, s)` states."""
        m = len(self._locations)
        for_a_place = len(stacks) * len(states) * len(is_error)
        size = int(np.clip(_NUMBERS_IN_A_PART // for_a_place, 1, _MOST_PLACES_IN_A_PART))
        parts = [slice(first, min(first + size, m)) for first in range(0, m, size)]

        sources = []
        for fields, own_states in zip(self._fields, self._components(states), strict=True):
            sources += fields.carry(own_states, parts, is_error, rng, residuals)
        means = self._means_for_draws if residuals else self._means_for_variance
        of_means = means.carry(stacks, parts, is_error, residuals)

        for part, mean_parts, *field_parts in zip(parts, of_means, *sources, strict=True):
            totals = [_Carried(values, values[..., 0].copy(), variance) for values, variance in mean_parts]
            for variables, values, variance in field_parts:
                for number, variable in enumerate(variables):
                    totals[variable].values[:] += values[:, number].swapaxes(0, 1)
                    totals[variable].variance[:] += variance[:, number].T
            yield part, totals

    def _components(self, states: Tensor) -> list[np.ndarray]:
        """The `(n, r, T, s)` fields of each kind at the known places, from states that start with their sums."""
        model = self.posterior.model
        inside = self.posterior.places.inside
        known = self._known if inside is None else inside[self._known]
        fields = states.unflatten(1, (model.field_count, -1)).numpy().transpose(2, 1, 0, 3)[known].astype(float)
        positions = component_positions(model)
        for coupled, own_positions in zip(model.coupled_fields[1:], positions[1:], strict=True):
            fields[:, coupled.variables] -= fields[:, own_positions]
        return [fields[:, own_positions] for own_positions in positions]

    @property
    def _domain(self) -> Domain:
        return self.posterior.data[0].record.domain

    @property
    def _locations(self) -> np.ndarray:
        return self.records[0].domain.locations

    @cached_property
    def _mean_errors(self) -> list[MeanErrors]:
        return [data.mean.table.errors for data in self.posterior.data if data.mean.table.errors]

    @cached_property
    def _known(self) -> np.ndarray:
        """The data's places that the fields are kriged from: all, or those near a few wanted ones."""
        n = len(self._domain.locations)
        if n <= max(MOST_FOR_ALL, len(self._locations)):
            return np.arange(n)
        count = max(NEIGHBOURS, MOST_FOR_ALL // len(self._locations))
        _, nearest = self._domain.tree.query(self._locations, count)
        return np.unique(nearest)

    @cached_property
    def _own_variances(self) -> list[OwnVariances]:
        """A place is like the usual station, unless it was seen before."""
        usual = np.broadcast_to(1.0, (2, len(self._locations)))
        variances = []
        for model, learned in zip(self.posterior.model.variables, self.learned, strict=True):
            factors = learned.own_variances_at(self._locations) if learned and model.own.is_present else usual
            variances.append(OwnVariances(*factors))
        return variances

    @cached_property
    def _fields(self) -> list[CarriedFields]:
        known_points = []
        wanted_points = []
        scales = np.ones((len(self.records), len(self._known)))
        for model, data, scale in zip(self.posterior.model.variables, self.posterior.data, scales, strict=True):
            domain = data.record.domain
            known = model.anisotropy.isotropic(domain.locations[self._known], domain)
            wanted = model.anisotropy.isotropic(self._locations, domain)
            known_points.append(model.barrier.parted(known, domain, self._known))
            if model.barrier.barrier:  # a place lies on the same side of the land as its nearest cell
                _, nearest = domain.tree.query(self._locations)
                wanted = model.barrier.parted(wanted, domain, nearest)
            wanted_points.append(wanted)
            if domain.own:
                scale[:] = domain.own.scale[self._known]

        steps = range(self.elapsed, self.elapsed + self.records[0].steps)
        carried = []
        for coupled in self.posterior.model.coupled_fields:
            members = list(zip(coupled.variables, coupled.fields, strict=True))
            sources = [UnitField(field, known_points[variable], wanted_points[variable]) for variable, field in members]
            wanted_scales = [self._own_variances[variable].scale for variable in coupled.variables]
            known_scales = scales[list(coupled.variables)]
            carried.append(CarriedFields(coupled, sources, known_scales, wanted_scales, steps))
        return carried

    @cached_property
    def _means_for_draws(self) -> CarriedMeans:
        return self._means_from(self._known)

    @cached_property
    def _means_for_variance(self) -> CarriedMeans:
        """The roots of the maps' errors are whole only at places that have data."""
        return self._means_from(np.flatnonzero(self._mean_errors[0].kriging_variance == 0))

    def _means_from(self, known: np.ndarray) -> CarriedMeans:
        model = self.posterior.model
        bases = [data.mean.table.basis for data in self.posterior.data]
        maps = UnitField(model.places.shape, self._domain.locations[known], self._locations)
        return CarriedMeans(model, bases, self.learned, self.records, known, maps)
