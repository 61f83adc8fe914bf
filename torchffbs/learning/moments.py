"""Rough parameter values from the moments of the data, for an optimiser to start from."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_IMAGES = 20  # the variogram comes from so many of the fullest steps, which is enough for a starting value
_SAMPLED = 4000  # and from at most so many values of each
_NOISE_SHARE = 0.25  # of the variogram between nearest neighbours; the rest is put down to the field
_LEAST_VARIOGRAM = 1e-4  # times the variance, so that the noise is positive and the lengthscale finite
_LEAST_PERSISTENCE = 0.1  # an optimiser starts badly from a field that forgets at once,
_MOST_PERSISTENCE = 0.95  # or from one that never does


class Moments(NamedTuple):
    """Guesses for a stationary field with a Matérn kernel."""

    mean: float
    variance: float
    lengthscale: float
    noise_variance: float
    persistence: float


def moments(locations: np.ndarray, y: np.ndarray, smoothness: float = 0.5) -> Moments:
    """Guess a field's parameters from `(n, d)` locations and `(*batch, T, n)` data with at least one value."""
    mean = float(np.nanmean(y))
    variance = float(np.nanvar(y)) or 1.0
    extent = float(np.linalg.norm(np.ptp(locations, axis=0))) or 1.0
    default_lengthscale = extent / 5

    nearest = _nearest_neighbour_variogram(locations, y)
    if nearest is None:
        lengthscale = default_lengthscale
        noise_variance = variance / 10
    else:
        spacing, variogram = nearest
        variogram = max(variogram, _LEAST_VARIOGRAM * variance)
        spacings = variance / ((1 - _NOISE_SHARE) * variogram)  # the lengthscale of an exponential kernel
        if smoothness != 0.5:  # a smoother kernel's variogram starts as a parabola
            spacings = math.sqrt(1.5 * spacings)
        lengthscale = min(spacing * spacings, extent) or default_lengthscale
        noise_variance = _NOISE_SHARE * variogram
    return Moments(mean, variance, lengthscale, noise_variance, _persistence(y, variance))


def _nearest_neighbour_variogram(locations: np.ndarray, y: np.ndarray) -> tuple[float, float] | None:
    """The mean distance from a value to its nearest neighbour at the same step, and half their mean squared difference.

    It is `None` if no step has two values.
    """
    images = y.reshape(-1, y.shape[-1])
    fullest = np.argsort(np.isnan(images).sum(1), kind="stable")[:_IMAGES]
    distances = []
    halved_squares = []
    for image in images[fullest]:
        observed = np.flatnonzero(~np.isnan(image))
        if len(observed) < 2:
            continue
        sampled = observed[:: math.ceil(len(observed) / _SAMPLED)]
        distance, index = KDTree(locations[observed]).query(locations[sampled], k=[2])  # the first is the point itself
        neighbours = observed[index[:, 0]]
        distances.append(distance[:, 0])
        halved_squares.append((image[sampled] - image[neighbours]) ** 2 / 2)
    if not distances:
        return None
    return float(np.concatenate(distances).mean()), float(np.concatenate(halved_squares).mean())


def _persistence(y: np.ndarray, variance: float) -> float:
    """The correlation of a value with that of the step before, or one half if the data have no such pair."""
    changes = np.diff(y, axis=-2)
    changes = changes[~np.isnan(changes)]
    if len(changes) == 0:
        return 0.5
    correlation = 1 - float(np.mean(changes**2)) / (2 * variance)
    return min(max(correlation, _LEAST_PERSISTENCE), _MOST_PERSISTENCE)
