"""The values that the validation hides: in gaps like the data's own, at whole places, or at the end of the record."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.subsets import fold_count, validation_gaps

_FEWEST_HIDDEN = 30  # fewer values would say next to nothing
_SHARE_OF_PLACES = 0.1  # in a fold, so that the others lie about as close as in the whole network
_SHARE_FORECAST = 1 / 3  # the most of the record that is forecast, in all folds


class Fold(NamedTuple):
    """The values that are `hidden` of each variable. Those among them in a run of `steps` are predicted."""

    hidden: Sequence[np.ndarray]
    steps: slice


def folds_of_gaps(
    records: Sequence[Record], steps: slice, cost: float, rngs: Sequence[np.random.Generator]
) -> list[Fold]:
    """Gaps like each variable's own, in a run of steps. `cost` is that of a cell-step, over that for one variable."""
    of_variables = []
    for record, rng in zip(records, rngs, strict=True):
        rows = record.rows_of(steps)
        seen = record.has_value[rows]
        by_step = validation_gaps(seen.reshape(-1, record.rows_a_step * seen.shape[1]), rng, cost)
        hidden = np.zeros((len(by_step), *record.values.shape), bool)
        hidden[:, rows] = by_step.reshape(-1, *seen.shape)
        of_variables.append(hidden * (hidden.sum() >= _FEWEST_HIDDEN))
    return _if_any([Fold(hidden, steps) for hidden in zip(*of_variables, strict=False)])


def folds_of_places(records: Sequence[Record], steps: slice, cost: float, rng: np.random.Generator) -> list[Fold]:
    """All values of all variables at some places, and at others in each fold."""
    n = records[0].values.shape[1]
    places = rng.permutation(np.flatnonzero(np.any([record.has_value.any(axis=0) for record in records], axis=0)))
    size = max(1, round(_SHARE_OF_PLACES * len(places)))
    count = min(fold_count(steps.stop - steps.start, n, cost), len(places) // size)
    folds = []
    for some in places[: count * size].reshape(count, size):
        is_hidden = np.isin(np.arange(n), some)
        folds.append(Fold([record.has_value & is_hidden for record in records], steps))
    return _usable(folds, records)


def tested_horizon(records: Sequence[Record], forecast: int) -> int:
    """How many steps of a `forecast` the records are long enough to test."""
    with_values = _steps_with_values(records)
    return min(forecast, int(_SHARE_FORECAST * (np.ptp(with_values) + 1)))


def folds_of_forecasts(records: Sequence[Record], length: int, cost: float, horizon: int) -> list[Fold]:
    """All values after each of a few late steps. The next `horizon` steps are predicted, from up to `length` before."""
    if not horizon:
        return []
    first, last = _steps_with_values(records)[[0, -1]].tolist()
    affordable = fold_count(length + horizon, records[0].values.shape[1], cost)
    count = min(affordable, int(_SHARE_FORECAST * (last + 1 - first)) // horizon)
    folds = []
    for start in last + 1 - horizon * np.arange(1, count + 1):
        is_later = np.arange(records[0].steps)[:, None] >= start
        hidden = [record.has_value & record.on_rows(is_later) for record in records]
        folds.append(Fold(hidden, slice(max(first, start - length), start + horizon)))
    return _usable(folds, records)


def _steps_with_values(records: Sequence[Record]) -> np.ndarray:
    return np.flatnonzero(np.any([record.any_by_step(record.has_value).any(axis=1) for record in records], axis=0))


def _usable(folds: Sequence[Fold], records: Sequence[Record]) -> list[Fold]:
    """The folds that test something, and that leave every variable some values to predict from."""

    def is_usable(fold: Fold) -> bool:
        pairs = list(zip(records, fold.hidden, strict=True))
        leaves_values = all((record.has_value & ~hidden).sum() > 1 for record, hidden in pairs)
        return leaves_values and any(hidden[record.rows_of(fold.steps)].any() for record, hidden in pairs)

    return list(filter(is_usable, folds))


def _if_any(folds: list[Fold]) -> list[Fold]:
    return folds if any(hidden.any() for fold in folds for hidden in fold.hidden) else []
