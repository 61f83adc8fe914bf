"""Filling gaps that were made in the data, to set the width of the intervals and to score them."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.fitting.scoring import Scored, score
from torchffbs.gapfill.fitting.subsets import choose_part, validation_gaps
from torchffbs.gapfill.model.calibration import Calibration
from torchffbs.gapfill.model.family import Family, Prediction
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import WorkingData
from torchffbs.gapfill.posterior import condition
from torchffbs.gapfill.settings import Settings

# These cap the cost. The errors that they allow average out over the hidden values.
_STATES = 400_000  # cell-steps of the part that is solved
_TOLERANCE = 2e-2  # of that solve
_DRAWS = 16  # for its variances
_MOST_CALIBRATED = 20_000  # values

_FEWEST_HIDDEN = 30  # fewer values would say next to nothing
_HALF_TRUSTED = 150  # with so many values, the spread goes half of the way from one to their choice
_SPREADS = np.geomspace(1 / 3, 3, 57).tolist()  # 4% apart
_ROUGHNESSES = (0.0, 0.25, 0.5, 0.75, 1.0)
# The ends of the intervals that are calibrated. With a transform, the narrower ones would cost cover at high values.
_ENDS = np.array([0.05, 0.1, 0.25, 0.75, 0.9, 0.95])
_TRANSFORMED_ENDS = np.array([0.05, 0.95])
# These keep the spread near one where errors are mostly noise. Narrowing needs more evidence than widening.
_RELUCTANCE_TO_WIDEN = 0.03
_RELUCTANCE_TO_NARROW = 0.2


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


def run_trial(data: WorkingData, model: Model, settings: Settings) -> Trial | None:
    """Hide values of a part of the data, and predict them from the rest; `None` if too few can be hidden."""
    record = data.record.without(~data.evidence.is_seen | data.outliers)
    steps, cells = choose_part(record.domain, record.has_value, _STATES)
    record = record.part(cells)
    folds = validation_gaps(record.has_value[steps], np.random.default_rng([settings.seed, 2]))
    if folds.sum() < _FEWEST_HIDDEN:
        return None

    if settings.tolerance is not None:
        settings = replace(settings, tolerance=max(settings.tolerance, _TOLERANCE))
    generator = torch.Generator(settings.device).manual_seed(settings.seed)
    precision = model.family.evidence(record).precision
    truths, predictions, roughnesses = [], [], []
    for fold in folds:
        hidden = np.zeros(record.values.shape, bool)
        hidden[steps] = fold
        rest = prepare(record.without(hidden), model, start=data.warm_start(cells), rounds=1, with_errors=True)
        posterior = condition(rest, model, settings, steps=steps)
        prediction = Prediction(
            mean=posterior.mean[fold],
            variance=posterior.variance(_DRAWS, generator)[fold],
            noise=model.noise.noise_variance / precision[hidden],
            exposure=record.exposure[hidden],
        )
        truths.append(record.values[hidden])
        predictions.append(prediction)
        roughnesses.append(posterior.local_roughness()[fold])
    return Trial(
        truth=np.concatenate(truths),
        prediction=Prediction._make(np.concatenate(predictions, axis=1)),
        local_roughness=np.concatenate(roughnesses),
        scales_noise=not record.states_errors,
    )


def calibrate(trial: Trial, family: Family, *, with_roughness: bool) -> Calibration:
    """The calibration whose central intervals have the best interval score in a trial."""
    sample = trial.thinned(_MOST_CALIBRATED)
    ends = _ENDS if family.transform == "none" else _TRANSFORMED_ENDS

    def loss(calibration: Calibration) -> float:
        prediction = sample.calibrated(calibration)
        errors = sample.truth - np.stack([family.quantile(prediction, level) for level in ends])
        pinball_loss = float(np.mean(errors * (ends[:, None] - (errors < 0))))  # which sums to the interval score
        reluctance = _RELUCTANCE_TO_WIDEN if calibration.spread > 1 else _RELUCTANCE_TO_NARROW
        return pinball_loss * (1 + reluctance * np.log(calibration.spread) ** 2)

    roughnesses = _ROUGHNESSES if with_roughness else (0.0,)
    candidates = [Calibration(roughness=roughness, spread=spread) for spread in _SPREADS for roughness in roughnesses]
    best = min(candidates, key=loss)
    trust = len(trial.truth) / (len(trial.truth) + _HALF_TRUSTED)
    return replace(best, spread=best.spread**trust)
