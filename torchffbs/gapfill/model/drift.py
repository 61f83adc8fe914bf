"""A level that drifts in time: a random walk seen through the steps' noisy means."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

# The variance of a step's mean over that of the walk's step. Faster changes than at 1 are left to the fields.
_SMOOTHINGS = np.geomspace(1, 1e6, 13)


class Drift(NamedTuple):
    """The posterior of the walk.

    Attributes:
        level: `(T,)`: its mean.
        root: `(2, T)`: the bands of the upper Cholesky factor of its precision, for a `variance` of one.
        variance: The variance of a step's mean about the walk, at a weight of one.
        is_empty: `(T,)`: the steps without data.
    """

    level: np.ndarray
    root: np.ndarray
    variance: float
    is_empty: np.ndarray

    def errors(self, white: np.ndarray) -> np.ndarray:
        """`(count, T)` draws of the level's error, from white noise. Where there are data, the fields absorb it."""
        return self.variance**0.5 * scipy.linalg.solve_banded((0, 1), self.root, white.T).T * self.is_empty


def estimate_drift(means: np.ndarray, weights: np.ndarray) -> Drift:
    """Smooth the `(T,)` means of the steps, as much as restricted maximum likelihood says.

    The `weights` run from 0 to 1. Where one is 0, the mean is not read.
    """
    steps = len(means)
    is_empty = weights == 0
    means = np.where(is_empty, 0, means)
    freedom = np.count_nonzero(weights) - 1
    constant = np.full(steps, np.average(means, weights=weights))
    best = Drift(constant, root=np.ones((2, steps)), variance=0.0, is_empty=is_empty)
    if freedom <= 1:
        return best

    least_deviance = np.inf
    for smoothing in _SMOOTHINGS:
        bands = np.stack([np.full(steps, -smoothing), weights + 2 * smoothing])
        bands[1, [0, -1]] -= smoothing
        root = scipy.linalg.cholesky_banded(bands)
        level = scipy.linalg.cho_solve_banded((root, False), weights * means)
        variance = (weights @ (means - level) ** 2 + smoothing * np.sum(np.diff(level) ** 2)) / freedom
        deviance = 2 * np.log(root[1]).sum() - (steps - 1) * np.log(smoothing)
        deviance += freedom * np.log(variance + np.finfo(float).tiny)
        if deviance < least_deviance:
            least_deviance = deviance
            best = Drift(level, root=root, variance=variance, is_empty=is_empty)
    return best
