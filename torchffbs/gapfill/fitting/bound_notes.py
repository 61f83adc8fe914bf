"""What to tell the user of a model's bounds: those that were assumed or dropped, and the values beyond them."""

import numpy as np

from torchffbs.files.output.results import ResultLayout
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.model.family import Family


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
    earlier = specification.earlier
    if earlier and "lower_bound" in earlier.model.family.attributes and "lower_bound" not in family.attributes:
        return ["Some values lie beyond the bounds that the model assumed, so those are dropped."]
    return []
