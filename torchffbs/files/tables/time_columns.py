"""Finds the columns of a table that give its time.

The result maps each *part* of the time to its column. The parts are `date`, or else `year` with any of `month`, `day`
and `day_of_year`; and then any of `hour`, `minute` and `second`. An `hour` may be a whole time of day, as 06:30.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import (
    best_fits,
    matches,
    resolve,
    role_score,
    single_candidate,
    split_units,
    words,
)
from torchffbs.files.options import ReadOptions, as_typed, listing
from torchffbs.files.tables.cells import distinct, is_text, mostly_match, sample
from torchffbs.files.tables.numbers import looks_numeric
from torchffbs.files.times.dates import CLOCK, MONTH_NAME, zone_offset

_CALENDAR_PARTS = ("year", "month", "day", "day_of_year")
_CLOCK_PARTS = ("hour", "minute", "second")
# How a cell that holds a date starts.
_DATE = (
    r"(?i)\d{1,4}[-/.]\d\d?[-/.]\d"  # 2020-07-21, 21.07.2020
    r"|\d{4}[-/M]\d\d$"  # 2020-07, 2020M07
    r"|\d\d/\d{4}$"  # 07/2020
    r"|\d{8}[T_ ]\d\d"  # 20200721T08
    r"|\d{4}-(\d{3}($|[T ])|W\d\d)"  # 2020-203, 2020-W30
    rf"|[\w ,.-]*?{MONTH_NAME}[\d ,./'-]*\d\d"  # 21 Jul 2020
    rf"|{MONTH_NAME}\.? \d\d?(st|nd|rd|th)"  # July 21st
)
# A date with a time of day other than midnight.
_DATE_WITH_CLOCK = r".*\d:(?!00(:00)?$)|.*[ T](?!00)\d+:"
# A time of day that has its minutes, as 6:30 or 0630.
_HOUR_WITH_MINUTES = r"\d+:|\d{3}"
# An hour from 0 to 24, or an hour and its minutes without a colon.
_HOUR_AS_NUMBER = r"\d|1\d|2[0-4]|[012]?\d[0-5]\d"


class _TimeCandidates(NamedTuple):
    """The columns that could give the time, by what their cells look like.

    Attributes:
        clocks: Those that hold times of day.
        dated: Those that hold dates, written as text.
        dated_or_numeric: Those that hold dates or numbers, and no times of day.
    """

    clocks: list[str]
    dated: list[str]
    dated_or_numeric: list[str]


def find_time_columns(frame: pd.DataFrame, options: ReadOptions) -> dict[str, str]:
    """Returns the column for each part of the time: `date`, or `year` and so on; and `hour`."""
    if options.time == "none":
        return {}
    names = _eligible_columns(frame, options)
    if options.time is not None and len(names) == 1:
        return {"date": names[0]}

    parts = _named_parts(frame, names, options)
    candidates = _classify(frame, names, options)
    # Without hours, "min" is more likely a minimum. Beside 06:30, minutes have nothing to add.
    if "hour" not in parts or mostly_match(frame[parts["hour"]], _HOUR_WITH_MINUTES, options):
        parts.pop("minute", None)
        parts.pop("second", None)
    parts_make_date = _make_a_date(parts, candidates)

    date = _date_column(parts, candidates, parts_make_date)
    if date:
        if mostly_match(frame[date], _DATE_WITH_CLOCK, options):
            return {"date": date}
        clock_parts = {part: name for part, name in parts.items() if part in _CLOCK_PARTS}
        parts = {"date": date} | clock_parts
    elif "year" not in parts and len(parts) == 1 and not candidates.clocks:
        (counter,) = parts.values()  # A day or an hour that stands alone counts the steps.
        return {"date": counter}

    if parts and "hour" not in parts:
        clock = _clock_column(frame, parts, candidates, parts_make_date)
        if clock:
            parts["hour"] = clock
    if options.time is not None and set(names) != set(parts.values()):
        parts = _parts_in_order(frame, names, options, has_date=bool(candidates.dated))

    _require_year(parts, candidates)
    if options.time is None:
        _require_month_beside_day(frame, parts, candidates, options)
    return parts


def _eligible_columns(frame: pd.DataFrame, options: ReadOptions) -> list[str]:
    """Returns the columns that the key `time` names, or without it, all that no other key names."""
    claimed = []
    for wanted in (options.variable, options.mask, options.error_variance, options.error_sd):
        if wanted:
            claimed += matches(wanted, frame)
    names = [name for name in frame if name not in claimed]
    if options.time is None:
        return names
    # A heading may itself hold a plus sign, as "Time (UTC+2)" does.
    wanted_names = [options.time] if matches(options.time, names) else options.time.split("+")
    return [resolve("time", wanted, names) for wanted in wanted_names]


def _classify(frame: pd.DataFrame, names: list[str], options: ReadOptions) -> _TimeCandidates:
    """Sorts the columns `names` by what their cells look like."""
    candidates = _TimeCandidates(clocks=[], dated=[], dated_or_numeric=[])
    for name in names:
        is_dated = mostly_match(frame[name], _DATE, options)
        if is_dated:
            candidates.dated.append(name)
        if mostly_match(frame[name], CLOCK, options) and _is_named_as_time(name, options):
            candidates.clocks.append(name)
        elif is_dated or looks_numeric(frame[name], options):
            candidates.dated_or_numeric.append(name)
    return candidates


def _is_named_as_time(name: str, options: ReadOptions) -> bool:
    """Whether a column is named by the key `time`, or its heading names a time or a zone such as UTC."""
    return bool(role_score(name, "time") or options.time or zone_offset(name) is not None)


def _make_a_date(parts: dict[str, str], candidates: _TimeCandidates) -> bool:
    """Whether the parts are a year and something finer, and so need no column of dates."""
    if "day" in parts and parts["day"] in candidates.dated:
        return False
    return "year" in parts and ("month" in parts or "day" in parts or "day_of_year" in parts)


def _date_column(parts: dict[str, str], candidates: _TimeCandidates, parts_make_date: bool) -> str | None:
    """Returns the column that holds whole dates or counts the steps, if there is one; raises if several could."""
    dates = best_fits(candidates.dated, "time")
    if not dates and not parts_make_date:
        dates = candidates.dated or best_fits(candidates.dated_or_numeric, "time")
    if len(dates) == 1 and not candidates.dated and not {"date", "datum"} & set(words(dates[0])):
        # Beside a day, T may be a temperature.
        dates = dates + [parts[part] for part in _CALENDAR_PARTS if part in parts]
    if len(dates) == 2 and sorted(map(words, dates)) == [["date"], ["time"]]:
        # If both are written as dates, the time says more. If both are numbers, it is the time of day.
        preferred = "time" if candidates.dated else "date"
        dates = [name for name in dates if words(name) == [preferred]]
    return single_candidate(dates, "the time", "time")


def _clock_column(
    frame: pd.DataFrame, parts: dict[str, str], candidates: _TimeCandidates, parts_make_date: bool
) -> str | None:
    """Returns the column with the time of day, if there is one; raises if several could be."""
    clocks = candidates.clocks
    if not clocks:
        unused = [name for name in candidates.dated_or_numeric if name not in parts.values()]
        clocks = [name for name in unused if words(name) == ["time"]]
        if parts_make_date and not all(_counts_hours(frame[name]) for name in clocks):
            return None
    return single_candidate(clocks, "the time of day", "time")


def _counts_hours(cells: pd.Series) -> bool:
    """Whether a column looks like hours, or hours and minutes, rather than a running count."""
    _, labels = distinct(cells)
    return bool(labels.str.fullmatch(_HOUR_AS_NUMBER).all())


def _require_year(parts: dict[str, str], candidates: _TimeCandidates) -> None:
    """Raises if the table has some parts of a time, but neither a date nor a year."""
    columns = [*parts.values(), *candidates.clocks]
    if columns and "date" not in parts and "year" not in parts:
        raise InputError(f"{listing(columns)} give no year; add one, or name a column that counts steps with time=.")


def _require_month_beside_day(
    frame: pd.DataFrame, parts: dict[str, str], candidates: _TimeCandidates, options: ReadOptions
) -> None:
    """Raises if a day would be taken for a day of the year, although another column could be its month."""
    if "day" not in parts or "date" in parts or "month" in parts:
        return
    unused = [name for name in candidates.dated_or_numeric if name not in parts.values()]
    months = [name for name in unused if _whole_numbers_within(frame[name], 1, 12, options)]
    months = [name for name in months if not role_score(name, "station")]
    if months and _whole_numbers_within(frame[parts["day"]], 1, 31, options):
        remedy = as_typed("time", "+".join([parts["year"], months[0], parts["day"]]))
        raise InputError(
            f"{parts['day']} is a day of the month, but no column is named as the month; name the three, as {remedy}."
        )


def _whole_numbers_within(cells: pd.Series, low: int, high: int, options: ReadOptions) -> bool:
    """Whether a column has numbers, and all of them are whole numbers from `low` to `high`."""
    if is_text(cells):
        _, labels = distinct(cells)
    else:
        labels = sample(cells, options)
    numbers = pd.to_numeric(labels, errors="coerce").dropna()
    return bool(len(numbers) and numbers.isin(range(low, high + 1)).all())


def _named_parts(frame: pd.DataFrame, names: list[str], options: ReadOptions) -> dict[str, str]:
    """Returns the columns whose names say which part of a time they are."""
    parts: dict[str, str] = {}
    for part in (*_CALENDAR_PARTS, *_CLOCK_PARTS):
        columns = [name for name in names if role_score(name, part) == 2]
        # Of Month as 7 and Mon as Jul either will do, but a day's name is no day of the month.
        if part == "day":
            columns = [name for name in columns if sample(frame[name], options).str.contains(r"\d").any()]
        if columns:
            parts[part] = columns[0]

    lower_case = [name.lower() for name in names]
    if "minute" in parts and parts["minute"].lower() == "min" and "max" in lower_case:
        del parts["minute"]
    if "year" not in parts and {"y", "m", "d"} <= set(lower_case):
        parts["year"] = names[lower_case.index("y")]
    _add_abbreviated_parts(parts, frame, names, options)
    return parts


def _add_abbreviated_parts(parts: dict[str, str], frame: pd.DataFrame, names: list[str], options: ReadOptions) -> None:
    """Adds to `parts` the columns called MM, M or D whose neighbours and numbers show what they stand for."""
    for position, name in enumerate(names):
        label, _ = split_units(name)
        label = re.sub(r"\.\d$", "", label)  # Columns with equal headings have been numbered.
        if words(label) in (["mm"], ["mn"], ["m"]):
            # MM is a month between a year and a day, and a minute after an hour. Elsewhere it may be rain.
            previous = names[position - 1] if position > 0 else ""
            following = names[position + 1] if position + 1 < len(names) else ""
            follows_hour = previous == parts.get("hour")
            adjoins_date = {parts.get("year"), parts.get("day")} & {previous, following}
            lacks_month = "month" not in parts and "day_of_year" not in parts
            if follows_hour and _whole_numbers_within(frame[name], 0, 59, options):
                parts.setdefault("minute", name)
            elif adjoins_date and lacks_month and _whole_numbers_within(frame[name], 1, 12, options):
                parts["month"] = name
        elif words(name) == ["d"] and "month" in parts and _whole_numbers_within(frame[name], 1, 31, options):
            parts.setdefault("day", name)


def _parts_in_order(frame: pd.DataFrame, names: list[str], options: ReadOptions, has_date: bool) -> dict[str, str]:
    """Assigns the columns of `time=a+b+c`: by their names where those say, and the rest from year to second."""
    if has_date or (len(names) == 2 and role_score(names[0], "time")):
        return dict(zip(("date", *_CLOCK_PARTS), names, strict=False))

    parts = _named_parts(frame, names, options)
    needless = ("month", "day") if "day_of_year" in parts else ("day_of_year",)
    open_parts = [part for part in (*_CALENDAR_PARTS, *_CLOCK_PARTS) if part not in parts and part not in needless]
    unassigned = [name for name in names if name not in parts.values()]
    parts.update(zip(open_parts, unassigned, strict=False))
    for name in unassigned:
        if re.search(r"(?i)week|^wk|quarter|season|de[ck]ad|pentad", name):
            raise InputError(f"{name} counts neither months nor days; write the date that each one starts on.")

    if len(names) == 2 and parts.get("month") in unassigned:
        _, labels = distinct(frame[parts["month"]])
        largest = pd.to_numeric(labels, errors="coerce").max()
        if largest > 53:  # A year has no more weeks than that.
            parts["day_of_year"] = parts.pop("month")
        elif largest != 12 and not np.isnan(largest):
            raise InputError(f"{parts['month']} may count months, weeks or days; call the column month or doy.")
    return parts
