"""Many small, symmetric `(m, m)` matrices on the CPU, each held as its lower *triangle*, row after row.

A triangle has `P = m (m + 1) / 2` entries, so all work on them takes half as long as on whole matrices.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import constant
from torchffbs.blocks.backends import backend
from torchffbs.blocks.native.triangles import solve_compiled

_LARGEST_COMPILED = 100  # rows; larger matrices overflow the cache when each lane has one


class TriangleIndices(NamedTuple):
    """Where the entries of a triangle lie."""

    rows: Tensor  # (P,)
    columns: Tensor  # (P,)
    diagonal: Tensor  # (m,): its entries among the P
    of_matrix: Tensor  # (m * m,): the entry of the triangle that equals each of the matrix


@functools.lru_cache(4)
def triangle_indices(m: int) -> TriangleIndices:
    """The indices for matrices of `m` rows."""
    rows, columns = np.tril_indices(m)
    of_matrix = np.empty((m, m), np.int64)
    of_matrix[rows, columns] = of_matrix[columns, rows] = np.arange(len(rows))
    arrays = (rows, columns, of_matrix.diagonal().copy(), of_matrix.ravel())
    return TriangleIndices._make(constant(array, torch.device("cpu")) for array in arrays)


def indices_of(triangles: Tensor) -> TriangleIndices:
    """The indices for these `(G, P)` triangles."""
    return triangle_indices(math.isqrt(2 * triangles.shape[1]))


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[:, index]`. Gathering is several times as fast as indexing."""
    return values.gather(1, index.expand(len(values), -1))


def to_triangles(matrices: Tensor) -> Tensor:
    """`(G, m, m)` matrices as `(G, P)` triangles."""
    m = matrices.shape[1]
    indices = triangle_indices(m)
    return pick(matrices.flatten(1), indices.rows * m + indices.columns)


def to_matrices(triangles: Tensor) -> Tensor:
    """`(G, P)` triangles as `(G, m, m)` matrices."""
    indices = indices_of(triangles)
    m = len(indices.diagonal)
    return pick(triangles, indices.of_matrix).view(len(triangles), m, m)


def diagonals(triangles: Tensor) -> Tensor:
    """A `(G, m)` copy of the diagonals of `(G, P)` triangles."""
    return pick(triangles, indices_of(triangles).diagonal)


class SolvedTriangles(NamedTuple):
    """The results of `solve_triangles`."""

    inverses: Tensor  # (G, P)
    solutions: Tensor  # (G, m)
    pivots: Tensor  # (G, m): the diagonals of the Cholesky factors, with a NaN for a matrix that has none


def solve_triangles(triangles: Tensor, added: Tensor, right_sides: Tensor) -> SolvedTriangles:
    """Solve `(C + diag(added)) x = b`, for float64 `(G, P)` covariances `C`, and `(G, m)` diagonals and sides `b`."""
    if backend() == "native" and added.shape[1] <= _LARGEST_COMPILED:
        return SolvedTriangles._make(solve_compiled(triangles, added, right_sides))
    matrices = to_matrices(triangles)
    matrices.diagonal(0, 1, 2).add_(added)
    factors, failed = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(added.shape[1], dtype=added.dtype, device=added.device).expand_as(factors)
    roots = torch.linalg.solve_triangular(factors, identity, upper=False)
    return SolvedTriangles(
        inverses=to_triangles(roots.mT @ roots),
        solutions=(roots.mT @ (roots @ right_sides[..., None]))[..., 0],
        pivots=factors.diagonal(0, 1, 2).masked_fill(failed[:, None] > 0, torch.nan),
    )
