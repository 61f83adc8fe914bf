"""The solves on a graph of neighbours, in PyTorch."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchffbs.base.arrays import constant
from torchffbs.blocks.interface import Substitution
from torchffbs.blocks.portable.sparse import Structure, product
from torchffbs.geometry.neighbours import Graph


class _Wave(NamedTuple):
    """Locations that do not depend on one another."""

    rows: Tensor
    structure: Structure  # their rows of B, or of its transpose
    entries: Tensor  # where those lie in the flat weights


class PortableSubstitution(Substitution):
    """One sparse product for each wave, of which there are a few hundred."""

    def __init__(self, graph: Graph, device: torch.device) -> None:
        super().__init__(graph)
        n, (place, slot) = len(graph.order), np.nonzero(graph.earlier >= 0)
        indices = graph.order[place], graph.earlier[place, slot]
        matrix = scipy.sparse.csr_array((place * graph.earlier.shape[1] + slot, indices), (n, n))
        depth = _depths(graph)
        by_depth = np.split(depth.argsort(kind="stable"), np.bincount(depth).cumsum()[:-1])
        self._waves = _waves(matrix, by_depth, device), _waves(matrix.T.tocsr(), by_depth[::-1], device)

    def solve(self, weights: Tensor, x: Tensor, transposed: bool) -> Tensor:
        out = x.transpose(1, 2).clone(memory_format=torch.contiguous_format)
        for values, sides in zip(weights.flatten(1), out.flatten(2), strict=True):
            for rows, structure, entries in self._waves[transposed]:
                sides.index_add_(0, rows, product(structure.matrix(values.index_select(0, entries)), sides))
        return out.transpose(1, 2)


def _depths(graph: Graph) -> np.ndarray:
    """The longest chain of neighbours that ends at each location."""
    n = len(graph.order)
    depth = np.full(n + 1, -1)  # the last answers for a missing neighbour
    # Within a short run of the order the chains are short, so that a few rounds settle them.
    for first, stop in itertools.pairwise([0, *np.unique(np.geomspace(1, n, 200).round().astype(int))]):
        own, earlier = graph.order[first:stop], graph.earlier[first:stop]
        while not np.array_equal(deeper := depth[earlier].max(1) + 1, depth[own]):
            depth[own] = deeper
    return depth[:-1]


def _waves(matrix: scipy.sparse.csr_array, groups: list[np.ndarray], device: torch.device) -> list[_Wave]:
    matrix.sort_indices()
    parts = ((rows, matrix[rows]) for rows in groups)
    return [
        _Wave(constant(rows, device), Structure(p.indptr, p.indices, p.shape[1], device), constant(p.data, device))
        for rows, p in parts
        if p.nnz
    ]
