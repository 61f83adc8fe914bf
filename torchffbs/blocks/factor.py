"""Hierarchical Cholesky factors, and their differentiable operations."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, constant, wants_gradient
from torchffbs.base.entry_points import entry_point
from torchffbs.blocks.backends import arithmetic_on
from torchffbs.blocks.interface import Arithmetic
from torchffbs.blocks.precision import first_order, result_dtype, with_fallbacks
from torchffbs.errors import InputError, NotPositiveDefiniteError
from torchffbs.geometry.hierarchy import Hierarchy, layout_of, locations_of, pattern_entries
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.widening import widened
from torchffbs.models.coregional import Coregional
from torchffbs.models.covariances import Covariance, CovarianceLike, MatrixCovariance, as_covariance


@dataclass(frozen=True, eq=False, repr=False)
class Factor:
    """A batch of lower-triangular matrices `L` on a hierarchy's pattern; `L L'` is a covariance."""

    hierarchy: Hierarchy
    batch_shape: Shape
    _values: Tensor

    @property
    @entry_point
    def variance(self) -> Tensor:
        """`(*batch, n)`: the diagonal of `L L'`, in the user's order."""
        return _layout(self).to_states(row_squares(self._values)).view(*self.batch_shape, -1)

    @entry_point
    def to_sparse(self) -> Tensor:
        """`(*batch, n, n)` sparse COO, in `hierarchy.order`."""
        device, n = self._values.device, len(self.hierarchy)
        entries, positions = (constant(array, device) for array in pattern_entries(self.hierarchy))
        values = by_tree(self).flatten(-2)[..., positions]
        batch = torch.ones(self.batch_shape, device=device).nonzero().mT
        indices = torch.cat([batch.repeat_interleave(len(positions), 1), entries.repeat(1, batch.shape[1])])
        size = (*self.batch_shape, n, n)
        return torch.sparse_coo_tensor(
            indices, values.flatten(), size, device=device, is_coalesced=True, check_invariants=False
        )

    @entry_point
    def to_dense(self) -> Tensor:
        """`(*batch, n, n)`, in `hierarchy.order`."""
        return self.to_sparse().to_dense()

    def __repr__(self) -> str:
        return f"Factor({self.hierarchy}, batch_shape={self.batch_shape}, dtype={self._values.dtype})"


def _layout(factor: Factor) -> Layout:
    return layout_of(factor.hierarchy, math.prod(factor.batch_shape), factor._values.device)


def by_tree(factor: Factor) -> Tensor:
    """The entries, as `(*batch, rows of one tree, width)`."""
    trees = _layout(factor).to_trees(factor._values)
    return trees.reshape(*factor.batch_shape, *trees.shape[1:])


def from_trees(hierarchy: Hierarchy, trees: Tensor) -> Factor:
    """The inverse of `by_tree`."""
    batch = tuple(trees.shape[:-2])
    layout = layout_of(hierarchy, math.prod(batch), trees.device)
    return Factor(hierarchy, batch, layout.to_forest(trees.reshape(-1, *trees.shape[-2:])).contiguous())


def on_forest(factor: Factor) -> Tensor:
    """The entries, as the `(rows, width)` matrix of the batch's forest."""
    return factor._values


@entry_point
def hcf(covariance: CovarianceLike, hierarchy: Hierarchy) -> Factor:
    """The hierarchical Cholesky factor of a covariance (Algorithm 4).

    Args:
        covariance: A kernel, a `Coregional`, or a dense or sparse matrix `(*batch, n, n)` in the user's order.
            The result has the dtype of a matrix, and for a kernel that of the hierarchy's locations.
        hierarchy: The pattern.
    """
    if not isinstance(hierarchy, Hierarchy):
        raise InputError(f"hierarchy is a {type(hierarchy).__name__}; make one with Hierarchy.build(locations).")
    locations = locations_of(hierarchy).to(covariance.device if isinstance(covariance, Tensor) else None)
    fields = covariance.fields if isinstance(covariance, Coregional) else 1
    checked, hierarchy = as_covariance(covariance, locations, "covariance", fields), widened(hierarchy, fields)
    source = checked.matrix.values if isinstance(checked, MatrixCovariance) else locations
    like = source.new_empty(0, dtype=result_dtype(source))
    layout = layout_of(hierarchy, math.prod(checked.batch_shape), like.device)
    return Factor(hierarchy, checked.batch_shape, factorize(checked, layout, checked.batch_shape, like))


def factorize(
    covariance: Covariance,
    layout: Layout,
    batch: Shape,
    like: Tensor,
    values: Tensor | None = None,
    inverse: bool = False,
    least_jitter: float = 0.0,
) -> Tensor:
    """The factor on the forest of `batch`, or its inverse. `values` is `on_pattern`, if that is at hand."""
    arithmetic = arithmetic_on(layout)

    def attempt(working: Tensor, jitter: float) -> Tensor:
        jitter = max(jitter, least_jitter)
        if values is not None and values.dtype == working.dtype:
            entries = values
        else:
            entries = arithmetic.on_pattern(covariance, batch, working)
        if inverse:
            factor, failed = arithmetic.inverse_cholesky(entries, jitter)
        elif wants_gradient(entries):
            if ((entries.view(-1)[layout.diagonal] == 0) & layout.real).any():
                raise InputError(f"{covariance.name} has a variance of zero, and no gradient there; detach it.")
            factor, failed = _Cholesky.apply(entries, arithmetic, jitter)
        else:
            factor, failed = arithmetic.cholesky(entries, jitter, overwrite=entries is not values)
        if failed:
            raise NotPositiveDefiniteError(f"{covariance.name} is not positive definite; it must be a covariance.")
        return factor.to(like)

    return with_fallbacks(attempt, like)


class _Cholesky(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, entries: Tensor, arithmetic: Arithmetic, jitter: float) -> tuple[Tensor, Tensor]:
        factor, failed = arithmetic.cholesky(entries, jitter)
        ctx.save_for_backward(entries, factor)
        ctx.arithmetic, ctx.jitter = arithmetic, jitter
        return factor, failed

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.arithmetic.cholesky_adjoint(*ctx.saved_tensors, gradient, ctx.jitter), None, None


def row_squares(factors: Tensor) -> Tensor:
    """The `(..., rows)` diagonal of `L L'`."""
    return torch.linalg.vector_norm(factors, dim=-1).square()


def times(arithmetic: Arithmetic, factor: Tensor, vectors: Tensor) -> Tensor:
    """`L x` for `(k, rows, c)` vectors; differentiable."""
    if wants_gradient(factor, vectors):
        return _Product.apply(factor, vectors, arithmetic)
    return arithmetic.times(factor[None], vectors)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factor: Tensor, vectors: Tensor, arithmetic: Arithmetic) -> Tensor:
        ctx.save_for_backward(factor, vectors)
        ctx.arithmetic = arithmetic
        return arithmetic.times(factor[None], vectors)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (factor, vectors), of_factor, of_vectors = ctx.saved_tensors, None, None
        if ctx.needs_input_grad[0]:
            of_factor = ctx.arithmetic.outer(*(x.transpose(0, 1).flatten(1)[None] for x in (gradient, vectors)))[0]
        if ctx.needs_input_grad[1]:
            of_vectors = ctx.arithmetic.times(factor[None], gradient, transposed=True)
        return of_factor, of_vectors, None
