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
        variances = _layout(self).to_states(row_squares(self._values))
        return variances.view(*self.batch_shape, -1)

    @entry_point
    def to_sparse(self) -> Tensor:
        """`L` as a `(*batch, n, n)` sparse COO tensor, in `hierarchy.order`."""
        device = self._values.device
        n = len(self.hierarchy)
        entries, positions = (constant(array, device) for array in pattern_entries(self.hierarchy))
        values = by_tree(self).flatten(-2)[..., positions]
        # Each tree's index in the batch goes above a copy of the pattern's rows and columns.
        batch_indices = torch.ones(self.batch_shape, device=device).nonzero().mT
        trees = batch_indices.shape[1]
        indices = torch.cat([batch_indices.repeat_interleave(len(positions), 1), entries.repeat(1, trees)])
        size = (*self.batch_shape, n, n)
        return torch.sparse_coo_tensor(
            indices, values.flatten(), size, device=device, is_coalesced=True, check_invariants=False
        )

    @entry_point
    def to_dense(self) -> Tensor:
        """`L` as a `(*batch, n, n)` dense tensor, in `hierarchy.order`."""
        return self.to_sparse().to_dense()

    def __repr__(self) -> str:
        return f"Factor({self.hierarchy}, batch_shape={self.batch_shape}, dtype={self._values.dtype})"


def _layout(factor: Factor) -> Layout:
    return layout_of(factor.hierarchy, math.prod(factor.batch_shape), factor._values.device)


def by_tree(factor: Factor) -> Tensor:
    """A factor's entries, as `(*batch, rows of one tree, width)`."""
    trees = _layout(factor).to_trees(factor._values)
    return trees.reshape(*factor.batch_shape, *trees.shape[1:])


def from_trees(hierarchy: Hierarchy, trees: Tensor) -> Factor:
    """The factor with these `(*batch, rows of one tree, width)` entries. It undoes `by_tree`."""
    batch = tuple(trees.shape[:-2])
    layout = layout_of(hierarchy, math.prod(batch), trees.device)
    forest = layout.to_forest(trees.reshape(-1, *trees.shape[-2:]))
    return Factor(hierarchy, batch, forest.contiguous())


def on_forest(factor: Factor) -> Tensor:
    """A factor's entries, as the `(rows, width)` matrix of the batch's forest."""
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
    device = covariance.device if isinstance(covariance, Tensor) else None
    locations = locations_of(hierarchy).to(device)
    fields = covariance.fields if isinstance(covariance, Coregional) else 1
    checked = as_covariance(covariance, locations, "covariance", fields)
    hierarchy = widened(hierarchy, fields)
    dtype_source = checked.matrix.values if isinstance(checked, MatrixCovariance) else locations
    like = dtype_source.new_empty(0, dtype=result_dtype(dtype_source))
    batch = checked.batch_shape
    layout = layout_of(hierarchy, math.prod(batch), like.device)
    return Factor(hierarchy, batch, factorize(checked, layout, batch, like))


def factorize(
    covariance: Covariance,
    layout: Layout,
    batch: Shape,
    like: Tensor,
    values: Tensor | None = None,
    inverse: bool = False,
    least_jitter: float = 0.0,
) -> Tensor:
    """The `(rows, width)` factor of a covariance, computed in float64 or with jitter if it fails without.

    Args:
        covariance: What is to be factored.
        layout: The forest, with one tree for each entry of `batch`.
        batch: The shape to which the covariance's batch is broadcast.
        like: Has the dtype and device of the result.
        values: The covariance as `Arithmetic.on_pattern` gives it, if that is at hand.
        inverse: Whether to return the factor's inverse instead.
        least_jitter: The share by which the variances are raised in any case.
    """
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
            if _has_zero_variance(layout, entries):
                raise InputError(f"{covariance.name} has a variance of zero, and no gradient there; detach it.")
            factor, failed = _Cholesky.apply(entries, arithmetic, jitter)
        else:
            factor, failed = arithmetic.cholesky(entries, jitter, overwrite=entries is not values)
        if failed:
            raise NotPositiveDefiniteError(f"{covariance.name} is not positive definite; it must be a covariance.")
        return factor.to(like)

    return with_fallbacks(attempt, like)


def _has_zero_variance(layout: Layout, covariance: Tensor) -> bool:
    """Whether a covariance on the pattern has a variance of zero outside the spare rows."""
    variances = covariance.view(-1)[layout.diagonal]
    return bool(((variances == 0) & layout.real).any())


class _Cholesky(torch.autograd.Function):
    """`Arithmetic.cholesky` for autograd."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, arithmetic: Arithmetic, jitter: float) -> tuple[Tensor, Tensor]:
        factor, failed = arithmetic.cholesky(covariance, jitter)
        ctx.save_for_backward(covariance, factor)
        ctx.arithmetic = arithmetic
        ctx.jitter = jitter
        return factor, failed

    @staticmethod
    @first_order
    def backward(ctx: Any, grad_factor: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        covariance, factor = ctx.saved_tensors
        grad_covariance = ctx.arithmetic.cholesky_adjoint(covariance, factor, grad_factor, ctx.jitter)
        return grad_covariance, None, None


def row_squares(factors: Tensor) -> Tensor:
    """The `(..., rows)` diagonal of `L L'`, for `(..., rows, width)` factors `L`."""
    return torch.linalg.vector_norm(factors, dim=-1).square()


def times(arithmetic: Arithmetic, factor: Tensor, vectors: Tensor) -> Tensor:
    """`L x` for a factor `L` and `(k, rows, c)` vectors `x`; differentiable."""
    if wants_gradient(factor, vectors):
        return _Product.apply(factor, vectors, arithmetic)
    return arithmetic.times(factor[None], vectors)


class _Product(torch.autograd.Function):
    """`times` for autograd."""

    @staticmethod
    def forward(ctx: Any, factor: Tensor, vectors: Tensor, arithmetic: Arithmetic) -> Tensor:
        ctx.save_for_backward(factor, vectors)
        ctx.arithmetic = arithmetic
        return arithmetic.times(factor[None], vectors)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        factor, vectors = ctx.saved_tensors
        needs_factor, needs_vectors, _ = ctx.needs_input_grad
        grad_factor = grad_vectors = None
        if needs_factor:  # the steps share the factor, so one outer product sums over them
            grad_factor = ctx.arithmetic.outer(_as_one_step(gradient), _as_one_step(vectors))[0]
        if needs_vectors:
            grad_vectors = ctx.arithmetic.times(factor[None], gradient, transposed=True)
        return grad_factor, grad_vectors, None


def _as_one_step(vectors: Tensor) -> Tensor:
    """`(k, rows, c)` vectors as `(1, rows, k c)`."""
    return vectors.transpose(0, 1).flatten(1)[None]
