"""Adding the steps of a forecast to a large record that has been surveyed without them."""

import math
from dataclasses import replace

import numpy as np

from torchffbs.files.loading.steps_and_columns import count_steps
from torchffbs.gapfill.tiles.reading import Block, LargeRecord


def with_forecast_steps(record: LargeRecord, forecast: int) -> LargeRecord:
    """The record with so many more steps. They get blocks of their own, so the others stay as they are."""
    arrangement = record.outline.results.arrangement
    total = count_steps(arrangement, num_columns=1, forecast=forecast)
    if not forecast:
        return record
    stamps = arrangement.timeline.step_stamps(forecast)
    outlines = [replace(outline, results=replace(outline.results, stamps=stamps)) for outline in record.outlines]
    later_steps = np.arange(total - forecast, total)
    blocks = list(record.blocks)
    for first in (block for block in record.blocks if block.steps[0] == 0):
        runs = np.array_split(later_steps, math.ceil(forecast / len(first.steps)))
        blocks += [Block(run, first.columns) for run in runs]
    return record._replace(outlines=outlines, blocks=blocks)
