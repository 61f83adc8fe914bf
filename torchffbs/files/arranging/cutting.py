"""Narrows data to a level, a region and a period before its values are loaded."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import coordinate_values, require_room
from torchffbs.files.arranging.extent import empty_region, in_period, in_region
from torchffbs.files.coordinates.axes import EDGE, Axes, choose_level, choose_level_if_present, find_axes
from torchffbs.files.coordinates.projection import convert, is_rotated
from torchffbs.files.notes import counted
from torchffbs.files.options import ReadOptions
from torchffbs.files.source import Source
from torchffbs.files.times.time_units import decode_time
from torchffbs.files.values.flags import flag_coordinates
from torchffbs.files.values.validity import load_values, loaded_attributes

_Indices = dict[Hashable, np.ndarray]  # The entries to keep along each of some dimensions.


def narrow(source: Source) -> Source:
    """Applies `select`, `period` and `region`, and merges levels that do not overlap."""
    options = source.options
    source = _select_levels(source)
    axes = find_axes(source.data, options)
    if options.period is not None:
        source = _cut_period(source, axes, options.period)
    if options.region is not None:
        source = _cut_region(source, axes)
    return _merge_levels(source, axes)


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """Returns a slice for indices that follow each other. It is one read from a file, and a list is many."""
    if np.all(np.diff(indices) == 1):
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def _select_levels(source: Source) -> Source:
    """Applies `select` to the data and to the arrays that go with it."""
    selection = source.options.selection()
    source = source.with_companions(lambda companion: choose_level_if_present(companion, selection))
    return replace(source, data=choose_level(source.data, selection))


def _indices_to_keep(inside: xr.Variable) -> _Indices:
    """Returns the entries that are inside, or with several dimensions the smallest block that holds them all."""
    indices = {}
    for dim in inside.dims:
        other_dims = set(inside.dims) - {dim}
        occupied = np.flatnonzero(inside.any(other_dims).values)
        indices[dim] = occupied if inside.ndim == 1 else np.arange(occupied[0], occupied[-1] + 1)
    return indices


def _take(source: Source, indices: _Indices) -> Source:
    """Keeps some entries of the data, and the same entries of the arrays that go with it."""
    data = source.data
    indexers = {dim: as_slice(along_dim) for dim, along_dim in indices.items()}

    def has_same_labels(companion: xr.DataArray, dim: Hashable) -> bool:
        return companion.sizes.get(dim) == data.sizes[dim] and companion[dim].variable.equals(data[dim].variable)

    def cut(companion: xr.DataArray) -> xr.DataArray:
        # One with other labels is matched to the data by those labels later.
        return companion.isel({dim: indexer for dim, indexer in indexers.items() if has_same_labels(companion, dim)})

    return replace(source.with_companions(cut), data=data.isel(indexers))


def _cut_period(source: Source, axes: Axes, period: str) -> Source:
    """Keeps the times within the period."""
    if axes.time is None:
        raise InputError("The data have no time to cut; name it with time=, or leave out period=.")
    time = decode_time(source.data[axes.time], source.options.date_order)
    inside = xr.Variable(time.dims, in_period(time.values, period))
    return _take(source, _indices_to_keep(inside))


def _cut_region(source: Source, axes: Axes) -> Source:
    """Keeps the stations within `region`, or the smallest block of a grid that holds the cells within it."""
    options = source.options
    x, y = _region_coordinates(source.data, axes, options)
    x_inside, y_inside = in_region(x.values, y.values, axes.spherical, options)
    conditions = [x.copy(data=x_inside), y.copy(data=y_inside)]
    are_separate_axes = not set(x.dims) & set(y.dims)
    if not are_separate_axes:
        conditions = [conditions[0] & conditions[1]]
    if not all(inside.any() for inside in conditions):
        raise empty_region(x.values, y.values, options)

    indices: _Indices = {}
    for inside in conditions:
        indices |= _indices_to_keep(inside)
    has_longitude_axis = axes.spherical and are_separate_axes and x.ndim == 1
    if has_longitude_axis and np.any(np.diff(indices[x.dims[0]]) > 1):
        return _take_across_seam(source, indices, axes.x, x)
    return _take(source, indices)


def _region_coordinates(data: xr.DataArray, axes: Axes, options: ReadOptions) -> tuple[xr.Variable, xr.Variable]:
    """Loads the x and y in which `region` is meant. For a grid with a displaced pole, they are true degrees."""
    rotated = axes.spherical and is_rotated(data[axes.x])
    num_cells = data[axes.x].size
    if rotated and data[axes.x].ndim == 1:
        num_cells *= data[axes.y].size
    require_room(0, num_cells // 2, "its coordinates alone are too many; cut the file down")
    x = coordinate_values(data[axes.x], axes.spherical, options)
    y = coordinate_values(data[axes.y], axes.spherical, options)
    if not rotated:
        return x, y
    x_of_cell, y_of_cell = xr.broadcast(xr.DataArray(x), xr.DataArray(y))
    longitude, latitude = convert(
        data, axes.x, x_of_cell.values, y_of_cell.values, to_degrees=True, remedy="leave out region="
    )
    return x_of_cell.variable.copy(data=longitude), y_of_cell.variable.copy(data=latitude)


def _take_across_seam(source: Source, indices: _Indices, x_name: str, x: xr.Variable) -> Source:
    """Keeps a region that spans the seam of the file's longitudes, which go on past it so that they stay in order.

    Args:
        source: The data to cut.
        indices: The entries within the region.
        x_name: The name of the longitude.
        x: All the file's longitudes, as degrees east.
    """
    (dim,) = x.dims
    stored_x = source.data[x_name]
    west, _, _, _ = source.options.edges()
    longitudes = x.values[indices[dim]].astype(float)
    whole_turns = -360 * np.floor((longitudes - west + 1e-3) / 360)
    _, eastwards = np.unique(longitudes + whole_turns, return_index=True)
    source = _take(source, indices | {dim: indices[dim][eastwards]})
    if not np.array_equal(x.values, stored_x.values):
        return source  # They are not stored as degrees east.
    shift = whole_turns[eastwards]

    def shifted(array: xr.DataArray) -> xr.DataArray:
        if array.sizes.get(dim) != len(shift):
            raise InputError(f"{array.name} has other longitudes than the data; give one on the same grid.")
        coordinates = {}
        for name in map(str, array.coords):
            if name == x_name or name.startswith(f"{EDGE}{x_name}/"):
                coordinates[name] = array[name].variable.copy(data=array[name].values + shift)
        array = array.assign_coords(coordinates)
        return array[x_name] if array.name == x_name else array  # The longitude may be a covariate.

    source = source.with_companions(lambda companion: shifted(companion) if dim in companion.dims else companion)
    return replace(source, data=shifted(source.data))


def _merge_levels(source: Source, axes: Axes) -> Source:
    """Merges the entries along a dimension if no cell has a value in two, as in ERA5's final and early data."""
    data, options = source.data, source.options
    if axes.time is None or data[axes.time].ndim == 0:
        return source
    used_dims = {*data[axes.time].dims, *data[axes.x].dims, *data[axes.y].dims}
    if source.sensor is not None:
        used_dims |= set(source.sensor.dims)
    level_dims = [dim for dim in data.dims if dim not in used_dims and data.sizes[dim] > 1]
    if len(level_dims) != 1:
        return source
    (dim,) = level_dims

    # True levels overlap at once, so the first step spares loading them all.
    first_step = data.isel(dict.fromkeys(data[axes.time].dims, slice(1)))
    tally: Counter[str] = Counter()
    for part in (first_step, data):
        require_room(part.size, 0, f"choose one entry with select={dim}:VALUE, or cut the data with region=")
        tally.clear()
        values = load_values(part, options, tally)
        most_in_one_cell = np.isfinite(values).sum(axis=data.get_axis_num(dim)).max()
        if most_in_one_cell > 1:
            return source

    unfiltered = replace(options, keep="all")

    def merge_companion(companion: xr.DataArray) -> xr.DataArray:
        if dim not in companion.dims:
            return companion
        return _merged(companion, load_values(companion, unfiltered, Counter()), dim, options)

    source = source.with_companions(merge_companion)
    note = f"The {data.sizes[dim]} entries along {dim} never overlap, and are merged."
    notes = [*source.notes, *counted(tally), note]
    return replace(source, data=_merged(data, values, dim, options), options=unfiltered, notes=notes)


def _merged(array: xr.DataArray, values: np.ndarray, dim: Hashable, options: ReadOptions) -> xr.DataArray:
    """Returns an array's loaded `values` merged along `dim`, without the flags that loading has applied."""
    template = array.drop_vars(flag_coordinates(array, options)).isel({dim: 0}, drop=True)
    return xr.DataArray(
        np.fmax.reduce(values, axis=array.get_axis_num(dim)),
        coords=template.coords,
        dims=template.dims,
        name=array.name,
        attrs=loaded_attributes(array),
    )
