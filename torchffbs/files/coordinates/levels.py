"""Matches a number that the user typed to the levels of a grid or a table, which people give rounded."""

import math
from decimal import Decimal

import numpy as np

from torchffbs.errors import InputError
from torchffbs.files.options import listing

_SIX_DIGITS = 1e-5  # the relative error of a level as messages show it
_LARGEST_EXPONENT = 300  # of a power of ten that a float can hold
_FLOAT32_ROUNDING = 2e-7  # relative: a stored 0.45 is read as 0.44999999, and still rounds to 0.5


def levels_meant(levels: np.ndarray, text: str) -> np.ndarray:
    """Returns which `levels` equal a typed number, or if none does, which round to it. A word means none."""
    text = text.replace(",", ".")
    try:
        number = float(text)
    except ValueError:
        return np.zeros(len(levels), bool)
    if not math.isfinite(number):
        return levels == number

    last_digit = 10.0 ** min(int(Decimal(text).as_tuple().exponent), _LARGEST_EXPONENT)
    distances = np.abs(levels.astype(float) - number)
    if (distances == 0).any():
        return distances == 0
    if last_digit <= 1:
        # A whole number, such as a station's code, does not round to another, however many digits they share.
        distances[levels == np.round(levels)] = np.inf
    is_shown_so = distances <= _SIX_DIGITS * abs(number)
    if is_shown_so.any():
        return is_shown_so
    return distances <= last_digit / 2 + _FLOAT32_ROUNDING * abs(number)


def too_rounded(name: str, text: str, levels: np.ndarray) -> InputError:
    """Returns the error for a typed number to which several `levels` round."""
    return InputError(f"select={name}:{text} matches no single {name}, but {listing(levels, 8)}; give more digits.")
