"""The coordinates of the results: the input's own, described as CF asks."""

import json
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement, to_degrees
from torchffbs.files.coordinates.axes import EDGE
from torchffbs.files.coordinates.names import netcdf_name, role_score
from torchffbs.files.coordinates.projection import convert, is_mapping, is_rotated, mapping_attributes, mapping_name
from torchffbs.files.output.added_times import ResultTimes
from torchffbs.files.source import LENT
from torchffbs.files.values.flags import flag_coordinates
from torchffbs.files.values.validity import PACKING, RANGES, unpack

# These describe the input's storage, or name variables that the results do not have.
_STALE_ATTRIBUTES = {
    *PACKING,
    *RANGES,
    "actual_range",
    "ancillary_variables",
    "bounds",
    "cell_measures",
    "climatology",
    "coordinates",
    "formula_terms",
    "grid_mapping",
    "missing_value",
}


class _Values(NamedTuple):
    """The dimensions and the values of a coordinate, before `xr.Variable` has converted them."""

    dims: tuple[Hashable, ...]
    values: np.ndarray


def input_coordinates(
    arrangement: Arrangement, times: ResultTimes, time_dims: tuple[Hashable, ...]
) -> dict[Hashable, xr.Variable]:
    """Returns the input's coordinates and their bounds, as the results have them.

    Args:
        arrangement: The input.
        times: The times of the results.
        time_dims: The results' dimension of time, if they have one.
    """
    axes = arrangement.axes
    data = arrangement.data.isel(dict.fromkeys(arrangement.time_dims, times.rows))
    flags = set(flag_coordinates(data, arrangement.options)) - {axes.time, axes.x, axes.y}
    coords: dict[Hashable, xr.Variable] = {}
    for name, coordinate in data.coords.items():
        # NetCDF cannot hold a stacked index; its levels are coordinates too.
        is_stacked_index = coordinate.dims == (name,) and coordinate.to_index().nlevels > 1
        if name in flags or is_stacked_index or LENT in coordinate.attrs:
            continue
        if is_mapping(coordinate):
            if name == mapping_name(data):
                coords[name] = _grid_mapping(coordinate)
            continue

        coordinate = unpack(coordinate)
        extended: _Values | None = _Values(coordinate.dims, coordinate.values)
        if times.is_added.any():
            extended = _with_added_times(arrangement, name, coordinate.variable, times, time_dims)
        if extended is None:
            continue
        values = _stored_values(arrangement, name, coordinate, extended.values)
        attributes = _cf_attributes(arrangement, name, extended, dict(coordinate.attrs))
        coords[name] = xr.Variable(extended.dims, values, _current_attributes(name, attributes))

    if axes.x in coords and axes.y in coords:
        coords = true_degrees(arrangement, coords[axes.x], coords[axes.y], prefix="") | coords
    return _edges_as_bounds(coords, data)


def has_true_degrees(arrangement: Arrangement) -> bool:
    """Whether x and y are longitude and latitude, and neither projected nor about a rotated pole."""
    return arrangement.places.spherical and not is_rotated(arrangement.data[arrangement.axes.x])


def describe_axis(arrangement: Arrangement, name: str, attributes: Mapping) -> dict:
    """Returns the `attributes` of x or y, with those by which other programs recognise it."""
    axes = arrangement.axes
    data = arrangement.data
    if name == axes.x:
        letter, role, direction = "x", "longitude", "east"
    else:
        letter, role, direction = "y", "latitude", "north"
    if axes.spherical and is_rotated(data[axes.x]):
        return {**attributes, "standard_name": f"grid_{role}", "units": "degrees"}
    if axes.spherical:
        return {**attributes, "standard_name": role, "units": f"degrees_{direction}"}
    if mapping_name(data) and "units" in attributes:
        return {"standard_name": f"projection_{letter}_coordinate", **attributes}
    return {"long_name": name, **attributes}


def true_degrees(arrangement: Arrangement, x: xr.Variable, y: xr.Variable, prefix: str) -> dict:
    """Returns the longitude and latitude that CF asks of a grid on projected or rotated axes `x` and `y`.

    They are named `lon` and `lat`, after `prefix`. Other data, and those that cannot be converted, get none.
    """
    data = arrangement.data
    axes = arrangement.axes
    if axes.spherical and not is_rotated(data[axes.x]):
        return {}
    is_grid = x.dims != y.dims and x.ndim == 1 and y.ndim == 1
    names_are_taken = bool({"lon", "lat"} & {*data.dims, *data.coords})
    if mapping_name(data) is None or not is_grid or names_are_taken:
        return {}
    grid_x, grid_y = np.meshgrid(x.values, y.values)
    try:
        longitude, latitude = convert(data, axes.x, grid_x, grid_y, to_degrees=True, remedy="")
    except InputError:
        return {}

    def as_coordinate(degrees: np.ndarray, standard_name: str, units: str) -> xr.Variable:
        degrees = np.where(np.isinf(degrees), np.nan, degrees)  # Places off the globe convert to infinity.
        return xr.Variable((*y.dims, *x.dims), degrees, {"standard_name": standard_name, "units": units})

    return {
        f"{prefix}lon": as_coordinate(longitude, "longitude", "degrees_east"),
        f"{prefix}lat": as_coordinate(latitude, "latitude", "degrees_north"),
    }


def station_coordinate(arrangement: Arrangement) -> Hashable | None:
    """Returns the name of the coordinate that names each station once, if there is one."""
    for name, coordinate in arrangement.data.coords.items():
        if coordinate.dims != arrangement.space_dims or coordinate.ndim != 1:
            continue
        if name in (arrangement.axes.x, arrangement.axes.y):  # SITE_LONGITUDE names no site.
            continue
        holds_names = role_score(name, "station") or "cf_role" in coordinate.attrs
        if holds_names and len(np.unique(coordinate.values)) == coordinate.size:
            return name
    return None


def storable(attributes: Mapping[str, object]) -> dict[str, object]:
    """Converts attributes to what NetCDF can hold, as it reads them back. Those that are None are left out."""
    return {netcdf_name(key): _storable_value(value) for key, value in attributes.items() if value is not None}


def _storable_value(value: object) -> object:
    """Returns a number, a vector of numbers, or text."""
    array = np.asarray(value)
    is_numeric = array.dtype.kind in "biuf" and array.ndim <= 1 and array.size > 0
    if not is_numeric:
        return json.dumps(value, default=str) if isinstance(value, dict | list) else str(value)
    if array.dtype.kind == "b":
        array = array.astype(np.int8)
    return array.ravel()[0] if array.size == 1 else array


def _grid_mapping(mapping: xr.DataArray) -> xr.Variable:
    """Returns the input's grid mapping as the scalar that the results carry."""
    # After a cut, the input's GeoTransform would misplace the grid.
    attributes = {key: value for key, value in mapping.attrs.items() if key != "GeoTransform"}
    return xr.Variable((), np.int32(0), storable(mapping_attributes(attributes)))


def _owner(name: Hashable) -> Hashable:
    """Returns the name of the coordinate that an edge bounds. Any other coordinate is its own owner."""
    if not str(name).startswith(EDGE):
        return name
    owner, _, _side = str(name).removeprefix(EDGE).rpartition("/")
    return owner


def _with_added_times(
    arrangement: Arrangement, name: Hashable, coordinate: xr.Variable, times: ResultTimes, dims: tuple[Hashable, ...]
) -> _Values | None:
    """Carries a coordinate on to the times that the results add, or returns None if it has no place in them.

    `dims` is the results' dimension of time.
    """
    axes = arrangement.axes
    if _owner(name) == axes.time:
        given = coordinate.values.ravel()
        return _Values(dims, times.stamps(given) if name == axes.time else times.edges(given))
    varies_in_time = bool(set(coordinate.dims) & set(arrangement.time_dims))
    if not varies_in_time:
        return _Values(coordinate.dims, coordinate.values)
    (time_dim,) = arrangement.time_dims
    if name in (axes.x, axes.y):
        # Places never move, though a file may repeat them at each time.
        first = coordinate.isel({time_dim: 0})
        return _Values(first.dims, first.values)
    if times.forecast or name == time_dim:  # CF allows no gaps in the coordinate of a dimension.
        return None
    padded = times.padded(coordinate, axis=coordinate.dims.index(time_dim))
    return None if padded is None else _Values(coordinate.dims, padded)


def _stored_values(
    arrangement: Arrangement, name: Hashable, coordinate: xr.DataArray, values: np.ndarray
) -> np.ndarray:
    """Returns a coordinate's `values` with angles in degrees east or north, and with bytes as text."""
    axes = arrangement.axes
    if axes.spherical and _owner(name) in (axes.x, axes.y):
        factor = to_degrees(coordinate)
        if factor != 1:
            values = factor * values
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    return values


def _cf_attributes(arrangement: Arrangement, name: Hashable, coordinate: _Values, attributes: dict) -> dict:
    """Returns a coordinate's `attributes`, with those by which CF recognises an axis of space or time."""
    axes = arrangement.axes
    data = arrangement.data
    owner = _owner(name)
    if owner in (axes.x, axes.y):
        return describe_axis(arrangement, str(owner), attributes)

    is_dimension = coordinate.dims == (name,)
    if is_dimension and mapping_name(data) and data[axes.x].ndim == 2 and "units" in attributes:
        # A projected grid that is modelled in its longitudes and latitudes keeps its own x and y beside them.
        for letter in "xy":
            is_usual_name = role_score(name, letter) == 2
            if is_usual_name and "deg" not in str(attributes["units"]):
                attributes.setdefault("standard_name", f"projection_{letter}_coordinate")
        return attributes

    if name == axes.time and coordinate.values.dtype.kind in "MO":
        # xarray writes the units and the calendar of dates itself.
        return {"standard_name": "time", **attributes, "units": None, "calendar": None}
    if name == axes.time and "units" not in attributes:
        return {"long_name": "step", "units": "1"} | attributes
    return attributes


def _current_attributes(name: Hashable, attributes: dict) -> dict[str, object]:
    """Returns those attributes of a coordinate that still hold in the results, with the name that CF asks for."""
    kept = {key: value for key, value in attributes.items() if key not in _STALE_ATTRIBUTES and key[:1] != "_"}
    if "standard_name" not in kept and "long_name" not in kept:
        kept["long_name"] = name
    return storable(kept)


def _edges_as_bounds(coords: dict[Hashable, xr.Variable], data: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """Replaces the two edges of each coordinate by CF's one variable of bounds, under its name in `data`."""
    for owner in list(coords):
        lower = f"{EDGE}{owner}/0"
        upper = f"{EDGE}{owner}/1"
        if lower in coords and upper in coords:
            bounds_name = data[lower].attrs["bounds"]
            bounds = np.stack([coords[lower].values, coords[upper].values], axis=-1)
            coords[bounds_name] = xr.Variable((*coords[owner].dims, "nv"), bounds)
            coords[owner].attrs["bounds"] = netcdf_name(bounds_name)
    return {name: variable for name, variable in coords.items() if not str(name).startswith(EDGE)}
