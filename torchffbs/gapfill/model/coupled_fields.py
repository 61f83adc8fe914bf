"""The fields of one kind, such as the main ones, of several variables: a linear model of coregionalisation.

Each variable's field has its own persistence, and its own *source*: innovations with that field's range, smoothness
and direction. What drives a field is a mix of its own source and those of the variables before it. So without
correlations each variable has exactly the field that it would have alone, and the first has that in any case.

The shifts of the fields' whole levels are mixed in the same way, with correlations of their own. A warm day is smoggy
everywhere, although the warmest place need not be the smoggiest.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.gapfill.model.anisotropy import Anisotropy
from torchffbs.gapfill.model.barrier import Barrier
from torchffbs.gapfill.model.component import Component
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.transport import Transport


class RandomPart(NamedTuple):
    """The innovations of `r` coupled fields, or their states at some step.

    Attributes:
        variances: `(r,)`: that of each source, without its level.
        level_variances: `(r,)`: that of its level.
        loadings: `(r, r)`: the weight of each source, in a column, on each field.
        level_loadings: `(r, r)`: that of its level.
    """

    variances: np.ndarray
    level_variances: np.ndarray
    loadings: np.ndarray
    level_loadings: np.ndarray


@dataclass(frozen=True)
class CoupledFields:
    """The fields of the `r` variables that have this kind, in the order in which they draw on each other.

    Attributes:
        variables: The numbers of those variables.
        fields: The field of each.
        geometry: The anisotropy, the transport and the barrier of each.
        factor: The rows of the Cholesky factor of the correlations between their innovations.
        level_factor: The same for the shifts of their levels.
    """

    variables: tuple[int, ...]
    fields: tuple[Component, ...]
    geometry: tuple[tuple[Anisotropy, Transport, Barrier], ...]
    factor: tuple[tuple[float, ...], ...]
    level_factor: tuple[tuple[float, ...], ...]

    def innovations(self) -> RandomPart:
        """What each step adds."""
        _, variances, level_variances = np.array([field.variances() for field in self.fields]).T
        return self._random_part(variances, level_variances)

    def states_after(self, steps: int) -> RandomPart:
        """The states after so many steps. Their correlations are exact at 0, and for equal persistences."""
        return self._random_part(*np.array([field.variances_after(steps) for field in self.fields], float).T)

    def _random_part(self, variances: np.ndarray, level_variances: np.ndarray) -> RandomPart:
        loadings = np.array(self.factor) * _ratios_of_sds(variances)
        level_loadings = np.array(self.level_factor) * _ratios_of_sds(level_variances)
        return RandomPart(variances, level_variances, loadings, level_loadings)

    def covariances_after(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """What each source gives to the covariance between the fields at one place, and to that between their levels.

        Both arrays are `(r, r, r)`, with the sources along the first axis.
        """
        persistence = np.array([field.persistence for field in self.fields])
        kept = np.outer(persistence, persistence)
        is_walk = kept == 1
        built = np.where(is_walk, steps, (1 - kept**steps) / np.where(is_walk, 1, 1 - kept))
        of_fields = of_levels = np.zeros(())
        for part, in_time in ((self.states_after(0), kept**steps), (self.innovations(), built)):
            of_fields = of_fields + in_time * np.einsum("s,us,vs->suv", part.variances, *[part.loadings] * 2)
            of_levels = of_levels + in_time * np.einsum(
                "s,us,vs->suv", part.level_variances, *[part.level_loadings] * 2
            )
        return of_fields, of_levels

    def covariance(self, pairs: ValuePairs) -> Tensor:
        """The covariance of each pair of values, as a new tensor, with the variances of the middle of their record."""
        of_fields, of_levels = self.covariances_after(int(pairs.steps.max()) // 2 + 1)
        is_scaled = np.array([pairs.station_scales[variable] is not None for variable in self.variables])
        covariance = pairs.between_variables(of_levels[~is_scaled].sum(axis=0), self.variables).repeat(
            len(pairs.steps), 1
        )
        persistences = [0.0] * len(pairs.station_scales)
        for source, (variable, field) in enumerate(zip(self.variables, self.fields, strict=True)):
            moved = pairs.under(*self.geometry[source])
            correlation = moved.cached((field.shape, variable), partial(_scaled_correlation, field, moved, variable))
            covariance.addcmul_(correlation, pairs.between_variables(of_fields[source], self.variables))
            if is_scaled[source] and of_levels[source].any():
                covariance.addcmul_(
                    pairs.scale_products(variable), pairs.between_variables(of_levels[source], self.variables)
                )
            persistences[variable] = field.persistence
        return covariance.mul_(pairs.decay_of_later(tuple(persistences)))


def _ratios_of_sds(variances: np.ndarray) -> np.ndarray:
    """`(r, r)`: each field's sd over each source's. A source of no variance drives nothing."""
    sd = np.sqrt(variances)
    return sd[:, None] / np.where(sd > 0, sd, np.inf)


def _scaled_correlation(field: Component, pairs: ValuePairs, variable: int) -> Tensor:
    correlation = field.correlation(pairs)
    if pairs.station_scales[variable] is None:
        return correlation
    return torch.mul(correlation, pairs.scale_products(variable))
