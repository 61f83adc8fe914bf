"""A level that drifts in time: a random walk seen through the steps' noisy means."""

import numpy as np
import scipy.linalg

# The variance of a step's mean over that of the walk's step. Faster changes are left to the field.
_SMOOTHINGS = np.geomspace(1, 1e6, 13)


class Drift:
    """The walk's posterior, with the smoothing chosen by restricted maximum likelihood.

    Args:
        means: `(T,)`, with anything where the weight is zero.
        weights: `(T,)`, from 0 to 1.

    Attributes:
        level: `(T,)`.
    """

    def __init__(self, means: np.ndarray, weights: np.ndarray) -> None:
        means, self._empty = np.where(weights > 0, means, 0), weights == 0
        spare = np.count_nonzero(weights) - 1
        self.level = np.full(len(means), np.average(means, weights=weights))
        self._root, self._variance, best = np.ones((2, len(means))), 0.0, np.inf
        for smoothing in _SMOOTHINGS if spare > 1 else ():
            bands = np.stack([np.full(len(means), -smoothing), weights + 2 * smoothing])
            bands[1, [0, -1]] -= smoothing
            root = scipy.linalg.cholesky_banded(bands)
            level = scipy.linalg.cho_solve_banded((root, False), weights * means)
            variance = (weights @ (means - level) ** 2 + smoothing * np.sum(np.diff(level) ** 2)) / spare
            deviance = 2 * np.log(root[1]).sum() - (len(means) - 1) * np.log(smoothing)
            deviance += spare * np.log(variance + np.finfo(float).tiny)
            if deviance < best:
                self.level, self._root, self._variance, best = level, root, variance, deviance

    def errors(self, white: np.ndarray) -> np.ndarray:
        """Draws `(count, T)` of the level's error from white noise. Where there are data, the field absorbs it."""
        return self._variance**0.5 * scipy.linalg.solve_banded((0, 1), self._root, white.T).T * self._empty
