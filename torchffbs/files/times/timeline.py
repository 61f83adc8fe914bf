"""Puts time stamps on evenly spaced model steps."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.times.calendars import MONTHS, Calendar, Match, find_calendar, may_be_composites

_DAY = 86400.0  # seconds
_SECONDS = {"day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}  # The length of each unit, longest first.
_ABBREVIATIONS = {"d": "day", "h": "hour", "min": "minute", "s": "second", "w": "week", "y": "year"}
_LONGEST_PERIOD = 1.2  # of a calendar's usual length, on average over a year


@dataclass(frozen=True)
class Timeline:
    """Evenly spaced steps that hold the input's time stamps.

    Attributes:
        stamps: The input's stamps in its own order: dates, durations or plain numbers.
        index: The step of each stamp.
        step: The length of a step, in months if `monthly`, else in seconds or in the stamps' own units.
            None if there is one step.
        monthly: Whether steps are whole calendar months.
        uneven: Whether stamps that are only roughly evenly spaced were taken to be so.
        calendar: The periods that the steps follow, if they start afresh each month or year.
    """

    stamps: np.ndarray
    index: np.ndarray
    step: float | None
    monthly: bool = False
    uneven: bool = False
    calendar: Calendar | None = None

    @classmethod
    def build(cls, stamps: np.ndarray, time_step: str | float | None = None) -> "Timeline":
        """Finds the step that the stamps share, or bins them by `time_step`."""
        if pd.isna(stamps).any():
            raise InputError("The time axis has missing values; drop those steps, or name another with time=.")
        if time_step is None:
            return cls._with_common_step(stamps)
        return cls._with_given_step(stamps, time_step)

    @classmethod
    def on_calendar(cls, stamps: np.ndarray, calendar: Calendar | None) -> "Timeline | None":
        """Returns a step for each period of a calendar, if there is one and the stamps follow it."""
        if calendar is None or not is_dated(stamps) or pd.isna(stamps).any():
            return None
        distinct, inverse = np.unique(stamps, return_inverse=True)
        years = _Years.of(distinct)
        match = calendar.match(years.days, years.months)
        return match and cls._of_match(stamps, match, inverse)

    @classmethod
    def _of_match(cls, stamps: np.ndarray, match: Match, inverse: np.ndarray) -> "Timeline":
        """Returns the steps of stamps whose distinct values, at the positions `inverse`, follow a calendar."""
        index = match.periods - match.periods[0]
        return cls(stamps, index=index[inverse], step=match.calendar.length * _DAY, calendar=match.calendar)

    @classmethod
    def _with_common_step(cls, stamps: np.ndarray) -> "Timeline":
        elapsed = _elapsed(stamps, stamps.min())
        distinct, first, inverse = np.unique(elapsed, return_index=True, return_inverse=True)
        if len(distinct) == 1:
            return cls(stamps, index=inverse, step=None)
        gaps = np.diff(distinct)
        if is_dated(stamps) and gaps.min() >= 26 * _DAY and _month_anchor(stamps[first]):
            months = _month_numbers(stamps)
            elapsed_months = months - months.min()
            step = int(np.gcd.reduce(elapsed_months))
            return cls(stamps, index=elapsed_months // step, step=step, monthly=True)
        if is_dated(stamps) and may_be_composites(gaps / _DAY):
            years = _Years.of(stamps[first])
            if match := find_calendar(years.days, years.months):
                return cls._of_match(stamps, match, inverse)
        spacing = _common_spacing(gaps, in_seconds=stamps.dtype.kind in "MmO")
        index_of_distinct = np.concatenate([[0], np.cumsum(spacing.steps_per_gap)])
        return cls(stamps, index=index_of_distinct[inverse], step=spacing.step, uneven=spacing.is_rough)

    @classmethod
    def _with_given_step(cls, stamps: np.ndarray, time_step: str | float) -> "Timeline":
        step, monthly = _parse_step(time_step, stamps)
        position = _month_numbers(stamps) if monthly else _elapsed(stamps, _first_midnight(stamps))
        in_steps = position / step
        index = np.floor(in_steps + 1e-9).astype(np.int64)
        if not monthly:
            # Times that were rounded when stored, one to a step, may fall just short of their step.
            nearest = np.round(in_steps).astype(np.int64)
            are_nearly_on_steps = np.abs(in_steps - nearest).max() < 0.01
            if are_nearly_on_steps and len(np.unique(nearest)) == len(np.unique(position)):
                index = nearest
        return cls(stamps, index=index - index.min(), step=step, monthly=monthly)

    @property
    def num_steps(self) -> int:
        """The number of steps, skipped ones included."""
        return int(self.index.max()) + 1

    def step_stamps(self, forecast: int = 0) -> np.ndarray:
        """Returns a stamp for each step and for `forecast` more: the input's earliest, where it has one."""
        in_time_order = np.argsort(_elapsed(self.stamps, self.stamps.min()), kind="stable")
        occupied_steps, earliest = np.unique(self.index[in_time_order], return_index=True)
        input_stamps = self.stamps[in_time_order[earliest]]
        total_steps = self.num_steps + forecast
        if total_steps == len(input_stamps):
            return input_stamps
        if self.step is None:
            raise InputError("A forecast from a single step needs the length of a step; give time_step=.")
        if (of_periods := self._stamps_of_periods(input_stamps, total_steps)) is not None:
            stamps = of_periods
        elif self.monthly:
            stamps = _month_stamps(input_stamps, total_steps, int(self.step))
        else:
            all_steps = np.arange(total_steps)
            last_occupied = np.searchsorted(occupied_steps, all_steps, side="right") - 1
            steps_since = all_steps - occupied_steps[last_occupied]
            stamps = _shift(input_stamps[last_occupied], steps_since * self.step)
        stamps[occupied_steps] = input_stamps
        return stamps

    def _stamps_of_periods(self, input_stamps: np.ndarray, count: int) -> np.ndarray | None:
        """Returns a stamp for each of `count` steps, if they follow a calendar or are the middles of months."""
        calendar = MONTHS if self.monthly and self.step == 1 else self.calendar
        if calendar is None:
            return None
        years = _Years.of(input_stamps, further_days=(count - self.num_steps) * calendar.length * _LONGEST_PERIOD)
        match = calendar.match(years.days, years.months)
        if match is None or (self.monthly and not (match.is_centred and len(input_stamps) > 2)):
            return None
        days = match.days_of_steps(count, years.days, years.months)
        return _shift(years.start.repeat(count), days * _DAY).astype(input_stamps.dtype)

    def describe_step(self) -> str:
        """Returns the step in words, such as `6 hours`; empty if there is one step."""
        if self.step is None or _is_numeric(self.stamps):
            return f"{self.step:g}" if self.step else ""
        if self.monthly:
            unit, count = "month", self.step
        else:
            unit = next((unit for unit, length in _SECONDS.items() if self.step >= 0.999 * length), "second")
            count = round(self.step / _SECONDS[unit], 3)
        plural = "" if count == 1 else "s"
        return f"{count:g} {unit}{plural}"


class _Years(NamedTuple):
    """Increasing dates and the months of their years, in days since the start of the first year.

    Attributes:
        start: `(1,)`, the date on which that year starts.
        days: The dates.
        months: The start of each month, and then the end of the last year.
    """

    start: np.ndarray
    days: np.ndarray
    months: np.ndarray

    @classmethod
    def of(cls, stamps: np.ndarray, further_days: float = 0) -> "_Years":
        """Covers the stamps, and at least so many days after them."""
        first, last = xr.DataArray(stamps[[0, -1]]).dt.year.values.tolist()
        num_years = last - first + 1 + math.ceil(further_days / 360)
        starts = np.asarray(_month_starts(stamps, first, month=1, count=12 * num_years + 1))
        return cls(starts[:1], days=_elapsed(stamps, starts[0]) / _DAY, months=_elapsed(starts, starts[0]) / _DAY)


def is_dated(stamps: np.ndarray) -> bool:
    """Whether stamps are dates of some calendar, and not durations or plain numbers."""
    return stamps.dtype.kind in "MO"


def calendar_position(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """Returns each stamp's phase in its year and its days since the first; None without a calendar."""
    if not is_dated(stamps):
        return None, None
    date = xr.DataArray(stamps).dt
    hours = date.hour + date.minute / 60 + date.second / 3600
    days_into_year = date.dayofyear - 1 + hours / 24
    year_fraction = (days_into_year / date.days_in_year).values
    return year_fraction, _elapsed(stamps, stamps[0]) / _DAY


def absolute_time(stamps: np.ndarray) -> np.ndarray:
    """Returns numbers that any two records can be compared by: days since 1970, days of a duration, or the stamps."""
    if _is_numeric(stamps):
        return stamps.astype(float)
    if stamps.dtype.kind == "O":
        origin = stamps[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return _elapsed(stamps, origin) / _DAY
    return stamps.astype(f"{stamps.dtype.kind}8[ms]").astype(np.int64) / (1e3 * _DAY)


def stamp_labels(stamps: np.ndarray) -> list[str]:
    """Writes stamps for people, with the time of day only if it varies."""
    if stamps.dtype.kind == "m":
        return [str(pd.Timedelta(stamp)) for stamp in stamps]
    if not is_dated(stamps):
        return [f"{stamp:.10g}" for stamp in stamps]
    labels = xr.DataArray(stamps).dt.strftime("%Y-%m-%d %H:%M:%S").values.tolist()
    for ending in (" hh:mm:ss", ":ss"):
        start = -len(ending)
        is_constant = len({label[start:] for label in labels}) == 1
        if is_constant:
            return [label[:start] for label in labels]
    return labels


def step_labels(stamps: np.ndarray, steps: Sequence[int]) -> list[str]:
    """Writes some of the evenly spaced stamps, with the time of day if it varies from step to step."""
    with_first_two = np.concatenate([stamps[list(steps)], stamps[:2]])
    return stamp_labels(with_first_two)[: len(steps)]


def _is_numeric(stamps: np.ndarray) -> bool:
    return stamps.dtype.kind in "iuf"


def _elapsed(stamps: np.ndarray, origin: object) -> np.ndarray:
    """Returns the time from the origin to each stamp: in seconds, or in their own units for plain numbers."""
    if _is_numeric(stamps):
        return stamps.astype(float) - np.asarray(origin, float)
    return (stamps - origin).astype("timedelta64[us]") / np.timedelta64(1, "s")


def _shift(stamps: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """Returns stamps that are later by `amount`: in seconds, or in their own units for plain numbers."""
    if _is_numeric(stamps):
        if not np.any(amount % 1):
            amount = amount.astype(np.int64)  # Whole numbers stay whole.
        return stamps + amount
    duration = np.round(amount * 1e3).astype("timedelta64[ms]")
    if stamps.dtype.kind == "O":
        duration = duration.astype(object)
    return stamps + duration


def _first_midnight(stamps: np.ndarray) -> object:
    """Returns the start of the earliest stamp's day, or that stamp itself if there is no calendar."""
    earliest = stamps.min(keepdims=True)
    if is_dated(stamps):
        earliest = xr.DataArray(earliest).dt.floor("D").values
    return earliest[0]


def _month_numbers(stamps: np.ndarray) -> np.ndarray:
    """Returns the month of each date, counted from January of the year 0."""
    date = xr.DataArray(stamps).dt
    return (12 * date.year + date.month - 1).values.astype(np.int64)


def _month_anchor(stamps: np.ndarray) -> str | None:
    """Returns `start` or `end` if the dates keep their distance from that end of the month, within three days."""
    date = xr.DataArray(stamps).dt
    spread_from_start = np.ptp(date.day.values)
    spread_from_end = np.ptp((date.days_in_month - date.day).values)
    if min(spread_from_start, spread_from_end) > 3:
        return None
    return "start" if spread_from_start <= spread_from_end else "end"


def _month_starts(like: np.ndarray, year: int, month: int, count: int, months_apart: int = 1) -> pd.Index:
    """Returns the starts of `count` months from the given one, as dates of the same kind as those `like`."""
    return xr.date_range(
        f"{year:04d}-{month:02d}-01",
        periods=count,
        freq=f"{months_apart}MS",
        calendar=xr.DataArray(like[:1]).dt.calendar,
        use_cftime=like.dtype.kind == "O",
        unit="us",
    )


def _month_stamps(input_stamps: np.ndarray, num_steps: int, months_per_step: int) -> np.ndarray:
    """Returns a stamp for each monthly step, which lies in its month as the first input stamp does in its own."""
    first = xr.DataArray(input_stamps[:1]).dt
    month_starts = _month_starts(input_stamps, int(first.year[0]), int(first.month[0]), num_steps, months_per_step)
    month_lengths = np.asarray(month_starts.days_in_month)
    first_day = int(first.day[0])
    if _month_anchor(input_stamps) == "end":
        days_before_end = int(first.days_in_month[0]) - first_day
        days = np.clip(month_lengths - days_before_end, 1, month_lengths)
    else:
        days = np.clip(first_day, 1, month_lengths)
    time_of_day = _elapsed(input_stamps[:1], _first_midnight(input_stamps))
    seconds_into_month = (days - 1) * _DAY + time_of_day
    return _shift(np.asarray(month_starts), seconds_into_month).astype(input_stamps.dtype)


def _parse_step(time_step: str | float, stamps: np.ndarray) -> tuple[float, bool]:
    """Returns the length of `time_step`, as `Timeline.step` holds it, and whether that is in months."""
    match = re.fullmatch(r"(?P<count>\d+\.?\d*|\.\d+)? *(?P<unit>[a-z]*)", str(time_step).strip().lower())
    count = float(match["count"] or 1) if match else 0
    if match and count > 0:
        unit = _ABBREVIATIONS.get(match["unit"], match["unit"].removesuffix("s"))
        if _is_numeric(stamps):
            if not unit:
                return count, False
        elif unit in _SECONDS:
            return count * _SECONDS[unit], False
        elif unit == "week":
            return count * (7 * _DAY), False
        elif unit in ("month", "year") and count % 1 == 0 and is_dated(stamps):
            months = count * 12 if unit == "year" else count
            return months, True
    example = "a plain number, as time has no calendar" if _is_numeric(stamps) else "6h, 1d or 1month"
    raise InputError(f"time_step={time_step} is not a length of time; write it as {example}.")


class _Spacing(NamedTuple):
    """A step of which the gaps between successive times are whole multiples.

    Attributes:
        step: The length of the step.
        steps_per_gap: The number of steps in each gap.
        is_rough: Whether the gaps are only roughly such multiples.
    """

    step: float
    steps_per_gap: np.ndarray
    is_rough: bool = False


def _common_spacing(gaps: np.ndarray, in_seconds: bool) -> _Spacing:
    """Returns the step that suits the gaps between successive distinct times, and raises if none does."""
    median_gap = float(np.quantile(gaps, 0.5, method="lower"))
    exact = _exact_spacing(gaps, median_gap, in_seconds)
    if exact is not None and median_gap < 4.5 * exact.step:
        return exact
    # Eight-day and ten-day composites start afresh each year or month; a daily step would mostly be empty.
    rough_step = _round_step(median_gap, tolerance=0.05) if in_seconds else median_gap
    steps_per_gap = _steps_per_gap(gaps, rough_step, tolerance=0.4)
    if steps_per_gap is not None:
        return _Spacing(rough_step, steps_per_gap, is_rough=True)
    if exact is not None:
        return exact
    unit = " s" if in_seconds else ""
    example = "1d" if in_seconds else f"{median_gap:g}"
    raise InputError(
        f"The times share no usable step (they are {gaps.min():g}{unit} to {gaps.max():g}{unit} apart); "
        f"give one, as time_step={example}."
    )


def _exact_spacing(gaps: np.ndarray, median_gap: float, in_seconds: bool) -> _Spacing | None:
    """Returns the longest step that divides every gap, unless the median gap would hold more than 31 steps."""
    shortest_gap = float(gaps[gaps < 1.05 * gaps.min()].mean())
    largest_divisor = int(31.5 * shortest_gap / median_gap)
    for divisor in range(1, largest_divisor + 1):
        step = shortest_gap / divisor
        if in_seconds:
            step = _round_step(step, tolerance=0.002)
        steps_per_gap = _steps_per_gap(gaps, step, tolerance=0.02 / divisor)
        if steps_per_gap is not None:
            return _Spacing(step, steps_per_gap)
    return None


def _steps_per_gap(gaps: np.ndarray, step: float, tolerance: float) -> np.ndarray | None:
    """Returns the whole number of steps in each gap, or None if one misses it by more than `tolerance` steps."""
    in_steps = gaps / step
    counts = np.maximum(np.round(in_steps), 1).astype(np.int64)
    return counts if np.abs(in_steps - counts).max() <= tolerance else None


def _round_step(seconds: float, tolerance: float) -> float:
    """Rounds a step to whole days, hours, minutes or seconds, if that changes it by at most the share `tolerance`.

    Times stored in float32, or taken at an overpass, scatter round a whole number of days or hours.
    """
    for unit_length in _SECONDS.values():
        rounded = round(seconds / unit_length) * unit_length
        if seconds > 0.9 * unit_length and abs(rounded - seconds) <= tolerance * seconds:
            return rounded
    return seconds
