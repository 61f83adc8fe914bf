"""Reading a large record in parts, each as the same part of the whole would be.

Passes over the whole record go by blocks whose size depends on the record alone. So the tiles have no bearing on
what those passes find.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from torchffbs.files.loading.outline import Outline, Part
from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.data.detours import Detours
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.record import ARRAYS, Record, rows_of_steps
from torchffbs.gapfill.data.seeds import Use, uniform_at
from torchffbs.gapfill.fitting.holdout import HiddenBoxes
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.outputs import Output, for_variables, records_of_variables
from torchffbs.gapfill.tiles.tiling import cores_of
from torchffbs.gapfill.tiles.workers import Workers

BLOCK_SIZE = 2_000_000  # cell-steps that are read at once, which take a few hundred megabytes with their copies
_BLOCK_SIDE = 400  # cells, which leaves a block a dozen steps for finding outliers


class Block(NamedTuple):
    """Some increasing steps of some columns."""

    steps: np.ndarray
    columns: np.ndarray


def blocks_of(outlines: Sequence[Outline], domain: Domain) -> list[Block]:
    """Blocks that cover the outputs' records once."""
    steps = outlines[0].shape[0]
    blocks = []
    for columns in cores_of(domain, _BLOCK_SIDE):
        cells_read = max(outline.cells_read(columns) for outline in outlines)
        runs = min(steps, math.ceil(steps * cells_read / BLOCK_SIZE))
        blocks += [Block(run, columns) for run in np.array_split(np.arange(steps), runs)]
    return blocks


@dataclass(frozen=True)
class PartWithDetours(Part):
    """A part with the `(n, k)` `detours` of its columns. They are the whole grid's, so that all parts agree on them."""

    detours: np.ndarray

    @classmethod
    def of(cls, part: Part, detours: np.ndarray) -> "PartWithDetours":
        """The part, with its share of the detours of all columns."""
        attributes = {entry.name: getattr(part, entry.name) for entry in fields(part)}
        return cls(**attributes, detours=detours[part.columns])


class PartReader(NamedTuple):
    """What the parts of the outputs must know of their whole records, to be loaded alike wherever they are cut.

    Attributes:
        frame: That of the whole domain.
        outputs: What is filled. The parts that are read together have one entry for each.
        stated_variances: For each, the variance of a value of precision one, if the input states its errors.
        holdout: The share of the values to hide.
        seed: Sets which those are.
        boxes: For each output, what is hidden in place of single values, if `holdout_by` asks for that.
    """

    frame: np.ndarray | None
    outputs: Sequence[Output]
    stated_variances: Sequence[float | None]
    holdout: float
    seed: int
    boxes: Sequence[HiddenBoxes] = ()

    def complete(self, parts: Sequence[Part]) -> tuple[list[Record], list[np.ndarray]]:
        """The record of each of the model's variables with all its values, and which of them are held out."""
        records, held_out = zip(*(self._of_output(number, part) for number, part in enumerate(parts)), strict=True)
        return records_of_variables(self.outputs, records), for_variables(self.outputs, held_out)

    def _of_output(self, number: int, part: Part) -> tuple[Record, np.ndarray]:
        record = Record.from_observations(part.read())
        seen = record.has_value
        detours = part.detours if isinstance(part, PartWithDetours) else None
        record = replace(record, domain=replace(record.domain, frame=self.frame, detours=detours))
        stated = self.stated_variances[number]
        if stated and record.stated_variance:
            precision = np.where(seen, record.precision * stated / record.stated_variance, 1)
            record = replace(record, precision=precision, stated_variance=stated)
        if not self.holdout:
            return record, np.zeros(seen.shape, bool)
        if self.boxes:
            return record, seen & record.on_rows(self.boxes[number].within(part.steps, part.columns))
        rows = rows_of_steps(part.steps, record.rows_a_step)
        return record, seen & (uniform_at((self.seed, Use.HOLD_OUT, number), rows, part.columns) < self.holdout)


class PartModel(NamedTuple):
    """What every part of a record is analysed with.

    Attributes:
        reader: Loads a part.
        model: The whole record's.
        usual_errors: What each variable's outliers are judged against.
    """

    reader: PartReader
    model: JointModel
    usual_errors: Sequence[float | None]


def read_parts(parts: list[Part], reader: PartReader) -> list[Record]:
    """The record of each of the model's variables, without the values that are held out."""
    return list(map(Record.without, *reader.complete(parts)))


class LargeRecord(NamedTuple):
    """The outputs' records, which stay where they are stored, with the workers that read them.

    Attributes:
        outlines: For each, the steps, the columns, and how to cut parts from it. All have the same steps and columns.
        domain: Their places.
        blocks: The blocks that cover them.
        reader: Loads parts.
        workers: Run the tasks on parts.
    """

    outlines: list[Outline]
    domain: Domain
    blocks: list[Block]
    reader: PartReader
    workers: Workers

    @property
    def outline(self) -> Outline:
        """That of the first output, for what all share."""
        return self.outlines[0]

    def parts(self, steps: np.ndarray, columns: np.ndarray) -> list[Part]:
        """The part of each output that has these increasing steps of these columns."""
        parts = [outline.part(steps, columns) for outline in self.outlines]
        if self.domain.detours is None:
            return parts
        return [PartWithDetours.of(part, self.domain.detours) for part in parts]

    def with_detours(self, detours: Detours | None) -> "LargeRecord":
        """The record whose parts all carry their share of these detours."""
        if detours is None:
            return self
        return self._replace(domain=replace(self.domain, detours=detours.at(self.domain.locations)))

    def gather(self, steps: slice, columns: np.ndarray) -> list[Record]:
        """Load a run of steps of some increasing columns, wherever they lie, for each of the model's variables."""
        first, stop, _ = steps.indices(self.outline.shape[0])
        is_wanted = np.zeros(self.outline.shape[1], bool)
        is_wanted[columns] = True
        blocks = []
        for block in self.blocks:
            wanted_steps = block.steps[(block.steps >= first) & (block.steps < stop)]
            wanted_columns = block.columns[is_wanted[block.columns]]
            if len(wanted_steps) and len(wanted_columns):
                blocks.append(Block(wanted_steps, wanted_columns))

        domain = self.domain.part(columns)
        clock = Clock.from_stamps(self.outline.results.stamps[steps])
        records: list[Record] = []
        futures = (self.workers.submit(read_parts, self.parts(*block), self.reader) for block in blocks)
        for block, parts in zip(blocks, self.workers.in_order(futures), strict=True):
            records = records or [_empty_like(part, domain, clock) for part in parts]
            for record, part in zip(records, parts, strict=True):
                _insert(part, into=record, where=Block(block.steps - first, np.searchsorted(columns, block.columns)))
        return records


def _empty_like(part: Record, domain: Domain, clock: Clock) -> Record:
    """A record of the same kind as a part, at other places and steps, whose arrays are still to be filled."""
    steps = len(clock.time)
    n = len(domain.locations)
    arrays: dict = {name: np.empty((steps * part.rows_a_step, n)) for name in ARRAYS}
    covariates = {name: np.empty((steps, n)) for name in part.covariates}
    return replace(part, domain=domain, clock=clock, covariates=covariates, **arrays)


def _insert(part: Record, into: Record, where: Block) -> None:
    """Copy a part's arrays into a record's."""
    of_values = np.ix_(rows_of_steps(where.steps, part.rows_a_step), where.columns)
    for name in ARRAYS:
        getattr(into, name)[of_values] = getattr(part, name)
    for name, array in into.covariates.items():
        array[np.ix_(*where)] = part.covariates[name]
