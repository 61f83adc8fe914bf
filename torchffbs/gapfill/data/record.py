"""The values of one variable as the gap filler works on them, in a form that can be cut into parts."""

from dataclasses import dataclass, replace

import numpy as np

from torchffbs.files.instruments import InstrumentNames
from torchffbs.files.loading.observations import Observations
from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.data.domain import Domain

# The arrays that have an entry for each value, and the entry that changes nothing, for input that lacks the array.
ARRAYS = {"values": np.nan, "precision": 1.0, "exposure": 1.0, "below": np.nan, "repeats": 1.0, "scatter": 0.0}


def rows_of_steps(steps: np.ndarray, instruments: int) -> np.ndarray:
    """The rows that some steps have in a record of so many instruments."""
    return (steps[:, None] * instruments + np.arange(instruments)).ravel()


@dataclass(frozen=True)
class Record:
    """Measurements at `T` steps and `n` places. Each array has `n` columns, and may be a broadcast view.

    The arrays have a *row* for each step and instrument: all instruments of the first step, then those of the second,
    and so on. Unless instruments are told apart, a row is a step.

    Attributes:
        domain: The places.
        values: The measurements, in the data's units, with NaN for gaps.
        precision: The precision of each value's noise, relative to the others'.
        exposure: The population or the number of trials behind each count.
        below: The detection limit of a value that is only known to lie at or below it, and NaN elsewhere.
        repeats: How many measurements each value is the mean of.
        scatter: The sum of squares of those measurements about their mean.
        covariates: What may explain the values, by name. Each is `(T, n)`.
        clock: The time of each step.
        stated_variance: The variance of a value of precision one, if the input states its errors.
        instruments: Their names, if they are told apart.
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
    instruments: InstrumentNames | None = None

    @classmethod
    def from_observations(cls, observations: Observations) -> "Record":
        """The record of what was read from a file or an array."""
        steps, n = observations.values.shape
        measured = observations.readings or observations
        rows = measured.values.size // n
        arrays = {}
        for name, neutral in ARRAYS.items():
            array = getattr(measured, name)
            if array is not None and observations.readings:
                array = array.reshape(rows, n)
            arrays[name] = np.broadcast_to(neutral if array is None else array, (rows, n))
        return cls(
            domain=Domain.from_locations(observations.locations, observations.grid),
            covariates={name: np.broadcast_to(array, (steps, n)) for name, array in observations.covariates.items()},
            clock=Clock.from_stamps(observations.results.stamps),
            stated_variance=measured.error_variance,
            instruments=observations.instruments,
            **arrays,
        )

    @property
    def has_value(self) -> np.ndarray:
        """False in the gaps."""
        return ~np.isnan(self.values)

    @property
    def states_errors(self) -> bool:
        """Whether the input gives the error of each measurement."""
        return self.stated_variance is not None

    @property
    def steps(self) -> int:
        """`T`."""
        return len(self.clock.time)

    @property
    def rows_a_step(self) -> int:
        """The number of instruments, `L`, or 1 if they are not told apart."""
        return len(self.values) // self.steps

    @property
    def usual_exposure(self) -> np.ndarray:
        """`(T, n)`: the exposure that results are given for, which is the mean of the instruments'."""
        return self.mean_by_step(self.exposure)

    def rows_of(self, steps: slice) -> slice:
        """The rows of a run of steps."""
        first, stop, _ = steps.indices(self.steps)
        return slice(first * self.rows_a_step, stop * self.rows_a_step)

    def by_step(self, of_rows: np.ndarray) -> np.ndarray:
        """An array with the rows of some steps, as `(steps, L, n)`."""
        return of_rows.reshape(-1, self.rows_a_step, of_rows.shape[1])

    def on_rows(self, of_steps: np.ndarray) -> np.ndarray:
        """An array whose first axis runs over steps, repeated for each instrument."""
        return of_steps if self.rows_a_step == 1 else np.repeat(of_steps, self.rows_a_step, axis=0)

    def any_by_step(self, of_rows: np.ndarray) -> np.ndarray:
        """`(T, n)`: where an array is true for any instrument."""
        return np.logical_or.reduce(self.by_step(of_rows), axis=1)

    def mean_by_step(self, of_rows: np.ndarray) -> np.ndarray:
        """`(T, n)`: the mean over the instruments of an array that has NaN in its gaps."""
        if self.rows_a_step == 1:
            return of_rows
        layers = self.by_step(of_rows)
        counts = (~np.isnan(layers)).sum(axis=1)
        return np.where(counts > 0, np.nansum(layers, axis=1) / counts.clip(min=1), np.nan)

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
