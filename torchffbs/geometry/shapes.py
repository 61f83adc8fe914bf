"""The shape of a tree: how many children and knots the nodes of each level have."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

TreeShape = tuple[tuple[int, int], ...]  # (siblings, knots) for each level

_LEAF_SHARE = 0.36  # the most of the width that a leaf takes
# The last parents are most of the parents, and each costs a path matrix. In a deep tree they have 4 or 8
# leaves and the knots of the levels that they replace: for the same error, that takes the least time.
_DEPTH_FOR_FOUR, _DEPTH_FOR_EIGHT = 6, 11


@functools.lru_cache(64)
def default_shape(n: int, width: int) -> TreeShape:
    """The shallowest tree of halvings that holds `n` locations with leaves of a modest size."""
    if n <= width:
        return ((1, n),)
    largest_leaf = max(1, round(_LEAF_SHARE * width))
    for depth in itertools.count(1):
        for leaf in range(1, (width if depth == 1 else largest_leaf + 1)):
            if (leaf + width) << depth < n:
                continue
            knots = _share_out(width - leaf, depth)
            if sum(count << level for level, count in enumerate(knots)) + (leaf << depth) >= n:
                return tree_shape(n, knots, 2)
    raise AssertionError("unreachable")


def _share_out(total: int, depth: int) -> list[int]:
    """`total` knots over `depth` levels of halving, evenly."""
    weights = np.ones(depth)
    if depth >= _DEPTH_FOR_EIGHT:
        weights[-3:] = 4, 0, 0
    elif depth >= _DEPTH_FOR_FOUR:
        weights[-2:] = 2, 0
    reached = np.ceil(total * weights.cumsum() / weights.sum() - 0.5 - 1e-9).astype(int)
    return np.diff(reached, prepend=0).tolist()


def tree_shape(n: int, knots_per_level: Sequence[int], branching: int) -> TreeShape:
    """The shape with these knots, then leaves for all that is left. Levels without knots merge."""
    shape = []
    siblings, largest = 1, n
    for knots in knots_per_level:
        if largest <= max(knots, 1):
            break
        if knots:
            shape.append((siblings, knots))
            siblings = 1
        siblings *= branching
        largest = math.ceil((largest - knots) / branching)
    return (*shape, (siblings, largest))
