"""Counts and presence: the field is the logarithm of a rate, or the log-odds of a success."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchffbs.analysis.parameters import Parameters
from torchffbs.analysis.record import Record
from torchffbs.analysis.scales import LARGEST_LOG, Evidence, Prediction, Scale, midpoints
from torchffbs.errors import InputError

LIKELIHOODS = ("gaussian", "poisson", "negative_binomial", "binomial")
_NEWTON_STEPS, _LONGEST_STEP = 8, 2.0
_HERMITE = np.polynomial.hermite_e.hermegauss(12)
_STRATA = special.ndtri(midpoints(50))[:, None]  # the 5% and 95% points are among them
_LARGEST_COUNT = 1e15
_ENTRIES = 2**16  # whose quantiles are sought together


@dataclass(frozen=True)
class Counts(Scale):
    """The mean of a count is `exposure * exp(x)`, or `exposure * sigmoid(x)` for the binomial likelihood."""

    likelihood: str
    noise_ratio: float = 0.0

    @property
    def transform(self) -> str:  # type: ignore[override]
        return "logit" if self._has_trials else "log"

    @property
    def _has_trials(self) -> bool:
        return self.likelihood == "binomial"

    def check(self, record: Record, locate: Callable[[int, int], str]) -> None:
        """Raise unless the values are counts. `locate` names a step and a column."""
        counts, exposure = record.values * record.repeats, record.exposure * record.repeats
        faults = {"is not a count; use likelihood=gaussian, or mark it with missing=": _is_no_count(counts)}
        if self._has_trials:
            faults["has no whole number of trials; mend exposure="] = _is_no_count(exposure) & ~np.isnan(counts)
            faults["is more than its trials; name their number with exposure="] = counts > exposure * (1 + 1e-9)
        else:
            faults["has an exposure of zero; mend exposure="] = (counts > 0) & (exposure == 0)
        faults["is below a detection limit, which counts cannot have; use likelihood=gaussian"] = record.below > 0
        for fault, where in faults.items():
            if where.any():
                step, column = np.argwhere(where)[0]
                raise InputError(f"The value {record.values[step, column]:g} of {locate(step, column)} {fault}.")

    def evidence(self, record: Record) -> Evidence:
        """`first` is the count, and `second` its exposure."""
        exposure = record.exposure * record.repeats
        counts = np.where(exposure > 0, np.round(record.values * record.repeats), np.nan)
        if self._has_trials:
            start = np.log((counts + 0.5) / (exposure - counts + 0.5))
        else:
            usual = exposure[~np.isnan(counts)].mean() if not np.isnan(counts).all() else 1.0
            start = np.log(counts / exposure.clip(min=1e-300) + 0.5 / usual)
        return Evidence(start, np.isnan(counts), np.broadcast_to(1.0, counts.shape), counts, exposure)

    def to_units(self, x: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        if self._has_trials:
            return exposure * special.expit(x)
        return np.minimum(exposure * np.exp(np.minimum(x, LARGEST_LOG)), _LARGEST_COUNT)

    def _derivatives(self, y: np.ndarray, size: np.ndarray, x: np.ndarray, shape: float) -> tuple[np.ndarray, ...]:
        """The first, and minus the second, of the log-probability."""
        mean = self.to_units(x, size)
        if self._has_trials:
            return y - mean, mean * (1 - mean / size)
        damping = 1 / (1 + mean / shape) if shape else 1.0
        return (y - mean) * damping, mean * damping**2 * (1 + y / shape if shape else 1)

    def _log_probability(self, y: np.ndarray, size: np.ndarray, x: np.ndarray, shape: float) -> np.ndarray:
        """Without the terms that no parameter changes."""
        if self._has_trials:
            return y * x - size * np.logaddexp(0, x)
        mean = self.to_units(x, size)
        if not shape:
            return y * x - mean
        constant = special.gammaln(y + shape) - special.gammaln(shape) - y * np.log(shape)
        return y * x - (y + shape) * np.log1p(mean / shape) + constant

    def tilted(
        self, first: np.ndarray, second: np.ndarray, mean: np.ndarray, variance: np.ndarray, parameters: Parameters
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By Gauss-Hermite quadrature about the mode."""
        shape, rest = parameters["dispersion"], second - first + 0.5 if self._has_trials else second
        own, weight = np.log((first + 0.5) / rest), np.minimum(first, rest) if self._has_trials else first
        mode = own + (mean - own) / (1 + variance * (weight / (1 + weight / shape) if shape else weight))
        mode = np.where(first == 0, np.minimum(mode, own + 2), mode)
        for _ in range(_NEWTON_STEPS):
            slope, curvature = self._derivatives(first, second, mode, shape)
            width = 1 / (curvature + 1 / variance)
            mode = mode + np.clip(width * (slope - (mode - mean) / variance), -_LONGEST_STEP, _LONGEST_STEP)
        nodes, weights = (array[:, None] for array in _HERMITE)
        x = mode + np.sqrt(width) * nodes
        logs = self._log_probability(first, second, x, shape) - (x - mean) ** 2 / (2 * variance) + nodes**2 / 2
        masses = weights * np.exp(logs - logs.max(0))
        total = masses.sum(0)
        centre = (masses * x).sum(0) / total
        spread = np.maximum((masses * (x - centre) ** 2).sum(0) / total, width / 4)
        return logs.max(0) + np.log(total * np.sqrt(width / (2 * np.pi * variance))), centre, spread

    def noise_in_units(self, record: Record, prediction: Prediction, parameters: Parameters) -> float:
        seen = prediction.at(~np.isnan(record.values) & (record.exposure > 0))
        mean, sd = self.moments(seen)
        excess = -1 / seen.exposure if self._has_trials else 1 / (parameters["dispersion"] or np.inf)
        return float(np.mean(mean + excess * (mean**2 + sd**2)))

    def _distribution(self, k: np.ndarray, size: np.ndarray, mean: np.ndarray, shape: float) -> np.ndarray:
        if self._has_trials:
            failure = 1 - mean / size.clip(min=1e-300)
            return np.where(k >= size, 1.0, special.betainc(np.maximum(size - k, 0.5), k + 1, failure))
        return special.betainc(shape, k + 1, shape / (shape + mean)) if shape else special.gammaincc(k + 1, mean)

    def quantile(self, prediction: Prediction, level: float, parameters: Parameters) -> np.ndarray:
        flat = Prediction._make(np.broadcast_to(array, prediction.mean.shape).ravel() for array in prediction)
        parts = (flat.at(slice(first, first + _ENTRIES)) for first in range(0, flat.mean.size, _ENTRIES))
        found = [self._search(part, level, parameters["dispersion"]) for part in parts]
        return np.concatenate(found).reshape(prediction.mean.shape)

    def _search(self, prediction: Prediction, level: float, shape: float) -> np.ndarray:
        """The least count whose distribution function reaches `level`, by doubling and then by halving."""
        size = prediction.exposure
        means = self.to_units(prediction.mean + _STRATA * np.sqrt(prediction.variance), size)
        short, enough = np.full(len(size), -1.0), np.full(len(size), np.inf)
        trial, active = np.floor(means.mean(0) * level), np.arange(len(size))
        while len(active):
            reaches = self._distribution(trial, size[active], means[:, active], shape).mean(0) >= level
            reaches |= trial >= _LARGEST_COUNT
            enough[active[reaches]], short[active[~reaches]] = trial[reaches], trial[~reaches]
            active = active[enough[active] - short[active] > 1]
            trial = np.where(np.isinf(enough[active]), 2 * short[active] + 1, np.floor((short + enough)[active] / 2))
        return np.minimum(enough, size) if self._has_trials else enough

    def ensemble(self, prediction: Prediction, size: int, parameters: Parameters) -> np.ndarray:
        rng, shape, exposure = np.random.default_rng(0), parameters["dispersion"], prediction.exposure
        x = prediction.mean + special.ndtri(midpoints(size))[:, None] * np.sqrt(prediction.variance)
        if self._has_trials:
            return rng.binomial(np.round(exposure).astype(int), special.expit(x)).astype(float)
        means = self.to_units(x, exposure)
        return rng.poisson(means * rng.gamma(shape, 1 / shape, x.shape) if shape else means).astype(float)


def _is_no_count(values: np.ndarray) -> np.ndarray:
    return (values < 0) | (np.abs(values - np.round(values)) > 1e-6 * np.maximum(values, 1))
