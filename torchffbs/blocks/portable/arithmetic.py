"""The back end in PyTorch."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchffbs.base.allocation import allocate
from torchffbs.base.arrays import Shape, constant
from torchffbs.blocks.buffers import copy_of, new_matrix
from torchffbs.blocks.interface import Arithmetic, Evolution
from torchffbs.blocks.portable.adjoints import cholesky_adjoint, whitened_gradient
from torchffbs.blocks.portable.cholesky import cholesky_
from torchffbs.blocks.portable.forecast import DenseEvolution, SparseEvolution
from torchffbs.blocks.portable.pair_lists import Plan
from torchffbs.blocks.portable.recursions import stacked
from torchffbs.blocks.portable.vector_products import matvec, outer, rmatvec
from torchffbs.geometry.layout import Layout
from torchffbs.models.covariances import Covariance


class PortableArithmetic(Arithmetic):
    """The arithmetic on the pattern in PyTorch, which runs on every device."""

    def on_pattern(self, covariance: Covariance, batch: Shape, like: Tensor) -> Tensor:
        tree = self.layout.one_tree
        chunks = _chunks(covariance, tree, like.dtype)
        if covariance.requires_grad and torch.is_grad_enabled():
            values = torch.cat([pad(chunk, (0, tree.width - chunk.shape[-1])) for chunk in chunks], -2)
        else:
            values = allocate(like, *covariance.batch_shape, tree.rows, tree.width)
            _fill(values, chunks)
        values = values.expand(*batch, tree.rows, tree.width).reshape(-1, tree.rows, tree.width)
        return self.layout.to_forest(values).contiguous()

    def cholesky(self, covariance: Tensor, jitter: float, overwrite: bool = False) -> tuple[Tensor, Tensor]:
        factor = covariance if overwrite else copy_of(covariance)
        factored = cholesky_(self.layout, factor, jitter)
        return factor, factored.failed

    def inverse_cholesky(self, covariance: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
        inverse = new_matrix(self.layout, covariance)
        factored = cholesky_(self.layout, copy_of(covariance), jitter, inverse)
        return inverse, factored.failed

    def cholesky_adjoint(self, covariance: Tensor, factor: Tensor, grad_factor: Tensor, jitter: float) -> Tensor:
        inverse, _ = self.inverse_cholesky(covariance, jitter)
        whitened = whitened_gradient(self.layout, factor, grad_factor)
        return cholesky_adjoint(self.layout, inverse, whitened, jitter)

    def times(self, factors: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
        product = rmatvec if transposed else matvec
        products = []
        for t, x in enumerate(vectors):
            factor = factors[t % len(factors)]  # a single one serves all steps
            products.append(product(self.layout, factor, x))
        return stacked(products)

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        return stacked([outer(self.layout, x, y) for x, y in zip(left, right, strict=True)])

    def evolution(self, indices: np.ndarray | None, values: Tensor) -> Evolution:
        if indices is None:
            return DenseEvolution(self, values)
        layout = self.layout
        plan = layout.index_lists(Plan, indices)
        if plan.foreign is not None:
            ordered_values = values.reshape(-1).index_select(0, plan.order)
            return SparseEvolution(self, ordered_values, plan, plan.foreign)
        # This E reaches so far that dense products are the faster.
        n = layout.size
        rows, columns = indices
        positions = constant(rows * n + columns, layout.device)
        dense = values.new_zeros(layout.trees, n * n).index_copy(1, positions, values)
        return DenseEvolution(self, dense.view(-1, n, n))


def _chunks(covariance: Covariance, tree: Layout, dtype: torch.dtype) -> Iterator[Tensor]:
    """A covariance on one tree's pattern, in runs of rows `(*batch, rows, path)`. Spare rows and columns are zero."""
    for pairing in tree.pairings:
        entries_per_group = pairing.rows.shape[1] * pairing.columns.shape[1] * math.prod(covariance.batch_shape)
        groups = max(1, tree.chunk_size // entries_per_group)
        for rows, columns in zip(pairing.rows.split(groups), pairing.columns.split(groups), strict=True):
            is_real = (rows >= 0)[:, :, None] & (columns >= 0)[:, None, :]
            blocks = covariance.blocks(rows.clamp_min(0), columns.clamp_min(0)).to(dtype) * is_real
            yield blocks.flatten(-3, -2)


def _fill(matrices: Tensor, chunks: Iterator[Tensor]) -> None:
    """Write runs of rows into `(*batch, rows, width)` matrices, one below the other, with zeros after each path."""
    start = 0
    for chunk in chunks:
        count, path = chunk.shape[-2:]
        rows = matrices[..., start : start + count, :]
        rows[..., :path] = chunk
        rows[..., path:] = 0
        start += count
