"""Finds the columns of a table that give its time, and joins them."""

import re

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import best_fits, fit, matches, only, resolve, split_units, words
from torchffbs.files.options import ReadOptions, as_typed, listing
from torchffbs.files.tables.cells import distinct, group_rows, is_text, sample
from torchffbs.files.tables.numbers import decimal_marks, looks_numeric, parse_numbers
from torchffbs.files.times.dates import (
    CLOCK,
    MONTH_NAME,
    MONTHS,
    as_duration,
    compact_dates,
    full_year,
    parse_clock,
    parse_dates,
    zone_offset,
)
from torchffbs.files.times.time_units import decode_numbers, has_origin

_PARTS = ("year", "month", "day", "day_of_year", "hour", "minute", "second")
_DATE = (
    r"(?i)\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}[-/M]\d\d$|\d\d/\d{4}$|\d{8}[T_ ]\d\d|\d{4}-(\d{3}($|[T ])|W\d\d)"
    rf"|[\w ,.-]*?{MONTH_NAME}[\d ,./'-]*\d\d|{MONTH_NAME}\.? \d\d?(st|nd|rd|th)"
)


def find_time_columns(frame: pd.DataFrame, options: ReadOptions) -> dict[str, str]:
    """Returns the column for each part of the time: ``date``, or ``year`` and so on; and ``hour``."""
    if options.time == "none":
        return {}
    claimed = [key for key in (options.variable, options.mask, options.error_variance, options.error_sd) if key]
    names = [name for name in frame if not any(name in matches(key, frame) for key in claimed)]
    if options.time is not None:
        wanted = [options.time] if matches(options.time, names) else options.time.split("+")
        names = [resolve("time", name, names) for name in wanted]
        if len(names) == 1:
            return {"date": names[0]}

    def mostly(name: str, pattern: str) -> bool:
        return bool(sample(frame[name], options).str.match(pattern).mean() > 0.5)

    parts = _named_parts(frame, names, options)
    clocks = [
        name
        for name in names
        if mostly(name, CLOCK) and (fit(name, "time") or options.time or zone_offset(name) is not None)
    ]
    dated = [name for name in names if mostly(name, _DATE)]
    named = [name for name in names if name not in clocks and (name in dated or looks_numeric(frame[name], options))]
    if "hour" in parts and mostly(parts["hour"], r"\d+:|\d{3}"):
        parts = {part: name for part, name in parts.items() if part not in ("minute", "second")}
    if "hour" not in parts:  # Without hours, "min" is more likely a minimum.
        parts = {part: name for part, name in parts.items() if part not in ("minute", "second")}
    whole_parts = "year" in parts and ("month" in parts or "day" in parts or "day_of_year" in parts)
    if "day" in parts and parts["day"] in dated:
        whole_parts = False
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
        parts = _parts_in_order(frame, names, bool(dated), options)
    if (parts or clocks) and not {"date", "year"} & set(parts):
        raise InputError(
            f"{listing([*parts.values(), *clocks])} give no year; add one, or name a column that counts "
            "steps with time=."
        )
    if options.time is None and "date" not in parts and "day" in parts and "month" not in parts:
        others = [name for name in named if name not in parts.values() and _within(frame[name], 1, 12, options)]
        others = [name for name in others if not fit(name, "station")]
        if others and _within(frame[parts["day"]], 1, 31, options):
            raise InputError(
                f"{parts['day']} is a day of the month, but no column is named as the month; name the three, as "
                f"{as_typed('time', '+'.join([parts['year'], others[0], parts['day']]))}."
            )
    return parts


def _within(cells: pd.Series, low: int, high: int, options: ReadOptions) -> bool:
    """Whether the cells are whole numbers in a range."""
    labels = distinct(cells)[1] if is_text(cells) else sample(cells, options)
    numbers = pd.to_numeric(labels, errors="coerce").dropna()
    return bool(len(numbers) and numbers.isin(range(low, high + 1)).all())


def _named_parts(frame: pd.DataFrame, names: list[str], options: ReadOptions) -> dict[str, str]:
    """Returns the columns whose names say which part of a time they are."""
    parts: dict[str, str] = {}
    for part in _PARTS:
        found = [name for name in names if fit(name, part) == 2]
        # Of Month as 7 and Mon as Jul either will do, but a day's name is no day of the month.
        found = [name for name in found if part != "day" or sample(frame[name], options).str.contains(r"\d").any()]
        if found:
            parts[part] = found[0]
    letters = [name.lower() for name in names]
    if "minute" in parts and parts["minute"].lower() == "min" and "max" in letters:
        del parts["minute"]
    if "year" not in parts and {"y", "m", "d"} <= set(letters):
        parts["year"] = names[letters.index("y")]
    # MM is a month between a year and a day, and a minute after an hour. Elsewhere it may be rain.
    for position, name in enumerate(names):
        if words(re.sub(r"\.\d$", "", split_units(name)[0])) in (["mm"], ["mn"], ["m"]):
            beside = [names[position - 1] if position else "", *names[position + 1 : position + 2]]
            if beside[0] == parts.get("hour") and _within(frame[name], 0, 59, options):
                parts.setdefault("minute", name)
            elif {parts.get("year"), parts.get("day")} & set(beside) and _within(frame[name], 1, 12, options):
                parts |= {} if {"month", "day_of_year"} & set(parts) else {"month": name}
        elif words(name) == ["d"] and "month" in parts and _within(frame[name], 1, 31, options):
            parts.setdefault("day", name)
    return parts


def _parts_in_order(frame: pd.DataFrame, names: list[str], dated: bool, options: ReadOptions) -> dict[str, str]:
    """Assigns the columns of ``time=a+b+c``: by their names where those say, and the rest from year to second."""
    parts = _named_parts(frame, names, options)
    if dated or (len(names) == 2 and fit(names[0], "time")):
        return dict(zip(("date", "hour", "minute", "second"), names, strict=False))
    skipped = ("month", "day") if "day_of_year" in parts else ("day_of_year",)
    rest = [name for name in names if name not in parts.values()]
    parts |= zip([part for part in _PARTS if part not in (*parts, *skipped)], rest, strict=False)
    if other := [name for name in rest if re.search(r"(?i)week|^wk|quarter|season|de[ck]ad|pentad", name)]:
        raise InputError(f"{other[0]} counts neither months nor days; write the date that each one starts on.")
    if len(names) == 2 and parts.get("month") in rest:
        largest = pd.to_numeric(distinct(frame[parts["month"]])[1], errors="coerce").max()
        if largest > 53:
            parts["day_of_year"] = parts.pop("month")
        elif largest != 12 and not np.isnan(largest):
            raise InputError(f"{parts['month']} may count months, weeks or days; call the column month or doy.")
    return parts


def _count_hours(frame: pd.DataFrame, names: list[str]) -> bool:
    """Whether the columns look like hours, or hours and minutes, rather than a running count."""
    return all(distinct(frame[name])[1].str.fullmatch(r"\d|1\d|2[0-4]|[012]?\d[0-5]\d").all() for name in names)


def parse_time(
    frame: pd.DataFrame, parts: dict[str, str], options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the sorted distinct times, as dates or plain numbers, and the position of each row's among them."""
    columns = [frame[name] for name in parts.values()]
    group, first = group_rows(*((cells.cat.codes if is_text(cells) else cells).to_numpy() for cells in columns))
    stamps, inverse = np.unique(_row_times(frame.iloc[first], parts, options, notes), return_inverse=True)
    return stamps, inverse[group]


def _row_times(frame: pd.DataFrame, parts: dict[str, str], options: ReadOptions, notes: list[str]) -> np.ndarray:
    def number(part: str) -> np.ndarray:
        return parse_numbers(frame[parts[part]], options, decimal_marks(frame[parts[part]]))

    # A heading may name the zone, as in "Time (UTC+2)".
    offset = next(filter(None, (zone_offset(split_units(name)[1]) for name in parts.values())), 0)
    if "date" not in parts:
        year = number("year")
        short = bool(np.any(year < 100))
        month = _month_numbers(frame[parts["month"]]) if "month" in parts else 1
        in_month = "day" in parts and "month" in parts
        which = ["day"] if in_month else [part for part in ("day_of_year", "day") if part in parts]
        day = number(which[0]) if which else np.ones(len(frame))
        month = 1 if which and not in_month else month
        year = full_year(year) if year.min() >= 0 else year
        pieces = pd.DataFrame({"year": year, "month": month, "day": day // 1 if in_month else 1})
        stamps = pd.to_datetime(pieces.clip(-1, 1e4), errors="coerce").to_numpy("datetime64[us]")
        wrong = np.isnat(stamps) | (year < 1000) | (year % 1 + month % 1 != 0) | (day < 1)
        wrong |= day >= 366 + pd.DatetimeIndex(stamps).is_leap_year
        if wrong.any():
            raise InputError(
                f"{listing(frame[list(parts.values())].iloc[wrong.argmax()])} in {listing(parts.values())} "
                "is not a date; mend it, or name the time columns with time=."
            )
        stamps = stamps + as_duration(86400 * (day % 1 if in_month else day - 1))
    elif frame[parts["date"]].dtype.kind in "MmO" and not is_text(frame[parts["date"]]):
        return frame[parts["date"]].to_numpy()
    else:
        codes, written = distinct(frame[parts["date"]])
        if written.str.fullmatch(r"[-+]?\d+([.,]\d+)?([eE].\d+)?").all():
            stamps, short = _numeric_dates(number("date"), parts["date"]), False
            if stamps.dtype.kind != "M" and _may_be_serial(stamps):
                notes.append(
                    f"{parts['date']} is taken as plain numbers; if it holds a spreadsheet's dates, call it date."
                )
        else:
            stamps = parse_dates(written.to_numpy(), options.date_order, 0 if "hour" in parts else offset)[codes]
            short = not re.search(r"\d{4}", written[0])
    if short:
        first, last = (str(end)[:4] for end in (stamps.min(), stamps.max()))
        notes.append(f"Two-digit years are taken to be in the past: from {first} to {last}.")
    if "hour" in parts:
        if stamps.dtype.kind != "M":
            raise InputError(f"{parts['date']} is not a date to add {parts['hour']} to; choose one with time=.")
        codes, written = distinct(frame[parts["hour"]])
        seconds = parse_clock(written.to_numpy(), parts["hour"], offset)[codes]
        for part, size in (("minute", 60), ("second", 1)):
            if part in parts:
                if not np.all((number(part) >= 0) & (number(part) <= 60)):
                    raise InputError(f"{parts[part]} does not count {part}s; name the time columns with time=.")
                seconds += size * number(part)
        stamps = stamps + as_duration(seconds)
    return stamps


def _month_numbers(cells: pd.Series) -> np.ndarray:
    codes, written = distinct(cells)
    months = [MONTHS.index(cell[:3].lower()) + 1 if cell[:3].lower() in MONTHS else cell for cell in written]
    return pd.to_numeric(pd.Series(months, dtype=object), errors="coerce").to_numpy(float)[codes]


def _may_be_serial(numbers: np.ndarray) -> bool:
    """Whether the numbers can be a spreadsheet's count of days, from 1954 to 2064."""
    return bool(numbers.min() > 2e4 and numbers.max() < 6e4)


def _numeric_dates(numbers: np.ndarray, name: str) -> np.ndarray:
    if has_origin(units := split_units(name)[1]):
        return decode_numbers(numbers, units)
    stamps = compact_dates(numbers)
    if stamps.dtype.kind == "M":
        return stamps
    if fit(name, "year") and not np.any(numbers % 1) and 1000 <= numbers.min() <= numbers.max() < 1e4:
        return (numbers - 1970).astype(np.int64).astype("datetime64[Y]").astype("datetime64[us]")
    if re.search(r"(?i)dat[eu]", name) and _may_be_serial(numbers):
        return np.datetime64("1899-12-30", "us") + as_duration(np.round(numbers * 86400))
    return numbers
