"""Puts covariates and an exposure on the model's steps and columns, and fills their gaps."""

from collections import Counter
from dataclasses import replace

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.loading.combining import average
from torchffbs.files.output.labels import place_label
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.source import Source
from torchffbs.files.values.validity import check_exposure, load_values, screen_values


def read_covariates(
    source: Source, results: ResultLayout, values: np.ndarray, notes: list[str]
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Returns the covariates and the exposure, which are finite and broadcast against the ``(T, n)`` values."""
    measured = ~np.isnan(values[:, : len(results.cells)])

    def read(key: str, name: str, array: xr.DataArray) -> np.ndarray:
        known = _gather(key, name, array, source, results, notes)
        filled = _fill(known, measured, name, notes)
        if (lacking := np.isnan(filled[0])).any():
            raise InputError(
                f"{name} has no value at {lacking.sum():,} of the places, such as "
                f"{place_label(results, int(lacking.argmax()))}; fill it in, leave them out with mask=, "
                f"or leave {name} out of {key}=."
            )
        return _with_targets(filled, name, results, values.shape[1], notes)

    covariates = {name: read("covariates", name, array) for name, array in source.covariates.items()}
    if source.exposure is None:
        return covariates, None
    exposure = read("exposure", source.exposure_name, source.exposure)
    check_exposure(exposure, source.exposure_name)
    return covariates, exposure


def require_varying(covariates: dict[str, np.ndarray]) -> None:
    """Raises if a covariate is the same everywhere and always."""
    for name, array in covariates.items():
        if not np.ptp(array):
            raise InputError(f"The covariate {name} is constant, at {array.flat[0]:g}; leave it out of covariates=.")


def _gather(
    key: str, name: str, array: xr.DataArray, source: Source, results: ResultLayout, notes: list[str]
) -> np.ndarray:
    """Returns the mean at each step and modelled cell, or NaN. An axis that the array lacks has length 1."""
    layout = results.layout
    array = layout.align(array, key)
    sizes = {
        dim: layout.data.sizes[dim] if set(dims) & set(array.dims) else 1
        for dims in (layout.time_dims, layout.space_dims)
        for dim in dims
    }
    in_time, in_space = (bool(set(dims) & set(array.dims)) for dims in (layout.time_dims, layout.space_dims))
    step = layout.timeline.index if in_time else np.zeros(1, int)
    column = results.columns if in_space else np.zeros(1, int)
    loaded = xr.Variable(array.dims, load_values(array, replace(source.options, keep="all"), Counter()))
    raw = loaded.set_dims(sizes).values.reshape(len(step), -1)[:, column >= 0]
    screen_values(raw, name, source.options, notes)
    if key == "exposure":
        check_exposure(raw, name)
    shape = (len(results.stamps) if in_time else 1, len(results.cells) if in_space else 1)
    known = ~np.isnan(raw)
    slot = (step[:, None] * shape[1] + column[column >= 0])[known]
    return average(slot, raw[known], shape[0] * shape[1]).reshape(shape)


def _agreed(known: np.ndarray, axis: int) -> tuple[np.ndarray, bool]:
    """Returns the value on which the entries along an axis agree, or NaN; and whether none disagree."""
    low, high = (extreme.reduce(known, axis, keepdims=True) for extreme in (np.fmin, np.fmax))
    differ = high - low > 1e-12 * np.abs(high)  # The mean of equal numbers may be rounded.
    return np.where(differ, np.nan, low), not differ.any()


def _fill(known: np.ndarray, measured: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Fills gaps, and drops the axes along which nothing varies. A place that has no value keeps its NaN."""
    gap = np.isnan(known)
    (by_place, is_static), (by_step, is_shared) = _agreed(known, 0), _agreed(known, 1)
    witnessed = (~gap).sum(axis=1, keepdims=True) > 1
    if is_shared and (known.shape[1] == 1 or (witnessed.any() and not (is_static and _agreed(by_place, 1)[1]))):
        filled = by_step
    elif is_static:
        filled = by_place
    else:
        filled = np.where(gap, by_place, known)
        filled = np.where(np.isnan(filled) & witnessed & ~gap.all(axis=0), by_step, filled)
    between, steps = np.isnan(filled), np.arange(len(filled))
    for column in np.flatnonzero(between.any(axis=0) & ~between.all(axis=0)):
        held = ~between[:, column]
        filled[:, column] = np.interp(steps, steps[held], filled[held, column])
    if count := int((gap & measured & ~between).sum()):
        notes.append(f"{count:,} values have no {name}; it is taken from the same place or the same step.")
    if count := int(between.sum()):
        notes.append(f"{count:,} gaps in {name} are interpolated in time, with the nearest value beyond its ends.")
    for axis in (0, 1):
        common, is_constant = _agreed(filled, axis)
        filled = common if is_constant and not np.isnan(filled).any() else filled
    return filled


def _with_targets(filled: np.ndarray, name: str, results: ResultLayout, width: int, notes: list[str]) -> np.ndarray:
    """Appends a column for each place of ``at`` that the data lack."""
    targets, own = results.targets, len(results.cells)
    if targets is None or width == own or (filled.shape[1] == 1 and (len(filled) > 1 or name not in targets.numbers)):
        return filled
    if name not in targets.numbers:
        raise InputError(f"The places of at= have no {name}; give at= a table, and add a column {name} to it.")
    known = np.isfinite(targets.numbers[name])
    added = average(results.target_columns[known], targets.numbers[name][known], width)[own:]
    if np.isnan(added).any():
        place = place_label(results, own + int(np.isnan(added).argmax()))
        raise InputError(f"The table of at= has no {name} for {place}; fill it in, or remove that row.")
    if len(filled) > 1:
        notes.append(f"{name} varies in time, but each place of at= keeps its one value at all steps.")
    return np.hstack([np.broadcast_to(filled, (len(filled), own)), np.tile(added, (len(filled), 1))])
