"""Guessing the bounds of a variable from the kind of quantity that it is, and from the shape of its values.

The values have no gaps here. Each test of shape takes their *distances* from a bound, which are negative beyond it, and
so serves for either end.
"""

import math

import numpy as np

from torchffbs.gapfill.fitting.quantities import Kind, Quantity
from torchffbs.gapfill.model.bounds import Bounds

_PACKING_ERROR = 1e-4  # of the largest value: packed data may lie so far beyond a bound
_FAR_FROM_A_BOUND = 0.5  # of the largest distance; if all are above it, the bound does not matter, and a log is a line
_TAIL = 0.02  # the share of the values in each of the two tails that show the skew
_SKEWED = 1.3  # the far tail's length over the near one's; Gaussian samples of a few hundred seldom reach it
_LEAST_PILE = 10  # values; fewer at a bound may be chance
_LEAST_SHARE_IN_A_PILE = 0.02  # of the values, which is enough in a small record
_PILE_HEIGHT = 2  # times the count of the next value, so that mere rounding makes no pile
_MOST_STRAYS = 0.01  # of the values within a bound; more beyond it are the quantity's own, and no faults
_MOST_STRAYS_BY_A_PILE = 0.2  # of the values at the bound, where noise about a true zero makes strays common
_FEWEST_TO_OUTWEIGH_A_STRAY = 20  # values within a bound
_SLIGHT = 0.1  # of the far tail's distance: an instrument's error may take a value so far beyond a bound
_OVERSHOOT = 1.05  # times the whole: what a hygrometer may read in fog, for days on end
_NEARLY_WHOLE = 0.9  # of the whole; values without units that stay below this are not taken for shares
_WHOLES = (1.0, 100.0)
_WHOLES_OF_THE_SKY = (8.0, 10.0)  # cloud is reported in whole eighths or tenths


def guess_bounds(quantity: Quantity, values: np.ndarray) -> Bounds:
    """No bounds, a lower bound of zero, or that and the whole of a share."""
    is_packed_zero = (values < 0) & (values >= -packing_error(values))
    values = np.where(is_packed_zero, 0.0, values)
    if not is_tenable(Bounds(lower=0.0), quantity, values):
        return Bounds()
    if quantity.kind is Kind.SIGNED:  # only a pile overrules the name, as for the temperature of a river that freezes
        return Bounds(lower=0.0) if _has_pile(values) else Bounds()
    upper = guess_upper_bound(quantity, values)
    if upper < math.inf:
        return Bounds(0.0, upper)
    if is_far(values):
        return Bounds()
    if quantity.kind is not Kind.UNKNOWN or _has_pile(values) or _is_skewed(values):
        return Bounds(lower=0.0)
    return Bounds()


def guess_upper_bound(quantity: Quantity, values: np.ndarray) -> float:
    """The whole, if the values look like shares of one, and else infinity."""
    for whole in _possible_wholes(quantity, values):
        if is_tenable(Bounds(upper=whole), quantity, values):
            return whole
    return math.inf


def is_tenable(bounds: Bounds, quantity: Quantity, values: np.ndarray) -> bool:
    """Whether any values beyond guessed bounds can be put down to faults of measurement."""
    slack = packing_error(values)
    is_share = quantity.kind is Kind.SHARE
    is_amount = is_share or quantity.kind is Kind.AMOUNT
    if bounds.has_lower and not _has_only_strays(values - bounds.lower, slack, is_known=is_amount):
        return False
    if not bounds.has_upper:
        return True
    if is_share and np.median(values) <= bounds.upper and values.max() <= _OVERSHOOT * bounds.upper:
        return True
    above_the_least = values[values > values.min()]  # a crowd of zeros says nothing of the upper bound
    return _has_only_strays(bounds.upper - above_the_least, slack, is_known=is_share)


def is_far(distances: np.ndarray) -> bool:
    """Whether all values are so far from a bound that a transform would be nearly a straight line."""
    return bool(distances.min() > _FAR_FROM_A_BOUND * distances.max())


def packing_error(values: np.ndarray) -> float:
    """How far storage alone may have put a value beyond a bound."""
    return _PACKING_ERROR * float(np.abs(values).max())


def _possible_wholes(quantity: Quantity, values: np.ndarray) -> list[float]:
    """The upper bounds that the units, the names or the values speak for, the least first."""
    if quantity.whole is not None:
        return [quantity.whole]
    if quantity.kind is not Kind.SHARE:
        return [whole for whole in _WHOLES if _looks_like_shares(quantity, values, whole)]
    most = float(values.max())
    if most in _WHOLES_OF_THE_SKY and not np.any(values % 1):
        return [most]
    return list(_WHOLES)


def _looks_like_shares(quantity: Quantity, values: np.ndarray, whole: float) -> bool:
    """Whether the values stop at this whole, although nothing says that they are shares."""
    distances = whole - values
    is_at_whole = np.abs(distances) <= _PACKING_ERROR * whole
    if quantity.kind is Kind.AMOUNT:  # it may well reach a round number twice
        return _has_pile(np.where(is_at_whole, 0.0, distances))
    if np.count_nonzero(is_at_whole) > 1:
        return True
    if not quantity.is_pure_number or values.max() <= _NEARLY_WHOLE * whole:
        return False
    return whole == 1 or _is_skewed(distances)


def _has_only_strays(distances: np.ndarray, slack: float, is_known: bool) -> bool:
    """Whether the values beyond a bound by more than `slack` are too few to refute it.

    A few may lie anywhere beyond a bound that the quantity `is_known` to have. Otherwise they must lie just beyond a
    pile of values at the bound.
    """
    num_strays = np.count_nonzero(distances < -slack)
    if not num_strays:
        return True
    num_within = np.count_nonzero(distances > slack)
    if is_known and num_within >= _FEWEST_TO_OUTWEIGH_A_STRAY and num_strays <= max(1, _MOST_STRAYS * num_within):
        return True
    if not num_within or not _has_pile(distances):
        return False
    far_tail = np.quantile(distances[distances > slack], 1 - _TAIL)
    is_slight = -distances.min() <= _SLIGHT * far_tail
    return bool(is_slight and num_strays <= _MOST_STRAYS_BY_A_PILE * np.count_nonzero(distances == 0))


def _has_pile(distances: np.ndarray) -> bool:
    """Whether far more values lie exactly at a bound than at the next value within it."""
    num_at_bound = np.count_nonzero(distances == 0)
    nearest = distances.min(where=distances > 0, initial=math.inf)
    num_at_nearest = np.count_nonzero(distances == nearest)
    enough = min(_LEAST_PILE, _LEAST_SHARE_IN_A_PILE * len(distances))
    return bool(num_at_bound >= enough and num_at_bound > _PILE_HEIGHT * num_at_nearest)


def _is_skewed(distances: np.ndarray) -> bool:
    """Whether the values crowd toward a bound, and trail away from it."""
    near, median, far = np.quantile(distances, [_TAIL, 0.5, 1 - _TAIL])
    return bool(far - median > _SKEWED * (median - near))
