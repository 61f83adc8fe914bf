"""Tells what lies within ``region`` and ``period``."""

import re

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.options import ReadOptions
from torchffbs.files.times.timeline import stamp_labels

_DATE = r"\d{4}(?:-\d\d(?:-\d\d(?:[T ]\d\d(?::\d\d(?!\d)){0,2})?)?)?"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


class NothingInPeriod(InputError):
    """No time lies in the period. Among several files, such a file is passed over."""


def in_region(x: np.ndarray, y: np.ndarray, spherical: bool, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Returns whether each x, and each y, lies within the edges of ``region``."""
    west, east, south, north = options.edges()
    # Coordinates stored in float32 miss a round edge by a little.
    slack = 2e-7 * max(abs(west), abs(east), abs(south), abs(north), 360 * spherical)
    if spherical:
        across = (x - west + slack) % 360 <= (360 if east - west >= 360 else (east - west) % 360) + 2 * slack
    else:
        across = (x >= west - slack) & (x <= east + slack)
    return across, (y >= south - slack) & (y <= north + slack)


def empty_region(x: np.ndarray, y: np.ndarray, options: ReadOptions) -> InputError:
    """Returns the error for a region without data."""
    ends = [(np.floor(np.nanmin(values) * 100) / 100, np.ceil(np.nanmax(values) * 100) / 100) for values in (x, y)]
    extent = ":".join(f"{end:.10g}" for pair in ends for end in pair)
    return InputError(f"No place lies in the region {options.region}; give one within region={extent}.")


def in_period(stamps: np.ndarray, period: str) -> np.ndarray:
    """Returns whether each stamp lies in the period. Its last day, month or year counts in full."""
    dated = stamps.dtype.kind in "MO"
    end = _DATE if dated else _NUMBER
    found = re.fullmatch(rf"({end})?(?:(:|/)({end})?)?", period.strip())
    if not found or not (found[1] or found[3]) or stamps.dtype.kind == "m":
        example = "2020-06-01:2020-06-30" if dated else "1:10, as this time has no calendar"
        raise InputError(f"period={period} is not FIRST:LAST; write it as period={example}.")
    first, last = found[1], found[3] if found[2] else found[1]
    if dated:
        # Digits compare alike in every calendar.
        date, position = xr.DataArray(stamps).dt, np.zeros(stamps.shape)
        for part in ("year", "month", "day", "hour", "minute", "second"):
            position = 100 * position + getattr(date, part).values
        low = float(re.sub(r"\D", "", first or "0").ljust(14, "0"))
        high = float(re.sub(r"\D", "", last or "9").ljust(14, "9"))
    else:
        position, low, high = stamps, float(first or "-inf"), float(last or "inf")
    inside = (position >= low) & (position <= high)
    if not inside.any():
        span = ":".join(stamp_labels(np.sort(stamps.ravel())[[0, -1]])).replace(" ", "T")
        raise NothingInPeriod(f"No time lies in the period {period}; give one that meets period={span}.")
    return inside
