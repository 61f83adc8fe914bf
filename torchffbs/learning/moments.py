"""Rough parameter values from the moments of the data, for an optimiser to start from."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_SAMPLED = 4000  # values a step


class Moments(NamedTuple):
    """Guesses for a stationary field with a Matérn kernel."""

    mean: float
    variance: float
    lengthscale: float
    noise_variance: float
    persistence: float


def moments(locations: np.ndarray, y: np.ndarray, smoothness: float = 0.5) -> Moments:
    """From `(n, d)` locations and `(*batch, T, n)` data with at least one value."""
    mean, variance = float(np.nanmean(y)), float(np.nanvar(y)) or 1.0
    extent = float(np.linalg.norm(np.ptp(locations, axis=0))) or 1.0
    images = y.reshape(-1, y.shape[-1])
    distances, halved_squares = [], []
    for image in images[np.argsort(np.isnan(images).sum(1), kind="stable")[:20]]:
        seen = np.flatnonzero(~np.isnan(image))
        if len(seen) > 1:
            some = seen[:: math.ceil(len(seen) / _SAMPLED)]
            distance, nearest = KDTree(locations[seen]).query(locations[some], k=[2])
            distances.append(distance[:, 0])
            halved_squares.append((image[some] - image[seen[nearest[:, 0]]]) ** 2 / 2)
    lengthscale, noise = extent / 5, variance / 10
    if distances:
        # The variogram between nearest neighbours is put down to noise for a quarter, and to the field for the rest.
        variogram = max(float(np.concatenate(halved_squares).mean()), 1e-4 * variance)
        spacing = float(np.concatenate(distances).mean())
        spacings = variance / (0.75 * variogram)  # the lengthscale of an exponential kernel, in spacings
        lengthscale = min(spacing * (spacings if smoothness == 0.5 else math.sqrt(1.5 * spacings)), extent)
        noise = variogram / 4
    changes = np.diff(y, axis=-2)
    changes = changes[~np.isnan(changes)]
    persistence = 1 - float(np.mean(changes**2)) / (2 * variance) if len(changes) else 0.5
    return Moments(mean, variance, lengthscale or extent / 5, noise, min(max(persistence, 0.1), 0.95))
