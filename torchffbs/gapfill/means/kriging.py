"""Carrying the maps of the places' own terms to places that have no data."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree

from torchffbs.blocks.factor import Factor, hcf
from torchffbs.blocks.triangles import to_matrices
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.mean_form import PlaceTerms
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.geometry.hierarchy import Hierarchy

PRIOR_WIDTH = 30  # of the hierarchy that stands for the maps' prior on many places
_MOST_FOR_ALL = 500  # known places, up to which each wanted place uses all
_NEIGHBOURS = 30  # that it uses otherwise
_PLACES_AT_ONCE = 1000  # whose neighbours' correlations stay in the cache


class Kriging(NamedTuple):
    """The best linear prediction of a map of variance one at `m` places, from its values at `n` others.

    Attributes:
        weights: `(m, n)`.
        variance: `(m,)`: that of its error.
    """

    weights: scipy.sparse.csr_array | np.ndarray
    variance: np.ndarray

    @classmethod
    def between(cls, terms: PlaceTerms, known: np.ndarray, wanted: np.ndarray) -> "Kriging":
        """From `(n, d)` known locations to `(m, d)` wanted ones."""
        if not len(known) or not len(wanted):
            return cls(np.zeros((len(wanted), len(known))), variance=np.ones(len(wanted)))
        if len(known) <= _MOST_FOR_ALL:
            return _from_all(terms, known, wanted)
        return _from_neighbours(terms, known, wanted)

    def predict(self, maps: np.ndarray) -> np.ndarray:
        """`(K, m, s)` predictions from `(K, n, s)` maps."""
        predictions = np.empty((len(maps), len(self.variance), maps.shape[2]))
        for prediction, one_map in zip(predictions, maps, strict=True):
            prediction[:] = self.weights @ one_map
        return predictions


def _from_all(terms: PlaceTerms, known: np.ndarray, wanted: np.ndarray) -> Kriging:
    kernel = terms.shape.kernel(1.0, metric=None)
    batches = torch.from_numpy(wanted).split(_PLACES_AT_ONCE)
    cross = torch.cat([kernel._block(batch, torch.from_numpy(known)) for batch in batches])
    weights = torch.linalg.solve(kernel.matrix(known), cross, left=False)
    return Kriging(weights.numpy(), variance=(1 - (weights * cross).sum(dim=1)).clamp_min(0).numpy())


def _from_neighbours(terms: PlaceTerms, known: np.ndarray, wanted: np.ndarray) -> Kriging:
    _, neighbours = KDTree(known).query(wanted, k=_NEIGHBOURS)
    domain = Domain(np.concatenate([known, wanted]), grid=None, frame=None)
    groups = np.column_stack([len(known) + np.arange(len(wanted)), neighbours])
    weights = np.empty(neighbours.shape)
    variance = np.empty(len(wanted))
    for first in range(0, len(wanted), _PLACES_AT_ONCE):
        some = slice(first, first + _PLACES_AT_ONCE)
        pairs = ValuePairs.between(domain, np.zeros_like(groups[some]), groups[some])
        correlation = to_matrices(terms.shape.correlation(pairs))
        cross = correlation[:, 1:, 0]
        weights[some] = torch.linalg.solve(correlation[:, 1:, 1:], cross).numpy()
        variance[some] = 1 - (weights[some] * cross.numpy()).sum(axis=1)
    row_starts = np.arange(len(wanted) + 1) * _NEIGHBOURS
    matrix = scipy.sparse.csr_array((weights.ravel(), neighbours.ravel(), row_starts), shape=(len(wanted), len(known)))
    return Kriging(matrix, variance.clip(min=0))


def sparse_root(factor: Factor) -> scipy.sparse.csr_array:
    """A matrix `L` for which `L L'` is the factor's covariance, with its rows in the order of the states."""
    entries = factor.to_sparse()
    rows, columns = entries.indices().numpy()
    order = np.asarray(factor.hierarchy.order)
    return scipy.sparse.csr_array((entries.values().numpy(), (order[rows], columns)), shape=tuple(entries.shape))


def prior_maps(terms: PlaceTerms, locations: np.ndarray, maps: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`(maps, n, count)` draws from the maps' prior."""
    root = sparse_root(hcf(terms.shape.kernel(1.0, metric=None), Hierarchy.build(locations, PRIOR_WIDTH)))
    return np.stack([root @ rng.standard_normal((len(locations), count)) for _ in range(maps)])
