"""Making one chunk of the results from the pieces that reach it, and measuring how far those disagree."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchffbs.files.loading.combining import average
from torchffbs.files.output.results import spread
from torchffbs.files.output.store import Chunk, Store
from torchffbs.gapfill.fitting.scoring import score_output
from torchffbs.gapfill.model.family import Prediction
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.outputs import Output
from torchffbs.gapfill.series.filling import GappySeries
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.pieces import PieceFrame, TilePiece, VariablePiece, load_piece
from torchffbs.gapfill.tiles.reading import Block

_TRUSTED_WEIGHT = 0.5  # from which a piece is compared with its neighbours; farther out, it is meant to be worse


class Excerpt(NamedTuple):
    """At some steps and columns, each output's `data`, `mean`, `sd`, quantiles and any first draw, by name."""

    where: Block
    arrays: list[dict[str, np.ndarray]]


class Disagreement(NamedTuple):
    """The range of the pieces' means, in posterior sds, at the entries where several were compared."""

    entries: int
    sum_of_squares: float
    largest: float


class BlendedChunk(NamedTuple):
    """One chunk of the results.

    Attributes:
        arrays: Each output's results by their kinds, unless they were written to a store.
        disagreements: Between the pieces that reach the chunk, for each of the model's variables.
        holdout: Each output's scores on the values held out, if it has any.
        excerpts: Its share of each excerpt that was asked for.
    """

    arrays: list[dict[str, np.ndarray]]
    disagreements: list[Disagreement]
    holdout: list[dict[str, float] | None]
    excerpts: list[Excerpt]


class BlendMethod(NamedTuple):
    """What all chunks are made with: the `model`, its `outputs`, the `settings`, and any `store` to write to."""

    model: JointModel
    outputs: Sequence[Output]
    settings: Settings
    store: Store | None


class _WeightedMeans:
    """A variable's weighted means of pieces, at a block's increasing steps and columns. `finish` completes them."""

    def __init__(self, block: Block, samples: int) -> None:
        self._block = block
        shape = (len(block.steps), len(block.columns))
        self._weights = np.zeros(shape)
        self.prediction = Prediction._make(np.zeros(shape) for _ in Prediction._fields)
        self.errors = np.zeros((samples, *shape), np.float32)
        self.values = np.full(shape, np.nan)
        self.normal = np.zeros(shape)
        self._held_out_at: list[np.ndarray] = []
        self._held_out: list[np.ndarray] = []
        self._compared = np.zeros(shape, np.int8)
        self._least_mean = np.full(shape, np.inf)
        self._greatest_mean = np.full(shape, -np.inf)

    def add(self, frame: PieceFrame, piece: VariablePiece) -> None:
        """Add the part of a piece that lies in the block."""
        _, rows, its_rows = np.intersect1d(self._block.steps, frame.steps, assume_unique=True, return_indices=True)
        _, columns, its_columns = np.intersect1d(
            self._block.columns, frame.columns, assume_unique=True, return_indices=True
        )
        here = np.ix_(rows, columns)
        there = np.ix_(its_rows, its_columns)
        in_time = frame.step_weights[its_rows, None]
        in_space = frame.column_weights[its_columns]
        weights = in_time * in_space
        mean = piece.mean[there]

        self._weights[here] += weights
        self.prediction.mean[here] += weights * mean
        self.prediction.variance[here] += weights * piece.variance[there]
        self.prediction.noise[here] += weights * piece.noise[there]
        for total, errors in zip(self.errors, piece.errors, strict=True):
            total[here] += weights * errors[there]

        # All pieces agree on the data and the normal.
        self.prediction.exposure[here] = piece.exposure[there]
        self.values[here] = piece.values[there]
        self.normal[here] = piece.normal[there]

        its_steps, _, its_columns = piece.held_out_at
        is_here = np.isin(its_steps, self._block.steps) & np.isin(its_columns, self._block.columns)
        self._held_out_at.append(piece.held_out_at[:, is_here])
        self._held_out.append(piece.held_out[:, is_here])

        is_trusted = (in_time >= _TRUSTED_WEIGHT) & (in_space >= _TRUSTED_WEIGHT)
        self._compared[here] += is_trusted
        self._least_mean[here] = np.minimum(self._least_mean[here], np.where(is_trusted, mean, np.inf))
        self._greatest_mean[here] = np.maximum(self._greatest_mean[here], np.where(is_trusted, mean, -np.inf))

    def held_out(self) -> tuple[Prediction, np.ndarray]:
        """The blended predictions of the block's values that are held out, and those values."""
        _, first, value = np.unique(np.hstack(self._held_out_at), axis=1, return_index=True, return_inverse=True)
        weights, truth, *predictions = np.hstack(self._held_out)
        means = [average(value.ravel(), array, len(first), weights) for array in predictions[:-1]]
        return Prediction(*means, exposure=predictions[-1][first]), truth[first]  # type: ignore[misc]

    def finish(self) -> Disagreement:
        """Divide the sums by the weights, and return how far the pieces disagreed."""
        for sums in (self.prediction.mean, self.prediction.variance, self.prediction.noise, self.errors):
            sums /= self._weights
        ranges = (self._greatest_mean - self._least_mean) / np.sqrt(self.prediction.variance)
        ranges = ranges[self._compared > 1]
        return Disagreement(len(ranges), float(np.square(ranges).sum()), largest=float(ranges.max(initial=0)))


def block_of(chunk: Chunk) -> Block:
    """The model's steps and columns that a chunk shows."""
    return Block(np.unique(chunk.steps), np.unique(chunk.columns[chunk.columns >= 0]))


def blend(
    chunk: Chunk,
    pieces: Sequence[TilePiece | Path],
    method: BlendMethod,
    wanted: Sequence[Block],
    series: Sequence[GappySeries],
) -> BlendedChunk:
    """Blend the pieces that reach a chunk, and take them to the data's units.

    `wanted` says where each excerpt lies, and `series` has the measurements of each output in the chunk's block.
    """
    block = block_of(chunk)
    blended = [_WeightedMeans(block, method.settings.samples) for _ in method.model.variables]
    for frame, of_variables in map(load_piece, pieces):
        for sums, piece in zip(blended, of_variables, strict=True):
            sums.add(frame, piece)
    disagreements = [sums.finish() for sums in blended]

    rows = np.searchsorted(block.steps, chunk.steps)
    columns = np.where(chunk.columns < 0, -1, np.searchsorted(block.columns, chunk.columns))
    on_input = []
    shown = []
    holdout = []
    for output, own_series in zip(method.outputs, series, strict=True):
        arrays = _in_units(output, blended, method)
        filled = own_series.filled(arrays["median"])
        on_input.append({kind: spread(array, rows, columns) for kind, array in (arrays | filled).items()})
        first_draw = {"samples": arrays["samples"][0]} if "samples" in arrays else {}
        shown.append(arrays | first_draw | {"data": output.measured([sums.values for sums in blended])})
        predictions, truths = zip(*(sums.held_out() for sums in output.among(blended)), strict=True)
        holdout.append(score_output(output, method.model, predictions, truths).scores if len(truths[0]) else None)

    excerpts = [_excerpt(Excerpt(block, shown), where) for where in wanted]
    if method.store:
        method.store.write(chunk.region, on_input)
    return BlendedChunk([] if method.store else on_input, disagreements, holdout, excerpts)


def _in_units(output: Output, blended: Sequence[_WeightedMeans], method: BlendMethod) -> dict[str, np.ndarray]:
    """One output's results by their kinds, from the blends of all the model's variables."""
    model, _, settings, _ = method
    dtype = settings.numpy_dtype
    predictions = [sums.prediction for sums in blended]
    arrays = output.summaries(model, predictions, dtype)
    normal = output.to_units(model, [sums.normal for sums in blended], [each.exposure for each in predictions])
    arrays["normal"] = normal.astype(dtype)
    if settings.samples:
        arrays["samples"] = np.empty(blended[0].errors.shape, dtype)
        for number, draw in enumerate(arrays["samples"]):
            draw[:] = output.draws(model, predictions, [sums.errors[number].astype(float) for sums in blended])
    return arrays


def _excerpt(whole: Excerpt, wanted: Block) -> Excerpt:
    """The part of some arrays that lies at the `wanted` steps and columns."""
    has_step = np.isin(whole.where.steps, wanted.steps)
    has_column = np.isin(whole.where.columns, wanted.columns)
    where = Block(whole.where.steps[has_step], whole.where.columns[has_column])
    entries = np.ix_(has_step, has_column)
    return Excerpt(where, [{name: array[entries] for name, array in arrays.items()} for arrays in whole.arrays])
