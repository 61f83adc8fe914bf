"""The times of the results: the input's own, and those that `times=all` and a forecast add to them."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.times.timeline import Timeline

# What stands at an added time in another coordinate along time, by the kind of its type.
_UNKNOWN = {"f": np.nan, "M": np.datetime64("NaT"), "m": np.timedelta64("NaT"), "U": "", "S": b"", "O": ""}


class ResultTimes(NamedTuple):
    """The R times of the results.

    Attributes:
        rows: The positions along the input's time axis of those that it has, in the results' order.
        steps: `(R,)`, the model's step at each time.
        is_added: `(R,)`, whether the input lacks it.
        step_stamps: `(T,)`, the time of each of the model's steps.
        timeline: The input's steps.
    """

    rows: np.ndarray
    steps: np.ndarray
    is_added: np.ndarray
    step_stamps: np.ndarray
    timeline: Timeline

    @classmethod
    def of(cls, timeline: Timeline, rows: np.ndarray, step_stamps: np.ndarray, with_skipped: bool) -> "ResultTimes":
        """Appends any forecast to some `rows`. If those are in time order, the skipped steps can go between them."""
        given = timeline.index[rows]
        first_added = 0 if with_skipped else timeline.num_steps
        added = np.setdiff1d(np.arange(first_added, len(step_stamps)), given)
        steps = np.concatenate([given, added])
        order = np.argsort(steps, kind="stable") if with_skipped else np.arange(len(steps))
        return cls(rows, steps[order], is_added=order >= len(given), step_stamps=step_stamps, timeline=timeline)

    @property
    def forecast(self) -> int:
        """The number of steps after the input's last."""
        return len(self.step_stamps) - self.timeline.num_steps

    def stamps(self, given: np.ndarray) -> np.ndarray:
        """Returns all times, from those `given` at the `rows`."""
        return self._merged(given, self.step_stamps[self.steps[self.is_added]])

    def edges(self, given: np.ndarray) -> np.ndarray:
        """Returns one side of the bounds of all times, from that `given` at the `rows`."""
        added_steps = self.steps[self.is_added]
        if own := self._timeline_of_edges(given):
            return self._merged(given, own.step_stamps(self.forecast)[added_steps])

        # An added time has its edge where the latest time before it has its own.
        stamps = self.timeline.stamps[self.rows]
        in_order = np.argsort(stamps, kind="stable")
        steps_in_order = self.timeline.index[self.rows][in_order]
        before = in_order[np.searchsorted(steps_in_order, added_steps) - 1]
        return self._merged(given, self.step_stamps[added_steps] + (given[before] - stamps[before]))

    def padded(self, given: xr.Variable, axis: int) -> np.ndarray | None:
        """Returns another coordinate along time with gaps at the added times, or None if its type has no gaps."""
        values = np.moveaxis(given.values, axis, 0)
        if values.dtype.kind in "iub":
            values = values.astype(float)
        holds_objects = values.dtype.kind == "O" and not all(isinstance(value, str) for value in values.flat)
        if holds_objects or values.dtype.kind not in _UNKNOWN:
            return None
        shape = (int(self.is_added.sum()), *values.shape[1:])
        unknown = np.full(shape, _UNKNOWN[values.dtype.kind], values.dtype)
        return np.moveaxis(self._merged(values, unknown), 0, axis)

    def _timeline_of_edges(self, edges: np.ndarray) -> Timeline | None:
        """Returns the steps of the edges themselves, if they are the record's and follow months or its calendar."""
        own = None
        with suppress(InputError):
            own = Timeline.on_calendar(edges, self.timeline.calendar) or Timeline.build(edges)
        if own is None or not np.array_equal(own.index, self.timeline.index[self.rows]):
            return None
        follows_record = own.calendar is not None and own.calendar == self.timeline.calendar
        return own if own.monthly or follows_record else None

    def _merged(self, given: np.ndarray, added: np.ndarray) -> np.ndarray:
        """Puts the entries of the input's times, and those of the added times, in the results' order."""
        positions = np.concatenate([np.flatnonzero(~self.is_added), np.flatnonzero(self.is_added)])
        return np.concatenate([given, added])[np.argsort(positions)]
