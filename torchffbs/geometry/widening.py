"""A hierarchy of locations, widened to hold several fields at each, and spare states in its leaves."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchffbs.geometry.hierarchy import Hierarchy, layout_of, locations_of
from torchffbs.geometry.layout import Layout

_KEPT = 4
_UNEVENNESS = 4  # times a leaf's mean share of the slots that it may get, since all leaves are padded to the largest

_made: WeakKeyDictionary[Hierarchy, dict[tuple[int, int], Hierarchy]] = WeakKeyDictionary()


def widened(hierarchy: Hierarchy, fields: int = 1, slots: int = 0) -> Hierarchy:
    """The same tree on the states `field * n + location`, and after them `slots` more for each leaf.

    A location's fields stay in one node. A leaf's slots come last in it, so that no other state depends on them.
    """
    if (fields, slots) == (1, 0):
        return hierarchy
    kept = _made.get(hierarchy, {})
    if (fields, slots) in kept:
        return kept[fields, slots]
    layout, locations = layout_of(hierarchy), locations_of(hierarchy)
    nodes = [layout.members[level.start : level.stop].reshape(level.nodes, 1, -1) for level in layout.levels]
    offsets = layout.size * np.arange(fields)[:, None]
    members = [np.where(node < 0, -1, node + offsets).reshape(len(node), -1) for node in nodes]
    extra = fields * layout.size + np.arange(layout.leaves * slots).reshape(layout.leaves, slots)
    members[-1] = np.hstack([members[-1], extra])
    shape = tuple((level.siblings, rows.shape[1]) for level, rows in zip(layout.levels, members, strict=True))
    points = torch.cat([*[locations] * fields, locations.new_zeros(extra.size, locations.shape[1])])
    wide = Hierarchy(shape, np.concatenate([rows.ravel() for rows in members]), points)
    _made[hierarchy] = dict([*list(kept.items())[1 - _KEPT :], ((fields, slots), wide)])
    return wide


def resized(trees: Tensor, layout: Layout, change: int) -> Tensor:
    """`(*batch, rows, width)` factors on one tree's layout, with zeros for more slots a leaf, or without the last."""
    if not change:
        return trees
    leaves, pad = layout.levels[-1], torch.nn.functional.pad
    upper, lower = trees[..., : leaves.start, :], trees[..., leaves.start :, :].unflatten(-2, (leaves.nodes, -1))
    return torch.cat([pad(upper, (0, change)), pad(lower, (0, change, 0, change)).flatten(-3, -2)], -2)


def best_leaves(layout: Layout, fields: int, rows: np.ndarray, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each of some weighted sums of states, the leaf that holds most of it. `rows` numbers the entries' sums."""
    at = layout.row_of_state[0, states]
    depth = layout.depth_of_row[at].astype(np.int64)
    nodes, knots, above = np.array([(level.nodes, level.knots // fields, level.above) for level in layout.levels]).T
    # Any leaf under a coarser node has that node on its path. Its knots are spread over them.
    under, place = (layout.leaves // nodes)[depth], (layout.column_of_row[at] - above[depth]) % knots[depth]
    leaf = layout.leaf_of_row[at] + (place * under // knots[depth] + depth) % under
    _, group = np.unique(rows * layout.leaves + leaf, return_inverse=True)
    order = np.lexsort((np.bincount(group, weights)[group], depth, rows))
    best = np.zeros(rows.max(initial=-1) + 1, np.int64)
    best[rows[order]] = leaf[order]  # the last of each sum stays
    return best


def slots_needed(layout: Layout, leaves: np.ndarray) -> int:
    """How many slots each leaf needs, for sums that want these leaves."""
    fair = max(layout.levels[-1].knots, -(-_UNEVENNESS * len(leaves) // layout.leaves))
    return min(int(np.bincount(leaves).max(initial=0)), fair)


def assign_slots(layout: Layout, leaves: np.ndarray, slots: int) -> np.ndarray:
    """A slot for each sum: in its leaf, or if that is full, in the nearest in the tree's order that has room."""
    order, rank = leaves.argsort(kind="stable"), np.arange(len(leaves))
    skipped = np.maximum.accumulate(leaves[order] * slots - rank)
    return (rank + np.minimum(skipped, layout.leaves * slots - len(leaves)))[order.argsort()]
