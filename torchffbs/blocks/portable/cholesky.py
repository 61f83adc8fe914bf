"""The hierarchical Cholesky factorisation (Algorithm 4) and its update by data (Claim 1), in place.

`v` stands for a node's knots, `A` for its ancestors' and `P = (A, v)` for its path. Triangular solves are
several times slower than products at these sizes, so the inverse of each path's factor is carried down.
Neither function reads a value back to the host: each returns a flag that says whether a block failed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.blocks.portable.matrix_products import ascend, descend, diagonal, sum_siblings
from torchffbs.geometry.layout import Layout, Piece


class Factored(NamedTuple):
    """What a factorisation saw on its way."""

    failed: Tensor  # whether a block was not positive definite
    variances: Tensor  # (rows,): the diagonal of S
    pivots: Tensor  # (rows,): the diagonal of L


def _identities(layout: Layout, like: Tensor) -> dict[int, Tensor]:
    sizes = {level.knots for level in layout.levels}
    return {size: like.new_ones(size).diag() for size in sizes}


def _solve(lower: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, right, upper=False)


def cholesky_(layout: Layout, s: Tensor, jitter: float = 0.0, inverse: Tensor | None = None) -> Factored:
    """Overwrite the covariance `S` with its factor `L`. States of zero variance get rows of zeros.

    Args:
        layout: Where the blocks lie.
        s: The lower triangle of `S` on the pattern.
        jitter: The share by which each variance is raised.
        inverse: If given, it receives `L^-1`.
    """
    variances = diagonal(layout, s)
    certain = variances == 0
    s.view(-1).index_copy_(0, layout.diagonal, variances * (1 + jitter) + certain)
    identity, failures = _identities(layout, s), []

    def visit(piece: Piece, path: Tensor) -> Tensor | None:  # path is L[A, A]^-T
        stacked = torch.bmm(piece.stacked(s), path)
        left = piece.by_node(stacked)
        own, info = torch.linalg.cholesky_ex(torch.baddbmm(piece.own(s), left, left.mT, alpha=-1))
        failures.append(info)
        piece.left(s).copy_(left)
        piece.own(s).copy_(own)
        if not piece.children and inverse is None:
            return None
        own_inverse = _solve(own, identity[piece.knots])
        left_inverse = torch.bmm(-own_inverse, piece.by_node(torch.bmm(stacked, path.mT)))
        if inverse is not None:
            piece.left(inverse).copy_(left_inverse)
            piece.own(inverse).copy_(own_inverse)
        return piece.extend(path, None, own_inverse.mT, left_inverse) if piece.children else None

    descend(layout, s, visit)
    pivots = diagonal(layout, s).masked_fill_(certain, 0)
    s.view(-1).index_copy_(0, layout.diagonal, pivots)
    return Factored(torch.cat(failures).any() | ~pivots.sum().isfinite(), variances, pivots)


def condition_(layout: Layout, factor: Tensor, precision: Tensor, scratch: Tensor) -> Tensor:
    """Overwrite `L` with `L V^-1`, the factor of `((L L')^-1 + D)^-1`, where `V' V = I + L' D L`.

    Going up, each node eliminates its own block of `V` and hands the rest of `L' D L` to its parent. That
    leaves `L[v, A] - L[v, v] V[v, v]^-1 V[v, A]` in `factor`, which going down is multiplied by `V[A, A]^-1`.

    Args:
        layout: Where the blocks lie.
        factor: `L`.
        precision: The `(rows,)` diagonal of `D`.
        scratch: A matrix on the pattern, overwritten.

    Returns:
        Whether a block was not positive definite.
    """
    identity, failures = _identities(layout, factor), []

    def flipped_root(flipped: Tensor) -> Tensor:
        """With both axes reversed, `V' V = M` becomes an ordinary Cholesky factorisation, and gives `V'`."""
        root, info = torch.linalg.cholesky_ex(flipped)
        failures.append(info)
        return root

    def up_from_leaves(piece: Piece, handed_up: Tensor) -> None:
        # With nothing from below, the elimination is one small matrix applied to the rows.
        d, own, one = piece.entries(precision), piece.own(factor).flip(2), identity[piece.knots]
        posterior = _solve(flipped_root(torch.baddbmm(one, own.mT, d * own)), own.mT).mT
        unexplained = torch.baddbmm(one, posterior, (d * posterior).mT, alpha=-1)
        left = torch.bmm(unexplained, piece.left(factor))
        torch.bmm(piece.stacked(factor).mT, piece.by_parent(d * left), out=handed_up)
        piece.left(factor).copy_(left)
        piece.own(factor).copy_(posterior.flip(2))

    def up(piece: Piece, below: Tensor | None, handed_up: Tensor) -> None:
        if below is None:
            return up_from_leaves(piece, handed_up)
        a = piece.above
        own, weighted = piece.own(factor), piece.entries(precision) * piece.rows(factor)
        rows = torch.baddbmm(below[:, a:], own.mT, weighted)
        one = identity[piece.knots]
        own_inverse = _solve(flipped_root(rows[..., a:].flip(1, 2).add_(one)), one).mT.flip(1, 2)
        left = torch.bmm(own_inverse.mT, rows[..., :a])  # V[v, A]
        sum_siblings(piece, below, handed_up)
        handed_up.baddbmm_(piece.stacked(factor).mT, piece.by_parent(weighted[..., :a]))
        handed_up.baddbmm_(piece.by_parent(left).mT, piece.by_parent(left), alpha=-1)
        left = torch.bmm(-own_inverse, left)
        piece.left(factor).add_(torch.bmm(own, left))
        own.copy_(torch.bmm(own, own_inverse))
        piece.left(scratch).copy_(left)
        piece.own(scratch).copy_(own_inverse)

    def down(piece: Piece, path: Tensor) -> Tensor | None:  # path is V[A, A]^-1
        stacked = piece.stacked(factor)
        stacked.copy_(torch.bmm(stacked, path))
        if not piece.children:
            return None
        return piece.extend(path, piece.by_node(torch.bmm(piece.stacked(scratch), path)), piece.own(scratch))

    ascend(layout, factor, up)
    descend(layout, factor, down)
    return torch.cat(failures).any()
