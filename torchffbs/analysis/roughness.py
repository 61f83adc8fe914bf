"""Where and when the field is rougher than one covariance for all places can say."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from torchffbs.analysis.domain import Domain

_VALUES_A_LANDMARK = 200
_LANDMARKS_A_PLACE = 8
_VALUES_A_CLASS, _MOST_CLASSES = 200, 10
_PRIOR_VALUES = 15.0  # what the wider average counts for, beside the values themselves
_LEAST, _LARGEST_SQUARE = 0.01, 25.0


class Profile(NamedTuple):
    """The mean square of all errors, and that at some levels of the field as a share of it."""

    overall: float
    levels: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, predicted: np.ndarray) -> "Profile":
        """From equal classes of the predictions; see `roughness`."""
        squares, predicted = errors[~np.isnan(errors)] ** 2, predicted[~np.isnan(errors)]
        if not squares.any():
            return cls(0.0, np.zeros(1), np.ones(1))
        count = int(np.clip(len(predicted) // _VALUES_A_CLASS, 1, _MOST_CLASSES))
        edges = np.quantile(predicted, np.linspace(0, 1, 2 * count + 1))
        classes = np.searchsorted(edges[2:-1:2], predicted)
        sums = np.bincount(classes, squares / squares.mean(), count)
        return cls(squares.mean(), edges[1::2], _shrunk(sums, np.bincount(classes, minlength=count)))

    def at(self, level: np.ndarray) -> np.ndarray:
        """The share at any level."""
        return np.interp(level, self.levels, self.shares)


def roughness(
    domain: Domain, errors: np.ndarray, predicted: np.ndarray, mean: np.ndarray, profile: Profile
) -> np.ndarray:
    """`(T, n)`: the local mean square of standardised errors, over that of all.

    It is a function of the field's level, times a map that is smooth in space. Where a step has few values, the map
    is what the place has at other times, times what the step has elsewhere.

    Args:
        domain: The places.
        errors: Of predicting values from their neighbours; NaN in gaps.
        predicted: Those predictions.
        mean: The posterior mean.
        profile: Of these errors, or of a record that they are part of.
    """
    seen = ~np.isnan(errors)
    if not (seen.any() and profile.overall):
        return profile.at(mean)
    squares = np.zeros(seen.shape)
    squares[seen] = np.minimum(errors[seen] ** 2 / profile.overall / profile.at(predicted[seen]), _LARGEST_SQUARE)
    weights = _weights(domain, seen)
    sums, counts = squares @ weights, seen @ weights
    of_places = _shrunk(sums.sum(0), counts.sum(0))
    of_steps = _shrunk(sums @ (1 / of_places), counts.sum(1))
    local = (sums + _PRIOR_VALUES * of_steps[:, None] * of_places) / (counts + _PRIOR_VALUES)
    return local @ weights.T * profile.at(mean)


def _shrunk(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Means, with their logarithms drawn toward zero where the values are few."""
    return np.maximum(sums / np.maximum(counts, 1e-9), _LEAST) ** (counts / (counts + _PRIOR_VALUES))


def _weights(domain: Domain, seen: np.ndarray) -> scipy.sparse.csr_array:
    """`(n, landmarks)`, with rows that sum to one. A weight fades to zero before its landmark is dropped."""
    order = domain.tree.indices
    places = order[seen.sum(0)[order] > 0]
    landmarks = domain.locations[places[:: max(1, round(_VALUES_A_LANDMARK * len(places) / seen.sum()))]]
    count, n = min(_LANDMARKS_A_PLACE, len(landmarks)), len(order)
    distances, nearest = KDTree(landmarks).query(domain.locations, count + 1)
    weights = (1 - distances[:, :-1] / np.minimum(distances[:, -1:], 2 * domain.extent)) ** 2 + 1e-12
    weights /= weights.sum(1, keepdims=True)
    entries = weights.ravel(), nearest[:, :-1].ravel(), np.arange(n + 1) * count
    return scipy.sparse.csr_array(entries, (n, len(landmarks)))
