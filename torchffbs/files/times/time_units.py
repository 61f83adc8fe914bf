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

# The names of each unit of time, by its length in seconds. Each may also end in an s.
_UNIT_NAMES = {
    604800: ("week",),
    86400: ("day", "d"),
    3600: ("hour", "hr", "h"),
    60: ("minute", "min"),
    1: ("second", "sec", "s"),
    1e-3: ("millisecond", "millisec", "msec", "ms"),
    1e-6: ("microsecond", "microsec", "usec", "us"),
    1e-9: ("nanosecond", "ns"),
}
# Other names of calendars. Atomic time is under a minute from UTC, and its dates are those of the standard calendar.
_CALENDARS = {"360": "360_day", "365": "365_day", "tai": "standard", "utc": "standard", "gregorian": "standard"}
_UNITS_SINCE_ORIGIN = r"(?i)\s*(?P<unit>\w+) +(?:since|after|from) +(?P<origin>.+)"


def decode_time(time: xr.DataArray, date_order: str | None = None) -> xr.DataArray:
    """Returns a time coordinate as dates of its own calendar, or as numbers if it has none."""
    units = str(time.attrs.get("units", ""))
    values = time.values.ravel()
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
        calendar = str(time.attrs.get("calendar", "standard"))
        stamps = decode_numbers(values, units, calendar)
    else:
        stamps = compact_dates(values)
        if stamps.dtype.kind != "M":
            return time
    attributes = {key: value for key, value in time.attrs.items() if key not in ("units", "calendar")}
    return xr.DataArray(stamps.reshape(time.shape), dims=time.dims, attrs=attributes, name=time.name)


def has_origin(units: str) -> bool:
    """Whether numbers in these units are dates: `days since 2000-01-01`, or `day as %Y%m%d.%f`."""
    return bool(re.match(_UNITS_SINCE_ORIGIN, units)) or " as %Y" in units


def decode_numbers(numbers: np.ndarray, units: str, calendar: str = "standard") -> np.ndarray:
    """Turns numbers into dates: `datetime64` in the standard calendar, and `cftime` dates in any other."""
    if not np.all(np.abs(numbers.astype(float)) < 1e30):
        raise InputError("The time axis has missing values; drop those steps, or name another with time=.")
    calendar = calendar.strip().lower()
    calendar = _CALENDARS.get(calendar, calendar)
    unique, inverse = np.unique(numbers, return_inverse=True)
    try:
        if match := re.match(_UNITS_SINCE_ORIGIN, units):
            origin = _parse_origin(match["origin"], calendar)
            dates = _count_from(origin, unique, match["unit"].lower())
        else:
            dates = _decode_absolute(unique, units, calendar)
        if dates.dtype.kind == "O" and _fits_datetime64(dates[0]) and _fits_datetime64(dates[-1]):
            dates = np.array([date.isoformat() for date in dates], "datetime64[us]")
        return dates[inverse]
    except (ValueError, OverflowError, LookupError) as error:
        raise InputError(
            f"Time in {units!r} cannot be decoded ({first_line(error)}); mend its units and calendar, "
            "or name another axis with time=."
        ) from error


def _fits_datetime64(date: cftime.datetime) -> bool:
    """Whether a date is of the usual calendar, and within the years that `datetime64` holds at any resolution."""
    return date.calendar in ("standard", "proleptic_gregorian") and 1678 <= date.year < 2262


def _make_date(year: int, month: int, day: int, calendar: str) -> cftime.datetime:
    # Climatologies count from the year 0, which only the proleptic calendar has.
    if year == 0 and calendar == "standard":
        calendar = "proleptic_gregorian"
    units = f"days since {year:04d}-{month:02d}-{day:02d}"
    return cftime.num2date(0, units, calendar, has_year_zero=True if year == 0 else None)


def _parse_origin(text: str, calendar: str) -> cftime.datetime:
    """Returns the moment, in UTC, that follows `since` in the units of time."""
    text = " ".join(text.split())
    # UDUNITS allows a clock of single digits, as 0:0:0, and an offset without a sign.
    text = re.sub(r":(\d)(?!\d)", r":0\1", text)
    text = re.sub(r"(:[\d.]+) (\d\d?(:\d\d)?)$", r"\1 +\2", text)
    written_day, seconds = split_clock(text)
    if match := re.fullmatch(r"(-?\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?", written_day):
        year, month, day = map(int, match.groups(default="1"))
    else:
        stamp = parse_dates(np.array([written_day]), date_order=None)[0]
        year, month, day = stamp.item().timetuple()[:3]
    return _make_date(year, month, day, calendar) + datetime.timedelta(seconds=seconds)


def _count_from(origin: cftime.datetime, numbers: np.ndarray, unit: str) -> np.ndarray:
    """Returns the dates that lie these increasing numbers of units after the origin."""
    if unit.startswith("mon"):
        return _count_months_from(origin, numbers * 1.0)
    if unit.startswith(("year", "yr", "common_year")):
        return _count_months_from(origin, numbers * 12.0)
    seconds = _rounded_seconds(numbers, _seconds_in(unit))
    first = origin + datetime.timedelta(seconds=seconds[0])
    last = origin + datetime.timedelta(seconds=seconds[-1])
    if _fits_datetime64(first) and _fits_datetime64(last):
        return np.datetime64(first.isoformat(), "us") + as_duration(seconds - seconds[0])
    return origin + as_duration(seconds).astype(object)


def _count_months_from(origin: cftime.datetime, elapsed_months: np.ndarray) -> np.ndarray:
    """Returns the dates that lie so many months after the origin.

    CF's month is a twelfth of a year, but those who write "months since" mean the calendar's.
    """
    whole_months = np.floor(elapsed_months + 0.01).astype(int)
    extra_days = np.round(30 * (elapsed_months - whole_months))
    days = np.clip(origin.day + extra_days, 1, 28).astype(int)
    years, months_into_year = np.divmod(12 * origin.year + origin.month - 1 + whole_months, 12)
    dates = zip(years, months_into_year + 1, days, strict=True)
    return np.array([_make_date(year, month, day, origin.calendar) for year, month, day in dates])


def _seconds_in(unit: str) -> float:
    for seconds, names in _UNIT_NAMES.items():
        if unit in names or unit.removesuffix("s") in names:
            return seconds
    raise ValueError(f"{unit} is no unit of time")


def _rounded_seconds(numbers: np.ndarray, seconds_in_unit: float) -> np.ndarray:
    """Returns seconds: whole hours, minutes or seconds, if the stored numbers are too coarse to say otherwise."""
    seconds = numbers.astype(float) * seconds_in_unit
    if numbers.dtype.kind != "f":
        return seconds
    resolution = np.abs(np.spacing(numbers)).astype(float) * seconds_in_unit
    tolerance = np.maximum(resolution, 1e-4)
    for multiple in (3600, 600, 60, 1):
        rounded = np.round(seconds / multiple) * multiple
        if np.all(np.abs(rounded - seconds) <= tolerance) and np.all(np.diff(rounded) > 0):
            return rounded
    return seconds


def _decode_absolute(numbers: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Decodes the absolute times of the Climate Data Operators, whose digits are the date.

    The fraction is a part of the day, the month or the year, whichever the digits end with.
    """
    form = units.split(" as ")[1].strip().removesuffix(".%f")
    to_eight_digits = {"%Y%m%d": 1, "%Y%m": 100, "%Y": 10000}[form]
    dates = []
    for number in numbers.astype(float):
        year, month_and_day = divmod(int(number) * to_eight_digits, 10000)
        month, day = divmod(month_and_day, 100)
        start = _make_date(year, month or 1, day or 1, calendar)
        length_in_days = {"%Y%m%d": 1, "%Y%m": start.daysinmonth, "%Y": 365}[form]
        seconds = round(number % 1 * length_in_days * 86400)
        dates.append(start + datetime.timedelta(seconds=seconds))
    return np.array(dates)
