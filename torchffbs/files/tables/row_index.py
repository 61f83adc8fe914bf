"""Where each row of a long-form table belongs in a `(time, location)` array."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.extent import empty_region, in_period, in_region
from torchffbs.files.options import ReadOptions
from torchffbs.files.times.timeline import Timeline

INSTRUMENT_DIM = "/instrument"  # No heading gives a coordinate this name.


@dataclass(frozen=True)
class RowIndex:
    """The distinct times and places of a table, and which of them each row has.

    Attributes:
        stamps: `(T,)`. The distinct times in order, or None if the table has no time.
        step: `(rows,)`. The position of each row's time among `stamps`; zeros if there is no time.
        places: Each `(n,)`. The x and the y of the distinct places, and then their names if they have any.
        location: `(rows,)`. The position of each row's place among `places`.
        instrument: `(rows,)`. The position of each row's instrument, or None if all rows go into one array.
        num_instruments: The number of instruments, each of which has its own array.
    """

    stamps: np.ndarray | None
    step: np.ndarray
    places: dict[str, xr.Variable]
    location: np.ndarray
    instrument: np.ndarray | None = None
    num_instruments: int = 1

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array: `(L, T, n)`, without L if there is no sensor, and without T if there is no time."""
        return tuple(self._sizes.values())

    @cached_property
    def _sizes(self) -> dict[str, int]:
        """The length of each dimension of the array."""
        sizes = {} if self.instrument is None else {INSTRUMENT_DIM: self.num_instruments}
        if self.stamps is not None:
            sizes["time"] = len(self.stamps)
        return sizes | {"location": int(self.location.max()) + 1}

    @property
    def size(self) -> int:
        """The number of entries in the array."""
        return int(np.prod(self.shape, dtype=float))

    @cached_property
    def slot(self) -> np.ndarray:
        """`(rows,)`. The position of each row in the flattened array; negative if it lacks its instrument."""
        slot = self.step * np.int64(self.shape[-1]) + self.location
        if self.instrument is None:
            return slot
        return slot + self.instrument * np.int64(self.size // self.num_instruments)

    def as_array(self, flat: np.ndarray) -> xr.DataArray:
        """Returns a number for each slot as an array with its coordinates."""
        coords = self.places if self.stamps is None else self.places | {"time": xr.Variable("time", self.stamps)}
        return xr.DataArray(flat.reshape(self.shape), dims=list(self._sizes), coords=coords)

    def rows_within(self, spherical: bool, options: ReadOptions) -> np.ndarray:
        """Returns whether each row lies in the `region` and the `period`; `spherical` says that places are degrees."""
        rows = np.ones(len(self.step), bool)
        if options.period is not None:
            if self.stamps is None:
                raise InputError("The table has no time to cut; name it with time=, or leave out period=.")
            rows = in_period(self.stamps, options.period)[self.step]
        if options.region is not None:
            x, y, *_ = [variable.values for variable in self.places.values()]
            x_inside, y_inside = in_region(x, y, spherical, options)
            inside = (x_inside & y_inside)[self.location]
            if not (rows & inside).any():
                raise empty_region(x[self.location[rows]], y[self.location[rows]], options)
            rows &= inside
        return rows

    def subset(self, rows: np.ndarray) -> "RowIndex":
        """Returns the index of the rows that a mask keeps, without the times and places that none of them has."""
        used_places, location = np.unique(self.location[rows], return_inverse=True)
        used_steps, step = np.unique(self.step[rows], return_inverse=True)
        return RowIndex(
            stamps=None if self.stamps is None else self.stamps[used_steps],
            step=step,
            places={name: variable[used_places] for name, variable in self.places.items()},
            location=location,
        )

    def binned(self, time_step: str | float | None) -> "RowIndex":
        """Returns an index in which all the times within one `time_step` become the earliest of them."""
        if self.stamps is None or time_step is None:
            return self
        timeline = Timeline.build(self.stamps, time_step)
        _, earliest, bin_of_stamp = np.unique(timeline.index, return_index=True, return_inverse=True)
        return replace(self, stamps=self.stamps[earliest], step=bin_of_stamp[self.step])
