"""Index lists for the forecast with a sparse evolution, made once for each sparsity structure.

With `F = E L`, a block `F[i, w]` is *own* if the node `w` is on the path of row `i`, and *foreign* otherwise.
A term of `(F F')[i, j]` on the pattern either comes from a node on the path of `i`, and is then part of a dense
product, or pairs two foreign blocks. A local `E` has few foreign blocks, and few such pairs.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from torch import Tensor

from torchffbs.base.arrays import constant
from torchffbs.blocks.portable.sparse import Structure, index_tensor
from torchffbs.geometry.layout import Layout, Level

_PAIRS_PER_CHUNK = 2**21  # bounds the memory that the pairs' products take at a time
_DENSE_PAIRS = 0.5  # past this many pairs for each entry of a dense E, the dense products are the faster
_FEW_PAIRS = 2**20  # so many are listed however small E is


@dataclass(frozen=True)
class Pairs:
    """Pairs of foreign blocks: `structure` has a row for each block of `blocks`, and a column for any."""

    blocks: slice
    structure: Structure
    targets: Tensor  # where each pair's product is added, in a flat matrix on the pattern


@dataclass(frozen=True)
class ForeignLevel:
    """The foreign blocks in the columns of one level."""

    columns: slice
    structure: Structure  # times `L[:, columns]`, it gives the blocks
    entries: Tensor  # the entry of `E` behind each value of `structure`
    pairs: list[Pairs]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of blocks, and the knots of each."""
        return self.structure.shape[0], self.columns.stop - self.columns.start


@dataclass(frozen=True)
class ForeignBlocks:
    """The foreign blocks of all levels. Their numbers lie in one flat tensor, level by level and block by block."""

    levels: list[ForeignLevel]  # those that have any
    positions: Tensor  # where each number would lie in a matrix on the pattern, if its block were its row's own
    upper_sources: Tensor  # the numbers of the blocks whose row is an ancestor of their node
    upper_targets: Tensor  # where these lie, transposed, in a matrix on the pattern

    def by_level(self, numbers: Tensor) -> list[Tensor]:
        """A `(blocks, knots)` view of the flat numbers for each of `levels`."""
        parts = numbers.split([math.prod(level.shape) for level in self.levels])
        return [part.view(level.shape) for part, level in zip(parts, self.levels, strict=True)]


class _LevelBlocks(NamedTuple):
    """The foreign blocks `F[i, w]` whose nodes lie in one level, sorted by node and then by the row's depth-first rank.

    In this order, a block's *partners* (itself, its node's later rows, and their descendants) lie in one run.
    """

    rows: np.ndarray  # i
    nodes: np.ndarray  # w, as numbered within the level
    partners: np.ndarray  # how many partners each block has
    starts: np.ndarray  # (blocks + 1,): where each block's part of `entries` starts
    entries: np.ndarray  # the entries of E that add to the blocks


class Plan:
    """All index lists of the forecast in PyTorch, for one structure of `E` on one layout.

    Args:
        layout: The forest.
        indices: `(2, nnz)` rows and columns of one tree's `E`, in the user's order.

    Attributes:
        structure: The structure of `E` on the whole forest.
        order: Picks the values of `structure` from flat `(trees, nnz)` values.
        within_leaves: The structure of the entries whose row and column lie in one leaf.
        within_leaves_entries: The places of those entries among all.
        foreign: The foreign blocks, or `None` where the dense products are the faster.
    """

    def __init__(self, layout: Layout, indices: np.ndarray) -> None:
        rows = layout.row_of_state[:, indices[0]].ravel()
        columns = layout.row_of_state[:, indices[1]].ravel()
        count = len(rows)
        matrix = scipy.sparse.csr_array((np.arange(count), (rows, columns)), (layout.rows, layout.rows))
        matrix.sort_indices()  # torch requires it, and SciPy 1.13.0 leaves them as they come
        self.structure = Structure(matrix.indptr, matrix.indices, layout.rows, layout.device)
        self.order = index_tensor(matrix.data, count, layout.device)

        # From here on, the entries are in the order of `structure`.
        rows = np.repeat(np.arange(layout.rows, dtype=np.int32), np.diff(matrix.indptr))
        columns = matrix.indices
        first_leaf_row = layout.levels[-1].start
        is_within_leaf = np.minimum(rows, columns) >= first_leaf_row
        is_within_leaf &= layout.leaf_of_row[rows] == layout.leaf_of_row[columns]
        starts = np.concatenate([[0], is_within_leaf.cumsum()])[matrix.indptr]
        self.within_leaves = Structure(starts, columns[is_within_leaf], layout.rows, layout.device)
        self.within_leaves_entries = index_tensor(np.flatnonzero(is_within_leaf), len(rows), layout.device)
        self.foreign = _foreign_blocks(layout, rows, columns)


def _foreign_blocks(layout: Layout, rows: np.ndarray, columns: np.ndarray) -> ForeignBlocks | None:
    """The foreign blocks for the entries of `E`; or `None` if they make too many pairs."""
    depth, leaf = layout.depth_of_row, layout.leaf_of_row
    ranks, ends = layout.depth_first
    subtree_sizes = ends - ranks

    # Only an entry whose column is off its row's path can make foreign blocks.
    off_path = np.flatnonzero((leaf[rows] != leaf[columns]) | (depth[rows] < depth[columns]))
    row_depth = depth[rows[off_path]]
    row_leaf = leaf[rows[off_path]]
    column_depth = depth[columns[off_path]]
    column_leaf = leaf[columns[off_path]]

    pairs_left = max(_DENSE_PAIRS * layout.trees * layout.size**2, _FEW_PAIRS)
    by_level = {}
    for level_depth, level in enumerate(layout.levels):
        # An entry adds to a foreign block here if its column's path has a node in this level that its row's lacks.
        leaves_per_node = layout.leaves // level.nodes
        column_node = column_leaf // leaves_per_node
        row_lacks_node = (row_depth < level_depth) | (row_leaf // leaves_per_node != column_node)
        chosen = np.flatnonzero((column_depth >= level_depth) & row_lacks_node)
        if not len(chosen):
            continue
        blocks = _group_into_blocks(off_path[chosen], column_node[chosen], rows, ranks, subtree_sizes)
        pairs_left -= blocks.partners.sum()
        if pairs_left < 0:
            return None
        by_level[level] = blocks
    return _list_blocks(layout, by_level, columns)


def _group_into_blocks(
    entries: np.ndarray, nodes: np.ndarray, row_of_entry: np.ndarray, ranks: np.ndarray, subtree_sizes: np.ndarray
) -> _LevelBlocks:
    """Make one block of all the entries that share a row and a foreign node.

    Args:
        entries: The entries of `E` that add to one level's foreign blocks.
        nodes: The foreign node of each of them.
        row_of_entry: The row of every entry of `E`.
        ranks: The depth-first rank of every row of the forest.
        subtree_sizes: For every row of the forest, how many ranks lie from its own to the end of its subtree.
    """
    num_rows = len(ranks)
    keys = nodes.astype(np.int64) * num_rows + ranks[row_of_entry[entries]]
    order = keys.argsort(kind="stable")
    entries = entries[order]
    keys = keys[order]

    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    keys = keys[starts]
    rows = row_of_entry[entries[starts]].astype(np.int64)
    partners = np.searchsorted(keys, keys + subtree_sizes[rows]) - np.arange(len(keys))
    return _LevelBlocks(
        rows=rows, nodes=keys // num_rows, partners=partners, starts=np.append(starts, len(entries)), entries=entries
    )


def _list_blocks(layout: Layout, by_level: dict[Level, _LevelBlocks], column_of_entry: np.ndarray) -> ForeignBlocks:
    """The index tensors for the foreign blocks. `column_of_entry` has the column of every entry of `E`."""
    width, device = layout.width, layout.device
    matrix_size = layout.rows * width
    levels = []
    positions = [np.empty(0, np.int64)]
    is_upper = [np.empty(0, bool)]
    upper_targets = [np.empty(0, np.int64)]
    for level, blocks in by_level.items():
        levels.append(
            ForeignLevel(
                columns=slice(level.above, level.path),
                structure=Structure(blocks.starts, column_of_entry[blocks.entries], layout.rows, device),
                entries=index_tensor(blocks.entries, matrix_size, device),
                pairs=_list_pairs(layout, blocks),
            )
        )
        knots = np.arange(level.knots)
        first_positions = blocks.rows * width + level.above
        positions.append((first_positions[:, None] + knots).ravel())

        # A block F[i, w] whose row is an ancestor of its node has a place on the pattern once it is transposed.
        upper = _row_is_ancestor(layout, level, blocks)
        is_upper.append(upper.repeat(level.knots))
        target_rows = level.start + blocks.nodes[upper, None] * level.knots + knots
        target_columns = layout.column_of_row[blocks.rows[upper], None]
        upper_targets.append((target_rows * width + target_columns).ravel())

    return ForeignBlocks(
        levels=levels,
        positions=constant(np.concatenate(positions), device),
        upper_sources=constant(np.flatnonzero(np.concatenate(is_upper)), device),
        upper_targets=constant(np.concatenate(upper_targets), device),
    )


def _row_is_ancestor(layout: Layout, level: Level, blocks: _LevelBlocks) -> np.ndarray:
    """For each block, whether its row lies in a higher level and has the block's node below it."""
    leaves_per_node = np.array([layout.leaves // other.nodes for other in layout.levels])
    leaves_under_row = leaves_per_node[layout.depth_of_row[blocks.rows]]
    first_leaf_of_node = blocks.nodes * (layout.leaves // level.nodes)
    leaf_offset = first_leaf_of_node - layout.leaf_of_row[blocks.rows]
    return (blocks.rows < level.start) & (leaf_offset >= 0) & (leaf_offset < leaves_under_row)


def _list_pairs(layout: Layout, blocks: _LevelBlocks) -> list[Pairs]:
    """The pairs of each block with its partners, in chunks of about `_PAIRS_PER_CHUNK`."""
    num_blocks = len(blocks.rows)
    first_pair = np.concatenate([[0], blocks.partners.cumsum()])
    chunk_starts = np.searchsorted(first_pair, np.arange(0, first_pair[-1], _PAIRS_PER_CHUNK))
    chunks = []
    for low, high in pairwise(np.unique([*chunk_starts, num_blocks])):
        counts = blocks.partners[low:high]
        starts = first_pair[low : high + 1] - first_pair[low]
        # The partners of each block count up from the block itself.
        partners = np.arange(starts[-1]) + np.repeat(np.arange(low, high) - starts[:-1], counts)
        # A pair adds to the partner's row, in the column of the block's row.
        columns = layout.column_of_row[blocks.rows[low:high]]
        targets = blocks.rows[partners] * layout.width + np.repeat(columns, counts)
        structure = Structure(starts, partners, num_blocks, layout.device)
        chunks.append(Pairs(blocks=slice(low, high), structure=structure, targets=constant(targets, layout.device)))
    return chunks
