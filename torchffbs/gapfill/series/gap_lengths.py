"""The lengths of the runs of missing steps at each place, found from any number of steps at a time."""

from collections.abc import Iterable

import numpy as np


def steps_that_decide(steps: np.ndarray, longest_gap: int, total: int) -> np.ndarray:
    """The run of steps, among `total`, that tells which gaps at some increasing `steps` are longer than allowed."""
    first = max(0, int(steps[0]) - longest_gap)
    stop = min(total, int(steps[-1]) + longest_gap + 1)
    return np.arange(first, stop)


def gap_lengths(steps: np.ndarray, batches: Iterable[tuple[np.ndarray, np.ndarray]], recorded: int) -> np.ndarray:
    """`(len(steps), n)`: the length of the gap that each entry lies in, as far as the batches reach, or 0 for none.

    A gap at the end of the record is as long with a forecast as without. For the forecast's own steps, it goes on
    through all of them.

    Args:
        steps: Increasing steps.
        batches: Runs of steps that follow each other and cover `steps`, each with whether its entries have values.
        recorded: The number of steps before any forecast.
    """
    before = after = np.zeros((0, 0), np.int32)  # for each entry, the nearest steps that have values
    unknown = np.iinfo(np.int32).max
    stop = 0
    for run, has_value in batches:
        first = int(run[0])
        stop = int(run[-1]) + 1
        if not before.size:
            before = np.full((len(steps), has_value.shape[1]), first - 1, np.int32)
            after = np.full_like(before, unknown)
        numbers = run.astype(np.int32)[:, None]
        latest = np.maximum.accumulate(np.where(has_value, numbers, -1))
        earliest = np.minimum.accumulate(np.where(has_value, numbers, unknown)[::-1])[::-1]

        nearest_row = steps.clip(first, stop - 1) - first
        later = steps >= first
        earlier = steps < stop
        before[later] = np.maximum(before[later], latest[nearest_row[later]])
        after[earlier] = np.minimum(after[earlier], earliest[nearest_row[earlier]])

    ends = np.where(steps < recorded, min(recorded, stop), stop)
    after = np.minimum(after, ends[:, None])
    return np.maximum(after - before - 1, 0)
