"""Reads the measurements in a chunk of the results, and enough steps round it to tell how long their gaps are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchffbs.files.loading.outline import Part
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.outputs import Output
from torchffbs.gapfill.series.filling import GappySeries
from torchffbs.gapfill.series.gap_lengths import gap_lengths, steps_that_decide
from torchffbs.gapfill.tiles.reading import BLOCK_SIZE, Block, LargeRecord


def submit_series(record: LargeRecord, block: Block, model: JointModel, longest_gap: int | None) -> Any:
    """The future of each output's `GappySeries` in a block, as the whole record would give it."""
    workers = record.workers
    series = workers.submit(_read_series, record.parts(*block), record.reader.outputs, model)
    total, _ = record.outline.shape
    if longest_gap is None or longest_gap >= total:
        return series

    deciding = steps_that_decide(block.steps, longest_gap, total)
    length = max(1, BLOCK_SIZE // record.outline.cells_read(block.columns))
    runs = np.split(deciding, range(length, len(deciding), length))
    has_values = [workers.submit(_has_values, record.parts(run, block.columns)) for run in runs]
    recorded = record.outline.results.arrangement.timeline.num_steps
    return workers.submit(_only_short_gaps, series, block.steps, runs, has_values, recorded, longest_gap)


def _read_series(parts: list[Part], outputs: Sequence[Output], model: JointModel) -> list[GappySeries]:
    return [GappySeries.of(part.read(), output, model) for part, output in zip(parts, outputs, strict=True)]


def _has_values(parts: list[Part]) -> list[np.ndarray]:
    return [~np.isnan(part.read().values) for part in parts]


def _only_short_gaps(
    series: Sequence[GappySeries],
    steps: np.ndarray,
    runs: Sequence[np.ndarray],
    has_values: Sequence[Sequence[np.ndarray]],
    recorded: int,
    longest_gap: int,
) -> list[GappySeries]:
    """The `series` at some `steps` with their long gaps left open. `has_values` is by run, and then by output."""
    limited = []
    for number, own in enumerate(series):
        batches = [(run, of_outputs[number]) for run, of_outputs in zip(runs, has_values, strict=True)]
        lengths = gap_lengths(steps, batches, recorded)
        limited.append(own.only_where(lengths <= longest_gap))
    return limited
