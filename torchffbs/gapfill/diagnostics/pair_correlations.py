"""The correlation that pairs of values have, the one that a model expects of them, and that of the model's field.

A departure from the estimated mean is the field, plus noise, less the error of that mean. The error is independent of
the data, so the departures have the covariance of field and noise, less the covariance of the mean's error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.diagnostics.sampled_pairs import SampledPairs
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.working_data import WorkingData

_MODELLED_PAIRS = 300  # of a class; the model's covariance varies far less among them than their products do


@dataclass(frozen=True)
class FittedVariable:
    """The variable with some `number` in a `model`, and its working `data`."""

    model: JointModel
    number: int
    data: WorkingData

    def field_correlation(self, shifts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """`(m,)`: the field's correlation over `(m, d)` shifts in space and `(m,)` lags, in mid-record."""
        record = self.data.record
        origin = record.domain.locations[len(record.domain.locations) // 2]
        domain = Domain(np.vstack([origin, origin + shifts]), grid=None, frame=record.domain.frame)
        places = np.outer(np.arange(1, len(shifts) + 1), [0, 1])
        first_step = max(record.steps - lags.max(), 0) // 2
        steps = first_step + np.outer(lags, [0, 1])
        covariance = self._covariance(domain, steps, places)
        return covariance[:, 0, 1] / np.sqrt(covariance[:, 0, 0] * covariance[:, 1, 1])

    def correlations(self, classes: Sequence[SampledPairs]) -> tuple[np.ndarray, np.ndarray]:
        """For each class of pairs, the correlation of their departures from the mean, and what the model expects.

        Each departure is weighted by the inverse of its variance, so that a count of zero or a poor reading says
        little. An expectation is NaN if the mean's error leaves no variance.
        """
        found = np.full(len(classes), np.nan)
        expected = np.full(len(classes), np.nan)
        for number, pairs in enumerate(classes):
            modelled = pairs.some(slice(_MODELLED_PAIRS))
            of_field = self._covariance_at(modelled)
            noise = self._noise(pairs)
            weights = 1 / (of_field[:, 0, 0].mean() + noise)
            weighted = weights * (self.data.sites.value[pairs] - self.data.mean.values[pairs])
            found[number] = _correlation(weighted.T @ weighted)

            roots = self._mean_error_roots(modelled)
            of_noise = noise[:_MODELLED_PAIRS, :, None] * np.eye(2)
            covariance = of_field + of_noise - roots @ roots.swapaxes(1, 2)
            weights = weights[:_MODELLED_PAIRS]
            expected[number] = _correlation(np.einsum("gi,gij,gj->ij", weights, covariance, weights))
        return found, expected

    def _covariance_at(self, pairs: SampledPairs) -> np.ndarray:
        """`(G, 2, 2)`: the field's covariance at pairs of the record's values."""
        record = self.data.record
        return self._covariance(record.domain, pairs.rows // record.rows_a_step, pairs.places)

    def _covariance(self, domain: Domain, steps: np.ndarray, places: np.ndarray) -> np.ndarray:
        """`(G, 2, 2)`: the field's covariance at `(G, 2)` steps and places of any domain."""
        if len(self.model.variables) == 1:
            return self.model.variables[0].covariance(ValuePairs.between(domain, steps, places)).numpy()
        scales: list[np.ndarray | None] = [None] * len(self.model.variables)
        scales[self.number] = domain.own.scale if domain.own else None
        variables = np.full(2, self.number)
        pairs = ValuePairs.of_variables(domain, steps, places, variables, station_scales=scales, own_waves=None)
        return self.model.covariance(pairs).numpy()

    def _noise(self, pairs: SampledPairs) -> np.ndarray:
        """`(G, 2)`: the variance of each value about the field. That of a count is its site's."""
        instruments = pairs.rows % self.data.record.rows_a_step
        of_instruments = self.model.variables[self.number].noise_variances[instruments]
        return self.data.sites.variance[pairs] + of_instruments / self.data.evidence.precision[pairs]

    def _mean_error_roots(self, pairs: SampledPairs) -> np.ndarray:
        """`(G, 2, s)`: vectors whose inner products are the covariances of the mean's error at the pairs' values."""
        record = self.data.record
        table = self.data.mean.table
        assert table.errors is not None
        roots = table.errors.roots
        basis = table.basis
        steps, instruments = np.divmod(pairs.rows.ravel(), record.rows_a_step)
        places = pairs.places.ravel()

        centres = basis.design.covariate_centres
        covariates = [record.covariates[name][steps, places] - centre for name, centre in centres.items()]
        in_space = basis.design.surface.terms(record.domain.locations[places])
        of_offsets = instruments[:, None] == np.arange(basis.instruments)
        design = np.column_stack([basis.in_time[steps], in_space, *covariates, of_offsets])
        of_maps = np.einsum("mk,kms->ms", basis.of_places[steps], roots.maps[:, places])
        total = design @ roots.coefficients + of_maps + roots.level[steps]
        return total.reshape(len(pairs.rows), 2, -1)


def _correlation(moments: np.ndarray) -> float:
    """The correlation in a `(2, 2)` matrix of second moments, or NaN if that is not one of two varying values."""
    first, second = moments.diagonal()
    if min(first, second) <= 0:
        return np.nan
    return float(np.clip(moments[0, 1] / np.sqrt(first * second), -1, 1))
