"""The back end in PyTorch."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, constant
from torchffbs.blocks.buffers import allocate, copy_of, new_matrix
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
    """It runs on every device."""

    def on_pattern(self, covariance: Covariance, batch: Shape, like: Tensor) -> Tensor:
        tree = self.layout.one_tree
        chunks = _chunks(covariance, tree, like.dtype)
        if covariance.requires_grad and torch.is_grad_enabled():
            values = torch.cat([torch.nn.functional.pad(c, (0, tree.width - c.shape[-1])) for c in chunks], -2)
        else:
            values, start = allocate(like, *covariance.batch_shape, tree.rows, tree.width), 0
            for chunk in chunks:
                rows = values[..., start : start + chunk.shape[-2], :]
                rows[..., : chunk.shape[-1]], rows[..., chunk.shape[-1] :] = chunk, 0
                start += chunk.shape[-2]
        values = values.expand(*batch, tree.rows, tree.width).reshape(-1, tree.rows, tree.width)
        return self.layout.to_forest(values).contiguous()

    def cholesky(self, covariance: Tensor, jitter: float, overwrite: bool = False) -> tuple[Tensor, Tensor]:
        factor = covariance if overwrite else copy_of(covariance)
        return factor, cholesky_(self.layout, factor, jitter).failed

    def inverse_cholesky(self, covariance: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
        inverse = new_matrix(self.layout, covariance)
        return inverse, cholesky_(self.layout, copy_of(covariance), jitter, inverse).failed

    def cholesky_adjoint(self, covariance: Tensor, factor: Tensor, gradient: Tensor, jitter: float) -> Tensor:
        inverse = self.inverse_cholesky(covariance, jitter)[0]
        return cholesky_adjoint(self.layout, inverse, whitened_gradient(self.layout, factor, gradient), jitter)

    def times(self, factors: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
        product = rmatvec if transposed else matvec
        return stacked([product(self.layout, factors[t % len(factors)], x) for t, x in enumerate(vectors)])

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        return stacked([outer(self.layout, *pair) for pair in zip(left, right, strict=True)])

    def evolution(self, indices: np.ndarray | None, values: Tensor) -> Evolution:
        if indices is None:
            return DenseEvolution(self, values)
        layout, n = self.layout, self.layout.size
        plan = layout.index_lists(Plan, indices)
        if plan.foreign is not None:
            return SparseEvolution(self, values.reshape(-1).index_select(0, plan.order), plan, plan.foreign)
        flat = constant(indices[0] * n + indices[1], layout.device)
        return DenseEvolution(self, values.new_zeros(layout.trees, n * n).index_copy(1, flat, values).view(-1, n, n))


def _chunks(covariance: Covariance, tree: Layout, dtype: torch.dtype) -> Iterator[Tensor]:
    """Runs of rows `(*batch, rows, path)`, in order; spare rows and columns are zero."""
    for pairing in tree.pairings:
        entries = pairing.rows.shape[1] * pairing.columns.shape[1] * math.prod(covariance.batch_shape)
        for rows, columns in zip(*(index.split(max(1, tree.chunk_size // entries)) for index in pairing), strict=True):
            real = (rows >= 0)[:, :, None] & (columns >= 0)[:, None, :]
            yield (covariance.blocks(rows.clamp_min(0), columns.clamp_min(0)).to(dtype) * real).flatten(-3, -2)
