"""Reading a large record in parts, each as the same part of the whole would be.

Passes over the whole record go by blocks whose size depends on the record alone. So the tiles have no bearing on
what those passes find.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchffbs.files.loading.outline import Outline, Part
from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.record import ARRAYS, Record
from torchffbs.gapfill.data.seeds import Use, uniform_at
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.tiles.tiling import cores_of
from torchffbs.gapfill.tiles.workers import Workers

BLOCK_SIZE = 2_000_000  # cell-steps that are read at once, which take a few hundred megabytes with their copies
_BLOCK_SIDE = 400  # cells, which leaves a block a dozen steps for finding outliers


class Block(NamedTuple):
    """Some increasing steps of some columns."""

    steps: np.ndarray
    columns: np.ndarray


def blocks_of(outline: Outline, domain: Domain) -> list[Block]:
    """Blocks that cover a record once."""
    steps = outline.shape[0]
    blocks = []
    for columns in cores_of(domain, _BLOCK_SIDE):
        runs = min(steps, math.ceil(steps * outline.cells_read(columns) / BLOCK_SIZE))
        blocks += [Block(run, columns) for run in np.array_split(np.arange(steps), runs)]
    return blocks


class PartReader(NamedTuple):
    """What a part must know of the whole record, to be loaded alike wherever it is cut.

    Attributes:
        frame: That of the whole domain.
        stated_variance: The variance of a value of precision one, if the input states its errors.
        holdout: The share of the values to hide.
        seed: Sets which those are.
    """

    frame: np.ndarray | None
    stated_variance: float | None
    holdout: float
    seed: int

    def complete(self, part: Part) -> tuple[Record, np.ndarray]:
        """A part with all its values, and which of them are held out."""
        record = Record.from_observations(part.read())
        seen = record.has_value
        record = replace(record, domain=replace(record.domain, frame=self.frame))
        if self.stated_variance and record.stated_variance:
            precision = np.where(seen, record.precision * self.stated_variance / record.stated_variance, 1)
            record = replace(record, precision=precision, stated_variance=self.stated_variance)
        if not self.holdout:
            return record, np.zeros(seen.shape, bool)
        return record, seen & (uniform_at((self.seed, Use.HOLD_OUT), part.steps, part.columns) < self.holdout)


class PartModel(NamedTuple):
    """What every part of a record is analysed with.

    Attributes:
        reader: Loads a part.
        model: The whole record's.
        usual_error: What outliers are judged against.
    """

    reader: PartReader
    model: Model
    usual_error: float | None


def read_part(part: Part, reader: PartReader) -> Record:
    """A part without the values that are held out."""
    record, held_out = reader.complete(part)
    return record.without(held_out)


class LargeRecord(NamedTuple):
    """A record that stays where it is stored, with the workers that read it.

    Attributes:
        outline: Its steps, its columns, and how to cut parts from it.
        domain: Its places.
        blocks: The blocks that cover it.
        reader: Loads each part.
        workers: Run the tasks on its parts.
    """

    outline: Outline
    domain: Domain
    blocks: list[Block]
    reader: PartReader
    workers: Workers

    def gather(self, steps: slice, columns: np.ndarray) -> Record:
        """Load a run of steps of some increasing columns, wherever they lie."""
        outline = self.outline
        first, stop, _ = steps.indices(outline.shape[0])
        is_wanted = np.zeros(outline.shape[1], bool)
        is_wanted[columns] = True
        blocks = []
        for block in self.blocks:
            wanted_steps = block.steps[(block.steps >= first) & (block.steps < stop)]
            wanted_columns = block.columns[is_wanted[block.columns]]
            if len(wanted_steps) and len(wanted_columns):
                blocks.append(Block(wanted_steps, wanted_columns))

        shape = (stop - first, len(columns))
        arrays = {name: np.empty(shape) for name in ARRAYS}
        covariates = {name: np.empty(shape) for name in outline.source.covariates}
        futures = (self.workers.submit(read_part, outline.part(*block), self.reader) for block in blocks)
        for block, part in zip(blocks, self.workers.in_order(futures), strict=True):
            where = np.ix_(block.steps - first, np.searchsorted(columns, block.columns))
            for name, array in arrays.items():
                array[where] = getattr(part, name)
            for name, array in covariates.items():
                array[where] = part.covariates[name]

        return Record(
            domain=self.domain.part(columns),
            covariates=covariates,
            clock=Clock.from_stamps(outline.results.stamps[steps]),
            stated_variance=self.reader.stated_variance,
            **arrays,
        )
