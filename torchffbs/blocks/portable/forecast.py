"""The evolution `E` on a forest: products with vectors, and the forecast `E L L' E' + Q` on the pattern."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchffbs.blocks.buffers import allocate, new_matrix
from torchffbs.blocks.interface import Arithmetic, Workspace
from torchffbs.blocks.portable.matrix_products import gram, multiply, own_blocks
from torchffbs.blocks.portable.pair_lists import ForeignBlocks, Plan
from torchffbs.blocks.portable.recursions import PortableEvolution
from torchffbs.blocks.portable.sparse import product
from torchffbs.blocks.portable.vector_products import matvec, outer, rmatvec

_DENSE_COLUMNS = 256  # columns of a dense E L that are held at a time


def _side_by_side(vectors: Tensor) -> Tensor:
    """`(k, rows, c)` as `(rows, k c)`."""
    return vectors.transpose(0, 1).flatten(1).contiguous()


class SparseEvolution(PortableEvolution):
    """A sparse `E`. See `pair_lists` for the terms *own* and *foreign*."""

    def __init__(self, arithmetic: Arithmetic, values: Tensor, plan: Plan, foreign: list[ForeignBlocks]) -> None:
        super().__init__(arithmetic, values)
        self.plan, self._foreign = plan, foreign
        self._matrix = plan.structure.matrix(values.detach())

    @cached_property
    def _transposed(self) -> Tensor:
        return self.plan.structure.transposed(self.values.detach())

    @cached_property
    def _within_leaves(self) -> Tensor:
        return self.plan.within_leaves.matrix(self.values.detach().index_select(0, self.plan.within_leaves_entries))

    @cached_property
    def _foreign_matrices(self) -> list[Tensor]:
        values = self.values.detach()
        return [level.structure.matrix(values.index_select(0, level.entries)) for level in self._foreign]

    def times(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        return product(self._transposed if transposed else self._matrix, vectors.contiguous())

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        return self.plan.structure.sampled(_side_by_side(left), _side_by_side(right))

    def _upper(self, workspace: Workspace, like: Tensor) -> Tensor:
        """A matrix that is zero wherever the plan does not write."""
        plan, matrix = workspace.get("upper") or (None, allocate(like, *like.shape))
        workspace["upper"] = self.plan, matrix
        return matrix if plan is self.plan else matrix.zero_()

    def forecast(self, factor: Tensor, innovation: Tensor, out: Tensor, workspace: Workspace) -> tuple:
        # One wide product sums each level's own and foreign blocks, and the foreign ones are then taken out.
        # The leaves' columns have too many for that, and get a product of their own.
        own, above = self.scratch(workspace, factor), self.layout.levels[-1].above
        product(self._within_leaves, factor[:, above:], out=own[:, above:])
        if above:
            product(self._matrix, factor[:, :above], out=own[:, :above])
        upper = self._upper(workspace, factor) if self._foreign else None
        foreign = []
        for level, matrix in zip(self._foreign, self._foreign_matrices, strict=True):
            assert upper is not None
            blocks = product(matrix, factor[:, level.columns], alpha=-1)  # their pairs' products keep their sign
            if level.columns.start < above:
                own.view(-1).scatter_add_(0, level.positions, blocks.view(-1))
            of_ancestors = blocks.view(-1).index_select(0, level.upper_sources).neg_()
            upper.view(-1).scatter_(0, level.upper_targets, of_ancestors)
            foreign.append(blocks)
        multiply(self.layout, own, lower=upper, upper=own, plus=innovation, out=out)
        for level, blocks in zip(self._foreign, foreign, strict=True):
            for pairs in level.pairs:
                out.view(-1).scatter_add_(0, pairs.targets, pairs.structure.sampled(blocks[pairs.blocks], blocks))
        return own, upper, foreign

    def forecast_adjoint(
        self, factor: Tensor, kept: tuple, gradient: Tensor, of_values: bool
    ) -> tuple[Tensor, Tensor | None]:
        layout, (own, upper, foreign) = self.layout, kept
        of_own = new_matrix(layout, factor)
        of_upper = gram(layout, own, gradient, upper=of_own)
        if upper is None:
            multiply(layout, gradient, lower=own, plus=of_own, out=of_own)
        else:
            for target, block in zip(own_blocks(layout, upper), own_blocks(layout, own), strict=True):
                target.copy_(block.mT)
            multiply(layout, gradient, lower=own, upper=upper, plus=of_own, out=of_own)
        of_factor = product(self._transposed, of_own)
        of_entries = self.plan.structure.sampled(of_own, factor) if of_values else None
        for level, matrix, blocks in zip(self._foreign, self._foreign_matrices, foreign, strict=True):
            of_blocks = of_own.view(-1).index_select(0, level.positions).neg_()
            of_blocks.index_add_(0, level.upper_sources, of_upper.view(-1).index_select(0, level.upper_targets))
            of_blocks = of_blocks.view(blocks.shape)
            for pairs in level.pairs:
                weights = gradient.view(-1).index_select(0, pairs.targets)
                of_blocks[pairs.blocks] -= product(pairs.structure.matrix(weights), blocks)
                of_blocks -= product(pairs.structure.transposed(weights), blocks[pairs.blocks])
            of_factor[:, level.columns] += product(level.structure.transposed(matrix.values()), of_blocks)
            if of_entries is not None:
                of_entries.index_add_(0, level.entries, level.structure.sampled(of_blocks, factor[:, level.columns]))
        return of_factor, of_entries


class DenseEvolution(PortableEvolution):
    """A dense `E`, with `values` `(trees, n, n)` in the user's order. A forecast costs O(n^2 width)."""

    def _to_rows(self, x: Tensor) -> Tensor:
        return self.layout.to_rows(x) * self.layout.real[:, None]

    def times(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        matrix = self.values.detach()
        return self._to_rows((matrix.mT if transposed else matrix) @ self.layout.to_states(vectors))

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        return self.layout.to_states(_side_by_side(left)) @ self.layout.to_states(_side_by_side(right)).mT

    def _transpose(self, x: Tensor) -> Tensor:
        """Transpose each tree's part of a `(rows, n)` matrix."""
        return self._to_rows(self.layout.to_states(x).mT)

    def _outer(self, left: Tensor, right: Tensor) -> Tensor:
        parts = zip(left.split(_DENSE_COLUMNS, 1), right.split(_DENSE_COLUMNS, 1), strict=True)
        total = outer(self.layout, *next(parts))
        for part in parts:
            total += outer(self.layout, *part)
        return total

    def _times(self, operation: Any, matrix: Tensor, x: Tensor) -> Tensor:
        return torch.cat([operation(self.layout, matrix, part) for part in x.split(_DENSE_COLUMNS, 1)], 1)

    def forecast(self, factor: Tensor, innovation: Tensor, out: Tensor, workspace: Workspace) -> tuple:
        moved = self._transpose(self._times(rmatvec, factor, self._to_rows(self.values.detach().mT)))  # E L
        torch.add(self._outer(moved, moved), innovation, out=out)
        return (moved,)

    def forecast_adjoint(
        self, factor: Tensor, kept: tuple, gradient: Tensor, of_values: bool
    ) -> tuple[Tensor, Tensor | None]:
        (moved,) = kept
        of_moved = self._transpose(self._times(matvec, gradient, moved) + self._times(rmatvec, gradient, moved))
        of_factor = self._outer(self._to_rows(self.values.detach().mT), of_moved)
        return of_factor, self.layout.to_states(self._times(matvec, factor, of_moved)).mT if of_values else None
