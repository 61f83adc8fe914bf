"""Choosing the main job's parameters: a few likelihood fits, judged on gaps made inside the data.

The likelihood is ruled by neighbouring values, while users need whole gaps filled. So persistence, range and
diffusion, of which neighbours say little, are also tried at other values. The candidate that fills the made
gaps best is kept, and its variances are scaled to match its errors on the hidden values.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.analysis.likelihood import first_guess, maximise, transport_guess
from torchffbs.analysis.mean import Mean, pattern_skill
from torchffbs.analysis.parameters import NAMES, TRANSPORT, VARIANCES, Domain, Parameters
from torchffbs.analysis.subsets import choose_part, validation_gaps
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy, KnotRule
from torchffbs.inference.smoother import Posterior, hvs

_FITTED_STATES = 70_000
_JUDGED_STATES = 400_000
_SMOOTHNESSES = (0.5, 1.5)
_FEWEST_VALUES = 10
_FEWEST_HIDDEN = 30
# The share of the best error so far that a candidate must get under. Made gaps are few, and smaller than the
# largest real ones, in which a short range or a smooth kernel fails badly; so those need a clear win.
_WORTHWHILE, _LONGER_RANGE, _SMOOTHER = 0.997, 1.01, 0.96
_VISIBLE_MOTION = 0.3  # the persistence below which a velocity of less than a cell a step cannot be seen
_CALIBRATION_DRAWS = 12
_OUTLIER = 5.0**2
_FARTHER = 4.0
# Outside this range of `pattern_skill`, the case for or against cell means is plain without a trial.
_DOUBTFUL_SKILL = (0.05, 0.8)
_VALUES_FOR_CELL_MEANS = 12  # with fewer, a cell's mean is mostly weather


class Settings(NamedTuple):
    """How to estimate."""

    width: int
    fit_width: int
    knots: KnotRule
    device: torch.device
    report: Callable[[str], object]


class _Trial(NamedTuple):
    parameters: Parameters
    error: float


class _Estimator:
    def __init__(
        self,
        domain: Domain,
        values: np.ndarray,
        basis: np.ndarray,
        given: Parameters,
        settings: Settings,
        seed: int,
    ) -> None:
        self._domain, self._values, self._basis = domain, values, basis
        self._given, self._settings = given, settings
        self._fitted = choose_part(domain.locations, values, _FITTED_STATES)
        self._judged = choose_part(domain.locations, values, _JUDGED_STATES)
        self._fit_domain, self._judge_domain = domain.part(*self._fitted), domain.part(*self._judged)
        self._fit_tree = Hierarchy.build(self._fit_domain.locations, settings.fit_width, settings.knots)
        judge_width = max(settings.fit_width, settings.width // 2)
        self._judge_tree = Hierarchy.build(self._judge_domain.locations, judge_width, settings.knots)
        self._hidden = validation_gaps(values[self._judged], np.random.default_rng(seed))
        together = max(1, _JUDGED_STATES // self._hidden[0].size)
        self._batches = [slice(first, first + together) for first in range(0, len(self._hidden), together)]
        self.can_judge = self._hidden.sum() >= _FEWEST_HIDDEN
        self._departures = functools.cache(self._find_departures)

    def _find_departures(self, cell_means: float, smoothness: float) -> tuple[np.ndarray, Tensor]:
        """The departures to fit, and each fold's, from a mean that has not seen the fold's hidden values."""
        cells, values = self._judged[1], self._values
        folds = []
        for hidden in self._hidden:
            training = values[:, cells]
            training[self._judged[0]][hidden] = np.nan
            mean = Mean(self._basis, self._judge_domain.locations, training, bool(cell_means), smoothness)
            folds.append((values[:, cells] - mean.field)[self._judged[0]])
        mean = Mean(self._basis, self._domain.locations, values, bool(cell_means), smoothness)
        return values[self._fitted] - mean.field[self._fitted], self._tensor(np.stack(folds))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._settings.device)

    def fitted(self, cell_means: float, smoothness: float) -> Parameters:
        """The likelihood's maximum, without transport unless that is given."""
        y = self._departures(cell_means, smoothness)[0]
        start = first_guess(self._fit_domain, y, smoothness) | {"cell_means": cell_means}
        return self._maximised(start, f"fitting smoothness {smoothness}" + " and cell means" * bool(cell_means))

    def with_transport(self, best: _Trial, fitted: Parameters) -> _Trial:
        """`best`, or a model with transport if that is better. `fitted` is the maximum that `best` came from."""
        guess = transport_guess(self._fit_domain, self._departures(fitted["cell_means"], fitted["smoothness"])[0])
        if guess["velocity_x"] or guess["velocity_y"] or fitted["persistence"] > _VISIBLE_MOTION:
            return _better(best, self.trial(self._maximised(fitted | guess, "fitting transport", TRANSPORT)))
        diffusing = {"diffusion": self._judge_domain.most_diffusion()} | self._given
        return _better(best, self._judged_at(best.parameters | diffusing))

    def _maximised(self, start: Parameters, stage: str, also: tuple[str, ...] = ()) -> Parameters:
        self._settings.report(stage)
        y = self._tensor(self._departures(start["cell_means"], start["smoothness"])[0])
        start = start | self._given
        free = ["lengthscale", *VARIANCES, "persistence", *also]
        if len(y) == 1:  # a single image says nothing of time, or of its own level
            start |= {"persistence": 0.0, "level_variance": 0.0} | self._given
            free = ["lengthscale", "innovation_variance", "noise_variance"]
        free = [name for name in free if name not in self._given]
        return maximise(self._fit_domain, y, self._fit_tree, start, free, lambda _: self._settings.report(stage))

    def _fill(self, parameters: Parameters, hierarchy: Hierarchy, folds: slice) -> tuple[Posterior, Tensor]:
        """Some folds' posterior, and its errors on their hidden values."""
        truth = self._departures(parameters["cell_means"], parameters["smoothness"])[1][folds]
        hidden = self._tensor(self._hidden[folds])
        posterior = hvs(self._judge_domain.model(parameters), truth.masked_fill(hidden, torch.nan), hierarchy)
        return posterior, (posterior.mean - truth)[hidden]

    def _judged_at(self, parameters: Parameters) -> _Trial:
        self._settings.report("filling trial gaps")
        errors = torch.cat([self._fill(parameters, self._judge_tree, folds)[1] for folds in self._batches])
        return _Trial(parameters, float(errors.square().mean().sqrt()))

    def trial(self, parameters: Parameters) -> _Trial:
        """The parameters with their error, or with more persistence or range if that fills the gaps better."""
        best = self._judged_at(parameters)
        ridge = dict.fromkeys(("lengthscale", "innovation_variance", "initial_variance"), _FARTHER)
        extent = np.linalg.norm(np.ptp(self._domain.locations, axis=0))
        if parameters["smoothness"] == 0.5 and parameters["lengthscale"] < extent and not ridge.keys() & self._given:
            farther = {name: best.parameters[name] * factor for name, factor in ridge.items()}
            best = _better(best, self._judged_at(best.parameters | farther), _LONGER_RANGE)
        if "persistence" not in self._given and self._hidden.shape[1] > 1:
            best = _better(
                best, self._judged_at(best.parameters | {"persistence": (1 + parameters["persistence"]) / 2})
            )
        return best

    def calibrated(self, parameters: Parameters, generator: torch.Generator) -> Parameters:
        """All variances times one factor, which leaves the posterior mean as it is."""
        hierarchy = Hierarchy.build(self._judge_domain.locations, self._settings.width, self._settings.knots)
        precision = self._judge_domain.precision
        noise = parameters["noise_variance"] / (1 if precision is None else self._tensor(precision))
        standardised = []
        for folds in self._batches:
            self._settings.report("calibrating")
            posterior, errors = self._fill(parameters, hierarchy, folds)
            variance = posterior.estimate_variance(_CALIBRATION_DRAWS, generator) + noise
            standardised.append(errors / variance[self._tensor(self._hidden[folds])].sqrt())
        # Dividing by a variance from k draws adds k / (k - 2).
        squares = torch.cat(standardised).square().cpu().numpy() * (1 - 2 / _CALIBRATION_DRAWS)
        factor = _variance_factor(squares, np.flatnonzero(self._hidden) // self._hidden.shape[-1])
        return parameters | {name: float(factor * parameters[name]) for name in VARIANCES}


def _variance_factor(squares: np.ndarray, image: np.ndarray) -> float:
    """The mean of squared standardised errors, plus its standard error: an image's errors count as one."""
    squares = np.minimum(squares, _OUTLIER * squares.mean())  # a few outliers must not widen every interval
    error = np.linalg.norm(np.bincount(image, squares - squares.mean())) / len(squares)
    return np.clip(squares.mean() + error, 0.01, 100) ** (len(squares) / (len(squares) + _FEWEST_HIDDEN))


def _better(best: _Trial, other: _Trial, share: float = _WORTHWHILE) -> _Trial:
    return other if other.error < share * best.error else best


def _cell_mean_choices(basis: np.ndarray, values: np.ndarray) -> list[float]:
    skill, counts = pattern_skill(basis, values), (~np.isnan(values)).sum(0)
    if skill > _DOUBTFUL_SKILL[1]:
        return [1.0]
    is_ample = np.median(counts[counts > 0]) >= _VALUES_FOR_CELL_MEANS
    return [0.0, 1.0] if skill >= _DOUBTFUL_SKILL[0] and is_ample else [0.0]


def estimate(
    domain: Domain,
    values: np.ndarray,
    basis: np.ndarray,
    given: Parameters,
    settings: Settings,
    generator: torch.Generator,
) -> Parameters:
    """All parameters for `(T, n)` values; those `given` stay as they are."""
    if set(given) == set(NAMES):
        return given
    count = int((~np.isnan(values)).sum())
    if count < _FEWEST_VALUES:
        raise InputError(f"There are {count} values, and a fit needs {_FEWEST_VALUES}; fix every parameter, or reuse.")
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    estimator = _Estimator(domain, values, basis, given, settings, seed)
    means = [given["cell_means"]] if "cell_means" in given else _cell_mean_choices(basis, values)
    first, *smoother = (given["smoothness"],) if "smoothness" in given else _SMOOTHNESSES
    if not estimator.can_judge:
        return estimator.fitted(means[0], first)

    def attempt(cell_means: float, smoothness: float) -> tuple[_Trial, Parameters]:
        fitted = estimator.fitted(cell_means, smoothness)
        return estimator.trial(fitted), fitted

    best, fitted = min((attempt(choice, first) for choice in means), key=lambda pair: pair[0].error)
    for smoothness in smoother:
        other, other_fitted = attempt(fitted["cell_means"], smoothness)
        if other.error < _SMOOTHER * best.error:
            best, fitted = other, other_fitted
    if domain.grid is not None and len(values) > 1 and not set(TRANSPORT) <= set(given):
        best = estimator.with_transport(best, fitted)
    return best.parameters if set(VARIANCES) & set(given) else estimator.calibrated(best.parameters, generator)
