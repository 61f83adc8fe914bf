"""Puts time stamps on evenly spaced model steps."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.errors import InputError

_DAY = 86400.0
_SECONDS = {"day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_UNITS = {"d": "day", "h": "hour", "min": "minute", "s": "second", "w": "week", "y": "year"}


@dataclass(frozen=True)
class Timeline:
    """Evenly spaced steps that hold the input's time stamps.

    Attributes:
        stamps: The input's stamps in its own order: dates, durations or plain numbers.
        index: The step of each stamp.
        step: The length of a step, in months if ``monthly``, else in seconds or in the stamps' own units.
            None if there is one step.
        monthly: Whether steps are whole calendar months.
        uneven: Whether stamps that are only roughly evenly spaced were taken to be so.
    """

    stamps: np.ndarray
    index: np.ndarray
    step: float | None
    monthly: bool = False
    uneven: bool = False

    @classmethod
    def build(cls, stamps: np.ndarray, time_step: str | float | None = None) -> "Timeline":
        """Finds the step that the stamps share, or bins them by ``time_step``."""
        if pd.isna(stamps).any():
            raise InputError("The time axis has missing values; drop those steps, or name another with time=.")
        if time_step is not None:
            step, monthly = _parse_step(time_step, stamps)
            position = _months(stamps) if monthly else _elapsed(stamps, _midnight(stamps))
            index = np.floor(position / step + 1e-9).astype(np.int64)
            nearest = np.round(position / step).astype(np.int64)
            # Times that were rounded when stored, one to a step, may fall just short of their step.
            if not monthly and np.abs(position / step - nearest).max() < 0.01:
                index = nearest if len(np.unique(nearest)) == len(np.unique(position)) else index
            return cls(stamps, index - index.min(), step, monthly)
        elapsed, first, inverse = np.unique(_elapsed(stamps, stamps.min()), return_index=True, return_inverse=True)
        if len(elapsed) == 1:
            return cls(stamps, inverse, None)
        gaps = np.diff(elapsed)
        if _is_dated(stamps) and gaps.min() >= 26 * _DAY and _month_anchor(stamps[first]):
            months = _months(stamps) - _months(stamps).min()
            step = int(np.gcd.reduce(months))
            return cls(stamps, months // step, step, monthly=True)
        step, counts, uneven = _common_step(gaps, stamps.dtype.kind in "MmO")
        return cls(stamps, np.concatenate([[0], np.cumsum(counts)])[inverse], step, uneven=uneven)

    @property
    def num_steps(self) -> int:
        """The number of steps, skipped ones included."""
        return int(self.index.max()) + 1

    def step_stamps(self, forecast: int = 0) -> np.ndarray:
        """Returns a stamp for each step and for ``forecast`` more: the input's earliest, where it has one."""
        order = np.argsort(_elapsed(self.stamps, self.stamps.min()), kind="stable")
        steps, first = np.unique(self.index[order], return_index=True)
        own, total = self.stamps[order[first]], self.num_steps + forecast
        if total == len(own):
            return own
        if self.step is None:
            raise InputError("A forecast from a single step needs the length of a step; give time_step=.")
        before = np.searchsorted(steps, np.arange(total), side="right") - 1
        if self.monthly:
            stamps = _month_stamps(own, total, int(self.step))
        else:
            stamps = _shift(own[before], (np.arange(total) - steps[before]) * self.step)
        stamps[steps] = own
        return stamps

    def describe_step(self) -> str:
        """Returns the step in words, such as ``6 hours``; empty if there is one step."""
        if self.step is None or self.stamps.dtype.kind in "iuf":
            return f"{self.step:g}" if self.step else ""
        unit = next((unit for unit, size in _SECONDS.items() if self.step >= 0.999 * size), "second")
        count, unit = (self.step, "month") if self.monthly else (round(self.step / _SECONDS[unit], 3), unit)
        return f"{count:g} {unit}{'' if count == 1 else 's'}"


def calendar_position(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """Returns each stamp's phase in its year and its days since the first; None without a calendar."""
    if not _is_dated(stamps):
        return None, None
    date = xr.DataArray(stamps).dt
    day = date.dayofyear - 1 + (date.hour + date.minute / 60 + date.second / 3600) / 24
    return (day / date.days_in_year).values, _elapsed(stamps, stamps[0]) / _DAY


def stamp_labels(stamps: np.ndarray) -> list[str]:
    """Writes stamps for people, with the time of day only if it varies."""
    if not _is_dated(stamps):
        return [str(pd.Timedelta(stamp)) if stamps.dtype.kind == "m" else f"{stamp:.10g}" for stamp in stamps]
    labels = xr.DataArray(stamps).dt.strftime("%Y-%m-%d %H:%M:%S").values.tolist()
    cut = next(cut for cut in (-9, -3, None) if cut is None or len({label[cut:] for label in labels}) == 1)
    return [label[:cut] for label in labels]


def step_labels(stamps: np.ndarray, steps: Sequence[int]) -> list[str]:
    """Writes some of the evenly spaced stamps, with the time of day if it varies from step to step."""
    return stamp_labels(np.concatenate([stamps[list(steps)], stamps[:2]]))[: len(steps)]


def _is_dated(stamps: np.ndarray) -> bool:
    return stamps.dtype.kind in "MO"


def _elapsed(stamps: np.ndarray, origin: object) -> np.ndarray:
    if stamps.dtype.kind in "iuf":
        return stamps.astype(float) - np.asarray(origin, float)
    return (stamps - origin).astype("timedelta64[us]") / np.timedelta64(1, "s")


def _shift(stamps: np.ndarray, amount: np.ndarray) -> np.ndarray:
    if stamps.dtype.kind in "iuf":
        return stamps + (amount if np.any(amount % 1) else amount.astype(np.int64))
    delta = np.round(amount * 1e3).astype("timedelta64[ms]")
    return stamps + (delta.astype(object) if stamps.dtype.kind == "O" else delta)


def _midnight(stamps: np.ndarray) -> object:
    first = stamps.min(keepdims=True)
    return (xr.DataArray(first).dt.floor("D").values if _is_dated(stamps) else first)[0]


def _months(stamps: np.ndarray) -> np.ndarray:
    date = xr.DataArray(stamps).dt
    return (12 * date.year + date.month - 1).values.astype(np.int64)


def _month_anchor(stamps: np.ndarray) -> str | None:
    """Returns the end of the month from which the stamps keep their distance, if they do."""
    date = xr.DataArray(stamps).dt
    spread = {"start": np.ptp(date.day.values), "end": np.ptp((date.days_in_month - date.day).values)}
    anchor = min(spread, key=spread.__getitem__)
    return anchor if spread[anchor] <= 3 else None


def _month_stamps(own: np.ndarray, total: int, step: int) -> np.ndarray:
    date = xr.DataArray(own[:1]).dt
    firsts = xr.date_range(
        f"{int(date.year[0]):04d}-{int(date.month[0]):02d}-01",
        periods=total,
        freq=f"{step}MS",
        calendar=date.calendar,
        use_cftime=own.dtype.kind == "O",
        unit="us",
    )
    length, day = np.asarray(firsts.days_in_month), int(date.day[0])
    days = length - int(date.days_in_month[0]) + day if _month_anchor(own) == "end" else day
    clock = _elapsed(own[:1], _midnight(own))
    return _shift(np.asarray(firsts), (np.clip(days, 1, length) - 1) * _DAY + clock).astype(own.dtype)


def _parse_step(time_step: str | float, stamps: np.ndarray) -> tuple[float, bool]:
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)? *([a-z]*)", str(time_step).strip().lower())
    if found and (count := float(found[1] or 1)) > 0:
        unit = _UNITS.get(found[2], found[2].removesuffix("s"))
        if stamps.dtype.kind in "iuf":
            if not unit:
                return count, False
        elif unit in _SECONDS or unit == "week":
            return count * _SECONDS.get(unit, 7 * _DAY), False
        elif unit in ("month", "year") and count % 1 == 0 and _is_dated(stamps):
            return count * (12 if unit == "year" else 1), True
    example = "a plain number, as time has no calendar" if stamps.dtype.kind in "iuf" else "6h, 1d or 1month"
    raise InputError(f"time_step={time_step} is not a length of time; write it as {example}.")


def _common_step(gaps: np.ndarray, in_seconds: bool) -> tuple[float, np.ndarray, bool]:
    """Returns the step, the number of steps in each gap, and whether they fit only roughly."""
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    shortest = float(gaps[gaps < 1.05 * gaps.min()].mean())

    def attempt(step: float, slack: float) -> tuple[float, np.ndarray] | None:
        counts = np.maximum(np.round(gaps / step), 1).astype(np.int64)
        return (step, counts) if np.abs(gaps / step - counts).max() <= slack else None

    # Times stored in float32, or taken at an overpass, scatter round a whole number of days or hours.
    def tidy(step: float, slack: float) -> float:
        sizes = [size for size in _SECONDS.values() if in_seconds and step > 0.9 * size]
        whole = [round(step / size) * size for size in sizes]
        return next((length for length in whole if abs(length - step) <= slack * step), step)

    divisors = range(1, int(31.5 * shortest / usual) + 1)
    exact = next(filter(None, (attempt(tidy(shortest / k, 0.002), 0.02 / k) for k in divisors)), None)
    if exact and usual < 4.5 * exact[0]:
        return (*exact, False)
    # Eight-day and ten-day composites start afresh each year or month; a daily step would mostly be empty.
    if rough := attempt(tidy(usual, 0.05), 0.4):
        return (*rough, True)
    if exact:
        return (*exact, False)
    unit = " s" if in_seconds else ""
    raise InputError(
        f"The times share no usable step (they are {gaps.min():g}{unit} to {gaps.max():g}{unit} apart); "
        f"give one, as time_step={'1d' if in_seconds else f'{usual:g}'}."
    )
