"""How the axes of a user's array relate to model steps and places. No values are loaded here."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.axes import Axes, choose_level, find_axes, require_single_level
from torchffbs.files.dates import decode_time
from torchffbs.files.names import matches, resolve
from torchffbs.files.options import ReadOptions
from torchffbs.files.places import Places
from torchffbs.files.source import Source
from torchffbs.files.timeline import Timeline
from torchffbs.files.validity import drop_declared, unpack


@dataclass(frozen=True)
class Layout:
    """The input with one level chosen and its time decoded, and where each of its entries belongs."""

    data: xr.DataArray
    axes: Axes
    time_dims: tuple[Hashable, ...]
    space_dims: tuple[Hashable, ...]
    timeline: Timeline
    places: Places
    options: ReadOptions

    @classmethod
    def build(cls, source: Source) -> "Layout":
        """Finds the axes, the steps and the places."""
        data, options = source.data, source.options
        if not isinstance(data, xr.DataArray):
            raise InputError(f"The data is a {type(data).__name__}; give one xarray.DataArray, as dataset['sst'].")
        data = choose_level(data.rename(data.name or "value"), options.selection())
        if data.dtype.kind not in "iufb" or data.size == 0:
            raise InputError(f"{data.name} holds no numbers; choose another with variable=.")
        axes = find_axes(data, options)
        time_dims: tuple[Hashable, ...] = ()
        stamps = np.zeros(1, int)
        if axes.time is not None:
            time = decode_time(data[axes.time], options.date_order)
            time = time.squeeze([dim for dim in time.dims if time.sizes[dim] == 1 and time.ndim > 1])
            if time.ndim > 1:
                raise InputError(f"{axes.time} has several dimensions; name a time axis with time=.")
            data, time_dims, stamps = (
                data.assign_coords({axes.time: time.variable}),
                time.dims,
                time.values.ravel(),
            )
        x, y = (_fixed_coordinate(data[name], time_dims, options) for name in (axes.x, axes.y))
        space_dims = tuple(dim for dim in data.dims if dim in x.dims or dim in y.dims)
        require_single_level(data, {*time_dims, *space_dims}, axes.time is not None)
        places = Places.build(x.set_dims(space_dims).values, y.set_dims(space_dims).values, axes.spherical)
        return cls(data, axes, time_dims, space_dims, Timeline.build(stamps, options.time_step), places, options)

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
        if isinstance(mask, str):
            mask = None if mask == "observed" else self.data[resolve("mask", mask, self.data.coords)]
        if mask is None:
            return known
        sizes = {dim: self.data.sizes[dim] for dim in self.space_dims}
        if not isinstance(mask, xr.DataArray):
            if np.shape(mask) != tuple(sizes.values()):
                raise InputError(f"mask has shape {np.shape(mask)}; give one of shape {tuple(sizes.values())}.")
            mask = xr.DataArray(mask, dims=self.space_dims)
        if mask.dtype.kind not in "iufb":
            raise InputError(f"mask={mask.name} holds no numbers; name one that is non-zero on the cells to model.")
        flags = unpack(self.align(mask, "mask")).variable.fillna(0) != 0
        flags = flags.any([dim for dim in flags.dims if dim not in sizes])
        return known & flags.set_dims(sizes).values.ravel()


def _fixed_coordinate(coordinate: xr.DataArray, time_dims: tuple, options: ReadOptions) -> xr.Variable:
    variable = unpack(coordinate).variable.to_base_variable().compute()
    if variable.dtype.kind not in "iuf":
        raise InputError(f"{coordinate.name} holds no numbers; name the coordinates with x= and y=.")
    for dim in set(time_dims) & set(variable.dims):
        if not variable.broadcast_equals(variable.isel({dim: 0})):
            raise InputError(f"{coordinate.name} changes with time; export the data as a table, a measurement a row.")
        variable = variable.isel({dim: 0})
    values = variable.values.astype(variable.dtype if variable.dtype.kind == "f" else float)
    drop_declared(values.reshape(-1) if values.ndim == 0 else values, options)
    values = np.where(np.abs(values) < 1e20, values, np.nan)
    units = str(coordinate.attrs.get("units", "")).lower()
    return xr.Variable(variable.dims, -values if units.endswith(("west", "south")) else values)
