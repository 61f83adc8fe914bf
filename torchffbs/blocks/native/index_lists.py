"""Index lists for the compiled forecast, made once for each sparsity structure of `E`.

Row `i` of `F = E L` adds up rows of `L`, one for each *entry* of `E`, whose column is its *source*. The part of `F`
on the row's own path goes into dense products. The rest lies in *blocks* `F[i, w]`, one for each node `w` that is
on a source's path but not on the row's. A term of `(F F')[i, j]` that comes from such a node is the product of two
blocks. These pairs are not listed: each block points to that of the row before it on its path.

The records here are those of `cpp/evolution.hpp`, with their fields in its order.
"""

import ctypes
from typing import NamedTuple

import numpy as np
import scipy.sparse

from torchffbs.base.arrays import constant
from torchffbs.geometry.layout import Layout

_LARGEST_INDEX = 2**31 - 1  # the lists hold 32-bit integers


class TooLargeError(Exception):
    """The index lists would overflow their 32-bit indices."""


class CompiledEvolution(ctypes.Structure):
    """`Evolution` in `cpp/evolution.hpp`."""

    _fields_ = (
        ("values", ctypes.c_void_p),
        ("transposed_values", ctypes.c_void_p),
        ("lists", ctypes.c_void_p * 10),  # the starts and the records of each of five lists
        ("size", ctypes.c_ssize_t),
        ("is_diagonal", ctypes.c_ssize_t),
    )


class _Entries(NamedTuple):
    """The entries of `E` on the forest, row by row, and within a row by the depth-first rank of their sources."""

    starts: np.ndarray  # (rows + 1,): where each row's entries start
    order: np.ndarray  # each entry's place in the flat (trees, nnz) values
    rows: np.ndarray
    sources: np.ndarray
    common: np.ndarray  # how many levels the paths of its row and of its source share
    joined: np.ndarray  # how many its source shares with that of the row's entry before it; 0 if it has no blocks


class _Blocks(NamedTuple):
    """The blocks `F[i, w]`, row by row."""

    entries: np.ndarray  # the first entry that adds to each block
    rows: np.ndarray  # i
    depths: np.ndarray  # the level of w
    nodes: np.ndarray  # w, as numbered through all levels of the forest


class IndexLists:
    """All index lists of the compiled forecast, for one structure of `E` on one layout.

    Each list is a pair: where the records of each row or node start, and the records.

    Args:
        layout: The forest.
        indices: `(2, nnz)` rows and columns of one tree's `E`, in the user's order.
        lanes: Each block starts a pack of at least so many numbers.

    Attributes:
        order: Picks the entries' values, in the lists' order, from flat `(trees, nnz)` values.
        is_diagonal: Whether every entry lies on the diagonal.
        block_packs: How many packs all blocks take.
        entries: The list of each row's entries.
        readers: The list of the entries that have each row as their source.
        blocks: The list of each row's blocks.
        by_node: The list of each node's blocks.
        overhead: The list of those of each node's blocks whose row is an ancestor of the node.
    """

    def __init__(self, layout: Layout, indices: np.ndarray, lanes: int) -> None:
        if max(layout.rows, layout.trees * indices.shape[1]) > _LARGEST_INDEX:
            raise TooLargeError
        ranks, ends = layout.depth_first
        # The column at which each level's knots start, and then the width.
        columns = np.array([0, *(level.path for level in layout.levels)], np.int32)

        entries = _find_entries(layout, indices, ranks)
        self.order = constant(entries.order, layout.device)
        self.is_diagonal = bool((entries.rows == entries.sources).all())
        self.readers = _readers(layout, entries)
        self.entries = (
            entries.starts,
            _records(source=entries.sources, common=columns[entries.common], joined=columns[entries.joined]),
        )

        blocks = _find_blocks(layout, entries)
        lengths = np.diff(columns)[blocks.depths]
        packs = -(-lengths // lanes)  # rounded up
        self.block_packs = int(packs.sum(dtype=np.int64))
        if self.block_packs > _LARGEST_INDEX:
            raise TooLargeError
        by_node, previous = _link_blocks(layout, blocks, ranks, ends)
        block_records = _records(
            row=blocks.rows,
            place=layout.column_of_row[blocks.rows],
            entry=blocks.entries,
            column=columns[blocks.depths],
            length=lengths,
            offset=packs.cumsum() - packs,
            previous=previous,
        )
        self.blocks = (_starts(blocks.rows, layout.rows), block_records)

        num_nodes = sum(level.nodes for level in layout.levels)
        self.by_node = (_starts(blocks.nodes, num_nodes), _records(block=by_node))
        row_is_ancestor = entries.common[blocks.entries] > layout.depth_of_row[blocks.rows]
        overhead = by_node[row_is_ancestor[by_node]]
        self.overhead = (_starts(blocks.nodes[overhead], num_nodes), _records(block=overhead))
        arrays = (*self.entries, *self.readers, *self.blocks, *self.by_node, *self.overhead)
        addresses = [array.ctypes.data for array in arrays]
        # Python refuses to copy pointers, so no copy of the lists can point into these.
        self._addresses = (ctypes.c_void_p * len(addresses))(*addresses)

    def compiled(self, values: ctypes.c_void_p, transposed_values: ctypes.c_void_p) -> CompiledEvolution:
        """`E` with the values at these addresses, in the entries' order and in the readers', for one call."""
        return CompiledEvolution(
            values=values,
            transposed_values=transposed_values,
            lists=self._addresses,
            size=len(self.order),
            is_diagonal=self.is_diagonal,
        )


def _starts(owners: np.ndarray, count: int) -> np.ndarray:
    """Where the items of each of `count` owners start, once they are sorted by owner."""
    starts = np.zeros(count + 1, np.int32)
    np.cumsum(np.bincount(owners, minlength=count), out=starts[1:])
    return starts


def _records(**fields: np.ndarray) -> np.ndarray:
    """Fields side by side in the order given, and a last record of zeros that ends any search."""
    columns = list(fields.values())
    records = np.zeros((len(columns[0]) + 1, len(columns)), np.int32)
    for position, column in enumerate(columns):
        records[:-1, position] = column
    return records


def _find_entries(layout: Layout, indices: np.ndarray, ranks: np.ndarray) -> _Entries:
    """The entries of every tree's `E`, from one tree's `(2, nnz)` indices and each row's depth-first rank."""
    rows = layout.row_of_state[:, indices[0]].ravel()
    sources = layout.row_of_state[:, indices[1]].ravel()

    # In depth-first order, a row's sources that lie under one node are neighbours. SciPy does the sorting.
    matrix = scipy.sparse.csr_array((np.arange(len(rows)), (rows, ranks[sources])), (layout.rows, layout.rows))
    matrix.sort_indices()
    starts = matrix.indptr.astype(np.int32)
    row_of_rank = np.empty(layout.rows, np.int32)
    row_of_rank[ranks] = np.arange(layout.rows)
    rows = np.repeat(np.arange(layout.rows, dtype=np.int32), np.diff(starts))
    sources = row_of_rank[matrix.indices]

    common = _shared_levels(layout, rows, sources)
    has_blocks = common < layout.depth_of_row[sources] + 1
    followers = 1 + np.flatnonzero(has_blocks[1:] & (rows[1:] == rows[:-1]))  # only blocks need `joined`
    joined = np.zeros(len(rows), np.int16)
    joined[followers] = _shared_levels(layout, sources[followers - 1], sources[followers])
    return _Entries(starts=starts, order=matrix.data, rows=rows, sources=sources, common=common, joined=joined)


def _readers(layout: Layout, entries: _Entries) -> tuple[np.ndarray, np.ndarray]:
    """The list of the entries by their sources, which products with `E'` follow."""
    numbers = np.arange(len(entries.rows), dtype=np.int32)
    by_source = scipy.sparse.csr_array((numbers, entries.sources, entries.starts), (layout.rows, layout.rows)).tocsc()
    return by_source.indptr.astype(np.int32), _records(row=by_source.indices, entry=by_source.data)


def _find_blocks(layout: Layout, entries: _Entries) -> _Blocks:
    """The blocks. An entry starts one at each level of its source's path that both its row and the last entry lack."""
    first_depth = np.maximum(entries.common, entries.joined)
    counts = layout.depth_of_row[entries.sources] + 1 - first_depth
    entry = np.repeat(np.arange(len(entries.rows), dtype=np.int32), counts)
    # The depths of an entry's blocks count up from its first depth.
    depths = np.arange(len(entry)) - (counts.cumsum() - counts - first_depth)[entry]

    nodes_in_level = np.array([level.nodes for level in layout.levels])
    first_node = nodes_in_level.cumsum() - nodes_in_level
    leaves_per_node = (layout.leaves // nodes_in_level).astype(np.int32)
    leaf = layout.leaf_of_row[entries.sources[entry]]
    nodes = first_node[depths] + leaf // leaves_per_node[depths]
    return _Blocks(entries=entry, rows=entries.rows[entry], depths=depths, nodes=nodes)


def _link_blocks(layout: Layout, blocks: _Blocks, ranks: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort the blocks by node, and link each to its node's block for the nearest earlier row on its row's path.

    Args:
        layout: The forest.
        blocks: The blocks.
        ranks: Each row's depth-first rank.
        ends: The rank at which each row's subtree ends.

    Returns:
        The order of the blocks by node and rank, and for each block the one that it is linked to, or -1.
    """
    keys = blocks.nodes * layout.rows + ranks[blocks.rows]
    by_node = keys.argsort(kind="stable")
    # A row is on the paths of the rows from its rank to the end of its subtree.
    enclosing = _enclosing(starts=keys[by_node], lengths=(ends - ranks)[blocks.rows[by_node]])
    previous = np.empty(len(keys), np.int32)
    previous[by_node] = np.where(enclosing < 0, -1, by_node[enclosing])
    return by_node, previous


def _shared_levels(layout: Layout, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How many levels the paths of pairs of rows share."""
    shared = np.minimum(layout.depth_of_row[first], layout.depth_of_row[second]) + 1
    first_leaf = layout.leaf_of_row[first]
    second_leaf = layout.leaf_of_row[second]

    # Where the leaves differ, count the levels at which they lie under one node.
    apart = np.flatnonzero(first_leaf != second_leaf)
    first_leaf = first_leaf[apart]
    second_leaf = second_leaf[apart]
    together = np.zeros(len(apart), shared.dtype)
    for level in layout.levels[:-1]:
        leaves_per_node = layout.leaves // level.nodes
        together += first_leaf // leaves_per_node == second_leaf // leaves_per_node
    shared[apart] = np.minimum(shared[apart], together)
    return shared


def _enclosing(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For nested intervals sorted by their starts, the nearest earlier one that holds each, or -1."""
    ends = np.append(starts + lengths, np.iinfo(np.int64).max)  # the last entry, at -1, holds everything
    # Guess the interval just before each. While a guess ends too soon, take that one's guess instead.
    nearest = np.arange(-1, len(starts) - 1)
    unsettled = np.flatnonzero(ends[nearest] <= starts)
    # Of intervals that end together, the first stands for all.
    is_first = np.diff(ends[:-1], prepend=-1) != 0
    head = np.maximum.accumulate(np.where(is_first, np.arange(len(starts)), 0))
    while len(unsettled):
        nearest[unsettled] = nearest[head[nearest[unsettled]]]
        unsettled = unsettled[ends[nearest[unsettled]] <= starts[unsettled]]
    return nearest
