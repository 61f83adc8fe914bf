"""Reads tables that have a row for each time and a column for each station."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import explanatory_names, split_units
from torchffbs.files.notes import counted
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.source import Source
from torchffbs.files.tables.cells import as_text, distinct, is_missing, is_text
from torchffbs.files.tables.coordinates import find_places, read_places
from torchffbs.files.tables.long_form import ADDED, LIMITS, complete_rows, select_rows, tabulate
from torchffbs.files.tables.numbers import (
    decimal_marks,
    detection_limits,
    looks_numeric,
    parse_covariate,
    parse_numbers,
)
from torchffbs.files.tables.sheets import NoHeader, read_frame
from torchffbs.files.tables.time_columns import find_time_columns, parse_time


def open_wide_tables(paths: list[Path], options: ReadOptions) -> Source:
    """Finds each column's station in the list ``places``, and reads the cells as rows of a long table."""
    notes: list[str] = []
    path = Path(str(options.places)).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}; give places= a table of stations with their coordinates.")
    list_options = ReadOptions(x=options.x, y=options.y, decimal=options.decimal, encoding=options.encoding)
    stations = read_frame([path], list_options, notes)
    x, y = find_places(stations, list_options)
    keys = {}
    for name in stations.drop(columns=[x, y]):
        codes, labels = distinct(stations[name])
        keys[name] = [_key(label) for label in labels.to_numpy()[codes]]
    frame = select_rows(_read_data(paths, keys, path, options, notes), options)
    key = max(keys, key=lambda name: len(set(keys[name]) & set(map(_key, frame))))
    columns = [name for name in frame if _key(name) in set(keys[key])]
    listed = np.isin(keys[key], [_key(name) for name in columns])
    stations, names = stations[listed], [name for name, used in zip(keys[key], listed, strict=True) if used]
    places = read_places(stations, x, y, list_options, decimal_marks(stations[x]) | decimal_marks(stations[y]))
    points = pd.DataFrame({label: variable.values for label, variable in places.items()}, names)
    for name, rows in points.groupby(level=0):
        if len(rows.drop_duplicates()) > 1 or rows.isna().any(axis=None):
            raise InputError(f"{path.name} gives the station {name} no single place; mend its coordinates.")

    named = explanatory_names(options, stations)
    own = {x: points.iloc[:, 0].to_numpy(), y: points.iloc[:, 1].to_numpy()}
    for role, name in named.items():
        if name not in own:
            own[name] = parse_covariate(stations[name], options, decimal_marks(stations[x]), role.partition("/")[0])
    explanatory = pd.DataFrame({ADDED + name: own[name] for name in named.values()}, names).groupby(level=0).mean()

    times = find_time_columns(frame.drop(columns=columns), replace(options, variable=None))
    unlisted = [
        name for name in frame if name not in (*columns, *times.values()) and looks_numeric(frame[name], options)
    ]
    if unlisted:
        notes.append(f"The columns {listing(unlisted)} are not in {path.name}, and are left out.")
    if not times and len(frame) > 1:
        raise InputError(f"No column among {listing(frame.drop(columns=columns))} is a time; name it with time=.")
    for name in (times[part] for part in ("date", "year") if part in times and is_text(frame[times[part]])):
        codes, labels = distinct(frame[name])
        # A word such as Total in place of the time marks a row that has none.
        frame = frame.assign(**{name: as_text(codes, labels.where(labels.str.contains(r"\d"), ""))})
    has_value = ~np.all([is_missing(frame[name], options) for name in columns], axis=0)
    frame = complete_rows(frame, list(times.values()), has_value, options, notes) if times else frame
    marks, tally = set().union(*(decimal_marks(frame[name]) for name in columns)), Counter[str]()
    values = np.stack([parse_numbers(frame[name], options, marks, tally=tally) for name in columns], axis=1)

    units = {split_units(name)[1] for name in columns}
    if len(units - {""}) > 1:
        raise InputError(f"The stations differ in their units ({listing(sorted(units))}); convert them to one.")
    variable = options.variable or "value"
    variable += f" ({max(units)})" if max(units) and not split_units(variable)[1] else ""
    which = np.tile(np.arange(len(columns)), len(frame))
    points = points[~points.index.duplicated()].loc[[_key(name) for name in columns]]
    x, y = (f"{label} ({value.attrs['units']})" if value.attrs else label for label, value in places.items())
    long = {x: points.iloc[:, 0].to_numpy()[which], y: points.iloc[:, 1].to_numpy()[which]}
    long["station"] = as_text(which, [split_units(name)[0] for name in columns])
    if times:
        stamps, step = parse_time(frame, times, options, notes)
        long["time"] = np.repeat(stamps[step], len(columns))
    if split_units(variable)[0] in (*places, *long):
        raise InputError(f"{variable} is the name of a coordinate; give the values another with variable=.")
    long |= {name: numbers[points.index].to_numpy()[which] for name, numbers in explanatory.items()}
    long[LIMITS] = np.stack(
        [detection_limits(frame[name], values[:, at]) for at, name in enumerate(columns)], 1
    ).ravel()
    rows = pd.DataFrame({**long, variable: values.ravel()}, frame.index.repeat(len(columns)))
    settled = replace(options, x=x, y=y, time="time" if times else "none", variable=variable, select=None)
    exposure = named.pop("exposure", None)
    covariates = "+".join(ADDED + name for name in named.values())
    settled = replace(settled, covariates=covariates or None, exposure=exposure and ADDED + exposure)
    return tabulate(rows, settled, notes + counted(tally))


def _key(label: str) -> str:
    """Spreadsheets drop the zeros before a number, and R puts an X before it."""
    plain = split_units(label)[0].casefold()
    return str(int(plain.removeprefix("x"))) if plain.removeprefix("x").isdecimal() else plain


def _read_data(
    paths: list[Path], keys: dict[str, list[str]], places: Path, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    known = [set(names) - {""} for names in keys.values()]

    def names_stations(cells: list[str]) -> list[int]:
        names = [_key(cell) for cell in cells]
        found = max(([at for at, name in enumerate(names) if name in listed] for listed in known), key=len, default=[])
        # A row of data may hold stations' numbers by chance, but starts with no word.
        is_heading = not any(character.isdigit() for character in "".join(cells[:1])) or found[:1] == [0]
        return found if len(found) > 1 and is_heading and len({names[at] for at in found}) > len(found) / 2 else []

    try:
        return read_frame(paths, options, notes, names_stations)
    except NoHeader as error:
        raise InputError(
            f"No header of {listing(path.name for path in paths)} names two stations of {places.name} above rows of "
            "numbers; give places= a list that has a column with those headings."
        ) from error
