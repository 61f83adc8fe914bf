"""The evolution `E` on a forest: products with vectors, and the forecast `E L L' E' + Q` on the pattern."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchffbs.arrays import constant, wants_gradient
from torchffbs.blocks.portable.matrix_products import gram, multiply, own_blocks
from torchffbs.blocks.portable.pair_lists import ForeignBlocks, Plan, plan_for
from torchffbs.blocks.portable.sparse import product
from torchffbs.blocks.portable.vector_products import matvec, outer, rmatvec
from torchffbs.blocks.precision import first_order
from torchffbs.buffers import allocate, new_matrix
from torchffbs.geometry.layout import Layout

_DENSE_COLUMNS = 256  # columns of a dense E L that are held at a time


class Workspace:
    """Buffers that the steps of one pass share."""

    def __init__(self, layout: Layout, like: Tensor) -> None:
        self.scratch = new_matrix(layout, like)
        self._upper: tuple[Plan, Tensor] | None = None

    def upper(self, plan: Plan) -> Tensor:
        """A matrix that is zero wherever `plan` does not write."""
        if self._upper is None or self._upper[0] is not plan:
            buffer = allocate(self.scratch, *self.scratch.shape) if self._upper is None else self._upper[1]
            self._upper = (plan, buffer.zero_())
        return self._upper[1]


class Evolution(ABC):
    """One step's `E` for every tree. `values` is the tensor through which gradients reach it."""

    def __init__(self, layout: Layout, values: Tensor) -> None:
        self.layout, self.values = layout, values

    @abstractmethod
    def apply(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        """`E vectors` or `E' vectors`; differentiable."""

    @abstractmethod
    def forecast(self, factor: Tensor, innovation: Tensor, out: Tensor, workspace: Workspace) -> tuple:
        """Write the lower triangle of `E L L' E' + Q` to `out`, which may be `factor`.

        Returns:
            What `adjoint` needs, valid until `workspace` is next used.
        """

    @abstractmethod
    def adjoint(self, factor: Tensor, kept: tuple, gradient: Tensor, of_values: bool) -> tuple[Tensor, Tensor | None]:
        """The gradients of `L` and, on request, of `values`, from that of the forecast."""


def evolution_on(layout: Layout, indices: np.ndarray | None, values: Tensor) -> Evolution:
    """From `(2, nnz)` indices and `(trees, nnz)` values, or `None` and `(trees, n, n)` matrices."""
    if indices is None:
        return DenseEvolution(layout, values)
    plan = plan_for(layout, indices)
    if plan.foreign is not None:
        return SparseEvolution(layout, values.reshape(-1).index_select(0, plan.order), plan, plan.foreign)
    n = layout.size
    flat = constant(indices[0] * n + indices[1], layout.device)
    return DenseEvolution(layout, values.new_zeros(layout.trees, n * n).index_copy(1, flat, values).view(-1, n, n))


class SparseEvolution(Evolution):
    """A sparse `E`. See `plan` for the terms *own* and *foreign*."""

    def __init__(self, layout: Layout, values: Tensor, plan: Plan, foreign: list[ForeignBlocks]) -> None:
        super().__init__(layout, values)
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

    def apply(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        if wants_gradient(self.values, vectors):
            return _SparseProduct.apply(self.values, vectors, self, transposed)
        return product(self._transposed if transposed else self._matrix, vectors.contiguous())

    def forecast(self, factor: Tensor, innovation: Tensor, out: Tensor, workspace: Workspace) -> tuple:
        # One wide product sums each level's own and foreign blocks, and the foreign ones are then taken out.
        # The leaves' columns have too many for that, and get a product of their own.
        own, above = workspace.scratch, self.layout.levels[-1].above
        product(self._within_leaves, factor[:, above:], out=own[:, above:])
        if above:
            product(self._matrix, factor[:, :above], out=own[:, :above])
        upper = workspace.upper(self.plan) if self._foreign else None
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

    def adjoint(self, factor: Tensor, kept: tuple, gradient: Tensor, of_values: bool) -> tuple[Tensor, Tensor | None]:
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


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, vectors: Tensor, evolution: SparseEvolution, transposed: bool) -> Tensor:
        ctx.save_for_backward(vectors)
        ctx.evolution, ctx.transposed = evolution, transposed
        return evolution.apply(vectors, transposed)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        sides = (gradient.contiguous(), ctx.saved_tensors[0].contiguous())[:: -1 if ctx.transposed else 1]
        of_values = ctx.evolution.plan.structure.sampled(*sides) if ctx.needs_input_grad[0] else None
        return of_values, ctx.evolution.apply(gradient, not ctx.transposed), None, None


class DenseEvolution(Evolution):
    """A dense `E`, with `values` `(trees, n, n)` in the user's order. A forecast costs O(n^2 width)."""

    def _to_rows(self, x: Tensor) -> Tensor:
        return self.layout.to_rows(x) * self.layout.real[:, None]

    def apply(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        return self._to_rows((self.values.mT if transposed else self.values) @ self.layout.to_states(vectors))

    def _transpose(self, x: Tensor) -> Tensor:
        """Transpose each tree's part of a `(rows, n)` matrix."""
        return self._to_rows(self.layout.to_states(x).mT)

    def _outer(self, left: Tensor, right: Tensor) -> Tensor:
        parts = zip(left.split(_DENSE_COLUMNS, 1), right.split(_DENSE_COLUMNS, 1), strict=True)
        total = outer(self.layout, *next(parts))
        for part in parts:
            total += outer(self.layout, *part)
        return total

    def _times(self, kernel: Any, matrix: Tensor, x: Tensor) -> Tensor:
        return torch.cat([kernel(self.layout, matrix, part) for part in x.split(_DENSE_COLUMNS, 1)], 1)

    def forecast(self, factor: Tensor, innovation: Tensor, out: Tensor, workspace: Workspace) -> tuple:
        moved = self._transpose(self._times(rmatvec, factor, self._to_rows(self.values.detach().mT)))  # E L
        torch.add(self._outer(moved, moved), innovation, out=out)
        return (moved,)

    def adjoint(self, factor: Tensor, kept: tuple, gradient: Tensor, of_values: bool) -> tuple[Tensor, Tensor | None]:
        (moved,) = kept
        of_moved = self._transpose(self._times(matvec, gradient, moved) + self._times(rmatvec, gradient, moved))
        of_factor = self._outer(self._to_rows(self.values.detach().mT), of_moved)
        return of_factor, self.layout.to_states(self._times(matvec, factor, of_moved)).mT if of_values else None
