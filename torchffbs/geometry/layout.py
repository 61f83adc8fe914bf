"""Where each block of a hierarchical matrix lies in memory.

A matrix on the pattern is one contiguous `(rows, width)` tensor. Rows lie level by level and node by node.
A row holds its entries on its node's path (the ancestors' knots, then the node's own), and zeros after them.
Nodes of a level have equally many knots; spare rows are states of zero variance.

A batch of matrices is a forest: the same tree side by side, so that no operation has a batch axis.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.base.arrays import constant, wants_gradient
from torchffbs.geometry.pieces import Piece

# Numbers in the path matrices of one piece. On a CPU they should stay in the cache, and be small enough for
# the allocator to reuse; an accelerator wants few, large calls.
_PIECE_SIZE = {"cpu": 3 * 2**17}
_ACCELERATOR_PIECE_SIZE = 2**25
# Entries of a covariance that are evaluated at a time, for the same reasons.
_CHUNK_SIZE = {"cpu": 2**17}
_ACCELERATOR_CHUNK_SIZE = 2**24
_KEPT_LISTS = 4  # the index lists of so many structures of E are always kept
_KEPT_ENTRIES = 2**22  # more are kept while they have so many entries in all
_CHECKSUM_ENTRIES = 2**12  # about so many entries of a structure are read for its checksum, which keeps that quick

Lists = TypeVar("Lists")


class Level(NamedTuple):
    """The nodes at one depth of the forest."""

    start: int  # first row
    nodes: int
    siblings: int  # nodes that share a parent
    knots: int  # rows of a node
    above: int  # knots of a node's ancestors

    @property
    def stop(self) -> int:
        """The row after the level's last."""
        return self.start + self.nodes * self.knots

    @property
    def path(self) -> int:
        """The knots on a node's path: its ancestors' and its own."""
        return self.above + self.knots


class Pairing(NamedTuple):
    """The locations of a run of rows, in groups that share their columns. -1 marks an entry that is always zero."""

    rows: Tensor  # (groups, p)
    columns: Tensor  # (groups, q)


class Layout:
    """The rows of `trees` copies of one tree, and the index tensors that go with them.

    Args:
        shape: `(siblings, knots)` for each level.
        members: The location in each row of one tree, or -1 in a spare row.
        trees: The size of the batch.
        device: Where the index tensors live.
    """

    _room = 0  # the structures of E that `make_room` asked to keep

    def __init__(self, shape: Sequence[tuple[int, int]], members: np.ndarray, trees: int, device: torch.device) -> None:
        self.members = members
        self.trees = trees
        self.device = device
        self.size = int((members >= 0).sum())  # the states of one tree
        self.levels = _levels(shape, trees)
        deepest = self.levels[-1]
        self.rows = deepest.stop
        self.width = deepest.path
        self.leaves = deepest.nodes
        self._lists: list[tuple[tuple, np.ndarray, Any]] = []  # (key, indices, lists), the latest first

    def make_room(self, structures: int) -> None:
        """Keep the index lists of so many structures from now on, as far as they are small."""
        self._room = structures

    def index_lists(self, make: Callable[..., Lists], indices: np.ndarray, *options: object) -> Lists:
        """`make(self, indices, *options)`, for the `(2, nnz)` structure of an evolution. The latest are kept."""
        key = (make, options, checksum(indices))
        cached = self._lists
        for entry in cached:
            entry_key, entry_indices, lists = entry
            if entry_key == key and np.array_equal(entry_indices, indices):
                # Always a new list, which no other thread sees half changed.
                others = [other for other in cached if other is not entry]
                self._lists = [entry, *others]
                return lists
        lists = make(self, indices, *options)
        entries_per_structure = max(self.rows, self.trees * indices.shape[1])
        affordable = _KEPT_ENTRIES // entries_per_structure
        room = max(_KEPT_LISTS, min(self._room, affordable))
        self._lists = [(key, indices.copy(), lists), *self._lists[: room - 1]]
        return lists

    @property
    def one_tree(self) -> "Layout":
        """The layout of a single one of the trees."""
        return self if self.trees == 1 else self._one_of_many

    @cached_property
    def _one_of_many(self) -> "Layout":
        shape = [(level.siblings, level.knots) for level in self.levels]
        return Layout(shape, self.members, trees=1, device=self.device)

    @cached_property
    def roots(self) -> tuple[Piece, ...]:
        """The top pieces; following their children visits every node, a subtree at a time."""
        return tuple(piece for _, piece in self._pieces(depth=0, first_parent=0, parents=self.trees))

    @cached_property
    def whole_levels(self) -> tuple[Piece, ...]:
        """Each level as one piece, without its children."""
        return tuple(self._piece(level, first_node=0, nodes=level.nodes, children=()) for level in self.levels)

    def _piece(self, level: Level, first_node: int, nodes: int, children: tuple[tuple[slice, Piece], ...]) -> Piece:
        """The piece for a run of a level's nodes, which must be whole sets of siblings."""
        return Piece(
            start=level.start + first_node * level.knots,
            parents=nodes // level.siblings,
            nodes=nodes,
            knots=level.knots,
            above=level.above,
            width=self.width,
            children=children,
        )

    def _pieces(self, depth: int, first_parent: int, parents: int) -> tuple[tuple[slice, Piece], ...]:
        """The children of a run of parents, in pieces of a size that suits the device, each with its parents' slice."""
        if depth == len(self.levels):
            return ()
        level = self.levels[depth]
        is_leaf = depth == len(self.levels) - 1
        rows_per_node = level.knots if is_leaf else level.path  # a leaf hands no path matrix down
        numbers_per_parent = level.siblings * level.path * rows_per_node
        piece_size = _PIECE_SIZE.get(self.device.type, _ACCELERATOR_PIECE_SIZE)
        piece_count = math.ceil(parents * numbers_per_parent / piece_size)
        parents_per_piece = math.ceil(parents / piece_count)
        pieces = []
        for start in range(0, parents, parents_per_piece):
            stop = min(start + parents_per_piece, parents)
            first_node = (first_parent + start) * level.siblings
            nodes = (stop - start) * level.siblings
            children = self._pieces(depth + 1, first_parent=first_node, parents=nodes)
            pieces.append((slice(start, stop), self._piece(level, first_node, nodes, children)))
        return tuple(pieces)

    # What the index lists are made from, on the host.

    @cached_property
    def depth_of_row(self) -> np.ndarray:
        """The level of each row."""
        counts = [level.nodes * level.knots for level in self.levels]
        return np.repeat(np.arange(len(counts), dtype=np.int16), counts)

    @cached_property
    def leaf_of_row(self) -> np.ndarray:
        """The first leaf under each row's node."""
        by_level = []
        for level in self.levels:
            leaves_per_node = self.leaves // level.nodes
            first_leaves = np.arange(0, self.leaves, leaves_per_node, dtype=np.int32)
            by_level.append(np.repeat(first_leaves, level.knots))
        return np.concatenate(by_level)

    @cached_property
    def column_of_row(self) -> np.ndarray:
        """The column that holds each row's diagonal entry, and its descendants' entries against it."""
        by_level = [np.tile(np.arange(level.above, level.path), level.nodes) for level in self.levels]
        return np.concatenate(by_level)

    @property
    def depth_first(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's rank when a node comes just before its subtree, and the rank at which that subtree ends."""
        ranks = []
        ends = []
        subtree_size = self.rows // self.trees
        starts = np.arange(self.trees) * subtree_size
        for level in self.levels:
            subtree_size //= level.siblings
            starts = (starts[:, None] + subtree_size * np.arange(level.siblings)).ravel()
            ranks.append((starts[:, None] + np.arange(level.knots)).ravel())
            ends.append(np.repeat(starts + subtree_size, level.knots))
            # What follows a node's own knots is shared among its children.
            starts = starts + level.knots
            subtree_size -= level.knots
        return np.concatenate(ranks), np.concatenate(ends)

    @cached_property
    def forest_rows(self) -> np.ndarray:
        """`(trees, rows of one tree)`: where each tree's rows lie in the forest."""
        by_level = [np.arange(level.start, level.stop).reshape(self.trees, -1) for level in self.levels]
        return np.hstack(by_level)

    @cached_property
    def row_of_state(self) -> np.ndarray:
        """`(trees, n)`: the row of each location."""
        is_location = self.members >= 0
        row_in_tree = np.empty(self.size, np.int64)
        row_in_tree[self.members[is_location]] = np.flatnonzero(is_location)
        return self.forest_rows[:, row_in_tree]

    @cached_property
    def leaf_paths(self) -> np.ndarray:
        """`(leaves, width)`: the rows on each leaf's path."""
        paths = np.empty((self.leaves, self.width), np.int32)
        for level in self.levels:
            knots = np.arange(level.start, level.stop).reshape(level.nodes, 1, level.knots)
            paths_by_node = paths.reshape(level.nodes, -1, self.width)  # a view
            paths_by_node[..., level.above : level.path] = knots
        return paths

    # Index tensors.

    @cached_property
    def diagonal(self) -> Tensor:
        """Flat positions of the diagonal in a `(rows, width)` matrix."""
        return constant(np.arange(self.rows) * self.width + self.column_of_row, self.device)

    @property
    def chunk_size(self) -> int:
        """How many entries of a covariance to evaluate at a time."""
        return _CHUNK_SIZE.get(self.device.type, _ACCELERATOR_CHUNK_SIZE)

    @cached_property
    def pairings(self) -> tuple[Pairing, ...]:
        """All rows of a single tree, in order: the top levels that fit in a chunk together, then level by level."""
        paths = self.members[self.leaf_paths].astype(np.int64)
        top_levels = [level for level in self.levels if level.stop * self.width <= self.chunk_size]
        pairings = []
        lower_levels = self.levels
        if len(top_levels) > 1:
            pairings.append(self._top_pairing(top_levels, paths))
            lower_levels = self.levels[len(top_levels) :]
        for level in lower_levels:
            leaves_per_node = self.leaves // level.nodes
            columns = paths[::leaves_per_node, : level.path]
            rows = columns[:, level.above :]
            pairings.append(Pairing(constant(rows, self.device), constant(columns, self.device)))
        return tuple(pairings)

    def _top_pairing(self, top_levels: list[Level], paths: np.ndarray) -> Pairing:
        """One pairing for several top levels. Their nodes differ in shape, so each row is a group.

        `paths` holds the `(leaves, width)` locations on each leaf's path.
        """
        top_rows = slice(top_levels[-1].stop)
        longest = top_levels[-1].path
        length_by_depth = np.array([level.path for level in top_levels])
        is_on_path = np.arange(longest) < length_by_depth[self.depth_of_row[top_rows], None]
        columns = np.where(is_on_path, paths[self.leaf_of_row[top_rows], :longest], -1)
        rows = self.members[top_rows, None].astype(np.int64)
        return Pairing(constant(rows, self.device), constant(columns, self.device))

    @cached_property
    def parent_paths(self) -> Tensor:
        """The rows on the path of each parent of leaves, flat."""
        leaves = self.levels[-1]
        paths = self.leaf_paths[:: leaves.siblings, : leaves.above]
        return constant(paths.ravel(), self.device)

    @cached_property
    def inner_paths(self) -> Tensor:
        """The rows on the path of each node above the leaves, flat, level by level."""
        by_level = [self.leaf_paths[:: self.leaves // level.nodes, : level.path].ravel() for level in self.levels[:-1]]
        return constant(np.concatenate(by_level), self.device)

    @cached_property
    def real(self) -> Tensor:
        """`(rows,)`: whether a row is a location, not a spare."""
        real = np.empty(self.rows, bool)
        real[self.forest_rows] = self.members >= 0
        return constant(real, self.device)

    @cached_property
    def _rows(self) -> Tensor:
        """`(trees * n,)`: the row of each state."""
        return constant(self.row_of_state.ravel(), self.device)

    @cached_property
    def _states(self) -> Tensor:
        """`(rows,)`: the state in each row, among the `trees * n` of the forest."""
        # A spare row repeats a state of its own tree. Nothing reads it, and it is as finite as the rest.
        states = np.empty(self.rows, np.int64)
        tree_offsets = self.size * np.arange(self.trees)[:, None]
        states[self.forest_rows] = np.maximum(self.members, 0) + tree_offsets
        return constant(states, self.device)

    @cached_property
    def tree_of_row(self) -> Tensor:
        """`(rows,)`: the batch entry of each row."""
        with torch.inference_mode(False):
            return self._states // self.size

    def to_rows(self, x: Tensor) -> Tensor:
        """`(trees, n, ...)` in the user's order to `(rows, ...)`."""
        return x.flatten(0, 1).index_select(0, self._states)

    def to_states(self, x: Tensor) -> Tensor:
        """`(rows, ...)` to `(trees, n, ...)` in the user's order."""
        return x.index_select(0, self._rows).unflatten(0, (self.trees, self.size))

    def steps_to_rows(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """`(k, trees * n, c)` in the user's order to `(k, rows, c)`, in the memory of any contiguous `out`."""
        return _select(x, self._states, out)

    def steps_to_states(self, x: Tensor) -> Tensor:
        """`(k, rows, c)` to `(k, trees * n, c)` in the user's order."""
        return _select(x, self._rows)

    def to_forest(self, x: Tensor) -> Tensor:
        """`(trees, rows of one tree, width)` to `(rows, width)`."""
        if self.trees == 1:
            return x[0]
        parts = x.split([level.nodes * level.knots // self.trees for level in self.levels], 1)
        return torch.cat([part.flatten(0, 1) for part in parts])

    def to_trees(self, x: Tensor) -> Tensor:
        """`(rows, width)` to `(trees, rows of one tree, width)`."""
        if self.trees == 1:
            return x[None]
        parts = x.split([level.nodes * level.knots for level in self.levels])
        return torch.cat([part.unflatten(0, (self.trees, -1)) for part in parts], 1)


def _levels(shape: Sequence[tuple[int, int]], trees: int) -> list[Level]:
    """The levels of a forest of `trees` trees, each of which has `(siblings, knots)` at every level."""
    levels = []
    start = 0
    nodes = trees
    above = 0
    for siblings, knots in shape:
        nodes *= siblings
        level = Level(start=start, nodes=nodes, siblings=siblings, knots=knots, above=above)
        levels.append(level)
        start = level.stop
        above = level.path
    return levels


def _select(x: Tensor, index: Tensor, out: Tensor | None = None) -> Tensor:
    """`x[:, index]` for three axes, in the forms that torch does fastest. Any `out` is contiguous, and gets it."""
    steps, _, columns = x.shape
    if wants_gradient(x, out) or x.dtype not in (torch.float32, torch.float64):
        selected = x[..., 0].gather(1, index.expand(steps, -1))[..., None] if columns == 1 else x.index_select(1, index)
        return selected if out is None else out.copy_(selected)
    if out is None:
        out = allocate(x, steps, len(index), columns)
    if columns == 1:
        torch.gather(x[..., 0], 1, index.expand(steps, -1), out=out[..., 0])
    elif steps == 1:
        torch.index_select(x[0], 0, index, out=out[0])
    else:
        torch.index_select(x, 1, index, out=out)
    return out


def checksum(indices: np.ndarray) -> int:
    """A quick number that is the same for equal `(2, nnz)` structures, and seldom for others."""
    stride = max(1, indices.shape[1] // _CHECKSUM_ENTRIES)
    rows, columns = indices[:, ::stride].astype(np.int64)
    return int((rows + 1) @ (columns + 1) ** 2)
