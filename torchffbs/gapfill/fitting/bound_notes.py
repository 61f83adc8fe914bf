"""What to tell the user of a model's bounds: those that were assumed or dropped, and the values beyond them."""

import numpy as np

from torchffbs.files.output.labels import entry_label
from torchffbs.files.output.results import ResultLayout
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.guessed_bounds import packing_error
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.model.bounds import Bounds
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.transforms import Transform


def notes_on_bounds(
    family: Family, specification: Specification, record: Record, results: ResultLayout, values: np.ndarray
) -> list[str]:
    """The notes on the bounds of a fitted family.

    Args:
        family: The one that was chosen.
        specification: What the user decided.
        record: The data of the fit: all of a source's, or a sample.
        results: The layout of all the source's steps and places.
        values: Values of the source, with its least and its greatest.
    """
    if not isinstance(family, Transform):
        return []
    earlier = specification.earlier
    if earlier and specification.bounds is None and family.is_identity and not earlier.model.family.is_identity:
        return ["Some values lie beyond the bounds that the model assumed, so those are dropped."]
    return _on_assumed(family.assumed_bounds) + _on_values_beyond(family.bounds, record, results, values)


def _on_assumed(assumed: Bounds) -> list[str]:
    """A note on the bounds that the user did not give, if there are any."""
    if assumed.has_lower and assumed.has_upper:
        claim = f"to lie from {assumed.lower:g} to {assumed.upper:g}"
    elif assumed.has_lower:
        claim = f"to be at least {assumed.lower:g}"
    elif assumed.has_upper:
        claim = f"to be at most {assumed.upper:g}"
    else:
        return []
    return [f"The values are assumed {claim}; if that is wrong, fit with bounds=LOW:HIGH or bounds=none."]


def _on_values_beyond(bounds: Bounds, record: Record, results: ResultLayout, values: np.ndarray) -> list[str]:
    """A note that counts the values beyond the bounds and names the worst, if there are any."""
    values = values[~np.isnan(values)]
    excess = bounds.excess(values)
    count = np.count_nonzero(excess > packing_error(values))
    if not count:
        return []
    worst = values[excess.argmax()]
    named = f"{worst:g}"
    start = f"{count:,}"
    is_whole_record = record.steps == len(results.stamps) and record.values.shape[1] >= len(results.cells)
    entries = np.argwhere(record.values == worst)
    if is_whole_record and len(entries):
        row, column = entries[0]
        named += f" on {entry_label(results, row // record.rows_a_step, column)}"
    else:
        start = f"At least {start}"
    if count == 1:
        return [f"{start} value lies beyond bounds={bounds}, and is censored at the bound: {named}."]
    return [f"{start} values lie beyond bounds={bounds}, and are censored at the bound. The worst: {named}."]
