"""Making a chunk of the results from the pieces that reach it, and measuring how far those disagree."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchffbs.analysis.scales import Prediction
from torchffbs.analysis.tiles.pieces import Method, Piece, opened
from torchffbs.analysis.validation import score
from torchffbs.files.output.results import spread
from torchffbs.files.output.store import Chunk, Store

_TRUSTED = 0.5  # the least weight at which a piece is compared with its neighbours


class Excerpt(NamedTuple):
    """The data, the mean, the sd, the quantiles and any first draw, by name, at some steps and columns."""

    steps: np.ndarray
    columns: np.ndarray
    arrays: dict[str, np.ndarray]


class Blended(NamedTuple):
    """One chunk.

    Attributes:
        arrays: By their kinds, unless they were written to a store.
        disagreement: Of the entries where pieces were compared: their number, and the sum of squares and the
            largest of the range of the pieces' means, in posterior sds.
        holdout: The scores of the values held out, if it has any.
        excerpts: Those that were asked for.
    """

    arrays: dict[str, np.ndarray]
    disagreement: tuple[int, float, float]
    holdout: dict[str, float] | None
    excerpts: list[Excerpt]


class _Sums:
    """The pieces' weighted sums, at some increasing steps and columns."""

    def __init__(self, steps: np.ndarray, columns: np.ndarray, samples: int) -> None:
        self._steps, self._columns, shape = steps, columns, (len(steps), len(columns))
        self.weights, self.prediction = np.zeros(shape), Prediction(*np.zeros((4, *shape)))
        self.errors, self.values = np.zeros((samples, *shape), np.float32), np.full(shape, np.nan)
        self.precision, self.compared = np.zeros(shape), np.zeros(shape, np.int8)  # the first is of values held out
        self.least, self.most = np.full(shape, np.inf), np.full(shape, -np.inf)

    def add(self, piece: Piece) -> None:
        _, rows, own_rows = np.intersect1d(self._steps, piece["steps"], True, True)
        _, columns, own_columns = np.intersect1d(self._columns, piece["columns"], True, True)
        here, own = np.ix_(rows, columns), np.ix_(own_rows, own_columns)
        in_time, in_space = piece["step_weights"][own[0]], piece["column_weights"][own[1]]
        weights, mean = in_time * in_space, piece["mean"][own]
        self.weights[here] += weights
        for name in ("mean", "variance", "noise"):
            getattr(self.prediction, name)[here] += weights * piece[name][own]
        for total, errors in zip(self.errors, piece["errors"], strict=True):
            total[here] += weights * errors[own]
        precision = np.zeros(piece["hidden"].shape)
        precision[piece["hidden"]] = piece["precision"]
        self.prediction.exposure[here], self.values[here] = piece["exposure"][own], piece["values"][own]
        self.precision[here] = precision[own]
        is_trusted = (in_time >= _TRUSTED) & (in_space >= _TRUSTED)
        self.compared[here] += is_trusted
        self.least[here] = np.minimum(self.least[here], np.where(is_trusted, mean, np.inf))
        self.most[here] = np.maximum(self.most[here], np.where(is_trusted, mean, -np.inf))


def blend(
    chunk: Chunk,
    pieces: Sequence[Piece | Path],
    method: Method,
    wanted: Sequence[tuple[np.ndarray, np.ndarray]],
    store: Store | None,
) -> Blended:
    """Blend the pieces, and write the chunk to any `store`. `wanted` has the steps and columns of each excerpt."""
    (_, scale, found, _), options = method.fitted, method.options
    steps, columns = np.unique(chunk.steps), np.unique(chunk.columns[chunk.columns >= 0])
    sums = _Sums(steps, columns, options.samples)
    for piece in pieces:
        sums.add(opened(piece))
    prediction = sums.prediction
    for array in (*prediction[:3], sums.errors):
        array /= sums.weights

    arrays = {kind: array.astype(options.numbers) for kind, array in scale.summaries(prediction, found).items()}
    if options.samples:
        arrays["samples"] = np.empty(sums.errors.shape, options.numbers)
        for draw, errors in zip(arrays["samples"], sums.errors, strict=True):
            draw[:] = scale.to_units(prediction.mean + errors, prediction.exposure)
    ranges = ((sums.most - sums.least) / np.sqrt(prediction.variance))[sums.compared > 1]
    disagreement = len(ranges), float(np.square(ranges).sum()), float(ranges.max(initial=0))
    is_hidden, holdout = sums.precision > 0, None
    if is_hidden.any():
        hidden = prediction.at(is_hidden)
        hidden = hidden._replace(noise=hidden.noise / sums.precision[is_hidden])
        holdout = score(scale, found, hidden, sums.values[is_hidden]).scores

    shown = arrays | {"data": np.where(is_hidden, np.nan, sums.values)}
    shown |= {"samples": arrays["samples"][0]} if options.samples else {}
    excerpts = []
    for their_steps, their_columns in wanted:
        where = np.ix_(np.isin(steps, their_steps), np.isin(columns, their_columns))
        excerpts.append(
            Excerpt(steps[where[0].ravel()], columns[where[1].ravel()], {k: x[where] for k, x in shown.items()})
        )

    rows, cells = (
        np.searchsorted(steps, chunk.steps),
        np.where(chunk.columns < 0, -1, np.searchsorted(columns, chunk.columns)),
    )
    arrays = {kind: spread(array, rows, cells) for kind, array in arrays.items()}
    if store:
        store.write(chunk.region, arrays)
    return Blended({} if store else arrays, disagreement, holdout, excerpts)
