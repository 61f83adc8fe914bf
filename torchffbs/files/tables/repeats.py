"""Judges rows that share a time and a place: copies, repeated measurements, or signs of a column that was missed.

A *slot* is the number of a pair of a time and a place.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import role_score
from torchffbs.files.options import ReadOptions, as_typed, listing
from torchffbs.files.tables.cells import distinct, group_rows, mostly_match, sample
from torchffbs.files.times.dates import CLOCK


def exact_copies(frame: pd.DataFrame, slot: np.ndarray, has_value: np.ndarray) -> np.ndarray:
    """Returns whether each row has a value and equals an earlier row in every column."""
    # Only rows that share a slot can be equal, and comparing whole rows is slow.
    is_copy = has_value & pd.Series(slot).duplicated(keep=False).to_numpy()
    is_copy[is_copy] = frame[is_copy].duplicated().to_numpy()
    return is_copy


def check_repeats(
    others: pd.DataFrame, slot: np.ndarray, times: dict[str, str], layers: Sequence[str], options: ReadOptions
) -> str:
    """Returns a note of the rows that repeat a slot, or raises if they are unlikely to measure one thing.

    Args:
        others: The columns beside the time, the place, the value and the covariates.
        slot: The slot of each row.
        times: The column for each part of the time.
        layers: Columns that are known to be heights or depths.
        options: The user's keys.
    """
    filled_slots = int(np.count_nonzero(np.bincount(slot)))
    for name in others:
        if role_score(name, "layer") or name in layers:
            _require_one_layer(others[name], slot, filled_slots, options)

    if options.time is None and not times:
        raise InputError(
            f"Places repeat, but no column is a time (the others are {listing(others)}); name it with time=, "
            "or give time=none to combine the rows."
        )
    if options.time is None and options.time_step is None:
        if "hour" not in times:
            _require_no_unused_clock(others, times, options)
        most_rows_repeat = len(slot) >= 1.5 * filled_slots
        if most_rows_repeat:
            _require_no_unused_day(others, times, options)
    return f"{len(slot) - filled_slots:,} rows repeat a time and place; they are combined by precision."


def _require_one_layer(cells: pd.Series, slot: np.ndarray, filled_slots: int, options: ReadOptions) -> None:
    """Raises if rows of one slot differ in a column such as the depth or the species."""
    codes, choices = distinct(cells)
    _, first_rows = group_rows(slot, codes)
    if len(first_rows) <= filled_slots:
        return
    example = choices.iloc[0] or choices.iloc[1]  # One of them may be empty.
    selection = f"{cells.name}:{example}"
    if options.select:
        selection = f"{options.select}/{selection}"
    raise InputError(
        f"Rows with one time and place differ in {cells.name} ({listing(choices, 8)}); choose one with "
        f"{as_typed('select', selection)}, or delete that column to combine them."
    )


def _require_no_unused_clock(others: pd.DataFrame, times: dict[str, str], options: ReadOptions) -> None:
    """Raises if one of the other columns looks like the time of day."""
    clocks = [name for name in others if mostly_match(others[name], CLOCK, options)]
    if clocks:
        without_clock = "+".join(times.values())
        with_clock = f"{without_clock}+{clocks[0]}"
        raise InputError(
            f"Rows repeat a place and a date, and {clocks[0]} looks like a time of day; give "
            f"{as_typed('time', with_clock)} if it is, or {as_typed('time', without_clock)} to combine them."
        )


def _require_no_unused_day(others: pd.DataFrame, times: dict[str, str], options: ReadOptions) -> None:
    """Raises if the time is no finer than a month, and one of the other columns could be the month or the day."""
    # A year or a month may be only the part of the time that has a usual name.
    is_coarse = all(
        role_score(name, "year") or role_score(name, "month") or part == "month" for part, name in times.items()
    )
    if not is_coarse:
        return
    candidates = [name for name in others if not role_score(name, "station")]
    counters = [name for name in candidates if sample(others[name], options).str.isdigit().all()]
    if counters:
        as_found = as_typed("time", "+".join(times.values()))
        raise InputError(
            f"Most rows repeat a place and a {listing(times.values())}; if one of {listing(counters)} is the month or "
            f"day, add it to time=, or else give {as_found} to combine the rows."
        )
