"""Reads tables that have a row for each time and a column for each station.

The key `places` names a second table, the *station list*, which gives the coordinates. A column is matched to its
station by an *identifier*: a name or a code, reduced to what survives a spreadsheet.
"""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import explanatory_names, split_sensor, split_units
from torchffbs.files.notes import counted
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.source import Source
from torchffbs.files.tables.cells import as_text, distinct, is_missing, is_text
from torchffbs.files.tables.coordinates import find_places, read_places
from torchffbs.files.tables.long_form import EXPLANATORY_PREFIX, LIMITS_COLUMN, tabulate
from torchffbs.files.tables.numbers import (
    decimal_marks,
    decimal_marks_in,
    detection_limits,
    looks_numeric,
    parse_covariate,
    parse_numbers,
)
from torchffbs.files.tables.row_times import parse_time
from torchffbs.files.tables.rows import complete_rows, select_rows
from torchffbs.files.tables.sheets import NoHeader, read_frame
from torchffbs.files.tables.time_columns import find_time_columns


@dataclass(frozen=True)
class _StationList:
    """The table that the key `places` names.

    Attributes:
        path: The file.
        frame: The rows, with a station in each.
        x: The column of longitude, or of a projected x.
        y: The column of latitude, or of a projected y.
        options: Those of the user's keys that also hold for this file.
        identifiers: For each of the other columns, its cells as identifiers.
    """

    path: Path
    frame: pd.DataFrame
    x: str
    y: str
    options: ReadOptions
    identifiers: dict[str, list[str]]


@dataclass(frozen=True)
class _StationColumns:
    """The columns of the data that belong to stations, with what the station list says of each.

    Attributes:
        headings: The heading of each such column.
        coordinates: The x and the y of each column's station, under headings that state their units.
        coordinate_names: The names of the two coordinates, without their units.
        explanatory: The covariates and the exposure of each column's station, by their headings in the list.
        explanatory_names: Those headings, under the keys of `Source.companions`.
        sensor: The instrument of each column's station, under its heading in the list. Empty without a sensor.
    """

    headings: list[str]
    coordinates: dict[str, np.ndarray]
    coordinate_names: list[str]
    explanatory: dict[str, np.ndarray]
    explanatory_names: dict[str, str]
    sensor: dict[str, list[str]]


def open_wide_tables(paths: list[Path], options: ReadOptions) -> Source:
    """Finds each column's station in the list `places`, and reads the cells as rows of a long table."""
    notes: list[str] = []
    station_list = _read_station_list(options, notes)
    frame = select_rows(_read_data(paths, station_list, options, notes), options)
    stations = _match_stations(list(frame), station_list, options)
    headings = stations.headings

    times = _find_times(frame, headings, station_list.path, options, notes)
    if times:
        frame = _dated_rows(frame, times, headings, options, notes)
    marks = decimal_marks_in(frame, headings)
    tally = Counter[str]()
    values = np.stack([parse_numbers(frame[name], options, marks, tally=tally) for name in headings], axis=1)
    variable = _value_heading(headings, options)

    # The long table runs through all the stations at the first time, then at the second, and so on.
    station_of_row = np.tile(np.arange(len(headings)), len(frame))
    columns = {name: numbers[station_of_row] for name, numbers in stations.coordinates.items()}
    columns["station"] = as_text(station_of_row, [_without_units(name) for name in headings])
    for name, instruments in stations.sensor.items():
        columns[name] = as_text(station_of_row, instruments)
    if times:
        stamps, step = parse_time(frame, times, options, notes)
        columns["time"] = np.repeat(stamps[step], len(headings))
    if _without_units(variable) in (*stations.coordinate_names, *columns):
        raise InputError(f"{variable} is the name of a coordinate; give the values another with variable=.")
    for name, numbers in stations.explanatory.items():
        columns[EXPLANATORY_PREFIX + name] = numbers[station_of_row]
    columns[LIMITS_COLUMN] = _detection_limits(frame, headings, values).ravel()
    columns[variable] = values.ravel()

    long_table = pd.DataFrame(columns, frame.index.repeat(len(headings)))
    long_options = _long_options(options, stations, variable, has_time=bool(times))
    (source,) = tabulate(long_table, [long_options], notes + counted(tally))
    return source


def _without_units(heading: str) -> str:
    """Returns `Ozone` for the heading `Ozone (ppb)`."""
    name, _ = split_units(heading)
    return name


def _identifier(label: str) -> str:
    """Returns a station's name or code in the form in which a heading and a cell of the list are compared."""
    plain = _without_units(label).casefold()
    # Spreadsheets drop the zeros before a number, and R puts an X before it.
    digits = plain.removeprefix("x")
    return str(int(digits)) if digits.isdecimal() else plain


def _read_station_list(options: ReadOptions, notes: list[str]) -> _StationList:
    """Reads the table that the key `places` names."""
    path = Path(str(options.places)).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}; give places= a table of stations with their coordinates.")
    list_options = ReadOptions(x=options.x, y=options.y, decimal=options.decimal, encoding=options.encoding)
    frame = read_frame([path], list_options, notes)
    x, y = find_places(frame, list_options)
    identifiers = {}
    for name in frame.drop(columns=[x, y]):
        codes, labels = distinct(frame[name])
        identifiers[name] = [_identifier(label) for label in labels.to_numpy()[codes]]
    return _StationList(path=path, frame=frame, x=x, y=y, options=list_options, identifiers=identifiers)


def _read_data(paths: list[Path], station_list: _StationList, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Returns the rows of the data, under the header that names several of the listed stations."""
    identifier_sets = [set(identifiers) - {""} for identifiers in station_list.identifiers.values()]

    def names_stations(cells: list[str]) -> list[int]:
        identifiers = [_identifier(cell) for cell in cells]
        positions: list[int] = []
        for listed in identifier_sets:
            matching = [position for position, identifier in enumerate(identifiers) if identifier in listed]
            if len(matching) > len(positions):
                positions = matching
        if len(positions) < 2:
            return []
        # A row of data may hold stations' numbers by chance, but starts with no word.
        starts_as_header = positions[0] == 0 or not any(character.isdigit() for character in cells[0])
        mostly_distinct = len({identifiers[position] for position in positions}) > len(positions) / 2
        return positions if starts_as_header and mostly_distinct else []

    try:
        return read_frame(paths, options, notes, names_stations)
    except NoHeader as error:
        raise InputError(
            f"No header of {listing(path.name for path in paths)} names two stations of {station_list.path.name} "
            "above rows of numbers; give places= a list that has a column with those headings."
        ) from error


def _match_stations(all_headings: list[str], station_list: _StationList, options: ReadOptions) -> _StationColumns:
    """Finds the data's columns that belong to listed stations, by the column of the list that matches the most."""
    in_header = {_identifier(name) for name in all_headings}
    identifiers = max(station_list.identifiers.values(), key=lambda column: len(set(column) & in_header))
    listed = set(identifiers)
    headings = [name for name in all_headings if _identifier(name) in listed]
    if not headings:
        raise InputError(
            f"None of the columns {listing(all_headings)} is a station of {station_list.path.name}; give each "
            "column its units once, in its heading or in the row below."
        )
    station_of_column = [_identifier(name) for name in headings]

    is_used = np.isin(identifiers, station_of_column)
    rows = station_list.frame[is_used]
    station_of_row = [identifier for identifier, used in zip(identifiers, is_used, strict=True) if used]
    x, y = station_list.x, station_list.y
    places = read_places(rows, x, y, station_list.options, decimal_marks_in(rows, [x, y]))
    points = pd.DataFrame({name: variable.values for name, variable in places.items()}, station_of_row)
    _require_single_places(points, station_list.path)

    names = explanatory_names(options, rows)
    parsed = {x: points.iloc[:, 0].to_numpy(), y: points.iloc[:, 1].to_numpy()}
    for key, name in names.items():
        if name not in parsed:
            option, _, _ = key.partition("/")
            parsed[name] = parse_covariate(rows[name], options, decimal_marks(rows[x]), option)

    # A station may be listed several times.
    explanatory = pd.DataFrame({name: parsed[name] for name in names.values()}, station_of_row).groupby(level=0).mean()
    points = points[~points.index.duplicated()].loc[station_of_column]
    coordinates = {}
    for name, variable in places.items():
        heading = f"{name} ({variable.attrs['units']})" if variable.attrs else name
        coordinates[heading] = points[name].to_numpy()
    return _StationColumns(
        headings=headings,
        coordinates=coordinates,
        coordinate_names=list(places),
        explanatory={name: numbers[points.index].to_numpy() for name, numbers in explanatory.items()},
        explanatory_names=names,
        sensor=_read_sensor(rows, station_of_row, station_of_column, options),
    )


def _read_sensor(
    rows: pd.DataFrame, station_of_row: list[str], station_of_column: list[str], options: ReadOptions
) -> dict[str, list[str]]:
    """Returns the instrument of each column's station, under the heading that `sensor` names among the list's rows."""
    if options.sensor is None:
        return {}
    name, _ = split_sensor(options.sensor, rows)
    codes, labels = distinct(rows[name])
    instrument_of_station: dict[str, str] = {}
    for station, label in zip(station_of_row, labels.to_numpy()[codes], strict=True):
        if instrument_of_station.setdefault(station, label) != label:
            raise InputError(f"The list of places= gives the station {station} more than one {name}; list it once.")
    return {name: [instrument_of_station[station] for station in station_of_column]}


def _require_single_places(points: pd.DataFrame, list_path: Path) -> None:
    """Raises if a station, by which `points` is indexed, has several positions or lacks a coordinate."""
    for station, rows in points.groupby(level=0):
        if len(rows.drop_duplicates()) > 1 or rows.isna().any(axis=None):
            raise InputError(f"{list_path.name} gives the station {station} no single place; mend its coordinates.")


def _find_times(
    frame: pd.DataFrame, headings: list[str], list_path: Path, options: ReadOptions, notes: list[str]
) -> dict[str, str]:
    """Returns the column for each part of the time, among those beside the stations' `headings`."""
    others = frame.drop(columns=headings)
    times = find_time_columns(others, replace(options, variable=None))
    unlisted = [name for name in others if name not in times.values() and looks_numeric(others[name], options)]
    if unlisted:
        notes.append(f"The columns {listing(unlisted)} are not in {list_path.name}, and are left out.")
    if not times and len(frame) > 1:
        raise InputError(f"No column among {listing(others)} is a time; name it with time=.")
    return times


def _dated_rows(
    frame: pd.DataFrame, times: dict[str, str], headings: list[str], options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Drops the rows that have no time, and notes those of them that have a value under any of `headings`."""
    for part in ("date", "year"):
        if part in times and is_text(frame[times[part]]):
            codes, labels = distinct(frame[times[part]])
            # A word such as Total in place of the time marks a row that has none.
            labels = labels.where(labels.str.contains(r"\d"), "")
            frame = frame.assign(**{times[part]: as_text(codes, labels)})
    has_value = ~np.all([is_missing(frame[name], options) for name in headings], axis=0)
    return complete_rows(frame, list(times.values()), has_value, options, notes)


def _value_heading(headings: list[str], options: ReadOptions) -> str:
    """Returns the heading for the long table's values, with the units that the stations' `headings` state."""
    all_units = {units for _, units in map(split_units, headings)}
    stated_units = all_units - {""}
    if len(stated_units) > 1:
        raise InputError(f"The stations differ in their units ({listing(sorted(all_units))}); convert them to one.")
    variable = options.variable or "value"
    _, variable_units = split_units(variable)
    if stated_units and not variable_units:
        return f"{variable} ({stated_units.pop()})"
    return variable


def _detection_limits(frame: pd.DataFrame, headings: list[str], values: np.ndarray) -> np.ndarray:
    """Returns the limit of each of the `(rows, stations)` values that is at or below one, and NaN for the others."""
    limits = [detection_limits(frame[name], values[:, station]) for station, name in enumerate(headings)]
    return np.stack(limits, axis=1)


def _long_options(options: ReadOptions, stations: _StationColumns, variable: str, has_time: bool) -> ReadOptions:
    """Returns the options by which to read the long table, with each key naming one of its columns."""
    x, y = stations.coordinates
    explanatory = {key: EXPLANATORY_PREFIX + name for key, name in stations.explanatory_names.items()}
    exposure = explanatory.pop("exposure", None)
    return replace(
        options,
        x=x,
        y=y,
        time="time" if has_time else "none",
        variable=variable,
        select=None,
        covariates="+".join(explanatory.values()) or None,
        exposure=exposure,
    )
