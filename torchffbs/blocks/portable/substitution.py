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

_RUNS = 200  # into which `_depths` cuts the order, each a fixed share longer than the last


class _Wave(NamedTuple):
    """Locations that do not depend on one another, so that a solve takes them all at once."""

    rows: Tensor
    structure: Structure  # their rows of B, or of its transpose
    entries: Tensor  # where those lie in the flat weights


class PortableSubstitution(Substitution):
    """The solves with `I - B` in PyTorch: one sparse product for each wave, of which there are a few hundred."""

    def __init__(self, graph: Graph, device: torch.device) -> None:
        super().__init__(graph)
        positions = _weight_positions(graph)
        depths = _depths(graph)
        by_depth = np.split(depths.argsort(kind="stable"), np.bincount(depths).cumsum()[:-1])
        plain_waves = _waves(positions, by_depth, device)
        transposed_waves = _waves(positions.T.tocsr(), by_depth[::-1], device)
        self._waves = (plain_waves, transposed_waves)

    def solve(self, weights: Tensor, x: Tensor, transposed: bool) -> Tensor:
        plain_waves, transposed_waves = self._waves
        waves = transposed_waves if transposed else plain_waves
        out = x.transpose(1, 2).clone(memory_format=torch.contiguous_format)
        for tree_weights, solution in zip(weights.flatten(1), out.flatten(2), strict=True):
            for wave in waves:
                rows_of_b = wave.structure.matrix(tree_weights.index_select(0, wave.entries))
                solution.index_add_(0, wave.rows, product(rows_of_b, solution))
        return out.transpose(1, 2)


def _weight_positions(graph: Graph) -> scipy.sparse.csr_array:
    """A matrix with the structure of `B`, whose values say where each entry lies in the flat `(n, m)` weights."""
    n, m = graph.earlier.shape
    place, slot = np.nonzero(graph.earlier >= 0)
    rows = graph.order[place]
    columns = graph.earlier[place, slot]
    return scipy.sparse.csr_array((place * m + slot, (rows, columns)), (n, n))


def _depths(graph: Graph) -> np.ndarray:
    """The length of the longest chain of neighbours that ends at each location."""
    n = len(graph.order)
    depths = np.full(n + 1, -1)  # the last answers for a missing neighbour
    # Within a short run of the order the chains are short, so that a few rounds settle them.
    stops = np.unique(np.geomspace(1, n, _RUNS).round().astype(int))
    for start, stop in itertools.pairwise([0, *stops]):
        locations = graph.order[start:stop]
        neighbours = graph.earlier[start:stop]
        while True:
            updated = depths[neighbours].max(1) + 1
            if np.array_equal(updated, depths[locations]):
                break
            depths[locations] = updated
    return depths[:-1]


def _waves(positions: scipy.sparse.csr_array, groups: list[np.ndarray], device: torch.device) -> list[_Wave]:
    """A wave for each group of rows that has any entries, from a matrix of the weights' positions."""
    positions.sort_indices()
    waves = []
    for rows in groups:
        part = positions[rows]
        if part.nnz:
            structure = Structure(part.indptr, part.indices, num_columns=part.shape[1], device=device)
            waves.append(_Wave(rows=constant(rows, device), structure=structure, entries=constant(part.data, device)))
    return waves
