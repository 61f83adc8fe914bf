"""Tells what lies within `region` and `period`."""

import re

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.options import ReadOptions
from torchffbs.files.times.timeline import is_dated, stamp_labels

# An end of a period: a date that may stop after any of its parts, or a number if time has no calendar.
_DATE = r"\d{4}(?:-\d\d(?:-\d\d(?:[T ]\d\d(?::\d\d(?!\d)){0,2})?)?)?"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


class NothingInPeriod(InputError):
    """No time lies in the period. Among several files, such a file is passed over."""


def in_region(x: np.ndarray, y: np.ndarray, spherical: bool, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Returns whether each x, and each y, lies within the edges of `region`."""
    west, east, south, north = options.edges()
    magnitude = max(abs(west), abs(east), abs(south), abs(north))
    if spherical:
        magnitude = max(magnitude, 360)
    # Coordinates stored in float32 miss a round edge by a little.
    slack = 2e-7 * magnitude
    if spherical:
        width = 360 if east - west >= 360 else (east - west) % 360
        x_inside = (x - west + slack) % 360 <= width + 2 * slack
    else:
        x_inside = (x >= west - slack) & (x <= east + slack)
    y_inside = (y >= south - slack) & (y <= north + slack)
    return x_inside, y_inside


def empty_region(x: np.ndarray, y: np.ndarray, options: ReadOptions) -> InputError:
    """Returns the error for a region without data, which names the region that the data cover."""
    edges = []
    for values in (x, y):
        edges.append(np.floor(np.nanmin(values) * 100) / 100)
        edges.append(np.ceil(np.nanmax(values) * 100) / 100)
    extent = ":".join(f"{edge:.10g}" for edge in edges)
    return InputError(f"No place lies in the region {options.region}; give one within region={extent}.")


def in_period(stamps: np.ndarray, period: str) -> np.ndarray:
    """Returns whether each stamp lies in the period. The period's last day, month or year counts in full."""
    first, last = _period_ends(period, stamps)
    if is_dated(stamps):
        # Digits compare alike in every calendar.
        position = _dates_as_digits(stamps)
        low = _end_as_digits(first, padding="0")
        high = _end_as_digits(last, padding="9")
    else:
        position = stamps
        low = float(first or "-inf")
        high = float(last or "inf")
    inside = (position >= low) & (position <= high)
    if not inside.any():
        extremes = np.sort(stamps.ravel())[[0, -1]]
        span = ":".join(stamp_labels(extremes)).replace(" ", "T")
        raise NothingInPeriod(f"No time lies in the period {period}; give one that meets period={span}.")
    return inside


def _period_ends(period: str, stamps: np.ndarray) -> tuple[str | None, str | None]:
    """Splits `FIRST:LAST`, with None for an open end. A single time is both ends."""
    end = _DATE if is_dated(stamps) else _NUMBER
    match = re.fullmatch(rf"(?P<first>{end})?(?:(?P<separator>:|/)(?P<last>{end})?)?", period.strip())
    if not match or not (match["first"] or match["last"]) or stamps.dtype.kind == "m":
        example = "2020-06-01:2020-06-30" if is_dated(stamps) else "1:10, as this time has no calendar"
        raise InputError(f"period={period} is not FIRST:LAST; write it as period={example}.")
    if match["separator"]:
        return match["first"], match["last"]
    return match["first"], match["first"]


def _dates_as_digits(stamps: np.ndarray) -> np.ndarray:
    """Returns each date as the number YYYYMMDDhhmmss."""
    date = xr.DataArray(stamps).dt
    digits = np.zeros(stamps.shape)
    for part in ("year", "month", "day", "hour", "minute", "second"):
        digits = 100 * digits + getattr(date, part).values
    return digits


def _end_as_digits(end: str | None, padding: str) -> float:
    """Returns an end of a period as the number YYYYMMDDhhmmss, with `padding` for each digit that it leaves out."""
    digits = re.sub(r"\D", "", end or "")
    return float(digits.ljust(14, padding))
