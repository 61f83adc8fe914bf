"""Maximum composite likelihood: the sum of the exact log-likelihoods of small groups of values.

Each step is one of Fisher scoring, with the average of the observed and the expected information, in a trust region.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from scipy.special import expit, logit

from torchffbs.analysis.groups import Groups, Solved
from torchffbs.analysis.latent import Latent
from torchffbs.analysis.parameters import Parameters, renewal
from torchffbs.analysis.transforms import Transform

FASTEST = 4  # cells a step
_MOST_STEPS, _RETRIES, _SWEEPS = 30, 4, 2
_SMALL_GAIN = 1e-4  # of log-likelihood, for each value of a group
_DIFFERENCE = 1e-5
_PRIOR_SD = 3.0  # about the start, on the scale that is searched. It settles what a few values leave open.
_SHARES = ("persistence", "nugget")
_LARGEST_SHARE, _MOST_ASPECT = 0.999, 10.0
# Of the variance of predicting a value from near ones. Less noise would change no result, and slow the solver.
_LEAST_NOISE = 0.02
_VARIANCES, _DISPERSIONS = (1e-6, 1e4), (0.02, 1e3)  # the first as multiples of the data's variance


class Fit(NamedTuple):
    """Parameters and their composite log-likelihood, scaled so that each value counts once."""

    parameters: Parameters
    log_likelihood: float


class Composite:
    """The composite likelihood of a record.

    Args:
        latent: The record.
        index: Its groups.
        steady: Whether the main field's initial variance follows from its innovations, and so is no parameter.

    Attributes:
        count: The number of different values in the groups.
    """

    def __init__(self, latent: Latent, index: np.ndarray, steady: bool) -> None:
        self.groups: Groups = latent.groups(index)
        self._domain, self._steady, self._steps = latent.record.domain, steady, len(latent.mean)
        groups, record, scale = self.groups, latent.record, latent.scale
        used = groups.is_used
        self._total, self.count = int(used.sum()), len(np.unique(index[used]))
        self._variance = float(np.mean((groups.evidence.start - groups.mean)[used] ** 2)) or 1.0
        # Repeated measurements scatter about their mean by the noise alone.
        self._freedom = self._scatter = 0.0
        if isinstance(scale, Transform):
            where = tuple(axis[used & groups.evidence.is_exact] for axis in groups.where)
            self._freedom = float(np.sum(record.repeats[where] - 1))
            self._scatter = float(np.sum(record.scatter[where] * scale.slope(record.values[where]) ** 2))

    def _cell(self, name: str) -> float:
        return float(np.median(self._domain.spacing[name == "velocity_x"]))

    def _encode(self, name: str, parameters: Parameters) -> tuple[float, float, float]:
        """A parameter on the scale that is searched, and its bounds there."""
        value = parameters[name]
        if name in ("aspect", "angle"):
            stretch = cmath.rect(math.log(parameters["aspect"]), 2 * math.radians(parameters["angle"]))
            return stretch.real if name == "aspect" else stretch.imag, -math.log(_MOST_ASPECT), math.log(_MOST_ASPECT)
        if name.startswith("velocity"):
            return value / self._cell(name), -FASTEST, FASTEST
        if name.endswith(_SHARES):
            return logit(np.clip(value, 0.01, _LARGEST_SHARE)), -logit(_LARGEST_SHARE), logit(_LARGEST_SHARE)
        if name.endswith("lengthscale"):
            # What stations do not share with their neighbours is the nugget of the local field.
            low, high = self._domain.nearest * (1.5 if name.startswith("local") else 0.05), 2 * self._domain.extent
        else:
            low, high = (bound * self._variance for bound in _VARIANCES)
        return math.log(np.clip(value, low, high)), math.log(low), math.log(high)

    def _decode(self, free: Sequence[str], point: np.ndarray, others: Parameters) -> Parameters:
        found, parameters = dict(zip(free, point.tolist(), strict=True)), dict(others)
        if "aspect" in found:
            stretch, turn = cmath.polar(complex(found.pop("aspect"), found.pop("angle")))
            parameters |= {"aspect": math.exp(stretch), "angle": math.degrees(turn) / 2}
        for name, value in found.items():
            if name.startswith("velocity"):
                parameters[name] = value * self._cell(name)
            else:
                parameters[name] = float(expit(value)) if name.endswith(_SHARES) else math.exp(value)
        if self._steady:
            steps = self._steps if abs(parameters["persistence"]) == 1 else math.inf
            built = float(renewal(parameters["persistence"], steps))
            parameters["initial_variance"] = parameters["innovation_variance"] * built
        return parameters

    def _of_repeats(self, parameters: Parameters) -> float:
        noise = parameters["noise_variance"]
        return -(self._freedom * math.log(noise) + self._scatter / noise) / 2 if self._freedom else 0.0

    def _scoring(
        self, free: Sequence[str], point: np.ndarray, parameters: Parameters, covariance: torch.Tensor, solved: Solved
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the information, from forward differences of the covariance."""
        traces, moves = [], []
        for shifted in point + _DIFFERENCE * np.eye(len(point)):
            change = self.groups.covariance(self._decode(free, shifted, parameters)).sub_(covariance)
            traces.append(torch.dot(solved.inverse.flatten(), change.flatten()))
            moves.append(solved.pulls[:, None] @ change)
        moved = torch.cat(moves, 1) / _DIFFERENCE
        gradient = ((moved @ solved.pulls[..., None]).sum((0, 2)) - torch.stack(traces) / _DIFFERENCE).numpy() / 2
        information = (moved @ solved.inverse @ moved.mT).sum(0).numpy() / 2
        if "noise_variance" in free:
            noise, scatter = free.index("noise_variance"), self._scatter / parameters["noise_variance"]
            gradient[noise] += (scatter - self._freedom) / 2
            information[noise, noise] += (scatter + self._freedom) / 4
        return gradient, information

    def _dispersion(self, solved: Solved, parameters: Parameters) -> float:
        def loss(log: float) -> float:
            return -self.groups.log_likelihood(solved, parameters | {"dispersion": math.exp(log)})

        now = math.log(parameters["dispersion"])
        bounds = np.clip([now - 1, now + 1], *np.log(_DISPERSIONS))
        return math.exp(scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 0.1}).x)

    def maximise(self, start: Parameters, free: Sequence[str]) -> Fit:
        """Over the parameters that are named, and the dispersion if there is one."""
        groups, weight = self.groups, self._total / self.count / _PRIOR_SD**2
        origin, low, high = np.array([self._encode(name, start) for name in free]).reshape(-1, 3).T
        if "noise_variance" in free and not self._freedom:
            noise, spreads = free.index("noise_variance"), groups.cavity(groups.solve(groups.covariance(start)))[1]
            low[noise] = min(math.log(_LEAST_NOISE * np.quantile(spreads[groups.is_used], 0.1)), high[noise] - 1)
        point, radius, is_done = np.clip(origin, low, high), 1.0, not free

        def prior(at: np.ndarray, parameters: Parameters) -> float:
            return self._of_repeats(parameters) - weight * float(np.sum((at - origin) ** 2)) / 2

        parameters = self._decode(free, point, start)
        covariance = groups.covariance(parameters)
        solved = groups.propagate(covariance, parameters, 2 * _SWEEPS)
        for _ in range(_MOST_STEPS):
            if parameters["dispersion"]:
                parameters["dispersion"] = self._dispersion(solved, parameters)
            if is_done:
                break
            gradient, information = self._scoring(free, point, parameters, covariance, solved)
            root = scipy.linalg.cholesky(information + weight * np.eye(len(point)))
            target = scipy.linalg.solve_triangular(root, gradient - weight * (point - origin), trans="T")
            height, is_done = solved.log_density + prior(point, parameters), True
            for _ in range(_RETRIES):
                box = np.maximum(low - point, -radius), np.minimum(high - point, radius)
                step = scipy.optimize.lsq_linear(root, target, box, "bvls").x
                trial = self._decode(free, point + step, parameters)
                of_trial = groups.covariance(trial)
                gain = groups.log_density(of_trial) + prior(point + step, trial) - height
                if gain > 0:
                    point, parameters, covariance = point + step, trial, of_trial
                    radius, is_done = min(2 * radius, 2.0), gain < _SMALL_GAIN * self._total
                    solved = groups.propagate(covariance, parameters, _SWEEPS)
                    break
                radius = max(float(np.abs(step).max()) / 3, _DIFFERENCE)
        found = groups.log_likelihood(solved, parameters) + self._of_repeats(parameters)
        return Fit(parameters, found * self.count / self._total)
