"""Small groups of values, whose joint distributions stand in for that of all.

A group is a row of flat indices into `(T, n)`, padded with -1.
"""

import math

import numpy as np

from torchffbs.analysis.domain import Domain

_SHALLOWEST = 3  # steps in a near group
_UNTHINNED = 0.2  # the share of the scattered groups that take every place, and of those that take every step
_DEPTHS = (2, 16)  # steps in a scattered group


def near_groups(domain: Domain, seen: np.ndarray, size: int) -> np.ndarray:
    """Each value is in one group, with its neighbours in space and in time."""
    steps, order = np.flatnonzero(seen.any(1)), domain.tree.indices
    depth = max(_SHALLOWEST, size * len(steps) // seen.sum())
    groups = []
    for run in np.array_split(steps, max(1, len(steps) // depth)):
        places, within = np.nonzero(seen[run][:, order].T)
        count = math.ceil(len(places) / size)
        row = np.arange(len(places)) * count // len(places)
        index = np.full((count, size), -1)
        index[row, np.arange(len(row)) - np.searchsorted(row, row)] = run[within] * len(order) + order[places]
        groups.append(index)
    return np.concatenate(groups)


def scattered_groups(domain: Domain, seen: np.ndarray, size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Groups of every spacing, from next neighbours to the whole domain, and of a few steps or many.

    Each lies about a random value, among places and steps that are thinned by factors with uniform logarithms.
    """
    values, steps = np.flatnonzero(seen), np.flatnonzero(seen.any(1))
    if len(values) <= size:
        return values[None]
    index, n = np.full((count, size), -1), seen.shape[1]

    def between(low: float, high: float) -> float:
        return low * max(high / low, 1) ** rng.uniform()

    def thinning(most: float) -> float:
        return 1 if rng.uniform() < _UNTHINNED else between(1, most)

    for group, centre in zip(index, rng.choice(values, count), strict=True):
        depth = min(len(steps), max(round(between(*_DEPTHS)), math.ceil(size * len(steps) / len(values))))
        stride = int(thinning(len(steps) / depth)) if depth > math.sqrt(size) else 1
        position = np.searchsorted(steps, centre // n)
        chosen = steps[position % stride :: stride]
        first = np.clip(position // stride - rng.integers(depth), 0, max(len(chosen) - depth, 0))
        chosen = chosen[first : first + depth]
        places = np.flatnonzero(seen[chosen].any(0))
        kept = len(places) / thinning(seen[chosen].sum() / size)
        places = rng.choice(places, math.ceil(kept), replace=False, shuffle=False)
        distances = np.square(domain.locations[places] - domain.locations[centre % n]).sum(1)
        places = places[np.argsort(distances, kind="stable")[:size]]
        found = (chosen * n + places[:, None])[seen[np.ix_(chosen, places)].T][:size]
        group[: len(found)] = found
    return index
