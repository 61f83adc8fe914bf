"""Joins files that share a grid along time, without loading their values."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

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
from torchffbs.files.values.labels import read_labels_as_text
from torchffbs.files.values.validity import load_values, loaded_attributes, read_numbers

# Relative. A coordinate that one file stores in float32 and another in float64 differs by less.
_COORDINATE_TOLERANCE = 2e-7

# Loads a piece of one file's array.
_Loader = Callable[[xr.DataArray], np.ndarray]


def join(sources: list[Source], files: list[str]) -> Source:
    """Returns one source, whose values have passed each file's own flags and ranges when they are loaded."""
    first = sources[0]
    time = find_time(first.data, first.options)
    for source, file in zip(sources, files, strict=True):
        if time not in source.data.coords or source.data[time].ndim > 1:
            raise InputError(
                f"{file} has no time to place it among the other files; name it with time=, or put a GeoTIFF's "
                "date in its name, as 2020-06-01."
            )
        if aspect := difference(source, first):
            raise InputError(f"{file} and {files[0]} differ in their {aspect}; give files of one product.")

    axes = find_axes(first.data, first.options)
    tally = Counter[str]()
    loaders = [partial(load_values, options=source.options, tally=tally) for source in sources]
    data = _concatenate([source.data for source in sources], loaders, axes, first.options)

    keep_all = replace(first.options, keep="all")
    companions = {}
    for key in first.companions():
        parts = _companion_parts(sources, files, key, str(time))
        if parts is None:
            continue
        if key == "sensor":
            companions[key] = _concatenate(parts, [read_labels_as_text] * len(parts), axes, keep_all, dtype=object)
        else:
            load = partial(load_values, options=keep_all, tally=Counter())
            companions[key] = _concatenate(parts, [load] * len(parts), axes, keep_all)
    return replace(
        first.replacing(companions),
        data=data,
        options=replace(keep_all, select=None),
        notes=distinct_notes(sources),
        tally=tally,
    )


def distinct_notes(sources: list[Source]) -> list[str]:
    """Returns the notes of several sources in order, each once."""
    notes = []
    for source in sources:
        notes += source.notes
    return list(dict.fromkeys(notes))


def difference(source: Source, first: Source) -> str | None:
    """Returns what keeps two files from being one record, such as `"units"`, or None if nothing does."""
    data = source.data
    reference = first.data
    axes = find_axes(reference, first.options)
    if axes.time not in data.coords:
        return "time"
    agreements = {
        "variable": data.name == reference.name,
        "units": data.attrs.get("units") == reference.attrs.get("units"),
        "grid": _same_grid(data, reference, axes),
        "map projection": _projection(data) == _projection(reference),
        "calendar": _calendar(data[axes.time]) == _calendar(reference[axes.time]),
    }
    for aspect, agrees in agreements.items():
        if not agrees:
            return aspect
    return None


class _Stack(BackendArray):
    """Arrays joined along time, each loaded with its own packing when it is asked for.

    Attributes:
        parts: Each file's array.
        loaders: What loads a piece of each file's array.
        dims: The dimensions of the joined array, with time first.
        starts: The first step of each part, and then the number of all steps.
    """

    def __init__(self, parts: list[xr.DataArray], loaders: Sequence[_Loader], dims: tuple, dtype: type) -> None:
        self.parts = parts
        self.loaders = loaders
        self.dims = dims
        time_dim, *other_dims = dims
        lengths = [array.sizes.get(time_dim, 1) for array in parts]
        other_sizes = [parts[0].sizes[dim] for dim in other_dims]
        self.starts = np.cumsum([0, *lengths])
        self.shape = (int(self.starts[-1]), *other_sizes)
        self.dtype = np.dtype(dtype)

    def __deepcopy__(self, memo: dict) -> "_Stack":
        return self  # It is never written to, and a copy would count into a tally that nobody reads.

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        """Loads the values that `key` picks, with a number, a slice or an array of indices for each axis."""
        # A number becomes a slice, so that every axis stays until the end.
        indexers = [slice(entry, entry + 1) if isinstance(entry, int | np.integer) else entry for entry in key]
        positions = [np.arange(size)[indexer] for size, indexer in zip(self.shape, indexers, strict=True)]
        steps = positions[0]
        part_of_step = np.searchsorted(self.starts, steps, side="right") - 1
        values = np.empty([len(along_axis) for along_axis in positions], self.dtype)
        for number in np.unique(part_of_step):
            in_part = part_of_step == number
            local_steps = as_slice(steps[in_part] - self.starts[number])
            selection = dict(zip(self.dims, [local_steps, *indexers[1:]], strict=True))
            array = self.parts[number].isel(selection, missing_dims="ignore")
            loaded = xr.Variable(array.dims, self.loaders[number](array))
            values[in_part] = loaded.set_dims(self.dims).values
        drop_numbered_axes = tuple(0 if isinstance(entry, int | np.integer) else slice(None) for entry in key)
        return values[drop_numbered_axes]


def _companion_parts(sources: list[Source], files: list[str], key: str, time: str) -> list[xr.DataArray] | None:
    """Returns each file's array `key` of `Source.companions`; None if the first file's serves for all."""
    parts = [source.companions().get(key, xr.DataArray()) for source in sources]
    first = parts[0]
    if key == "mask":
        varies_in_time = time in first.coords and first[time].ndim > 0
        return parts if varies_in_time else None

    for part, file in zip(parts, files, strict=True):
        is_alike = (part.name, part.attrs.get("units")) == (first.name, first.attrs.get("units"))
        if not is_alike or (key == "sensor" and set(part.dims) != set(first.dims)):
            raise InputError(f"{file} and {files[0]} differ in their {first.name}; give files of one product.")
    if time in first.coords:
        return parts
    if key != "sensor" and _all_equal(parts):
        return None

    # Each file has its own, as yearly files may have a population.
    dated_parts = []
    for part, source in zip(parts, sources, strict=True):
        times = source.data[time]
        dated_parts.append(part.expand_dims(dict(times.sizes)).assign_coords({time: times.variable}))
    return dated_parts


def _all_equal(parts: list[xr.DataArray]) -> bool:
    """Whether the arrays hold the same numbers, with their gaps in the same places."""
    first = read_numbers(parts[0])
    return all(np.array_equal(read_numbers(part), first, equal_nan=True) for part in parts[1:])


def _concatenate(
    parts: list[xr.DataArray], loaders: Sequence[_Loader], axes: Axes, options: ReadOptions, dtype: type = np.float64
) -> xr.DataArray:
    """Returns the parts as one lazy array of `dtype`, joined along time. Each is read by its own loader."""
    first = parts[0]
    time_dim = _time_dim(first, axes)
    other_dims = [dim for dim in first.dims if dim != time_dim]
    dims = (time_dim, *other_dims)
    coords = _joined_coordinates(parts, axes, options)
    values = indexing.LazilyIndexedArray(_Stack(parts, loaders, dims, dtype))
    variable = xr.Variable(dims, values, loaded_attributes(first))
    joined = xr.Dataset({"/": variable}, coords)["/"].rename(first.name)
    return joined.transpose(*first.dims) if time_dim in first.dims else joined


def _joined_coordinates(arrays: list[xr.DataArray], axes: Axes, options: ReadOptions) -> dict[Hashable, xr.Variable]:
    """Returns the times of all the arrays with their bounds, and the coordinates that hold for every step."""
    first = arrays[0]
    time_dim = _time_dim(first, axes)
    coords = {}
    for name, coordinate in first.drop_vars(flag_coordinates(first, options)).coords.items():
        variable = coordinate.variable
        if name == axes.time or str(name).startswith(f"{EDGE}{axes.time}/"):
            if all(name in array.coords for array in arrays):
                stamps = np.concatenate([array[name].values.ravel() for array in arrays])
                coords[name] = xr.Variable(time_dim, stamps, coordinate.attrs)
        elif name in (axes.x, axes.y):
            coords[name] = variable.isel({time_dim: 0}, missing_dims="ignore")
        elif time_dim in variable.dims:
            continue
        elif variable.ndim or all(variable.equals(array.coords.variables.get(name)) for array in arrays):
            coords[name] = variable
    return coords


def _time_dim(data: xr.DataArray, axes: Axes) -> Hashable:
    """Returns the dimension along which time runs. A single time lends its name to a new one."""
    time = data[axes.time]
    return time.dims[0] if time.ndim else axes.time


def _calendar(time: xr.DataArray) -> object:
    """Returns the calendar of dates, or the units of times that are plain numbers."""
    return time.dt.calendar if time.dtype.kind in "MO" else time.attrs.get("units")


def _projection(data: xr.DataArray) -> object:
    """Returns the coordinate system that the data's grid mapping defines, if there is one."""
    name = mapping_name(data)
    return read_crs(data[name].attrs) if name else None


def _same_grid(data: xr.DataArray, reference: xr.DataArray, axes: Axes) -> bool:
    """Whether two arrays have the same sizes and coordinates in every dimension but time."""
    time_dim = _time_dim(data, axes)
    if {**data.sizes, time_dim: 0} != {**reference.sizes, time_dim: 0}:
        return False
    names = {axes.x, axes.y, *reference.dims} - {time_dim}
    return all(same_coordinate(data, reference, name, time_dim) for name in names)


def same_coordinate(data: xr.DataArray, reference: xr.DataArray, name: Hashable, time_dim: Hashable) -> bool:
    """Whether two arrays agree in a coordinate at their first steps, or both have a bare dimension of that name."""
    if name not in reference.coords or name not in data.coords:
        return name in data.dims and name not in reference.coords
    expected = reference[name].variable.isel({time_dim: 0}, missing_dims="ignore")
    actual = data[name].variable.isel({time_dim: 0}, missing_dims="ignore")
    if set(expected.dims) != set(actual.dims) or expected.dtype.kind != "f":
        return bool(expected.equals(actual))
    actual = actual.transpose(*expected.dims)
    return bool(np.allclose(expected, actual, rtol=_COORDINATE_TOLERANCE, atol=0, equal_nan=True))
