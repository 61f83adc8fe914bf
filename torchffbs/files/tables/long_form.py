"""Reads long-form tables, with a row for each measurement, into a (time, location) array."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.memory_guard import require_memory
from torchffbs.files.names import fit, only, resolve, split_units, words
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.source import Source
from torchffbs.files.tables.numbers import decimal_marks, is_missing, looks_numeric, parse_numbers
from torchffbs.files.tables.sheets import place_columns, read_cells
from torchffbs.files.tables.time_columns import find_time_columns, parse_time
from torchffbs.files.timeline import Timeline
from torchffbs.files.validity import drop_declared, screen_values


def open_tables(paths: list[Path], options: ReadOptions) -> Source:
    """Reads tables that have the same columns, and combines repeated measurements by precision."""
    notes: list[str] = []
    frame = _select_rows(read_frame(paths, options, notes), options)
    x, y = find_places(frame, options)
    times = find_time_columns(frame.drop(columns=[x, y]), options)
    mask = None if options.mask in (None, "observed") else resolve("mask", str(options.mask), frame)
    variance = options.error_variance and resolve("error_variance", options.error_variance, frame)
    name = _choose_value(frame, options, {x, y, mask, variance, *times.values()})
    frame = _complete_rows(frame, [x, y, *times.values()], name, options, notes)

    marks = set().union(*(decimal_marks(frame[column]) for column in (x, y, name)))
    values = parse_numbers(frame[name], options, marks)
    screen_values(values, name, options, notes)
    weights = np.ones(len(frame))
    if variance:
        weights = 1 / check_variance(parse_numbers(frame[variance], options, marks), values, variance)
    weights[np.isnan(values)] = 0

    location, coords = index_places(frame, x, y, options, marks, skip={name, *times.values()})
    step, dims, shape = np.zeros(len(frame), int), ["location"], [location.max() + 1]
    if times:
        stamps, step = np.unique(parse_time(frame, times, options), return_inverse=True)
        if options.time_step is not None:
            stamps, step = _bin_times(stamps, step, options.time_step)
        coords["time"] = xr.Variable("time", stamps)
        dims, shape = ["time", *dims], [len(stamps), *shape]
    size = int(np.prod(shape, dtype=float))
    require_memory(48 * size, f"the table spans {size:,} times and places; give a longer time_step=")
    slot = step * shape[-1] + location
    counts = np.bincount(slot[weights > 0], minlength=size)
    if counts.max() > 1:
        others = frame.drop(columns=[x, y, name, *times.values()])
        _explain_repeats(others[weights > 0], slot[weights > 0], bool(times or options.time), notes)
    total = np.bincount(slot, weights, size)
    total[total == 0] = np.nan
    mean = np.bincount(slot, weights / total[slot] * np.nan_to_num(values), size) + 0 * total

    def array(flat: np.ndarray) -> xr.DataArray:
        return xr.DataArray(flat.reshape(shape), dims=dims, coords=coords)

    label, units = split_units(name)
    cells: xr.DataArray | str | None = options.mask
    if mask:
        wanted = np.nan_to_num(parse_numbers(frame[mask], options, marks)) != 0
        cells = xr.DataArray(np.bincount(location, wanted) > 0, dims="location")
    return Source(
        array(mean).rename(label).assign_attrs({"units": units} if units else {}),
        cells,
        ReadOptions(
            x=split_units(x)[0],
            y=split_units(y)[0],
            time="time" if times else "none",
            time_step=options.time_step,
            missing="none",
        ),
        is_table=True,
        notes=notes,
        error_variance=array(1 / total) if variance else None,
        counts=array(counts) if counts.max() > 1 and not variance else None,
    )


def read_frame(paths: list[Path], options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Returns the files' rows as text, indexed by file name and line."""
    frames = [read_cells(path, options, notes) for path in paths]
    for frame, path in zip(frames, paths, strict=True):
        if different := set(frame) ^ set(frames[0]):
            raise InputError(
                f"{path.name} and {paths[0].name} differ in the columns {listing(sorted(different))}; "
                "give them the same headings."
            )
    return pd.concat(frames, keys=[path.name for path in paths])


def find_places(frame: pd.DataFrame, options: ReadOptions) -> tuple[str, str]:
    """Returns the names of the x and y columns."""
    x, y = place_columns(frame, options)
    if not x:
        raise InputError(f"The coordinates are unclear among {listing(frame)}; name them with x= and y=.")
    return str(only(x, "the longitude or x", "x")), str(only(y, "the latitude or y", "y"))


def index_places(
    frame: pd.DataFrame, x: str, y: str, options: ReadOptions, marks: set[str], skip: set[str]
) -> tuple[np.ndarray, dict[str, xr.Variable]]:
    """Numbers the places in order of appearance; returns each row's, and their coordinates and names."""
    spherical = bool(fit(x, "longitude") and fit(y, "latitude"))
    columns, attributes = {}, {}
    for name, forward, backward in ((x, "east", "west"), (y, "north", "south")):
        values = parse_numbers(frame[name], options, marks, small=spherical)
        drop_declared(values, options)
        label, units = split_units(name)
        if spherical and {backward, backward[0]} & set(words(name)):
            values = -np.abs(values) if np.nanmax(values) <= 0 else -values
        units = f"degrees_{forward}" if spherical else units
        columns[label], attributes[label] = values, {"units": units} if units else {}
    places = pd.DataFrame(columns)
    location = places.groupby(list(places), sort=False, dropna=False).ngroup().to_numpy()
    for name in sorted(set(frame) - skip - {x, y}, key=lambda name: (-fit(name, "station"), name)):
        if fit(name, "station"):
            named = places.assign(**{name: frame[name].to_numpy()})
            finer = named.groupby(list(named), sort=False, dropna=False).ngroup().to_numpy()
            # Two stations may share a place, but a number for each row names no station.
            if finer.max() < 1.5 * (location.max() + 1) and frame[name].nunique() > location.max() / 2:
                places, location = named, finer
                break
    first = places.iloc[np.unique(location, return_index=True)[1]]
    return location, {
        f"{name}_name" if name == "location" else str(name): xr.Variable(
            "location", first[name].to_numpy(float if name in columns else str), attributes.get(name)
        )
        for name in places
    }


def check_variance(variance: np.ndarray, values: np.ndarray, name: object) -> np.ndarray:
    """Returns the variances, with 1 where there is no value; raises unless the others are positive."""
    variance = np.where(np.isnan(values), 1.0, variance)
    wrong = ~((variance > 0) & np.isfinite(variance))
    if wrong.any():
        raise InputError(
            f"{name} is {variance[wrong][0]:g} for a measured value, but a variance must be positive; "
            "mend it, or leave out error_variance=."
        )
    return variance


def _select_rows(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    x, y = find_places(frame, options)
    if len(frame) > 1 and not any(map(str.isdigit, frame[x].iloc[0] + frame[y].iloc[0])):
        units = frame.iloc[0]  # A row of units under the header, once in each file.
        if not is_missing(units[[x, y]], options).any():
            frame = frame[(frame[x] != units[x]).to_numpy()]
            frame = frame.rename(columns={name: f"{name} ({unit})" for name, unit in units.items() if unit})
    for wanted, value in options.selection().items():
        if wanted == "sheet" and wanted not in frame:
            continue
        name = resolve("select", wanted, frame)
        numbers = pd.to_numeric(frame[name].str.replace(",", "."), errors="coerce")
        keep = (frame[name] == value) | (numbers == pd.to_numeric(value, errors="coerce"))
        if not keep.any():
            raise InputError(f"select={wanted}:{value} matches no row; {name} has {listing(frame[name].unique())}.")
        frame = frame[keep.to_numpy()]
    return frame


def _choose_value(frame: pd.DataFrame, options: ReadOptions, taken: set[str | None]) -> str:
    free = [name for name in frame if name not in taken]
    if options.variable is not None:
        return resolve("variable", options.variable, free)
    numeric = [name for name in free if looks_numeric(frame[name], options)]
    labels = ("station", "mask", "year", "month", "day", "day_of_year", "hour", "x", "y")

    def is_label(name: str) -> bool:
        """A word in a longer name is not enough: s.index is a label, and heat_index is not."""
        score = max(fit(name, role) for role in labels)
        return score == 2 or (score == 1 and all(map(str.isdigit, frame[name].unique())))

    likely = [name for name in numeric if not is_label(name)]
    name = only(likely, "the variable", "variable")
    if name is None:
        raise InputError(f"No column among {listing(frame)} holds measurements; name one with variable=.")
    return name


def _complete_rows(
    frame: pd.DataFrame, needed: list[str], value: str, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Drops the rows that lack a time or a place, as a row of totals does."""
    lacking = np.any([is_missing(frame[name], options) for name in needed], axis=0)
    lost = lacking & ~is_missing(frame[value], options)
    if lost.any() or lacking.all():
        file, line = frame.index[lost.argmax()]
        what = f"{lost.sum():,} rows, from line {line} of {file}, have a value but no time or place"
        if lost.mean() > 0.2 or lacking.all():
            raise InputError(f"{what}; fill in {listing(needed)} on every row.")
        notes.append(f"{what}, and are left out.")
    return frame[~lacking]


def _bin_times(stamps: np.ndarray, step: np.ndarray, time_step: str | float) -> tuple[np.ndarray, np.ndarray]:
    """Gives all the times in one step the earliest of them."""
    _, first, inverse = np.unique(Timeline.build(stamps, time_step).index, return_index=True, return_inverse=True)
    return stamps[first], inverse[step]


def _explain_repeats(others: pd.DataFrame, slot: np.ndarray, timed: bool, notes: list[str]) -> None:
    """Raises if rows with one time and place are unlikely to be measurements of one thing."""
    distinct = len(np.unique(slot))
    for name in others:
        if fit(name, "layer") and others[name].groupby(slot).nunique().max() > 1:
            choices = others[name].unique()
            raise InputError(
                f"Rows with one time and place differ in {name} ({listing(choices, 8)}); choose one with "
                f"select={name}:{choices[0]}, or delete that column to combine them."
            )
    if not timed:
        raise InputError(
            f"Places repeat, but no column is a time (the others are {listing(others)}); name it with time=, "
            "or give time=none to combine the rows."
        )
    notes.append(f"{len(slot) - distinct:,} rows repeat a time and place; they are combined by precision.")
