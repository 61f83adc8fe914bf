"""The coordinate reference system of a variable, and conversion between it and true degrees."""

import re
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import role_score

if TYPE_CHECKING:
    import pyproj

# The attributes that define a system in a notation other than CF's parameters, in the order in which they are tried.
_DEFINITIONS = ("crs_wkt", "spatial_ref", "esri_pe_string", "proj4", "proj4text", "proj4_params", "epsg_code")
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")


def is_mapping(variable: xr.DataArray | xr.Variable) -> bool:
    """Whether the variable is a CF grid mapping: a holder of attributes that define a system."""
    return variable.size <= 1 and any(key in variable.attrs for key in ("grid_mapping_name", *_DEFINITIONS))


def mapping_name(data: xr.DataArray) -> str | None:
    """Returns the coordinate that defines the system of the grid's own axes."""
    link = str(data.attrs.get("grid_mapping", data.encoding.get("grid_mapping", "")))
    mappings = [str(name) for name in data.coords if is_mapping(data[name])]
    names_in_link = re.findall(r"(\S+):", link) or [link]
    linked = [name for name in names_in_link if name in mappings]
    if linked:
        # CF's long form lists a second system for longitude and latitude.
        projected = [name for name in linked if data[name].attrs.get("grid_mapping_name") != "latitude_longitude"]
        return projected[0] if projected else linked[0]
    if link and len(mappings) == 1:
        return mappings[0]
    # Arithmetic in xarray drops the link to a mapping, and keeps the mapping.
    return next((name for name in mappings if name in ("crs", "spatial_ref")), None)


def is_rotated(x: xr.DataArray) -> bool:
    """Whether a coordinate in degrees is measured from a displaced pole, and so is no true longitude."""
    standard_name = x.attrs.get("standard_name")
    if standard_name == "grid_longitude":
        return True
    return str(x.name).lower() == "rlon" and standard_name != "longitude"


def read_crs(attributes: dict) -> "pyproj.CRS | None":
    """Returns the system that a grid mapping's attributes define, if they define one."""
    import pyproj

    definitions = [attributes[key] for key in _DEFINITIONS if key in attributes]
    for definition in [*definitions, None]:  # None stands for CF's own parameters, which are tried last.
        try:
            return pyproj.CRS.from_cf(attributes) if definition is None else pyproj.CRS(definition)
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
            continue
    return None


def mapping_attributes(attributes: dict) -> dict:
    """Adds CF's parameters to a grid mapping that has only a definition in another notation."""
    attributes = {"long_name": "coordinate reference system", **attributes}
    if "grid_mapping_name" in attributes:
        return attributes
    crs = read_crs(attributes)
    if crs is None:
        return attributes
    parameters = crs.to_cf()
    if parameters.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in parameters:
        pole = float(np.copysign(90, parameters["standard_parallel"]))
        parameters.setdefault("latitude_of_projection_origin", pole)
    return attributes | parameters


def convert(data: xr.DataArray, x_name: str, x: np.ndarray, y: np.ndarray, to_degrees: bool, remedy: str) -> tuple:
    """Converts from the grid's own coordinates to true longitude and latitude, or back.

    Args:
        data: The variable whose grid mapping defines the grid's coordinates.
        x_name: The name of the grid's x, whose units are those of both axes.
        x: The x or the longitude of each point.
        y: The y or the latitude of each point.
        to_degrees: Whether the points are given in the grid's coordinates, and wanted in degrees.
        remedy: What the message advises if the data define no projection.
    """
    import pyproj

    name = mapping_name(data)
    crs = read_crs(data[name].attrs) if name else None
    if crs is None or not (crs.is_projected or crs.is_derived):
        raise InputError(f"The data do not say how {x_name} relates to longitude and latitude; {remedy}.")
    scale = scale_to_crs_units(data[x_name], crs)
    true_degrees = crs.geodetic_crs if crs.is_projected else crs.source_crs
    transformer = pyproj.Transformer.from_crs(true_degrees, crs, always_xy=True)
    if to_degrees:
        return transformer.transform(x * scale, y * scale, direction="INVERSE")
    crs_x, crs_y = transformer.transform(x, y)
    return np.asarray(crs_x) / scale, np.asarray(crs_y) / scale


def scale_to_crs_units(coordinate: xr.DataArray, crs: "pyproj.CRS") -> float:
    """Returns the factor that turns a coordinate's stored numbers into the units of its system."""
    if not crs.is_projected:
        return 1.0
    units = str(coordinate.attrs.get("units", "")).lower()
    if units.startswith("rad"):  # A geostationary satellite's scan angles.
        return float(crs.to_cf().get("perspective_point_height", np.nan))
    if units in _KILOMETRES:
        metres = 1e3
    elif units == "m" or units.startswith("met"):
        metres = 1.0
    else:
        return 1.0
    return metres / crs.axis_info[0].unit_conversion_factor


def are_true_degrees(x: str, y: str) -> bool:
    """Whether the names are those of longitude and latitude."""
    return bool(role_score(x, "longitude") and role_score(y, "latitude"))
