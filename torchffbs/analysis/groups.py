"""Exact inference within small groups of values, and expectation propagation for those that are not Gaussian.

A censored value or a count stands in the model as a *site*: a Gaussian pseudo-value with a variance of its own. It is
chosen so that, with the rest of its group, it gives the posterior mean and variance that the true value would.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.analysis.domain import Domain
from torchffbs.analysis.group_covariance import GroupCovariance
from torchffbs.analysis.parameters import Parameters
from torchffbs.analysis.scales import Evidence, Scale

ABSENT = 1e60  # the variance of a site that says nothing
_DAMPING = 0.6  # the share of its change that a site takes, since all change at once
_WEAKEST = 1e4  # a site's variance over that of its prior
_JITTER = 1e-10


class Sites(NamedTuple):
    """Pseudo-values on the model's scale, and the variance that they have beyond the noise's."""

    value: np.ndarray
    variance: np.ndarray


class Solved(NamedTuple):
    """`(G, m, m)` inverse covariances of the sites, their `(G, m)` products with the departures, and the density."""

    inverse: Tensor
    pulls: Tensor
    log_density: float


class Groups:
    """Groups of values with their sites.

    Args:
        domain: The places.
        scale: How the values depend on the field.
        index: `(G, m)`; see `grouping.py`.
        evidence: `(T, n)`.
        mean: `(T, n)`, of the model.
        sites: `(T, n)`: where they start.

    Attributes:
        is_used: `(G, m)`: false for padding, and for values that are left out.
        evidence: Gathered to `(G, m)`, as `mean` and `sites` are.
    """

    def __init__(
        self, domain: Domain, scale: Scale, index: np.ndarray, evidence: Evidence, mean: np.ndarray, sites: Sites
    ) -> None:
        self.scale, self.where = scale, np.divmod(np.where(index < 0, index[:, :1], index), mean.shape[1])
        self.evidence, self.mean = Evidence._make(array[self.where] for array in evidence), mean[self.where]
        self.sites = Sites(sites.value[self.where], np.where(index < 0, ABSENT, sites.variance[self.where]))
        self._of_fields = GroupCovariance(domain, *self.where)

    @property
    def is_used(self) -> np.ndarray:
        return self.sites.variance < ABSENT

    @property
    def _is_inexact(self) -> np.ndarray:
        return self.is_used & ~self.evidence.is_exact

    def covariance(self, parameters: Parameters) -> Tensor:
        """Of the fields and the noise."""
        covariance = self._of_fields(parameters)
        noise = torch.from_numpy(parameters["noise_variance"] / self.evidence.precision)
        covariance.diagonal(0, 1, 2).mul_(1 + _JITTER).add_(noise)
        return covariance

    def _factor(self, covariance: Tensor) -> tuple[Tensor, Tensor, float]:
        total, used = covariance.clone(), torch.from_numpy(self.is_used)
        total.diagonal(0, 1, 2).add_(torch.from_numpy(self.sites.variance))
        root, failed = torch.linalg.cholesky_ex(total)
        departures = torch.from_numpy(self.sites.value - self.mean).mul_(used)[..., None]
        white = torch.linalg.solve_triangular(root, departures, upper=False)
        log_density = -float(white.square().sum() / 2 + root.diagonal(0, 1, 2)[used].log().sum())
        return root, white, -np.inf if failed.any() else log_density

    def log_density(self, covariance: Tensor) -> float:
        """Of the sites as they are, less a constant."""
        return self._factor(covariance)[2]

    def solve(self, covariance: Tensor) -> Solved:
        """For the sites as they are."""
        root, white, log_density = self._factor(covariance)
        identity = torch.eye(root.shape[1], dtype=root.dtype).expand_as(root)
        whitening = torch.linalg.solve_triangular(root, identity, upper=False)
        return Solved(whitening.mT @ whitening, (whitening.mT @ white)[..., 0], log_density)

    def cavity(self, solved: Solved) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the field plus the noise at each value, given the others of its group."""
        total = 1 / solved.inverse.diagonal(0, 1, 2).numpy()
        return self.sites.value - total * solved.pulls.numpy(), np.maximum(total - self.sites.variance, 1e-12 * total)

    def predictions(self, covariance: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The `cavity`, and for the values that are left out their posterior, which rounding would lose in it."""
        solved = self.solve(covariance)
        mean = self.mean + (covariance @ solved.pulls[..., None])[..., 0].numpy()
        variance = (covariance.diagonal(0, 1, 2) - (covariance @ solved.inverse * covariance).sum(2)).numpy()
        mean, variance = np.where(self.is_used, self.cavity(solved), (mean, variance))
        return mean, variance

    def propagate(self, covariance: Tensor, parameters: Parameters, sweeps: int) -> Solved:
        """Improve the sites of the values that are not exact, and solve."""
        solved, which = self.solve(covariance), self._is_inexact
        for _ in range(sweeps if which.any() else 0):
            mean, variance = (array[which] for array in self.cavity(solved))
            _, new_mean, new_variance = self._tilted(mean, variance, parameters)
            precision = np.maximum(1 / new_variance - 1 / variance, 1 / (_WEAKEST * variance))
            pull = (new_mean - mean) * (precision + 1 / variance)
            kept = (1 - _DAMPING) / self.sites.variance[which]
            precision, pull = _DAMPING * precision + kept, _DAMPING * pull + kept * (self.sites.value[which] - mean)
            self.sites.value[which], self.sites.variance[which] = mean + pull / precision, 1 / precision
            solved = self.solve(covariance)
        return solved

    def _tilted(self, mean: np.ndarray, variance: np.ndarray, parameters: Parameters) -> tuple[np.ndarray, ...]:
        which = self._is_inexact
        return self.scale.tilted(self.evidence.first[which], self.evidence.second[which], mean, variance, parameters)

    def log_likelihood(self, solved: Solved, parameters: Parameters) -> float:
        """Of the true values, less a constant, as expectation propagation gives it."""
        which = self._is_inexact
        if not which.any():
            return solved.log_density
        mean, variance = (array[which] for array in self.cavity(solved))
        total = variance + self.sites.variance[which]
        of_sites = -((self.sites.value[which] - mean) ** 2 / total + np.log(total)) / 2
        return solved.log_density + float(np.sum(self._tilted(mean, variance, parameters)[0] - of_sites))
