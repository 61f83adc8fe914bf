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
_TERMS_PER_CALL = 2**22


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
        return tuple(self.values.shape[: -2 if self.indices is None else -1])

    def flat_indices(self) -> np.ndarray:
        """`row * n + column` for each stored entry of a sparse matrix."""
        assert self.indices is not None
        return self.indices[0] * self.n + self.indices[1]

    def expanded(self, batch: Shape, like: Tensor) -> Tensor:
        """`values` for this batch shape, with one batch axis, and the dtype and device of `like`."""
        event = self.values.shape[len(self.batch_shape) :]
        return self.values.to(like).expand((*batch, *event)).reshape(math.prod(batch), *event)

    def to_dense(self, rows: int | None = None) -> Tensor:
        """`(*batch, rows or n, n)`."""
        if self.indices is None:
            return self.values
        rows = self.n if rows is None else rows
        dense = self.values.new_zeros(*self.batch_shape, rows * self.n)
        where = constant(self.flat_indices(), dense.device)
        return dense.index_copy(-1, where, self.values).unflatten(-1, (rows, self.n))

    def times(self, x: Tensor, rows: int, transposed: bool = False) -> Tensor:
        """A sparse matrix, or its transpose, times `(*batch, _, c)`. The result has so many rows."""
        assert self.indices is not None
        out = x.new_zeros(*torch.broadcast_shapes(self.batch_shape, x.shape[:-2]), rows, x.shape[-1])
        step = max(1, _TERMS_PER_CALL * rows // max(1, out.numel()))
        targets, sources = constant(self.indices, x.device).unbind()[:: -1 if transposed else 1]
        parts = targets.split(step), sources.split(step), self.values.to(x).split(step, -1)
        for target, source, values in zip(*parts, strict=True):
            out.index_add_(-2, target, values[..., None] * x.index_select(-2, source))
        return out

    def plus(self, other: "Matrix") -> "Matrix":
        """The sum of two sparse matrices."""
        batch = torch.broadcast_shapes(self.batch_shape, other.batch_shape)
        values = torch.cat([x.values.expand(*batch, -1) for x in (self, other)], -1)
        return summed(np.hstack([self.indices, other.indices]), values, self.n)  # type: ignore[list-item]

    def sparse(self, most_entries: float = math.inf) -> "Matrix":
        """Without the entries that are always zero, unless they have gradients; or as it is, if too many are left."""
        if self.indices is not None:
            return self
        used = (self.values != 0).reshape(-1, *self.values.shape[-2:]).any(0) | wants_gradient(self.values)
        if int(used.sum()) > most_entries:
            return self
        return Matrix(used.nonzero().mT.cpu().numpy(), self.values[..., used], self.n)


def summed(indices: np.ndarray, values: Tensor, n: int) -> Matrix:
    """A sparse matrix from `(2, nnz)` indices in any order, with repeats added up."""
    keys, slots = np.unique(indices[0] * n + indices[1], return_inverse=True)
    total = values.new_zeros(*values.shape[:-1], len(keys)).index_add(-1, constant(slots, values.device), values)
    return Matrix(np.stack([keys // n, keys % n]), total, n)


def as_tensor(value: object, name: str) -> Tensor:
    """As `as_real`, and a SciPy sparse matrix becomes a COO tensor."""
    if scipy.sparse.issparse(value):
        entries = scipy.sparse.coo_array(value)
        indices, values = (
            torch.from_numpy(np.stack(entries.coords).astype(np.int64)),
            as_real(entries.data, name),
        )
        value = torch.sparse_coo_tensor(indices, values, entries.shape, device="cpu", check_invariants=False)
    return as_real(value, name)


def as_matrix(value: object, n: int, name: str, borrow: bool = False, rows: int | None = None) -> Matrix:
    """A dense, torch sparse or SciPy sparse matrix, with or without batch axes.

    With `borrow`, a sparse one may share the user's memory, and must then not outlive the user's call.
    """
    tensor = as_tensor(value, name)
    rows = n if rows is None else rows
    if tensor.shape[-2:] != (rows, n):
        raise InputError(f"{name} has shape {tuple(tensor.shape)}; for this model it must be (*batch, {rows}, {n}).")
    matrix = (
        Matrix(None, tensor.clone(memory_format=torch.contiguous_format), n)
        if tensor.layout == torch.strided
        else _from_sparse(tensor, n, name, borrow)
    )
    require_finite(matrix.values, name)
    return matrix


def _from_sparse(tensor: Tensor, n: int, name: str, borrow: bool) -> Matrix:
    if tensor.dense_dim():
        raise InputError(f"{name} is a sparse tensor with dense axes; make every axis sparse.")
    tensor = (tensor if tensor.layout == torch.sparse_coo else tensor.to_sparse_coo()).coalesce()
    indices, values, batch = tensor.indices().cpu().numpy(), tensor.values(), tensor.shape[:-2]
    if indices.size and (indices.min() < 0 or (indices.max(1) >= tensor.shape).any()):
        raise InputError(f"{name} has an index outside its shape {tuple(tensor.shape)}; check how it was made.")
    if not batch:
        return Matrix(indices, values, n) if borrow else Matrix(indices.copy(), values.clone(), n)
    keys, slots = np.unique(indices[-2] * n + indices[-1], return_inverse=True)
    where = constant(np.ravel_multi_index(tuple(indices[:-2]), batch) * len(keys) + slots, values.device)
    union = values.new_zeros(math.prod(batch) * len(keys)).index_copy(0, where, values)
    return Matrix(np.stack([keys // n, keys % n]), union.view(*batch, len(keys)), n)


def as_evolution(value: object, n: int, name: str, borrow: bool = False) -> Matrix:
    """As `as_matrix`, and a number or `(*batch, 1, 1)` stands for a multiple of the identity."""
    if callable(value) or hasattr(value, "step"):
        raise InputError(f"{name} is no matrix. For a function, pass evolution=Dynamics(step), which serves all steps.")
    tensor = as_tensor(value, name)
    if tensor.layout == torch.strided and (tensor.ndim == 0 or tensor.shape[-2:] == (1, 1)):
        require_finite(tensor, name)
        scalars = tensor.clone().reshape(*tensor.shape[:-2], 1)
        return Matrix(np.tile(np.arange(n), (2, 1)), scalars.expand(*tensor.shape[:-2], n), n)
    matrix = as_matrix(tensor, n, name, borrow)
    return matrix if wants_gradient(matrix.values) else matrix.sparse(_SPARSE_ROW * n)  # zeros have gradients too
