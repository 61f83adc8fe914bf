"""The least and the greatest value that a quantity can take, as the key `bounds` gives them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from torchffbs.errors import InputError

# The key `bounds`: `auto`, `none`, `LOW:HIGH`, or a pair in which `None` stands for an open end.
BoundsKey: TypeAlias = str | Sequence[float | None]

_FLOAT32_ROUNDING = 2e-7  # relative: a stored -1.8 is read as -1.79999995, and is still at that bound
_FORMS = "give auto, none, or LOW:HIGH with either end left out, as bounds=0:100 or bounds=-1.8:"


@dataclass(frozen=True)
class Bounds:
    """A closed interval, in the data's units. An end without a bound is infinite."""

    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def from_key(cls, key: BoundsKey) -> "Bounds | None":
        """The bounds that a user gave, or `None` for `auto`, which leaves them to be guessed."""
        word = key.strip().lower() if isinstance(key, str) else ""
        if word == "auto":
            return None
        if word == "none":
            return cls()
        try:
            low, high = key.split(":") if isinstance(key, str) else key
            lower = _end(low, if_open=-math.inf)
            upper = _end(high, if_open=math.inf)
        except (TypeError, ValueError):
            raise InputError(f"bounds is {key!r}, which is no range of numbers; {_FORMS}") from None
        if lower >= upper:
            raise InputError(f"bounds is {key!r}, which leaves no room for values; give the lower end first, as 0:100.")
        return cls(lower, upper)

    def __str__(self) -> str:
        """The text that `from_key` reads back exactly."""
        if not (self.has_lower or self.has_upper):
            return "none"
        return f"{_text(self.lower)}:{_text(self.upper)}"

    @property
    def has_lower(self) -> bool:
        """Whether there is a least value."""
        return self.lower > -math.inf

    @property
    def has_upper(self) -> bool:
        """Whether there is a greatest value."""
        return self.upper < math.inf

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each value lies beyond the bounds. It is negative for one within them, and NaN for a gap."""
        return np.maximum(self.lower - values, values - self.upper)

    def side(self, values: np.ndarray) -> np.ndarray:
        """-1 for each value at or below the lower bound, 1 at or above the upper, and 0 between them or for a gap."""
        is_at_lower = values <= self.lower + _rounding(self.lower)
        is_at_upper = values >= self.upper - _rounding(self.upper)
        return is_at_upper.astype(np.int8) - is_at_lower


def _rounding(end: float) -> float:
    """How far float32 may move a bound. It holds a whole number exactly."""
    return _FLOAT32_ROUNDING * abs(end) if math.isfinite(end) and end % 1 else 0.0


def _end(given: str | float | None, if_open: float) -> float:
    """One end of a range. Raises `ValueError` or `TypeError` if it is neither a number nor left out."""
    if given is None or not str(given).strip():
        return if_open
    number = float(given)
    if math.isnan(number):
        raise ValueError("a bound is NaN")
    return number


def _text(end: float) -> str:
    return repr(float(end)).removesuffix(".0") if math.isfinite(end) else ""
