"""The exact likelihood of one series in time, such as the means of a record's steps.

The series is a regression, plus some autoregressions, plus white noise. Their joint precision is a banded matrix, so
the time is linear in the number of steps.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchffbs.gapfill.means.normal_equations import NormalEquations


class StepSeries(NamedTuple):
    """`(T,)` `values`, and their `weights` from 0 to 1. Where a weight is 0 there is no value, and 0 stands for it."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_means(cls, values: np.ndarray) -> "StepSeries":
        """The mean of each step of `(T, n)` values with gaps. Near values say much the same, so a weight is a root."""
        counts = (~np.isnan(values)).sum(axis=1)
        return cls(np.nansum(values, axis=1) / np.maximum(counts, 1), weights=np.sqrt(counts / max(counts.max(), 1)))


class Autoregression(NamedTuple):
    """A process that keeps the share `persistence` at each step, and adds so much `variance`.

    It is in its steady state. With a persistence of one it is a random walk, which starts from zero.
    """

    persistence: float
    variance: float


class SeriesNoise(NamedTuple):
    """All that is random in a series: the variance of `white` noise at a weight of one, and some `processes`."""

    white: float
    processes: tuple[Autoregression, ...]

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """The variance that each frequency has, in cycles a step. That of white noise is its variance."""
        turn = np.exp(2j * np.pi * frequencies)
        of_processes = [each.variance / np.abs(1 - each.persistence * turn) ** 2 for each in self.processes]
        return self.white + np.sum(of_processes, axis=0)


class SeriesCovariance:
    """The covariance of the values of a series, in factored form.

    Attributes:
        log_determinant: That of the covariance.
    """

    def __init__(self, noise: SeriesNoise, weights: np.ndarray) -> None:
        self._precision = weights / noise.white
        self._count = count = len(noise.processes)
        steps = len(weights)

        # The processes of one step follow each other. Row `k` of the bands lies `k` below the diagonal.
        bands = np.zeros((count + 1, steps, count))
        log_prior_determinant = 0.0
        for number, (persistence, variance) in enumerate(noise.processes):
            at_the_start = 1 - persistence**2 or 1.0
            bands[0, :, number] = np.append(at_the_start, np.ones(steps - 1)) / variance
            bands[0, :-1, number] += persistence**2 / variance
            bands[count, :-1, number] = -persistence / variance
            bands[: count - number, :, number] += self._precision
            log_prior_determinant += np.log(at_the_start) - steps * np.log(variance)
        self._root = scipy.linalg.cholesky_banded(bands.reshape(count + 1, -1), lower=True, check_finite=False)
        log_noise_determinant = -np.log(self._precision[weights > 0]).sum()
        self.log_determinant = 2 * np.log(self._root[0]).sum() - log_prior_determinant + log_noise_determinant

    def processes_in(self, values: np.ndarray) -> np.ndarray:
        """`(T, processes)`: their posterior mean, given `(T,)` values."""
        spread = np.repeat(self._precision * values, self._count)
        return scipy.linalg.cho_solve_banded((self._root, True), spread, check_finite=False).reshape(len(values), -1)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse covariance times `(T,)` values."""
        return self._precision * (values - self.processes_in(values).sum(axis=1))

    def equations(self, columns: np.ndarray, values: np.ndarray) -> NormalEquations:
        """Those of regressing `(T,)` values on `(T, p)` columns."""
        both = np.vstack([columns.T, values])
        weighted = both * self._precision
        white, _ = scipy.linalg.lapack.dtbtrs(self._root, np.repeat(weighted, self._count, axis=1).T, uplo="L")
        return NormalEquations(weighted @ both.T - white.T @ white)
