"""Puts covariates and an exposure on the model's steps and columns, and fills their gaps."""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.instruments import NO_INSTRUMENT
from torchffbs.files.loading.combining import average
from torchffbs.files.loading.target_times import on_steps
from torchffbs.files.options import listing
from torchffbs.files.output.labels import place_label
from torchffbs.files.output.other_places import Targets
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.source import Source
from torchffbs.files.values.validity import check_exposure, drop_missing, load_values, screen_values


class _Agreement(NamedTuple):
    """How far the entries along an axis of an array agree, leaving aside those that are NaN.

    Attributes:
        value: The value that they share, or NaN where they differ or there are none. The axis has length 1.
        is_unanimous: Whether they differ nowhere.
    """

    value: np.ndarray
    is_unanimous: bool


def read_covariates(
    source: Source, results: ResultLayout, values: np.ndarray, notes: list[str]
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Returns the covariates and the exposure, which are finite and broadcast against the `(T, n)` values."""
    measured = ~np.isnan(values[:, : len(results.cells)])

    def read(key: str, name: str, array: xr.DataArray) -> np.ndarray:
        with_gaps = _load_onto_columns(array, source, results, notes, key=key, name=name)
        filled = _fill_gaps(with_gaps, measured, name, notes)
        _require_every_place(filled, results, key=key, name=name)
        return _with_targets(filled, name, results, values.shape[1], notes)

    covariates = {name: read("covariates", name, array) for name, array in source.covariates.items()}
    if source.exposure is None:
        return covariates, None
    exposure = read("exposure", source.exposure_name, source.exposure)
    check_exposure(exposure, source.exposure_name)
    return covariates, exposure


def at_targets_alone(of_cells: np.ndarray, name: str, results: ResultLayout, notes: list[str]) -> np.ndarray:
    """Returns a covariate at the targets' own columns, as an array that broadcasts against their `(T, m)` entries.

    Args:
        of_cells: `(T, n)`, its values at the cells of the `results`.
        name: What the targets call it.
        results: Gives each target a column after those cells.
        notes: Gets any that concern the covariate.
    """
    num_cells = len(results.cells)
    num_columns = int(results.target_columns.max()) + 1
    joined = _with_targets(_without_constant_axes(of_cells), name, results, num_columns, notes)
    return joined if joined.shape[1] == 1 else joined[:, num_cells:]


def exposure_by_instrument(
    source: Source, results: ResultLayout, instrument: np.ndarray, pooled: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Returns the `(T, L, n)` exposure: each instrument's own where it has a value, and the pooled one elsewhere.

    Args:
        source: What holds the exposure.
        results: The steps and the columns.
        instrument: `(rows, wanted cells)`, the position of each entry's instrument among the names.
        pooled: The exposure that `read_covariates` returned.
        values: `(T, L, n)`, the values of each instrument.
    """
    assert source.exposure is not None
    arrangement = results.arrangement
    wanted = results.columns >= 0
    aligned = arrangement.align(source.exposure, "exposure")
    loaded = load_values(aligned, replace(source.options, keep="all"), Counter())
    raw = arrangement.broadcast(loaded, aligned.dims)[:, wanted]
    drop_missing(raw, source.options, Counter())

    _, num_instruments, num_columns = values.shape
    step = arrangement.for_each_row(arrangement.timeline.index)[:, None]
    slot = (step * num_instruments + instrument) * num_columns + results.columns[wanted]
    known = ~np.isnan(raw) & (instrument != NO_INSTRUMENT)
    own = average(slot[known], raw[known], values.size).reshape(values.shape)
    return np.where(np.isnan(own) | np.isnan(values), pooled[:, None], own)


def require_varying(covariates: dict[str, np.ndarray]) -> None:
    """Raises if a covariate is the same everywhere and always."""
    for name, array in covariates.items():
        if not np.ptp(array):
            raise InputError(f"The covariate {name} is constant, at {array.flat[0]:g}; leave it out of covariates=.")


def _load_onto_columns(
    array: xr.DataArray, source: Source, results: ResultLayout, notes: list[str], *, key: str, name: str
) -> np.ndarray:
    """Returns a covariate's mean at each step and modelled cell, or NaN. An axis that it lacks has length 1."""
    arrangement = results.arrangement
    array = arrangement.align(array, key)
    has_time = any(dim in array.dims for dim in arrangement.time_dims)
    has_space = any(dim in array.dims for dim in arrangement.space_dims)
    sizes = {dim: array.sizes[dim] for dim in arrangement.instrument_dims if dim in array.dims}
    num_runs = math.prod(sizes.values())  # Each instrument's numbers run through the times again.
    sizes |= {dim: arrangement.data.sizes[dim] if has_time else 1 for dim in arrangement.time_dims}
    sizes |= {dim: arrangement.data.sizes[dim] if has_space else 1 for dim in arrangement.space_dims}
    step = np.tile(arrangement.timeline.index if has_time else np.zeros(1, int), num_runs)
    column = results.columns if has_space else np.zeros(1, int)
    wanted = column >= 0

    unfiltered = replace(source.options, keep="all")
    loaded = xr.Variable(array.dims, load_values(array, unfiltered, Counter()))
    raw = loaded.set_dims(sizes).values.reshape(len(step), -1)[:, wanted]
    screen_values(raw, name, source.options, notes)
    if key == "exposure":
        check_exposure(raw, name)

    num_steps = len(results.stamps) if has_time else 1
    num_columns = len(results.cells) if has_space else 1
    present = ~np.isnan(raw)
    slot = (step[:, None] * num_columns + column[wanted])[present]
    return average(slot, raw[present], num_steps * num_columns).reshape(num_steps, num_columns)


def _agreement(array: np.ndarray, axis: int) -> _Agreement:
    low = np.fmin.reduce(array, axis, keepdims=True)
    high = np.fmax.reduce(array, axis, keepdims=True)
    differ = high - low > 1e-12 * np.abs(high)  # The mean of equal numbers may be rounded.
    return _Agreement(value=np.where(differ, np.nan, low), is_unanimous=not differ.any())


def _fill_gaps(with_gaps: np.ndarray, measured: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Fills a covariate's gaps, and drops the axes along which nothing varies. A place with no value keeps its NaN."""
    is_gap = np.isnan(with_gaps)
    filled = _borrow_from_place_or_step(with_gaps, is_gap)
    is_still_gap = np.isnan(filled)
    _interpolate_in_time(filled, is_still_gap)

    num_borrowed = int((is_gap & measured & ~is_still_gap).sum())
    if num_borrowed:
        notes.append(f"{num_borrowed:,} values have no {name}; it is taken from the same place or the same step.")
    num_interpolated = int(is_still_gap.sum())
    if num_interpolated:
        notes.append(
            f"{num_interpolated:,} gaps in {name} are interpolated in time, with the nearest value beyond its ends."
        )

    return _without_constant_axes(filled)


def _without_constant_axes(filled: np.ndarray) -> np.ndarray:
    """Gives the length 1 to each axis along which nothing varies."""
    for axis in (0, 1):
        agreement = _agreement(filled, axis)
        if agreement.is_unanimous and not np.isnan(filled).any():
            filled = agreement.value
    return filled


def _borrow_from_place_or_step(with_gaps: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """Fills gaps with the value that a place has at all other steps, or that a step has at all other places.

    The result is `(T, 1)` if the covariate depends on the step alone, and `(1, n)` if on the place alone.
    """
    by_place = _agreement(with_gaps, axis=0)
    by_step = _agreement(with_gaps, axis=1)
    # A step with a single value does not show that its places agree.
    has_several_values = (~is_gap).sum(axis=1, keepdims=True) > 1
    if by_step.is_unanimous:
        if with_gaps.shape[1] == 1:
            return by_step.value
        is_constant = by_place.is_unanimous and _agreement(by_place.value, axis=1).is_unanimous
        if has_several_values.any() and not is_constant:
            return by_step.value
    if by_place.is_unanimous:
        return by_place.value
    filled = np.where(is_gap, by_place.value, with_gaps)
    place_has_value = ~is_gap.all(axis=0)
    return np.where(np.isnan(filled) & has_several_values & place_has_value, by_step.value, filled)


def _interpolate_in_time(array: np.ndarray, is_gap: np.ndarray) -> None:
    """Fills, in place, the gaps of each column that has a value: linearly, and with the nearest beyond the ends."""
    steps = np.arange(len(array))
    for column in np.flatnonzero(is_gap.any(axis=0) & ~is_gap.all(axis=0)):
        present = ~is_gap[:, column]
        array[:, column] = np.interp(steps, steps[present], array[present, column])


def _require_every_place(filled: np.ndarray, results: ResultLayout, *, key: str, name: str) -> None:
    """Raises if some place has no value of a covariate even after its gaps are filled."""
    lacking = np.isnan(filled[0])
    if lacking.any():
        example = place_label(results, int(lacking.argmax()))
        raise InputError(
            f"{name} has no value at {lacking.sum():,} of the places, such as {example}; fill it in, "
            f"leave them out with mask=, or leave {name} out of {key}=."
        )


def _with_targets(
    filled: np.ndarray, name: str, results: ResultLayout, num_columns: int, notes: list[str]
) -> np.ndarray:
    """Appends to a covariate a column for each place of `at` that the data lack."""
    targets = results.targets
    num_cells = len(results.cells)
    if targets is None or num_columns == num_cells:
        return filled
    num_steps = len(filled)
    is_listed = name in targets.numbers
    if filled.shape[1] == 1 and (num_steps > 1 or not is_listed):
        return filled  # What is the same at every cell holds at the targets too.
    if not is_listed:
        raise _not_at_targets(name, targets)

    listed = targets.numbers[name]
    if name in targets.times:
        at_targets = _changing_at_targets(name, targets, results, num_columns, notes)
    else:
        present = np.isfinite(listed) & (results.target_columns >= 0)
        at_targets = average(results.target_columns[present], listed[present], num_columns)[None, num_cells:]
        if num_steps > 1:
            notes.append(f"{name} varies in time, but each place of at= keeps its one value at all steps.")
    lacking = np.isnan(at_targets[0])
    if lacking.any():
        place = place_label(results, num_cells + int(lacking.argmax()))
        raise InputError(f"The table of at= has no {name} for {place}; fill it in, or remove that row.")
    if targets.origin and (at_targets.min() > filled.max() or at_targets.max() < filled.min()):
        notes.append(
            f"{name} runs from {at_targets.min():.4g} to {at_targets.max():.4g} on the grid of at=, but from "
            f"{filled.min():.4g} to {filled.max():.4g} in the data; check that both are one quantity, in one unit."
        )
    num_steps = max(num_steps, len(at_targets))
    at_cells = np.broadcast_to(filled, (num_steps, num_cells))
    return np.hstack([at_cells, np.broadcast_to(at_targets, (num_steps, num_columns - num_cells))])


def _changing_at_targets(
    name: str, targets: Targets, results: ResultLayout, num_columns: int, notes: list[str]
) -> np.ndarray:
    """Returns a covariate that varies in time on the grid of `at`, at each step and at the targets' own columns."""
    num_cells = len(results.cells)
    has_own_column = results.target_columns >= num_cells
    target_of_column = np.zeros(num_columns - num_cells, int)
    target_of_column[results.target_columns[has_own_column] - num_cells] = np.flatnonzero(has_own_column)
    values = targets.numbers[name][:, target_of_column]
    return on_steps(values, targets.times[name], results.stamps, f"{name} on the grid of at=", notes)


def _not_at_targets(name: str, targets: Targets) -> InputError:
    """Returns the error for a covariate that the places of `at` lack."""
    if targets.origin is None:
        return InputError(
            f"The places of at= have no {name}; give at= a grid of it, or a table, and add a column {name} to that."
        )
    return InputError(
        f"{targets.origin.label} has no variable or band called {name}, which the model needs at each cell (it has "
        f"{listing(targets.origin.layers)}); add or rename one, or leave {name} out of the model."
    )
