"""Making one chunk of the results from the pieces that reach it, and measuring how far those disagree."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchffbs.files.output.results import spread
from torchffbs.files.output.store import Chunk, Store
from torchffbs.gapfill.fitting.scoring import score_where_known
from torchffbs.gapfill.model.family import Family, Prediction
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.pieces import TilePiece, load_piece
from torchffbs.gapfill.tiles.reading import Block

_TRUSTED_WEIGHT = 0.5  # from which a piece is compared with its neighbours; farther out, it is meant to be worse


class Excerpt(NamedTuple):
    """The `data`, the `mean`, the `sd`, the quantiles and any first draw, by name, at some steps and columns."""

    where: Block
    arrays: dict[str, np.ndarray]


class Disagreement(NamedTuple):
    """The range of the pieces' means, in posterior sds, at the entries where several were compared."""

    entries: int
    sum_of_squares: float
    largest: float


class BlendedChunk(NamedTuple):
    """One chunk of the results.

    Attributes:
        arrays: The results by their kinds, unless they were written to a store.
        disagreement: Between the pieces that reach the chunk.
        holdout: The scores of the values held out, if it has any.
        excerpts: Its share of each excerpt that was asked for.
    """

    arrays: dict[str, np.ndarray]
    disagreement: Disagreement
    holdout: dict[str, float] | None
    excerpts: list[Excerpt]


class BlendMethod(NamedTuple):
    """What all chunks are made with: the model's `family`, the `settings`, and any `store` to write them to."""

    family: Family
    settings: Settings
    store: Store | None


class _WeightedMeans:
    """The weighted means of some pieces, at the increasing steps and columns of a block. `finish` completes them."""

    def __init__(self, block: Block, samples: int) -> None:
        self._block = block
        shape = (len(block.steps), len(block.columns))
        self._weights = np.zeros(shape)
        self.prediction = Prediction._make(np.zeros(shape) for _ in Prediction._fields)
        self.errors = np.zeros((samples, *shape), np.float32)
        self.values = np.full(shape, np.nan)
        self.normal = np.zeros(shape)
        self.held_out_precision = np.zeros(shape)  # 0 for a value that is not held out
        self._compared = np.zeros(shape, np.int8)
        self._least_mean = np.full(shape, np.inf)
        self._greatest_mean = np.full(shape, -np.inf)

    def add(self, piece: TilePiece) -> None:
        """Add the part of a piece that lies in the block."""
        _, rows, its_rows = np.intersect1d(self._block.steps, piece.steps, assume_unique=True, return_indices=True)
        _, columns, its_columns = np.intersect1d(
            self._block.columns, piece.columns, assume_unique=True, return_indices=True
        )
        here = np.ix_(rows, columns)
        there = np.ix_(its_rows, its_columns)
        in_time = piece.step_weights[its_rows, None]
        in_space = piece.column_weights[its_columns]
        weights = in_time * in_space
        mean = piece.mean[there]

        self._weights[here] += weights
        self.prediction.mean[here] += weights * mean
        self.prediction.variance[here] += weights * piece.variance[there]
        self.prediction.noise[here] += weights * piece.noise[there]
        for total, errors in zip(self.errors, piece.errors, strict=True):
            total[here] += weights * errors[there]

        # All pieces agree on the data and the normal.
        precision = np.zeros(piece.held_out.shape)
        precision[piece.held_out] = piece.held_out_precision
        self.held_out_precision[here] = precision[there]
        self.prediction.exposure[here] = piece.exposure[there]
        self.values[here] = piece.values[there]
        self.normal[here] = piece.normal[there]

        is_trusted = (in_time >= _TRUSTED_WEIGHT) & (in_space >= _TRUSTED_WEIGHT)
        self._compared[here] += is_trusted
        self._least_mean[here] = np.minimum(self._least_mean[here], np.where(is_trusted, mean, np.inf))
        self._greatest_mean[here] = np.maximum(self._greatest_mean[here], np.where(is_trusted, mean, -np.inf))

    def finish(self) -> Disagreement:
        """Divide the sums by the weights, and return how far the pieces disagreed."""
        for sums in (self.prediction.mean, self.prediction.variance, self.prediction.noise, self.errors):
            sums /= self._weights
        ranges = (self._greatest_mean - self._least_mean) / np.sqrt(self.prediction.variance)
        ranges = ranges[self._compared > 1]
        return Disagreement(len(ranges), float(np.square(ranges).sum()), largest=float(ranges.max(initial=0)))


def blend(
    chunk: Chunk, pieces: Sequence[TilePiece | Path], method: BlendMethod, wanted: Sequence[Block]
) -> BlendedChunk:
    """Blend the pieces that reach a chunk, and take them to the data's units. `wanted` says where each excerpt lies."""
    family, settings, store = method
    block = Block(np.unique(chunk.steps), np.unique(chunk.columns[chunk.columns >= 0]))
    blended = _WeightedMeans(block, settings.samples)
    for piece in pieces:
        blended.add(load_piece(piece))
    disagreement = blended.finish()

    prediction = blended.prediction
    arrays = family.summaries(prediction, settings.numpy_dtype)
    arrays["normal"] = family.to_units(blended.normal, prediction.exposure).astype(settings.numpy_dtype)
    if settings.samples:
        arrays["samples"] = np.empty(blended.errors.shape, settings.numpy_dtype)
        for draw, errors in zip(arrays["samples"], blended.errors, strict=True):
            draw[:] = family.to_units(prediction.mean + errors, prediction.exposure)

    is_held_out = blended.held_out_precision > 0
    holdout = None
    if is_held_out.any():
        truth = np.where(is_held_out, blended.values, np.nan)
        holdout = score_where_known(family, prediction, truth, blended.held_out_precision).scores

    shown = arrays | {"data": np.where(is_held_out, np.nan, blended.values)}
    if settings.samples:
        shown["samples"] = arrays["samples"][0]
    excerpts = [_excerpt(Excerpt(block, shown), where) for where in wanted]

    rows = np.searchsorted(block.steps, chunk.steps)
    columns = np.where(chunk.columns < 0, -1, np.searchsorted(block.columns, chunk.columns))
    on_input = {kind: spread(array, rows, columns) for kind, array in arrays.items()}
    if store:
        store.write(chunk.region, [on_input])
    return BlendedChunk({} if store else on_input, disagreement, holdout, excerpts)


def _excerpt(whole: Excerpt, wanted: Block) -> Excerpt:
    """The part of some arrays that lies at the `wanted` steps and columns."""
    has_step = np.isin(whole.where.steps, wanted.steps)
    has_column = np.isin(whole.where.columns, wanted.columns)
    where = Block(whole.where.steps[has_step], whole.where.columns[has_column])
    return Excerpt(where, {name: array[np.ix_(has_step, has_column)] for name, array in whole.arrays.items()})
