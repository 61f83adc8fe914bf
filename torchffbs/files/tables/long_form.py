"""Reads long-form tables, with a row for each measurement, into a `(time, location)` array."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import require_kind_of_error, resolve, role_score, split_units
from torchffbs.files.coordinates.projection import are_true_degrees
from torchffbs.files.instruments import LACKS_INSTRUMENT, NO_INSTRUMENT
from torchffbs.files.loading.combining import as_variance, average, average_on, deviations
from torchffbs.files.notes import counted
from torchffbs.files.options import ReadOptions
from torchffbs.files.source import Source
from torchffbs.files.tables.cells import is_missing
from torchffbs.files.tables.coordinates import index_places, read_places, station_columns
from torchffbs.files.tables.numbers import decimal_marks_in, detection_limits, parse_covariate, parse_numbers
from torchffbs.files.tables.repeats import check_repeats, exact_copies
from torchffbs.files.tables.roles import ColumnRoles, find_roles
from torchffbs.files.tables.row_index import RowIndex
from torchffbs.files.tables.row_instruments import RowInstruments
from torchffbs.files.tables.row_times import parse_time
from torchffbs.files.tables.rows import complete_rows, rows_that_pass, select_rows
from torchffbs.files.tables.sheets import read_frame
from torchffbs.files.values.angles import Circle, find_circle, require_angles
from torchffbs.files.values.flags import Clause, keep_clauses, mask_clause
from torchffbs.files.values.validity import check_exposure, screen_values

# Other readers hand on covariates and exposures under headings with this start, which no coordinate's heading has.
EXPLANATORY_PREFIX = "//"
# The heading under which other readers hand on detection limits, having parsed the values themselves.
LIMITS_COLUMN = "/limits"


@dataclass(frozen=True)
class _Table:
    """The rows of a table, with all that is needed to parse the cells of one variable.

    Attributes:
        frame: The rows that have a time and a place, indexed by file and line.
        roles: What each column is for.
        options: The user's keys.
        marks: The decimal marks that the coordinates and the values prove.
        other_columns: The columns beside the time, the place, the variables, the sensor and the covariates.
    """

    frame: pd.DataFrame
    roles: ColumnRoles
    options: ReadOptions
    marks: set[str]
    other_columns: list[str]


def open_tables(paths: list[Path], options: Sequence[ReadOptions]) -> list[Source]:
    """Reads long-form tables that have the same columns, given the options of each variable."""
    notes: list[str] = []
    return tabulate(read_frame(paths, options[0], notes), options, notes)


def tabulate(
    frame: pd.DataFrame,
    options: Sequence[ReadOptions],
    notes: list[str],
    *,
    layers: Sequence[str] = (),
    labels: Sequence[str] = (),
    attributes: Mapping[str, object] | None = None,
) -> list[Source]:
    """Arranges rows by time and place, and returns a source for each variable. All have the same times and places.

    Args:
        frame: The rows, indexed by file and line.
        options: The keys of each variable. Those that concern times, places and the mask are taken from the first.
        notes: What there is to tell the user so far; more is added.
        layers: Columns that are known to be heights or depths.
        labels: Columns that are known to name stations.
        attributes: What is known of the variable beside its heading, such as its units.
    """
    shared = options[0]
    frame = select_rows(frame, shared)
    all_roles = find_roles(frame, options)
    roles = all_roles[0]
    value_columns = [own.value for own in all_roles]
    has_value = ~np.all([is_missing(frame[name], shared) for name in value_columns], axis=0)
    frame = complete_rows(frame, [roles.x, roles.y, *roles.times.values()], has_value, shared, notes)
    marks = decimal_marks_in(frame, [roles.x, roles.y, *value_columns])
    table = _Table(frame, roles, shared, marks, other_columns=_other_columns(frame, all_roles))

    index = _index_rows(table, labels, notes)
    if shared.region is not None or shared.period is not None:
        inside = index.rows_within(are_true_degrees(roles.x, roles.y), shared)
        table = replace(table, frame=frame[inside])
        index = index.subset(inside)

    tables = [replace(table, roles=own_roles, options=own) for own_roles, own in zip(all_roles, options, strict=True)]
    return [_tabulate_variable(table, index, list(notes), layers, attributes or {}) for table in tables]


def _other_columns(frame: pd.DataFrame, all_roles: Sequence[ColumnRoles]) -> list[str]:
    """Returns the columns beside the time, the place, the variables, the sensor and the covariates."""
    used: set[str | None] = {LIMITS_COLUMN}
    for roles in all_roles:
        used |= {roles.x, roles.y, roles.value, roles.sensor, *roles.times.values(), *roles.explanatory.values()}
    return [name for name in frame if name not in used]


def _tabulate_variable(
    table: _Table, index: RowIndex, notes: list[str], layers: Sequence[str], attributes: Mapping[str, object]
) -> Source:
    """Returns one variable as an array, in which an instrument's repeated measurements are combined by precision."""
    frame, roles, options = table.frame, table.roles, table.options
    name, units = split_units(roles.value)
    described = xr.DataArray(name=name, attrs={"units": units} if units else attributes)
    values = _read_values(table, notes)
    row_instruments = _read_instruments(table, values, notes)
    circle = None if options.angle is False else find_circle(described, values, options, notes)
    require_angles(values, circle, name, options)

    is_copy = exact_copies(frame, index.slot, has_value=~np.isnan(values))
    used = ~np.isnan(values) & ~is_copy
    precisions = _read_precisions(table, values, used)

    pooled = index = index.binned(options.time_step)
    if row_instruments is not None:
        num_instruments = len(row_instruments.instruments.names)
        index = replace(pooled, instrument=row_instruments.of_row, num_instruments=num_instruments)
    require_memory(
        (48 + 16 * len(roles.explanatory)) * index.size,
        f"the table spans {pooled.size:,} times and places; give region=, period= or a longer time_step=",
    )
    limits = _read_limits(table, values)[used]
    values = values[used]
    slot = index.slot[used]
    if is_copy.any():
        notes.append(f"{is_copy.sum():,} rows are exact copies of others, and count once.")
    counts = np.bincount(slot, minlength=index.size)
    if counts.max() > 1:
        notes.append(check_repeats(frame[table.other_columns][used], slot, roles.times, layers, options))

    explanatory = _read_explanatory(table, pooled, index, is_copy, notes)
    mask = _read_mask(table, index)
    source = _average_slots(index, slot, values, counts=counts, precisions=precisions, limits=limits, circle=circle)
    data = source.data.rename(name).assign_attrs(described.attrs)
    source = replace(source, data=data, mask=mask, options=_array_options(table), notes=notes)
    if row_instruments is not None:
        source = replace(source, sensor=row_instruments.sensor, instruments=row_instruments.instruments)
    return source.replacing(explanatory)


def _index_rows(table: _Table, labels: Sequence[str], notes: list[str]) -> RowIndex:
    """Parses each row's time and place, and numbers the distinct ones. `labels` are known to name stations."""
    frame, roles = table.frame, table.roles
    stamps = None
    if roles.times:
        stamps, step = parse_time(frame, roles.times, table.options, notes)
    else:
        step = np.zeros(len(frame), int)
    row_places = read_places(frame, roles.x, roles.y, table.options, table.marks)
    candidates = [*labels, *station_columns(table.other_columns)]
    if roles.sensor is not None and role_score(roles.sensor, "station") == 2:  # Each station is an instrument.
        candidates.append(roles.sensor)
    location, places = index_places(frame, row_places, candidates, step, notes)
    return RowIndex(stamps=stamps, step=step, places=places, location=location)


def _read_values(table: _Table, notes: list[str]) -> np.ndarray:
    """Returns each row's measurement, with NaN where it is missing or fails `keep`."""
    frame, options = table.frame, table.options
    name = table.roles.value
    tally = Counter[str]()
    values = parse_numbers(frame[name], options, table.marks, tally=tally)
    for clause in keep_clauses(options):
        column = resolve("keep", clause.name, frame)
        passed = clause.holds(values) if column == name else rows_that_pass(clause, frame[column], options, table.marks)
        tally["values fail keep=, and are left out."] += int((~passed & ~np.isnan(values)).sum())
        values[~passed] = np.nan
    notes.extend(counted(tally))
    if np.isnan(values).all() and options.keep not in (None, "all"):
        raise InputError(f"No value of {name} passes keep=; loosen it, or leave it out.")
    screen_values(values, name, options, notes)
    return values


def _read_instruments(table: _Table, values: np.ndarray, notes: list[str]) -> RowInstruments | None:
    """Returns each row's instrument if there is a sensor, and sets the values that have none to NaN, in place."""
    if table.roles.sensor is None:
        return None
    has_value = ~np.isnan(values)
    row_instruments = RowInstruments.read(table.frame, table.roles, has_value, table.options)
    is_lost = has_value & (row_instruments.of_row == NO_INSTRUMENT)
    notes.extend(counted(Counter({LACKS_INSTRUMENT: int(is_lost.sum())})))
    values[is_lost] = np.nan
    return row_instruments


def _read_precisions(table: _Table, values: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """Returns the inverse of the stated variance for each of the `used` rows, or None if no errors are stated."""
    roles = table.roles
    if not roles.error:
        return None
    _, value_units = split_units(roles.value)
    _, error_units = split_units(roles.error)
    require_kind_of_error(roles.error_key, roles.error, same_units=bool(value_units) and value_units == error_units)
    errors = parse_numbers(table.frame[roles.error], table.options, table.marks)
    variances = as_variance(errors, values, roles.error, roles.error_key)
    return (1 / variances)[used]


def _read_limits(table: _Table, values: np.ndarray) -> np.ndarray:
    """Returns the detection limit of each row whose value is at or below one, and NaN for the others."""
    if LIMITS_COLUMN in table.frame:
        return table.frame[LIMITS_COLUMN].to_numpy()
    return detection_limits(table.frame[table.roles.value], values)


def _read_explanatory(
    table: _Table, index: RowIndex, by_instrument: RowIndex, is_copy: np.ndarray, notes: list[str]
) -> dict[str, xr.DataArray]:
    """Returns the mean of each covariate and of the exposure in each slot, under the keys of `Source.companions`.

    Args:
        table: The rows.
        index: The times and the places, by which covariates are averaged.
        by_instrument: The same with any instruments, each of which has its own exposure.
        is_copy: Whether each row only copies another.
        notes: Gets the counts of numbers that are left out.
    """
    arrays = {}
    for key, column in table.roles.explanatory.items():
        if column in (table.roles.x, table.roles.y):
            coordinate, _ = split_units(column)
            numbers = index.places[coordinate].values[index.location]
        else:
            option, _, _ = key.partition("/")
            numbers = parse_covariate(table.frame[column], table.options, table.marks, option)
        name = column.removeprefix(EXPLANATORY_PREFIX)
        screen_values(numbers, name, table.options, notes)
        if key == "exposure":
            check_exposure(numbers, name)
        known = ~np.isnan(numbers) & ~is_copy
        means = average(index.slot[known], numbers[known], index.size)
        plain_key = key.replace(f"/{EXPLANATORY_PREFIX}", "/", 1)
        arrays[plain_key] = index.as_array(means).rename(name)
        if key == "exposure" and by_instrument.instrument is not None:
            known &= by_instrument.instrument != NO_INSTRUMENT
            own = average(by_instrument.slot[known], numbers[known], by_instrument.size)
            own = np.where(np.isnan(own), np.tile(means, by_instrument.num_instruments), own)
            arrays[plain_key] = by_instrument.as_array(own).rename(name)
    return arrays


def _read_mask(table: _Table, index: RowIndex) -> xr.DataArray | str | None:
    """Returns whether any row of each place passes the mask, or the key `mask` itself if it names no column."""
    options = table.options
    if not table.roles.mask:
        return options.mask
    cells = table.frame[table.roles.mask]
    if clause := mask_clause(options.mask):
        passed = rows_that_pass(clause, cells, options, table.marks)
    else:
        is_nonzero = Clause(key="mask", name=table.roles.mask, relation="!=", values=("0",))
        passed = is_nonzero.holds(parse_numbers(cells, options, table.marks))
    passing_rows = np.bincount(index.location, passed & ~is_missing(cells, options))
    return xr.DataArray(passing_rows > 0, dims="location")


def _average_slots(
    index: RowIndex,
    slot: np.ndarray,
    values: np.ndarray,
    *,
    counts: np.ndarray,
    precisions: np.ndarray | None,
    limits: np.ndarray,
    circle: Circle | None,
) -> Source:
    """Returns the mean of the measurements in each slot, with what is known of its precision.

    Args:
        index: The times and the places.
        slot: `(m,)`. The slot of each measurement.
        values: `(m,)`. The measurements.
        counts: `(index.size,)`. The number of measurements in each slot.
        precisions: `(m,)`. The inverses of the stated variances, if there are any.
        limits: `(m,)`. The detection limit of each measurement that is at or below one, and NaN for the others.
        circle: The range of the measurements, if they are angles.
    """
    means = average_on(circle, slot, values, index.size, precisions)
    source = Source(index.as_array(means), is_table=True, circle=circle)
    if precisions is not None:
        total_precision = np.bincount(slot, precisions, index.size).astype(float)
        total_precision[total_precision == 0] = np.nan
        source = replace(source, error_variance=index.as_array(1 / total_precision))
    elif counts.max() > 1:
        sum_of_squares = np.bincount(slot, deviations(circle, values, means[slot]) ** 2, index.size)
        source = replace(source, counts=index.as_array(counts), scatter=index.as_array(sum_of_squares))
    if not np.isnan(limits).all():
        mean_limits = average(slot, limits, index.size, precisions)
        source = replace(source, below=index.as_array(mean_limits))
    return source


def _array_options(table: _Table) -> ReadOptions:
    """Returns the options for the array that a table becomes, to which the user's other keys have been applied."""
    x, _ = split_units(table.roles.x)
    y, _ = split_units(table.roles.y)
    time = "time" if table.roles.times else "none"
    given = table.options
    return ReadOptions(
        x=x,
        y=y,
        time=time,
        time_step=given.time_step,
        missing="none",
        sensor=given.sensor,
        angle=given.angle,
        times=given.times,
    )
