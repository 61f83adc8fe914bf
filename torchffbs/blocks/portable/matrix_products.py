"""Products of matrices on the pattern with one another.

`v` stands for a node's knots, `A` for its ancestors' and `P = (A, v)` for its path. None of these records a
graph.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchffbs.blocks.buffers import new_matrix
from torchffbs.geometry.layout import Layout, Piece


def descend(layout: Layout, like: Tensor, visit: Callable[[Piece, Tensor], Tensor | None]) -> None:
    """Call `visit(piece, M[A, A])` from the roots down. For a piece with children it returns `M[P, P]`."""
    with torch.inference_mode():  # spares each small call autograd's bookkeeping
        for root in layout.roots:
            _descend(root, like.new_empty(root.parents, 0, 0), visit)


def _descend(piece: Piece, path: Tensor, visit: Callable[[Piece, Tensor], Tensor | None]) -> None:
    extended = visit(piece, path)
    for nodes, child in piece.children:
        assert extended is not None
        _descend(child, extended[nodes], visit)


def ascend(layout: Layout, like: Tensor, visit: Callable[[Piece, Tensor | None, Tensor], None]) -> None:
    """Call `visit(piece, below, handed_up)` from the leaves up.

    It writes each parent's `M[A, A]` to `handed_up`. `below` is each node's `M[P, P]` from its children.
    """
    with torch.inference_mode():
        for root in layout.roots:
            _ascend(root, like.new_empty(root.parents, 0, 0), visit)


def _ascend(piece: Piece, handed_up: Tensor, visit: Callable[[Piece, Tensor | None, Tensor], None]) -> None:
    below = None
    if piece.children:
        below = handed_up.new_empty(piece.nodes, piece.above + piece.knots, piece.above + piece.knots)
        for nodes, child in piece.children:
            _ascend(child, below[nodes], visit)
    visit(piece, below, handed_up)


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

    def visit(piece: Piece, path: Tensor) -> Tensor | None:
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
        return piece.extend(path, below, corner, above) if piece.children else None

    descend(layout, x, visit)
    return result


def gram(layout: Layout, x: Tensor, y: Tensor, upper: Tensor | None = None) -> Tensor:
    """`G[v, P]` for every node, where `G = X' Y`. If `upper` is given, it receives `G[P, v]'`."""
    lower = new_matrix(layout, x)

    def visit(piece: Piece, below: Tensor | None, handed_up: Tensor) -> None:
        rows = torch.bmm(piece.own(x).mT, piece.rows(y))
        columns = None if upper is None else torch.bmm(piece.own(y).mT, piece.rows(x))
        a = piece.above
        if below is not None:
            rows += below[:, a:]
            if columns is not None:
                columns += below[:, :, a:].mT
            sum_siblings(piece, below, handed_up).baddbmm_(piece.stacked(x).mT, piece.stacked(y))
        else:
            torch.bmm(piece.stacked(x).mT, piece.stacked(y), out=handed_up)
        piece.rows(lower).copy_(rows)
        if upper is not None and columns is not None:
            piece.rows(upper).copy_(columns)

    ascend(layout, x, visit)
    return lower


def sum_siblings(piece: Piece, paths: Tensor, out: Tensor) -> Tensor:
    """The sum of `M[A, A]` over each parent's children, from their `M[P, P]`."""
    a = piece.above
    return add_up(paths.view(piece.parents, -1, *paths.shape[1:])[:, :, :a, :a], out)


def add_up(siblings: Tensor, out: Tensor) -> Tensor:
    """The sum over axis 1. For a few siblings, additions are much faster than a reduction."""
    if not 2 <= siblings.shape[1] <= 8:
        return torch.sum(siblings, 1, out=out)
    first, second, *others = siblings.unbind(1)
    torch.add(first, second, out=out)
    for other in others:
        out.add_(other)
    return out


def own_blocks(layout: Layout, x: Tensor) -> list[Tensor]:
    """Views of `X[v, v]`, one for each level."""
    return [level.own(x) for level in layout.whole_levels]


def diagonal(layout: Layout, x: Tensor) -> Tensor:
    """The `(rows,)` diagonal."""
    return x.view(-1).index_select(0, layout.diagonal)
