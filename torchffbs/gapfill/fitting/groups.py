"""Exact inference within small groups of values, and expectation propagation for those that are not Gaussian.

Expectation propagation chooses each site so that, with the rest of its group, it gives the posterior mean and variance
that the true value would.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.blocks.triangles import diagonals, indices_of, solve_triangles, to_matrices
from torchffbs.gapfill.model.family import Evidence, Family, Tilted
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.working_data import ABSENT, Sites, WorkingData

NEAR_GROUP_SIZE = 36  # near values, which predict one of them nearly as well as all would
_DAMPING = 0.6  # the share of its change that a site takes, since all change at once
_WEAKEST_SITE = 1e4  # its variance over that of its cavity; a weaker one would say nothing, and lose digits
_JITTER = 1e-10  # of each variance; it keeps smooth kernels definite for counts, which have no noise
_GROUPS_AT_ONCE = 600  # whose covariances stay in the cache


class Gaussians(NamedTuple):
    """A mean and a variance for each of some values."""

    mean: np.ndarray
    variance: np.ndarray


class SolvedGroups(NamedTuple):
    """The sites of `G` groups under one covariance.

    Attributes:
        inverse: `(G, P)`: the lower triangles of the inverse of the sites' covariance.
        weighted_residuals: `(G, m)`: that inverse times the sites' departures from the mean.
        log_density: The sum of the groups' log-densities, less a constant.
    """

    inverse: Tensor
    weighted_residuals: Tensor
    log_density: float


@dataclass(frozen=True)
class Groups:
    """`G` groups of up to `m` values. The arrays are `(G, m)` copies, and `propagate` changes the sites in place.

    Attributes:
        where: The row and the column of each value. Padding repeats a group's first.
        instruments: The place of each value's instrument among the model's `noise_variances`.
        evidence: What each value says.
        mean: The model's mean at each.
        sites: Padding, and values that are left out, have the variance `ABSENT`.
        pairs: The distances and lags within each group.
    """

    where: tuple[np.ndarray, np.ndarray]
    instruments: np.ndarray
    evidence: Evidence
    mean: np.ndarray
    sites: Sites
    pairs: ValuePairs

    @classmethod
    def gather(cls, data: WorkingData, index: np.ndarray) -> "Groups":
        """The groups that `index`, from `grouping.py`, picks from the data."""
        is_padding = index < 0
        rows, columns = np.divmod(np.where(is_padding, index[:, :1], index), data.record.values.shape[1])
        steps, instruments = np.divmod(rows, data.record.rows_a_step)
        where = (rows, columns)
        return cls(
            where=where,
            instruments=instruments,
            evidence=data.evidence.at(where),
            mean=data.mean.values[where],
            sites=Sites(data.sites.value[where], np.where(is_padding, ABSENT, data.sites.variance[where])),
            pairs=ValuePairs.between(data.record.domain, steps, columns),
        )

    @property
    def is_used(self) -> np.ndarray:
        """False for padding, and for values that are left out."""
        return self.sites.is_used

    @property
    def is_inexact(self) -> np.ndarray:
        """True for the values whose sites are approximations."""
        return self.is_used & ~self.evidence.is_exact

    def entries(self, chosen: np.ndarray | slice | tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns, in the record, of some of these values."""
        rows, columns = self.where
        return rows[chosen], columns[chosen]

    def first(self, count: int) -> "Groups":
        """The first few groups."""
        return Groups(
            where=self.entries(np.s_[:count]),
            instruments=self.instruments[:count],
            evidence=self.evidence.at(np.s_[:count]),
            mean=self.mean[:count],
            sites=Sites(self.sites.value[:count], self.sites.variance[:count]),
            pairs=self.pairs.regrouped(lambda array: array[:count]),
        )

    def noise(self, model: Model | JointModel) -> Tensor:
        """The `(G, m)` variances of the noise."""
        return torch.from_numpy(model.noise_variances[self.instruments] / self.evidence.precision)

    def covariance(self, model: Model | JointModel) -> Tensor:
        """The `(G, P)` covariance of the fields plus the noise, as a new tensor."""
        first, *others = model.covariance_terms(self.pairs)
        covariance = first + others.pop(0) if others else first.clone()
        for term in others:
            covariance += term
        added = _JITTER * diagonals(covariance) + self.noise(model)
        return covariance.scatter_add_(1, indices_of(covariance).diagonal.expand_as(added), added)

    def solve(self, covariance: Tensor) -> SolvedGroups:
        """Invert the covariance of the sites as they are."""
        is_used = torch.from_numpy(self.is_used)
        departures = torch.from_numpy(self.sites.value - self.mean).mul_(is_used)
        solved = solve_triangles(covariance, torch.from_numpy(self.sites.variance), departures)
        log_density = -float((departures * solved.solutions).sum() / 2 + (solved.pivots.log() * is_used).sum())
        return SolvedGroups(solved.inverses, solved.solutions, -np.inf if np.isnan(log_density) else log_density)

    def cavity(self, solved: SolvedGroups) -> Gaussians:
        """The field plus the noise at each value, given the others of its group."""
        of_site = 1 / diagonals(solved.inverse).numpy()
        mean = self.sites.value - of_site * solved.weighted_residuals.numpy()
        return Gaussians(mean, variance=np.maximum(of_site - self.sites.variance, 1e-12 * of_site))

    def leave_one_out(self, covariance: Tensor) -> Gaussians:
        """The `cavity`, and for the values that are left out their posterior, which rounding would lose in it."""
        solved = self.solve(covariance)
        cavity = self.cavity(solved)
        matrices = to_matrices(covariance)
        mean = self.mean + (matrices @ solved.weighted_residuals[..., None])[..., 0].numpy()
        explained = (matrices @ to_matrices(solved.inverse) * matrices).sum(dim=2)
        variance = (diagonals(covariance) - explained).numpy()
        return Gaussians(np.where(self.is_used, cavity.mean, mean), np.where(self.is_used, cavity.variance, variance))

    def propagate(
        self, covariance: Tensor, family: Family, sweeps: int, solved: SolvedGroups | None = None
    ) -> SolvedGroups:
        """Improve the sites of values that are not exact by so many sweeps, from any `solved` ones, and solve."""
        solved = solved or self.solve(covariance)
        inexact = self.is_inexact
        if not inexact.any():
            return solved
        for _ in range(sweeps):
            cavity, tilted = self._tilt(solved, family)
            # The site that turns the cavity into the tilted moments, by its precision and its natural mean.
            precision = np.maximum(1 / tilted.variance - 1 / cavity.variance, 1 / (_WEAKEST_SITE * cavity.variance))
            natural_mean = (tilted.mean - cavity.mean) * (precision + 1 / cavity.variance)

            kept_precision = (1 - _DAMPING) / self.sites.variance[inexact]
            precision = _DAMPING * precision + kept_precision
            natural_mean = _DAMPING * natural_mean + kept_precision * (self.sites.value[inexact] - cavity.mean)
            self.sites.value[inexact] = cavity.mean + natural_mean / precision
            self.sites.variance[inexact] = 1 / precision
            solved = self.solve(covariance)
        return solved

    def _tilt(self, solved: SolvedGroups, family: Family) -> tuple[Gaussians, Tilted]:
        """The cavity of each value that is not exact, and that cavity times the value's true likelihood."""
        inexact = self.is_inexact
        cavity = Gaussians._make(array[inexact] for array in self.cavity(solved))
        outcome = self.evidence.outcome[inexact]
        context = self.evidence.context[inexact]
        return cavity, family.tilted(outcome, context, cavity.mean, cavity.variance)

    def log_likelihood(self, solved: SolvedGroups, family: Family) -> float:
        """The log-likelihood of the true values, less a constant, as expectation propagation gives it."""
        inexact = self.is_inexact
        if not inexact.any():
            return solved.log_density
        cavity, tilted = self._tilt(solved, family)
        variance = cavity.variance + self.sites.variance[inexact]
        of_sites = -((self.sites.value[inexact] - cavity.mean) ** 2 / variance + np.log(variance)) / 2
        return solved.log_density + float(np.sum(tilted.log_probability - of_sites))

    def store(self, solved: SolvedGroups, data: WorkingData) -> np.ndarray:
        """Write the sites, the expected values and the predictions back into the data, in place.

        Returns:
            The `(G, m)` standardised errors of those predictions, with NaN for values that are not used.
        """
        used = self.is_used
        cavity = self.cavity(solved)
        gain = cavity.variance / (cavity.variance + self.sites.variance)
        shift = gain * (self.sites.value - cavity.mean)
        # Of a value that is not exact, this is the root of the expected square.
        errors = np.where(used, np.sqrt(shift**2 / cavity.variance + 1 - gain), np.nan)
        expected = np.where(self.evidence.is_exact, self.sites.value, cavity.mean + shift)

        entries = self.entries(used)
        data.sites.value[entries] = self.sites.value[used]
        data.sites.variance[entries] = self.sites.variance[used]
        data.expected[entries] = expected[used]
        data.predicted[entries] = cavity.mean[used]
        data.errors[entries] = errors[used]
        return errors


def in_batches(data: WorkingData, index: np.ndarray) -> Iterator[Groups]:
    """The groups of `index`, a few hundred at a time."""
    for first in range(0, len(index), _GROUPS_AT_ONCE):
        yield Groups.gather(data, index[first : first + _GROUPS_AT_ONCE])
