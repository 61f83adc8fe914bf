"""Narrows data to a level, a region and a period before its values are loaded."""

from collections import Counter
from dataclasses import replace

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import coordinate_values, require_room
from torchffbs.files.arranging.extent import empty_region, in_period, in_region
from torchffbs.files.coordinates.axes import EDGE, Axes, choose_level, find_axes
from torchffbs.files.coordinates.names import matches
from torchffbs.files.coordinates.projection import convert, is_rotated
from torchffbs.files.notes import counted
from torchffbs.files.source import Source
from torchffbs.files.times.time_units import decode_time
from torchffbs.files.values.flags import flag_coordinates
from torchffbs.files.values.validity import load_values, loaded_attributes


def select_levels(source: Source) -> Source:
    """Applies ``select`` to the data and to what goes with it."""
    selection = source.options.selection()

    def chosen(other: xr.DataArray) -> xr.DataArray:
        return choose_level(other, {name: value for name, value in selection.items() if matches(name, other.dims)})

    return replace(source.with_companions(chosen), data=choose_level(source.data, selection))


def narrow(source: Source) -> Source:
    """Applies ``select``, ``period`` and ``region``, and merges levels that do not overlap."""
    source, options = select_levels(source), source.options
    axes = find_axes(source.data, options)
    if options.period is not None:
        if axes.time is None:
            raise InputError("The data have no time to cut; name it with time=, or leave out period=.")
        time = decode_time(source.data[axes.time], options.date_order)
        source = _take(source, _spans(xr.Variable(time.dims, in_period(time.values, options.period))))
    if options.region is not None:
        source = _cut_region(source, axes)
    return _merge_levels(source, axes)


def _spans(inside: xr.Variable) -> dict:
    """Returns the indices along each dimension of the smallest block that holds all that is inside."""
    found = {dim: np.flatnonzero(inside.any(set(inside.dims) - {dim}).values) for dim in inside.dims}
    return found if inside.ndim == 1 else {dim: np.arange(at[0], at[-1] + 1) for dim, at in found.items()}


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """Returns a slice for indices that follow each other. It is one read from a file, and a list is many."""
    return slice(int(indices[0]), int(indices[-1]) + 1) if np.all(np.diff(indices) == 1) else indices


def _take(source: Source, indices: dict) -> Source:
    data = source.data
    keys = {dim: as_slice(at) for dim, at in indices.items()}

    def cut(other: xr.DataArray) -> xr.DataArray:
        # One with other labels is matched to the data by those labels later.
        same = [
            dim
            for dim in keys
            if other.sizes.get(dim) == data.sizes[dim] and other[dim].variable.equals(data[dim].variable)
        ]
        return other.isel({dim: keys[dim] for dim in same})

    return replace(source.with_companions(cut), data=data.isel(keys))


def _cut_region(source: Source, axes: Axes) -> Source:
    data, options = source.data, source.options
    rotated = axes.spherical and is_rotated(data[axes.x])
    cells = data[axes.x].size * (data[axes.y].size if rotated and data[axes.x].ndim == 1 else 1)
    require_room(0, cells // 2, "its coordinates alone are too many; cut the file down")
    x, y = (coordinate_values(data[name], axes.spherical, options) for name in (axes.x, axes.y))
    if rotated:
        x, y = (array.variable for array in xr.broadcast(xr.DataArray(x), xr.DataArray(y)))
        degrees = convert(data, axes.x, x.values, y.values, True, "leave out region=")
        x, y = x.copy(data=degrees[0]), y.copy(data=degrees[1])
    across, up = in_region(x.values, y.values, axes.spherical, options)
    parts = [x.copy(data=across), y.copy(data=up)]
    parts = [parts[0] & parts[1]] if set(x.dims) & set(y.dims) else parts
    if not all(part.any() for part in parts):
        raise empty_region(x.values, y.values, options)
    indices = {dim: at for part in parts for dim, at in _spans(part).items()}
    if not (axes.spherical and len(parts) == 2 and x.ndim == 1 and np.any(np.diff(indices[x.dims[0]]) > 1)):
        return _take(source, indices)

    # The region spans the seam of the file's longitudes, which go on past it so that they stay in order.
    longitudes = x.values[indices[x.dims[0]]].astype(float)
    turns = -360 * np.floor((longitudes - options.edges()[0] + 1e-3) / 360)
    order = np.unique(longitudes + turns, return_index=True)[1]
    source = _take(source, indices | {x.dims[0]: indices[x.dims[0]][order]})
    if not np.array_equal(x.values, data[axes.x].values):
        return source  # They are not stored as degrees east.

    def shifted(array: xr.DataArray) -> xr.DataArray:
        names = [name for name in map(str, array.coords) if name == axes.x or name.startswith(f"{EDGE}{axes.x}/")]
        if array.sizes.get(x.dims[0]) != len(order):
            raise InputError(f"{array.name} has other longitudes than the data; give one on the same grid.")
        array = array.assign_coords(
            {name: array[name].variable.copy(data=array[name].values + turns[order]) for name in names}
        )
        return array[axes.x] if array.name == axes.x else array  # The longitude may be a covariate.

    source = source.with_companions(lambda other: shifted(other) if x.dims[0] in other.dims else other)
    return replace(source, data=shifted(source.data))


def _merge_levels(source: Source, axes: Axes) -> Source:
    """Merges the entries along a dimension if no cell has a value in two, as in ERA5's final and early data."""
    data, options = source.data, source.options
    used = {dim for name in (axes.time, axes.x, axes.y) if name for dim in data[name].dims}
    extra = [dim for dim in data.dims if dim not in used and data.sizes[dim] > 1]
    if len(extra) != 1 or axes.time is None or not data[axes.time].ndim:
        return source
    (dim,), tally = extra, Counter[str]()
    # True levels overlap at once, so the first step spares loading them all.
    for part in (data.isel(dict.fromkeys(data[axes.time].dims, slice(1))), data):
        require_room(part.size, 0, f"choose one entry with select={dim}:VALUE, or cut the data with region=")
        tally.clear()
        values = load_values(part, options, tally)
        if np.isfinite(values).sum(axis=data.get_axis_num(dim)).max() > 1:
            return source

    def merged(array: xr.DataArray, values: np.ndarray) -> xr.DataArray:
        spent = flag_coordinates(array, options)
        shell = array.drop_vars(spent).isel({dim: 0}, drop=True)
        values = np.fmax.reduce(values, axis=array.get_axis_num(dim))
        return xr.DataArray(values, shell.coords, shell.dims, array.name, loaded_attributes(array))

    plain = replace(options, keep="all")
    source = source.with_companions(
        lambda other: merged(other, load_values(other, plain, Counter())) if dim in other.dims else other
    )
    note = f"The {data.sizes[dim]} entries along {dim} never overlap, and are merged."
    return replace(source, data=merged(data, values), options=plain, notes=[*source.notes, *counted(tally), note])
