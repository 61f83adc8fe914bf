"""The coordinate reference system of a variable, and conversion between it and true degrees."""

import re
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import fit

if TYPE_CHECKING:
    import pyproj

_DEFINITIONS = ("crs_wkt", "spatial_ref", "esri_pe_string", "proj4", "proj4text", "proj4_params", "epsg_code")
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")


def is_mapping(variable: xr.DataArray | xr.Variable) -> bool:
    """Whether the variable is a CF grid mapping: a holder of attributes that define a system."""
    return variable.size <= 1 and any(key in variable.attrs for key in ("grid_mapping_name", *_DEFINITIONS))


def mapping_name(data: xr.DataArray) -> str | None:
    """Returns the coordinate that defines the system of the grid's own axes."""
    stated = str(data.attrs.get("grid_mapping", data.encoding.get("grid_mapping", "")))
    present = [str(name) for name in data.coords if is_mapping(data[name])]
    named = [name for name in re.findall(r"(\S+):", stated) or [stated] if name in present]
    # CF's long form lists a second system for longitude and latitude.
    named.sort(key=lambda name: data[name].attrs.get("grid_mapping_name") == "latitude_longitude")
    # Arithmetic in xarray drops the link to a mapping, and keeps the mapping.
    usual = [name for name in present if name in ("crs", "spatial_ref") or (stated and len(present) == 1)]
    return next(iter(named + usual), None)


def is_rotated(x: xr.DataArray) -> bool:
    """Whether a coordinate in degrees is measured from a displaced pole, and so is no true longitude."""
    return x.attrs.get("standard_name") == "grid_longitude" or (
        str(x.name).lower() == "rlon" and x.attrs.get("standard_name") != "longitude"
    )


def read_crs(attributes: dict) -> "pyproj.CRS | None":
    """Returns the system that a grid mapping's attributes define, if they define one."""
    import pyproj

    for definition in (*(attributes[key] for key in _DEFINITIONS if key in attributes), None):
        try:
            return pyproj.CRS.from_cf(attributes) if definition is None else pyproj.CRS(definition)
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
            continue
    return None


def mapping_attributes(attributes: dict) -> dict:
    """Adds CF's parameters to a grid mapping that has only a definition in another notation."""
    attributes = {"long_name": "coordinate reference system", **attributes}
    crs = None if "grid_mapping_name" in attributes else read_crs(attributes)
    if crs is None:
        return attributes
    found = crs.to_cf()
    if found.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in found:
        found.setdefault("latitude_of_projection_origin", float(np.copysign(90, found["standard_parallel"])))
    return attributes | found


def convert(data: xr.DataArray, x_name: str, x: np.ndarray, y: np.ndarray, to_degrees: bool, remedy: str) -> tuple:
    """Converts from the grid's own coordinates to true longitude and latitude, or back."""
    import pyproj

    name = mapping_name(data)
    crs = read_crs(data[name].attrs) if name else None
    if crs is None or not (crs.is_projected or crs.is_derived):
        raise InputError(f"The data do not say how {x_name} relates to longitude and latitude; {remedy}.")
    units, scale = str(data[x_name].attrs.get("units", "")).lower(), 1.0
    if crs.is_projected and units.startswith("rad"):  # A geostationary satellite's scan angles.
        scale = float(crs.to_cf().get("perspective_point_height", np.nan))
    elif crs.is_projected and (units in _KILOMETRES or units == "m" or units.startswith("met")):
        scale = (1e3 if units in _KILOMETRES else 1.0) / crs.axis_info[0].unit_conversion_factor
    base = crs.geodetic_crs if crs.is_projected else crs.source_crs
    transformer = pyproj.Transformer.from_crs(base, crs, always_xy=True)
    if to_degrees:
        return transformer.transform(x * scale, y * scale, direction="INVERSE")
    return tuple(np.asarray(values) / scale for values in transformer.transform(x, y))


def are_true_degrees(x: str, y: str) -> bool:
    """Whether the names are those of longitude and latitude."""
    return bool(fit(x, "longitude") and fit(y, "latitude"))
