"""Users' matrices, in any format, as checked values on one index set."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchffbs.arrays import ArrayLike, Shape, as_real, constant, require_finite, wants_gradient
from torchffbs.errors import InputError

MatrixLike: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
_SPARSE_ROW = 32  # a dense evolution with at most this many non-zeros a row is treated as sparse


@dataclass(frozen=True, eq=False)
class Matrix:
    """A batch of `(n, n)` matrices that no later change to the user's own reaches.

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

    def to_dense(self) -> Tensor:
        """`(*batch, n, n)`."""
        if self.indices is None:
            return self.values
        dense = self.values.new_zeros(*self.batch_shape, self.n * self.n)
        where = constant(self.flat_indices(), dense.device)
        return dense.index_copy(-1, where, self.values).unflatten(-1, (self.n, self.n))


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


def as_matrix(value: object, n: int, name: str, borrow: bool = False) -> Matrix:
    """A dense, torch sparse or SciPy sparse matrix, with or without batch axes.

    With `borrow`, a sparse one may share the user's memory, and must then not outlive the user's call.
    """
    tensor = as_tensor(value, name)
    if tensor.shape[-2:] != (n, n):
        raise InputError(f"{name} has shape {tuple(tensor.shape)}; with {n} locations it must be (*batch, {n}, {n}).")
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
    tensor = as_tensor(value, name)
    if tensor.layout == torch.strided and (tensor.ndim == 0 or tensor.shape[-2:] == (1, 1)):
        require_finite(tensor, name)
        scalars = tensor.clone().reshape(*tensor.shape[:-2], 1)
        return Matrix(np.tile(np.arange(n), (2, 1)), scalars.expand(*tensor.shape[:-2], n), n)
    matrix = as_matrix(tensor, n, name, borrow)
    if matrix.indices is None and not wants_gradient(matrix.values):  # zeros have gradients too
        used = (matrix.values != 0).reshape(-1, n, n).any(0)
        if int(used.sum()) <= _SPARSE_ROW * n:
            return Matrix(used.nonzero().mT.cpu().numpy(), matrix.values[..., used], n)
    return matrix
