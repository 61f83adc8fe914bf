"""Filling gaps that were made in the data, to set the width of the intervals and to score them."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchffbs.base import progress
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.fitting.scoring import Scored, score
from torchffbs.gapfill.fitting.subsets import choose_part, validation_gaps
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.model.calibration import Calibration
from torchffbs.gapfill.model.counts import Counts
from torchffbs.gapfill.model.family import Family, Prediction
from torchffbs.gapfill.model.learned_mean import LearnedMean
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import WorkingData
from torchffbs.gapfill.posterior import condition
from torchffbs.gapfill.settings import Settings

# These cap the cost. The errors that they allow average out over the hidden values.
_STATES = 400_000  # cell-steps of the part that is solved
_SHARE_OF_STEPS = 0.4  # that it has if places have terms of their own, since those are found again from all steps
_TOLERANCE = 2e-2  # of that solve
_DRAWS = 16  # for its variances
_MOST_CALIBRATED = 20_000  # values

_FEWEST_HIDDEN = 30  # fewer values would say next to nothing
_TESTED = 0.95  # the quantile of the trial's variances, beyond which it has too few values to speak for
_HALF_TRUSTED = 100  # with so many values, the spread goes half of the way from one to their choice
_SPREADS = np.geomspace(1 / 3, 3, 57).tolist()  # 4% apart
_ROUGHNESSES = (0.0, 0.25, 0.5, 0.75, 1.0)
# The ends of the intervals that are calibrated. With a transform, the narrower ones would cost cover at high values.
_ENDS = np.array([0.05, 0.1, 0.25, 0.75, 0.9, 0.95])
_TRANSFORMED_ENDS = np.array([0.05, 0.95])
# These keep the spread near one where errors are mostly noise. Narrowing needs more evidence than widening.
_RELUCTANCE_TO_WIDEN = 0.03
_RELUCTANCE_TO_NARROW = 0.3  # if errors are all noise


@dataclass(frozen=True)
class Trial:
    """The uncalibrated predictions of `m` values that were hidden.

    Attributes:
        truth: `(m,)`: the values, in the data's units.
        prediction: Their predictions, on the model's scale.
        local_roughness: `(m,)`: the roughness at each.
        scales_noise: Whether the noise follows that roughness. Errors that the input states do not.
    """

    truth: np.ndarray
    prediction: Prediction
    local_roughness: np.ndarray
    scales_noise: bool

    def calibrated(self, calibration: Calibration) -> Prediction:
        """The predictions under a calibration."""
        return calibration.apply(self.prediction, self.local_roughness, with_noise=self.scales_noise)

    def scored(self, model: Model) -> Scored:
        """The scores under a model's calibration."""
        return score(model.family, self.calibrated(model.calibration), self.truth)

    def thinned(self, most: int) -> "Trial":
        """At most about so many of the values, evenly spread."""
        some = slice(None, None, 1 + len(self.truth) // most)
        return Trial(self.truth[some], self.prediction.at(some), self.local_roughness[some], self.scales_noise)


def run_trial(data: WorkingData, model: Model, learned: LearnedMean | None, settings: Settings) -> Trial | None:
    """Hide values of a part of the data, and predict them from the rest; `None` if too few can be hidden."""
    record = data.record.without(~data.evidence.is_seen | data.outliers)
    steps, cells = choose_part(record.domain, record.has_value, _STATES, _SHARE_OF_STEPS * model.mean.cell_means)
    record = record.part(cells)
    folds = validation_gaps(record.has_value[steps], np.random.default_rng([settings.seed, 2]))
    if folds.sum() < _FEWEST_HIDDEN:
        return None

    if settings.tolerance is not None:
        settings = replace(settings, tolerance=max(settings.tolerance, _TOLERANCE))
    generator = torch.Generator(settings.device).manual_seed(settings.seed)
    precision = data.evidence.precision[:, cells]

    def try_fold(fold: np.ndarray) -> tuple[np.ndarray, Prediction, np.ndarray]:
        hidden = np.zeros(record.values.shape, bool)
        hidden[steps] = fold
        with progress.part(0, 0.2):
            rest = prepare(record.without(hidden), model, learned=learned, start=data.warm_start(cells), rounds=1)
            with_errors = rest.with_errors(ErrorRequest(_DRAWS, 0, settings.seed))
        with progress.part(0.2, 0.7):
            posterior = condition(with_errors, model, settings, steps=steps)
        with progress.part(0.7, 1):
            variance = posterior.variance(_DRAWS, generator)
        prediction = Prediction(
            mean=posterior.mean[fold],
            variance=variance[fold],
            noise=model.noise.noise_variance / precision[hidden],
            exposure=record.exposure[hidden],
        )
        return record.values[hidden], prediction, posterior.local_roughness()[fold]

    truths, predictions, roughnesses = zip(*progress.each(list(folds), try_fold), strict=True)
    return Trial(
        truth=np.concatenate(truths),
        prediction=Prediction._make(np.concatenate(predictions, axis=1)),
        local_roughness=np.concatenate(roughnesses),
        scales_noise=not record.states_errors,
    )


def calibrate(trial: Trial, family: Family, *, with_roughness: bool) -> Calibration:
    """The calibration that scores best in a trial, drawn toward none if the trial is small."""
    sample = trial.thinned(_MOST_CALIBRATED)
    variance = sample.prediction.variance + sample.prediction.noise
    share_of_noise = float(np.mean(sample.prediction.noise / variance)) if family.has_noise else 1.0
    reluctance_to_narrow = _RELUCTANCE_TO_NARROW * share_of_noise

    def loss(calibration: Calibration) -> float:
        prediction = sample.calibrated(calibration)
        if isinstance(family, Counts):
            of_trial = _surprise(family, prediction, sample.truth)
        else:
            of_trial = _interval_score(family, prediction, sample.truth, weights=variance**-0.5)
        reluctance = _RELUCTANCE_TO_WIDEN if calibration.spread > 1 else reluctance_to_narrow
        return of_trial * (1 + reluctance * np.log(calibration.spread) ** 2)

    roughnesses = _ROUGHNESSES if with_roughness and family.has_noise else (0.0,)
    candidates = [Calibration(roughness=roughness, spread=spread) for spread in _SPREADS for roughness in roughnesses]
    best = min(candidates, key=loss)
    trust = len(trial.truth) / (len(trial.truth) + _HALF_TRUSTED)
    tested_variance = float(np.quantile(sample.prediction.variance, _TESTED)) if best.spread < 1 else 0.0
    return replace(best, spread=best.spread**trust, narrowed_up_to=tested_variance)


def _interval_score(family: Family, prediction: Prediction, truth: np.ndarray, weights: np.ndarray) -> float:
    """The weighted score of some central intervals, as the sum of the pinball losses of their ends."""
    ends = _ENDS if family.transform == "none" else _TRANSFORMED_ENDS
    errors = truth - np.stack([family.quantile(prediction, level) for level in ends])
    return float(np.mean(weights * errors * (ends[:, None] - (errors < 0))))


def _surprise(family: Counts, prediction: Prediction, truth: np.ndarray) -> float:
    """One over the geometric mean of the counts' probabilities, but for a constant factor.

    The ends of an interval of whole numbers move in jumps, and mostly not at all, so they could not guide a search.
    """
    return float(np.exp(-family.log_predictive(prediction, truth).mean()))
