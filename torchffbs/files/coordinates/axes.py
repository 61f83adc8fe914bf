"""Finds the time and space axes of a `DataArray`, by CF attributes or by usual names."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.levels import levels_meant, too_rounded
from torchffbs.files.coordinates.names import matches, resolve, role_score, single_candidate, words
from torchffbs.files.options import ReadOptions, as_typed, listing

# For each role, the attributes that mark a variable as having it, and their values in lower case.
_MARKS: dict[str, dict[str, tuple[str, ...]]] = {
    "longitude": {"standard_name": ("longitude",), "_CoordinateAxisType": ("lon",)},
    "latitude": {"standard_name": ("latitude",), "_CoordinateAxisType": ("lat",)},
    "x": {"standard_name": ("projection_x_coordinate", "grid_longitude"), "axis": ("x",)},
    "y": {"standard_name": ("projection_y_coordinate", "grid_latitude"), "axis": ("y",)},
    "time": {"standard_name": ("time",), "axis": ("t",), "_CoordinateAxisType": ("time",)},
}
_ATTRIBUTE_SCORE = 4  # An attribute outweighs any name, which scores at most 2.
# The second word of the units of each angle, as in degrees_east.
_DIRECTIONS = {"longitude": {"east", "e", "west", "w"}, "latitude": {"north", "n", "south", "s"}}
# Cell bounds travel with a variable as coordinates named EDGE + "time/0" and so on, which no file can name.
EDGE = "/edge/"


@dataclass(frozen=True)
class Axes:
    """The names of a variable's time, x and y: coordinates, or dimensions that have none.

    Attributes:
        time: The name of the time, or None if there is none.
        x: The name of the longitude, or of the projected x.
        y: The name of the latitude, or of the projected y.
        spherical: Whether x and y are angles on the sphere.
    """

    time: str | None
    x: str
    y: str
    spherical: bool


class _Rank(NamedTuple):
    """How good a candidate is for a role. Candidates are compared by these fields, in this order."""

    varies: bool
    is_listed_as_coordinate: bool
    evidence: int
    has_values: bool
    is_dimension: bool


def has_dates(variable: xr.DataArray) -> bool:
    """Whether the variable holds decoded dates, of any calendar."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable.values.flat[0], "timetuple")
    return variable.dtype.kind == "M"


def evidence(name: Hashable, variable: xr.DataArray, role: str) -> int:
    """Scores a variable for a role such as `latitude`, with 0 for none. Attributes count for more than its name."""
    is_marked = any(str(variable.attrs.get(key, "")).lower() in marks for key, marks in _MARKS[role].items())
    units = words(variable.attrs.get("units", ""))
    score = role_score(name, role)
    if role == "time":
        has_date_units = "since" in units or units[1:3] == ["as", "y"]  # As in "day as %Y%m%d".
        if has_date_units or has_dates(variable):
            score += _ATTRIBUTE_SCORE
    elif role in _DIRECTIONS:
        if units and units[0] in ("m", "km", "meters", "metres"):
            return 0
        if len(units) == 2 and units[0].startswith("deg") and units[1] in _DIRECTIONS[role]:
            is_marked = True
    if is_marked:
        score += _ATTRIBUTE_SCORE
    return score


def find_time(data: xr.DataArray, options: ReadOptions) -> str | None:
    """Returns the name of the time coordinate, or None."""
    if options.time == "none":
        return None
    return _find(data, role="time", key="time", chosen=options.time)


def find_axes(data: xr.DataArray, options: ReadOptions) -> Axes:
    """Finds the time, x and y. Longitude and latitude come before projected coordinates when both are there."""
    for x_role, y_role in (("longitude", "latitude"), ("x", "y")):
        x = _find(data, role=x_role, key="x", chosen=options.x)
        y = _find(data, role=y_role, key="y", chosen=options.y)
        if x is not None and y is not None and x != y:
            return Axes(time=find_time(data, options), x=x, y=y, spherical=_is_spherical(data, x, y))
    raise InputError(f"No longitude and latitude, or x and y, among {listing(_names(data))}; name them with x= and y=.")


def choose_level(data: xr.DataArray, selection: dict[str, str]) -> xr.DataArray:
    """Keeps the selected entry of each named dimension, as a dimension of length one."""
    for wanted, value in selection.items():
        candidates = [name for name in _names(data) if data[name].ndim == 1]
        name = resolve("select", wanted, candidates)
        labels = data[name].values
        is_selected = _equals_text(labels, value)
        if is_selected.sum() > 1 and len(np.unique(labels[is_selected])) > 1:
            raise too_rounded(wanted, value, labels[is_selected])
        if is_selected.sum() != 1:
            raise InputError(f"select={wanted}:{value} matches no single {name}; it has {_list_levels(labels)}.")
        (dim,) = data[name].dims
        data = data.isel({dim: np.flatnonzero(is_selected)})
    return data


def choose_level_if_present(data: xr.DataArray, selection: dict[str, str]) -> xr.DataArray:
    """Keeps the selected entry of each named dimension that the array has. A mask, say, may have none of them."""
    applicable = {name: value for name, value in selection.items() if matches(name, data.dims)}
    return choose_level(data, applicable)


def require_single_level(data: xr.DataArray, used: set[Hashable], has_time: bool) -> None:
    """Raises if a dimension other than those `used` for time and space has several entries."""
    level_dims = [dim for dim in data.dims if dim not in used and data.sizes[dim] != 1]
    if not level_dims:
        return
    first_dim = level_dims[0]
    labels = data[first_dim].values
    first_entries = [f"{dim}:{_list_levels(data[dim].values[:1])}" for dim in level_dims]
    remedy = f"choose one with {as_typed('select', '/'.join(first_entries))}"
    if not has_time:
        remedy += f", or give time={first_dim}"
    raise InputError(f"{data.name} has {len(labels)} entries along {first_dim} ({_list_levels(labels)}); {remedy}.")


def _equals_text(labels: np.ndarray, text: str) -> np.ndarray:
    """Returns which labels are the number, the date or the word that the user typed."""
    if labels.dtype.kind in "iuf":
        return levels_meant(labels, text)
    with suppress(ValueError):  # A text that is no date matches none, which the caller reports.
        if labels.dtype.kind == "M":
            return labels == np.datetime64(text)
    return np.char.strip(labels.astype(str)) == text


def _list_levels(labels: np.ndarray) -> str:
    if labels.dtype.kind == "f":
        return listing([f"{label:g}" for label in labels], most=8)
    return listing(labels, most=8)


def _names(data: xr.DataArray) -> list[str]:
    """Returns the names of the dimensions and coordinates, each once, and without the cell bounds."""
    names = dict.fromkeys([*data.dims, *data.coords])
    return [str(name) for name in names if not str(name).startswith(EDGE)]


def _find(data: xr.DataArray, role: str, key: str, chosen: str | None) -> str | None:
    """Returns the axis that the user has `chosen` with `key`, or else the best for the role, if there is one."""
    if chosen is not None:
        return resolve(key, chosen, _names(data))
    listed_coordinates = str(data.encoding.get("coordinates", "")).split()
    ranks = {}
    for name in _names(data):
        score = evidence(name, data[name], role)
        has_values = name in data.coords
        if not score or (role in _DIRECTIONS and not has_values):
            continue
        ranks[name] = _Rank(
            # An axis that varies beats a scalar, such as the reference time of a forecast.
            varies=data[name].size > 1 and (role != "time" or score > 1),
            is_listed_as_coordinate=role != "time" and name in listed_coordinates,
            evidence=score,
            has_values=has_values,
            is_dimension=name in data.dims,
        )
    best_rank = max(ranks.values(), default=None)
    best = [name for name, rank in ranks.items() if rank == best_rank]
    return single_candidate(best, f"the {role}", key)


def _is_spherical(data: xr.DataArray, x: str, y: str) -> bool:
    """Whether the axes named x and y are angles on the sphere; raises if they are swapped."""
    if x not in data.coords or y not in data.coords:
        return False
    if evidence(x, data[x], "latitude") and evidence(y, data[y], "longitude"):
        raise InputError(f"x={x} is a latitude and y={y} a longitude; swap x= and y=.")
    if _is_in_degrees(data[x]) and _is_in_degrees(data[y]):
        return True
    return bool(evidence(x, data[x], "longitude") and evidence(y, data[y], "latitude"))


def _is_in_degrees(coordinate: xr.DataArray) -> bool:
    units = str(coordinate.attrs.get("units", ""))
    return units.lower().startswith(("deg", "°"))
