"""Hierarchical Cholesky factors, and their differentiable operations."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchffbs.arrays import Shape, constant, wants_gradient
from torchffbs.blocks.portable.adjoints import cholesky_adjoint, whitened_gradient
from torchffbs.blocks.portable.cholesky import cholesky_
from torchffbs.blocks.portable.matrix_products import diagonal
from torchffbs.blocks.portable.vector_products import matvec, outer, rmatvec
from torchffbs.blocks.precision import first_order, result_dtype, with_fallbacks, without_autocast
from torchffbs.buffers import copy_of, new_matrix
from torchffbs.errors import InputError, NotPositiveDefiniteError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.geometry.layout import Layout
from torchffbs.models.covariances import Covariance, CovarianceLike, MatrixCovariance, as_covariance


@dataclass(frozen=True, eq=False, repr=False)
class Factor:
    """A batch of lower-triangular matrices `L` on a hierarchy's pattern; `L L'` is a covariance."""

    hierarchy: Hierarchy
    batch_shape: Shape
    _values: Tensor

    @property
    def _layout(self) -> Layout:
        return self.hierarchy._layout(math.prod(self.batch_shape), self._values.device)

    def _by_tree(self) -> Tensor:
        """`(*batch, rows of one tree, width)`."""
        trees = self._layout.to_trees(self._values)
        return trees.reshape(*self.batch_shape, *trees.shape[1:])

    @classmethod
    def _from_trees(cls, hierarchy: Hierarchy, trees: Tensor) -> "Factor":
        batch = tuple(trees.shape[:-2])
        layout = hierarchy._layout(math.prod(batch), trees.device)
        return cls(hierarchy, batch, layout.to_forest(trees.reshape(-1, *trees.shape[-2:])).contiguous())

    @property
    def variance(self) -> Tensor:
        """`(*batch, n)`: the diagonal of `L L'`, in the user's order."""
        return self._layout.to_states(row_squares(self._values)).view(*self.batch_shape, -1)

    def to_sparse(self) -> Tensor:
        """`(*batch, n, n)` sparse COO, in `hierarchy.order`."""
        device, n = self._values.device, len(self.hierarchy)
        entries, positions = (constant(array, device) for array in self.hierarchy._entries())
        values = self._by_tree().flatten(-2)[..., positions]
        batch = torch.ones(self.batch_shape, device=device).nonzero().mT
        indices = torch.cat([batch.repeat_interleave(len(positions), 1), entries.repeat(1, batch.shape[1])])
        size = (*self.batch_shape, n, n)
        return torch.sparse_coo_tensor(
            indices, values.flatten(), size, device=device, is_coalesced=True, check_invariants=False
        )

    def to_dense(self) -> Tensor:
        """`(*batch, n, n)`, in `hierarchy.order`."""
        return self.to_sparse().to_dense()

    def __repr__(self) -> str:
        return f"Factor({self.hierarchy}, batch_shape={self.batch_shape}, dtype={self._values.dtype})"


@without_autocast
def hcf(covariance: CovarianceLike, hierarchy: Hierarchy) -> Factor:
    """The hierarchical Cholesky factor of a covariance (Algorithm 4).

    Args:
        covariance: A kernel, or a dense or sparse matrix `(*batch, n, n)` in the user's order. The result has
            the dtype of a matrix, and for a kernel that of the hierarchy's locations.
        hierarchy: The pattern.
    """
    if not isinstance(hierarchy, Hierarchy):
        raise InputError(f"hierarchy is a {type(hierarchy).__name__}; make one with Hierarchy.build(locations).")
    locations = hierarchy._locations.to(covariance.device) if isinstance(covariance, Tensor) else hierarchy._locations
    checked = as_covariance(covariance, locations, "covariance")
    source = checked.matrix.values if isinstance(checked, MatrixCovariance) else locations
    like = source.new_empty(0, dtype=result_dtype(source))
    return Factor(hierarchy, checked.batch_shape, factorize(checked, hierarchy, checked.batch_shape, like))


def factorize(
    covariance: Covariance,
    hierarchy: Hierarchy,
    batch: Shape,
    like: Tensor,
    values: Tensor | None = None,
    inverse: bool = False,
) -> Tensor:
    """The factor on the forest of `batch`, or its inverse. `values` is `on_pattern`, if that is at hand."""
    layout = hierarchy._layout(math.prod(batch), like.device)

    def attempt(working: Tensor, jitter: float) -> Tensor:
        at_hand = values is not None and values.dtype == working.dtype
        entries = values if values is not None and at_hand else covariance.on_pattern(hierarchy, batch, working)
        inverted = new_matrix(layout, working) if inverse else None
        if wants_gradient(entries):
            if ((diagonal(layout, entries) == 0) & layout.real).any():
                raise InputError(f"{covariance.name} has a variance of zero, and no gradient there; detach it.")
            factor, failed = _Cholesky.apply(entries, layout, jitter)
        else:
            factor = copy_of(entries) if at_hand else entries.contiguous()
            failed = cholesky_(layout, factor, jitter, inverted).failed
        if failed:
            raise NotPositiveDefiniteError(f"{covariance.name} is not positive definite; it must be a covariance.")
        return (factor if inverted is None else inverted).to(like)

    return with_fallbacks(attempt, like)


class _Cholesky(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, entries: Tensor, layout: Layout, jitter: float) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(entries)
        ctx.layout, ctx.jitter = layout, jitter
        factor = copy_of(entries)
        return factor, cholesky_(layout, factor, jitter).failed

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        layout, factor = ctx.layout, copy_of(ctx.saved_tensors[0])
        inverse = new_matrix(layout, factor)
        cholesky_(layout, factor, ctx.jitter, inverse)
        return (
            cholesky_adjoint(layout, inverse, whitened_gradient(layout, factor, gradient), ctx.jitter),
            None,
            None,
        )


def row_squares(factor: Tensor) -> Tensor:
    """The `(rows,)` diagonal of `L L'`."""
    return torch.linalg.vector_norm(factor, dim=1).square()


def times(layout: Layout, factor: Tensor, vectors: Tensor) -> Tensor:
    """`L vectors`; differentiable."""
    if wants_gradient(factor, vectors):
        return _Product.apply(factor, vectors, layout, False)
    return matvec(layout, factor, vectors)


def covariance_times(layout: Layout, factor: Tensor, vectors: Tensor) -> Tensor:
    """`L L' vectors`; differentiable."""
    if wants_gradient(factor, vectors):
        return _Product.apply(factor, vectors, layout, True)
    return matvec(layout, factor, rmatvec(layout, factor, vectors))


class _Product(torch.autograd.Function):
    """`L x`, or `L L' x` if `both`."""

    @staticmethod
    def forward(ctx: Any, factor: Tensor, vectors: Tensor, layout: Layout, both: bool) -> Tensor:
        inner = rmatvec(layout, factor, vectors) if both else vectors
        ctx.save_for_backward(factor, vectors, inner)
        ctx.layout, ctx.both = layout, both
        return matvec(layout, factor, inner)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        layout, (factor, vectors, inner) = ctx.layout, ctx.saved_tensors
        left, right = gradient, inner
        of_vectors = rmatvec(layout, factor, gradient)
        if ctx.both:
            left, right = torch.cat([gradient, vectors], 1), torch.cat([inner, of_vectors], 1)
            of_vectors = matvec(layout, factor, of_vectors)
        return (
            outer(layout, left, right) if ctx.needs_input_grad[0] else None,
            of_vectors,
            None,
            None,
        )
