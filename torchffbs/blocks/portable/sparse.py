"""A fixed sparsity structure, and products with the matrices that have it."""

import warnings
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.base.arrays import constant

# torch says once that CSR tensors are in beta. Users made none, so let it say so here, unheard.
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    torch.zeros(1, 1, device="cpu").to_sparse_csr()


def _narrowed(index: np.ndarray, bound: int) -> np.ndarray:
    """Indices that lie below `bound`, in 32 bits where they fit."""
    dtype = np.int32 if bound < 2**31 else np.int64
    return index.astype(dtype, copy=False)


def index_tensor(index: np.ndarray, bound: int, device: torch.device) -> Tensor:
    """A tensor of indices that lie below `bound`, in 32 bits where they fit."""
    return constant(_narrowed(index, bound), device)


class Structure:
    """The row starts and sorted columns of a CSR matrix. Values come with each product."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray, num_columns: int, device: torch.device) -> None:
        self.shape = (len(starts) - 1, num_columns)
        bound = max(len(columns), *self.shape)
        starts = _narrowed(starts, bound)
        columns = _narrowed(columns, bound)
        self._host = (starts, columns)
        self._starts = constant(starts, device)
        self._columns = constant(columns, device)

    def __len__(self) -> int:
        return len(self._columns)

    def matrix(self, values: Tensor) -> Tensor:
        """The CSR tensor with these values."""
        return torch.sparse_csr_tensor(
            self._starts, self._columns, values, self.shape, device=values.device, check_invariants=False
        )

    @cached_property
    def _transposed(self) -> tuple["Structure", Tensor]:
        """The structure of the transpose, and the order in which it takes the values."""
        starts, columns = self._host
        by_column = scipy.sparse.csr_array((np.arange(len(columns)), columns, starts), self.shape).tocsc()
        device = self._columns.device
        structure = Structure(by_column.indptr, by_column.indices, num_columns=self.shape[0], device=device)
        return structure, index_tensor(by_column.data, len(columns), device)

    def transposed(self, values: Tensor) -> Tensor:
        """The transpose of `matrix(values)`, as a CSR tensor."""
        structure, order = self._transposed
        return structure.matrix(values.index_select(0, order))

    def sampled(self, left: Tensor, right: Tensor) -> Tensor:
        """The values of `left right'` on the structure."""
        out = self.matrix(left.new_zeros(len(self)))
        return torch.sparse.sampled_addmm(out, left, right.mT, beta=0, out=out).values()


def product(matrix: Tensor, dense: Tensor, out: Tensor | None = None) -> Tensor:
    """A CSR matrix times a dense one."""
    if out is None:
        out = allocate(dense, matrix.shape[0], dense.shape[1])
    # `beta=0` would not do: some builds of torch multiply by it, which keeps the NaNs of uninitialised memory.
    return torch.addmm(out.zero_(), matrix, dense, out=out)
