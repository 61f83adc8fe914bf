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
_DEPTH_FOR_FOUR = 6  # the least depth at which a last parent has 4 leaves
_DEPTH_FOR_EIGHT = 11  # the least depth at which it has 8


@functools.lru_cache(64)
def default_shape(n: int, width: int) -> TreeShape:
    """The shallowest tree of halvings that holds `n` locations with leaves of a modest size."""
    if n <= width:
        return ((1, n),)
    modest_leaf = max(1, round(_LEAF_SHARE * width))
    for depth in itertools.count(1):
        leaves = 2**depth
        largest_leaf = width - 1 if depth == 1 else modest_leaf
        for leaf_size in range(1, largest_leaf + 1):
            if (leaf_size + width) * leaves < n:  # too small, however the knots are shared out
                continue
            knots_per_level = _share_out(width - leaf_size, depth)
            knots = sum(count * 2**level for level, count in enumerate(knots_per_level))
            if knots + leaf_size * leaves >= n:
                return tree_shape(n, knots_per_level, branching=2)
    raise AssertionError("unreachable")


def _share_out(total: int, depth: int) -> list[int]:
    """The knots of each of `depth` levels of halving, when `total` are shared out evenly."""
    weights = np.ones(depth)
    if depth >= _DEPTH_FOR_EIGHT:
        weights[-3:] = 4, 0, 0
    elif depth >= _DEPTH_FOR_FOUR:
        weights[-2:] = 2, 0
    cumulative = total * weights.cumsum() / weights.sum()
    rounded = np.ceil(cumulative - 0.5 - 1e-9).astype(int)  # halves go down
    return np.diff(rounded, prepend=0).tolist()


def tree_shape(n: int, knots_per_level: Sequence[int], branching: int) -> TreeShape:
    """The shape with these knots, then leaves for all that is left. Levels without knots merge."""
    shape = []
    siblings = 1
    largest_region = n
    for knots in knots_per_level:
        if largest_region <= max(knots, 1):
            break
        if knots:
            shape.append((siblings, knots))
            siblings = 1
        siblings *= branching
        largest_region = math.ceil((largest_region - knots) / branching)
    return (*shape, (siblings, largest_region))
