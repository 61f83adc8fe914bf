"""The time of each step, in numbers that mean the same in every record."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchffbs.files.times.timeline import absolute_time, calendar_position


@dataclass(frozen=True)
class Clock:
    """The times of `T` evenly spaced steps.

    Attributes:
        kind: What the time axis holds: `dates`, `durations` or `numbers`.
        time: `(T,)`: days since 1970 for dates, days for durations, and else the axis's own numbers.
        years: `(T,)`: the year with its fraction, or `None` without dates.
    """

    kind: str
    time: np.ndarray
    years: np.ndarray | None = None

    @classmethod
    def from_stamps(cls, stamps: np.ndarray) -> "Clock":
        """The clock of steps with these time stamps."""
        year_fraction, _ = calendar_position(stamps)
        if year_fraction is None:
            return cls("durations" if stamps.dtype.kind == "m" else "numbers", absolute_time(stamps))
        return cls("dates", absolute_time(stamps), years=xr.DataArray(stamps).dt.year.values + year_fraction)

    @property
    def step(self) -> float:
        """The mean length of a step, in the units of `time`, or 0 if there is only one."""
        return float(self.time[-1] - self.time[0]) / max(len(self.time) - 1, 1)

    @property
    def for_slope(self) -> np.ndarray:
        """`(T,)`: the time in the units that a slope is given in: years if there are dates."""
        return self.time if self.years is None else self.years
