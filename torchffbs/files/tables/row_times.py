"""Parses the columns that `find_time_columns` has found into one time for each row."""

import re

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import role_score, split_units
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.tables.cells import distinct, group_rows, is_text
from torchffbs.files.tables.numbers import decimal_marks, parse_numbers
from torchffbs.files.times.dates import (
    MONTHS,
    as_duration,
    compact_dates,
    full_year,
    parse_clock,
    parse_dates,
    zone_offset,
)
from torchffbs.files.times.time_units import decode_numbers, has_origin

_SECONDS_PER_DAY = 86400
# The day from which spreadsheets count.
_SPREADSHEET_ORIGIN = np.datetime64("1899-12-30", "us")


def parse_time(
    frame: pd.DataFrame, parts: dict[str, str], options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the sorted distinct times, as dates or plain numbers, and the position of each row's among them.

    Args:
        frame: The rows, indexed by file and line.
        parts: The column for each part of the time, from `find_time_columns`.
        options: The user's keys.
        notes: Gets a note of what had to be assumed.
    """
    # Each distinct way of writing a time is parsed once.
    columns = []
    for name in parts.values():
        cells = frame[name].cat.codes if is_text(frame[name]) else frame[name]
        columns.append(cells.to_numpy())
    spelling_of_row, first_rows = group_rows(*columns)
    times = _row_times(frame.iloc[first_rows], parts, options, notes)
    stamps, step_of_spelling = np.unique(times, return_inverse=True)
    return stamps, step_of_spelling[spelling_of_row]


def _row_times(frame: pd.DataFrame, parts: dict[str, str], options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Returns the time of each row, in UTC if it is a date."""
    utc_offset = _offset_in_headings(parts)
    if "date" in parts:
        cells = frame[parts["date"]]
        if cells.dtype.kind in "MmO" and not is_text(cells):  # Another reader has decoded them.
            return cells.to_numpy()
        # The zone is applied once: to the time of day if that has a column.
        date_offset = 0 if "hour" in parts else utc_offset
        stamps = _parse_date_column(cells, date_offset, options, notes)
    else:
        stamps = _dates_from_parts(frame, parts, options, notes)

    if "hour" not in parts:
        return stamps
    if stamps.dtype.kind != "M":
        raise InputError(f"{parts['date']} is not a date to add {parts['hour']} to; choose one with time=.")
    return stamps + as_duration(_seconds_of_day(frame, parts, utc_offset, options))


def _offset_in_headings(parts: dict[str, str]) -> float:
    """Returns the seconds by which a zone that a heading names, as in "Time (UTC+2)", is ahead of UTC."""
    for name in parts.values():
        _, units = split_units(name)
        if offset := zone_offset(units):
            return offset
    return 0


def _parse_date_column(cells: pd.Series, utc_offset: float, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Returns a column as dates, or as plain numbers if it holds numbers that are no dates."""
    codes, written = distinct(cells)
    if written.str.fullmatch(r"[-+]?\d+([.,]\d+)?([eE].\d+)?").all():
        stamps = _numeric_dates(_numbers(cells, options), str(cells.name))
        if stamps.dtype.kind != "M" and _may_be_spreadsheet_days(stamps):
            notes.append(f"{cells.name} is taken as plain numbers; if it holds a spreadsheet's dates, call it date.")
        return stamps
    stamps = parse_dates(written.to_numpy(), options.date_order, utc_offset)[codes]
    if not re.search(r"\d{4}", written[0]):
        notes.append(_short_years_note(stamps))
    return stamps


def _dates_from_parts(frame: pd.DataFrame, parts: dict[str, str], options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Returns the dates that a year gives with a month and a day, or with a day of the year. Days may be fractions."""
    year = _numbers(frame[parts["year"]], options)
    has_short_years = bool(np.any(year < 100))
    if year.min() >= 0:
        year = full_year(year)

    # Each date is found as a calendar day, and a number of days after the start of it.
    month: np.ndarray | int = 1
    day_of_month: np.ndarray | int = 1
    if "month" in parts and "day" in parts:
        month = _month_numbers(frame[parts["month"]])
        day = _numbers(frame[parts["day"]], options)
        day_of_month = day // 1
        days_after = day % 1
    elif "day_of_year" in parts or "day" in parts:
        day_column = parts["day_of_year"] if "day_of_year" in parts else parts["day"]
        day = _numbers(frame[day_column], options)
        days_after = day - 1
    else:
        if "month" in parts:
            month = _month_numbers(frame[parts["month"]])
        day = np.ones(len(frame))
        days_after = np.zeros(len(frame))

    calendar_days = pd.DataFrame({"year": year, "month": month, "day": day_of_month})
    stamps = pd.to_datetime(calendar_days.clip(-1, 1e4), errors="coerce").to_numpy("datetime64[us]")
    days_in_year = np.where(pd.DatetimeIndex(stamps).is_leap_year, 366, 365)
    has_fraction = year % 1 + month % 1 != 0
    is_invalid = np.isnat(stamps) | (year < 1000) | has_fraction | (day < 1) | (day >= days_in_year + 1)
    if is_invalid.any():
        cells = frame[list(parts.values())].iloc[is_invalid.argmax()]
        raise InputError(
            f"{listing(cells)} in {listing(parts.values())} is not a date; mend it, or name the time columns with "
            "time=."
        )

    stamps = stamps + as_duration(_SECONDS_PER_DAY * days_after)
    if has_short_years:
        notes.append(_short_years_note(stamps))
    return stamps


def _seconds_of_day(frame: pd.DataFrame, parts: dict[str, str], utc_offset: float, options: ReadOptions) -> np.ndarray:
    """Returns the seconds from midnight in UTC that the hour, the minute and the second of each row give."""
    codes, written = distinct(frame[parts["hour"]])
    seconds = parse_clock(written.to_numpy(), parts["hour"], utc_offset)[codes]
    for part, seconds_in_part in (("minute", 60), ("second", 1)):
        if part not in parts:
            continue
        numbers = _numbers(frame[parts[part]], options)
        if not np.all((numbers >= 0) & (numbers <= 60)):
            raise InputError(f"{parts[part]} does not count {part}s; name the time columns with time=.")
        seconds += seconds_in_part * numbers
    return seconds


def _short_years_note(stamps: np.ndarray) -> str:
    """Returns the note that tells the user which century was given to years with two digits."""
    first_year = str(stamps.min())[:4]
    last_year = str(stamps.max())[:4]
    return f"Two-digit years are taken to be in the past: from {first_year} to {last_year}."


def _numbers(cells: pd.Series, options: ReadOptions) -> np.ndarray:
    """Parses a column of numbers, with no regard to the decimal marks of other columns."""
    return parse_numbers(cells, options, decimal_marks(cells))


def _month_numbers(cells: pd.Series) -> np.ndarray:
    """Parses months, written as numbers or as English names, with NaN for anything else."""
    codes, written = distinct(cells)
    months = []
    for cell in written:
        abbreviation = cell[:3].lower()
        months.append(MONTHS.index(abbreviation) + 1 if abbreviation in MONTHS else cell)
    numbers = pd.to_numeric(pd.Series(months, dtype=object), errors="coerce")
    return numbers.to_numpy(float)[codes]


def _may_be_spreadsheet_days(numbers: np.ndarray) -> bool:
    """Whether the numbers can be a spreadsheet's count of days, from 1954 to 2064."""
    return bool(numbers.min() > 2e4 and numbers.max() < 6e4)


def _numeric_dates(numbers: np.ndarray, heading: str) -> np.ndarray:
    """Returns numbers as dates if they or their heading show how to read them, and otherwise as they are."""
    _, units = split_units(heading)
    if has_origin(units):
        return decode_numbers(numbers, units)
    stamps = compact_dates(numbers)
    if stamps.dtype.kind == "M":
        return stamps
    if role_score(heading, "year") and not np.any(numbers % 1) and 1000 <= numbers.min() <= numbers.max() < 1e4:
        years_since_1970 = (numbers - 1970).astype(np.int64)
        return years_since_1970.astype("datetime64[Y]").astype("datetime64[us]")
    if re.search(r"(?i)dat[eu]", heading) and _may_be_spreadsheet_days(numbers):
        return _SPREADSHEET_ORIGIN + as_duration(np.round(numbers * _SECONDS_PER_DAY))
    return numbers
