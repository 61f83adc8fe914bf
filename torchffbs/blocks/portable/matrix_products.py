"""Products of matrices on the pattern with one another.

`v` stands for a node's knots, `A` for its ancestors' and `P = (A, v)` for its path, and a name such as `m_va`
for the block `M[v, A]` of each node. None of these functions records a graph.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchffbs.blocks.buffers import new_matrix
from torchffbs.geometry.layout import Layout, Piece

_FEW_SIBLINGS = 8  # up to so many, additions are much faster than a reduction

# What `descend` and `ascend` call for each piece.
VisitDown = Callable[[Piece, Tensor], Tensor | None]
VisitUp = Callable[[Piece, Tensor | None, Tensor], None]


def descend(layout: Layout, like: Tensor, visit: VisitDown) -> None:
    """Walk from the roots down, carrying a matrix `M` on each path, with the dtype and device of `like`.

    `visit(piece, path)` gets each parent's `M[A, A]`. For a piece with children, it returns each node's `M[P, P]`.
    """
    with torch.inference_mode():  # spares each small call autograd's bookkeeping
        for root in layout.roots:
            _descend(root, like.new_empty(root.parents, 0, 0), visit)


def _descend(piece: Piece, path: Tensor, visit: VisitDown) -> None:
    extended = visit(piece, path)
    for nodes, child in piece.children:
        assert extended is not None
        _descend(child, extended[nodes], visit)


def ascend(layout: Layout, like: Tensor, visit: VisitUp) -> None:
    """Walk from the leaves up, carrying a matrix `M` on each path, with the dtype and device of `like`.

    `visit(piece, below, handed_up)` gets each node's `M[P, P]` from its children, or `None` at the leaves. It writes
    each parent's `M[A, A]` to `handed_up`.
    """
    with torch.inference_mode():
        for root in layout.roots:
            _ascend(root, like.new_empty(root.parents, 0, 0), visit)


def _ascend(piece: Piece, handed_up: Tensor, visit: VisitUp) -> None:
    below = None
    if piece.children:
        path_length = piece.above + piece.knots
        below = handed_up.new_empty(piece.nodes, path_length, path_length)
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
    """The product `X M + plus` on the pattern, which is `X[v, P] M[P, P] + plus[v, P]` for every node.

    `M[v, A]` is `lower[v, A]` and `M[P, v]` is `upper[v, P]'`; without `upper`, `M[v, v]` is `lower[v, v]`.
    So `lower=Y` gives `X Y`, `upper=Y` gives the pattern's part of `X Y'`, and a symmetric `Y` goes in as both.
    """
    result = new_matrix(layout, x) if out is None else out

    def visit(piece: Piece, m_aa: Tensor) -> Tensor | None:
        # (X M)[v, A] = X[v, A] M[A, A] + X[v, v] M[v, A]
        m_va = None if lower is None else piece.left(lower)
        product_va = piece.by_node(torch.bmm(piece.stacked(x), m_aa))
        if m_va is not None:
            product_va.baddbmm_(piece.own(x), m_va)

        # (X M)[v, v] = X[v, P] M[P, v]
        if upper is not None:
            product_vv = torch.bmm(piece.rows(x), piece.rows(upper).mT)
            m_vv = piece.own(upper).mT
            transposed_m_av = piece.left(upper)
        else:
            assert lower is not None
            m_vv = piece.own(lower)
            product_vv = torch.bmm(piece.own(x), m_vv)
            transposed_m_av = None

        if plus is None:
            piece.left(result).copy_(product_va)
            piece.own(result).copy_(product_vv)
        else:
            torch.add(product_va, piece.left(plus), out=piece.left(result))
            torch.add(product_vv, piece.own(plus), out=piece.own(result))
        return piece.extend(m_aa, m_va, m_vv, transposed_m_av) if piece.children else None

    descend(layout, x, visit)
    return result


def gram(layout: Layout, x: Tensor, y: Tensor, upper: Tensor | None = None) -> Tensor:
    """The product `G = X' Y` on the pattern: `G[v, P]` for every node. If `upper` is given, it receives `G[P, v]'`."""
    lower = new_matrix(layout, x)

    def visit(piece: Piece, below: Tensor | None, handed_up: Tensor) -> None:
        # The nodes' own rows of X and Y give one part of the sums, and their descendants' rows give `below`.
        rows = torch.bmm(piece.own(x).mT, piece.rows(y))
        columns = None if upper is None else torch.bmm(piece.own(y).mT, piece.rows(x))
        if below is not None:
            rows += below[:, piece.above :]
            if columns is not None:
                columns += below[:, :, piece.above :].mT
            sum_siblings(piece, below, handed_up)
            handed_up.baddbmm_(piece.stacked(x).mT, piece.stacked(y))
        else:
            torch.bmm(piece.stacked(x).mT, piece.stacked(y), out=handed_up)
        piece.rows(lower).copy_(rows)
        if upper is not None and columns is not None:
            piece.rows(upper).copy_(columns)

    ascend(layout, x, visit)
    return lower


def sum_siblings(piece: Piece, paths: Tensor, out: Tensor) -> Tensor:
    """Write to `out` the sum of `M[A, A]` over each parent's children, from their `M[P, P]`."""
    by_parent = paths.view(piece.parents, -1, *paths.shape[1:])
    siblings = by_parent[:, :, : piece.above, : piece.above]
    if not 2 <= siblings.shape[1] <= _FEW_SIBLINGS:
        return torch.sum(siblings, 1, out=out)
    first, second, *others = siblings.unbind(1)
    torch.add(first, second, out=out)
    for other in others:
        out.add_(other)
    return out


def own_blocks(layout: Layout, x: Tensor) -> list[Tensor]:
    """Views of a matrix's diagonal blocks `X[v, v]`, one batch for each level."""
    return [level.own(x) for level in layout.whole_levels]


def diagonal(layout: Layout, x: Tensor) -> Tensor:
    """A copy of the `(rows,)` diagonal of a matrix on the pattern."""
    return x.view(-1).index_select(0, layout.diagonal)
