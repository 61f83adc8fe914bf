"""Joins files that share a grid along time, without loading their values."""

from collections import Counter
from dataclasses import replace

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from torchffbs.errors import InputError
from torchffbs.files.arranging.cutting import as_slice
from torchffbs.files.coordinates.axes import EDGE, Axes, find_axes, find_time
from torchffbs.files.coordinates.projection import mapping_name, read_crs
from torchffbs.files.options import ReadOptions
from torchffbs.files.source import Source
from torchffbs.files.values.flags import flag_coordinates
from torchffbs.files.values.validity import load_values, loaded_attributes, read_numbers


def join(sources: list[Source], files: list[str]) -> Source:
    """Returns one source, whose values have passed each file's own flags and ranges when they are loaded."""
    first, tally = sources[0], Counter[str]()
    time, plain = find_time(first.data, first.options), replace(first.options, keep="all")
    for source, file in zip(sources, files, strict=True):
        if time not in source.data.coords or source.data[time].ndim > 1:
            raise InputError(
                f"{file} has no time to place it among the other files; name it with time=, or put a GeoTIFF's "
                "date in its name, as 2020-06-01."
            )
        if what := difference(source, first):
            raise InputError(f"{file} and {files[0]} differ in their {what}; give files of one product.")
    axes, joined = find_axes(first.data, first.options), {}
    data = _join([(source.data, source.options) for source in sources], axes, tally)
    for key, array in first.companions().items():
        parts = [source.companions().get(key, xr.DataArray()) for source in sources]
        for part, file in zip(parts, files, strict=True):
            if key != "mask" and (part.name, part.attrs.get("units")) != (array.name, array.attrs.get("units")):
                raise InputError(f"{file} and {files[0]} differ in their {array.name}; give files of one product.")
        if key != "mask" and time not in array.coords and not _all_equal(parts):
            # Each file has its own, as yearly files may have a population.
            times = [source.data[time] for source in sources]
            parts = [
                part.expand_dims(dict(own.sizes)).assign_coords({time: own.variable})
                for part, own in zip(parts, times, strict=True)
            ]
        if time in parts[0].coords and (key != "mask" or array[time].ndim):
            joined[key] = _join([(part, plain) for part in parts], axes, Counter())
    notes = [*dict.fromkeys(note for source in sources for note in source.notes)]
    return replace(first.replacing(joined), data=data, options=replace(plain, select=None), notes=notes, tally=tally)


def difference(source: Source, first: Source) -> str | None:
    """Returns what keeps two files from being one record, if anything does."""
    part, other, axes = source.data, first.data, find_axes(first.data, first.options)
    if axes.time not in part.coords:
        return "time"
    dim = part[axes.time].dims[0] if part[axes.time].ndim else axes.time
    same = {
        "variable": part.name == other.name,
        "units": part.attrs.get("units") == other.attrs.get("units"),
        "grid": {**part.sizes, dim: 0} == {**other.sizes, dim: 0}
        and all(_same_coordinate(part, other, name, dim) for name in {axes.x, axes.y, *other.dims} - {dim}),
        "map projection": _projection(part) == _projection(other),
        "calendar": _calendar(part[axes.time]) == _calendar(other[axes.time]),
    }
    return next((what for what in same if not same[what]), None)


class _Stack(BackendArray):
    """Arrays joined along their first axis, each loaded with its own packing when it is asked for."""

    def __init__(self, parts: list[tuple[xr.DataArray, ReadOptions]], dims: tuple, tally: Counter[str]) -> None:
        self.parts, self.dims, self.tally = parts, dims, tally
        self.starts = np.cumsum([0, *(part.sizes.get(dims[0], 1) for part, _ in parts)])
        self.shape = (int(self.starts[-1]), *(parts[0][0].sizes[dim] for dim in dims[1:]))
        self.dtype = np.dtype(np.float64)

    def __deepcopy__(self, memo: dict) -> "_Stack":
        return self  # It is never written to, and a copy would count into a tally that nobody reads.

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        # A number becomes a slice, so that every axis stays until the end.
        keys = [slice(entry, entry + 1) if isinstance(entry, int | np.integer) else entry for entry in key]
        steps, *others = (np.arange(size)[entry] for size, entry in zip(self.shape, keys, strict=True))
        owners = np.searchsorted(self.starts, steps, side="right") - 1
        values = np.empty((len(steps), *map(len, others)))
        for owner in np.unique(owners):
            part, options = self.parts[owner]
            own = [as_slice(steps[owners == owner] - self.starts[owner]), *keys[1:]]
            part = part.isel(dict(zip(self.dims, own, strict=True)), missing_dims="ignore")
            loaded = xr.Variable(part.dims, load_values(part, options, self.tally))
            values[owners == owner] = loaded.set_dims(self.dims).values
        return values[tuple(0 if isinstance(entry, int | np.integer) else slice(None) for entry in key)]


def _all_equal(parts: list[xr.DataArray]) -> bool:
    first = read_numbers(parts[0])
    return all(np.array_equal(read_numbers(part), first, equal_nan=True) for part in parts[1:])


def _join(parts: list[tuple[xr.DataArray, ReadOptions]], axes: Axes, tally: Counter[str]) -> xr.DataArray:
    (first, options), time = parts[0], str(axes.time)
    dim = first[time].dims[0] if first[time].ndim else time
    dims = (dim, *(other for other in first.dims if other != dim))
    coords = {}
    for name, value in first.drop_vars(flag_coordinates(first, options)).coords.items():
        if name == time or str(name).startswith(f"{EDGE}{time}/"):
            if all(name in part.coords for part, _ in parts):
                stamps = np.concatenate([part[name].values.ravel() for part, _ in parts])
                coords[name] = xr.Variable(dim, stamps, value.attrs)
        elif name in (axes.x, axes.y):
            coords[name] = value.variable.isel({dim: 0}, missing_dims="ignore")
        elif dim not in value.dims and (
            value.ndim or all(value.variable.equals(part.coords.variables.get(name)) for part, _ in parts)
        ):
            coords[name] = value.variable
    stack = indexing.LazilyIndexedArray(_Stack(parts, dims, tally))
    joined = xr.Dataset({"/": xr.Variable(dims, stack, loaded_attributes(first))}, coords)["/"].rename(first.name)
    return joined.transpose(*first.dims) if dim in first.dims else joined


def _calendar(time: xr.DataArray) -> object:
    return time.dt.calendar if time.dtype.kind in "MO" else time.attrs.get("units")


def _projection(data: xr.DataArray) -> object:
    name = mapping_name(data)
    return name and read_crs(data[name].attrs)


def _same_coordinate(part: xr.DataArray, first: xr.DataArray, name: object, time_dim: object) -> bool:
    if name not in first.coords or name not in part.coords:
        return name in part.dims and name not in first.coords
    ours, theirs = (array[name].variable.isel({time_dim: 0}, missing_dims="ignore") for array in (first, part))
    if set(ours.dims) != set(theirs.dims) or ours.dtype.kind != "f":
        return bool(ours.equals(theirs))
    return bool(np.allclose(ours, theirs.transpose(*ours.dims), rtol=2e-7, atol=0, equal_nan=True))
