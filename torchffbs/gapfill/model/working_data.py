"""A record in the form that a Gaussian model can be conditioned on. `fitting/preparation.py` makes it.

A censored value or a count stands in the model as a *site*: a Gaussian pseudo-value with a variance of its own. An
exact value is its own site, with no variance beyond the noise's. Like the working response of a generalised linear
model, the sites depend on the parameters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.family import Evidence
from torchffbs.gapfill.model.mean import Mean
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.pooling import Pooled
from torchffbs.gapfill.model.roughness import RoughnessProfile

ABSENT = 1e60  # the variance of a site that says nothing, as in a gap


class Sites(NamedTuple):
    """Pseudo-values on the model's scale, and the variance that they have beyond the noise's."""

    value: np.ndarray
    variance: np.ndarray

    @property
    def is_used(self) -> np.ndarray:
        """False in gaps, and for values that are left out."""
        return self.variance < ABSENT


class WarmStart(NamedTuple):
    """What has been found of the values that are not exact, for working data of much the same values to start from."""

    sites: Sites
    expected: np.ndarray


@dataclass(frozen=True)
class WorkingData:
    """A record on the model's scale, with its mean and without its outliers. The arrays have the record's shape.

    Attributes:
        record: The data in their own units.
        evidence: What each value says on the model's scale.
        sites: A site for each value. Gaps and outliers have the variance `ABSENT`.
        expected: Each value on the model's scale, or its posterior mean if it is not exact.
        mean: The model's mean.
        predicted: Each value as its near neighbours predict it. It is NaN if nothing needed it.
        errors: The size of each of those predictions' errors, in standard deviations.
        outliers: Where values are left out.
        usual_error: The error that outliers were judged against, if any were sought.
    """

    record: Record
    evidence: Evidence
    sites: Sites
    expected: np.ndarray
    mean: Mean
    predicted: np.ndarray
    errors: np.ndarray
    outliers: np.ndarray
    usual_error: float | None = None

    @property
    def kept_errors(self) -> np.ndarray:
        """The `errors`, with NaN for outliers too."""
        return np.where(self.outliers, np.nan, self.errors)

    def noise_of_rows(self, model: Model) -> np.ndarray:
        """The noise variance of a value of precision one in each row, as a column."""
        return np.tile(model.noise_variances[: self.record.rows_a_step], self.record.steps)[:, None]

    def pooled(self, model: Model, *, less_mean: bool = False, steps: slice = slice(None)) -> Pooled:
        """The sites of a run of steps, or their departures from the mean, as one value for each step and place."""
        rows = self.record.rows_of(steps)
        values = self.sites.value[rows] - self.mean.values[rows] if less_mean else self.sites.value[rows]
        variance = self.sites.variance[rows] + self.noise_of_rows(model)[rows] / self.evidence.precision[rows]
        variance[~self.sites.is_used[rows]] = np.inf
        return Pooled.of(self.record.by_step(values), self.record.by_step(variance))

    @property
    def is_used_by_step(self) -> np.ndarray:
        """`(T, n)`: where any instrument has a value that is used."""
        return self.record.any_by_step(self.sites.is_used)

    def roughness_profile(self) -> RoughnessProfile:
        """How the size of the errors depends on the field's level."""
        return RoughnessProfile.from_errors(self.kept_errors, self.predicted)

    def warm_start(self, cells: np.ndarray | slice = slice(None)) -> WarmStart | None:
        """A start for other working data at these cells, or `None` if all values are exact and so need none."""
        if self.evidence.is_exact.all():
            return None
        sites = Sites(self.sites.value[:, cells], self.sites.variance[:, cells])
        return WarmStart(sites, self.expected[:, cells])
