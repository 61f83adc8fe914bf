"""The fields of one kind, such as the main ones, of several variables: a linear model of coregionalisation.

Each variable's field has its own persistence, and its own *source*: innovations with that field's range, smoothness
and direction. What drives a field is a mix of its own source and those of the variables before it. So without
correlations each variable has exactly the field that it would have alone, and the first has that in any case.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchffbs.gapfill.model.anisotropy import Anisotropy
from torchffbs.gapfill.model.component import Component
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.transport import Transport


@dataclass(frozen=True)
class CoupledFields:
    """The fields of the `r` variables that have this kind, in the order in which they draw on each other.

    Attributes:
        variables: The numbers of those variables.
        fields: The field of each.
        geometry: The anisotropy and the transport of each.
        factor: The rows of the Cholesky factor of the correlations between their innovations.
    """

    variables: tuple[int, ...]
    fields: tuple[Component, ...]
    geometry: tuple[tuple[Anisotropy, Transport], ...]
    factor: tuple[tuple[float, ...], ...]

    def innovation_loadings(self) -> np.ndarray:
        """`(r, r)`: the weight of each source's innovations, in a column, on each field."""
        return self._loadings([field.variances().innovation + field.variances().level for field in self.fields])

    def initial_loadings(self, elapsed: int = 0) -> np.ndarray:
        """The same for the states when so many steps have `elapsed`. It is exact at 0, and for equal persistences."""
        return self._loadings([float(sum(field.variances_after(elapsed))) for field in self.fields])

    def _loadings(self, variances: list[float]) -> np.ndarray:
        sd = np.sqrt(variances)
        return np.array(self.factor) * (sd[:, None] / sd)

    def covariances_after(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """What each source gives to the covariance between the fields at one place, and to that between their levels.

        Both arrays are `(r, r, r)`, with the sources along the first axis.
        """
        persistence = np.array([field.persistence for field in self.fields])
        kept = np.outer(persistence, persistence)
        is_walk = kept == 1
        built = np.where(is_walk, steps, (1 - kept**steps) / np.where(is_walk, 1, 1 - kept))
        of_start, of_innovations = (
            np.einsum("us,vs->suv", loadings, loadings) * in_time
            for loadings, in_time in ((self.initial_loadings(), kept**steps), (self.innovation_loadings(), built))
        )
        initial, innovation, level = np.array([field.variances() for field in self.fields]).T[..., None, None]
        return initial * of_start + innovation * of_innovations, level * (of_start + of_innovations)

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


def _scaled_correlation(field: Component, pairs: ValuePairs, variable: int) -> Tensor:
    correlation = field.correlation(pairs)
    if pairs.station_scales[variable] is None:
        return correlation
    return torch.mul(correlation, pairs.scale_products(variable))
