"""Where each block of a hierarchical matrix lies in memory.

A matrix on the pattern is one contiguous `(rows, width)` tensor. Rows lie level by level and node by node.
A row holds its entries on its node's path (the ancestors' knots, then the node's own), and zeros after them.
Nodes of a level have equally many knots; spare rows are states of zero variance.

A batch of matrices is a forest: the same tree side by side, so that no operation has a batch axis.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import constant

# Numbers in the path matrices of one piece. On a CPU they should stay in the cache, and be small enough for
# the allocator to reuse; an accelerator wants few, large calls.
_PIECE_SIZE = {"cpu": 3 * 2**17}
_ACCELERATOR_PIECE_SIZE = 2**25
# Entries of a covariance that are evaluated at a time, for the same reasons.
_CHUNK_SIZE = {"cpu": 2**17}
_ACCELERATOR_CHUNK_SIZE = 2**24
# The index lists of so many structures of E are always kept, and more while they have so many entries in all.
_KEPT_LISTS = 4
_KEPT_ENTRIES = 2**22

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
        return self.start + self.nodes * self.knots

    @property
    def path(self) -> int:
        return self.above + self.knots


class Pairing(NamedTuple):
    """The locations of a run of rows, in groups that share their columns. -1 marks an entry that is always zero."""

    rows: Tensor  # (groups, p)
    columns: Tensor  # (groups, q)


@dataclass(frozen=True, slots=True)
class Piece:
    """Neighbouring nodes of one level, which an operation treats in one set of calls.

    With `v` a node's knots, `A` its ancestors' and `P = (A, v)`, the methods are views of a matrix `X`.
    `children` pairs a slice of these nodes with the piece that holds their children.
    """

    start: int
    parents: int
    nodes: int
    knots: int
    above: int
    width: int
    children: tuple[tuple[slice, "Piece"], ...]

    def _view(self, x: Tensor, groups: int, rows: int, first: int, columns: int) -> Tensor:
        offset = x.storage_offset() + self.start * self.width + first
        return x.as_strided((groups, rows, columns), (rows * self.width, self.width, 1), offset)

    def rows(self, x: Tensor) -> Tensor:
        """`X[v, P]` for each node."""
        return self._view(x, self.nodes, self.knots, 0, self.above + self.knots)

    def left(self, x: Tensor) -> Tensor:
        """`X[v, A]` for each node."""
        return self._view(x, self.nodes, self.knots, 0, self.above)

    def own(self, x: Tensor) -> Tensor:
        """`X[v, v]` for each node."""
        return self._view(x, self.nodes, self.knots, self.above, self.knots)

    def stacked(self, x: Tensor) -> Tensor:
        """`X[v, A]` with siblings' rows stacked, for each parent."""
        return self._view(x, self.parents, self.nodes // self.parents * self.knots, 0, self.above)

    def entries(self, vector: Tensor) -> Tensor:
        """A contiguous `(rows,)` vector as a column for each node."""
        offset = vector.storage_offset() + self.start
        return vector.as_strided((self.nodes, self.knots, 1), (self.knots, 1, 1), offset)

    def by_node(self, block: Tensor) -> Tensor:
        """Split siblings' stacked rows."""
        return block.view(self.nodes, self.knots, self.above)

    def by_parent(self, block: Tensor) -> Tensor:
        """Stack siblings' rows."""
        return block.view(self.parents, self.nodes // self.parents * self.knots, self.above)

    def extend(self, path: Tensor, left: Tensor | None, own: Tensor, upper: Tensor | None = None) -> Tensor:
        """Each node's `M[P, P]`, from `M[A, A]`, `M[v, A]`, `M[v, v]` and `M[A, v]'`; `None` is zero."""
        a, p = self.above, self.above + self.knots
        siblings = self.nodes // self.parents
        out = path.new_empty(self.nodes, p, p)
        corner = out.as_strided((siblings, self.parents, a, a), (p * p, siblings * p * p, p, 1))
        corner.copy_(path)
        out.as_strided((self.nodes, self.knots, self.knots), (p * p, p, 1), a * p + a).copy_(own)
        for block, strides, offset in ((left, (p * p, p, 1), a * p), (upper, (p * p, 1, p), a)):
            target = out.as_strided((self.nodes, self.knots, a), strides, offset)
            if block is None:
                target.zero_()
            else:
                target.copy_(block)
        return out


class Layout:
    """The rows of `trees` copies of one tree, and the index tensors that go with them.

    Args:
        shape: `(siblings, knots)` for each level.
        members: The location in each row of one tree, or -1 in a spare row.
        trees: The size of the batch.
        device: Where the index tensors live.
    """

    _room = 0

    def __init__(self, shape: Sequence[tuple[int, int]], members: np.ndarray, trees: int, device: torch.device) -> None:
        self.members, self.trees, self.device = members, trees, device
        self.size = int((members >= 0).sum())
        self.levels: list[Level] = []
        start, nodes, above = 0, trees, 0
        for siblings, knots in shape:
            nodes *= siblings
            self.levels.append(Level(start, nodes, siblings, knots, above))
            start, above = self.levels[-1].stop, above + knots
        self.rows, self.width = start, above
        self.leaves = nodes
        self._lists: list[tuple[tuple, np.ndarray, Any]] = []

    def make_room(self, structures: int) -> None:
        """Keep the index lists of so many structures from now on, as far as they are small."""
        self._room = structures

    def index_lists(self, make: Callable[..., Lists], indices: np.ndarray, *options: object) -> Lists:
        """`make(self, indices, *options)`, for the `(2, nnz)` structure of an evolution. The latest are kept."""
        key, kept = (make, options, checksum(indices)), self._lists
        for entry in kept:
            if entry[0] == key and np.array_equal(entry[1], indices):
                # Always a new list, which no other thread sees half changed.
                self._lists = [entry, *(other for other in kept if other is not entry)]
                return entry[2]
        lists = make(self, indices, *options)
        room = max(_KEPT_LISTS, min(self._room, _KEPT_ENTRIES // max(self.rows, self.trees * indices.shape[1])))
        self._lists = [(key, indices.copy(), lists), *self._lists[: room - 1]]
        return lists

    @property
    def one_tree(self) -> "Layout":
        """The layout of a single one of the trees."""
        return self if self.trees == 1 else self._one_of_many

    @cached_property
    def _one_of_many(self) -> "Layout":
        return Layout([(level.siblings, level.knots) for level in self.levels], self.members, 1, self.device)

    @cached_property
    def roots(self) -> tuple[Piece, ...]:
        """The top pieces; following their children visits every node, a subtree at a time."""
        return tuple(piece for _, piece in self._pieces(0, 0, self.trees))

    @cached_property
    def whole_levels(self) -> tuple[Piece, ...]:
        """Each level as one piece, without its children."""
        return tuple(
            Piece(v.start, v.nodes // v.siblings, v.nodes, v.knots, v.above, self.width, ()) for v in self.levels
        )

    def _pieces(self, depth: int, first: int, parents: int) -> tuple[tuple[slice, Piece], ...]:
        if depth == len(self.levels):
            return ()
        level = self.levels[depth]
        is_leaf = depth == len(self.levels) - 1
        cost = level.siblings * level.path * (level.knots if is_leaf else level.path)
        count = math.ceil(parents * cost / _PIECE_SIZE.get(self.device.type, _ACCELERATOR_PIECE_SIZE))
        step = math.ceil(parents / count)
        pieces = []
        for low in range(0, parents, step):
            taken = min(step, parents - low)
            node, nodes = (first + low) * level.siblings, taken * level.siblings
            children = self._pieces(depth + 1, node, nodes)
            start = level.start + node * level.knots
            piece = Piece(start, taken, nodes, level.knots, level.above, self.width, children)
            pieces.append((slice(low, low + taken), piece))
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
        firsts = [np.arange(0, self.leaves, self.leaves // level.nodes, dtype=np.int32) for level in self.levels]
        return np.concatenate([np.repeat(f, lv.knots) for f, lv in zip(firsts, self.levels, strict=True)])

    @cached_property
    def column_of_row(self) -> np.ndarray:
        """The column that holds each row's diagonal entry, and its descendants' entries against it."""
        return np.concatenate([np.tile(np.arange(v.above, v.path), v.nodes) for v in self.levels])

    @property
    def depth_first(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's rank when a node comes just before its subtree, and the rank at which that subtree ends."""
        ranks, ends = [], []
        firsts, size = np.arange(self.trees) * (self.rows // self.trees), self.rows // self.trees
        for level in self.levels:
            size //= level.siblings
            firsts = (firsts[:, None] + size * np.arange(level.siblings)).ravel()
            ranks.append((firsts[:, None] + np.arange(level.knots)).ravel())
            ends.append(np.repeat(firsts + size, level.knots))
            firsts, size = firsts + level.knots, size - level.knots
        return np.concatenate(ranks), np.concatenate(ends)

    @cached_property
    def forest_rows(self) -> np.ndarray:
        """`(trees, rows of one tree)`: where each tree's rows lie in the forest."""
        return np.hstack([np.arange(v.start, v.stop).reshape(self.trees, -1) for v in self.levels])

    @cached_property
    def row_of_state(self) -> np.ndarray:
        """`(trees, n)`: the row of each location."""
        rows = np.empty(self.size, np.int64)
        rows[self.members[self.members >= 0]] = np.flatnonzero(self.members >= 0)
        return self.forest_rows[:, rows]

    @cached_property
    def leaf_paths(self) -> np.ndarray:
        """`(leaves, width)`: the rows on each leaf's path."""
        paths = np.empty((self.leaves, self.width), np.int32)
        for level in self.levels:
            knots = np.arange(level.start, level.stop).reshape(level.nodes, 1, level.knots)
            paths.reshape(level.nodes, -1, self.width)[..., level.above : level.path] = knots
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
        top = [level for level in self.levels if level.stop * self.width <= self.chunk_size]
        top = top if len(top) > 1 else []
        found = []
        if top:  # their nodes differ in shape, so each row is a group
            rows, last = slice(top[-1].stop), top[-1].path
            lengths = np.array([level.path for level in top])[self.depth_of_row[rows], None]
            columns = np.where(np.arange(last) < lengths, paths[self.leaf_of_row[rows], :last], -1)
            found.append((self.members[rows, None].astype(np.int64), columns))
        for level in self.levels[len(top) :]:
            columns = paths[:: self.leaves // level.nodes, : level.path]
            found.append((columns[:, level.above :], columns))
        return tuple(Pairing(*(constant(index, self.device) for index in pair)) for pair in found)

    @cached_property
    def parent_paths(self) -> Tensor:
        """The rows on the path of each parent of leaves, flat."""
        leaves = self.levels[-1]
        return constant(self.leaf_paths[:: leaves.siblings, : leaves.above].ravel(), self.device)

    @cached_property
    def real(self) -> Tensor:
        """`(rows,)`: whether a row is a location, not a spare."""
        real = np.empty(self.rows, bool)
        real[self.forest_rows] = self.members >= 0
        return constant(real, self.device)

    @cached_property
    def _rows(self) -> Tensor:
        return constant(self.row_of_state.ravel(), self.device)

    @cached_property
    def _states(self) -> Tensor:
        # A spare row repeats a state of its own tree. Nothing reads it, and it is as finite as the rest.
        states = np.empty(self.rows, np.int64)
        states[self.forest_rows] = np.maximum(self.members, 0) + self.size * np.arange(self.trees)[:, None]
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

    def steps_to_rows(self, x: Tensor) -> Tensor:
        """`(k, trees * n, c)` in the user's order to `(k, rows, c)`."""
        return _select(x, self._states)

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


def _select(x: Tensor, index: Tensor) -> Tensor:
    """`x[:, index]` for three axes, in the forms that torch does fastest."""
    if x.shape[2] == 1:
        return x[..., 0].gather(1, index.expand(len(x), -1))[..., None]
    return x[0].index_select(0, index)[None] if len(x) == 1 else x.index_select(1, index)


def checksum(indices: np.ndarray) -> int:
    """A quick number that is the same for equal `(2, nnz)` structures, and seldom for others."""
    rows, columns = indices[:, :: max(1, indices.shape[1] // 2**12)].astype(np.int64)
    return int((rows + 1) @ (columns + 1) ** 2)
