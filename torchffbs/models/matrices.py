"""Users' matrices, in any format, as checked values on one index set."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, Shape, as_real, constant, require_finite, wants_gradient
from torchffbs.errors import InputError

MatrixLike: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
_SPARSE_ROW = 32  # a dense evolution with at most this many non-zeros a row is treated as sparse
_TERMS_PER_CALL = 2**22  # of a sparse product that are held at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class Matrix:
    """A batch of `(n, n)` matrices that no later change to the user's own reaches. A sparse one may have other rows.

    Sparse: `values` is `(*batch, nnz)`, on `(2, nnz)` `indices` sorted by row and column.
    Dense: `values` is `(*batch, n, n)`, and `indices` is `None`.
    """

    indices: np.ndarray | None
    values: Tensor
    n: int

    @property
    def batch_shape(self) -> Shape:
        matrix_axes = 2 if self.indices is None else 1
        return tuple(self.values.shape[:-matrix_axes])

    def flat_indices(self) -> np.ndarray:
        """`row * n + column` for each stored entry of a sparse matrix."""
        assert self.indices is not None
        return self.indices[0] * self.n + self.indices[1]

    def expanded(self, batch: Shape, like: Tensor) -> Tensor:
        """`values` for this batch shape, with one batch axis, and the dtype and device of `like`."""
        event = self.values.shape[len(self.batch_shape) :]
        values = self.values.to(like).expand((*batch, *event))
        return values.reshape(math.prod(batch), *event)

    def to_dense(self, rows: int | None = None) -> Tensor:
        """The matrices as a dense `(*batch, rows, n)` tensor. By default they have `n` rows."""
        if self.indices is None:
            return self.values
        rows = self.n if rows is None else rows
        dense = self.values.new_zeros(*self.batch_shape, rows * self.n)
        positions = constant(self.flat_indices(), dense.device)
        return dense.index_copy(-1, positions, self.values).unflatten(-1, (rows, self.n))

    def times(self, x: Tensor, rows: int, transposed: bool = False) -> Tensor:
        """A sparse matrix, or its transpose, times `(*batch, _, c)`. The result has so many rows."""
        assert self.indices is not None
        batch = np.broadcast_shapes(self.batch_shape, x.shape[:-2])
        out = x.new_zeros(*batch, rows, x.shape[-1])
        targets, sources = constant(self.indices, x.device)
        if transposed:
            targets, sources = sources, targets
        entries_per_call = max(1, _TERMS_PER_CALL * rows // max(1, out.numel()))
        chunks = zip(
            targets.split(entries_per_call),
            sources.split(entries_per_call),
            self.values.to(x).split(entries_per_call, -1),
            strict=True,
        )
        for target, source, values in chunks:
            if x.shape[-1] == 1:  # indexing along the last axis is then several times as fast
                terms = values * x[..., 0].gather(-1, source.expand(*x.shape[:-2], -1))
                out[..., 0].scatter_add_(-1, target.expand_as(terms), terms)
            else:
                out.index_add_(-2, target, values[..., None] * x.index_select(-2, source))
        return out

    def plus(self, other: "Matrix") -> "Matrix":
        """The sum of two sparse matrices."""
        assert self.indices is not None and other.indices is not None
        batch = np.broadcast_shapes(self.batch_shape, other.batch_shape)
        values = torch.cat([self.values.expand(*batch, -1), other.values.expand(*batch, -1)], -1)
        return summed(np.hstack([self.indices, other.indices]), values, self.n)

    def sparse(self, most_entries: float = math.inf) -> "Matrix":
        """The matrices in sparse form, or as they are if that would have more than `most_entries` entries.

        An entry is left out if it is zero in the whole batch, unless gradients are wanted: zeros have them too.
        """
        if self.indices is not None:
            return self
        is_used = (self.values != 0).reshape(-1, *self.values.shape[-2:]).any(0)
        if wants_gradient(self.values):
            is_used = torch.ones_like(is_used)
        if int(is_used.sum()) > most_entries:
            return self
        indices = is_used.nonzero().mT.cpu().numpy()
        return Matrix(indices, self.values[..., is_used], self.n)


def diagonal_indices(n: int) -> np.ndarray:
    """The `(2, n)` indices of a diagonal matrix."""
    return np.tile(np.arange(n), (2, 1))


def summed(indices: np.ndarray, values: Tensor, n: int) -> Matrix:
    """A sparse matrix from `(2, nnz)` indices in any order, with repeats added up."""
    distinct, slots = _distinct_entries(indices[0], indices[1], n)
    total = values.new_zeros(*values.shape[:-1], distinct.shape[1])
    total = total.index_add(-1, constant(slots, values.device), values)
    return Matrix(distinct, total, n)


def _distinct_entries(rows: np.ndarray, columns: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The `(2, nnz)` distinct entries, sorted by row and column, and each given entry's place among them."""
    flat_indices, slots = np.unique(rows * n + columns, return_inverse=True)
    return np.stack([flat_indices // n, flat_indices % n]), slots


def as_tensor(value: object, name: str) -> Tensor:
    """A user's number, array or matrix as a floating-point tensor. A SciPy sparse matrix becomes a COO tensor."""
    if scipy.sparse.issparse(value):
        entries = scipy.sparse.coo_array(value)
        indices = torch.from_numpy(np.stack(entries.coords).astype(np.int64))
        values = as_real(entries.data, name)
        value = torch.sparse_coo_tensor(indices, values, entries.shape, device="cpu", check_invariants=False)
    return as_real(value, name)


def as_matrix(value: object, n: int, name: str, borrow: bool = False, rows: int | None = None) -> Matrix:
    """Check and convert a user's dense, torch sparse or SciPy sparse `(*batch, rows or n, n)` matrix.

    With `borrow`, a sparse one may share the user's memory, and must then not outlive the user's call.
    """
    tensor = as_tensor(value, name)
    rows = n if rows is None else rows
    if tensor.shape[-2:] != (rows, n):
        raise InputError(f"{name} has shape {tuple(tensor.shape)}; for this model it must be (*batch, {rows}, {n}).")
    if tensor.layout == torch.strided:
        matrix = Matrix(None, tensor.clone(memory_format=torch.contiguous_format), n)
    else:
        matrix = _from_sparse(tensor, n, name, borrow)
    require_finite(matrix.values, name)
    return matrix


def _from_sparse(tensor: Tensor, n: int, name: str, borrow: bool) -> Matrix:
    """Check and convert a sparse tensor of any layout."""
    if tensor.dense_dim():
        raise InputError(f"{name} is a sparse tensor with dense axes; make every axis sparse.")
    if tensor.layout != torch.sparse_coo:
        tensor = tensor.to_sparse_coo()
    tensor = tensor.coalesce()
    indices = tensor.indices().cpu().numpy()
    values = tensor.values()
    if indices.size and (indices.min() < 0 or (indices.max(1) >= tensor.shape).any()):
        raise InputError(f"{name} has an index outside its shape {tuple(tensor.shape)}; check how it was made.")
    batch = tensor.shape[:-2]
    if batch:
        return _on_common_indices(indices, values, batch, n)
    if borrow:
        return Matrix(indices, values, n)
    return Matrix(indices.copy(), values.clone(), n)


def _on_common_indices(indices: np.ndarray, values: Tensor, batch: Shape, n: int) -> Matrix:
    """A batch of sparse matrices on the union of their entries, from COO indices that start with the batch axes."""
    common, slots = _distinct_entries(indices[-2], indices[-1], n)
    nnz = common.shape[1]
    batch_entry = np.ravel_multi_index(tuple(indices[:-2]), batch)
    positions = constant(batch_entry * nnz + slots, values.device)
    common_values = values.new_zeros(math.prod(batch) * nnz).index_copy(0, positions, values)
    return Matrix(common, common_values.view(*batch, nnz), n)


def as_evolution(value: object, n: int, name: str, borrow: bool = False) -> Matrix:
    """Check and convert a user's `E`: a matrix, or a number or `(*batch, 1, 1)` for a multiple of the identity.

    With `borrow`, a sparse one may share the user's memory, and must then not outlive the user's call.
    """
    if callable(value) or hasattr(value, "step"):
        raise InputError(f"{name} is no matrix. For a function, pass evolution=Dynamics(step), which serves all steps.")
    tensor = as_tensor(value, name)
    is_scalar = tensor.ndim == 0 or tensor.shape[-2:] == (1, 1)
    if tensor.layout == torch.strided and is_scalar:
        require_finite(tensor, name)
        batch = tensor.shape[:-2]
        scalars = tensor.clone().reshape(*batch, 1)
        return Matrix(diagonal_indices(n), scalars.expand(*batch, n), n)
    matrix = as_matrix(tensor, n, name, borrow)
    if wants_gradient(matrix.values):  # zeros have gradients too
        return matrix
    return matrix.sparse(most_entries=_SPARSE_ROW * n)
