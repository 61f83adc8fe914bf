"""Products of a matrix on the pattern with vectors, which are the columns of a `(rows, c)` tensor.

`v` stands for a node's knots, `A` for its ancestors' and `P = (A, v)` for its path. Vectors are spread along the
paths of the leaves' parents only, and a higher node reads the start of its first descendant's path. None of
these records a graph.
"""

import torch
from torch import Tensor

from torchffbs.blocks.buffers import allocate, new_matrix
from torchffbs.blocks.portable.matrix_products import add_up
from torchffbs.geometry.layout import Layout, Piece


def _runs(vectors: Tensor, count: int, length: int, step: int, start: int = 0) -> Tensor:
    """`count` runs of `length` rows, `step` apart."""
    c = vectors.shape[1]
    return vectors.as_strided((count, length, c), (step * c, c, 1), vectors.storage_offset() + start * c)


def _on_knots(vectors: Tensor, level: Piece, groups: int) -> Tensor:
    """`x[v]` for the nodes of a level, stacked into so many groups."""
    length = level.nodes * level.knots // groups
    return _runs(vectors, groups, length, length, level.start)


def _spread(layout: Layout, vectors: Tensor) -> Tensor:
    """`x[A]` for each family of leaves."""
    out = allocate(vectors, len(layout.parent_paths), vectors.shape[1])
    if vectors.shape[1] == 1:  # the one-dimensional gather is much the faster
        torch.index_select(vectors.view(-1), 0, layout.parent_paths, out=out.view(-1))
        return out
    return torch.index_select(vectors, 0, layout.parent_paths, out=out)


def _on_paths(spread: Tensor, groups: int, length: int) -> Tensor:
    """The first `length` entries of the path of each of so many nodes."""
    return _runs(spread, groups, length, len(spread) // groups)


def _times(matrices: Tensor, columns: Tensor, out: Tensor, beta: int = 0) -> Tensor:
    """`out = matrices @ columns + beta * out`. For one column, BLAS is several times faster transposed."""
    count, length, c = columns.shape
    if c > 1:
        return out.baddbmm_(matrices, columns, beta=beta)
    row = columns.as_strided((count, 1, length), (columns.stride(0), max(length, 1), 1))
    out.view(count, 1, out.shape[1]).baddbmm_(row, matrices.mT, beta=beta)
    return out


def matvec(layout: Layout, x: Tensor, vectors: Tensor) -> Tensor:
    """`X vectors`."""
    vectors, out = vectors.contiguous(), allocate(vectors, *vectors.shape)
    *levels, leaves = layout.whole_levels
    with torch.inference_mode():
        _times(leaves.own(x), _on_knots(vectors, leaves, leaves.nodes), _on_knots(out, leaves, leaves.nodes))
        if levels:
            spread, parents = _spread(layout, vectors), leaves.parents
            _times(
                leaves.stacked(x),
                _on_paths(spread, parents, leaves.above),
                _on_knots(out, leaves, parents),
                1,
            )
        for level in levels:
            path = _on_paths(spread, level.nodes, level.above + level.knots)
            _times(level.rows(x), path, _on_knots(out, level, level.nodes))
    return out


def rmatvec(layout: Layout, x: Tensor, vectors: Tensor) -> Tensor:
    """`X' vectors`."""
    vectors, out, c = vectors.contiguous(), allocate(vectors, *vectors.shape), vectors.shape[1]
    *levels, leaves = layout.whole_levels
    with torch.inference_mode():
        _times(leaves.own(x).mT, _on_knots(vectors, leaves, leaves.nodes), _on_knots(out, leaves, leaves.nodes))
        if levels:
            sums = allocate(vectors, leaves.parents, leaves.above, c)
            _times(leaves.stacked(x).mT, _on_knots(vectors, leaves, leaves.parents), sums)
        for level in reversed(levels):
            if len(sums) > level.nodes:
                children = sums.view(level.nodes, -1, *sums.shape[1:])[:, :, : level.above + level.knots]
                sums = add_up(children, allocate(vectors, level.nodes, children.shape[2], c))
            _times(level.rows(x).mT, _on_knots(vectors, level, level.nodes), sums, 1)
            _on_knots(out, level, level.nodes).copy_(sums[:, level.above :])
    return out


def outer(layout: Layout, left: Tensor, right: Tensor) -> Tensor:
    """The pattern's part of `left right'`, for two `(rows, c)` tensors."""
    left, right, out = left.contiguous(), right.contiguous(), new_matrix(layout, left)
    *levels, leaves = layout.whole_levels
    spread = _spread(layout, right)
    blocks = [
        (leaves.own(out), _on_knots(left, leaves, leaves.nodes), _on_knots(right, leaves, leaves.nodes)),
        (
            leaves.stacked(out),
            _on_knots(left, leaves, leaves.parents),
            _on_paths(spread, leaves.parents, leaves.above),
        ),
    ]
    for level in levels:
        path = _on_paths(spread, level.nodes, level.above + level.knots)
        blocks.append((level.rows(out), _on_knots(left, level, level.nodes), path))
    for block, rows, columns in blocks:
        block.copy_(torch.bmm(rows, columns.mT, out=allocate(out, *block.shape)))
    return out
