"""Where each row of a long-form table belongs in a `(time, location)` array."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.extent import empty_region, in_period, in_region
from torchffbs.files.options import ReadOptions
from torchffbs.files.times.timeline import Timeline


@dataclass(frozen=True)
class RowIndex:
    """The distinct times and places of a table, and which of them each row has.

    Attributes:
        stamps: `(T,)`. The distinct times in order, or None if the table has no time.
        step: `(rows,)`. The position of each row's time among `stamps`; zeros if there is no time.
        places: Each `(n,)`. The x and the y of the distinct places, and then their names if they have any.
        location: `(rows,)`. The position of each row's place among `places`.
    """

    stamps: np.ndarray | None
    step: np.ndarray
    places: dict[str, xr.Variable]
    location: np.ndarray

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array: `(T, n)`, or `(n,)` if the table has no time."""
        place_count = int(self.location.max()) + 1
        return (place_count,) if self.stamps is None else (len(self.stamps), place_count)

    @property
    def size(self) -> int:
        """The number of entries in the array."""
        return int(np.prod(self.shape, dtype=float))

    @cached_property
    def slot(self) -> np.ndarray:
        """`(rows,)`. The position of each row in the flattened array."""
        return self.step * np.int64(self.shape[-1]) + self.location

    def as_array(self, flat: np.ndarray) -> xr.DataArray:
        """Returns a number for each slot as an array with its coordinates."""
        if self.stamps is None:
            return xr.DataArray(flat.reshape(self.shape), dims=["location"], coords=self.places)
        coords = self.places | {"time": xr.Variable("time", self.stamps)}
        return xr.DataArray(flat.reshape(self.shape), dims=["time", "location"], coords=coords)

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
