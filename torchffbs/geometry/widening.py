"""A hierarchy of locations, widened to hold several fields at each, and spare states in its leaves."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchffbs.geometry.hierarchy import Hierarchy, layout_of, locations_of
from torchffbs.geometry.layout import Layout

_KEPT_WIDENINGS = 4  # of each hierarchy
_UNEVENNESS = 4  # times a leaf's mean share of the slots that it may get, since all leaves are padded to the largest

_widenings: WeakKeyDictionary[Hierarchy, dict[tuple[int, int], Hierarchy]] = WeakKeyDictionary()


def widened(hierarchy: Hierarchy, fields: int = 1, slots: int = 0) -> Hierarchy:
    """The same tree on the states `field * n + location`, and after them `slots` more for each leaf.

    A location's fields stay in one node. A leaf's slots come last in it, so that no other state depends on them.
    """
    if (fields, slots) == (1, 0):
        return hierarchy
    key = (fields, slots)
    cached = _widenings.get(hierarchy, {})
    if key in cached:
        return cached[key]
    wide = _widen(hierarchy, fields, slots)
    latest = [*cached.items(), (key, wide)][-_KEPT_WIDENINGS:]
    _widenings[hierarchy] = dict(latest)
    return wide


def _widen(hierarchy: Hierarchy, fields: int, slots: int) -> Hierarchy:
    """Build the hierarchy that `widened` describes."""
    layout = layout_of(hierarchy)
    field_offsets = layout.size * np.arange(fields)[:, None]
    states_by_level = []  # each (nodes, states of a node)
    for level in layout.levels:
        knots = layout.members[level.start : level.stop].reshape(level.nodes, 1, -1)
        states = np.where(knots < 0, -1, knots + field_offsets)
        states_by_level.append(states.reshape(level.nodes, -1))
    slot_states = fields * layout.size + np.arange(layout.leaves * slots).reshape(layout.leaves, slots)
    states_by_level[-1] = np.hstack([states_by_level[-1], slot_states])

    levels = zip(layout.levels, states_by_level, strict=True)
    shape = tuple((level.siblings, states.shape[1]) for level, states in levels)
    members = np.concatenate([states.ravel() for states in states_by_level])
    locations = locations_of(hierarchy)
    slot_locations = locations.new_zeros(slot_states.size, locations.shape[1])
    state_locations = torch.cat([locations] * fields + [slot_locations])
    return Hierarchy(shape, members, state_locations)


def resized(trees: Tensor, layout: Layout, change: int) -> Tensor:
    """Factors with `change` more slots in each leaf, which are zero; a negative `change` drops the last slots.

    Args:
        trees: `(*batch, rows, width)` factors.
        layout: The layout of one of them.
        change: The slots to add to each leaf.
    """
    if not change:
        return trees
    leaves = layout.levels[-1]
    upper_rows = trees[..., : leaves.start, :]
    leaf_blocks = trees[..., leaves.start :, :].unflatten(-2, (leaves.nodes, -1))
    upper_rows = torch.nn.functional.pad(upper_rows, (0, change))
    leaf_blocks = torch.nn.functional.pad(leaf_blocks, (0, change, 0, change))
    return torch.cat([upper_rows, leaf_blocks.flatten(-3, -2)], -2)


def best_leaves(layout: Layout, fields: int, rows: np.ndarray, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each of some weighted sums of states, the leaf that holds most of it.

    Args:
        layout: The layout of the states.
        fields: How many fields each location has.
        rows: `(terms,)`: the number of the sum that each term belongs to.
        states: `(terms,)`: the state of each term.
        weights: `(terms,)`: how much each term counts.
    """
    tree_rows = layout.row_of_state[0, states]
    depth = layout.depth_of_row[tree_rows].astype(np.int64)
    leaves_under = np.array([layout.leaves // level.nodes for level in layout.levels])[depth]
    knots = np.array([level.knots // fields for level in layout.levels])[depth]
    above = np.array([level.above for level in layout.levels])[depth]

    # Any leaf under a coarser node has that node on its path. Its knots are spread over them.
    place_in_node = (layout.column_of_row[tree_rows] - above) % knots
    leaf = layout.leaf_of_row[tree_rows] + (place_in_node * leaves_under // knots + depth) % leaves_under

    _, sum_and_leaf = np.unique(rows * layout.leaves + leaf, return_inverse=True)
    weight_in_leaf = np.bincount(sum_and_leaf, weights)[sum_and_leaf]
    order = np.lexsort((weight_in_leaf, depth, rows))
    best = np.zeros(rows.max(initial=-1) + 1, np.int64)
    best[rows[order]] = leaf[order]  # the last of each sum stays: its deepest term, and of those the heaviest
    return best


def slots_needed(layout: Layout, leaves: np.ndarray) -> int:
    """How many slots each leaf needs, for sums that want these leaves."""
    most_wanted = int(np.bincount(leaves).max(initial=0))
    generous_share = -(-_UNEVENNESS * len(leaves) // layout.leaves)  # rounded up
    most_allowed = max(layout.levels[-1].knots, generous_share)
    return min(most_wanted, most_allowed)


def assign_slots(layout: Layout, leaves: np.ndarray, slots: int) -> np.ndarray:
    """A slot for each sum: in its leaf, or if that is full, in the nearest in the tree's order that has room."""
    order = leaves.argsort(kind="stable")
    rank = np.arange(len(leaves))
    # A sum's slot is its rank, plus the slots that stay empty before it. No more may stay empty than are spare.
    empty_before = np.maximum.accumulate(leaves[order] * slots - rank)
    spare = layout.leaves * slots - len(leaves)
    assigned = rank + np.minimum(empty_before, spare)
    return assigned[order.argsort()]
