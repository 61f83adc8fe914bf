"""Carrying a field, such as a map of the places' own terms, to places that have no data."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree

from torchffbs.blocks.factor import Factor, hcf
from torchffbs.gapfill.model.component import Component
from torchffbs.gapfill.model.mean_form import PlaceTerms
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.models.kernels import evaluate_broadcast

PRIOR_WIDTH = 30  # of the hierarchy that stands for the maps' prior on many places
MOST_FOR_ALL = 500  # known places, up to which each wanted place uses all
NEIGHBOURS = 30  # that it uses otherwise
_PLACES_AT_ONCE = 1000  # whose neighbours' correlations stay in the cache
_JITTER = 1e-10  # keeps the correlations of a smooth field definite


class Kriging(NamedTuple):
    """The best linear prediction of a map of variance one at `m` places, from its values at `n` others.

    Attributes:
        weights: `(m, n)`.
        variance: `(m,)`: that of its error.
    """

    weights: scipy.sparse.csr_array | np.ndarray
    variance: np.ndarray

    @classmethod
    def between(cls, shape: Component, known: np.ndarray, wanted: np.ndarray) -> "Kriging":
        """From `(n, d)` known locations to `(m, d)` wanted ones, under the correlation of a field's `shape`."""
        if not len(known) or not len(wanted):
            return cls(np.zeros((len(wanted), len(known))), variance=np.ones(len(wanted)))
        if len(known) <= MOST_FOR_ALL:
            return _from_all(shape, known, wanted)
        return _from_neighbours(shape, known, wanted)

    def predict(self, maps: np.ndarray) -> np.ndarray:
        """`(K, m, s)` predictions from `(K, n, s)` maps."""
        predictions = np.empty((len(maps), len(self.variance), maps.shape[2]))
        for prediction, one_map in zip(predictions, maps, strict=True):
            prediction[:] = self.weights @ one_map
        return predictions


def definite_correlation(shape: Component, locations: np.ndarray) -> torch.Tensor:
    """The `(n, n)` correlation of a field between some locations, in a form that can be factored."""
    correlation = shape.kernel(1.0, metric=None).matrix(locations)
    correlation.diagonal().add_(_JITTER)
    return correlation


def _from_all(shape: Component, known: np.ndarray, wanted: np.ndarray) -> Kriging:
    kernel = shape.kernel(1.0, metric=None)
    batches = torch.from_numpy(wanted).split(_PLACES_AT_ONCE)
    cross = torch.cat([kernel._block(batch, torch.from_numpy(known)) for batch in batches])
    weights = torch.linalg.solve(definite_correlation(shape, known), cross, left=False)
    return Kriging(weights.numpy(), variance=(1 - (weights * cross).sum(dim=1)).clamp_min(0).numpy())


def _from_neighbours(shape: Component, known: np.ndarray, wanted: np.ndarray) -> Kriging:
    _, neighbours = KDTree(known).query(wanted, k=NEIGHBOURS)
    kernel = shape.kernel(1.0, metric=None)
    coordinates = torch.from_numpy(np.concatenate([known, wanted]).T)
    groups = np.column_stack([len(known) + np.arange(len(wanted)), neighbours])
    weights = np.empty(neighbours.shape)
    variance = np.empty(len(wanted))
    for first in range(0, len(wanted), _PLACES_AT_ONCE):
        some = slice(first, first + _PLACES_AT_ONCE)
        points = coordinates[:, groups[some]]
        correlation = evaluate_broadcast(kernel, points[..., None], points[:, :, None])
        correlation.diagonal(dim1=1, dim2=2).add_(_JITTER)
        cross = correlation[:, 1:, 0]
        weights[some] = torch.linalg.solve(correlation[:, 1:, 1:], cross).numpy()
        variance[some] = 1 - (weights[some] * cross.numpy()).sum(axis=1)
    row_starts = np.arange(len(wanted) + 1) * NEIGHBOURS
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
