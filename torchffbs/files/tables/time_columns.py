"""Finds the columns of a table that give its time, and joins them."""

import re

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.dates import CLOCK, MONTH_NAME, compact_dates, parse_clock, parse_dates
from torchffbs.files.names import best_fits, fit, matches, only, resolve, words
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.tables.numbers import decimal_marks, is_missing, looks_numeric, parse_numbers

_PARTS = ("year", "month", "day", "day_of_year", "hour", "minute", "second")
_DATE = rf"(?i)\d{{1,4}}[-/.]\d\d?[-/.]\d|\d{{4}}[-/]\d\d$|\d\d/\d{{4}}$|[\w ,.-]*?{MONTH_NAME}[\d ,.-]*\d\d"


def find_time_columns(frame: pd.DataFrame, options: ReadOptions) -> dict[str, str]:
    """Returns the column for each part of the time: ``date``, or ``year`` and so on; and ``hour``."""
    if options.time == "none":
        return {}
    claimed = [key for key in (options.variable, options.mask, options.error_variance) if key]
    names = [name for name in frame if not any(name in matches(key, frame) for key in claimed)]
    if options.time is not None:
        wanted = [options.time] if matches(options.time, names) else options.time.split("+")
        names = [resolve("time", name, names) for name in wanted]
        if len(names) == 1:
            return {"date": names[0]}

    def mostly(name: str, pattern: str) -> bool:
        sample = frame[name].iloc[:: max(1, len(frame) // 50)]
        sample = sample[~is_missing(sample, options)]
        return bool(sample.str.match(pattern).mean() > 0.5)

    parts = {part: name for part in _PARTS for name in names if fit(name, part) == 2}
    clocks = [name for name in names if mostly(name, CLOCK) and (fit(name, "time") or options.time)]
    dated = [name for name in names if mostly(name, _DATE)]
    named = [name for name in names if name not in clocks and (name in dated or looks_numeric(frame[name], options))]
    if "hour" not in parts:  # Without hours, "min" is more likely a minimum.
        parts = {part: name for part, name in parts.items() if part not in ("minute", "second")}
    whole_parts = "year" in parts and ("month" in parts or "day" in parts or "day_of_year" in parts)
    dates = best_fits(dated, "time") or ([] if whole_parts else dated or best_fits(named, "time"))
    if len(dates) == 1 and not dated and not {"date", "datum"} & set(words(dates[0])):
        dates += [parts[part] for part in _PARTS[:4] if part in parts]  # Beside a day, T may be a temperature.
    if len(dates) == 2 and sorted(map(words, dates)) == [["date"], ["time"]]:
        dates = [name for name in dates if words(name) == (["time"] if dated else ["date"])]
    if date := only(dates, "the time", "time"):
        parts = {"date": date} | {part: name for part, name in parts.items() if part in _PARTS[4:]}
        if mostly(date, r".*\d:(?!00(:00)?$)|.*[ T](?!00)\d+:"):
            return {"date": date}
    elif "year" not in parts and len(parts) == 1 and not clocks:
        return {"date": next(iter(parts.values()))}
    if parts and "hour" not in parts:
        numeric = [name for name in named if words(name) == ["time"] and name not in parts.values()]
        if clock := only(
            clocks or (numeric if not whole_parts or _count_hours(frame, numeric) else []),
            "the time of day",
            "time",
        ):
            parts["hour"] = clock
    if options.time is not None and set(names) != set(parts.values()):
        order = ("date", "hour") if len(names) == 2 and dated else ("year", "month", "day", "hour", "minute", "second")
        parts = dict(zip(order, names, strict=False))
    if (parts or clocks) and not {"date", "year"} & set(parts):
        raise InputError(
            f"{listing([*parts.values(), *clocks])} give no year; add one, or name a column that counts "
            "steps with time=."
        )
    return parts


def _count_hours(frame: pd.DataFrame, names: list[str]) -> bool:
    """Whether the columns look like hours, or hours and minutes, rather than a running count."""
    return all(frame[name].str.fullmatch(r"\d|1\d|2[0-4]|[012]?\d[0-5]\d").all() for name in names)


def parse_time(frame: pd.DataFrame, parts: dict[str, str], options: ReadOptions) -> np.ndarray:
    """Returns each row's time, as a date or, without a calendar, as a number."""

    def number(part: str) -> np.ndarray:
        return parse_numbers(frame[parts[part]], options, decimal_marks(frame[parts[part]]))

    if "date" not in parts:
        year = number("year")
        month = _month_numbers(frame[parts["month"]]) if "month" in parts else 1
        ordinal = "day" not in parts or "month" not in parts
        day = next((number(part) for part in ("day", "day_of_year") if part in parts), np.ones(len(frame)))
        month = 1 if "day" not in parts and "day_of_year" in parts else month
        pieces = pd.DataFrame({"year": year, "month": month, "day": 1 if ordinal else day})
        stamps = pd.to_datetime(pieces, errors="coerce").to_numpy("datetime64[us]")
        wrong = np.isnat(stamps) | (year < 1000) | (year % 1 != 0) | (day < 1) | (day > 366)
        if wrong.any():
            raise InputError(
                f"{listing(frame[list(parts.values())].iloc[wrong.argmax()])} in {listing(parts.values())} "
                "is not a date with a four-digit year; mend it, or name the time columns with time=."
            )
        stamps = stamps + _seconds(86400 * (day - 1) * ordinal)
    elif frame[parts["date"]].iloc[:: max(1, len(frame) // 50)].str.fullmatch(r"[-+]?\d+([.,]\d+)?([eE].\d+)?").all():
        stamps = _numeric_dates(number("date"), parts["date"])
    else:
        stamps = parse_dates(frame[parts["date"]], options.date_order)
    if "hour" in parts:
        if stamps.dtype.kind != "M":
            raise InputError(f"{parts['date']} is not a date to add {parts['hour']} to; choose one with time=.")
        seconds = parse_clock(frame[parts["hour"]])
        seconds += sum(size * number(part) for part, size in (("minute", 60), ("second", 1)) if part in parts)
        stamps = stamps + _seconds(seconds)
    return stamps


def _seconds(amount: np.ndarray) -> np.ndarray:
    return np.round(amount * 1e3).astype("timedelta64[ms]")


def _month_numbers(cells: pd.Series) -> np.ndarray:
    codes, unique = pd.factorize(cells)
    names = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
    months = [names.index(cell[:3].lower()) + 1 if cell[:3].lower() in names else cell for cell in unique]
    return pd.to_numeric(pd.Series(months, dtype=object), errors="coerce").to_numpy(float)[codes]


def _numeric_dates(numbers: np.ndarray, name: str) -> np.ndarray:
    stamps = compact_dates(numbers)
    if stamps.dtype.kind == "M":
        return stamps
    if fit(name, "year") and not np.any(numbers % 1) and numbers.min() >= 1000:
        return (numbers - 1970).astype(np.int64).astype("datetime64[Y]").astype("datetime64[us]")
    # A spreadsheet's count of days, from 1954 to 2064.
    if re.search(r"(?i)dat[eu]", name) and numbers.min() > 2e4 and numbers.max() < 6e4:
        return np.datetime64("1899-12-30", "us") + _seconds(np.round(numbers * 86400))
    return numbers
