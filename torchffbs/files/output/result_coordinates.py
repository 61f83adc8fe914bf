"""The coordinates of the results: the input's own, described as CF asks."""

import json
from collections.abc import Hashable, Mapping
from contextlib import suppress

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement, to_degrees
from torchffbs.files.coordinates.axes import EDGE
from torchffbs.files.coordinates.names import fit, netcdf_name
from torchffbs.files.coordinates.projection import convert, is_mapping, is_rotated, mapping_attributes, mapping_name
from torchffbs.files.times.timeline import Timeline
from torchffbs.files.values.flags import flag_coordinates
from torchffbs.files.values.validity import PACKING, RANGES, unpack

# These describe the input's storage, or name variables that the results do not have.
_STALE = {*PACKING, *RANGES, "actual_range", "bounds", "climatology", "coordinates", "formula_terms"}
_STALE |= {"ancillary_variables", "cell_measures", "grid_mapping", "missing_value"}


def input_coordinates(
    layout: Arrangement, rows: np.ndarray, future: np.ndarray, time_dims: tuple
) -> dict[Hashable, xr.Variable]:
    """Returns the coordinates and their bounds, at the input's ``rows`` of time and then at the ``future`` stamps."""
    axes, data = layout.axes, layout.data.isel(dict.fromkeys(layout.time_dims, rows))
    coords: dict[Hashable, xr.Variable] = {}
    spent = set(flag_coordinates(data, layout.options)) - {axes.time, axes.x, axes.y}
    for name, coordinate in data.coords.items():
        if name in spent or (coordinate.dims == (name,) and coordinate.to_index().nlevels > 1):
            continue  # NetCDF cannot hold a stacked index; its levels are coordinates too.
        if is_mapping(coordinate):
            if name == mapping_name(data):
                # After a cut, the input's GeoTransform would misplace the grid.
                attributes = {key: value for key, value in coordinate.attrs.items() if key != "GeoTransform"}
                coords[name] = xr.Variable((), np.int32(0), storable(mapping_attributes(attributes)))
            continue
        coordinate = unpack(coordinate)
        dims, values, attributes = coordinate.dims, coordinate.values, dict(coordinate.attrs)
        owner = str(name).removeprefix(EDGE).rpartition("/")[0] if str(name).startswith(EDGE) else name
        if owner == axes.time and len(future):
            later = future if name == owner else _later_edges(values.ravel(), data[owner].values.ravel(), future)
            dims, values = time_dims, np.concatenate([values.ravel(), later])
        elif len(future) and set(dims) & set(layout.time_dims):
            if name not in (axes.x, axes.y):
                continue
            fixed = coordinate.isel({layout.time_dims[0]: 0})
            dims, values = fixed.dims, fixed.values
        if owner in (axes.x, axes.y):
            if axes.spherical and (factor := to_degrees(coordinate)) != 1:
                values = factor * values
            attributes = describe_axis(layout, str(owner), attributes)
        elif dims == (name,) and mapping_name(data) and data[axes.x].ndim == 2 and "units" in attributes:
            for letter in (
                letter for letter in "xy" if fit(name, letter) == 2 and "deg" not in str(attributes["units"])
            ):
                attributes.setdefault("standard_name", f"projection_{letter}_coordinate")
        elif name == axes.time and values.dtype.kind in "MO":
            attributes = {"standard_name": "time", **attributes, "units": None, "calendar": None}
        elif name == axes.time and "units" not in attributes:
            attributes = {"long_name": "step", "units": "1"} | attributes
        if values.dtype.kind == "S":
            values = np.char.decode(values, "utf-8", "replace")
        kept = {key: value for key, value in attributes.items() if key not in _STALE and key[:1] != "_"}
        if not {"standard_name", "long_name"} & set(kept):
            kept["long_name"] = name
        coords[name] = xr.Variable(dims, values, storable(kept))

    if axes.x in coords and axes.y in coords:
        coords = true_degrees(layout, coords[axes.x], coords[axes.y], "") | coords
    for owner in list(coords):
        names = [f"{EDGE}{owner}/{side}" for side in (0, 1)]
        if all(name in coords for name in names):
            label = data[names[0]].attrs["bounds"]
            values = np.stack([coords[name].values for name in names], axis=-1)
            coords[label] = xr.Variable((*coords[owner].dims, "nv"), values)
            coords[owner].attrs["bounds"] = netcdf_name(label)
    return {name: variable for name, variable in coords.items() if not str(name).startswith(EDGE)}


def describe_axis(layout: Arrangement, name: str, attributes: Mapping) -> dict:
    """Returns the attributes by which other programs know x or y."""
    axes, data = layout.axes, layout.data
    letter, role, direction = ("x", "longitude", "east") if name == axes.x else ("y", "latitude", "north")
    if axes.spherical and is_rotated(data[axes.x]):
        return {**attributes, "standard_name": f"grid_{role}", "units": "degrees"}
    if axes.spherical:
        return {**attributes, "standard_name": role, "units": f"degrees_{direction}"}
    if mapping_name(data) and "units" in attributes:
        return {"standard_name": f"projection_{letter}_coordinate", **attributes}
    return {"long_name": name, **attributes}


def true_degrees(layout: Arrangement, x: xr.Variable, y: xr.Variable, prefix: str) -> dict:
    """Returns the longitude and latitude that CF asks of a grid on projected or rotated axes."""
    data, axes = layout.data, layout.axes
    is_own = not axes.spherical or is_rotated(data[axes.x])
    if (
        not is_own
        or mapping_name(data) is None
        or x.dims == y.dims
        or (x.ndim, y.ndim) != (1, 1)
        or {"lon", "lat"} & {*data.dims, *data.coords}
    ):
        return {}
    across, up = np.meshgrid(x.values, y.values)
    try:
        degrees = convert(data, axes.x, across, up, True, "")
    except InputError:
        return {}
    roles = (("lon", "longitude", "degrees_east"), ("lat", "latitude", "degrees_north"))
    return {
        prefix + name: xr.Variable(
            (*y.dims, *x.dims), np.where(np.isinf(values), np.nan, values), {"standard_name": role, "units": units}
        )
        for (name, role, units), values in zip(roles, degrees, strict=True)
    }


def station_label(layout: Arrangement) -> Hashable | None:
    """Returns the coordinate that names each station once, if there is one."""
    for name, label in layout.data.coords.items():
        is_name = label.dims == layout.space_dims and (fit(name, "station") or "cf_role" in label.attrs)
        is_axis = name in (layout.axes.x, layout.axes.y)  # SITE_LONGITUDE names no site.
        if is_name and not is_axis and label.ndim == 1 and len(np.unique(label.values)) == label.size:
            return name
    return None


def storable(attributes: Mapping[str, object]) -> dict[str, object]:
    """Converts attributes to what NetCDF can hold, as it reads them back."""
    stored: dict[str, object] = {}
    for key, value in attributes.items():
        if value is None:
            continue
        array = np.asarray(value)
        if array.dtype.kind in "biuf" and array.ndim <= 1 and array.size:
            array = array.astype(np.int8) if array.dtype.kind == "b" else array
            stored[netcdf_name(key)] = array.ravel()[0] if array.size == 1 else array
        else:
            stored[netcdf_name(key)] = json.dumps(value, default=str) if isinstance(value, dict | list) else str(value)
    return stored


def _later_edges(edges: np.ndarray, stamps: np.ndarray, future: np.ndarray) -> np.ndarray:
    """Carries one side of the time bounds on into a forecast: by months if it is monthly, else with the stamps."""
    with suppress(InputError):
        if (timeline := Timeline.build(edges)).monthly:
            return timeline.step_stamps(len(future))[-len(future) :]
    last = stamps.argmax()
    return future + (edges[last] - stamps[last])
