"""The two samples that stand for a large record in the fit. A record that is small enough is both of them."""

from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.subsets import choose_patches, fullest_run
from torchffbs.gapfill.tiles import reading
from torchffbs.gapfill.tiles.reading import LargeRecord
from torchffbs.gapfill.tiles.survey import Survey
from torchffbs.gapfill.tiles.tiling import even_ranks

_LONGEST_PATCHES = 4000  # steps; with more, a sample would have too few places
_FEWEST_SKETCHED_CELLS = 20  # however long the record is


class Samples(NamedTuple):
    """Parts of a record that are held in memory.

    Attributes:
        patches: A few groups of neighbours, which show the covariance.
        sketch: All steps of evenly spread cells, which show the mean.
    """

    patches: Record
    sketch: Record


def read_samples(record: LargeRecord, survey: Survey) -> Samples:
    """Load the samples, each of about a block's size."""
    steps, n = record.outline.shape
    if steps * n <= reading.BLOCK_SIZE:
        whole = record.gather(slice(None), np.arange(n))
        return Samples(patches=whole, sketch=whole)

    cells = np.flatnonzero(survey.by_column)
    count = max(_FEWEST_SKETCHED_CELLS, reading.BLOCK_SIZE // steps)
    spread_cells = cells[np.argsort(even_ranks(record.domain)[cells])[:count]]
    sketch = record.gather(slice(None), np.sort(spread_cells))

    length = min(steps, _LONGEST_PATCHES)
    patch_cells = choose_patches(record.domain, survey.by_column, steps=length, budget=reading.BLOCK_SIZE // 2)
    patches = record.gather(fullest_run(survey.by_step, length), patch_cells)
    return Samples(patches=patches, sketch=sketch)


def values_with_extremes(sample: Record, survey: Survey) -> np.ndarray:
    """The values of a sample, and the record's own beyond them, since a transform's bounds must hold for all."""
    values = sample.values[sample.has_value]
    extremes = survey.extremes
    is_beyond = (extremes < values.min(initial=np.inf)) | (extremes > values.max(initial=-np.inf))
    return np.append(values, extremes[is_beyond])
