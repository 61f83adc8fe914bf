"""Counts and presence: the field is the logarithm of a rate, or the log-odds of a success."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchffbs.errors import InputError
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.family import LARGEST_LOG, Evidence, Family, Prediction, Tilted, midpoints

LIKELIHOODS = ("gaussian", "poisson", "negative_binomial", "binomial")
_NEWTON_STEPS = 8  # toward the mode of one count's posterior; the quadrature makes up for what is left
_LONGEST_NEWTON_STEP = 2.0  # in the logarithm of the rate; a full step can overshoot by far
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)  # good to a few per cent about the mode
_STRATA = special.ndtri(midpoints(50))[:, None]  # of the field, in sds; the 5% and 95% points are among them
_LARGEST_COUNT = 1e15  # float64 holds whole numbers up to here, and NumPy can draw them
_ENTRIES_AT_ONCE = 2**16  # whose quantiles are sought together; it changes no result


@dataclass(frozen=True)
class Counts(Family):
    """The mean of a count is `exposure * exp(x)`, or `exposure * sigmoid(x)` for the binomial likelihood.

    Attributes:
        name: `poisson`, `negative_binomial` or `binomial`.
    """

    name: str

    @property
    def likelihood(self) -> str:
        return self.name

    @property
    def transform(self) -> str:
        return "logit" if self._has_trials else "log"

    @property
    def _has_trials(self) -> bool:
        return self.name == "binomial"

    def check(self, record: Record, locate: Callable[[int, int], str]) -> None:
        """Raise unless the values are counts. `locate` names the time and place of a step and a column."""
        counts = record.values * record.repeats
        exposure = record.exposure * record.repeats
        faults = {"is not a count; use likelihood=gaussian, or mark it with missing=": _is_no_count(counts)}
        if self._has_trials:
            faults["has no whole number of trials; mend exposure="] = _is_no_count(exposure) & ~np.isnan(counts)
            faults["is more than its trials; name their number with exposure="] = counts > exposure * (1 + 1e-9)
        else:
            faults["has an exposure of zero; mend exposure="] = (counts > 0) & (exposure == 0)
        faults["is below a detection limit, which counts cannot have; use likelihood=gaussian"] = record.below > 0
        for fault, where in faults.items():
            if where.any():
                row, column = np.argwhere(where)[0]
                place = locate(row // record.rows_a_step, column)
                raise InputError(f"The value {record.values[row, column]:g} of {place} {fault}.")

    def evidence(self, record: Record) -> Evidence:
        """No count is exact. Repeats at one time and place are summed."""
        exposure = record.exposure * record.repeats
        counts = np.where(exposure > 0, np.round(record.values * record.repeats), np.nan)
        is_gap = np.isnan(counts)
        # Half a count is added, so that a zero has a logarithm.
        if self._has_trials:
            guess = np.log((counts + 0.5) / (exposure - counts + 0.5))
        else:
            usual_exposure = 1.0 if is_gap.all() else exposure[~is_gap].mean()
            guess = np.log(counts / exposure.clip(min=1e-300) + 0.5 / usual_exposure)
        precision = np.broadcast_to(1.0, counts.shape)
        return Evidence(value=guess, is_exact=is_gap, precision=precision, outcome=counts, context=exposure)

    def to_units(self, x: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        if self._has_trials:
            return exposure * special.expit(x)
        return np.minimum(exposure * np.exp(np.minimum(x, LARGEST_LOG)), _LARGEST_COUNT)

    def _log_probability(self, count: np.ndarray, exposure: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The log-probability of a count given the field, without the terms that no parameter changes."""
        if self._has_trials:
            return count * x - exposure * np.logaddexp(0, x)
        mean = self.to_units(x, exposure)
        shape = self.dispersion
        if not shape:
            return count * x - mean
        constant = special.gammaln(count + shape) - special.gammaln(shape) - count * np.log(shape)
        return count * x - (count + shape) * np.log1p(mean / shape) + constant

    def _slope_and_curvature(
        self, count: np.ndarray, exposure: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first derivative of the log-probability in `x`, and minus the second."""
        mean = self.to_units(x, exposure)
        if self._has_trials:
            return count - mean, mean * (1 - mean / exposure)
        if not self.dispersion:
            return count - mean, mean
        damping = 1 / (1 + mean / self.dispersion)
        return (count - mean) * damping, mean * damping**2 * (1 + count / self.dispersion)

    def _rough_mode(
        self, count: np.ndarray, exposure: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """A start for Newton's method: the prior's mean and the count's own estimate, weighted by their precisions."""
        if self._has_trials:
            failures = exposure - count + 0.5
            own_estimate = np.log((count + 0.5) / failures)
            own_precision = np.minimum(count, failures)
        else:
            own_estimate = np.log((count + 0.5) / exposure)
            own_precision = count / (1 + count / self.dispersion) if self.dispersion else count
        mode = own_estimate + (mean - own_estimate) / (1 + variance * own_precision)
        # A zero has no precision of its own, yet it rules out a high rate.
        return np.where(count == 0, np.minimum(mode, own_estimate + 2), mode)

    def tilted(self, outcome: np.ndarray, context: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Tilted:
        """The moments by Gauss-Hermite quadrature about the mode."""
        count, exposure = outcome, context
        mode = self._rough_mode(count, exposure, mean, variance)
        for _ in range(_NEWTON_STEPS):
            slope, curvature = self._slope_and_curvature(count, exposure, mode)
            laplace_variance = 1 / (curvature + 1 / variance)
            step = laplace_variance * (slope - (mode - mean) / variance)
            mode = mode + np.clip(step, -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)

        nodes = _HERMITE_NODES[:, None]
        x = mode + np.sqrt(laplace_variance) * nodes
        logs = self._log_probability(count, exposure, x) - (x - mean) ** 2 / (2 * variance) + nodes**2 / 2
        largest_log = logs.max(axis=0)
        masses = _HERMITE_WEIGHTS[:, None] * np.exp(logs - largest_log)
        total = masses.sum(axis=0)
        new_mean = (masses * x).sum(axis=0) / total
        new_variance = (masses * (x - new_mean) ** 2).sum(axis=0) / total
        return Tilted(
            log_probability=largest_log + np.log(total * np.sqrt(laplace_variance / (2 * np.pi * variance))),
            mean=new_mean,
            variance=np.maximum(new_variance, laplace_variance / 4),  # in case one node took all the mass
        )

    def log_predictive(self, prediction: Prediction, counts: np.ndarray) -> np.ndarray:
        """The log-probability of each of `(m,)` counts, less what it would be at the field that suits it best."""
        exposure = prediction.exposure
        likeliest = self._rough_mode(counts, exposure, prediction.mean, variance=np.full(len(counts), 1e6))
        of_prediction = self.tilted(counts, exposure, prediction.mean, prediction.variance).log_probability
        return of_prediction - np.where(counts > 0, self._log_probability(counts, exposure, likeliest), 0)

    def noise_on_scale(self, variance: float) -> float:
        return 0.0

    def noise_in_units(self, record: Record, prediction: Prediction) -> float:
        """A count of mean `m` has the variance `m + excess * m^2`."""
        seen = prediction.at(record.has_value & (record.exposure > 0))
        mean, sd = self.moments(seen)
        excess = -1 / seen.exposure if self._has_trials else 1 / (self.dispersion or np.inf)
        return float(np.mean(mean + excess * (mean**2 + sd**2)))

    def _distribution(self, count: np.ndarray, exposure: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The probability of at most `count`, for a known mean."""
        if self._has_trials:
            failure = 1 - mean / exposure.clip(min=1e-300)
            below_all = special.betainc(np.maximum(exposure - count, 0.5), count + 1, failure)
            return np.where(count >= exposure, 1.0, below_all)
        if self.dispersion:
            return special.betainc(self.dispersion, count + 1, self.dispersion / (self.dispersion + mean))
        return special.gammaincc(count + 1, mean)

    def quantile(self, prediction: Prediction, level: float) -> np.ndarray:
        shape = prediction.mean.shape
        flat = Prediction._make(np.broadcast_to(array, shape).ravel() for array in prediction)
        quantiles = [
            self._least_count_reaching(level, flat.at(slice(first, first + _ENTRIES_AT_ONCE)))
            for first in range(0, flat.mean.size, _ENTRIES_AT_ONCE)
        ]
        return np.concatenate(quantiles).reshape(shape)

    def _least_count_reaching(self, level: float, prediction: Prediction) -> np.ndarray:
        """The least count whose distribution function reaches `level`, by doubling and then by halving."""
        exposure = prediction.exposure
        means = self.to_units(prediction.mean + _STRATA * np.sqrt(prediction.variance), exposure)
        too_few = np.full(len(exposure), -1.0)
        enough = np.full(len(exposure), np.inf)
        unsettled = np.arange(len(exposure))
        trial = np.floor(means.mean(axis=0) * level)
        while len(unsettled):
            probability = self._distribution(trial, exposure[unsettled], means[:, unsettled]).mean(axis=0)
            reaches = (probability >= level) | (trial >= _LARGEST_COUNT)
            enough[unsettled[reaches]] = trial[reaches]
            too_few[unsettled[~reaches]] = trial[~reaches]
            unsettled = unsettled[enough[unsettled] - too_few[unsettled] > 1]
            doubled = 2 * too_few[unsettled] + 1
            halfway = np.floor((too_few[unsettled] + enough[unsettled]) / 2)
            trial = np.where(np.isinf(enough[unsettled]), doubled, halfway)
        return np.minimum(enough, exposure) if self._has_trials else enough

    def ensemble(self, prediction: Prediction, size: int) -> np.ndarray:
        rng = np.random.default_rng(0)
        x = prediction.mean + special.ndtri(midpoints(size))[:, None] * np.sqrt(prediction.variance)
        if self._has_trials:
            return rng.binomial(np.round(prediction.exposure).astype(int), special.expit(x)).astype(float)
        means = self.to_units(x, prediction.exposure)
        if self.dispersion:
            means = means * rng.gamma(self.dispersion, 1 / self.dispersion, x.shape)
        return rng.poisson(means).astype(float)


def _is_no_count(values: np.ndarray) -> np.ndarray:
    """Where values are negative, or further from a whole number than rounding explains."""
    return (values < 0) | (np.abs(values - np.round(values)) > 1e-6 * np.maximum(values, 1))
