"""The coordinates under which the results describe the grid of `at=`: its own, with `at_` before their names."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from torchffbs.files.arranging.arrangement import Arrangement, coordinate_values
from torchffbs.files.coordinates.axes import evidence
from torchffbs.files.coordinates.projection import is_rotated, mapping_attributes, mapping_name
from torchffbs.files.coordinates.systems import ReferenceSystem
from torchffbs.files.grids.target_grid import TargetGrid
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.result_coordinates import storable

MAPPING = "at_crs"
_DEGREES = {
    "x": {"standard_name": "longitude", "units": "degrees_east"},
    "y": {"standard_name": "latitude", "units": "degrees_north"},
}


def target_name(name: Hashable) -> str:
    """Returns the results' name for a dimension or a coordinate of the grid."""
    return f"at_{name}"


def grid_coordinates(
    grid: TargetGrid, system: ReferenceSystem, degrees: tuple[np.ndarray, np.ndarray] | None, data: Arrangement
) -> dict[str, xr.Variable]:
    """Returns the grid's coordinates, and its grid mapping if it has one, by their names in the results.

    Args:
        grid: The grid.
        system: What its x and y mean.
        degrees: The longitude and the latitude of each cell, if x and y are not those and they are known.
        data: The input, beside whose coordinates these will stand.
    """
    template = grid.template
    coords = {}
    for dim in grid.dims:
        if dim in template.coords and dim not in (grid.axes.x, grid.axes.y):
            coords[dim] = _index(template[dim], is_projected=mapping_name(template) is not None)
    for letter, name in (("x", grid.axes.x), ("y", grid.axes.y)):
        coords[name] = _axis(template[name], letter, grid, system)
    if degrees is not None and not {"lon", "lat"} & {*coords, *grid.dims}:
        coords["lon"] = xr.Variable(grid.dims, degrees[0], _DEGREES["x"])
        coords["lat"] = xr.Variable(grid.dims, degrees[1], _DEGREES["y"])

    mapping = _grid_mapping(grid)
    taken = _standard_names_of(data, has_mapping=mapping is not None)
    renamed = {}
    for key, coordinate in coords.items():
        attributes = {"long_name": str(coordinate.attrs.get("standard_name", key)).replace("_", " ")}
        attributes |= coordinate.attrs
        if attributes.get("standard_name") in taken:
            del attributes["standard_name"]
        dims = [target_name(dim) for dim in coordinate.dims]
        renamed[target_name(key)] = xr.Variable(dims, coordinate.values, storable(attributes))
    return renamed if mapping is None else renamed | {MAPPING: mapping}


def _axis(coordinate: xr.DataArray, letter: str, grid: TargetGrid, system: ReferenceSystem) -> xr.Variable:
    """Returns the grid's x or y, with the attributes by which other programs recognise it."""
    values = coordinate_values(coordinate, grid.axes.spherical, ReadOptions())
    attributes = {"units": coordinate.attrs.get("units")}
    if system.is_true_degrees:
        attributes = dict(_DEGREES[letter])
    elif system.is_angular or is_rotated(grid.template[grid.axes.x]):
        attributes = {"standard_name": f"grid_{_DEGREES[letter]['standard_name']}", "units": "degrees"}
    elif system.crs is not None:
        metres = system.crs.axis_info[0].unit_conversion_factor
        units = attributes["units"] or ("m" if metres == 1 else f"{metres!r} m")
        attributes = {"standard_name": f"projection_{letter}_coordinate", "units": units}
    if coordinate.dims == (coordinate.name,):
        attributes["axis"] = letter.upper()
    return xr.Variable(values.dims, values.values, attributes)


def _index(coordinate: xr.DataArray, is_projected: bool) -> xr.Variable:
    """Returns the labels along a dimension, such as the projected x of a grid that is placed by its longitudes."""
    attributes = {key: coordinate.attrs[key] for key in ("standard_name", "units") if key in coordinate.attrs}
    for letter in "xy":
        if is_projected and evidence(coordinate.name, coordinate, letter):
            attributes.setdefault("standard_name", f"projection_{letter}_coordinate")
            attributes["axis"] = letter.upper()
    return xr.Variable(coordinate.dims, coordinate.values, attributes)


def _grid_mapping(grid: TargetGrid) -> xr.Variable | None:
    """Returns the grid's mapping as the scalar that the results carry, if it has one."""
    name = mapping_name(grid.template)
    if name is None:
        return None
    # After a cut, a GeoTransform that came with the grid would misplace it.
    attributes = {key: value for key, value in grid.template[name].attrs.items() if key != "GeoTransform"}
    if grid.transform is not None and grid.template[grid.axes.x].ndim == 2:
        a, b, c, d, e, f = grid.transform
        attributes["GeoTransform"] = " ".join(map(repr, (c, a, b, f, d, e)))  # GDAL places a rotated grid by this.
    return xr.Variable((), np.int32(0), storable(mapping_attributes(attributes) | attributes))


def _standard_names_of(data: Arrangement, has_mapping: bool) -> set[str]:
    """Returns the standard names that the input's coordinates keep to themselves.

    The CF checker allows only one variable with each standard name that a mapping refers to.
    """
    input_has_mapping = mapping_name(data.data) is not None
    if not (has_mapping or input_has_mapping):
        return set()
    names = {str(coordinate.attrs.get("standard_name")) for coordinate in data.data.coords.values()}
    if data.axes.spherical or input_has_mapping:
        names |= {"longitude", "latitude"}
    if is_rotated(data.data[data.axes.x]):
        names |= {"grid_longitude", "grid_latitude"}
    elif input_has_mapping and not data.axes.spherical:
        names |= {"projection_x_coordinate", "projection_y_coordinate"}
    return names
