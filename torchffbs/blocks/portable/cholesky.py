"""The hierarchical Cholesky factorisation (Algorithm 4) and its update by data (Claim 1), in place.

`S` is a covariance, `L` its factor, `D` the diagonal of the noise's precisions, and `V` the lower-triangular matrix
with `V' V = I + L' D L`. `v` stands for a node's knots, `A` for its ancestors' and `P = (A, v)` for its path, and a
name such as `l_va` for the block `L[v, A]` of each node.

Triangular solves are several times slower than products at these sizes, so the inverse of each path's factor is
carried down. Neither function reads a value back to the host: each returns the codes of `cholesky_ex`, which are zero
unless a block failed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.blocks.portable.matrix_products import ascend, descend, diagonal, sum_siblings
from torchffbs.geometry.layout import Layout, Piece


class Factored(NamedTuple):
    """What `cholesky_` reports about the covariance `S` that it overwrote with `L`."""

    codes: list[Tensor]  # of the blocks: not zero for one that was not positive definite
    variances: Tensor  # (rows,): the diagonal of S
    pivots: Tensor  # (rows,): the diagonal of L

    @property
    def failed(self) -> Tensor:
        """Whether a block was not positive definite."""
        return torch.cat(self.codes).any() | ~self.pivots.sum().isfinite()


def _identities(layout: Layout, like: Tensor) -> dict[int, Tensor]:
    """An identity matrix for each number of knots that the nodes have."""
    sizes = {level.knots for level in layout.levels}
    largest = torch.eye(max(sizes), dtype=like.dtype, device=like.device)
    return {size: largest[:size, :size] for size in sizes}


def _minus_product(square: Tensor, right: Tensor) -> Tensor:
    """`-square @ right`, in one call."""
    return torch.baddbmm(right, square, right, beta=0, alpha=-1)


def _solve_lower(lower: Tensor, right: Tensor) -> Tensor:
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
    is_certain = variances == 0  # such a state is factored with a variance of 1, and its pivot is then put back to 0
    s.view(-1).index_copy_(0, layout.diagonal, torch.add(is_certain, variances, alpha=1 + jitter))
    identities = _identities(layout, s)
    codes = []

    def visit(piece: Piece, path: Tensor) -> Tensor | None:
        """Factor a piece's rows, given `path = L[A, A]^-T`, and return `L[P, P]^-T` for its children."""
        # L[v, A] = S[v, A] L[A, A]^-T
        stacked_l_va = torch.bmm(piece.stacked(s), path)
        l_va = piece.by_node(stacked_l_va)
        # L[v, v] L[v, v]' = S[v, v] - L[v, A] L[v, A]'
        l_vv, info = torch.linalg.cholesky_ex(torch.baddbmm(piece.own(s), l_va, l_va.mT, alpha=-1))
        codes.append(info)
        piece.left(s).copy_(l_va)
        piece.own(s).copy_(l_vv)
        if not piece.children and inverse is None:
            return None

        inverse_vv = _solve_lower(l_vv, identities[piece.knots])
        # L^-1[v, A] = -L[v, v]^-1 L[v, A] L[A, A]^-1
        inverse_va = _minus_product(inverse_vv, piece.by_node(torch.bmm(stacked_l_va, path.mT)))
        if inverse is not None:
            piece.left(inverse).copy_(inverse_va)
            piece.own(inverse).copy_(inverse_vv)
        if not piece.children:
            return None
        return piece.extend(path, None, inverse_vv.mT, inverse_va)

    descend(layout, s, visit)
    pivots = diagonal(layout, s).masked_fill_(is_certain, 0)
    s.view(-1).index_copy_(0, layout.diagonal, pivots)
    return Factored(codes, variances, pivots)


def condition_(layout: Layout, factor: Tensor, precision: Tensor, scratch: Tensor) -> list[Tensor]:
    """Overwrite `L` with `L V^-1`, the factor of `((L L')^-1 + D)^-1`, where `V' V = I + L' D L`.

    Going up, each node eliminates its own block of `V` and hands the rest of `L' D L` to its parent. That
    leaves `L[v, A] - L[v, v] V[v, v]^-1 V[v, A]` in `factor`, which going down is multiplied by `V[A, A]^-1`.

    Args:
        layout: Where the blocks lie.
        factor: `L`.
        precision: The `(rows,)` diagonal of `D`.
        scratch: A matrix on the pattern, overwritten.

    Returns:
        The codes of the blocks, which are not zero for one that was not positive definite.
    """
    update = _Update(factor, precision, scratch, identities=_identities(layout, factor), codes=[])
    ascend(layout, factor, update.eliminate)
    descend(layout, factor, update.substitute)
    return update.codes


class _Update(NamedTuple):
    """The tensors that `condition_` works on, and what it does at each piece on its way up and down."""

    factor: Tensor
    precision: Tensor
    scratch: Tensor  # keeps -V[v, v]^-1 V[v, A] and V[v, v]^-1 for the way down
    identities: dict[int, Tensor]
    codes: list[Tensor]

    def _flipped_root(self, flipped: Tensor) -> Tensor:
        """`V'` for `V' V = M`, both with their axes reversed, which makes this an ordinary Cholesky factorisation."""
        root, info = torch.linalg.cholesky_ex(flipped)
        self.codes.append(info)
        return root

    def _eliminate_leaves(self, piece: Piece, handed_up: Tensor) -> None:
        """Eliminate the knots of leaves. With nothing from below, that is one small matrix applied to the rows."""
        factor = self.factor
        identity = self.identities[piece.knots]
        d = piece.entries(self.precision)
        flipped_l_vv = piece.own(factor).flip(2)
        # U = L[v, v] V[v, v]^-1, where V[v, v]' V[v, v] = I + L[v, v]' D L[v, v]
        flipped_root = self._flipped_root(torch.baddbmm(identity, flipped_l_vv.mT, d * flipped_l_vv))
        flipped_u = _solve_lower(flipped_root, flipped_l_vv.mT).mT
        del flipped_root  # with a single leaf, it is as large as the factor
        # The rows become (I - U U' D) L[v, A].
        unexplained = torch.baddbmm(identity, flipped_u, (d * flipped_u).mT, alpha=-1)
        reduced_l_va = torch.bmm(unexplained, piece.left(factor))
        torch.bmm(piece.stacked(factor).mT, piece.by_parent(d * reduced_l_va), out=handed_up)
        piece.left(factor).copy_(reduced_l_va)
        piece.own(factor).copy_(flipped_u.flip(2))

    def eliminate(self, piece: Piece, below: Tensor | None, handed_up: Tensor) -> None:
        """Eliminate a piece's knots from `M`, which is `L' D L` less what the nodes below have eliminated."""
        if below is None:
            self._eliminate_leaves(piece, handed_up)
            return
        factor = self.factor
        identity = self.identities[piece.knots]
        above = piece.above
        l_vv = piece.own(factor)
        weighted_rows = piece.entries(self.precision) * piece.rows(factor)
        # M[v, P] = below[v, P] + L[v, v]' D L[v, P]
        m_vp = torch.baddbmm(below[:, above:], l_vv.mT, weighted_rows)
        # V[v, v]' V[v, v] = I + M[v, v]
        flipped_root = self._flipped_root(m_vp[..., above:].flip(1, 2).add_(identity))
        inverse_vv = _solve_lower(flipped_root, identity).mT.flip(1, 2)
        del flipped_root  # each block is freed once it is used, so that the next takes its place in the cache
        # V[v, A] = V[v, v]^-T M[v, A]
        v_va = torch.bmm(inverse_vv.mT, m_vp[..., :above])

        # The parent gets the siblings' sum of below[A, A] + L[v, A]' D L[v, A] - V[v, A]' V[v, A].
        sum_siblings(piece, below, handed_up)
        handed_up.baddbmm_(piece.stacked(factor).mT, piece.by_parent(weighted_rows[..., :above]))
        handed_up.baddbmm_(piece.by_parent(v_va).mT, piece.by_parent(v_va), alpha=-1)

        multiplier = _minus_product(inverse_vv, v_va)
        del v_va
        piece.left(factor).add_(torch.bmm(l_vv, multiplier))
        l_vv.copy_(torch.bmm(l_vv, inverse_vv))
        piece.left(self.scratch).copy_(multiplier)
        piece.own(self.scratch).copy_(inverse_vv)

    def substitute(self, piece: Piece, path: Tensor) -> Tensor | None:
        """Multiply a piece's rows by `path = V[A, A]^-1`, and return `V[P, P]^-1` for its children."""
        stacked = piece.stacked(self.factor)
        stacked.copy_(torch.bmm(stacked, path))
        if not piece.children:
            return None
        inverse_va = piece.by_node(torch.bmm(piece.stacked(self.scratch), path))
        return piece.extend(path, inverse_va, piece.own(self.scratch))
