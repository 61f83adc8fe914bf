"""Parses dates as people write them. Nothing that is not written is filled in."""

import datetime
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from torchffbs.errors import InputError

# The form of a date that is written as one number, by its number of digits.
_COMPACT_FORMATS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NAME = (
    r"(?<![a-z])(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)(?![a-z])"
)
_WEEKDAY = r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b[.,]? ?"
# The dates that NumPy parses by itself, and much faster.
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
# A year, and then a month and a day with perhaps a time, or a day of the year, or a month.
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(?:19|20)\d\d(?:([-._/]?)\d\d\1\d\d(?:[T_]?\d\d(?:[:.-]?\d\d){1,2}|T?\d\d)?|[._]?\d{3}|[-._]?\d\d)(?!\d)"
)

# Hours east of Greenwich. CST, BST and IST each name several zones, so they are not here.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
# A zone, as an offset such as gmt+02:00 or by its name.
_ZONE = rf"(?:(?:z|utc?|gmt)? ?[-+]\d\d?(?::?\d\d)?(?!\d)(?: utc)?|(?:{'|'.join(_ZONES)})\b)"

# What looks like a time of day must be parsed as one, or refused: passing it over would merge the hours.
CLOCK = r"(?i)\d\d?[:h]\d\d|\d\d? ?[ap]\.?m|\d{2,6} ?(z|utc|gmt)$"
_SECOND = r"(?P<second>\d\d(?:[.,]\d+)?)"
_AFTER_CLOCK = rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>{_ZONE})?"  # am or pm, and a zone
_CLOCK_WITH_COLONS = rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::{_SECOND})?{_AFTER_CLOCK}"  # 6:30 pm
_CLOCK_OF_DIGITS = rf"(?P<hour>\d\d|\d(?!\d))(?:(?P<minute>\d\d){_SECOND}?)?{_AFTER_CLOCK}$"  # 1830
_DATES_WITH_CLOCK = (
    rf"(?P<before>.*?)(?:(?<=\d)t|(?<![\d+]))(?:at )?{_CLOCK_WITH_COLONS}(?P<after>(?: .*)?)$",  # jul 31 18:30 2006
    rf"(?P<before>\d{{8}})[t_ -]?{_CLOCK_OF_DIGITS}",  # 20060731t1830
    rf"(?P<before>\d+[-/.]\w+[-/.]\d+)[t_ ]{_CLOCK_OF_DIGITS}",  # 31-jul-2006 1830
)


def compact_dates(numbers: np.ndarray) -> np.ndarray:
    """Reads numbers such as 20060701 as dates if all of them are; returns other numbers as they are."""
    unique, inverse = np.unique(numbers, return_inverse=True)
    if not len(unique) or not np.all(np.isfinite(unique)) or np.any(unique % 1) or unique[-1] > 1e15:
        return numbers
    texts = pd.Series(unique.astype(np.int64).astype(str))
    num_digits = len(texts.iloc[0])
    if num_digits not in _COMPACT_FORMATS:
        return numbers
    if not texts.str.fullmatch(rf"(18|19|20|21)\d{{{num_digits - 2}}}").all():
        return numbers
    dates = pd.to_datetime(texts, format=_COMPACT_FORMATS[num_digits], errors="coerce")
    if dates.isna().any():
        return numbers
    return dates.to_numpy("datetime64[us]")[inverse]


def full_year(year: np.ndarray | int) -> np.ndarray:
    """Gives two-digit years their century. Measurements are not from the future."""
    this_year = datetime.date.today().year
    return np.where(np.less(year, 100), this_year - (this_year - year) % 100, year)


def zone_offset(text: str | None) -> float | None:
    """Returns the seconds by which a zone such as `GMT+02:00` is ahead of UTC, or None if it is no zone."""
    text = (text or "").strip().lower()
    if not re.fullmatch(_ZONE, text):
        return None
    match = re.search(r"(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?!\d)", text)
    if not match:
        return 3600.0 * _ZONES[text]
    seconds = 3600.0 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
    if seconds > 14 * 3600:  # No zone is further from Greenwich.
        return None
    return -seconds if match["sign"] == "-" else seconds


def date_in_name(text: str) -> np.datetime64 | None:
    """Returns the first date, written year first, within the name of a file or a band."""
    for match in _DATE_IN_NAME.finditer(text):
        digits = re.sub(r"\D", "", match[0])
        stamps = compact_dates(np.array([int(digits)]))
        if stamps.dtype.kind == "M":
            return stamps[0]
    lone_year = re.search(r"(?<!\d)(?<!\d[-._ ])(19|20)\d\d(?![-._ ]?\d)", text)
    if lone_year and not re.search(MONTH_NAME, text.lower()):
        return np.datetime64(lone_year[0], "us")
    return None


def parse_dates(written: np.ndarray, date_order: str | None, offset: float = 0) -> np.ndarray:
    """Parses dates to UTC. Day and month are told apart by the whole column, never row by row.

    Args:
        written: The texts.
        date_order: The order of three numbers, if the user gave it.
        offset: The seconds ahead of UTC of the times that name no zone.
    """
    texts = [" ".join(str(text).split()) for text in written]
    if all(map(_PLAIN_ISO.fullmatch, texts)):
        with suppress(ValueError):  # The long way names the wrong date, and knows 24:00.
            return np.array(texts, "datetime64[us]") - as_duration(np.array(offset))
    days = []
    seconds = []
    for text in texts:
        day, since_midnight = split_clock(text, offset)
        days.append(day)
        seconds.append(since_midnight)
    examples = dict(zip(days, texts, strict=True))
    dates = _parse_days(examples, date_order)
    midnights = np.array([dates[day] for day in days], "datetime64[us]")
    if all(re.fullmatch(r"[a-z]+\W*\d\d", day) for day in examples):
        _require_months(np.unique(midnights), texts[0])
    return midnights + as_duration(np.array(seconds))


def split_clock(text: str, offset: float = 0) -> tuple[str, float]:
    """Returns the date that is written, in lower case, and the seconds from its midnight in UTC."""
    plain = re.sub(_WEEKDAY, "", text.lower())
    for pattern in _DATES_WITH_CLOCK:
        if match := re.match(pattern, plain):
            seconds = _clock_seconds(match, offset)
            if np.isnan(seconds):
                raise _not_a_date(text)
            day = match["before"] + match.groupdict().get("after", "")
            return day.strip(" ,:_"), seconds
    day = re.sub(r" ?(utc|gmt|z)$", "", plain)
    says_utc = day != plain
    return day, 0 if says_utc else -offset


def parse_clock(written: np.ndarray, name: str, offset: float = 0) -> np.ndarray:
    """Parses times of day, written as 6, 0630, 06:30 or 6:30 pm, to seconds in UTC."""
    numbers = pd.to_numeric(pd.Series(written, dtype=object), errors="coerce")
    if numbers.notna().all():
        seconds = 3600 * _clock_hours(numbers, written) - offset
    else:
        seconds = np.array([_parse_one_clock(str(text).lower(), offset) for text in written])
    is_invalid = np.isnan(seconds)
    if is_invalid.any():
        raise InputError(
            f"{written[is_invalid.argmax()]!r} in {name} is not a time of day; write it as 06:30, "
            "or name the time columns with time=."
        )
    return seconds


def as_duration(seconds: np.ndarray) -> np.ndarray:
    """Converts seconds to `timedelta64`, to the nearest microsecond."""
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def _clock_hours(numbers: pd.Series, written: np.ndarray) -> np.ndarray:
    """Returns the hours of times of day that are plain numbers, as 6 or 0630; NaN for one that cannot be."""
    hours = numbers
    # Four digits are hours and minutes even if, as in 0000, 0010 and 0020, they are small.
    if numbers.max() > 24 or all(len(str(text)) == 4 and str(text).isdigit() for text in written):
        minutes = numbers % 100
        hours = numbers // 100 + minutes.where(minutes < 60) / 60
    return hours.where(hours.between(0, 24)).to_numpy(float)


def _parse_one_clock(text: str, offset: float) -> float:
    """Returns the seconds in UTC of a time of day in lower case, or NaN if it is none."""
    match = re.fullmatch(_CLOCK_WITH_COLONS, text) or re.match(_CLOCK_OF_DIGITS, text)
    return _clock_seconds(match, offset) if match else np.nan


def _clock_seconds(clock: re.Match, offset: float) -> float:
    """Returns the seconds in UTC of a matched time of day, or NaN if it cannot be one."""
    hour = int(clock["hour"])
    minute = int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour %= 12
        if clock["half"] == "p":
            hour += 12
    seconds = 3600 * hour + 60 * minute + second
    ahead_of_utc = zone_offset(clock["zone"]) if clock["zone"] else offset
    if ahead_of_utc is None or minute > 59 or second >= 61 or seconds > 86400:
        return np.nan
    return seconds - ahead_of_utc


def _parse_days(examples: dict[str, str], date_order: str | None) -> dict[str, datetime.date | None]:
    """Parses distinct days in an order that suits them all. Raises if none does, or if two do and disagree.

    Args:
        examples: For each day as `split_clock` returns it, a whole text to quote in a message.
        date_order: The order of three numbers, if the user gave it.
    """
    orders = [date_order] if date_order else ["dmy", "mdy", "ymd"]
    readings = {}
    failures = []
    for order in orders:
        dates = {day: _parse_day(day, order, order_is_given=bool(date_order)) for day in examples}
        unreadable = [examples[day] for day, date in dates.items() if date is None]
        if unreadable:
            failures.append((len(unreadable), unreadable[0]))
        else:
            readings[order] = dates
    if not readings:
        _, example = min(failures)  # The order that fails least is likely the one that was meant.
        raise _not_a_date(example)

    first_reading, *other_readings = readings.values()
    for other_reading in other_readings:
        ambiguous = [examples[day] for day in examples if first_reading[day] != other_reading[day]]
        if ambiguous:
            keys = " or ".join(f"date_order={order}" for order in readings)
            raise InputError(f"Day and month cannot be told apart in dates such as {ambiguous[0]!r}; give {keys}.")
    return first_reading


def _parse_day(text: str, order: str, order_is_given: bool) -> datetime.date | None:
    """Reads a date without a time of day, with three bare numbers in the given order; None if it is no date."""
    try:
        if re.fullmatch(r"\d{4}-?w\d\d(-?\d)?|\d{8}", text):  # 2006-w31-1 or 20060731
            return datetime.date.fromisoformat(text.upper())
        if match := re.fullmatch(r"(?P<year>\d{4})[-/. ]?(?P<day>\d{3})", text):
            return _from_day_of_year(int(match["year"]), int(match["day"]))
        text = re.sub(r"^(\d{4})m?(\d\d)$|^(\d{4})m(\d)$", r"\1\3-\2\4", text)  # 200607 and 2006m7 are months.
        text = re.sub(r"(?<=\d)(st|nd|rd|th)\b( of)?", "", text)
        if not re.fullmatch(rf"(\d|{MONTH_NAME}|[-/., '])+", text):
            return None
        parts = re.findall(r"\d+|[a-z]+", text)
        if not any(part.isdigit() for part in parts):
            return None
        if all(part.isdigit() for part in parts):
            return _from_numbers(parts, order)
        return _from_month_name(parts, year_is_said_first=order_is_given and order == "ymd")
    except (ValueError, OverflowError):  # Too few or too many parts, or no such day.
        return None


def _from_day_of_year(year: int, day: int) -> datetime.date | None:
    date = datetime.date(year, 1, 1) + datetime.timedelta(days=day - 1)
    return date if date.year == year else None


def _from_numbers(numbers: list[str], order: str) -> datetime.date | None:
    """Reads a month and a year in full, or three numbers in the given order unless a year in full comes first."""
    if len(numbers) == 2:
        month, year = sorted(numbers, key=len)
        return _from_digits(year, month, day="1") if len(year) == 4 else None
    if len(numbers[0]) == 4:
        order = "ymd"
    by_letter = dict(zip(order, numbers, strict=True))
    return _from_digits(by_letter["y"], by_letter["m"], by_letter["d"])


def _from_month_name(parts: list[str], year_is_said_first: bool) -> datetime.date | None:
    """Reads a date whose parts are the name of a month, a year, and perhaps a day."""
    numbers = [part for part in parts if part.isdigit()]
    (month_name,) = [part for part in parts if not part.isdigit()]
    month = str(MONTHS.index(month_name[:3]) + 1)
    starts_with_number = parts[0] != month_name
    if len(numbers) == 1:
        (year,) = numbers
        if starts_with_number and len(year) != 4:
            return None  # A spreadsheet's 20-Jan is a day without a year.
        return _from_digits(year, month, day="1")
    if len(numbers[0]) == 4 or (year_is_said_first and starts_with_number):
        year, day = numbers
    else:
        day, year = numbers
    return _from_digits(year, month, day)


def _from_digits(year: str, month: str, day: str) -> datetime.date | None:
    """Makes a date from the digits of its parts; None if one of them has too many or too few."""
    if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
        return None
    year_number = int(full_year(int(year))) if len(year) == 2 else int(year)
    return datetime.date(year_number, int(month), int(day))


def _require_months(stamps: np.ndarray, example: str) -> None:
    """Raises if dates such as `Jan-20`, which were read as months, lie closer together as days of one year."""
    months_since_year_zero = stamps.astype("datetime64[M]").astype(int) + 12 * 1970
    year, month = np.divmod(months_since_year_zero, 12)
    day = year % 100
    could_be_days = day.min() >= 1 and day.max() <= 31
    if could_be_days and np.ptp(31 * month + day) < np.ptp(12 * year + month):
        raise InputError(f"{example!r} may be a month or a day without a year; write the year in full.")


def _not_a_date(text: str) -> InputError:
    return InputError(
        f"{text!r} is not a date, or not in the order of the others; write it as 2006-07-31 or "
        "2006-07-31 06:30+02:00, or check time= and date_order=."
    )
