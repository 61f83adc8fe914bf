"""Turns dates, as files and people write them, into time stamps."""

import re
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.axes import has_dates
from torchffbs.files.options import first_line

_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_THREE_NUMBERS = r"^(\d{1,4})[-/. ] ?(\d{1,2})[-/. ] ?(\d{1,4})\.?(?:(?:T|_|,? +)(.*))?$"
MONTH_NAME = (
    r"(?<![a-z])(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)(?![a-z])"
)
CLOCK = r"(?i)^(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?$"


def decode_time(time: xr.DataArray, date_order: str | None = None) -> xr.DataArray:
    """Returns a time coordinate as dates of its own calendar, or as numbers if it has none."""
    units, values = str(time.attrs.get("units", "")), time.values.ravel()
    if has_dates(time):
        if values.dtype.kind == "M" or hasattr(values[0], "calendar"):
            return time
        stamps = pd.to_datetime(values, utc=True).tz_localize(None).to_numpy()
    elif values.dtype.kind in "OSU":
        stamps = parse_dates(pd.Series(values.astype(str)), date_order)
    elif values.dtype.kind == "m":
        return time
    elif " since " in units.lower():
        stamps = _count_from_origin(values, units, str(time.attrs.get("calendar", "standard")).lower())
    else:
        stamps = compact_dates(values)
        if stamps.dtype.kind != "M":
            return time
    attributes = {key: value for key, value in time.attrs.items() if key not in ("units", "calendar")}
    return xr.DataArray(stamps.reshape(time.shape), dims=time.dims, attrs=attributes, name=time.name)


def compact_dates(numbers: np.ndarray) -> np.ndarray:
    """Reads numbers such as 20060701 as dates if all of them are; returns other numbers as they are."""
    unique, inverse = np.unique(numbers, return_inverse=True)
    if not len(unique) or not np.all(np.isfinite(unique)) or np.any(unique % 1) or unique[-1] > 1e15:
        return numbers
    text = pd.Series(unique.astype(np.int64).astype(str))
    digits = len(text.iloc[0])
    if digits not in _COMPACT or not text.str.fullmatch(rf"(18|19|20|21)\d{{{digits - 2}}}").all():
        return numbers
    dates = pd.to_datetime(text, format=_COMPACT[digits], errors="coerce")
    return numbers if dates.isna().any() else dates.to_numpy("datetime64[us]")[inverse]


def parse_dates(text: pd.Series, date_order: str | None) -> np.ndarray:
    """Parses written dates to UTC. Day and month are told apart by the whole column, never row by row."""
    codes, unique = pd.factorize(text)
    written = pd.Series(unique, dtype=object).str.replace(r"\s+", " ", regex=True).str.strip()
    end_of_day = written.str.contains(r"[ T]24:00(?::00)?$")
    written = written.str.replace(r"(?<=[ T])24:00(:00)?$", "00:00", regex=True)
    written = written.str.replace(r" ?(UTC|GMT)$", "", regex=True)
    written = written.str.replace(r"^(\d{1,2})[-/.](\d{4})$", r"\2-\1-01", regex=True)
    written = written.str.replace(r"^(\d{4})[-/.M](\d{1,2})$", r"\1-\2-01", regex=True)
    parts = written.str.extract(_THREE_NUMBERS)
    numeric = parts[0].notna()
    if numeric.any():
        days = _order_parts(parts[numeric], written[numeric], date_order)
        written[numeric] = (days + " " + parts.loc[numeric, 3].fillna("")).str.strip()
    dates = pd.to_datetime(written, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    # The lenient parser invents whatever is not written, so it only gets dates with a year and a month.
    named = written.str.contains(MONTH_NAME, case=False) & written.str.contains(
        r"\d{4}|^\d\d?[- ]?[^\W\d]+\.?[- ]?\d\d"
    )
    lenient = dates.isna() & (numeric | named)
    if lenient.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates[lenient] = pd.to_datetime(
                written[lenient], format="mixed", utc=True, errors="coerce", yearfirst=date_order == "ymd"
            ).dt.as_unit("us")
    if dates.isna().any():
        raise _not_a_date(unique[dates.isna().argmax()])
    return (dates.dt.tz_localize(None).to_numpy() + end_of_day.to_numpy() * np.timedelta64(1, "D"))[codes]


def parse_clock(text: pd.Series) -> np.ndarray:
    """Parses times of day, written as 6, 0630, 06:30 or 6:30 pm, to seconds."""
    codes, unique = pd.factorize(text)
    written = pd.Series(unique, dtype=object)
    numbers = pd.to_numeric(written, errors="coerce")
    if numbers.notna().all():
        hours = numbers if numbers.max() <= 24 else numbers // 100 + (numbers % 100).where(numbers % 100 < 60) / 60
    else:
        parts = written.str.extract(CLOCK)
        hours = parts[0].astype(float)
        hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
        hours += parts[1].astype(float) / 60 + parts[2].astype(float).fillna(0) / 3600
    wrong = ~hours.between(0, 24)
    if wrong.any():
        raise InputError(
            f"{unique[wrong.argmax()]!r} in {text.name} is not a time of day; write it as 06:30, "
            "or name the time columns with time=."
        )
    return 3600 * hours.to_numpy(float)[codes]


def _order_parts(parts: pd.DataFrame, written: pd.Series, date_order: str | None) -> pd.Series:
    """Returns ISO dates for rows of three numbers, in the one order that makes them all dates."""
    year_first = parts[0].str.len() == 4
    readings, failures = {}, []
    for order in [date_order] if date_order else ["dmy", "mdy", "ymd"]:
        year, month, day = (
            parts[order.index(letter)].where(~year_first, parts["ymd".index(letter)]) for letter in "ymd"
        )
        century = pd.Series(np.where(year.astype(int) < 69, "20", "19"), index=year.index, dtype=object)
        year = year.where(year.str.len() != 2, century + year)
        days = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
        wrong = pd.to_datetime(days, format="%Y-%m-%d", errors="coerce").isna()
        if wrong.any():
            failures.append((wrong.sum(), written[wrong].iloc[0]))
        else:
            readings[order] = days
    if not readings:
        raise _not_a_date(min(failures)[1])
    first, *others = readings.values()
    for other in others:
        if (first != other).any():
            keys = " or ".join(f"date_order={order}" for order in readings)
            raise InputError(
                f"Day and month cannot be told apart in dates such as {written[first != other].iloc[0]!r}; give {keys}."
            )
    return first


def _not_a_date(text: str) -> InputError:
    return InputError(
        f"{text!r} is not a date, or not in the order of the others; write it as 2006-07-31, "
        "or check time= and date_order=."
    )


def _count_from_origin(numbers: np.ndarray, units: str, calendar: str) -> np.ndarray:
    unit, origin = re.split(r"(?i) since ", units, maxsplit=1)
    unit = unit.strip().lower()
    if not np.all(np.abs(numbers.astype(float)) < 1e30):
        raise InputError("The time axis has missing values; drop those steps, or name another with time=.")
    calendar = {"360": "360_day", "365": "365_day"}.get(calendar, calendar)

    def decode(counts: np.ndarray, unit: str) -> np.ndarray:
        variable = xr.Variable("time", counts, {"units": f"{unit} since {origin}", "calendar": calendar})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Announces the change to cftime for distant dates.
            return xr.coders.CFDatetimeCoder().decode(variable).values

    try:
        if not unit.startswith(("month", "year")):
            return decode(numbers.astype(float) if numbers.dtype.kind == "f" else numbers, unit)
        # CF's month is a twelfth of a year, but those who write "months since" mean the calendar's.
        months = numbers * (12.0 if unit.startswith("year") else 1.0)
        whole = np.floor(months + 0.01).astype(int)
        start = xr.DataArray(decode(np.zeros(1), "days")).dt
        count = 12 * int(start.year[0]) + int(start.month[0]) - 1 + whole
        year, month = divmod(int(count.min()), 12)
        firsts = xr.date_range(
            f"{year:04d}-{month + 1:02d}-01", periods=int(np.ptp(count)) + 1, freq="MS", calendar=calendar
        )
        days = np.minimum(int(start.day[0]) - 1 + np.round(30 * (months - whole)), 27).astype("timedelta64[D]")
        stamps = np.asarray(firsts)[count - count.min()]
        return stamps + (days if stamps.dtype.kind == "M" else days.astype(object))
    except (ValueError, OverflowError, KeyError) as error:
        raise InputError(
            f"Time in {units!r} cannot be decoded ({first_line(error)}); mend its units and calendar, "
            "or name another axis with time=."
        ) from error
