"""The families that the fit may choose from: counts if they are asked for, or else bounds and transforms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchffbs.errors import InputError
from torchffbs.files.source import Source
from torchffbs.gapfill.fitting.guessed_bounds import guess_bounds, guess_upper_bound, is_far, is_tenable, packing_error
from torchffbs.gapfill.fitting.quantities import Quantity
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.model.bounds import Bounds
from torchffbs.gapfill.model.counts import Counts
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.transforms import Transform

_OFFSET_LEVEL = 0.05  # the offset is this quantile of the other values' distances from the bounds


def count_family(specification: Specification, source: Source) -> Counts | None:
    """The distribution of counts that is asked for, if one is. Raises if the source's other arrays do not suit it."""
    likelihood = specification.earlier.model.family.likelihood if specification.earlier else specification.likelihood
    if likelihood == "gaussian":
        if source.exposure is not None:
            raise InputError("exposure= is for counts; add likelihood=poisson, negative_binomial or binomial.")
        return None
    if specification.bounds not in (None, Bounds()):
        raise InputError(f"The model has likelihood={likelihood}, which has bounds of its own; leave out bounds=.")
    if source.error_variance is not None or source.error_sd is not None:
        raise InputError(f"likelihood={likelihood} sets the noise; leave out error_variance= and error_sd=.")
    return Counts(likelihood)


def candidate_families(specification: Specification, source: Source, values: np.ndarray) -> Sequence[Family]:
    """The families to choose from, the plainest first. The `values` include the source's least and greatest."""
    if counts := count_family(specification, source):
        return [counts]
    values = values[~np.isnan(values)]
    quantity = Quantity.of(source.data)
    given = specification.bounds
    if given is not None:
        _require_mostly_within(given, values)
    if specification.earlier:
        transform = specification.earlier.model.family
        assert isinstance(transform, Transform)
        if given is not None:
            transform = _with_given_bounds(transform, given)
        return [_reused(transform, quantity, values)]
    asked = specification.transform
    if asked == "auto" and specification.is_one_field:
        asked = "none"
    return candidate_transforms(asked, values, quantity, given)


def candidate_transforms(
    asked: str, values: np.ndarray, quantity: Quantity, given: Bounds | None = None
) -> list[Transform]:
    """The transforms that the key `transform` allows for values without gaps, with `given` bounds or guessed ones."""
    if asked == "auto":
        bounds = given or guess_bounds(quantity, values)
        names = _suitable_names(bounds, values)
    elif asked == "none":
        bounds = given or Bounds()
        names = [asked]
    else:
        bounds = _bounds_for(asked, given, quantity, values)
        names = [asked]
    transforms = [Transform(name, bounds.lower, bounds.upper, given_bounds=given) for name in names]
    if asked != "auto":
        _require_tenable(transforms[0], quantity, values)
    return [_adapted(transform, values) for transform in transforms]


def _suitable_names(bounds: Bounds, values: np.ndarray) -> list[str]:
    """The transforms that are worth trying within these bounds."""
    if bounds.has_lower and bounds.has_upper:
        return ["none", "sqrt", "log", "logit"]
    if bounds.has_lower and not is_far(values - bounds.lower):
        return ["none", "sqrt", "log"]
    return ["none"]


def _bounds_for(name: str, given: Bounds | None, quantity: Quantity, values: np.ndarray) -> Bounds:
    """The bounds of a transform that was asked for. Any that it needs and is not given are 0, and 1 or 100."""
    if given == Bounds():
        raise InputError(f"transform={name} needs a bound to measure from; leave out bounds=none, or transform=.")
    lower = given.lower if given and given.has_lower else 0.0
    upper = given.upper if given else guess_upper_bound(quantity, values)
    if name == "logit" and not (given and given.has_upper):
        is_fraction = values.max() <= 1 + packing_error(values)
        upper = min(upper, 1.0 if is_fraction else 100.0)
    if given and (lower >= upper or (lower != 0 and upper != given.upper)):
        raise InputError(f"transform={name} needs the end that bounds={given} leaves out; give both, as LOW:HIGH.")
    return Bounds(lower, upper)


def _with_given_bounds(transform: Transform, given: Bounds) -> Transform:
    """An earlier model's transform with other bounds. Raises if its parameters would then be on another scale."""
    if given == transform.given_bounds:
        return transform
    moves_lower = transform.name != "none" and given.lower != transform.lower
    moves_upper = transform.name == "logit" and given.upper != transform.upper
    if moves_lower or moves_upper:
        raise InputError(
            f"The model was fitted with transform={transform.name} and bounds={transform.bounds}, and bounds={given} "
            "would change its scale; leave out bounds=, or reuse=."
        )
    return replace(transform, lower=given.lower, upper=given.upper, given_bounds=given)


def _reused(transform: Transform, quantity: Quantity, values: np.ndarray) -> Transform:
    """An earlier model's transform, for these values."""
    if transform.name == "none" and not is_tenable(transform.assumed_bounds, quantity, values):
        return Transform()  # the bounds were a guess, and these values refute it
    _require_tenable(transform, quantity, values)
    return _adapted(transform, values)


def _require_mostly_within(given: Bounds, values: np.ndarray) -> None:
    """Raise if the bounds that a user gave cannot be meant for these values."""
    num_beyond = np.count_nonzero(given.excess(values) > packing_error(values))
    sides = given.side(values)
    is_all_at_one_end = abs(sides.sum()) == len(values)
    if 2 * num_beyond > len(values) or is_all_at_one_end:
        raise InputError(
            f"bounds={given} leaves out most of the values, which run from {values.min():g} to {values.max():g}; "
            "give the least and the greatest that are possible, in the data's units."
        )


def _require_tenable(transform: Transform, quantity: Quantity, values: np.ndarray) -> None:
    """Raise if the values refute a bound that a transform needs, and that the user did not give."""
    if is_tenable(transform.assumed_bounds, quantity, values):
        return
    least = values.min()
    most = values.max()
    names_both = most > transform.upper or transform.name == "logit"
    allowed = f"from {transform.lower:g} to {transform.upper:g}" if names_both else "that are not negative"
    raise InputError(
        f"transform={transform.name} needs values {allowed}, and these run from {least:g} to {most:g}; "
        "fit anew with transform=none or bounds=LOW:HIGH, or mark wrong values with missing= or keep=."
    )


def _adapted(transform: Transform, values: np.ndarray) -> Transform:
    """The transform with these values' `noise_ratio`, and with an offset if some lie at a bound that it cannot take."""
    bounds = transform.bounds
    is_within = bounds.side(values) == 0
    if transform.name != "none" and not transform.offset and not is_within.all():
        room = -bounds.excess(values[is_within])
        span = bounds.upper - bounds.lower if bounds.has_upper else np.ptp(values)
        offset = np.quantile(room, _OFFSET_LEVEL) if len(room) else _OFFSET_LEVEL * span
        transform = replace(transform, offset=float(offset))
    return replace(transform, noise_ratio=float(1 / np.mean(transform.slope(values) ** -2)))
