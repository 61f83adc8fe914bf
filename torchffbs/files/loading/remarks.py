"""What to tell the user about a record, and the records that cannot be modelled at all."""

from collections import Counter

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.notes import counted
from torchffbs.files.options import as_typed, listing
from torchffbs.files.source import Source
from torchffbs.files.values.flags import mask_clause, meanings, unwanted_meanings
from torchffbs.files.values.labels import read_labels

_LAND_SHARE = 0.02  # If a greater share of a grid's cells is never observed, they may be land.


def require_variation(raw: np.ndarray, name: str, tally: Counter[str]) -> None:
    """Raises unless there are two different values. `tally` counts the values that were left out, by reason."""
    if np.isnan(raw).all():
        reasons = counted(tally)
        if reasons:
            raise InputError(f"No value of {name} is left: {' '.join(reasons)}")
        raise InputError(f"{name} is missing everywhere; choose another with variable=, or check missing=.")
    if np.nanmin(raw) == np.nanmax(raw):
        raise InputError(f"{name} is constant, at {np.nanmin(raw):g}; choose another with variable=.")


def is_observed_mask(mask: object) -> bool:
    """Whether a mask is the word `observed`, which keeps the cells that have a value at some step."""
    return isinstance(mask, str) and mask == "observed"


def check_mask(raw: np.ndarray, wanted: np.ndarray, source: Source, name: str) -> list[str]:
    """Returns notes on what the mask leaves out, and raises if that is every value.

    Args:
        raw: `(input times, input cells)`, the values of all cells.
        wanted: Whether each input cell has coordinates and lies within the mask.
        source: What holds the mask.
        name: The variable's name.
    """
    mask = source.mask
    notes = []
    how_to_invert = "invert it" if source.polygons is None else "give wider polygons"
    if isinstance(mask, xr.DataArray) and not mask_clause(source.options.mask):
        left_out = unwanted_meanings(mask)
        if source.options.mask:
            inverse = f"{source.options.mask}=={'|'.join(left_out) or 0}"
            how_to_invert += f" with {as_typed('mask', inverse)}"
        if left_out:
            kept = [meaning for meaning in meanings(mask) if meaning not in left_out]
            notes.append(f"The mask keeps {listing(kept)}, and leaves out {listing(left_out)}.")

    values_per_cell = np.isfinite(raw).sum(axis=0)
    num_values = int(values_per_cell.sum())
    num_lost = int(values_per_cell[~wanted].sum())
    if num_lost and num_lost == num_values:
        raise InputError(f"The mask leaves out every value of {name}; {how_to_invert}, or give mask=observed.")
    if num_lost:
        reason = "have no coordinates" if mask is None else "lie outside the mask"
        note = f"{num_lost:,} values {reason}, and are left out."
        if mask is not None and 2 * num_lost > num_values:
            note += f" That is most of them: you may want to {how_to_invert}."
        notes.append(note)
    if mask is not None and source.polygons is None and wanted.all() and not is_observed_mask(mask):
        notes.append("The mask leaves out no cell; a comparison, as 'mask=NAME==1', keeps only one of its classes.")
    return notes


def remarks_on_axes(is_seen: np.ndarray, arrangement: Arrangement, source: Source) -> list[str]:
    """Returns notes on what may surprise the user in a record: land, skipped times and unusual axes.

    Args:
        is_seen: Whether each column of the whole record has a value at some step.
        arrangement: The record's axes.
        source: What the record was loaded from.
    """
    notes = []
    places = arrangement.places
    num_unseen = int((~is_seen).sum())
    is_unmasked = source.mask is None or len(is_seen) == places.x.size
    if num_unseen > _LAND_SHARE * len(is_seen) and is_unmasked and places.x.ndim == 2:
        notes.append(f"{num_unseen:,} cells are never observed: they may be land; mask=observed leaves them out.")
    return notes + _remarks_on_time(arrangement, source) + _remarks_on_space(arrangement)


def _count_shared_steps(arrangement: Arrangement, source: Source) -> int:
    """Returns how many of the input's times share a step with an earlier time of the same instrument."""
    steps = arrangement.timeline.index
    sensor = None if source.sensor is None else arrangement.align(source.sensor, "sensor")
    if sensor is None or not set(sensor.dims) & set(arrangement.time_dims):
        return len(steps) - len(np.unique(steps))
    if set(sensor.dims) & set(arrangement.space_dims):
        return 0  # Each cell has its own answer.
    label_of_entry, labels = read_labels(sensor.transpose(..., *arrangement.time_dims))
    pairs = (steps * len(labels) + label_of_entry).reshape(-1, len(steps))
    return max(len(steps) - len(np.unique(run)) for run in pairs)


def _remarks_on_time(arrangement: Arrangement, source: Source) -> list[str]:
    notes = []
    timeline = arrangement.timeline
    num_skipped = timeline.num_steps - len(np.unique(timeline.index))
    num_sharing = _count_shared_steps(arrangement, source)
    if num_skipped:
        note = f"The times skip {num_skipped:,} of {timeline.num_steps:,} steps, which count as gaps"
        notes.append(f"{note}." if source.options.times == "all" else f"{note}; times=all gives results for them too.")
    if num_sharing:
        notes.append(f"{num_sharing:,} times share a step with another, and are combined with it.")
    if timeline.calendar:
        notes.append(f"The times are taken as {timeline.calendar.name}, each one step; time_step= sets even steps.")
    if timeline.uneven:
        notes.append(f"Uneven times are taken as steps of {timeline.describe_step()}; time_step= sets another.")
    return notes


def _remarks_on_space(arrangement: Arrangement) -> list[str]:
    axes, data = arrangement.axes, arrangement.data
    if axes.x not in data.coords or axes.y not in data.coords:
        return [f"{axes.x} and {axes.y} have no coordinates, so distance is counted in cells."]
    if not axes.spherical and "units" not in data[axes.x].attrs:
        return [f"{axes.x} and {axes.y} are taken as plane coordinates; if degrees, call them lon and lat."]
    return []
