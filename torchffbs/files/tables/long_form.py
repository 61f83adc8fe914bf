"""Reads long-form tables, with a row for each measurement, into a (time, location) array."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.arranging.extent import empty_region, in_period, in_region
from torchffbs.files.coordinates.names import (
    explanatory_names,
    fit,
    matches,
    only,
    require_kind_of_error,
    require_other_than,
    resolve,
    split_units,
)
from torchffbs.files.coordinates.projection import are_true_degrees
from torchffbs.files.loading.combining import as_variance, average
from torchffbs.files.notes import counted
from torchffbs.files.options import ReadOptions, as_typed, listing
from torchffbs.files.source import Source
from torchffbs.files.tables.cells import distinct, group_rows, is_missing, sample
from torchffbs.files.tables.coordinates import find_places, index_places, read_places, station_columns
from torchffbs.files.tables.numbers import (
    decimal_marks,
    detection_limits,
    looks_numeric,
    parse_covariate,
    parse_numbers,
)
from torchffbs.files.tables.sheets import read_frame
from torchffbs.files.tables.time_columns import find_time_columns, parse_time
from torchffbs.files.times.dates import CLOCK
from torchffbs.files.times.timeline import Timeline
from torchffbs.files.values.flags import Clause, keep_clauses, mask_clause, mask_name
from torchffbs.files.values.validity import check_exposure, screen_values

# Other readers hand on their rows with these headings: a start for covariates, and the column of detection limits.
ADDED, LIMITS = "//", "/limits"


def open_tables(paths: list[Path], options: ReadOptions) -> Source:
    """Reads tables that have the same columns."""
    notes: list[str] = []
    return tabulate(read_frame(paths, options, notes), options, notes)


def tabulate(
    frame: pd.DataFrame, options: ReadOptions, notes: list[str], layers: Sequence[str] = (), labels: Sequence[str] = ()
) -> Source:
    """Arranges rows by time and place, and combines repeated measurements by precision.

    Args:
        frame: The rows, indexed by file and line.
        options: The user's keys.
        notes: Those so far; more are added.
        layers: Columns that are known to be heights or depths.
        labels: Columns that are known to name stations.
    """
    frame, tally = select_rows(frame, options), Counter[str]()
    x, y = find_places(frame, options)
    times = find_time_columns(frame.drop(columns=[x, y]), options)
    mask, key = mask_name(options.mask, frame), "error_variance" if options.error_sd is None else "error_sd"
    error = getattr(options, key) and resolve(key, getattr(options, key), frame)
    named = explanatory_names(options, frame)
    guessed_past = named.values() if options.variable is None else ()
    name = _choose_value(frame, options, {x, y, mask, error, *times.values(), *guessed_past})
    require_other_than(name, named)
    frame = complete_rows(frame, [x, y, *times.values()], ~is_missing(frame[name], options), options, notes)

    marks = set().union(*(decimal_marks(frame[column]) for column in (x, y, name)))
    others = [column for column in frame if column not in (x, y, name, LIMITS, *times.values(), *named.values())]
    stamps, step = parse_time(frame, times, options, notes) if times else (None, np.zeros(len(frame), int))
    places = read_places(frame, x, y, options, marks)
    location, coords = index_places(frame, places, [*labels, *station_columns(others)], step, notes)
    if options.region is not None or options.period is not None:
        rows = _within(stamps, step, location, coords, are_true_degrees(x, y), options)
        frame, (used, location) = frame[rows], np.unique(location[rows], return_inverse=True)
        coords = {label: variable[used] for label, variable in coords.items()}
        used, step = np.unique(step[rows], return_inverse=True)
        stamps = None if stamps is None else stamps[used]

    values = parse_numbers(frame[name], options, marks, tally=tally)
    for clause in keep_clauses(options):
        column = resolve("keep", clause.name, frame)
        passed = clause.holds(values) if column == name else _holds(clause, frame[column], options, marks)
        tally["values fail keep=, and are left out."] += int((~passed & ~np.isnan(values)).sum())
        values[~passed] = np.nan
    notes += counted(tally)
    if np.isnan(values).all() and options.keep not in (None, "all"):
        raise InputError(f"No value of {name} passes keep=; loosen it, or leave it out.")
    screen_values(values, name, options, notes)
    present, weights = ~np.isnan(values), None
    copies = _copies(frame, step * (location.max() + 1) + location, present)
    present &= ~copies
    if error:
        units = split_units(name)[1]
        require_kind_of_error(key, error, same_units=bool(units) and units == split_units(error)[1])
        weights = (1 / as_variance(parse_numbers(frame[error], options, marks), values, error, key))[present]

    dims, shape = ["location"], [location.max() + 1]
    if stamps is not None:
        if options.time_step is not None:
            stamps, step = _bin_times(stamps, step, options.time_step)
        coords["time"] = xr.Variable("time", stamps)
        dims, shape = ["time", *dims], [len(stamps), *shape]
    size = int(np.prod(shape, dtype=float))
    require_memory(
        (48 + 16 * len(named)) * size,
        f"the table spans {size:,} times and places; give region=, period= or a longer time_step=",
    )
    limits = (frame[LIMITS].to_numpy() if LIMITS in frame else detection_limits(frame[name], values))[present]
    slots = step * shape[-1] + location
    slot, values = slots[present], values[present]
    counts = np.bincount(slot, minlength=size)
    if copies.any():
        notes.append(f"{copies.sum():,} rows are exact copies of others, and count once.")
    if repeats := counts.max() > 1:
        _explain_repeats(frame[others][present], slot, times, layers, options, notes)
    total = (counts if weights is None else np.bincount(slot, weights, size)).astype(float)
    total[total == 0] = np.nan
    mean = average(slot, values, size, weights)

    def array(flat: np.ndarray) -> xr.DataArray:
        return xr.DataArray(flat.reshape(shape), dims=dims, coords=coords)

    def explanatory(key: str, column: str) -> xr.DataArray:
        label = column.removeprefix(ADDED)
        if column in (x, y):
            numbers = coords[split_units(column)[0]].values[location]
        else:
            numbers = parse_covariate(frame[column], options, marks, key.partition("/")[0])
        screen_values(numbers, label, options, notes)
        if key == "exposure":
            check_exposure(numbers, label)
        known = ~np.isnan(numbers) & ~copies
        return array(average(slots[known], numbers[known], size)).rename(label)

    arrays = {key.replace(f"/{ADDED}", "/", 1): explanatory(key, column) for key, column in named.items()}
    label, units = split_units(name)
    cells: xr.DataArray | str | None = options.mask
    if mask:
        wanted = _holds(mask_clause(options.mask) or Clause("mask", mask, "!=", ("0",)), frame[mask], options, marks)
        cells = xr.DataArray(np.bincount(location, wanted & ~is_missing(frame[mask], options)) > 0, dims="location")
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
        error_variance=array(1 / total) if error else None,
        counts=array(counts) if repeats and not error else None,
        scatter=array(np.bincount(slot, (values - mean[slot]) ** 2, size)) if repeats and not error else None,
        below=None if np.isnan(limits).all() else array(average(slot, limits, size, weights)),
    ).replacing(arrays)


def select_rows(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Keeps the rows that ``select`` asks for."""
    for wanted, value in options.selection().items():
        if wanted in ("sheet", "file") and wanted not in frame:
            continue
        name = resolve("select", wanted, frame)
        codes, labels = distinct(frame[name])
        numbers = pd.to_numeric(labels.str.replace(",", "."), errors="coerce")
        keep = (labels == value) | (numbers == pd.to_numeric(value, errors="coerce"))
        if not keep.any():
            raise InputError(f"select={wanted}:{value} matches no row; {name} has {listing(labels)}.")
        frame = frame[keep.to_numpy()[codes]]
    return frame


def _copies(frame: pd.DataFrame, slot: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Returns whether each row has a value and equals an earlier row in every column."""
    copies = present & pd.Series(slot).duplicated(keep=False).to_numpy()
    copies[copies] = frame[copies].duplicated().to_numpy()
    return copies


def _holds(clause: Clause, cells: pd.Series, options: ReadOptions, marks: set[str]) -> np.ndarray:
    if clause.is_order or (clause.key == "mask" and mask_clause(options.mask) is None):
        return clause.holds(parse_numbers(cells, options, marks))
    codes, labels = distinct(cells)
    return clause.holds_for_text(labels.str.replace(r"^(-?\d+),(\d+)$", r"\1.\2", regex=True))[codes]


def _within(
    stamps: np.ndarray | None,
    step: np.ndarray,
    location: np.ndarray,
    coords: dict[str, xr.Variable],
    spherical: bool,
    options: ReadOptions,
) -> np.ndarray:
    """Returns whether each row lies in the region and the period."""
    rows = np.ones(len(step), bool)
    if options.period is not None:
        if stamps is None:
            raise InputError("The table has no time to cut; name it with time=, or leave out period=.")
        rows = in_period(stamps, options.period)[step]
    if options.region is not None:
        x, y = (variable.values for variable in list(coords.values())[:2])
        inside = np.logical_and(*in_region(x, y, spherical, options))[location]
        if not (rows & inside).any():
            raise empty_region(x[location[rows]], y[location[rows]], options)
        rows &= inside
    return rows


def _choose_value(frame: pd.DataFrame, options: ReadOptions, taken: set[str | None]) -> str:
    free = [name for name in frame if name not in taken]
    if options.variable is not None:
        return resolve("variable", options.variable, free)
    numeric = [name for name in free if looks_numeric(frame[name], options)]
    labels = ("station", "mask", "year", "month", "day", "day_of_year", "hour", "x", "y")

    def is_label(name: str) -> bool:
        """A word in a longer name is not enough: s.index is a label, and heat_index is not."""
        score = max(fit(name, role) for role in labels)
        return score == 2 or (score == 1 and all(map(str.isdigit, sample(frame[name], options))))

    likely = [name for name in numeric if not is_label(name)]
    flags = [name for clause in keep_clauses(options) for name in matches(clause.name, likely) if fit(name, "quality")]
    likely = [name for name in likely if name not in flags]
    name = only(likely, "the variable", "variable")
    if name is None:
        raise InputError(f"No column among {listing(frame)} holds measurements; name one with variable=.")
    return name


def complete_rows(
    frame: pd.DataFrame, needed: list[str], has_value: np.ndarray, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Drops the rows that lack a time or a place, as a row of totals does."""
    lacking = np.any([is_missing(frame[name], options) for name in needed], axis=0)
    lost = lacking & has_value
    if lost.any() or lacking.all():
        file, line = frame.index[lost.argmax()]
        what = f"{lost.sum():,} rows, from line {line} of {file}, have a value but no time or place"
        if lost.mean() > 0.2 or lacking.all():
            raise InputError(f"{what}; fill in {listing(needed)} on every row.")
        notes.append(f"{what}, and are left out.")
    return frame[~lacking] if lacking.any() else frame


def _bin_times(stamps: np.ndarray, step: np.ndarray, time_step: str | float) -> tuple[np.ndarray, np.ndarray]:
    """Gives all the times in one step the earliest of them."""
    _, first, inverse = np.unique(Timeline.build(stamps, time_step).index, return_index=True, return_inverse=True)
    return stamps[first], inverse[step]


def _explain_repeats(
    others: pd.DataFrame,
    slot: np.ndarray,
    times: dict[str, str],
    layers: Sequence[str],
    options: ReadOptions,
    notes: list[str],
) -> None:
    """Raises if rows with one time and place are unlikely to be measurements of one thing."""
    filled = np.count_nonzero(np.bincount(slot))
    for name in others:
        if fit(name, "layer") or name in layers:
            codes, choices = distinct(others[name])
            if len(group_rows(slot, codes)[1]) > filled:
                choice = "/".join(filter(None, [options.select, f"{name}:{max(choices[:2], key=bool)}"]))
                raise InputError(
                    f"Rows with one time and place differ in {name} ({listing(choices, 8)}); choose one with "
                    f"{as_typed('select', choice)}, or delete that column to combine them."
                )
    if options.time is None and not times:
        raise InputError(
            f"Places repeat, but no column is a time (the others are {listing(others)}); name it with time=, "
            "or give time=none to combine the rows."
        )
    clocks = [name for name in others if sample(others[name], options).str.match(CLOCK).mean() > 0.5]
    if options.time is None and options.time_step is None and clocks and "hour" not in times:
        joined = "+".join(times.values())
        raise InputError(
            f"Rows repeat a place and a date, and {clocks[0]} looks like a time of day; give "
            f"{as_typed('time', f'{joined}+{clocks[0]}')} if it is, or {as_typed('time', joined)} to combine them."
        )
    # A year or a month may be only the part of the time that has a usual name.
    coarse = all(fit(name, "year") or fit(name, "month") or part == "month" for part, name in times.items())
    counters = [
        name for name in others if not fit(name, "station") and sample(others[name], options).str.isdigit().all()
    ]
    if options.time is None and options.time_step is None and coarse and counters and len(slot) >= 1.5 * filled:
        raise InputError(
            f"Most rows repeat a place and a {listing(times.values())}; if one of {listing(counters)} is the month or "
            f"day, add it to time=, or else give {as_typed('time', '+'.join(times.values()))} to combine the rows."
        )
    notes.append(f"{len(slot) - filled:,} rows repeat a time and place; they are combined by precision.")
