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
    """The ``(T, n)`` arrays of the same names in ``Observations``, and its ``error_variance``."""

    values: np.ndarray
    precision: np.ndarray | None
    error_variance: float | None
    below: np.ndarray | None
    repeats: np.ndarray | None
    scatter: np.ndarray | None


def as_variance(errors: np.ndarray, values: np.ndarray, name: object, key: str) -> np.ndarray:
    """Returns the variances that ``key`` states, with 1 where there is no value; raises unless they are positive."""
    errors = np.where(np.isnan(values), 1.0, errors)
    wrong = ~((errors > 0) & np.isfinite(errors))
    if wrong.any():
        what = "standard deviation" if key == "error_sd" else "variance"
        raise InputError(
            f"{name} is {errors[wrong][0]:g} for a measured value, but a {what} must be positive; "
            f"mend it, or leave out {key}=."
        )
    return errors**2 if key == "error_sd" else errors


def average(slot: np.ndarray, values: np.ndarray, size: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Returns the mean of the values in each of ``size`` slots; NaN if it has none, or if one of them is NaN."""
    total = np.bincount(slot, weights, size)
    mean = np.bincount(slot, (1 if weights is None else weights) / total[slot] * values, size)
    return np.where(total > 0, mean, np.nan)


def _weigh(source: Source, layout: Arrangement, raw: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, float | None]:
    """Returns each value's relative precision, 0 where it is missing, and the variance at precision 1."""
    present, key = ~np.isnan(raw), "error_variance" if source.error_sd is None else "error_sd"
    if getattr(source, key) is None:
        return present * (1.0 if source.counts is None else layout.flatten(source.counts.values)[:, wanted]), None
    aligned = layout.align(getattr(source, key), key)
    stated = xr.Variable(aligned.dims, load_values(aligned, replace(source.options, keep="all"), Counter()))
    errors = layout.flatten(stated.set_dims(layout.data.sizes).values)[:, wanted]
    variance = as_variance(errors, raw, aligned.name or key, key)
    typical = float(np.median(variance[present])) if present.any() else 1.0
    return present * (typical / variance), typical


def combine(
    source: Source, layout: Arrangement, raw: np.ndarray, wanted: np.ndarray, column: np.ndarray, shape: tuple[int, int]
) -> Combined:
    """Averages the values of the wanted cells that share a step and a column, by precision."""
    weights, error_variance = _weigh(source, layout, raw, wanted)
    step, stamps = layout.timeline.index, layout.timeline.stamps
    order = np.argsort(stamps, kind="stable")
    for position in np.flatnonzero(stamps[order[1:]] == stamps[order[:-1]]):
        earlier, later = order[position : position + 2]
        weights[later, raw[later] == raw[earlier]] = 0  # Files that overlap hold one measurement twice.
    if not source.is_table and len(layout.space_dims) == 2 and len(column) > column.max() + 1:
        # A repeated end column or a row at a pole holds copies, which add no precision.
        shared = np.flatnonzero(np.bincount(column)[column] > 1)
        group = np.unique(column[shared], return_inverse=True)[1]
        copies = np.zeros((len(raw), group.max() + 1))
        np.add.at(copies.T, group, weights[:, shared].T > 0)
        weights[:, shared] /= np.maximum(copies, 1)[:, group]
    used = weights > 0
    slot, weight = (step[:, None] * shape[1] + column)[used], weights[used]
    total = np.bincount(slot, weight, shape[0] * shape[1])
    values = average(slot, raw[used], len(total), weight)
    total[total == 0] = 1
    precision = None if np.abs(total - 1).max() < 1e-9 else total.reshape(shape)

    def entries(array: xr.DataArray) -> np.ndarray:
        return layout.flatten(array.values)[:, wanted][used]

    below = repeats = scatter = None
    if source.below is not None:
        limits = average(slot, entries(source.below), len(total), weight).reshape(shape)
        below = None if np.isnan(limits).all() else limits
    if precision is not None and error_variance is None:
        repeats = np.rint(precision).astype(np.int64)
        squares = weight * (raw[used] - values[slot]) ** 2 + (0 if source.scatter is None else entries(source.scatter))
        scatter = np.where(repeats > 1, np.bincount(slot, squares, len(total)).reshape(shape), 0.0)
    return Combined(values.reshape(shape), precision, error_variance, below, repeats, scatter)
