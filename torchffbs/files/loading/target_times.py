"""Puts a covariate that varies in time on the grid of `at=` onto the model's steps."""

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.times.timeline import stamp_labels


def on_steps(values: np.ndarray, times: np.ndarray, steps: np.ndarray, what: str, notes: list[str]) -> np.ndarray:
    """Interpolates each place's values linearly in time, with the nearest value beyond the ends.

    Args:
        values: `(len(times), m)`, with NaN for gaps. Each place has a value at some time.
        times: The times of the values, in any order.
        steps: The times that are wanted.
        what: What messages call the values, as `rain in radar.nc`.
        notes: What to tell the user, which is added to.
    """
    given, wanted = _on_one_clock(times, steps, what)
    order = np.argsort(given)
    given = given[order]
    values = values[order]
    if given[0] > wanted[-1] or given[-1] < wanted[0]:
        first, last = stamp_labels(times[order[[0, -1]]])
        raise InputError(f"{what} runs from {first} to {last}, and misses the data's times; give one that meets them.")

    is_gap = np.isnan(values)
    for place in np.flatnonzero(is_gap.any(axis=0)):
        present = ~is_gap[:, place]
        values[:, place] = np.interp(given, given[present], values[present, place])
    if is_gap.any() or not np.isin(wanted, given).all():
        notes.append(f"{what} is interpolated in time where it has no value, with the nearest beyond its ends.")

    position = np.interp(wanted, given, np.arange(len(given)))
    before = np.floor(position).astype(int)
    after = np.ceil(position).astype(int)
    weight = (position - before)[:, None]
    return values[before] + weight * (values[after] - values[before])


def _on_one_clock(times: np.ndarray, steps: np.ndarray, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns both kinds of times as numbers, and raises if they are not of one calendar."""
    kinds = {"number" if stamps.dtype.kind in "iuf" else stamps.dtype.kind for stamps in (times, steps)}
    error = InputError(f"{what} counts time in another way than the data; give both the same calendar.")
    if len(kinds) > 1:
        raise error
    if kinds == {"number"}:
        return times.astype(float), steps.astype(float)
    try:
        given, wanted = (pd.to_timedelta(stamps - steps[0]).total_seconds().to_numpy() for stamps in (times, steps))
    except TypeError:
        raise error from None
    return given, wanted
