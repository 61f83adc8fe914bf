"""The families that the fit may choose from: counts if they are asked for, or else bounds and transforms."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchffbs.errors import InputError
from torchffbs.files.source import Source
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.model.counts import Counts
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.transforms import Transform

_SIGNED_UNITS = re.compile(r"(°|deg(ree)?s?[ _]?)(c|f|celsius|fahrenheit)|celsius|fahrenheit", re.IGNORECASE)
_PERCENT_UNITS = ("%", "percent", "pct")
_SHARE_UNITS = ("", "1", "fraction")
_NEARLY_ONE = 0.9  # values without units that reach above this, and not above 1, are taken for shares
_FAR_FROM_ZERO = 0.5  # of the largest value; if all are above it, zero is no bound that matters, and a log is a line
_OFFSET_LEVEL = 0.05  # the offset is this quantile of the other values' distances from the bounds
_ROUNDING = 1e-4  # of the largest value: packed data may lie so far beyond a bound


def count_family(specification: Specification, source: Source) -> Counts | None:
    """The distribution of counts that is asked for, if one is. Raises if the source's other arrays do not suit it."""
    likelihood = specification.earlier.model.family.likelihood if specification.earlier else specification.likelihood
    if likelihood == "gaussian":
        if source.exposure is not None:
            raise InputError("exposure= is for counts; add likelihood=poisson, negative_binomial or binomial.")
        return None
    if source.error_variance is not None or source.error_sd is not None:
        raise InputError(f"likelihood={likelihood} sets the noise; leave out error_variance= and error_sd=.")
    return Counts(likelihood)


def candidate_families(specification: Specification, source: Source, values: np.ndarray) -> Sequence[Family]:
    """The families to choose from, the plainest first. The `values` include the source's least and greatest."""
    if counts := count_family(specification, source):
        return [counts]
    if specification.earlier:
        transform = specification.earlier.model.family
        assert isinstance(transform, Transform)
        return [_reused(transform, _snapped(values))]
    asked = specification.transform
    if asked == "auto" and specification.is_one_field:
        asked = "none"
    if bounds := specification.bounds:
        name = "none" if asked == "auto" else asked
        return [_adapted(Transform(name, bounds.lower, bounds.upper, given_bounds=bounds), _snapped(values))]
    return candidate_transforms(asked, values, units=str(source.data.attrs.get("units", "")))


def candidate_transforms(asked: str, values: np.ndarray, units: str) -> list[Transform]:
    """The transforms that the key `transform` allows for these values, with the bounds that the values suggest."""
    values = _snapped(values)
    least = float(values.min())
    most = float(values.max())
    is_signed = least < 0 or _SIGNED_UNITS.fullmatch(units.strip())
    if asked == "none" or (asked == "auto" and is_signed):
        return [Transform()]

    upper = _upper_bound(values, units.strip().lower())
    if asked == "logit":
        upper = min(upper, 1.0 if most <= 1 else 100.0)
    if asked != "auto":
        names = [asked]
    elif upper < math.inf:
        names = ["none", "sqrt", "log", "logit"]
    elif least > _FAR_FROM_ZERO * most:
        return [Transform()]
    else:
        names = ["none", "sqrt", "log"]
    return [_adapted(Transform(name, lower=0.0, upper=upper), values) for name in names]


def _reused(transform: Transform, values: np.ndarray) -> Transform:
    """An earlier model's transform, for these values."""
    is_outside = values.min() < transform.lower or values.max() > transform.upper
    if transform.name == "none" and is_outside:
        return Transform()  # the bounds were a guess, and these values refute it
    return _adapted(transform, values)


def _snapped(values: np.ndarray) -> np.ndarray:
    """The values that are not missing, with any that rounding has put beyond 0, 1 or 100 set back."""
    values = values[~np.isnan(values)]
    least = values.min()
    most = values.max()
    lower = 0 if -_ROUNDING * most <= least else least
    upper = next((bound for bound in (1, 100) if bound < most <= bound * (1 + _ROUNDING)), most)
    return np.clip(values, lower, upper)


def _upper_bound(values: np.ndarray, units: str) -> float:
    """1 or 100 if the values look like shares, and else infinity."""
    most = float(values.max())
    if units in _PERCENT_UNITS and most <= 100:
        return 100.0
    if most in (1, 100) and np.count_nonzero(values == most) > 1:
        return most
    if units in _SHARE_UNITS and _NEARLY_ONE < most <= 1:
        return 1.0
    return math.inf


def _adapted(transform: Transform, values: np.ndarray) -> Transform:
    """The transform with these values' `noise_ratio`, and with an offset if some lie at a bound that it cannot take."""
    least = values.min()
    most = values.max()
    if least < transform.lower or most > transform.upper:
        names_both = most > transform.upper or transform.name == "logit"
        allowed = f"from 0 to {transform.upper:g}" if names_both else "that are not negative"
        raise InputError(
            f"transform={transform.name} needs values {allowed}, and these run from {least:g} to {most:g}; "
            "fit anew with transform=none, or mark wrong values with missing= or keep=."
        )
    touches_a_bound = least == transform.lower or most == transform.upper
    if touches_a_bound and transform.name != "none" and not transform.offset:
        room = np.minimum(values - transform.lower, transform.upper - values)
        room = room[room > 0]
        offset = float(np.quantile(room, _OFFSET_LEVEL)) if len(room) else _OFFSET_LEVEL * transform.upper
        transform = replace(transform, offset=offset)
    return replace(transform, noise_ratio=float(1 / np.mean(transform.slope(values) ** -2)))
