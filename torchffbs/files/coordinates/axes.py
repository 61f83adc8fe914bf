"""Finds the time and space axes of a ``DataArray``, by CF attributes or by usual names."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import fit, only, resolve, words
from torchffbs.files.options import ReadOptions, as_typed, listing

_MARKS: dict[str, dict[str, tuple[str, ...]]] = {
    "longitude": {"standard_name": ("longitude",), "_CoordinateAxisType": ("lon",)},
    "latitude": {"standard_name": ("latitude",), "_CoordinateAxisType": ("lat",)},
    "x": {"standard_name": ("projection_x_coordinate", "grid_longitude"), "axis": ("x",)},
    "y": {"standard_name": ("projection_y_coordinate", "grid_latitude"), "axis": ("y",)},
    "time": {"standard_name": ("time",), "axis": ("t",), "_CoordinateAxisType": ("time",)},
}
# Cell bounds travel with a variable as coordinates named EDGE + "time/0" and so on, which no file can name.
EDGE = "/edge/"
_DIRECTIONS = {"longitude": {"east", "e", "west", "w"}, "latitude": {"north", "n", "south", "s"}}


@dataclass(frozen=True)
class Axes:
    """The names of the coordinates, or of dimensions that have none, in each role."""

    time: str | None
    x: str
    y: str
    spherical: bool


def has_dates(variable: xr.DataArray) -> bool:
    """Whether the variable holds decoded dates, of any calendar."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable.values.flat[0], "timetuple")
    return variable.dtype.kind == "M"


def evidence(name: Hashable, variable: xr.DataArray, role: str) -> int:
    """Scores a variable for a role: attributes count for more than its name."""
    marked = any(str(variable.attrs.get(key, "")).lower() in marks for key, marks in _MARKS[role].items())
    units = words(variable.attrs.get("units", ""))
    if role == "time":
        return 4 * marked + 4 * ("since" in units or units[1:3] == ["as", "y"] or has_dates(variable)) + fit(name, role)
    if role in _DIRECTIONS:
        if units[:1] in (["m"], ["km"], ["meters"], ["metres"]):
            return 0
        degrees = len(units) == 2 and units[0].startswith("deg")
        marked |= degrees and units[1] in _DIRECTIONS[role]
    return 4 * marked + fit(name, role)


def find_time(data: xr.DataArray, options: ReadOptions) -> str | None:
    """Returns the name of the time coordinate, or None."""
    return None if options.time == "none" else _find(data, "time", "time", options.time)


def find_axes(data: xr.DataArray, options: ReadOptions) -> Axes:
    """Finds the axes. Longitude and latitude come before projected coordinates when both are there."""
    for roles in (("longitude", "latitude"), ("x", "y")):
        x, y = _find(data, roles[0], "x", options.x), _find(data, roles[1], "y", options.y)
        if x is not None and y is not None and x != y:
            return Axes(find_time(data, options), x, y, _is_spherical(data, x, y))
    raise InputError(f"No longitude and latitude, or x and y, among {listing(_names(data))}; name them with x= and y=.")


def choose_level(data: xr.DataArray, selection: dict[str, str]) -> xr.DataArray:
    """Keeps the selected entry of each named dimension, as a dimension of length one."""
    for wanted, value in selection.items():
        name = resolve("select", wanted, [name for name in _names(data) if data[name].ndim == 1])
        labels = data[name].values
        found = np.char.strip(labels.astype(str)) == value
        try:
            if labels.dtype.kind in "iuf":  # Levels are often shown rounded, so six digits are enough.
                found = np.isclose(labels, float(value), rtol=1e-5, atol=0)
            elif labels.dtype.kind == "M":
                found = labels == np.datetime64(value)
        except ValueError:
            pass  # Reported below, with the choices.
        if found.sum() != 1:
            raise InputError(f"select={wanted}:{value} matches no single {name}; it has {_levels(labels)}.")
        data = data.isel({data[name].dims[0]: np.flatnonzero(found)})
    return data


def require_single_level(data: xr.DataArray, used: set[Hashable], has_time: bool) -> None:
    """Raises if a dimension other than time and space has several entries."""
    extra = [dim for dim in data.dims if dim not in used and data.sizes[dim] != 1]
    if extra:
        dim = extra[0]
        labels = data[dim].values
        raise InputError(
            f"{data.name} has {len(labels)} entries along {dim} ({_levels(labels)}); choose one with "
            + as_typed("select", "/".join(f"{dim}:{_levels(data[dim].values[:1])}" for dim in extra))
            + ("." if has_time else f", or give time={dim}.")
        )


def _levels(labels: np.ndarray) -> str:
    return listing((f"{label:g}" for label in labels) if labels.dtype.kind == "f" else labels, 8)


def _names(data: xr.DataArray) -> list[str]:
    return [str(name) for name in dict.fromkeys([*data.dims, *data.coords]) if not str(name).startswith(EDGE)]


def _find(data: xr.DataArray, role: str, key: str, given: str | None) -> str | None:
    if given is not None:
        return resolve(key, given, _names(data))
    scores, listed = {}, str(data.encoding.get("coordinates", "")).split()
    for name in _names(data):
        score = evidence(name, data[name], role)
        if score and (role not in _DIRECTIONS or name in data.coords):
            # An axis that varies beats a scalar, such as the reference time of a forecast.
            varies = data[name].size > 1 and (role != "time" or score > 1)
            scores[name] = (varies, role != "time" and name in listed, score, name in data.coords, name in data.dims)
    return only([name for name in scores if scores[name] == max(scores.values())], f"the {role}", key)


def _is_spherical(data: xr.DataArray, x: str, y: str) -> bool:
    if x not in data.coords or y not in data.coords:
        return False
    if evidence(x, data[x], "latitude") and evidence(y, data[y], "longitude"):
        raise InputError(f"x={x} is a latitude and y={y} a longitude; swap x= and y=.")
    in_degrees = all(str(data[name].attrs.get("units", "")).lower().startswith(("deg", "°")) for name in (x, y))
    return in_degrees or bool(evidence(x, data[x], "longitude") and evidence(y, data[y], "latitude"))
