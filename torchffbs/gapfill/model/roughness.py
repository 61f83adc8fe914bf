"""Where and when the field is rougher than one covariance for all places can say.

The *local roughness* is the mean square of the standardised errors near a place and step, over that of all errors. The
errors are those of predicting each value from its neighbours.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from torchffbs.gapfill.data.domain import Domain

_VALUES_A_CLASS = 200  # of the field's level; their mean square is good to a tenth
_MOST_CLASSES = 10  # roughness changes slowly with the level
_VALUES_A_LANDMARK = 200  # of the map in space, for the same accuracy
_LANDMARKS_A_PLACE = 8  # enough to surround a place, so that the map is smooth
_PRIOR_VALUES = 15.0  # what the wider average counts for, beside the values themselves
_LEAST_ROUGHNESS = 0.01  # a run of equal values must not make an interval vanish
_LARGEST_SQUARE = 25.0  # an error counts as five sds at most, so that no single one makes a place rough


class RoughnessProfile(NamedTuple):
    """How roughness depends on the field's own level.

    Attributes:
        overall: The mean square of all standardised errors.
        levels: Some increasing levels of the field.
        ratios: The mean square of the errors about each of those levels, over `overall`.
    """

    overall: float
    levels: np.ndarray
    ratios: np.ndarray

    @classmethod
    def from_errors(cls, errors: np.ndarray, predicted: np.ndarray) -> "RoughnessProfile":
        """The profile over equally large classes of the `predicted` values. `errors` has NaN in the gaps."""
        seen = ~np.isnan(errors)
        squares = errors[seen] ** 2
        predicted = predicted[seen]
        if not squares.any():
            return cls(overall=0.0, levels=np.zeros(1), ratios=np.ones(1))
        class_count = int(np.clip(len(predicted) // _VALUES_A_CLASS, 1, _MOST_CLASSES))
        quantiles = np.quantile(predicted, np.linspace(0, 1, 2 * class_count + 1))
        inner_edges = quantiles[2:-1:2]
        medians = quantiles[1::2]
        classes = np.searchsorted(inner_edges, predicted)
        sums = np.bincount(classes, weights=squares / squares.mean(), minlength=class_count)
        counts = np.bincount(classes, minlength=class_count)
        return cls(overall=squares.mean(), levels=medians, ratios=_shrunk_means(sums, counts))

    def at(self, level: np.ndarray) -> np.ndarray:
        """The ratio at any level."""
        return np.interp(level, self.levels, self.ratios)


def local_roughness(
    domain: Domain, errors: np.ndarray, predicted: np.ndarray, posterior_mean: np.ndarray, profile: RoughnessProfile
) -> np.ndarray:
    """The `(T, n)` local roughness: the profile at the field's level, times a map that is smooth in space.

    Where a step has few values, the map is what the place has at other times, times what the step has elsewhere.

    Args:
        domain: The places.
        errors: The standardised errors of predicting values from their neighbours, with NaN in the gaps.
        predicted: Those predictions.
        posterior_mean: `(T, n)`: the field's level, in the gaps too.
        profile: The profile of these errors, or of a record that they are part of.
    """
    seen = ~np.isnan(errors)
    if not (seen.any() and profile.overall):
        return profile.at(posterior_mean)
    squares = np.zeros(seen.shape)
    squares[seen] = np.minimum(errors[seen] ** 2 / profile.overall / profile.at(predicted[seen]), _LARGEST_SQUARE)

    weights = _landmark_weights(domain, seen)
    by_step = (len(posterior_mean), -1, weights.shape[1])  # a step has a row for each instrument
    sums = (squares @ weights).reshape(by_step).sum(axis=1)
    counts = (seen @ weights).reshape(by_step).sum(axis=1)
    of_landmarks = _shrunk_means(sums.sum(axis=0), counts.sum(axis=0))
    of_steps = _shrunk_means(sums @ (1 / of_landmarks), counts.sum(axis=1))
    at_landmarks = (sums + _PRIOR_VALUES * of_steps[:, None] * of_landmarks) / (counts + _PRIOR_VALUES)
    return at_landmarks @ weights.T * profile.at(posterior_mean)


def _shrunk_means(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Means, with their logarithms drawn toward zero where the values are few."""
    means = np.maximum(sums / np.maximum(counts, 1e-9), _LEAST_ROUGHNESS)
    return means ** (counts / (counts + _PRIOR_VALUES))


def _landmark_weights(domain: Domain, seen: np.ndarray) -> scipy.sparse.csr_array:
    """`(n, landmarks)` weights of evenly spread places, with rows that sum to one.

    A weight fades to zero before its landmark is dropped, so the map has no jumps.
    """
    order = domain.tree.indices
    places = order[seen.sum(axis=0)[order] > 0]
    stride = max(1, round(_VALUES_A_LANDMARK * len(places) / seen.sum()))
    landmarks = domain.locations[places[::stride]]

    count = min(_LANDMARKS_A_PLACE, len(landmarks))
    distances, nearest = KDTree(landmarks).query(domain.locations, count + 1)
    first_dropped = np.minimum(distances[:, -1:], 2 * domain.extent)
    weights = (1 - distances[:, :-1] / first_dropped) ** 2 + 1e-12
    weights /= weights.sum(axis=1, keepdims=True)

    n = len(domain.locations)
    row_starts = np.arange(n + 1) * count
    return scipy.sparse.csr_array((weights.ravel(), nearest[:, :-1].ravel(), row_starts), shape=(n, len(landmarks)))
