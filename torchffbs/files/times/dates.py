"""Parses dates as people write them. Nothing that is not written is filled in."""

import datetime
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from torchffbs.errors import InputError

_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NAME = (
    r"(?<![a-z])(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)(?![a-z])"
)
# Hours east of Greenwich. CST, BST and IST each name several zones, so they are not here.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_ZONE = rf"(?:(?:z|utc?|gmt)? ?[-+]\d\d?(?::?\d\d)?(?!\d)(?: utc)?|(?:{'|'.join(_ZONES)})\b)"
_AFTER_CLOCK = rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>{_ZONE})?"
_SECOND = r"(?P<second>\d\d(?:[.,]\d+)?)"
_COLONS = rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::{_SECOND})?{_AFTER_CLOCK}"
# What looks like a time of day must be parsed as one, or refused: passing it over would merge the hours.
CLOCK = r"(?i)\d\d?[:h]\d\d|\d\d? ?[ap]\.?m|\d{2,6} ?(z|utc|gmt)$"
_DIGITS = rf"(?P<hour>\d\d|\d(?!\d))(?:(?P<minute>\d\d){_SECOND}?)?{_AFTER_CLOCK}$"
_CLOCKS = (
    rf"(?P<before>.*?)(?:(?<=\d)t|(?<![\d+]))(?:at )?{_COLONS}(?P<after>(?: .*)?)$",
    rf"(?P<before>\d{{8}})[t_ -]?{_DIGITS}",
    rf"(?P<before>\d+[-/.]\w+[-/.]\d+)[t_ ]{_DIGITS}",
)
_PLAIN_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_WEEKDAY = r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b[.,]? ?"
_IN_NAME = re.compile(
    r"(?<!\d)(?:19|20)\d\d(?:([-._/]?)\d\d\1\d\d(?:[T_]?\d\d(?:[:.-]?\d\d){1,2}|T?\d\d)?|[._]?\d{3}|[-._]?\d\d)(?!\d)"
)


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


def full_year(year: np.ndarray | int) -> np.ndarray:
    """Gives two-digit years their century. Measurements are not from the future."""
    now = datetime.date.today().year
    return np.where(np.less(year, 100), now - (now - year) % 100, year)


def zone_offset(text: str | None) -> float | None:
    """Returns the seconds by which a zone such as ``GMT+02:00`` is ahead of UTC, or None if it is no zone."""
    text = (text or "").strip().lower()
    if not re.fullmatch(_ZONE, text):
        return None
    found = re.search(r"([-+])(\d\d?):?(\d\d)?(?!\d)", text)
    if not found:
        return 3600.0 * _ZONES[text]
    seconds = 3600.0 * int(found[2]) + 60 * int(found[3] or 0)
    return None if seconds > 14 * 3600 else -seconds if found[1] == "-" else seconds


def date_in_name(text: str) -> np.datetime64 | None:
    """Returns the first date, written year first, within the name of a file or a band."""
    for found in _IN_NAME.finditer(text):
        stamps = compact_dates(np.array([int(re.sub(r"\D", "", found[0]))]))
        if stamps.dtype.kind == "M":
            return stamps[0]
    year = re.search(r"(?<!\d)(?<!\d[-._ ])(19|20)\d\d(?![-._ ]?\d)", text)
    return np.datetime64(year[0], "us") if year and not re.search(MONTH_NAME, text.lower()) else None


def parse_dates(written: np.ndarray, date_order: str | None, offset: float = 0) -> np.ndarray:
    """Parses dates to UTC. Day and month are told apart by the whole column, never row by row.

    Args:
        written: The texts.
        date_order: The order of three numbers, if the user gave it.
        offset: The seconds ahead of UTC of the times that name no zone.
    """
    texts = [" ".join(str(text).split()) for text in written]
    if all(map(re.compile(_PLAIN_ISO).fullmatch, texts)):
        with suppress(ValueError):  # The long way names the wrong date, and knows 24:00.
            return np.array(texts, "datetime64[us]") - as_duration(np.array(offset))
    days, seconds = zip(*(split_clock(text, offset) for text in texts), strict=True)
    examples = dict(zip(days, texts, strict=True))
    readings, failures = {}, []
    for order in [date_order] if date_order else ["dmy", "mdy", "ymd"]:
        dates = {day: _date(day, order, bool(date_order)) for day in examples}
        if wrong := [examples[day] for day in dates if dates[day] is None]:
            failures.append((len(wrong), wrong[0]))
        else:
            readings[order] = dates
    if not readings:
        raise _not_a_date(min(failures)[1])
    first, *others = readings.values()
    if unclear := [examples[day] for other in others for day in first if first[day] != other[day]]:
        keys = " or ".join(f"date_order={order}" for order in readings)
        raise InputError(f"Day and month cannot be told apart in dates such as {unclear[0]!r}; give {keys}.")
    stamps = np.array([first[day] for day in days], "datetime64[us]")
    if all(re.fullmatch(r"[a-z]+\W*\d\d", day) for day in examples):
        _require_months(np.unique(stamps), texts[0])
    return stamps + as_duration(np.array(seconds))


def split_clock(text: str, offset: float = 0) -> tuple[str, float]:
    """Returns the date that is written, in lower case, and the seconds from its midnight in UTC."""
    plain = re.sub(_WEEKDAY, "", text.lower())
    for pattern in _CLOCKS:
        if found := re.match(pattern, plain):
            seconds = _clock_seconds(found, offset)
            if np.isnan(seconds):
                raise _not_a_date(text)
            return (found["before"] + found.groupdict().get("after", "")).strip(" ,:_"), seconds
    bare = re.sub(r" ?(utc|gmt|z)$", "", plain)
    return bare, -offset if bare == plain else 0


def parse_clock(written: np.ndarray, name: str, offset: float = 0) -> np.ndarray:
    """Parses times of day, written as 6, 0630, 06:30 or 6:30 pm, to seconds in UTC."""
    numbers = pd.to_numeric(pd.Series(written, dtype=object), errors="coerce")
    if numbers.notna().all():
        # Four digits are hours and minutes even if, as in 0000, 0010 and 0020, they are small.
        packed = numbers.max() > 24 or all(len(str(text)) == 4 and str(text).isdigit() for text in written)
        hours = numbers // 100 + (numbers % 100).where(numbers % 100 < 60) / 60 if packed else numbers
        seconds = 3600 * hours.where(hours.between(0, 24)).to_numpy(float) - offset
    else:
        clocks = [re.fullmatch(_COLONS, text.lower()) or re.match(_DIGITS, text.lower()) for text in map(str, written)]
        seconds = np.array([_clock_seconds(found, offset) if found else np.nan for found in clocks])
    if np.isnan(seconds).any():
        raise InputError(
            f"{written[np.isnan(seconds).argmax()]!r} in {name} is not a time of day; write it as 06:30, "
            "or name the time columns with time=."
        )
    return seconds


def as_duration(seconds: np.ndarray) -> np.ndarray:
    """Converts seconds, to the nearest microsecond."""
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def _clock_seconds(found: re.Match, offset: float) -> float:
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"] == "p")
    seconds = 3600 * hour + 60 * minute + second
    ahead = zone_offset(found["zone"]) if found["zone"] else offset
    return np.nan if ahead is None or minute > 59 or second >= 61 or seconds > 86400 else seconds - ahead


def _date(text: str, order: str, order_is_given: bool) -> datetime.date | None:
    """Reads a date without a time of day, with three bare numbers in the given order."""
    try:
        if re.fullmatch(r"\d{4}-?w\d\d(-?\d)?|\d{8}", text):
            return datetime.date.fromisoformat(text.upper())
        if found := re.fullmatch(r"(\d{4})[-/. ]?(\d{3})", text):
            date = datetime.date(int(found[1]), 1, 1) + datetime.timedelta(int(found[2]) - 1)
            return date if date.year == int(found[1]) else None
        text = re.sub(
            r"(?<=\d)(st|nd|rd|th)\b( of)?", "", re.sub(r"^(\d{4})m?(\d\d)$|^(\d{4})m(\d)$", r"\1\3-\2\4", text)
        )
        if not re.fullmatch(rf"(\d|{MONTH_NAME}|[-/., '])+", text):
            return None
        parts = re.findall(r"\d+|[a-z]+", text)
        numbers = [part for part in parts if part.isdigit()]
        if len(numbers) < len(parts):
            (name,) = (part for part in parts if not part.isdigit())
            month = str(MONTHS.index(name[:3]) + 1)
            if len(numbers) == 1 and parts[0] != name and len(numbers[0]) != 4:
                return None  # A spreadsheet's 20-Jan is a day without a year.
            year_first = len(numbers[0]) == 4 or (order_is_given and order == "ymd" and parts[0] != name)
            year, day = (numbers[0], "1") if len(numbers) == 1 else numbers if year_first else numbers[::-1]
        elif len(numbers) == 2:
            (month, year), day = sorted(numbers, key=len), "1"
            if len(year) != 4:
                return None
        else:
            named = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
            year, month, day = named["y"], named["m"], named["d"]
        if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
            return None
        return datetime.date(int(full_year(int(year))) if len(year) == 2 else int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return None


def _require_months(stamps: np.ndarray, example: str) -> None:
    """``Jan-20`` is January 2020, unless the column lies closer together as days of one year."""
    year, month = np.divmod(stamps.astype("datetime64[M]").astype(int) + 12 * 1970, 12)
    day = year % 100
    if day.min() >= 1 and day.max() <= 31 and np.ptp(31 * month + day) < np.ptp(12 * year + month):
        raise InputError(f"{example!r} may be a month or a day without a year; write the year in full.")


def _not_a_date(text: str) -> InputError:
    return InputError(
        f"{text!r} is not a date, or not in the order of the others; write it as 2006-07-31 or "
        "2006-07-31 06:30+02:00, or check time= and date_order=."
    )
