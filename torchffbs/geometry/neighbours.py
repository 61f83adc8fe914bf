"""An order of the locations from coarse to fine, and each one's nearest among those before it."""

from typing import NamedTuple

import numpy as np
import torch

_GROWTH = 1.25  # of the locations that one search tree holds, over the last
_DEEPEST = 60  # halvings of the cells; locations that are closer still come last
_PATCH = 1024  # cubes whose locations come together, so that their neighbours stay in the cache


class Graph(NamedTuple):
    """What each location is conditioned on."""

    order: np.ndarray  # (n,) locations
    earlier: np.ndarray  # (n, m): the neighbours of order[i], nearest first, and -1 where it has too few


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """An order in which every start is spread evenly, as with the maxmin rule, found in O(n log n).

    Space is cut into ever smaller cubes. Each cube that holds no chosen location yet gives its most central one.
    """
    n, dimensions = points.shape
    rng, rank, patch = np.random.default_rng(0), np.full(n, _DEEPEST * dimensions), np.zeros(n, np.int64)
    # Positions within each point's cube, from 0 to 1. One axis is halved at a time.
    inside = (points - points.min(0)) / ((np.ptp(points, axis=0).max() or 1.0) * (1 + 1e-9))
    active, cube = np.arange(n), np.zeros(n, np.int64)
    for level in range(_DEEPEST * dimensions):
        cubes, is_chosen = cube.max() + 1, rank[active] < level
        is_free = np.bincount(cube[is_chosen], minlength=cubes) == 0
        # The slight slope settles ties the same way whatever the rounding.
        distance = np.square(inside - 0.5).sum(1) + active * (1e-6 / n)
        least = np.full(cubes, np.inf)
        np.minimum.at(least, cube, distance)
        is_new = is_free[cube] & (distance == least[cube])
        rank[active[is_new]], patch[active[is_new]] = level, cube[is_new] // _PATCH
        kept = np.bincount(cube[~(is_chosen | is_new)], minlength=cubes)[cube] > 0
        if not kept.any():
            break
        active, inside, axis = active[kept], inside[kept], level % dimensions
        is_upper = inside[:, axis] >= 0.5
        inside[:, axis] = 2 * inside[:, axis] - is_upper
        halves = 2 * cube[kept] + is_upper
        cube = (np.bincount(halves) > 0).cumsum()[halves] - 1
    # Chance within a level keeps the chains of neighbours short.
    return np.lexsort((rng.permutation(n), rng.permutation(n)[patch], rank))


def nearest_earlier(ordered: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """`(len(rows), count)`: for increasing `rows` of the points, the nearest rows before each, or -1."""
    from scipy.spatial import KDTree  # slow to load

    found, first = np.full((len(rows), count), -1, np.int32), 0
    while first < len(rows):
        size = min(len(ordered), max(4 * count, int(_GROWTH * rows[first])))
        stop = int(np.searchsorted(rows, size))
        tree = KDTree(ordered[:size], balanced_tree=False)
        open_ = first + np.argsort(tree.indices)[rows[first:stop]].argsort()  # near ones together
        asked = int(_GROWTH * count) + 4
        while len(open_):
            asked, own = min(asked, size), rows[open_, None]
            near = tree.query(ordered[own[:, 0]], [1] if asked == 1 else asked, workers=torch.get_num_threads())[1]
            place = (near < own).cumsum(1, dtype=np.int32)
            row, column = np.nonzero((near < own) & (place <= count))
            found[open_[row], place[row, column] - 1] = near[row, column]
            open_, asked = open_[place[:, -1] < np.minimum(count, own[:, 0])], 2 * asked
        first = stop
    return found


def neighbour_graph(points: np.ndarray, order: np.ndarray, count: int, rows: np.ndarray | None = None) -> Graph:
    """The graph with `count` neighbours; or only its increasing `rows`."""
    rows = np.arange(len(order)) if rows is None else rows
    earlier = nearest_earlier(points[order], rows, count)
    return Graph(order[rows].astype(np.int32), np.append(order, -1).astype(np.int32)[earlier])
