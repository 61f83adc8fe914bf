"""Small groups of values, whose joint distributions stand in for that of all.

A group is a row of flat indices into the arrays of a record, padded with -1.
"""

import math

import numpy as np

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.record import rows_of_steps

_FEWEST_NEAR_STEPS = 3  # so that a value of a near group can have a neighbour before it and one after it
_FEWEST_SCATTERED_STEPS = 2  # which show the persistence
_MOST_SCATTERED_STEPS = 16  # which still leave a few places
_UNTHINNED = 0.2  # the share of the scattered groups that take every place, and of those that take every step


def near_groups(domain: Domain, seen: np.ndarray, size: int) -> np.ndarray:
    """Groups of up to `size` of the `(T, L, n)` values that are `seen`: each is in one, with its nearest neighbours."""
    _, instruments, n = seen.shape
    steps = np.flatnonzero(seen.any(axis=(1, 2)))
    order = domain.tree.indices
    depth = max(_FEWEST_NEAR_STEPS, size * len(steps) // seen.sum())
    groups = []
    for run in np.array_split(steps, max(1, len(steps) // depth)):
        # The run's values, place by place along the tree, are cut into equally long groups.
        rows = rows_of_steps(run, instruments)
        places, rows_in_run = np.nonzero(seen.reshape(-1, n)[rows][:, order].T)
        count = math.ceil(len(places) / size)
        position = np.arange(len(places))
        group = position * count // len(places)
        first_of_group = np.searchsorted(group, group)
        index = np.full((count, size), -1)
        index[group, position - first_of_group] = rows[rows_in_run] * n + order[places]
        groups.append(index)
    return np.concatenate(groups)


def groups_holding(index: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The groups of `index` that have a value which is true in the array `marked`."""
    is_marked = marked.ravel()[index] & (index >= 0)
    return index[is_marked.any(axis=1)]


def scattered_groups(domain: Domain, seen: np.ndarray, size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` groups of every spacing, from next neighbours to the whole domain, and of a few steps or many.

    Each lies about one of the `(T, L, n)` values that are `seen`, among places and steps that are thinned by
    factors with uniform logarithms.
    """
    values = np.flatnonzero(seen)
    if len(values) <= size:
        return values[None]
    _, instruments, n = seen.shape
    steps_with_data = np.flatnonzero(seen.any(axis=(1, 2)))
    seen = seen.reshape(-1, n)
    steps_to_fill_a_group = math.ceil(size * len(steps_with_data) / len(values))
    index = np.full((count, size), -1)
    for group, centre in zip(index, rng.choice(values, count), strict=True):
        row, place = divmod(centre, n)
        steps = _steps_about(row // instruments, steps_with_data, fewest=steps_to_fill_a_group, size=size, rng=rng)
        rows = rows_of_steps(steps, instruments)
        places = _places_about(place, domain, seen[rows], size=size, rng=rng)
        candidates = rows * n + places[:, None]
        members = candidates[seen[np.ix_(rows, places)].T][:size]
        group[: len(members)] = members
    return index


def _steps_about(centre: int, steps: np.ndarray, *, fewest: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """An evenly thinned run of the `steps` that holds `centre`, for a group of `size` values."""
    depth = round(_log_uniform(_FEWEST_SCATTERED_STEPS, _MOST_SCATTERED_STEPS, rng))
    depth = min(len(steps), max(depth, fewest))
    is_deep = depth > math.sqrt(size)  # it has more steps than places
    stride = int(_thinning(len(steps) / depth, rng)) if is_deep else 1
    position = np.searchsorted(steps, centre)
    thinned = steps[position % stride :: stride]
    first = np.clip(position // stride - rng.integers(depth), 0, max(len(thinned) - depth, 0))
    return thinned[first : first + depth]


def _places_about(centre: int, domain: Domain, seen: np.ndarray, *, size: int, rng: np.random.Generator) -> np.ndarray:
    """The `size` places nearest to `centre`, of a random share of those that have a value at the chosen steps."""
    places = np.flatnonzero(seen.any(axis=0))
    kept = len(places) / _thinning(seen.sum() / size, rng)
    places = rng.choice(places, math.ceil(kept), replace=False, shuffle=False)
    offsets = domain.locations.take(places, axis=0) - domain.locations[centre]
    squared_distances = np.einsum("pd,pd->p", offsets, offsets)
    last = min(size, len(places)) - 1
    near = np.flatnonzero(squared_distances <= np.partition(squared_distances, last)[last])  # all need no sorting
    return places[near[np.argsort(squared_distances[near], kind="stable")[:size]]]


def _thinning(most: float, rng: np.random.Generator) -> float:
    """A random factor from 1 to `most`."""
    return 1 if rng.uniform() < _UNTHINNED else _log_uniform(1, most, rng)


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return low * max(high / low, 1) ** rng.uniform()
