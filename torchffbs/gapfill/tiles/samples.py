"""The two samples that stand for a large record in the fit. A record that is small enough is both of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.subsets import choose_patches, equally_weighted, fullest_run
from torchffbs.gapfill.tiles import reading
from torchffbs.gapfill.tiles.reading import LargeRecord
from torchffbs.gapfill.tiles.survey import Survey
from torchffbs.gapfill.tiles.tiling import even_ranks

_LONGEST_PATCHES = 4000  # steps; with more, a sample would have too few places
_FEWEST_SKETCHED_CELLS = 20  # however long the record is


class Samples(NamedTuple):
    """Parts of the records of the model's variables that are held in memory.

    Attributes:
        patches: A few groups of neighbours, which show the covariance.
        sketch: All steps of evenly spread cells, which show the mean.
    """

    patches: list[Record]
    sketch: list[Record]


def read_samples(record: LargeRecord, surveys: Sequence[Survey]) -> Samples:
    """Load the samples, each of about a block's size for a variable. Every output and instrument gets its share."""
    steps, n = record.outline.shape
    if steps * n <= reading.BLOCK_SIZE:
        whole = record.gather(slice(None), np.arange(n))
        return Samples(patches=whole, sketch=whole)

    by_column = [counts for survey in surveys for counts in survey.by_column.T if counts.any()]
    count = max(_FEWEST_SKETCHED_CELLS, reading.BLOCK_SIZE // steps // max(len(each.by_step.T) for each in surveys))
    evenly = np.argsort(even_ranks(record.domain))
    spread_cells = [evenly[counts[evenly] > 0][:count] for counts in by_column]
    sketch = record.gather(slice(None), np.unique(np.concatenate(spread_cells)))

    by_step = [survey.by_step.sum(axis=1) for survey in surveys]
    run = fullest_run(equally_weighted(by_step), min(steps, _LONGEST_PATCHES))
    budget = reading.BLOCK_SIZE // 2 // len(by_column)
    cells = [choose_patches(record.domain, counts, steps=run.stop - run.start, budget=budget) for counts in by_column]
    return Samples(patches=record.gather(run, np.unique(np.concatenate(cells))), sketch=sketch)


def values_with_extremes(sample: Record, survey: Survey) -> np.ndarray:
    """The values of a sample, and the record's own beyond them, since a transform's bounds must hold for all."""
    values = sample.values[sample.has_value]
    extremes = survey.extremes
    is_beyond = (extremes < values.min(initial=np.inf)) | (extremes > values.max(initial=-np.inf))
    return np.append(values, extremes[is_beyond])
