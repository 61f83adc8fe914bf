"""The solves on a graph of neighbours, in PyTorch.

With the locations in the graph's order, `I - B` is a sparse lower triangle, which PyTorch solves in one call: by
cuSPARSE on a GPU, and by MKL on a CPU. Where it has neither, SciPy solves it on the host.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchffbs.base.arrays import constant
from torchffbs.blocks.interface import Substitution
from torchffbs.blocks.portable.sparse import Structure, index_tensor
from torchffbs.geometry.neighbours import Graph


class _Triangle(NamedTuple):
    """The structure of `I - B` or of its transpose, in the graph's order."""

    structure: Structure
    positions: Tensor  # where each entry lies among the flat weights, which are followed by the diagonal's 1


class PortableSubstitution(Substitution):
    """The solves with `I - B` in PyTorch: one sparse triangular solve for each tree.

    The transpose and the unit diagonal are stored, since MKL has given wrong results when told of both by flags.
    """

    def __init__(self, graph: Graph, device: torch.device) -> None:
        super().__init__(graph)
        place_of_location = graph.order.argsort()
        positions = _weight_positions(graph, place_of_location)
        self._lower = _triangle(positions, device)
        self._upper = _triangle(positions.T.tocsr(), device)
        self._order = constant(graph.order, device)
        self._place_of_location = constant(place_of_location, device)

    def solve(self, weights: Tensor, x: Tensor, transposed: bool) -> Tensor:
        triangle = self._upper if transposed else self._lower
        solve_triangle = _solve_in_torch if _torch_solves_triangles(x.device) else _solve_in_scipy
        entries = pad(-weights.flatten(1), (0, 1), value=1.0)
        right_sides = x.transpose(1, 2).index_select(1, self._order)  # (trees, n, k, c)
        for tree_entries, right in zip(entries, right_sides.flatten(2), strict=True):
            matrix = triangle.structure.matrix(tree_entries.index_select(0, triangle.positions))
            right.copy_(solve_triangle(matrix, right, upper=transposed))
        return right_sides.index_select(1, self._place_of_location).transpose(1, 2)


def _weight_positions(graph: Graph, place_of_location: np.ndarray) -> scipy.sparse.csr_array:
    """A matrix with the structure of `I - B` in the graph's order, whose values are a `_Triangle`'s positions."""
    n, m = graph.earlier.shape
    place, slot = np.nonzero(graph.earlier >= 0)
    neighbour_place = place_of_location[graph.earlier[place, slot]]
    diagonal = np.arange(n)
    rows = np.concatenate([place, diagonal])
    columns = np.concatenate([neighbour_place, diagonal])
    positions = np.concatenate([place * m + slot, np.full(n, n * m)])
    return scipy.sparse.csr_array((positions, (rows, columns)), (n, n))


def _triangle(positions: scipy.sparse.csr_array, device: torch.device) -> _Triangle:
    """A matrix of positions, as tensors on a device."""
    positions.sort_indices()
    structure = Structure(positions.indptr, positions.indices, num_columns=positions.shape[1], device=device)
    return _Triangle(structure, positions=index_tensor(positions.data, int(positions.data.max()) + 1, device))


def _solve_in_torch(matrix: Tensor, right: Tensor, *, upper: bool) -> Tensor:
    """`matrix^-1 right`, for a triangular CSR matrix. `torch.linalg.solve_triangular` takes only dense ones."""
    return torch.triangular_solve(right, matrix, upper=upper).solution


def _solve_in_scipy(matrix: Tensor, right: Tensor, *, upper: bool) -> Tensor:
    """`matrix^-1 right` on the host, for a triangular CSR matrix with ones on its diagonal."""
    from scipy.sparse.linalg import spsolve_triangular  # slow to load

    parts = (matrix.values(), matrix.col_indices(), matrix.crow_indices())
    on_host = scipy.sparse.csr_array(tuple(part.cpu().numpy() for part in parts), matrix.shape)
    return torch.from_numpy(spsolve_triangular(on_host, right.cpu().numpy(), lower=not upper, unit_diagonal=True))


@functools.cache
def _torch_solves_triangles(device: torch.device) -> bool:
    """Whether this build of PyTorch has a sparse triangular solve on a device, which is found by trying it."""
    one = torch.ones(1, 1, dtype=torch.float64, device=device)
    structure = Structure(np.arange(2), np.arange(1), num_columns=1, device=device)
    try:
        with warnings.catch_warnings():
            # torch says once that the function is deprecated, and users did not call it.
            warnings.simplefilter("ignore")
            _solve_in_torch(structure.matrix(one[0]), one, upper=False)
    except (RuntimeError, AttributeError):
        return False
    return True
