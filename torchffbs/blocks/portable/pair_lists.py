"""Index lists for the forecast with a sparse evolution, made once for each sparsity structure.

With `F = E L`, a block `F[i, w]` is *own* if the node `w` is on the path of row `i`, and *foreign* otherwise.
A term of `(F F')[i, j]` on the pattern either comes from a node on the path of `i`, and is then part of a dense
product, or pairs two foreign blocks. A local `E` has few foreign blocks, and few such pairs.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse
from torch import Tensor

from torchffbs.base.arrays import constant
from torchffbs.blocks.portable.sparse import Structure, index_tensor
from torchffbs.geometry.layout import Layout, Level

_PAIRS_PER_CHUNK = 2**21
# Past this many pairs for each entry of a dense E, the dense products are the faster.
_DENSE_PAIRS = 0.5
_FEW_PAIRS = 2**20


@dataclass(frozen=True)
class Pairs:
    """Pairs of foreign blocks: `structure` has a row for each block of `blocks`, and a column for any."""

    blocks: slice
    structure: Structure
    targets: Tensor  # where each pair's product is added, in a flat matrix on the pattern


@dataclass(frozen=True)
class ForeignBlocks:
    """The foreign blocks in the columns of one level."""

    columns: slice
    structure: Structure  # times `L[:, columns]`, it gives the blocks
    entries: Tensor  # the entry of `E` behind each value of `structure`
    positions: Tensor  # flat `(blocks, knots)`: where each block would lie if it were its row's own
    upper_sources: Tensor  # flat positions in the blocks of those whose row is an ancestor of their node
    upper_targets: Tensor  # where these lie, transposed, in a matrix on the pattern
    pairs: list[Pairs]


class Plan:
    """All index lists for one structure of `E` on one layout.

    Args:
        layout: The forest.
        indices: `(2, nnz)` rows and columns of one tree's `E`, in the user's order.
    """

    def __init__(self, layout: Layout, indices: np.ndarray) -> None:
        rows, columns = (layout.row_of_state[:, index].ravel() for index in indices)
        matrix = scipy.sparse.csr_array((np.arange(len(rows)), (rows, columns)), (layout.rows, layout.rows))
        self.structure = Structure(matrix.indptr, matrix.indices, layout.rows, layout.device)
        self.order = index_tensor(matrix.data, len(rows), layout.device)  # from `(trees, nnz)` values
        rows = np.repeat(np.arange(layout.rows, dtype=np.int32), np.diff(matrix.indptr))
        leaf, first = layout.leaf_of_row, layout.levels[-1].start
        inside = (np.minimum(rows, matrix.indices) >= first) & (leaf[rows] == leaf[matrix.indices])
        starts = np.concatenate([[0], inside.cumsum()])[matrix.indptr]
        # The entries that stay within a leaf, and their places among all.
        self.within_leaves = Structure(starts, matrix.indices[inside], layout.rows, layout.device)
        self.within_leaves_entries = index_tensor(np.flatnonzero(inside), len(rows), layout.device)
        self.foreign = _foreign_blocks(layout, rows, matrix.indices)  # None where the dense path is the faster


def _foreign_blocks(layout: Layout, rows: np.ndarray, columns: np.ndarray) -> list[ForeignBlocks] | None:
    depth, leaf = layout.depth_of_row, layout.leaf_of_row
    ranks, ends = layout.depth_first
    entries = np.flatnonzero((leaf[rows] != leaf[columns]) | (depth[rows] < depth[columns]))
    rows, columns = rows[entries], columns[entries]
    row_depth, row_leaf, column_depth, column_leaf = depth[rows], leaf[rows], depth[columns], leaf[columns]
    budget = max(_DENSE_PAIRS * layout.trees * layout.size**2, _FEW_PAIRS)
    found = []
    for m, level in enumerate(layout.levels):
        span = layout.leaves // level.nodes
        nodes = column_leaf // span
        chosen = np.flatnonzero((column_depth >= m) & ((row_depth < m) | (row_leaf // span != nodes)))
        if not len(chosen):
            continue
        # In this order, a block's partners (its node's later rows, and their descendants) follow it in one run.
        keys = nodes[chosen].astype(np.int64) * layout.rows + ranks[rows[chosen]]
        order = keys.argsort(kind="stable")
        chosen, keys = chosen[order], keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        keys, block_rows = keys[starts], rows[chosen[starts]].astype(np.int64)
        partners = np.searchsorted(keys, keys + ends[block_rows] - ranks[block_rows]) - np.arange(len(keys))
        budget -= partners.sum()
        if budget < 0:
            return None
        structure = Structure(np.append(starts, len(chosen)), columns[chosen], layout.rows, layout.device)
        blocks = (block_rows, keys // layout.rows, partners)
        found.append(_list_blocks(layout, level, structure, entries[chosen], *blocks))
    return found


def _list_blocks(
    layout: Layout,
    level: Level,
    structure: Structure,
    entries: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    partners: np.ndarray,
) -> ForeignBlocks:
    """The lists of one level, from each block's row, node and number of partners."""
    width, device, size = layout.width, layout.device, layout.rows * layout.width
    knots, column = np.arange(level.knots), layout.column_of_row[rows]
    spans = np.array([layout.leaves // other.nodes for other in layout.levels])[layout.depth_of_row[rows]]
    past_first_leaf = nodes * (layout.leaves // level.nodes) - layout.leaf_of_row[rows]
    upper = np.flatnonzero((rows < level.start) & (past_first_leaf >= 0) & (past_first_leaf < spans))
    upper_rows = level.start + nodes[upper, None] * level.knots + knots

    starts = np.concatenate([[0], partners.cumsum()])
    cuts = np.unique([*np.searchsorted(starts, np.arange(0, starts[-1], _PAIRS_PER_CHUNK)), len(rows)])
    pairs = []
    for low, high in pairwise(cuts):
        counts, local = partners[low:high], starts[low : high + 1] - starts[low]
        others = np.arange(local[-1]) + np.repeat(np.arange(low, high) - local[:-1], counts)
        targets = rows[others] * width + np.repeat(column[low:high], counts)
        pairs.append(
            Pairs(
                slice(low, high),
                Structure(local, others, len(rows), device),
                constant(targets, device),
            )
        )
    return ForeignBlocks(
        columns=slice(level.above, level.path),
        structure=structure,
        entries=index_tensor(entries, size, device),
        positions=constant(((rows * width + level.above)[:, None] + knots).ravel(), device),
        upper_sources=index_tensor((upper[:, None] * level.knots + knots).ravel(), size, device),
        upper_targets=constant((upper_rows * width + column[upper, None]).ravel(), device),
        pairs=pairs,
    )
