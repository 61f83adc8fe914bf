"""Products of a matrix on the pattern with vectors, which are the columns of a `(rows, c)` tensor.

`v` stands for a node's knots, `A` for its ancestors' and `P = (A, v)` for its path. Vectors are spread along the
paths of the leaves' parents only, and a higher node reads the start of its first descendant's path. None of
these functions records a graph.
"""

import torch
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.blocks.buffers import new_matrix
from torchffbs.geometry.layout import Layout, Piece


def _runs(vectors: Tensor, count: int, length: int, step: int, start: int = 0) -> Tensor:
    """A `(count, length, c)` view of runs of rows, which begin at the row `start` and lie `step` apart."""
    c = vectors.shape[1]
    offset = vectors.storage_offset() + start * c
    return vectors.as_strided((count, length, c), (step * c, c, 1), offset)


def _by_node(vectors: Tensor, level: Piece) -> Tensor:
    """A view of `x[v]` for each node of a level."""
    return _runs(vectors, count=level.nodes, length=level.knots, step=level.knots, start=level.start)


def _by_parent(vectors: Tensor, level: Piece) -> Tensor:
    """A view of `x[v]` with siblings' rows stacked, for each parent of a level's nodes."""
    length = level.nodes * level.knots // level.parents
    return _runs(vectors, count=level.parents, length=length, step=length, start=level.start)


def _spread(layout: Layout, vectors: Tensor) -> Tensor:
    """`x[A]` for each family of leaves, one below the other."""
    out = allocate(vectors, len(layout.parent_paths), vectors.shape[1])
    if vectors.shape[1] == 1:  # the one-dimensional gather is much the faster
        torch.index_select(vectors.view(-1), 0, layout.parent_paths, out=out.view(-1))
        return out
    return torch.index_select(vectors, 0, layout.parent_paths, out=out)


def _on_paths(spread: Tensor, nodes: int, length: int) -> Tensor:
    """A view of the first `length` entries on the path of each of a level's nodes, from what `_spread` gave."""
    return _runs(spread, count=nodes, length=length, step=len(spread) // nodes)


def _times(matrices: Tensor, columns: Tensor, out: Tensor, beta: int = 0) -> Tensor:
    """`out = matrices @ columns + beta * out`. For one column, BLAS is several times faster transposed."""
    count, length, c = columns.shape
    if c > 1:
        return out.baddbmm_(matrices, columns, beta=beta)
    row = columns.as_strided((count, 1, length), (columns.stride(0), max(length, 1), 1))
    out.view(count, 1, out.shape[1]).baddbmm_(row, matrices.mT, beta=beta)
    return out


def matvec(layout: Layout, matrix: Tensor, vectors: Tensor) -> Tensor:
    """`M x`, for a matrix `M` on the pattern and `(rows, c)` vectors `x`."""
    vectors = vectors.contiguous()
    out = allocate(vectors, *vectors.shape)
    *inner_levels, leaves = layout.whole_levels
    with torch.inference_mode():
        # At the leaves, out[v] = M[v, v] x[v] + M[v, A] x[A].
        _times(leaves.own(matrix), _by_node(vectors, leaves), out=_by_node(out, leaves))
        if inner_levels:
            spread = _spread(layout, vectors)
            x_a = _on_paths(spread, leaves.parents, leaves.above)
            _times(leaves.stacked(matrix), x_a, out=_by_parent(out, leaves), beta=1)
        # Above them, out[v] = M[v, P] x[P].
        for level in inner_levels:
            x_p = _on_paths(spread, level.nodes, level.above + level.knots)
            _times(level.rows(matrix), x_p, out=_by_node(out, level))
    return out


def rmatvec(layout: Layout, matrix: Tensor, vectors: Tensor) -> Tensor:
    """`M' x`, for a matrix `M` on the pattern and `(rows, c)` vectors `x`."""
    vectors = vectors.contiguous()
    out = allocate(vectors, *vectors.shape)
    *inner_levels, leaves = layout.whole_levels
    with torch.inference_mode():
        # At the leaves, out[v] = M[v, v]' x[v].
        _times(leaves.own(matrix).mT, _by_node(vectors, leaves), out=_by_node(out, leaves))
        if not inner_levels:
            return out
        # Each inner node adds M[v, P]' x[v] to out[P]. A parent of leaves adds their M[v, A]' x[v] as well.
        terms = allocate(vectors, len(layout.inner_paths), vectors.shape[1])
        counts = [level.nodes * (level.above + level.knots) for level in inner_levels]
        by_level = terms.split(counts)
        for level, of_level in zip(inner_levels, by_level, strict=True):
            _times(level.rows(matrix).mT, _by_node(vectors, level), out=of_level.unflatten(0, (level.nodes, -1)))
        of_parents = by_level[-1].unflatten(0, (leaves.parents, -1))
        _times(leaves.stacked(matrix).mT, _by_parent(vectors, leaves), out=of_parents, beta=1)
        _collect(layout, terms, out=out[: leaves.start])
    return out


def _collect(layout: Layout, terms: Tensor, out: Tensor) -> None:
    """Write to each inner row the sum of its terms, of which there is one for each entry of `layout.inner_paths`."""
    out.zero_()
    if terms.shape[1] == 1:  # the one-dimensional sum is much the faster
        out.view(-1).index_add_(0, layout.inner_paths, terms.view(-1))
    else:
        out.index_add_(0, layout.inner_paths, terms)


def outer(layout: Layout, left: Tensor, right: Tensor) -> Tensor:
    """The pattern's part of `left right'`, for two `(rows, c)` tensors."""
    left = left.contiguous()
    right = right.contiguous()
    out = new_matrix(layout, left)
    *inner_levels, leaves = layout.whole_levels
    spread = _spread(layout, right)

    def fill(blocks: Tensor, rows: Tensor, columns: Tensor) -> None:
        blocks.copy_(torch.bmm(rows, columns.mT, out=allocate(out, *blocks.shape)))

    fill(leaves.own(out), _by_node(left, leaves), _by_node(right, leaves))
    fill(leaves.stacked(out), _by_parent(left, leaves), _on_paths(spread, leaves.parents, leaves.above))
    for level in inner_levels:
        right_p = _on_paths(spread, level.nodes, level.above + level.knots)
        fill(level.rows(out), _by_node(left, level), right_p)
    return out
