"""How the axes of a user's array relate to model steps and places. No values are loaded here."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.coordinates.axes import (
    Axes,
    choose_level,
    choose_level_if_present,
    find_axes,
    require_single_level,
)
from torchffbs.files.coordinates.names import role_score, words
from torchffbs.files.coordinates.places import Places
from torchffbs.files.options import ReadOptions, as_typed
from torchffbs.files.source import Source
from torchffbs.files.times.time_units import decode_time
from torchffbs.files.times.timeline import Timeline
from torchffbs.files.values.flags import Clause, has_meaning, mask_clause, mask_name, unwanted_meanings
from torchffbs.files.values.validity import drop_declared, read_numbers, unpack

_MASK_NUMBERS_AT_ONCE = 2**23  # A mask that changes in time may be as large as the data, so it is read in pieces.
_FEW_CELLS = 10**6  # So few are arranged at once, and the memory for the whole job is then checked.


@dataclass(frozen=True)
class Arrangement:
    """The input with one level chosen and its time decoded, and where each of its entries belongs.

    Attributes:
        data: The variable as the results have it, with one entry for each of the input's times and cells.
        axes: The names of its time, x and y.
        time_dims: The dimension along which time varies, or none.
        space_dims: The dimensions along which the cells or stations lie.
        timeline: The step of each of the input's times.
        places: The place of each of the input's cells.
        options: The keys that the input was read with.
        instrument_dims: The dimensions along which instruments have values side by side. `data` lacks them.
        by_instrument: The variable with those dimensions and with its coordinate of instruments, if it has a sensor.
    """

    data: xr.DataArray
    axes: Axes
    time_dims: tuple[Hashable, ...]
    space_dims: tuple[Hashable, ...]
    timeline: Timeline
    places: Places
    options: ReadOptions
    instrument_dims: tuple[Hashable, ...] = ()
    by_instrument: xr.DataArray | None = None

    @classmethod
    def build(cls, source: Source, in_parts: bool = False) -> "Arrangement":
        """Finds the axes, the steps and the places, of data that will be loaded whole or `in_parts`."""
        options = source.options
        data = source.data.rename(source.data.name or "value")
        data = choose_level(data, options.selection())
        if data.dtype.kind not in "iufb" or data.size == 0:
            raise InputError(f"{data.name} holds no numbers; choose another with variable=.")
        axes = find_axes(data, options)
        coordinate_dims = {*data[axes.x].dims, *data[axes.y].dims}

        time_dims: tuple[Hashable, ...] = ()
        stamps = np.zeros(1, int)
        if axes.time is not None:
            time = _time_axis(data, axes.time, options)
            data = data.assign_coords({axes.time: time.variable})
            time_dims = time.dims
            stamps = time.values.ravel()

        space_dims = tuple(dim for dim in data.dims if dim in coordinate_dims and dim not in time_dims)
        instrument_dims = _instrument_dims(data, source.sensor, used={*time_dims, *space_dims})
        require_single_level(data, used={*time_dims, *space_dims, *instrument_dims}, has_time=axes.time is not None)
        _require_room_to_arrange(data, len(stamps), space_dims, in_parts)

        x = _fixed_coordinate(data[axes.x], time_dims, axes.spherical, options)
        y = _fixed_coordinate(data[axes.y], time_dims, axes.spherical, options)
        places = Places.build(x.set_dims(space_dims).values, y.set_dims(space_dims).values, axes.spherical)
        arrangement = cls(
            data=data,
            axes=axes,
            time_dims=time_dims,
            space_dims=space_dims,
            timeline=Timeline.build(stamps, options.time_step),
            places=places,
            options=options,
            instrument_dims=instrument_dims,
        )
        return arrangement.holding(data, source.sensor)

    def holding(self, data: xr.DataArray, sensor: xr.DataArray | None) -> "Arrangement":
        """Returns a copy for other data with the same axes, whose instruments `sensor` names if there are any."""
        if sensor is None:
            return replace(self, data=data, by_instrument=None)
        plain = data.drop_vars([name for name in data.coords if self._is_about_instruments(data[name], sensor)])
        plain = plain.isel(dict.fromkeys(self.instrument_dims, 0), missing_dims="ignore")
        return replace(self, data=plain, by_instrument=data)

    def _is_about_instruments(self, coordinate: xr.DataArray, sensor: xr.DataArray) -> bool:
        """Whether a coordinate names or describes the instruments, and so has no place in the results."""
        if set(coordinate.dims) & set(self.instrument_dims):
            return True
        is_axis = coordinate.name in (self.axes.time, self.axes.x, self.axes.y)
        names_stations = role_score(coordinate.name, "station") == 2 and coordinate.dims == self.space_dims
        return coordinate.name == sensor.name and not is_axis and not names_stations

    @property
    def measured(self) -> xr.DataArray:
        """The variable with the values of all its instruments, which may still be on disk."""
        return self.data if self.by_instrument is None else self.by_instrument

    @property
    def space_shape(self) -> tuple[int, ...]:
        """The sizes of `space_dims`."""
        return tuple(self.data.sizes[dim] for dim in self.space_dims)

    def flatten(self, values: np.ndarray) -> np.ndarray:
        """Reshapes an array of the shape of `measured` to `(rows, input cells)`.

        The rows are the input's times, which start again for each entry along `instrument_dims`.
        """
        variable = xr.Variable(self.measured.dims, values)
        ordered = variable.transpose(*self.instrument_dims, *self.time_dims, *self.space_dims, ...)
        return ordered.values.reshape(self._num_runs * len(self.timeline.index), -1)

    def broadcast(self, values: np.ndarray, dims: tuple[Hashable, ...]) -> np.ndarray:
        """Returns values along some of the dimensions of `measured` as `(rows, input cells)`."""
        return self.flatten(xr.Variable(dims, values).set_dims(self.measured.sizes).values)

    def in_own_order(self, by_cell: np.ndarray, other: "Arrangement") -> np.ndarray:
        """Reorders an entry for each input cell of `other`, which has the same axes of space in any order."""
        on_axes = xr.Variable(other.space_dims, by_cell.reshape(other.space_shape))
        return on_axes.transpose(*self.space_dims).values.ravel()

    def for_each_row(self, by_time: np.ndarray) -> np.ndarray:
        """Repeats an array with an entry for each of the input's times, so that it has one for each row."""
        return np.tile(by_time, self._num_runs)

    @property
    def _num_runs(self) -> int:
        """How often the rows run through the input's times."""
        return math.prod(self.measured.sizes[dim] for dim in self.instrument_dims)

    def align(self, other: xr.DataArray, key: str) -> xr.DataArray:
        """Matches a mask, an error or a covariate to the data by its coordinates, whatever their order.

        Args:
            other: The array to match.
            key: The key that gave it, for the message if it does not match.
        """
        other = choose_level_if_present(other, self.options.selection())
        other = other.squeeze([dim for dim in other.dims if other.sizes[dim] == 1], drop=True)
        time_name = self.axes.time
        if time_name in other.coords and other[time_name].ndim == 1:
            other = other.assign_coords({time_name: decode_time(other[time_name]).variable})
        for dim in other.dims:
            aligned = _align_along(other, self.measured, dim)
            if aligned is None:
                raise InputError(f"{key}= does not match {self.data.name} along {dim}; give one on the same grid.")
            other = aligned
        return other

    def wanted_cells(self, mask: xr.DataArray | np.ndarray | str | None) -> np.ndarray:
        """Returns whether each input cell has coordinates and, at some step, a non-zero mask."""
        has_coordinates = self.places.place >= 0
        clause = mask_clause(self.options.mask)
        if isinstance(mask, str):
            clause = mask_clause(mask)
            name = mask_name(mask, self.measured.coords)
            mask = None if name is None else self.measured[name]
        if mask is None:
            return has_coordinates
        mask = self.aligned_mask(mask)

        time_dim = next((dim for dim in mask.dims if dim not in self.space_dims), None)
        if time_dim is None:
            return has_coordinates & self._ever_inside(mask, clause)
        times_at_once = max(1, _MASK_NUMBERS_AT_ONCE // len(has_coordinates))
        inside = np.zeros(len(has_coordinates), bool)
        for first in range(0, mask.sizes[time_dim], times_at_once):
            piece = mask.isel({time_dim: slice(first, first + times_at_once)})
            inside |= self._ever_inside(piece, clause)
        return has_coordinates & inside

    def aligned_mask(self, mask: xr.DataArray | np.ndarray) -> xr.DataArray:
        """Checks a mask, and matches it to the data. A plain array must have the shape of one step."""
        if not isinstance(mask, xr.DataArray):
            if np.shape(mask) != self.space_shape:
                raise InputError(f"mask has shape {np.shape(mask)}; give one of shape {self.space_shape}.")
            mask = xr.DataArray(mask, dims=self.space_dims)
        if mask.dtype.kind not in "iufb":
            raise InputError(f"mask={mask.name} holds no numbers; name one that is non-zero on the cells to model.")
        return self.align(mask, "mask")

    def _ever_inside(self, mask: xr.DataArray, clause: Clause | None) -> np.ndarray:
        """Returns whether each input cell lies within an aligned mask at any of the mask's times."""
        numbers = read_numbers(mask)
        if clause:
            inside = clause.holds(numbers, mask)
        else:
            is_unwanted_class = has_meaning(mask, numbers, unwanted_meanings(mask))
            inside = (np.nan_to_num(numbers) != 0) & ~is_unwanted_class
        other_dims = [dim for dim in mask.dims if dim not in self.space_dims]
        ever_inside = xr.Variable(mask.dims, inside).any(other_dims)
        space_sizes = dict(zip(self.space_dims, self.space_shape, strict=True))
        return ever_inside.set_dims(space_sizes).values.ravel()


def require_room(values: int, cells: int, remedy: str) -> None:
    """Raises unless so many values can be loaded, and so many cells arranged."""
    require_memory(40 * values + 100 * cells, remedy)


def coordinate_values(coordinate: xr.DataArray, spherical: bool, options: ReadOptions) -> xr.Variable:
    """Loads x or y, with NaN for missing; on the sphere, as degrees east or north."""
    if coordinate.dtype.kind not in "iuf":
        raise InputError(f"{coordinate.name} holds no numbers; name the coordinates with x= and y=.")
    coordinate = unpack(coordinate)
    dtype = coordinate.dtype if coordinate.dtype.kind == "f" else float
    values = read_numbers(coordinate).astype(dtype)
    drop_declared(np.atleast_1d(values), options)
    values = np.where(np.abs(values) < 1e20, values, np.nan)  # Anything larger is a fill value.
    factor = to_degrees(coordinate) if spherical else 1
    if factor != 1:
        values = np.asarray(factor * values)
    return xr.Variable(coordinate.dims, values)


def to_degrees(angle: xr.DataArray) -> float:
    """Returns the factor that turns an angle into degrees east or north."""
    units = words(angle.attrs.get("units", ""))
    if not units:
        return 1
    factor = 180 / np.pi if units[0] in ("rad", "radian", "radians") else 1
    return -factor if units[-1] in ("west", "south", "w", "s") else factor


def _time_axis(data: xr.DataArray, name: str, options: ReadOptions) -> xr.DataArray:
    """Returns the decoded time coordinate, and raises if it varies along several dimensions."""
    time = decode_time(data[name], options.date_order)
    if time.ndim > 1:
        time = time.squeeze([dim for dim in time.dims if time.sizes[dim] == 1])
    if time.ndim > 1:
        dim = time.dims[-1]
        choice = as_typed("select", f"{dim}:{data[dim].values[0]}")
        raise InputError(f"{name} has several dimensions; choose one entry, as {choice}.")
    return time


def _instrument_dims(data: xr.DataArray, sensor: xr.DataArray | None, used: set[Hashable]) -> tuple[Hashable, ...]:
    """Returns the dimensions, beside those `used` for time and space, along which the instrument changes."""
    if sensor is None:
        return ()
    other_dims = [dim for dim in data.dims if dim in sensor.dims and dim not in used]
    # A single level, such as a depth, stays in the results, but a single instrument does not.
    return tuple(dim for dim in other_dims if data.sizes[dim] > 1 or sensor.ndim == 1 or dim == sensor.name)


def _require_room_to_arrange(
    data: xr.DataArray, num_times: int, space_dims: tuple[Hashable, ...], in_parts: bool
) -> None:
    """Raises if a large grid's places do not fit in memory, or its values unless they are loaded `in_parts`."""
    num_cells = math.prod(data.sizes[dim] for dim in space_dims)
    if num_cells <= _FEW_CELLS:
        return
    shape = " x ".join(f"{data.sizes[dim]:,}" for dim in space_dims)
    remedy = f"the data have {num_times:,} times of {shape} cells, so read a part with region= or period="
    require_room(0, num_cells, f"{remedy}; cluster=local too must hold the places")
    num_values = 0 if in_parts else data.size
    require_room(num_values, num_cells, f"{remedy}, or solve it in tiles with cluster=local")


def _fixed_coordinate(coordinate: xr.DataArray, time_dims: tuple, spherical: bool, options: ReadOptions) -> xr.Variable:
    """Loads x or y without its dimension of time, and raises if the places move."""
    variable = coordinate_values(coordinate, spherical, options)
    for dim in set(time_dims) & set(variable.dims):
        at_first_time = variable.isel({dim: 0})
        if not variable.broadcast_equals(at_first_time):
            raise InputError(f"{coordinate.name} changes with time; export the data as a table, a measurement a row.")
        variable = at_first_time
    return variable


def _align_along(other: xr.DataArray, data: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    """Returns `other` with the data's entries along one dimension, in their order; None if it lacks any."""
    both_have_labels = dim in other.indexes and dim in data.indexes
    if not both_have_labels or data.indexes[dim].equals(other.indexes[dim]):
        return other if other.sizes[dim] == data.sizes.get(dim) else None
    data_labels = data.indexes[dim]
    other_labels = other.indexes[dim]
    if data_labels.dtype.kind == other_labels.dtype.kind == "f":  # One of them may have been stored in float32.
        data_labels = data_labels.astype(np.float32)
        other_labels = other_labels.astype(np.float32)
    if not other_labels.is_unique or not data_labels.isin(other_labels).all():
        return None
    return other.isel({dim: other_labels.get_indexer(data_labels)})
