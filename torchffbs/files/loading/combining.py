"""Weighs measurements by their stated errors, and combines those that share a step and a place."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.source import Source
from torchffbs.files.values.circle import Circle
from torchffbs.files.values.validity import load_values


@dataclass(frozen=True)
class Combined:
    """Measurements averaged into one value for each step and column. All arrays are `(T, n)`.

    Attributes:
        values: The weighted means, with NaN for missing.
        precision: The relative precision of each value; None if all are 1.
        error_variance: The stated variance of a value of precision 1, if the input states variances.
        below: The detection limit of each value that is only known to be at or below it, if any is.
        repeats: How many measurements each value is the mean of; None if all are 1, or errors are stated.
        scatter: The sum of squares of each value's measurements about their mean; None if `repeats` is.
    """

    values: np.ndarray
    precision: np.ndarray | None
    error_variance: float | None
    below: np.ndarray | None
    repeats: np.ndarray | None
    scatter: np.ndarray | None


@dataclass(frozen=True)
class Readings(Combined):
    """Measurements averaged within each instrument, and never across them. All arrays are `(T, L, n)`.

    The L instruments are in the order of their names, and one `error_variance` holds for all.

    Attributes:
        exposure: The exposure of each instrument's value, and in its gaps that of the step and place; or None.
    """

    exposure: np.ndarray | None = None


class Measurements(NamedTuple):
    """The values of the wanted cells, still by the input's own times. Both arrays are `(rows, wanted cells)`.

    Attributes:
        values: The measurements, with NaN for missing.
        instrument: The position of each entry's instrument among the names, or `NO_INSTRUMENT`. None without a sensor.
    """

    values: np.ndarray
    instrument: np.ndarray | None

    def of_cells(self, cells: np.ndarray) -> "Measurements":
        """Returns the measurements of the cells that a mask keeps, without a copy if it keeps all."""
        if cells.all():
            return self
        instrument = None if self.instrument is None else self.instrument[:, cells]
        return Measurements(self.values[:, cells], instrument)


class _UsedValues(NamedTuple):
    """The m measurements that count, with what is known of each. All arrays are `(m,)`.

    Attributes:
        values: The measurements.
        weights: Their relative precisions. Without stated errors, a weight is a number of measurements.
        below: Their detection limits, with NaN where there is none; None if the input has none.
        scatter: The sum of squares of the rows of a table that each is the mean of; None if it has no repeats.
    """

    values: np.ndarray
    weights: np.ndarray
    below: np.ndarray | None
    scatter: np.ndarray | None


def as_variance(errors: np.ndarray, values: np.ndarray, name: object, key: str) -> np.ndarray:
    """Returns stated errors as variances, with 1 where there is no value; raises unless they are positive.

    Args:
        errors: The stated error of each value.
        values: The measurements, with NaN for missing.
        name: What the errors are called in the input.
        key: `error_sd` if they are standard deviations, or `error_variance`.
    """
    errors = np.where(np.isnan(values), 1.0, errors)
    invalid = ~((errors > 0) & np.isfinite(errors))
    if invalid.any():
        kind = "standard deviation" if key == "error_sd" else "variance"
        raise InputError(
            f"{name} is {errors[invalid][0]:g} for a measured value, but a {kind} must be positive; "
            f"mend it, or leave out {key}=."
        )
    return errors**2 if key == "error_sd" else errors


def average(slot: np.ndarray, values: np.ndarray, size: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Returns the mean of the values in each of `size` slots; NaN if it has none, or if one of them is NaN."""
    total = np.bincount(slot, weights=weights, minlength=size)
    numerator = 1 if weights is None else weights
    mean = np.bincount(slot, weights=numerator / total[slot] * values, minlength=size)
    return np.where(total > 0, mean, np.nan)


def average_on(
    circle: Circle | None, slot: np.ndarray, values: np.ndarray, size: int, weights: np.ndarray | None = None
) -> np.ndarray:
    """Returns the mean in each of `size` slots, as `average` does, but the mean direction if there is a circle."""
    means = average(slot, values, size, weights)
    if circle is None:
        return means
    radians = 2 * np.pi / circle.turn * values
    mean_sine = average(slot, np.sin(radians), size, weights)
    mean_cosine = average(slot, np.cos(radians), size, weights)
    directions = circle.wrap(circle.turn / (2 * np.pi) * np.arctan2(mean_sine, mean_cosine))
    is_shared = np.bincount(slot, minlength=size) > 1
    return np.where(is_shared, directions, means)  # A lone angle stays as it was written.


def deviations(circle: Circle | None, values: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Returns `values - means`, by the shorter way round if there is a circle."""
    return values - means if circle is None else circle.difference(values, means)


def combine(
    source: Source, arrangement: Arrangement, measurements: Measurements, columns: np.ndarray, shape: tuple[int, int]
) -> tuple[Combined, Readings | None]:
    """Averages the measurements that share a step and a column, each weighted by its precision.

    Args:
        source: What holds the stated errors, the counts and the detection limits.
        arrangement: The input's axes.
        measurements: The values of the wanted cells.
        columns: The column of each input cell, or -1 if it is not wanted.
        shape: `(T, n)`.

    Returns:
        The averages over all instruments, and those within each instrument if the source has a sensor.
    """
    raw, instrument = measurements
    wanted = columns >= 0
    column = columns[wanted]
    weights, error_variance = _relative_precisions(source, arrangement, raw, wanted)
    _discount_copies(weights, measurements, source, arrangement, column)
    used = weights > 0

    def used_entries(array: xr.DataArray | None) -> np.ndarray | None:
        return None if array is None else arrangement.flatten(array.values)[:, wanted][used]

    entries = _UsedValues(
        raw[used], weights[used], below=used_entries(source.below), scatter=used_entries(source.scatter)
    )
    step = arrangement.for_each_row(arrangement.timeline.index)[:, None]
    num_steps, num_columns = shape
    slot = (step * num_columns + column)[used]
    pooled = _average_entries(entries, slot, shape, error_variance, source.circle)
    if source.instruments is None or instrument is None:
        return pooled, None

    num_instruments = len(source.instruments.names)
    slot = ((step * num_instruments + instrument) * num_columns + column)[used]
    separate = _average_entries(entries, slot, (num_steps, num_instruments, num_columns), error_variance, source.circle)
    return pooled, Readings(**vars(separate))


def _average_entries(
    entries: _UsedValues, slot: np.ndarray, shape: tuple[int, ...], error_variance: float | None, circle: Circle | None
) -> Combined:
    """Averages the entries that share a slot, which is a flat index into an array of the given shape."""
    num_slots = math.prod(shape)
    weight = entries.weights
    total_weight = np.bincount(slot, weights=weight, minlength=num_slots)
    values = average_on(circle, slot, entries.values, num_slots, weight)
    total_weight[total_weight == 0] = 1
    is_uniform = np.abs(total_weight - 1).max() < 1e-9
    precision = None if is_uniform else total_weight.reshape(shape)

    below = None
    if entries.below is not None:
        limits = average(slot, entries.below, num_slots, weight).reshape(shape)
        below = None if np.isnan(limits).all() else limits

    repeats = scatter = None
    if precision is not None and error_variance is None:
        repeats = np.rint(precision).astype(np.int64)
        squares = weight * deviations(circle, entries.values, values[slot]) ** 2
        if entries.scatter is not None:
            squares += entries.scatter
        sum_of_squares = np.bincount(slot, weights=squares, minlength=num_slots).reshape(shape)
        scatter = np.where(repeats > 1, sum_of_squares, 0.0)
    return Combined(
        values=values.reshape(shape),
        precision=precision,
        error_variance=error_variance,
        below=below,
        repeats=repeats,
        scatter=scatter,
    )


def _relative_precisions(
    source: Source, arrangement: Arrangement, raw: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, float | None]:
    """Returns each value's relative precision, 0 where it is missing, and the variance at precision 1 if stated."""
    present = ~np.isnan(raw)
    key = "error_variance" if source.error_sd is None else "error_sd"
    stated = getattr(source, key)
    if stated is None:
        counts = 1.0 if source.counts is None else arrangement.flatten(source.counts.values)[:, wanted]
        return present * counts, None
    aligned = arrangement.align(stated, key)
    unfiltered = replace(source.options, keep="all")
    errors = arrangement.broadcast(load_values(aligned, unfiltered, Counter()), aligned.dims)[:, wanted]
    variance = as_variance(errors, raw, aligned.name or key, key)
    median_variance = float(np.median(variance[present])) if present.any() else 1.0
    return present * (median_variance / variance), median_variance


def _discount_copies(
    weights: np.ndarray, measurements: Measurements, source: Source, arrangement: Arrangement, column: np.ndarray
) -> None:
    """Lowers, in place, the weights of values that only copy another value of the same instrument."""
    raw, instrument = measurements
    stamps = arrangement.for_each_row(arrangement.timeline.stamps)
    is_grid = not source.is_table and len(arrangement.space_dims) == 2

    def discount(weights: np.ndarray, raw: np.ndarray, stamps: np.ndarray) -> None:
        _ignore_repeated_times(weights, raw, stamps)
        if is_grid:
            _share_among_copied_cells(weights, column)

    if instrument is None:
        discount(weights, raw, stamps)
        return
    for position in range(instrument.max(initial=-1) + 1):
        is_own = (instrument == position) & ~np.isnan(raw)
        rows = np.flatnonzero(is_own.any(axis=1))
        is_own = is_own[rows]
        own_weights = weights[rows] * is_own
        discount(own_weights, np.where(is_own, raw[rows], np.nan), stamps[rows])
        weights[rows] = np.where(is_own, own_weights, weights[rows])


def _ignore_repeated_times(weights: np.ndarray, raw: np.ndarray, stamps: np.ndarray) -> None:
    """Zeroes, in place, the weight of a value that repeats one of the same time and cell.

    Files that overlap hold one measurement twice.
    """
    order = np.argsort(stamps, kind="stable")
    equals_next = stamps[order[1:]] == stamps[order[:-1]]
    for position in np.flatnonzero(equals_next):
        earlier, later = order[position : position + 2]
        weights[later, raw[later] == raw[earlier]] = 0


def _share_among_copied_cells(weights: np.ndarray, column: np.ndarray) -> None:
    """Divides, in place, the weights of a grid's cells that share a column by their number at each time.

    A repeated end column or a row at a pole holds copies, which add no precision.
    """
    if len(column) <= column.max() + 1:
        return
    cells_per_column = np.bincount(column)
    shared = np.flatnonzero(cells_per_column[column] > 1)
    _, group = np.unique(column[shared], return_inverse=True)
    copies = np.zeros((len(weights), group.max() + 1))
    np.add.at(copies.T, group, weights[:, shared].T > 0)
    weights[:, shared] /= np.maximum(copies, 1)[:, group]
