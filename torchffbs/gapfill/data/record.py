"""The values that the gap filler works on, in a form that can be cut into parts."""

from dataclasses import dataclass, replace

import numpy as np

from torchffbs.files.loading.observations import Observations
from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.data.domain import Domain

# The arrays that have an entry for each value, and the entry that changes nothing, for input that lacks the array.
ARRAYS = {"values": np.nan, "precision": 1.0, "exposure": 1.0, "below": np.nan, "repeats": 1.0, "scatter": 0.0}


@dataclass(frozen=True)
class Record:
    """Measurements at `T` steps and `n` places. Each array is `(T, n)`, perhaps as a broadcast view.

    Attributes:
        domain: The places.
        values: The measurements, in the data's units, with NaN for gaps.
        precision: The precision of each value's noise, relative to the others'.
        exposure: The population or the number of trials behind each count.
        below: The detection limit of a value that is only known to lie at or below it, and NaN elsewhere.
        repeats: How many measurements each value is the mean of.
        scatter: The sum of squares of those measurements about their mean.
        covariates: What may explain the values, by name.
        clock: The time of each step.
        stated_variance: The variance of a value of precision one, if the input states its errors.
    """

    domain: Domain
    values: np.ndarray
    precision: np.ndarray
    exposure: np.ndarray
    below: np.ndarray
    repeats: np.ndarray
    scatter: np.ndarray
    covariates: dict[str, np.ndarray]
    clock: Clock
    stated_variance: float | None

    @classmethod
    def from_observations(cls, observations: Observations) -> "Record":
        """The record of what was read from a file or an array."""
        shape = observations.values.shape
        arrays = {}
        for name, neutral in ARRAYS.items():
            array = getattr(observations, name)
            arrays[name] = np.broadcast_to(neutral if array is None else array, shape)
        return cls(
            domain=Domain.from_locations(observations.locations, observations.grid),
            covariates={name: np.broadcast_to(array, shape) for name, array in observations.covariates.items()},
            clock=Clock.from_stamps(observations.results.stamps),
            stated_variance=observations.error_variance,
            **arrays,
        )

    @property
    def has_value(self) -> np.ndarray:
        """`(T, n)`: false in the gaps."""
        return ~np.isnan(self.values)

    @property
    def states_errors(self) -> bool:
        """Whether the input gives the error of each measurement."""
        return self.stated_variance is not None

    def part(self, cells: np.ndarray) -> "Record":
        """All steps of some locations, which are given in increasing order."""
        if len(cells) == self.values.shape[1]:
            return self
        arrays: dict = {name: getattr(self, name)[:, cells] for name in ARRAYS}
        covariates = {name: array[:, cells] for name, array in self.covariates.items()}
        return replace(self, domain=self.domain.part(cells), covariates=covariates, **arrays)

    def without(self, hidden: np.ndarray) -> "Record":
        """The record with gaps where `hidden` is true."""
        if not hidden.any():
            return self
        return replace(self, values=np.where(hidden, np.nan, self.values))
