"""The mean at other places. The shared terms hold there as they are, and the maps of the places' own are kriged."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.beyond.unit_field import KrigedPart, Residuals, UnitField
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.means.map_prior import map_correlation
from torchffbs.gapfill.means.prior import prior_of_maps
from torchffbs.gapfill.means.regressors import runs
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.learned_mean import LearnedPlaces
from torchffbs.gapfill.model.mean import MeanBasis, MeanTerms


class MeanPart(NamedTuple):
    """The `(T, m, s)` `values` of one variable's mean, and the `(T, m)` `variance` of its maps' residual."""

    values: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class CarriedMeans:
    """The means of all variables, between some of the data's places and the wanted ones. Lists have an entry for each.

    Attributes:
        model: Gives the maps' correlations.
        bases: What the terms are multiplied by.
        learned: What data from other times said of any places, among which wanted ones may be.
        records: Give the covariates at the wanted places.
        known: The numbers of those of the data's places that the maps are kriged from.
        maps: Any one of the maps.
    """

    model: JointModel
    bases: Sequence[MeanBasis]
    learned: Sequence[LearnedPlaces | None]
    records: Sequence[Record]
    known: np.ndarray
    maps: UnitField

    def carry(
        self,
        stacks: Sequence[MeanTerms],
        parts: Sequence[slice],
        is_error: np.ndarray,
        residuals: Residuals | None,
    ) -> Iterator[list[MeanPart]]:
        """Each part in turn. `is_error` tells the stacks' draws from estimates."""
        of_maps = runs([len(stack.maps) for stack in stacks])
        departures = []
        for variable, stack in enumerate(stacks):
            centre, _ = self._prior(variable, self.maps.known)
            departures.append(stack.maps[:, self.known] - centre * ~is_error)
        rng = residuals.of_maps if residuals else None
        kriged = self._kriged(np.concatenate(departures).swapaxes(0, 1), of_maps, parts, rng)

        for part, (values, variance, residual) in zip(parts, kriged, strict=True):
            means = []
            for variable, (stack, basis, own) in enumerate(zip(stacks, self.bases, of_maps, strict=True)):
                centre, precision = self._prior(variable, self.maps.wanted[part])
                kept = 1 / (1 + precision * variance)  # a place that was seen before leans less on its neighbours
                maps = centre * ~is_error + kept[..., None] * values[:, own].swapaxes(0, 1)
                if residuals and residual is not None:
                    factors = np.sqrt(kept) * residuals.place_factors[part]
                    maps += factors[..., None] * residual[:, own].swapaxes(0, 1)
                record = self.records[variable].part(np.arange(part.start, part.stop))
                of_terms = basis.values(stack._replace(maps=maps), record)
                means.append(MeanPart(of_terms, variance=basis.of_places**2 @ (kept * variance)))
            yield means

    def _prior(self, variable: int, locations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return prior_of_maps(self.bases[variable], locations, self.model.variables[variable], self.learned[variable])

    def _kriged(
        self, values: np.ndarray, of_maps: list[slice], parts: Sequence[slice], rng: np.random.Generator | None
    ) -> Iterator[KrigedPart]:
        """The parts of all maps, from their `(n, K, s)` values."""
        shape = values.shape[1:]
        if not of_maps[-1].stop:
            sizes = (part.stop - part.start for part in parts)
            return (KrigedPart(np.zeros((size, *shape)), np.zeros(size), residual=None) for size in sizes)
        if rng is None:
            return self.maps.kriged(values, parts)
        factor = np.linalg.cholesky(map_correlation(self.model, of_maps))
        return self.maps.drawn(values, parts, lambda count: factor @ rng.standard_normal((count, *shape)), rng)
