"""Weighs measurements by their stated errors, and combines those that share a step and a place."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.source import Source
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


def combine(
    source: Source, arrangement: Arrangement, raw: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Combined:
    """Averages the measurements that share a step and a column, each weighted by its precision.

    Args:
        source: What holds the stated errors, the counts and the detection limits.
        arrangement: The input's axes.
        raw: `(input times, wanted cells)`, the measurements, with NaN for missing.
        columns: The column of each input cell, or -1 if it is not wanted.
        shape: `(T, n)`.
    """
    wanted = columns >= 0
    column = columns[wanted]
    weights, error_variance = _relative_precisions(source, arrangement, raw, wanted)
    _ignore_repeated_times(weights, raw, arrangement.timeline.stamps)
    if not source.is_table and len(arrangement.space_dims) == 2:
        _share_among_copied_cells(weights, column)

    # A slot is a flat index into `(T, n)`.
    num_steps, num_columns = shape
    num_slots = num_steps * num_columns
    used = weights > 0
    slot = (arrangement.timeline.index[:, None] * num_columns + column)[used]
    weight = weights[used]
    total_weight = np.bincount(slot, weights=weight, minlength=num_slots)
    values = average(slot, raw[used], num_slots, weight)
    total_weight[total_weight == 0] = 1
    is_uniform = np.abs(total_weight - 1).max() < 1e-9
    precision = None if is_uniform else total_weight.reshape(shape)

    def used_entries(array: xr.DataArray) -> np.ndarray:
        return arrangement.flatten(array.values)[:, wanted][used]

    below = None
    if source.below is not None:
        limits = average(slot, used_entries(source.below), num_slots, weight).reshape(shape)
        below = None if np.isnan(limits).all() else limits

    # Without stated errors, a weight is a number of measurements.
    repeats = scatter = None
    if precision is not None and error_variance is None:
        repeats = np.rint(precision).astype(np.int64)
        squares = weight * (raw[used] - values[slot]) ** 2
        if source.scatter is not None:
            squares += used_entries(source.scatter)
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
    loaded = xr.Variable(aligned.dims, load_values(aligned, unfiltered, Counter()))
    errors = arrangement.flatten(loaded.set_dims(arrangement.data.sizes).values)[:, wanted]
    variance = as_variance(errors, raw, aligned.name or key, key)
    median_variance = float(np.median(variance[present])) if present.any() else 1.0
    return present * (median_variance / variance), median_variance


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
