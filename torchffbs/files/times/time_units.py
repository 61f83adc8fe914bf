"""Decodes a time coordinate by its units and calendar."""

import datetime
import re

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.axes import has_dates
from torchffbs.files.options import first_line
from torchffbs.files.times.dates import as_duration, compact_dates, parse_dates, split_clock

_UNITS = {
    604800: "week",
    86400: "day d",
    3600: "hour hr h",
    60: "minute min",
    1: "second sec s",
    1e-3: "millisecond millisec msec ms",
    1e-6: "microsecond microsec usec us",
    1e-9: "nanosecond ns",
}
# Atomic time is under a minute from UTC, and its dates are those of the standard calendar.
_CALENDARS = {"360": "360_day", "365": "365_day", "tai": "standard", "utc": "standard", "gregorian": "standard"}
_COUNTED = r"(?i)\s*(\w+) +(?:since|after|from) +(.+)"


def decode_time(time: xr.DataArray, date_order: str | None = None) -> xr.DataArray:
    """Returns a time coordinate as dates of its own calendar, or as numbers if it has none."""
    units, values = str(time.attrs.get("units", "")), time.values.ravel()
    if has_dates(time):
        if values.dtype.kind == "M" or hasattr(values[0], "calendar"):
            return time
        stamps = pd.to_datetime(values, utc=True).tz_localize(None).to_numpy()
    elif values.dtype.kind in "OSU":
        texts = [text.decode("utf-8", "replace") if isinstance(text, bytes) else text for text in values]
        unique, inverse = np.unique(np.array(texts, str), return_inverse=True)
        stamps = parse_dates(unique, date_order)[inverse]
    elif values.dtype.kind == "m":
        return time
    elif has_origin(units):
        stamps = decode_numbers(values, units, str(time.attrs.get("calendar", "standard")))
    else:
        stamps = compact_dates(values)
        if stamps.dtype.kind != "M":
            return time
    attributes = {key: value for key, value in time.attrs.items() if key not in ("units", "calendar")}
    return xr.DataArray(stamps.reshape(time.shape), dims=time.dims, attrs=attributes, name=time.name)


def has_origin(units: str) -> bool:
    """Whether numbers in these units are dates: ``days since 2000-01-01``, or ``day as %Y%m%d.%f``."""
    return bool(re.match(_COUNTED, units)) or " as %Y" in units


def decode_numbers(numbers: np.ndarray, units: str, calendar: str = "standard") -> np.ndarray:
    """Returns ``datetime64`` in the standard calendar, and ``cftime`` dates in any other."""
    if not np.all(np.abs(numbers.astype(float)) < 1e30):
        raise InputError("The time axis has missing values; drop those steps, or name another with time=.")
    calendar = _CALENDARS.get(calendar.strip().lower(), calendar.strip().lower())
    unique, inverse = np.unique(numbers, return_inverse=True)
    try:
        if found := re.match(_COUNTED, units):
            dates = _count_from(unique, found[1].lower(), _origin(found[2], calendar))
        else:
            dates = _spelled_out(unique, units, calendar)
        if dates.dtype.kind == "O" and _is_ordinary(dates[0]) and _is_ordinary(dates[-1]):
            dates = np.array([date.isoformat() for date in dates], "datetime64[us]")
        return dates[inverse]
    except (ValueError, OverflowError, LookupError) as error:
        raise InputError(
            f"Time in {units!r} cannot be decoded ({first_line(error)}); mend its units and calendar, "
            "or name another axis with time=."
        ) from error


def _is_ordinary(date: cftime.datetime) -> bool:
    return date.calendar in ("standard", "proleptic_gregorian") and 1678 <= date.year < 2262


def _make_date(year: int, month: int, day: int, calendar: str) -> cftime.datetime:
    # Climatologies count from the year 0, which only the proleptic calendar has.
    calendar = "proleptic_gregorian" if year == 0 and calendar == "standard" else calendar
    units = f"days since {year:04d}-{month:02d}-{day:02d}"
    return cftime.num2date(0, units, calendar, has_year_zero=True if year == 0 else None)


def _origin(text: str, calendar: str) -> cftime.datetime:
    # UDUNITS allows a clock of single digits, as 0:0:0, and an offset without a sign.
    text = re.sub(r":(\d)(?!\d)", r":0\1", " ".join(text.split()))
    day, seconds = split_clock(re.sub(r"(:[\d.]+) (\d\d?(:\d\d)?)$", r"\1 +\2", text))
    if found := re.fullmatch(r"(-?\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?", day):
        parts = [int(part or 1) for part in found.groups()]
    else:
        parts = parse_dates(np.array([day]), None)[0].item().timetuple()[:3]
    return _make_date(parts[0], parts[1], parts[2], calendar) + datetime.timedelta(seconds=seconds)


def _count_from(numbers: np.ndarray, unit: str, origin: cftime.datetime) -> np.ndarray:
    if unit.startswith(("mon", "year", "yr", "common_year")):
        # CF's month is a twelfth of a year, but those who write "months since" mean the calendar's.
        months = numbers * (1.0 if unit.startswith("mon") else 12.0)
        whole = np.floor(months + 0.01).astype(int)
        days = np.clip(origin.day + np.round(30 * (months - whole)), 1, 28).astype(int)
        years, rest = np.divmod(12 * origin.year + origin.month - 1 + whole, 12)
        return np.array([_make_date(*date, origin.calendar) for date in zip(years, rest + 1, days, strict=True)])
    sizes = [size for size, names in _UNITS.items() if {unit, unit.removesuffix("s")} & set(names.split())]
    if not sizes:
        raise ValueError(f"{unit} is no unit of time")
    seconds = _round_off(numbers, sizes[0])
    first, last = (origin + datetime.timedelta(seconds=seconds[end]) for end in (0, -1))
    if _is_ordinary(first) and _is_ordinary(last):
        return np.datetime64(first.isoformat(), "us") + as_duration(seconds - seconds[0])
    return origin + as_duration(seconds).astype(object)


def _round_off(numbers: np.ndarray, unit: float) -> np.ndarray:
    """Returns seconds: whole hours, minutes or seconds, if the stored numbers are too coarse to say otherwise."""
    seconds = numbers.astype(float) * unit
    if numbers.dtype.kind == "f":
        doubt = np.maximum(np.abs(np.spacing(numbers)).astype(float) * unit, 1e-4)
        for size in (3600, 600, 60, 1):
            whole = np.round(seconds / size) * size
            if np.all(np.abs(whole - seconds) <= doubt) and np.all(np.diff(whole) > 0):
                return whole
    return seconds


def _spelled_out(numbers: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Decodes the absolute times of the Climate Data Operators, whose digits are the date."""
    scale = {"%Y%m%d": 1, "%Y%m": 100, "%Y": 10000}[units.split(" as ")[1].strip().removesuffix(".%f")]
    dates = []
    for number in numbers.astype(float):
        digits = int(number) * scale
        start = _make_date(digits // 10000, digits // 100 % 100 or 1, digits % 100 or 1, calendar)
        length = {1: 1, 100: start.daysinmonth, 10000: 365}[scale]
        dates.append(start + datetime.timedelta(seconds=round(number % 1 * length * 86400)))
    return np.array(dates)
