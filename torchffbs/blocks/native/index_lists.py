"""Index lists for the compiled forecast, made once for each sparsity structure of `E`.

Row `i` of `F = E L` adds up rows of `L`, one for each *entry* of `E`, whose column is its *source*. The part of `F`
on the row's own path goes into dense products. The rest lies in *blocks* `F[i, w]`, one for each node `w` that is
on a source's path but not on the row's. A term of `(F F')[i, j]` that comes from such a node is the product of two
blocks. These pairs are not listed: each block points to that of the row before it on its path.

The records here are those of `cpp/evolution.hpp`.
"""

import ctypes

import numpy as np
import scipy.sparse

from torchffbs.base.arrays import constant
from torchffbs.geometry.layout import Layout

_LARGEST = 2**31 - 1
_LISTS = ("entries", "readers", "blocks", "by_node", "overhead")


class TooLargeError(Exception):
    """The lists would overflow their 32-bit indices."""


class CompiledEvolution(ctypes.Structure):
    _fields_ = (
        ("values", ctypes.c_void_p),
        ("lists", ctypes.c_void_p * (2 * len(_LISTS))),
        *((name, ctypes.c_ssize_t) for name in ("size", "is_diagonal")),
    )


def _starts(owners: np.ndarray, count: int) -> np.ndarray:
    """Where each owner's items start, once they are sorted by owner."""
    starts = np.zeros(count + 1, np.int32)
    np.cumsum(np.bincount(owners, minlength=count), out=starts[1:])
    return starts


def _records(*fields: np.ndarray) -> np.ndarray:
    """The fields side by side, and a last record of zeros that ends any search."""
    records = np.zeros((len(fields[0]) + 1, len(fields)), np.int32)
    for column, field in enumerate(fields):
        records[:-1, column] = field
    return records


class IndexLists:
    """All lists for one structure on one layout.

    Args:
        layout: The forest.
        indices: `(2, nnz)` rows and columns of one tree's `E`, in the user's order.
        lanes: Each block starts a pack of so many numbers.

    Attributes:
        order: Picks the entries' values, in the lists' order, from flat `(trees, nnz)` values.
        block_size: How many numbers all blocks hold.
    """

    def __init__(self, layout: Layout, indices: np.ndarray, lanes: int) -> None:
        if max(layout.rows, layout.trees * indices.shape[1]) > _LARGEST:
            raise TooLargeError
        ranks, ends = layout.depth_first
        rows, sources = (layout.row_of_state[:, index].ravel() for index in indices)
        # In depth-first order, a row's sources that lie under one node are neighbours.
        matrix = scipy.sparse.csr_array((np.arange(len(rows)), (rows, ranks[sources])), (layout.rows, layout.rows))
        matrix.sort_indices()
        starts, ranked = matrix.indptr.astype(np.int32), np.empty(layout.rows, np.int32)
        ranked[ranks] = np.arange(layout.rows)
        rows, sources = np.repeat(np.arange(layout.rows, dtype=np.int32), np.diff(starts)), ranked[matrix.indices]
        self.order, self.is_diagonal = constant(matrix.data, layout.device), bool((rows == sources).all())
        readers = scipy.sparse.csr_array((np.arange(len(rows), dtype=np.int32), sources, starts), matrix.shape).tocsc()
        self.readers = readers.indptr.astype(np.int32), _records(readers.indices, readers.data)

        common, joined = _shared_levels(layout, rows, sources), np.zeros(len(rows), np.int16)
        levels = layout.depth_of_row[sources] + 1
        later = 1 + np.flatnonzero((common < levels)[1:] & (rows[1:] == rows[:-1]))  # only blocks need `joined`
        joined[later] = _shared_levels(layout, sources[later - 1], sources[later])
        columns = np.array([0, *(level.path for level in layout.levels)], np.int32)
        self.entries = starts, _records(sources, columns[common], columns[joined])

        # An entry starts a block at each level of its source's path that neither the row nor the last entry has.
        first = np.maximum(common, joined)
        counts = levels - first
        entry = np.repeat(np.arange(len(rows), dtype=np.int32), counts)
        depth = np.arange(len(entry)) - (counts.cumsum() - counts - first)[entry]
        lengths = np.diff(columns)[depth]
        packs = -(-lengths // lanes)
        self.block_size = lanes * int(packs.sum(dtype=np.int64))
        if self.block_size > lanes * _LARGEST:
            raise TooLargeError
        row, nodes = rows[entry], np.array([level.nodes for level in layout.levels])
        spans = (layout.leaves // nodes).astype(np.int32)  # the leaves under a node of each level
        leaf = layout.leaf_of_row[sources[entry]]
        node = (nodes.cumsum() - nodes)[depth] + leaf // spans[depth]

        keys = node * layout.rows + ranks[row]
        by_node = keys.argsort(kind="stable")
        previous, earlier = np.empty(len(entry), np.int32), _enclosing(keys[by_node], (ends - ranks)[row[by_node]])
        previous[by_node] = np.where(earlier < 0, -1, by_node[earlier])
        place, offsets = layout.column_of_row[row], packs.cumsum() - packs
        self.blocks = _starts(row, layout.rows), _records(row, place, entry, columns[depth], lengths, offsets, previous)
        self.by_node = _starts(node, nodes.sum()), _records(by_node)
        overhead = by_node[(common[entry] > layout.depth_of_row[row])[by_node]]
        self.overhead = _starts(node[overhead], nodes.sum()), _records(overhead)

    def compiled(self, values: ctypes.c_void_p) -> CompiledEvolution:
        """`E` with these values, for one call."""
        lists = tuple(array.ctypes.data for name in _LISTS for array in getattr(self, name))
        return CompiledEvolution(values, lists, len(self.order), self.is_diagonal)


def _shared_levels(layout: Layout, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How many levels the paths of pairs of rows share."""
    shared = np.minimum(layout.depth_of_row[first], layout.depth_of_row[second]) + 1
    a, b = layout.leaf_of_row[first], layout.leaf_of_row[second]
    apart = np.flatnonzero(a != b)
    a, b, together = a[apart], b[apart], np.zeros(len(apart), shared.dtype)
    for level in layout.levels[:-1]:
        span = layout.leaves // level.nodes
        together += a // span == b // span
    shared[apart] = np.minimum(shared[apart], together)
    return shared


def _enclosing(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For nested intervals sorted by their starts, the nearest earlier one that holds each, or -1."""
    ends = np.append(starts + lengths, np.iinfo(np.int64).max)  # the last entry, at -1, holds everything
    nearest = np.arange(-1, len(starts) - 1)
    open_ = np.flatnonzero(ends[nearest] <= starts)
    # Of intervals that end together, the first stands for all.
    is_first = np.diff(ends[:-1], prepend=-1) != 0
    head = np.maximum.accumulate(np.where(is_first, np.arange(len(starts)), 0))
    while len(open_):
        nearest[open_] = nearest[head[nearest[open_]]]
        open_ = open_[ends[nearest[open_]] <= starts[open_]]
    return nearest
