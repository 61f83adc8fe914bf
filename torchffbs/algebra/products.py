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
    if corners.shape[1] == 2:  # several times faster than a reduction
        return torch.add(corners[:, 0], corners[:, 1], out=out)
    return torch.sum(corners, 1, out=out)


def blocks(layout: Layout, x: Tensor, level: Level) -> Tensor:
    """`X[v, P]` for the nodes of a level."""
    size = (level.nodes, level.knots, level.path)
    offset = x.storage_offset() + level.start * layout.width
    return x.as_strided(size, (level.knots * layout.width, layout.width, 1), offset)


def _on_knots(vectors: Tensor, level: Level) -> Tensor:
    """`x[v]` for the nodes of a level."""
    c = vectors.shape[1]
    offset = vectors.storage_offset() + level.start * c
    return vectors.as_strided((level.nodes, level.knots, c), (level.knots * c, c, 1), offset)


def _on_path(layout: Layout, along_leaves: Tensor, level: Level) -> Tensor:
    """`x[P]` for the nodes of a level: the start of the path of each node's first leaf."""
    c = along_leaves.shape[1]
    step = layout.leaves // level.nodes * layout.width * c
    return along_leaves.as_strided((level.nodes, level.path, c), (step, c, 1))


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
        torch.bmm(blocks(layout, x, level), _on_path(layout, along_leaves, level), out=_on_knots(out, level))
    return out


def rmatvec(layout: Layout, x: Tensor, vectors: Tensor) -> Tensor:
    """`X' vectors`."""
    vectors = vectors.contiguous()
    out = allocate(vectors, *vectors.shape)
    sums = None
    for level in reversed(layout.levels):
        rows, own = blocks(layout, x, level).mT, _on_knots(vectors, level)
        if sums is None:
            sums = torch.bmm(rows, own, out=allocate(vectors, level.nodes, level.path, vectors.shape[1]))
        else:
            children = sums.unflatten(0, (level.nodes, -1))[:, :, : level.path]
            sums = children[:, 0] + children[:, 1] if children.shape[1] == 2 else children.sum(1)
            sums.baddbmm_(rows, own)
        _on_knots(out, level).copy_(sums[:, level.above :])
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
