"""The data of the main job, in a form that can be cut into parts."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from torchffbs.analysis.domain import Domain
from torchffbs.files.loading.observations import Observations

ARRAYS = ("values", "precision", "exposure", "below", "repeats", "scatter")


@dataclass(frozen=True)
class Record:
    """The arrays of a `Observations`, which describes them. All are `(T, n)`, perhaps as broadcast views."""

    domain: Domain
    values: np.ndarray
    precision: np.ndarray
    exposure: np.ndarray
    below: np.ndarray
    repeats: np.ndarray
    scatter: np.ndarray
    covariates: dict[str, np.ndarray]
    year_fraction: np.ndarray | None
    days: np.ndarray | None
    errors_are_stated: bool

    @classmethod
    def of(cls, field: Observations) -> "Record":
        """What a field lacks takes the value that changes nothing."""
        shape, neutral = field.values.shape, (np.nan, 1.0, 1.0, np.nan, 1.0, 0.0)
        arrays = {
            name: np.broadcast_to(value if getattr(field, name) is None else getattr(field, name), shape)
            for name, value in zip(ARRAYS, neutral, strict=True)
        }
        return cls(
            Domain.of(field.locations, field.grid),
            **arrays,
            covariates={name: np.broadcast_to(array, shape) for name, array in field.covariates.items()},
            year_fraction=field.year_fraction,
            days=field.days,
            errors_are_stated=field.error_variance is not None,
        )

    def part(self, cells: np.ndarray) -> "Record":
        """All steps of some locations, in increasing order."""
        if len(cells) == self.values.shape[1]:
            return self
        arrays: dict = {name: getattr(self, name)[:, cells] for name in ARRAYS}
        covariates = {name: array[:, cells] for name, array in self.covariates.items()}
        return dataclasses.replace(self, domain=self.domain.part(cells), covariates=covariates, **arrays)

    def without(self, hidden: np.ndarray) -> "Record":
        """With some values missing."""
        return dataclasses.replace(self, values=np.where(hidden, np.nan, self.values)) if hidden.any() else self
