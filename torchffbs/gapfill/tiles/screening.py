"""The pass that finds the outliers of a large record once, so that all tiles agree on them."""

from typing import NamedTuple

import numpy as np
import torch

from torchffbs.files.loading.outline import Part
from torchffbs.gapfill.fitting.preparation import prepare_part
from torchffbs.gapfill.model.mean import MeanTable
from torchffbs.gapfill.tiles.reading import LargeRecord, PartModel, read_part


class Outliers(NamedTuple):
    """The values to leave out: their steps, in increasing order, their columns, and their standardised errors."""

    steps: np.ndarray
    columns: np.ndarray
    errors: np.ndarray

    def within(self, part: Part) -> np.ndarray:
        """`(2, k)`: the rows and the columns, in a part with a run of steps, of the outliers that it holds."""
        first, stop = np.searchsorted(self.steps, [part.steps[0], part.steps[-1] + 1])
        is_here = np.isin(self.columns[first:stop], part.columns)
        rows = self.steps[first:stop][is_here] - part.steps[0]
        order = np.argsort(part.columns)
        columns = order[np.searchsorted(part.columns, self.columns[first:stop][is_here], sorter=order)]
        return np.stack([rows, columns])


def find_outliers(record: LargeRecord, shared: PartModel, mean: MeanTable) -> Outliers:
    """Screen the record block by block. With little noise, a value that only one tile left out would make a seam."""
    blocks = record.blocks if shared.model.noise.outlier_limit else []
    mean = MeanTable(mean.basis, mean.estimate)  # its errors would only take time to send
    futures = (
        record.workers.submit(_outliers, record.outline.part(*block), shared, mean.part(*block)) for block in blocks
    )
    none = np.zeros((3, 0))
    steps, columns, errors = np.concatenate([none, *record.workers.in_order(futures)], axis=1)
    order = np.argsort(steps, kind="stable")
    return Outliers(steps[order].astype(int), columns[order].astype(int), errors[order])


@torch.no_grad()
def _outliers(part: Part, shared: PartModel, mean: MeanTable) -> Outliers:
    data = prepare_part(read_part(part, shared.reader), shared.model, mean, usual_error=shared.usual_error)
    rows, columns = np.nonzero(data.outliers)
    return Outliers(part.steps[rows], part.columns[columns], data.errors[rows, columns])
