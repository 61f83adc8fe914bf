"""The cycles of the mean. Each is one wave; a cycle of another shape is a sum of waves, called its harmonics."""

import re
from dataclasses import dataclass

import numpy as np

from torchffbs.errors import InputError
from torchffbs.gapfill.data.clock import Clock

_DAYS_A_YEAR = 365.2425
# For each unit that users may type, the unit that it is kept in and its length there.
_UNITS = {
    "y": ("y", 1.0),
    "mo": ("y", 1 / 12),
    "w": ("d", 7.0),
    "d": ("d", 1.0),
    "h": ("d", 1 / 24),
    "min": ("d", 1 / 1440),
    "s": ("d", 1 / 86400),
    "": ("", 1.0),
}
_UNIT_WORDS = {
    "year": "y",
    "yr": "y",
    "month": "mo",
    "week": "w",
    "day": "d",
    "hour": "h",
    "minute": "min",
    "second": "s",
}
_PERIOD = re.compile(r"(\d+\.?\d*|\.\d+) *([a-z]*)")
_ROUNDED = 1e-3  # a typed period that is so near to a whole fraction of the year is that fraction, as 0.3333y
_LEAST_STEPS = 1.99  # two, less the unevenness of months


@dataclass(frozen=True)
class Cycle:
    """A wave in time.

    Attributes:
        period: Its length, in the `unit`.
        unit: `y` for calendar years, `d` for days, or empty for the units of a time axis of plain numbers.
        prior_sd: The standard deviation of the prior on its cosine's coefficient, and on its sine's.
        own_share: Its share of the variance of the places' own cycles. With 0, all places have the same wave.
    """

    period: float
    unit: str
    prior_sd: float = 0.0
    own_share: float = 0.0

    @property
    def label(self) -> str:
        """The period as the key `cycles` takes it."""
        if self.unit == "d" and self.period < 1:
            hours = 24 * self.period
            return f"{hours:.4g}h" if hours >= 1 else f"{60 * hours:.4g}min"
        return f"{float(f'{self.period:.4g}'):g}{self.unit}"

    @property
    def length(self) -> float:
        """The period in the units of a clock's `time`."""
        return self.period * _DAYS_A_YEAR if self.unit == "y" else self.period

    def harmonic(self, number: int) -> "Cycle":
        """The wave that fits so many times into this one."""
        return Cycle(self.period / number, self.unit)

    def is_resolved_by(self, clock: Clock) -> bool:
        """Whether the steps are short enough to show the wave."""
        return self.length >= _LEAST_STEPS * clock.step

    def waves(self, clock: Clock) -> np.ndarray:
        """`(T, 2)`: the cosine and the sine."""
        time = clock.for_slope if self.unit == "y" else clock.time
        angle = 2 * np.pi * (time / self.period % 1)
        return np.stack([np.cos(angle), np.sin(angle)], axis=1)

    def check(self, clock: Clock) -> None:
        """Raise unless a record with this clock can have the wave."""
        if self.unit and clock.kind == "numbers":
            raise InputError(
                f"cycles={self.label} needs dates, and these data have none; give a period in the time axis's own "
                "numbers, as cycles=12, or leave out cycles=."
            )
        if self.unit == "y" and clock.kind == "durations":
            raise InputError(f"cycles={self.label} needs dates, and the times are durations; give it in days, as 365d.")
        if not self.unit and clock.kind != "numbers":
            raise InputError(f"cycles={self.label} has no unit; add one, as {self.label}d or {self.label}h.")
        if not clock.step:
            raise InputError(f"cycles={self.label} needs more than one time step; leave out cycles=.")
        if not self.is_resolved_by(clock):
            raise InputError(
                f"cycles={self.label} is shorter than two of the data's steps, which cannot show it; leave it out."
            )


def parse_cycles(key: object) -> tuple[Cycle, ...] | None:
    """The cycles that the key `cycles` names, or `None` for `auto`."""
    if key is None or key == "auto":
        return None
    if key is False or key == "none":
        return ()
    parts = key if isinstance(key, list | tuple) else str(key).split("+")
    cycles = [_parse_period(str(part), key) for part in parts]
    return tuple(dict.fromkeys(cycles))


def _parse_period(text: str, key: object) -> Cycle:
    match = _PERIOD.fullmatch(text.strip().lower())
    typed_unit = match and _UNIT_WORDS.get(match[2].removesuffix("s"), match[2])
    if not match or typed_unit not in _UNITS or not float(match[1]):
        raise InputError(
            f"cycles is {key!r}; give auto, none, or positive periods in y, mo, w, d, h, min or s, as 1y+7d+12.42h."
        )
    unit, size = _UNITS[typed_unit]
    period = float(match[1]) * size
    in_a_year = round(1 / period)
    if unit == "y" and abs(in_a_year * period - 1) < _ROUNDED:
        period = 1 / in_a_year
    return Cycle(period, unit)
