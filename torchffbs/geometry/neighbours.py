"""An order of the locations from coarse to fine, and each one's nearest among those before it."""

from typing import NamedTuple

import numpy as np
import torch

_GROWTH = 1.25  # of the locations that one search tree holds, over the last
_DEEPEST = 60  # halvings of the cells; locations that are closer still come last
_PATCH = 1024  # cubes whose locations come together, so that their neighbours stay in the cache


class Graph(NamedTuple):
    """An order of the locations, and the earlier neighbours that each one is conditioned on."""

    order: np.ndarray  # (n,) locations
    earlier: np.ndarray  # (n, m): the neighbours of order[i], nearest first, and -1 where it has too few


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """An order in which every start is spread evenly, as with the maxmin rule, found in O(n log n).

    Space is cut into ever smaller cubes. Each cube that holds no chosen location yet gives its most central one.
    """
    n, dimensions = points.shape
    levels = _DEEPEST * dimensions  # one axis is halved at each
    level_of_point = np.full(n, levels)  # the level at which each point is chosen
    patch_of_point = np.zeros(n, np.int64)

    # The points whose cubes still hold a point to choose, each one's cube, and its position there from 0 to 1.
    active = np.arange(n)
    cube = np.zeros(n, np.int64)
    side = (np.ptp(points, axis=0).max() or 1.0) * (1 + 1e-9)
    position = (points - points.min(0)) / side

    for level in range(levels):
        cube_count = cube.max() + 1
        was_chosen = level_of_point[active] < level
        is_free_cube = np.bincount(cube[was_chosen], minlength=cube_count) == 0
        # The slight slope settles ties the same way whatever the rounding.
        from_centre = np.square(position - 0.5).sum(1) + active * (1e-6 / n)
        least = np.full(cube_count, np.inf)
        np.minimum.at(least, cube, from_centre)
        is_new = is_free_cube[cube] & (from_centre == least[cube])
        level_of_point[active[is_new]] = level
        patch_of_point[active[is_new]] = cube[is_new] // _PATCH

        is_waiting = ~(was_chosen | is_new)
        stays_active = np.bincount(cube[is_waiting], minlength=cube_count)[cube] > 0
        if not stays_active.any():
            break
        active = active[stays_active]
        position = position[stays_active]
        cube = _halve_cubes(cube[stays_active], position, axis=level % dimensions)

    # Chance within a level keeps the chains of neighbours short.
    rng = np.random.default_rng(0)
    rank_in_patch = rng.permutation(n)
    rank_of_patch = rng.permutation(n)[patch_of_point]
    return np.lexsort((rank_in_patch, rank_of_patch, level_of_point))


def _halve_cubes(cube: np.ndarray, position: np.ndarray, axis: int) -> np.ndarray:
    """Each point's cube once all are halved along an axis. `position` is changed in place to that in the new cube."""
    is_upper = position[:, axis] >= 0.5
    position[:, axis] = 2 * position[:, axis] - is_upper
    half = 2 * cube + is_upper
    is_occupied = np.bincount(half) > 0
    return is_occupied.cumsum()[half] - 1  # only the occupied halves get a number


def nearest_earlier(ordered: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """`(len(rows), count)`: for increasing `rows` of the `(n, d)` points, the nearest rows before each, or -1.

    The rows are taken in runs. Each run searches a tree of the points up to its end, most of which are earlier.
    """
    from scipy.spatial import KDTree  # slow to load

    neighbours = np.full((len(rows), count), -1, np.int32)
    start = 0
    while start < len(rows):
        tree_size = min(len(ordered), max(4 * count, int(_GROWTH * rows[start])))
        stop = int(np.searchsorted(rows, tree_size))
        tree = KDTree(ordered[:tree_size], balanced_tree=False)
        rank_in_tree = np.argsort(tree.indices)[rows[start:stop]]
        pending = start + rank_in_tree.argsort()  # near ones together
        asked = int(_GROWTH * count) + 4
        while len(pending):
            asked = min(asked, tree_size)
            pending_rows = rows[pending]
            k = [1] if asked == 1 else asked  # a plain 1 would drop the last axis
            candidates = tree.query(ordered[pending_rows], k, workers=torch.get_num_threads())[1]
            is_earlier = candidates < pending_rows[:, None]
            earlier_so_far = is_earlier.cumsum(1, dtype=np.int32)
            row, column = np.nonzero(is_earlier & (earlier_so_far <= count))
            neighbours[pending[row], earlier_so_far[row, column] - 1] = candidates[row, column]
            has_too_few = earlier_so_far[:, -1] < np.minimum(count, pending_rows)
            pending = pending[has_too_few]
            asked *= 2
        start = stop
    return neighbours


def neighbour_graph(points: np.ndarray, order: np.ndarray, count: int, rows: np.ndarray | None = None) -> Graph:
    """The graph that gives each point its `count` nearest among those before it; or only its increasing `rows`."""
    if rows is None:
        rows = np.arange(len(order))
    earlier_rows = nearest_earlier(points[order], rows, count)
    location_of_row = np.append(order, -1).astype(np.int32)  # the last entry keeps a missing neighbour at -1
    return Graph(order=order[rows].astype(np.int32), earlier=location_of_row[earlier_rows])
