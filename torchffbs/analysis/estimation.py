"""Choosing the main job's parameters: a few likelihood fits, judged on gaps made inside the data.

The likelihood is ruled by neighbouring values, while users need whole gaps filled. So each fit is also tried
with more persistence and range, the one that fills the made gaps best is kept, and its variances are scaled until its
90% intervals hold 90% of the hidden values.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special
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
_FEWEST_VALUES = 10
_FEWEST_HIDDEN = 30
_WORTHWHILE = 0.995  # a further candidate must bring the error down to this share
_CALIBRATION_DRAWS = 24
_FARTHER = 3.0
# Outside this range of `pattern_skill`, the case for or against cell means is plain without a trial.
_DOUBTFUL_SKILL = (0.05, 0.8)
_VALUES_FOR_CELL_MEANS = 12  # with fewer, a cell's mean is mostly weather


class Settings(NamedTuple):
    """How to estimate."""

    width: int
    fit_width: int
    knots: KnotRule
    smoothnesses: tuple[float, ...]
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
        self._judge_tree = Hierarchy.build(self._judge_domain.locations, settings.width, settings.knots)
        self._hidden = validation_gaps(values[self._judged], np.random.default_rng(seed))
        self.can_judge = self._hidden.sum() >= _FEWEST_HIDDEN
        self._departures = functools.cache(self._find_departures)

    def _find_departures(self, cell_means: float) -> tuple[np.ndarray, Tensor]:
        """The departures to fit, and each fold's, from a mean that has not seen the fold's hidden values."""
        cells, values = self._judged[1], self._values
        folds = []
        for hidden in self._hidden:
            training = values[:, cells]
            training[self._judged[0]][hidden] = np.nan
            mean = Mean(self._basis, self._judge_domain.locations, training, bool(cell_means))
            folds.append((values[:, cells] - mean.field)[self._judged[0]])
        mean = Mean(self._basis, self._domain.locations, values, bool(cell_means))
        return values[self._fitted] - mean.field[self._fitted], self._tensor(np.stack(folds))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._settings.device)

    def fitted(self, cell_means: float, smoothness: float) -> Parameters:
        """The likelihood's maximum, without transport unless that is given."""
        y = self._departures(cell_means)[0]
        start = first_guess(self._fit_domain, y, smoothness) | {"cell_means": cell_means}
        return self._maximised(
            start, f"fitting smoothness {smoothness}" + " and cell means" * bool(cell_means)
        )

    def with_transport(self, parameters: Parameters) -> Parameters:
        """The maximum with transport, from one without."""
        start = parameters | transport_guess(self._fit_domain, self._departures(parameters["cell_means"])[0])
        return self._maximised(start, "fitting transport", TRANSPORT)

    def _maximised(self, start: Parameters, stage: str, also: tuple[str, ...] = ()) -> Parameters:
        self._settings.report(stage)
        y = self._tensor(self._departures(start["cell_means"])[0])
        start = start | self._given
        free = ["lengthscale", *VARIANCES, "persistence", *also]
        if len(y) == 1:  # a single image says nothing of time, or of its own level
            start |= {"persistence": 0.0, "level_variance": 0.0} | self._given
            free = ["lengthscale", "innovation_variance", "noise_variance"]
        free = [name for name in free if name not in self._given]
        return maximise(
            self._fit_domain, y, self._fit_tree, start, free, lambda _: self._settings.report(stage)
        )

    def _fill(self, parameters: Parameters) -> tuple[Posterior, Tensor]:
        """Each fold's posterior, and its errors on the hidden values."""
        truth, hidden = self._departures(parameters["cell_means"])[1], self._tensor(self._hidden)
        posterior = hvs(
            self._judge_domain.model(parameters), truth.masked_fill(hidden, torch.nan), self._judge_tree
        )
        return posterior, (posterior.mean - truth)[hidden]

    def trial(self, parameters: Parameters) -> _Trial:
        """The parameters with their error, or with more persistence or range if that fills the gaps better."""

        def judged(candidate: Parameters) -> _Trial:
            self._settings.report("filling trial gaps")
            return _Trial(candidate, float(self._fill(candidate)[1].square().mean().sqrt()))

        best = judged(parameters)
        if "persistence" not in self._given and self._hidden.shape[1] > 1:
            best = _better(best, judged(parameters | {"persistence": (1 + parameters["persistence"]) / 2}))
        ridge = {"lengthscale": _FARTHER} | dict.fromkeys(
            VARIANCES[:2], _FARTHER ** (2 * parameters["smoothness"])
        )
        if not set(ridge) & set(self._given):
            farther = {name: best.parameters[name] * factor for name, factor in ridge.items()}
            best = _better(best, judged(best.parameters | farther))
        return best

    def calibrated(self, parameters: Parameters, generator: torch.Generator) -> Parameters:
        """All variances times one factor, which leaves the posterior mean as it is."""
        self._settings.report("calibrating")
        posterior, errors = self._fill(parameters)
        hidden, precision = self._tensor(self._hidden), self._judge_domain.precision
        variance = mean_squares(posterior, _CALIBRATION_DRAWS, generator)
        variance += parameters["noise_variance"] / (1 if precision is None else self._tensor(precision))
        scores = (errors / variance[hidden].sqrt()).abs().cpu().numpy()
        factor = (np.quantile(scores, 0.9) / scipy.special.stdtrit(_CALIBRATION_DRAWS, 0.95)) ** 2
        factor = np.clip(factor, 0.01, 100) ** (len(scores) / (len(scores) + _FEWEST_HIDDEN))
        return parameters | {name: float(factor * parameters[name]) for name in VARIANCES}


def mean_squares(posterior: Posterior, count: int, generator: torch.Generator) -> Tensor:
    """The posterior variance, from draws about the known mean."""
    total = torch.zeros_like(posterior.mean)
    for draws in posterior.sample_chunks(count, generator=generator):
        total += draws.sub_(posterior.mean).square_().sum(0)
    return total / count


def _better(best: _Trial, other: _Trial) -> _Trial:
    return other if other.error < _WORTHWHILE * best.error else best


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
        raise InputError(
            f"There are {count} values, and a fit needs {_FEWEST_VALUES}; fix every parameter, or reuse."
        )
    estimator = _Estimator(
        domain, values, basis, given, settings, int(torch.randint(2**62, (), generator=generator))
    )
    means = [given["cell_means"]] if "cell_means" in given else _cell_mean_choices(basis, values)
    first, *smoother = (given["smoothness"],) if "smoothness" in given else settings.smoothnesses
    if not estimator.can_judge:
        return estimator.fitted(means[0], first)

    best = functools.reduce(_better, (estimator.trial(estimator.fitted(choice, first)) for choice in means))
    for smoothness in smoother:
        best = _better(best, estimator.trial(estimator.fitted(best.parameters["cell_means"], smoothness)))
    if domain.grid is not None and len(values) > 1 and not set(TRANSPORT) <= set(given):
        best = _better(best, estimator.trial(estimator.with_transport(best.parameters)))
    return (
        best.parameters if set(VARIANCES) & set(given) else estimator.calibrated(best.parameters, generator)
    )
