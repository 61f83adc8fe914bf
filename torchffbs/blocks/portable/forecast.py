"""The evolution `E` on a forest: products with vectors, and the forecast `E L L' E' + Q` on the pattern.

`L` is the factor of the last filtering covariance, `Q` the innovation covariance, and `F = E L` the *moved* factor.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.blocks.buffers import new_matrix
from torchffbs.blocks.interface import Arithmetic, Workspace
from torchffbs.blocks.portable.matrix_products import gram, multiply, own_blocks
from torchffbs.blocks.portable.pair_lists import ForeignBlocks, Plan
from torchffbs.blocks.portable.recursions import PortableEvolution
from torchffbs.blocks.portable.sparse import product
from torchffbs.blocks.portable.vector_products import matvec, outer, rmatvec
from torchffbs.geometry.layout import Layout

_DENSE_COLUMNS = 256  # columns of a dense E L that are held at a time


def _side_by_side(vectors: Tensor) -> Tensor:
    """`(k, rows, c)` vectors as `(rows, k c)`."""
    return vectors.transpose(0, 1).flatten(1).contiguous()


class _MovedFactor(NamedTuple):
    """`F = E L` for a sparse `E`, in three parts."""

    own: Tensor  # the own blocks, as a matrix on the pattern
    upper: Tensor | None  # likewise the foreign blocks whose row is an ancestor of their node, transposed
    foreign: list[Tensor]  # for each level, all its `(blocks, knots)` foreign blocks, negated


class SparseEvolution(PortableEvolution[_MovedFactor]):
    """A sparse `E` in PyTorch.

    A block `F[i, w]` is *own* if the node `w` is on the path of row `i`, and *foreign* otherwise; see `pair_lists.py`.
    """

    def __init__(self, arithmetic: Arithmetic, values: Tensor, plan: Plan, foreign: ForeignBlocks) -> None:
        super().__init__(arithmetic, values)
        self.plan = plan
        self._foreign = foreign
        self._matrix = plan.structure.matrix(values.detach())

    @cached_property
    def _transposed(self) -> Tensor:
        return self.plan.structure.transposed(self.values.detach())

    @cached_property
    def _within_leaves(self) -> Tensor:
        """The part of `E` whose rows and columns lie in one leaf."""
        values = self.values.detach().index_select(0, self.plan.within_leaves_entries)
        return self.plan.within_leaves.matrix(values)

    @cached_property
    def _foreign_matrices(self) -> list[Tensor]:
        """For each level, the matrix that makes its foreign blocks from its columns of `L`."""
        values = self.values.detach()
        return [level.structure.matrix(values.index_select(0, level.entries)) for level in self._foreign.levels]

    def times(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        return product(self._transposed if transposed else self._matrix, vectors.contiguous())

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        return self.plan.structure.sampled(_side_by_side(left), _side_by_side(right))

    def _upper_buffer(self, workspace: Workspace, like: Tensor) -> Tensor:
        """A matrix that the steps of a pass share, and that is zero wherever this plan does not write."""
        if "upper" in workspace:
            last_plan, matrix = workspace["upper"]
        else:
            last_plan = None
            matrix = allocate(like, *like.shape)
        workspace["upper"] = (self.plan, matrix)
        if last_plan is not self.plan:
            matrix.zero_()
        return matrix

    def _move(self, factor: Tensor, workspace: Workspace) -> _MovedFactor:
        """`F = E L`."""
        # One wide product sums each level's own and foreign blocks, and the foreign ones are then taken out.
        # The leaves' columns have too many for that, and get a product of their own.
        own = self.scratch(workspace, factor)
        above = self.layout.levels[-1].above
        product(self._within_leaves, factor[:, above:], out=own[:, above:])
        if above:
            product(self._matrix, factor[:, :above], out=own[:, :above])
        foreign = self._foreign
        if not foreign.levels:
            return _MovedFactor(own, upper=None, foreign=[])

        numbers = factor.new_zeros(len(foreign.positions))
        by_level = foreign.by_level(numbers)
        taken_out = 0  # the numbers of the levels above the leaves, which come first
        for level, matrix, blocks in zip(foreign.levels, self._foreign_matrices, by_level, strict=True):
            # They are negated, which their pairs' products do not feel.
            torch.addmm(blocks, matrix, factor[:, level.columns], alpha=-1, out=blocks)
            if level.columns.start < above:
                taken_out += blocks.numel()
        own.view(-1).scatter_add_(0, foreign.positions[:taken_out], numbers[:taken_out])

        upper = self._upper_buffer(workspace, factor)
        of_ancestors = numbers.index_select(0, foreign.upper_sources).neg_()
        upper.view(-1).scatter_(0, foreign.upper_targets, of_ancestors)
        return _MovedFactor(own, upper, by_level)

    def forecast(self, factor: Tensor, innovation: Tensor, out: Tensor, workspace: Workspace) -> _MovedFactor:
        moved = self._move(factor, workspace)
        # The terms of F F' that come from a node on the row's path are one product on the pattern.
        multiply(self.layout, moved.own, lower=moved.upper, upper=moved.own, plus=innovation, out=out)
        # Each of the others is the product of a pair of foreign blocks.
        for level, blocks in zip(self._foreign.levels, moved.foreign, strict=True):
            for pairs in level.pairs:
                out.view(-1).scatter_add_(0, pairs.targets, pairs.structure.sampled(blocks[pairs.blocks], blocks))
        return moved

    def forecast_adjoint(
        self, factor: Tensor, moved: _MovedFactor, grad_forecast: Tensor, needs_values: bool
    ) -> tuple[Tensor, Tensor | None]:
        layout = self.layout
        # Go back through the product on the pattern, in which the own blocks stand on both sides.
        grad_own = new_matrix(layout, factor)
        grad_upper = gram(layout, moved.own, grad_forecast, upper=grad_own)
        if moved.upper is not None:  # `multiply` takes the diagonal blocks from `upper`, if there is one
            for target, block in zip(own_blocks(layout, moved.upper), own_blocks(layout, moved.own), strict=True):
                target.copy_(block.mT)
        multiply(layout, grad_forecast, lower=moved.own, upper=moved.upper, plus=grad_own, out=grad_own)

        # Go back through F = E L, first for the own blocks and then for each level's foreign ones.
        grad_factor = product(self._transposed, grad_own)
        grad_values = self.plan.structure.sampled(grad_own, factor) if needs_values else None
        foreign = self._foreign
        grad_numbers = grad_own.view(-1).index_select(0, foreign.positions).neg_()
        grad_numbers.index_add_(0, foreign.upper_sources, grad_upper.view(-1).index_select(0, foreign.upper_targets))
        by_level = zip(
            foreign.levels, self._foreign_matrices, moved.foreign, foreign.by_level(grad_numbers), strict=True
        )
        for level, matrix, blocks, grad_blocks in by_level:
            for pairs in level.pairs:  # subtracted, since `blocks` is negated
                grad_pairs = grad_forecast.view(-1).index_select(0, pairs.targets)
                grad_blocks[pairs.blocks] -= product(pairs.structure.matrix(grad_pairs), blocks)
                grad_blocks -= product(pairs.structure.transposed(grad_pairs), blocks[pairs.blocks])
            grad_factor[:, level.columns] += product(level.structure.transposed(matrix.values()), grad_blocks)
            if grad_values is not None:
                grad_entries = level.structure.sampled(grad_blocks, factor[:, level.columns])
                grad_values.index_add_(0, level.entries, grad_entries)
        return grad_factor, grad_values


class DenseEvolution(PortableEvolution[Tensor]):
    """A dense `E`, with `values` `(trees, n, n)` in the user's order. A forecast costs O(n^2 width).

    Each `n x n` matrix is held as `(rows, n)` vectors. The methods nest their calls, so that each of these large
    temporaries is freed as soon as it has been used.
    """

    def _to_rows(self, x: Tensor) -> Tensor:
        """`(trees, n, c)` in the user's order as `(rows, c)`, with zeros in the spare rows."""
        return self.layout.to_rows(x) * self.layout.real[:, None]

    def times(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        matrix = self.values.detach()
        if transposed:
            matrix = matrix.mT
        return self._to_rows(matrix @ self.layout.to_states(vectors))

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        left = self.layout.to_states(_side_by_side(left))
        right = self.layout.to_states(_side_by_side(right))
        return left @ right.mT

    def _e_transposed(self) -> Tensor:
        """`E'` as `(rows, n)`."""
        return self._to_rows(self.values.detach().mT)

    def _transpose(self, x: Tensor) -> Tensor:
        """Transpose each tree's part of a `(rows, n)` matrix."""
        return self._to_rows(self.layout.to_states(x).mT)

    def _outer_in_parts(self, left: Tensor, right: Tensor) -> Tensor:
        """The pattern's part of `left right'`, for `(rows, n)` matrices, a few columns at a time."""
        parts = zip(left.split(_DENSE_COLUMNS, 1), right.split(_DENSE_COLUMNS, 1), strict=True)
        first_left, first_right = next(parts)
        total = outer(self.layout, first_left, first_right)
        for left_part, right_part in parts:
            total += outer(self.layout, left_part, right_part)
        return total

    def _in_parts(self, operation: Callable[[Layout, Tensor, Tensor], Tensor], matrix: Tensor, x: Tensor) -> Tensor:
        """`matvec` or `rmatvec` of a matrix on the pattern with a `(rows, n)` matrix, a few columns at a time."""
        return torch.cat([operation(self.layout, matrix, part) for part in x.split(_DENSE_COLUMNS, 1)], 1)

    def forecast(self, factor: Tensor, innovation: Tensor, out: Tensor, workspace: Workspace) -> Tensor:
        # F = (L' E')'
        moved = self._transpose(self._in_parts(rmatvec, factor, self._e_transposed()))
        torch.add(self._outer_in_parts(moved, moved), innovation, out=out)
        return moved

    def forecast_adjoint(
        self, factor: Tensor, moved: Tensor, grad_forecast: Tensor, needs_values: bool
    ) -> tuple[Tensor, Tensor | None]:
        # With G the gradient of the forecast, that of F is H = (G + G') F.
        h_transposed = self._transpose(
            self._in_parts(matvec, grad_forecast, moved) + self._in_parts(rmatvec, grad_forecast, moved)
        )
        # The gradient of L is E' H on the pattern, and that of E is (L H')'.
        grad_factor = self._outer_in_parts(self._e_transposed(), h_transposed)
        if not needs_values:
            return grad_factor, None
        return grad_factor, self.layout.to_states(self._in_parts(matvec, factor, h_transposed)).mT
