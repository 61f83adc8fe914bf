"""Reads a table's coordinates, and tells which rows are at one place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import role_score, single_candidate, split_units
from torchffbs.files.coordinates.projection import are_true_degrees
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.tables.cells import distinct, group_rows
from torchffbs.files.tables.degrees import EAST_WEST, NORTH_SOUTH, parse_degrees
from torchffbs.files.tables.moved_stations import UNNAMED, merge_moved
from torchffbs.files.tables.numbers import parse_numbers
from torchffbs.files.tables.sheets import place_columns
from torchffbs.files.values.validity import drop_declared


class _Stations(NamedTuple):
    """The stations into which a column of names divides the rows.

    Attributes:
        of_row: `(rows,)`. The number of each row's station.
        typical_row: `(stations,)`. The row that gives each station its coordinates.
        names: `(stations,)`. The name of each station.
        notes: What to tell the user about stations that move, or that share a name.
    """

    of_row: np.ndarray
    typical_row: np.ndarray
    names: np.ndarray
    notes: list[str]


def find_places(frame: pd.DataFrame, options: ReadOptions) -> tuple[str, str]:
    """Returns the names of the x and y columns."""
    x_candidates, y_candidates = place_columns(frame, options)
    if not x_candidates:
        raise InputError(f"The coordinates are unclear among {listing(frame)}; name them with x= and y=.")
    x = single_candidate(x_candidates, "the longitude or x", "x")
    y = single_candidate(y_candidates, "the latitude or y", "y")
    return str(x), str(y)


def read_places(frame: pd.DataFrame, x: str, y: str, options: ReadOptions, marks: set[str]) -> dict[str, xr.Variable]:
    """Returns each row's x and y, as degrees east and north if they are longitude and latitude."""
    spherical = are_true_degrees(x, y)
    places = {}
    for name, partner, directions in ((x, y, EAST_WEST), (y, x, NORTH_SOUTH)):
        label, units = split_units(name)
        if spherical:
            values = parse_degrees(frame, name, partner=partner, directions=directions, options=options, marks=marks)
            units = f"degrees_{directions.positive}"
        else:
            values = parse_numbers(frame[name], options, marks)
            drop_declared(values, options)
        places[label] = xr.Variable("location", values, {"units": units} if units else {})
    return places


def index_places(
    frame: pd.DataFrame,
    places: dict[str, xr.Variable],
    labels: Sequence[str],
    step: np.ndarray | None = None,
    notes: list[str] | None = None,
) -> tuple[np.ndarray, dict[str, xr.Variable]]:
    """Numbers the places in order of appearance; returns each row's number, and their coordinates and names.

    Args:
        frame: The rows.
        places: Each row's x and y, from `read_places`.
        labels: The columns that may name stations, the likeliest first.
        step: The number of each row's time. With it, a station whose coordinates vary a little is one place.
        notes: Gets a note of such stations, and of names that are at places far apart.
    """
    location, typical_row = group_rows(*[variable.values for variable in places.values()])
    names = {}
    for label in labels:
        stations = _find_stations(frame[label], places, location, typical_row, step)
        if stations is None:
            continue
        location = stations.of_row
        typical_row = stations.typical_row
        # A coordinate cannot take the name of a dimension.
        coordinate = f"{label}_name" if label in ("location", "time") else label
        names[coordinate] = xr.Variable("location", stations.names)
        if notes is not None:
            notes.extend(stations.notes)
        break
    coordinates = {name: variable[typical_row] for name, variable in places.items()}
    return location, coordinates | names


def station_columns(names: Sequence[str]) -> list[str]:
    """Returns the columns that may name stations, the likeliest first."""
    candidates = [name for name in names if role_score(name, "station")]
    return sorted(candidates, key=lambda name: (-role_score(name, "station"), name))


def _find_stations(
    cells: pd.Series,
    places: dict[str, xr.Variable],
    position: np.ndarray,
    first_at_position: np.ndarray,
    step: np.ndarray | None,
) -> _Stations | None:
    """Returns the stations that a column names, or None if it has too many or too few names for the positions.

    Args:
        cells: The column that may name stations.
        places: Each row's x and y.
        position: The number of each row's distinct x and y.
        first_at_position: The first row at each of those positions.
        step: The number of each row's time, or None to merge no positions.
    """
    # A site is a distinct pair of a position and a name.
    name_of_row, names = distinct(cells)
    one_name_each = np.array_equal(name_of_row[first_at_position][position], name_of_row)
    if one_name_each:
        site_of_row, first_at_site = position, first_at_position
    else:
        site_of_row, first_at_site = group_rows(position, name_of_row)
    site_count = len(first_at_site)
    # Two stations may share a place, but a number for each row names no station.
    if site_count >= 1.5 * len(first_at_position):
        return None

    station_of_site = np.arange(site_count)
    typical_row = first_at_site
    if step is not None and len(names) < site_count:
        x, *_ = places.values()
        name_of_site = name_of_row[first_at_site]
        station_of_site, best_site = merge_moved(
            np.stack([variable.values[first_at_site] for variable in places.values()], axis=1),
            name_of_site=np.where(names.to_numpy()[name_of_site] == "", UNNAMED, name_of_site),
            site_of_row=site_of_row,
            step=step,
            spherical=x.attrs.get("units") == "degrees_east",
        )
        typical_row = first_at_site[best_site]

    station_count = len(typical_row)
    some_moved = station_count < site_count
    names_tell_stations_apart = len(names) > station_count / 2 or (some_moved and len(names) > 1)
    if not names_tell_stations_apart:
        return None

    name_of_station = name_of_row[typical_row]
    notes = []
    if some_moved:
        has_moved = np.bincount(station_of_site) > 1
        moved = names.to_numpy()[name_of_station[has_moved]]
        notes.append(f"The coordinates of {listing(moved, 3)} vary; each station is one place, its most precise.")
    if len(names) < station_count:
        notes.append(f"Some names in {cells.name} are at places far apart, which count as separate stations.")
    return _Stations(
        of_row=station_of_site[site_of_row],
        typical_row=typical_row,
        names=names.to_numpy(str)[name_of_station],
        notes=notes,
    )
