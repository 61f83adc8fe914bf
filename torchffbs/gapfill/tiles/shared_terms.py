"""The passes that settle the cells' means and the outliers of a large record once, so that all tiles agree on them."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.files.loading.outline import Part
from torchffbs.gapfill.data.seeds import Task, task_generator
from torchffbs.gapfill.fitting.preparation import prepare_part
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.tabulated_mean import TabulatedMean
from torchffbs.gapfill.posterior import draws_for_sd
from torchffbs.gapfill.tiles import reading
from torchffbs.gapfill.tiles.reading import LargeRecord, PartReader, read_part
from torchffbs.gapfill.tiles.tiling import tiles_of, total_weights
from torchffbs.learning.moments import Moments

# The parts that cell means are found from.
_MARGIN = 8  # spacings, over which neighbouring parts fade into each other
_LEAST_SIDE = 32  # cells of a core, so that the margins are not most of the work
_RUN = 12  # steps that are read together, if a part cannot hold all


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


class _CellMeansTask(NamedTuple):
    """A part's `number`, which seeds its draws, the rest of its `mean`, and the whole record's `map_moments`."""

    number: int
    mean: TabulatedMean
    map_moments: list[Moments]


class _CellMeansOfPart(NamedTuple):
    """A part's `(K, n)` coefficients, its kriged cells, their `(K, kriged)` variance and draws of their errors."""

    coefficients: np.ndarray
    kriged_cells: np.ndarray
    variance: np.ndarray | float = 0.0
    errors: np.ndarray | float = 0.0


def find_cell_means(
    record: LargeRecord, shared: PartModel, mean: TabulatedMean, *, map_moments: list[Moments], spacing: float
) -> dict[str, np.ndarray]:
    """The `maps`, `map_variance` and `map_errors` of the mean, blended from overlapping parts."""
    outline = record.outline
    recorded = outline.results.arrangement.timeline.num_steps
    n = outline.shape[1]
    side = n
    if n * recorded > reading.BLOCK_SIZE:
        side = max(_LEAST_SIDE, math.isqrt(reading.BLOCK_SIZE // recorded) - 2 * _MARGIN)
    tiles = tiles_of(record.domain, side=side, margin=_MARGIN * spacing, outskirts=1.0)
    steps = _some_steps(recorded, most=2 * reading.BLOCK_SIZE // max(len(tile.indices) for tile in tiles))

    def submit(number: int, columns: np.ndarray) -> object:
        part = outline.part(steps, columns)
        task = _CellMeansTask(number, mean=mean.part(steps, columns), map_moments=map_moments)
        return record.workers.submit(_cell_means, part, shared, task)

    maps = np.zeros(mean.maps.shape)
    variance = np.zeros(mean.maps.shape)
    errors = np.zeros(mean.map_errors.shape, np.float32)
    total = total_weights(tiles, n)
    futures = (submit(number, tile.indices) for number, tile in enumerate(tiles))
    for tile, of_part in zip(tiles, record.workers.in_order(futures), strict=True):
        weights = tile.weights / total[tile.indices]
        maps[:, tile.indices] += weights * of_part.coefficients
        kriged = tile.indices[of_part.kriged_cells]
        kriged_weights = weights[of_part.kriged_cells]
        variance[:, kriged] += kriged_weights * of_part.variance
        errors[..., kriged] += np.sqrt(kriged_weights) * of_part.errors  # the parts' draws are independent
    return {"maps": maps, "map_variance": variance, "map_errors": errors}


def _some_steps(recorded: int, most: int) -> np.ndarray:
    """All steps, or about `most` in random runs. Evenly spaced runs might all fall in one season, or at one hour."""
    steps = np.arange(recorded)
    if recorded <= most:
        return steps
    runs = np.random.default_rng(0).choice(math.ceil(recorded / _RUN), max(1, most // _RUN), replace=False)
    return steps[np.isin(steps // _RUN, runs)]


@torch.no_grad()
def _cell_means(part: Part, shared: PartModel, task: _CellMeansTask) -> _CellMeansOfPart:
    number, mean, map_moments = task
    record = read_part(part, shared.reader)
    cells = prepare_part(record, shared.model, mean, usual_error=shared.usual_error, map_moments=map_moments).mean.cells
    assert cells is not None
    if not cells.kriging:
        return _CellMeansOfPart(cells.coefficients, cells.kriged_cells)
    generator = task_generator(shared.reader.seed, Task.CELL_MEANS, number)
    variance = cells.variance(draws_for_sd(cells.coefficients.size), generator)
    errors = cells.errors(len(mean.map_errors), generator)
    return _CellMeansOfPart(cells.coefficients, cells.kriged_cells, variance, errors)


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


def find_outliers(record: LargeRecord, shared: PartModel, mean: TabulatedMean) -> Outliers:
    """Screen the record block by block. With little noise, a value that only one tile left out would make a seam."""
    blocks = record.blocks if shared.model.noise.outlier_limit else []
    futures = (
        record.workers.submit(_outliers, record.outline.part(*block), shared, mean.part(*block)) for block in blocks
    )
    none = np.zeros((3, 0))
    steps, columns, errors = np.concatenate([none, *record.workers.in_order(futures)], axis=1)
    order = np.argsort(steps, kind="stable")
    return Outliers(steps[order].astype(int), columns[order].astype(int), errors[order])


@torch.no_grad()
def _outliers(part: Part, shared: PartModel, mean: TabulatedMean) -> Outliers:
    data = prepare_part(read_part(part, shared.reader), shared.model, mean, usual_error=shared.usual_error)
    rows, columns = np.nonzero(data.outliers)
    return Outliers(part.steps[rows], part.columns[columns], data.errors[rows, columns])
