"""Products of matrices on the pattern with one another and with vectors.

`v` stands for a node's knots, `A` for its ancestors' and `P = (A, v)` for its path. None of these records a
graph. Vectors are the columns of a `(rows, c)` tensor.
"""

import torch
from torch import Tensor

from torchffbs.algebra.memory import allocate, new_matrix
from torchffbs.geometry.layout import Layout, Level, Piece


def multiply(
    layout: Layout,
    x: Tensor,
    lower: Tensor | None = None,
    upper: Tensor | None = None,
    *,
    plus: Tensor | None = None,
    out: Tensor | None = None,
) -> Tensor:
    """`X[v, P] M[P, P] + plus[v, P]` for every node.

    `M[v, A]` is `lower[v, A]` and `M[P, v]` is `upper[v, P]'`; without `upper`, `M[v, v]` is `lower[v, v]`.
    So `lower=Y` gives `X Y`, `upper=Y` gives the pattern's part of `X Y'`, and a symmetric `Y` goes in as both.
    """
    result = new_matrix(layout, x) if out is None else out

    def visit(piece: Piece, path: Tensor) -> None:
        below = None if lower is None else piece.left(lower)
        left = piece.by_node(torch.bmm(piece.stacked(x), path))
        if below is not None:
            left.baddbmm_(piece.own(x), below)
        if upper is not None:
            own, corner, above = (
                torch.bmm(piece.rows(x), piece.rows(upper).mT),
                piece.own(upper).mT,
                piece.left(upper),
            )
        else:
            assert lower is not None
            own, corner, above = torch.bmm(piece.own(x), piece.own(lower)), piece.own(lower), None
        if plus is None:
            piece.left(result).copy_(left)
            piece.own(result).copy_(own)
        else:
            torch.add(left, piece.left(plus), out=piece.left(result))
            torch.add(own, piece.own(plus), out=piece.own(result))
        if piece.children:
            path = piece.extend(path, below, corner, above)
            for nodes, child in piece.children:
                visit(child, path[nodes])

    for root in layout.roots:
        visit(root, x.new_empty(root.parents, 0, 0))
    return result


def gram(layout: Layout, x: Tensor, y: Tensor, upper: Tensor | None = None) -> Tensor:
    """`G[v, P]` for every node, where `G = X' Y`. If `upper` is given, it receives `G[P, v]'`."""
    lower = new_matrix(layout, x)

    def visit(piece: Piece, handed_up: Tensor) -> None:
        rows = torch.bmm(piece.own(x).mT, piece.rows(y))
        columns = None if upper is None else torch.bmm(piece.own(y).mT, piece.rows(x))
        a = piece.above
        if piece.children:
            below = x.new_empty(piece.nodes, a + piece.knots, a + piece.knots)
            for nodes, child in piece.children:
                visit(child, below[nodes])
            rows += below[:, a:]
            if columns is not None:
                columns += below[:, :, a:].mT
            sum_siblings(piece, below, handed_up).baddbmm_(piece.stacked(x).mT, piece.stacked(y))
        else:
            torch.bmm(piece.stacked(x).mT, piece.stacked(y), out=handed_up)
        piece.rows(lower).copy_(rows)
        if upper is not None and columns is not None:
            piece.rows(upper).copy_(columns)

    for root in layout.roots:
        visit(root, x.new_empty(root.parents, 0, 0))
    return lower


def sum_siblings(piece: Piece, paths: Tensor, out: Tensor) -> Tensor:
    """The sum of `M[A, A]` over each parent's children, from their `M[P, P]`."""
    a = piece.above
    corners = paths.unflatten(0, (piece.parents, -1))[:, :, :a, :a]
    if corners.shape[1] == 1:
        return out.copy_(corners[:, 0])
    return _add_up(corners[:, 2:], torch.add(corners[:, 0], corners[:, 1], out=out))


def _add_up(siblings: Tensor, out: Tensor) -> Tensor:
    """Add the sum over axis 1 to `out`. For a few siblings, additions are much faster than a reduction."""
    for part in siblings.unbind(1) if siblings.shape[1] <= 8 else (siblings.sum(1),):
        out.add_(part)
    return out


def blocks(layout: Layout, x: Tensor, level: Level) -> Tensor:
    """`X[v, P]` for the nodes of a level."""
    size = (level.nodes, level.knots, level.path)
    offset = x.storage_offset() + level.start * layout.width
    return x.as_strided(size, (level.knots * layout.width, layout.width, 1), offset)


def _columns(vectors: Tensor, nodes: int, length: int, step: int, start: int) -> Tensor:
    """`nodes` runs of `length` rows, `step` apart. A single column gets the strides that BLAS is fastest on."""
    c = vectors.shape[1]
    strides = (step * c, c, 1 if c > 1 else length)
    return vectors.as_strided((nodes, length, c), strides, vectors.storage_offset() + start * c)


def _times(matrices: Tensor, columns: Tensor, out: Tensor) -> Tensor:
    """`matrices @ columns`. For a single column the transposed product is several times faster."""
    if columns.shape[2] > 1:
        return torch.bmm(matrices, columns, out=out)
    torch.bmm(columns.mT, matrices.mT, out=out.view(len(out), 1, -1))
    return out


def _on_knots(vectors: Tensor, level: Level) -> Tensor:
    """`x[v]` for the nodes of a level."""
    return _columns(vectors, level.nodes, level.knots, level.knots, level.start)


def _on_path(layout: Layout, along_leaves: Tensor, level: Level) -> Tensor:
    """`x[P]` for the nodes of a level: the start of the path of each node's first leaf."""
    return _columns(along_leaves, level.nodes, level.path, layout.leaves // level.nodes * layout.width, 0)


def _along_leaves(layout: Layout, vectors: Tensor) -> Tensor:
    """`x[P]` for each leaf."""
    out = allocate(vectors, len(layout.paths), vectors.shape[1])
    if vectors.shape[1] == 1:  # the one-dimensional gather is much the faster
        torch.index_select(vectors.reshape(-1), 0, layout.paths, out=out.view(-1))
        return out
    return torch.index_select(vectors.contiguous(), 0, layout.paths, out=out)


def matvec(layout: Layout, x: Tensor, vectors: Tensor) -> Tensor:
    """`X vectors`."""
    along_leaves = _along_leaves(layout, vectors)
    out = allocate(vectors, *vectors.shape)
    for level in layout.levels:
        _times(blocks(layout, x, level), _on_path(layout, along_leaves, level), _on_knots(out, level))
    return out


def rmatvec(layout: Layout, x: Tensor, vectors: Tensor) -> Tensor:
    """`X' vectors`."""
    vectors = vectors.contiguous()
    out = allocate(vectors, *vectors.shape)
    below = None
    for level in reversed(layout.levels):
        sums = allocate(vectors, level.nodes, level.path, vectors.shape[1])
        _times(blocks(layout, x, level).mT, _on_knots(vectors, level), sums)
        if below is not None:
            _add_up(below.view(level.nodes, -1, *below.shape[1:])[:, :, : level.path], sums)
        _on_knots(out, level).copy_(sums[:, level.above :])
        below = sums
    return out


def outer(layout: Layout, left: Tensor, right: Tensor) -> Tensor:
    """The pattern's part of `left right'`, for two `(rows, c)` tensors."""
    left, along_leaves = left.contiguous(), _along_leaves(layout, right)
    out = new_matrix(layout, left)
    for level in layout.levels:
        own, path = _on_knots(left, level), _on_path(layout, along_leaves, level).mT
        if left.shape[1] == 1:
            torch.mul(own, path, out=blocks(layout, out, level))
        else:
            blocks(layout, out, level).copy_(torch.bmm(own, path))
    return out


def own_blocks(layout: Layout, x: Tensor) -> list[Tensor]:
    """Views of `X[v, v]`, one for each level."""
    return [blocks(layout, x, level)[..., level.above :] for level in layout.levels]


def diagonal(layout: Layout, x: Tensor) -> Tensor:
    """The `(rows,)` diagonal."""
    return x.view(-1).index_select(0, layout.diagonal)
