"""The pass that finds the outliers of a large record once, so that all tiles agree on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.files.loading.outline import Part
from torchffbs.gapfill.fitting.preparation import prepare_part
from torchffbs.gapfill.model.mean import MeanTable
from torchffbs.gapfill.tiles.reading import LargeRecord, PartModel, read_parts


class Outliers(NamedTuple):
    """The values to leave out, in the order of their steps.

    Each has a step, a column, the number of its variable and that of its instrument, a standardised error, and a value.
    """

    steps: np.ndarray
    columns: np.ndarray
    variables: np.ndarray
    instruments: np.ndarray
    errors: np.ndarray
    values: np.ndarray

    def some(self, which: np.ndarray | slice) -> "Outliers":
        """Some of the outliers."""
        return Outliers._make(array[which] for array in self)

    def within(self, part: Part) -> "Outliers":
        """Those that a part with a run of steps holds, with its own numbers for their steps and columns."""
        during = self.some(slice(*np.searchsorted(self.steps, [part.steps[0], part.steps[-1] + 1])))
        here = during.some(np.isin(during.columns, part.columns))
        order = np.argsort(part.columns)
        columns = order[np.searchsorted(part.columns, here.columns, sorter=order)]
        return here._replace(steps=here.steps - part.steps[0], columns=columns)


_NONE = Outliers(*np.zeros((4, 0), int), *np.zeros((2, 0)))


def find_outliers(record: LargeRecord, shared: PartModel, means: Sequence[MeanTable]) -> Outliers:
    """Screen the records block by block. With little noise, a value that only one tile left out would make a seam."""
    blocks = record.blocks if any(model.noise.outlier_limit for model in shared.model.variables) else []
    means = [MeanTable(mean.basis, mean.estimate) for mean in means]  # their errors would only take time to send
    futures = (
        record.workers.submit(_outliers, record.parts(*block), shared, [mean.part(*block) for mean in means])
        for block in blocks
    )
    found = _joined(list(record.workers.in_order(futures)))
    return found.some(np.argsort(found.steps, kind="stable"))


def _joined(parts: Sequence[Outliers]) -> Outliers:
    return Outliers._make(map(np.concatenate, zip(_NONE, *parts, strict=True)))


@torch.no_grad()
def _outliers(parts: list[Part], shared: PartModel, means: Sequence[MeanTable]) -> Outliers:
    found = []
    for variable, record in enumerate(read_parts(parts, shared.reader)):
        model = shared.model.variables[variable]
        data = prepare_part(record, model, means[variable], usual_error=shared.usual_errors[variable])
        steps, instruments, columns = np.nonzero(record.by_step(data.outliers))
        found.append(
            Outliers(
                steps=parts[0].steps[steps],
                columns=parts[0].columns[columns],
                variables=np.full(len(steps), variable),
                instruments=instruments,
                errors=data.errors[data.outliers],
                values=record.values[data.outliers],
            )
        )
    return _joined(found)
