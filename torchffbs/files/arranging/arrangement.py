"""How the axes of a user's array relate to model steps and places. No values are loaded here."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.coordinates.axes import Axes, choose_level, find_axes, require_single_level
from torchffbs.files.coordinates.names import matches, words
from torchffbs.files.coordinates.places import Places
from torchffbs.files.options import ReadOptions, as_typed
from torchffbs.files.source import Source
from torchffbs.files.times.time_units import decode_time
from torchffbs.files.times.timeline import Timeline
from torchffbs.files.values.flags import has_meaning, mask_clause, mask_name, unwanted_meanings
from torchffbs.files.values.validity import drop_declared, read_numbers, unpack

_AT_ONCE = 2**23  # numbers of a mask that changes in time


@dataclass(frozen=True)
class Arrangement:
    """The input with one level chosen and its time decoded, and where each of its entries belongs."""

    data: xr.DataArray
    axes: Axes
    time_dims: tuple[Hashable, ...]
    space_dims: tuple[Hashable, ...]
    timeline: Timeline
    places: Places
    options: ReadOptions

    @classmethod
    def build(cls, source: Source, in_parts: bool = False) -> "Arrangement":
        """Finds the axes, the steps and the places, of data that will be loaded whole or ``in_parts``."""
        data, options = source.data, source.options
        data = choose_level(data.rename(data.name or "value"), options.selection())
        if data.dtype.kind not in "iufb" or data.size == 0:
            raise InputError(f"{data.name} holds no numbers; choose another with variable=.")
        axes = find_axes(data, options)
        space = {dim: data.sizes[dim] for name in (axes.x, axes.y) for dim in data[name].dims}
        time_dims: tuple[Hashable, ...] = ()
        stamps = np.zeros(1, int)
        if axes.time is not None:
            time = decode_time(data[axes.time], options.date_order)
            time = time.squeeze([dim for dim in time.dims if time.sizes[dim] == 1 and time.ndim > 1])
            if time.ndim > 1:
                choice = as_typed("select", f"{time.dims[-1]}:{data[time.dims[-1]].values[0]}")
                raise InputError(f"{axes.time} has several dimensions; choose one entry, as {choice}.")
            data, time_dims, stamps = (
                data.assign_coords({axes.time: time.variable}),
                time.dims,
                time.values.ravel(),
            )
        space_dims = tuple(dim for dim in data.dims if dim in space and dim not in time_dims)
        require_single_level(data, {*time_dims, *space_dims}, axes.time is not None)
        shape = " x ".join(f"{space[dim]:,}" for dim in space_dims)
        remedy = f"the data have {len(stamps):,} times of {shape} cells, so read a part with region= or period="
        cells = data.size // len(stamps)
        if cells > 10**6:  # Fewer are arranged at once, and the whole job is then checked.
            require_room(0, cells, f"{remedy}; cluster=local too must hold the places")
            require_room(0 if in_parts else data.size, cells, f"{remedy}, or solve it in tiles with cluster=local")
        x, y = (_fixed_coordinate(data[name], time_dims, axes.spherical, options) for name in (axes.x, axes.y))
        places = Places.build(x.set_dims(space_dims).values, y.set_dims(space_dims).values, axes.spherical)
        return cls(data, axes, time_dims, space_dims, Timeline.build(stamps, options.time_step), places, options)

    @property
    def space_shape(self) -> tuple[int, ...]:
        """The sizes of ``space_dims``."""
        return tuple(self.data.sizes[dim] for dim in self.space_dims)

    def flatten(self, values: np.ndarray) -> np.ndarray:
        """Reshapes an array like ``data`` to (the input's steps, the input's cells)."""
        ordered = xr.Variable(self.data.dims, values).transpose(*self.time_dims, *self.space_dims, ...)
        return ordered.values.reshape(len(self.timeline.index), -1)

    def align(self, other: xr.DataArray, key: str) -> xr.DataArray:
        """Matches a mask or a variance to the data by its coordinates, whatever their order."""
        selection = {name: value for name, value in self.options.selection().items() if matches(name, other.dims)}
        other = choose_level(other, selection)
        other = other.squeeze([dim for dim in other.dims if other.sizes[dim] == 1], drop=True)
        if self.axes.time in other.coords and other[self.axes.time].ndim == 1:
            other = other.assign_coords({self.axes.time: decode_time(other[self.axes.time]).variable})
        for dim in other.dims:
            fits = other.sizes[dim] == self.data.sizes.get(dim)
            if dim in other.indexes and dim in self.data.indexes:
                ours, theirs = self.data.indexes[dim], other.indexes[dim]
                if not ours.equals(theirs):
                    if ours.dtype.kind == theirs.dtype.kind == "f":
                        ours, theirs = ours.astype(np.float32), theirs.astype(np.float32)
                    fits = theirs.is_unique and bool(ours.isin(theirs).all())
                    other = other.isel({dim: theirs.get_indexer(ours)}) if fits else other
            if not fits:
                raise InputError(f"{key}= does not match {self.data.name} along {dim}; give one on the same grid.")
        return other

    def wanted_cells(self, mask: xr.DataArray | np.ndarray | str | None) -> np.ndarray:
        """Returns whether each input cell has coordinates and, at some step, a non-zero mask."""
        known = self.places.place >= 0
        clause = mask_clause(self.options.mask)
        if isinstance(mask, str):
            clause, name = mask_clause(mask), mask_name(mask, self.data.coords)
            mask = None if name is None else self.data[name]
        if mask is None:
            return known
        sizes = {dim: self.data.sizes[dim] for dim in self.space_dims}
        if not isinstance(mask, xr.DataArray):
            if np.shape(mask) != tuple(sizes.values()):
                raise InputError(f"mask has shape {np.shape(mask)}; give one of shape {tuple(sizes.values())}.")
            mask = xr.DataArray(mask, dims=self.space_dims)
        if mask.dtype.kind not in "iufb":
            raise InputError(f"mask={mask.name} holds no numbers; name one that is non-zero on the cells to model.")
        mask = self.align(mask, "mask")

        def inside(part: xr.DataArray) -> np.ndarray:
            numbers = read_numbers(part)
            if clause:
                holds = clause.holds(numbers, part)
            else:
                holds = (np.nan_to_num(numbers) != 0) & ~has_meaning(part, numbers, unwanted_meanings(part))
            flags = xr.Variable(part.dims, holds)
            return flags.any([dim for dim in flags.dims if dim not in sizes]).set_dims(sizes).values.ravel()

        dim = next((dim for dim in mask.dims if dim not in sizes), None)
        if dim is None:
            return known & inside(mask)
        length = max(1, _AT_ONCE // len(known))
        parts = (mask.isel({dim: slice(first, first + length)}) for first in range(0, mask.sizes[dim], length))
        return known & functools.reduce(np.logical_or, map(inside, parts))


def require_room(values: int, cells: int, remedy: str) -> None:
    """Raises unless so many values can be loaded, and so many cells arranged."""
    require_memory(40 * values + 100 * cells, remedy)


def coordinate_values(coordinate: xr.DataArray, spherical: bool, options: ReadOptions) -> xr.Variable:
    """Loads x or y, with NaN for missing; on the sphere, as degrees east or north."""
    if coordinate.dtype.kind not in "iuf":
        raise InputError(f"{coordinate.name} holds no numbers; name the coordinates with x= and y=.")
    coordinate = unpack(coordinate)
    values = read_numbers(coordinate).astype(coordinate.dtype if coordinate.dtype.kind == "f" else float)
    drop_declared(values.reshape(-1) if values.ndim == 0 else values, options)
    values = np.where(np.abs(values) < 1e20, values, np.nan)
    factor = to_degrees(coordinate) if spherical else 1
    return xr.Variable(coordinate.dims, values if factor == 1 else np.asarray(factor * values))


def to_degrees(angle: xr.DataArray) -> float:
    """Returns the factor that turns an angle into degrees east or north."""
    units = words(angle.attrs.get("units", ""))
    factor = 180 / np.pi if units[:1] in (["rad"], ["radian"], ["radians"]) else 1
    return -factor if units[-1:] in (["west"], ["south"], ["w"], ["s"]) else factor


def _fixed_coordinate(coordinate: xr.DataArray, time_dims: tuple, spherical: bool, options: ReadOptions) -> xr.Variable:
    variable = coordinate_values(coordinate, spherical, options)
    for dim in set(time_dims) & set(variable.dims):
        if not variable.broadcast_equals(variable.isel({dim: 0})):
            raise InputError(f"{coordinate.name} changes with time; export the data as a table, a measurement a row.")
        variable = variable.isel({dim: 0})
    return variable
