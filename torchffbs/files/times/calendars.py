"""Calendars of composites, whose periods start afresh each month or year, such as dekads and eight-day periods.

Times are given in *days* since the start of a year. *Months* is `(12 Y + 1,)`: the start of each month of that year
and of the next ones, in the same days. So nothing here depends on which of CF's calendars the dates are in.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_SCATTER = 0.501  # days by which times may differ in their place within a period, as middles that are rounded do
_INSTANT = 1e-6  # days, which is more than the rounding error of a time
_PLACES = (0.0, 1.0, 0.5)  # the start, the end and the middle of a period, as shares of its length
_MIDDLE = 0.5
_COMMON_MONTHS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_FEWEST_TIMES = 3  # to tell a calendar by
_SHORTEST_PERIOD = 3  # days


@dataclass(frozen=True)
class Calendar:
    """A division of every year into periods.

    Attributes:
        name: What the periods are called.
        length: Their usual length in days.
        starts: The days of a month or a year on which they start, counted from 1.
        within: `month`, `year`, or `common year` if the starts keep their dates in a leap year.
        usual_offsets: Times so many days into the periods suggest this calendar even while they are evenly spaced.
    """

    name: str
    length: int
    starts: tuple[int, ...]
    within: str = "month"
    usual_offsets: tuple[int, ...] = ()

    def edges(self, months: np.ndarray) -> np.ndarray:
        """Returns the start of each period in the years of `months`, and then the end of the last."""
        days_before = np.array(self.starts) - 1
        if self.within == "month":
            starts = months[:-1, None] + days_before
        elif self.within == "year":
            starts = months[:-1:12, None] + days_before
            starts = starts[starts < months[12::12, None]]  # A year may have only 360 days.
        else:
            common_starts = np.cumsum([0, *_COMMON_MONTHS])
            month = np.searchsorted(common_starts, days_before, side="right") - 1
            starts = months[:-1].reshape(-1, 12)[:, month] + (days_before - common_starts[month])
        return np.unique(np.append(starts, months[-1]))

    def match(self, days: np.ndarray, months: np.ndarray) -> "Match | None":
        """Finds where increasing times lie in their periods. None unless each lies alike, in a period of its own."""
        edges = self.edges(months)
        periods = np.searchsorted(edges, days, side="right") - 1
        if not np.diff(periods).all():
            return None
        found = []
        for place in _PLACES:
            offsets = days - _at_place(edges, place)[periods]
            is_near = place != _MIDDLE or np.abs(offsets).max() <= 1
            if is_near and np.ptp(offsets) < _SCATTER:
                found.append(Match(self, periods, place, offsets))
        return min(found, key=Match.misfit, default=None)


class Match(NamedTuple):
    """How some times lie in the periods of a calendar.

    Attributes:
        calendar: The calendar.
        periods: The number of each time's period, counted from the start of the first year.
        place: The point of its period that each time keeps its distance from, as a share of the period's length.
        offsets: Those distances, in days.
    """

    calendar: Calendar
    periods: np.ndarray
    place: float
    offsets: np.ndarray

    @property
    def is_centred(self) -> bool:
        """Whether the times are the middles of their periods."""
        return self.place == _MIDDLE

    def misfit(self) -> tuple[float, float]:
        """Returns how much the offsets differ, and how large any unusual ones are. A better match has less."""
        is_usual = self.place == 0 and np.floor(self.offsets[0]) in self.calendar.usual_offsets
        size = 0.0 if is_usual else float(np.abs(self.offsets).max())
        return round(float(np.ptp(self.offsets)), 2), size

    def days_of_steps(self, count: int, days: np.ndarray, months: np.ndarray) -> np.ndarray:
        """Returns a time in each of `count` periods from the first, which lies in it as the matched `days` do."""
        points = _at_place(self.calendar.edges(months), self.place)
        points = points[self.periods[0] :][:count]
        if not self.is_centred:
            return points + self.offsets[-1]
        middles = points + self.offsets.max()
        times_of_day = days % 1
        are_rounded = np.ptp(times_of_day) < _INSTANT < np.ptp(self.offsets)
        return np.floor(middles - times_of_day[0]) + times_of_day[0] if are_rounded else middles


MONTHS = Calendar("months", 30, (1,))
_FIXED_DATES = (
    Calendar("dekads", 10, (1, 11, 21), usual_offsets=(0,)),
    Calendar("half months", 15, (1, 16), usual_offsets=(0,)),
    Calendar("half months", 14, (1, 15)),
    Calendar("quarter months", 7, (1, 8, 15, 22)),
    Calendar("pentads", 5, (1, 6, 11, 16, 21, 26)),
    Calendar("pentads", 5, tuple(range(1, 365, 5)), within="common year"),
)
# MODIS and its successors make these. One of their two 16-day series starts on the ninth day of the year.
_USUAL_OFFSETS = {8: (0,), 16: (0, 8)}


def may_be_composites(gaps: np.ndarray) -> bool:
    """Whether times that are so many days apart could follow one of the calendars."""
    return len(gaps) >= _FEWEST_TIMES - 1 and np.median(gaps) >= _SHORTEST_PERIOD and gaps.min() > 0.9


def find_calendar(days: np.ndarray, months: np.ndarray) -> Match | None:
    """Finds the calendar that increasing times follow with the fewest periods skipped, if there is one."""
    usual_gap = round(float(np.quantile(np.diff(days), 0.5, method="lower")))
    calendars = list(_FIXED_DATES)
    for length in dict.fromkeys([*_USUAL_OFFSETS, usual_gap]):
        if _SHORTEST_PERIOD <= length < MONTHS.length:
            calendars += _restarting_each_year(length)
    found = [calendar.match(days, months) for calendar in calendars]
    convincing = [match for match in found if match and _is_convincing(match, days)]
    return min(convincing, key=lambda match: (np.ptp(match.periods), match.misfit()), default=None)


def _restarting_each_year(length: int) -> list[Calendar]:
    """Returns two calendars: the days left at a year's end are a period of their own, or else join the last one."""
    name = f"{length}-day periods that restart each year"
    with_remainder = tuple(range(1, 366, length))
    without_remainder = tuple(range(1, 367 - length, length))
    return [
        Calendar(name, length, with_remainder, within="year", usual_offsets=_USUAL_OFFSETS.get(length, ())),
        Calendar(name, length, without_remainder, within="year"),
    ]


def _is_convincing(match: Match, days: np.ndarray) -> bool:
    """Whether a calendar explains times better than even steps do, or as well and is the usual one for such times."""
    if np.diff(match.periods).min() > 1:
        return False
    shortest_gap = round(float(np.diff(days).min()))
    elapsed = days - days[0]
    off_even_steps = elapsed - shortest_gap * np.round(elapsed / shortest_gap)
    is_even = 2 * shortest_gap > match.calendar.length and np.ptp(off_even_steps) < _SCATTER
    if not is_even:
        return True
    calendar = match.calendar
    days_into_period = np.floor(match.offsets[0] + match.place * calendar.length)
    return shortest_gap == calendar.length and days_into_period in calendar.usual_offsets


def _at_place(edges: np.ndarray, place: float) -> np.ndarray:
    """Returns the point of each period that lies the share `place` of the way through it."""
    return edges[:-1] + place * np.diff(edges)
