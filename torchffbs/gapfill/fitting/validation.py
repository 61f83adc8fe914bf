"""Filling gaps that were made in the data, to set the width of the intervals and to score them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import torch

from torchffbs.base import progress
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.folds import Fold, folds_of_forecasts, folds_of_gaps, folds_of_places, tested_horizon
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.fitting.scoring import Scored, score_output
from torchffbs.gapfill.fitting.subsets import choose_part
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.model.calibration import Calibration
from torchffbs.gapfill.model.counts import Counts
from torchffbs.gapfill.model.family import Family, Prediction
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.learned_mean import LearnedMean
from torchffbs.gapfill.model.outputs import Output
from torchffbs.gapfill.model.working_data import WorkingData
from torchffbs.gapfill.posterior import condition
from torchffbs.gapfill.settings import Settings

# These cap the cost. The errors that they allow average out over the hidden values.
_STATES = 400_000  # cell-steps of the part that is solved
_SHARE_OF_STEPS = 0.4  # that it has if places have terms of their own, since those are found again from all steps
_TOLERANCE = 2e-2  # of that solve
_DRAWS = 16  # for its variances
_MOST_CALIBRATED = 20_000  # values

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

# The validation's tests, by what the names of their scores start with.
IN_GAPS = ""
AT_PLACES = "place_"
IN_FORECASTS = "forecast_"
Validation: TypeAlias = dict[str, list[Scored | None]]  # for each test, the hidden values of each output, if it had any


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

    @classmethod
    def joined(cls, trials: Sequence["Trial"]) -> "Trial | None":
        """The values of some folds together, or `None` if they have none."""
        truth = np.concatenate([trial.truth for trial in trials])
        prediction = Prediction._make(np.concatenate([trial.prediction for trial in trials], axis=1))
        roughness = np.concatenate([trial.local_roughness for trial in trials])
        return cls(truth, prediction, roughness, trials[0].scales_noise) if len(truth) else None

    def calibrated(self, calibration: Calibration) -> Prediction:
        """The predictions under a calibration."""
        return calibration.apply(self.prediction, self.local_roughness, with_noise=self.scales_noise)

    def thinned(self, most: int) -> "Trial":
        """At most about so many of the values, evenly spread."""
        some = slice(None, None, 1 + len(self.truth) // most)
        return Trial(self.truth[some], self.prediction.at(some), self.local_roughness[some], self.scales_noise)


class Trials:
    """Hides values of a part of the data, and predicts them from the rest.

    Each of its tests gives a trial for each variable, or `None` for one that had too few values to hide.

    Args:
        data: The record of each variable.
        model: The model to predict under.
        learned: What data from other times said of the means.
        settings: How to solve.
    """

    def __init__(
        self, data: Sequence[WorkingData], model: JointModel, learned: Sequence[LearnedMean | None], settings: Settings
    ) -> None:
        self._data = data
        self._model = model
        self._learned = learned
        self._settings = settings
        if settings.tolerance is not None:
            self._settings = replace(settings, tolerance=max(settings.tolerance, _TOLERANCE))

        records = [each.record.without(~each.evidence.is_seen | each.outliers) for each in data]
        seen = [record.any_by_step(record.has_value) for record in records]
        has_maps = any(own.mean.cell_means for own in model.variables)
        self._cost = len(data) ** 1.5  # of a cell-step, over that for one variable
        budget = int(_STATES / self._cost)
        self._steps, self._cells = choose_part(records[0].domain, seen, budget, _SHARE_OF_STEPS * has_maps)
        self._records = [record.part(self._cells) for record in records]

    def in_gaps(self) -> list[Trial | None]:
        """The test on gaps like the data's own."""
        rngs = [np.random.default_rng([self._settings.seed, 2, stream]) for stream in _streams(self._data)]
        return self._run(self._records, folds_of_gaps(self._records, self._steps, self._cost, rngs))

    def at_places(self) -> list[Trial | None]:
        """The test at places that are left out whole, so that their own variances are not known either."""
        records = [replace(record, domain=replace(record.domain, own=None)) for record in self._records]
        rng = np.random.default_rng([self._settings.seed, 5])
        return self._run(records, folds_of_places(records, self._steps, self._cost, rng))

    def horizon(self, forecast: int) -> int:
        """How many steps of a `forecast` can be tested."""
        return tested_horizon(self._records, forecast)

    def in_forecasts(self, horizon: int) -> list[Trial | None]:
        """The test on forecasts of so many steps."""
        length = self._steps.stop - self._steps.start
        return self._run(self._records, folds_of_forecasts(self._records, length, self._cost, horizon))

    def _run(self, records: Sequence[Record], folds: Sequence[Fold]) -> list[Trial | None]:
        if not folds:
            return [None] * len(records)
        generator = torch.Generator(self._settings.device).manual_seed(self._settings.seed)
        by_fold = progress.each(folds, lambda fold: self._try(records, fold, generator))
        return [Trial.joined(of_variable) for of_variable in zip(*by_fold, strict=True)]

    def _try(self, records: Sequence[Record], fold: Fold, generator: torch.Generator) -> list[Trial]:
        model = self._model
        with progress.part(0, 0.2):
            starts = [each.warm_start(self._cells) for each in self._data]
            others = list(map(Record.without, records, fold.hidden))
            prepared = prepare(others, model, learned=self._learned, starts=starts, rounds=1)
            rest = prepared.with_errors(ErrorRequest(_DRAWS, 0, self._settings.seed))
        with progress.part(0.2, 0.7):
            posterior = condition(rest, model, self._settings, steps=fold.steps)
        with progress.part(0.7, 1):
            variances = posterior.variances(_DRAWS, generator)

        trials = []
        for variable, (record, own, data) in enumerate(zip(records, model.variables, rest, strict=True)):
            rows = record.rows_of(fold.steps)
            is_tested = fold.hidden[variable][rows]
            own_noise = data.record.domain.own.noise if data.record.domain.own else 1.0
            noise = data.noise_of_rows(own) / (own.family.evidence(record).precision / own_noise)
            prediction = Prediction(
                mean=data.mean.table.as_read(posterior.means[variable], record)[is_tested],
                variance=variances[variable].of_rows[is_tested],
                noise=noise[rows][is_tested],
                exposure=record.exposure[rows][is_tested],
            )
            roughness = record.on_rows(posterior.local_roughness(variable))[is_tested]
            trials.append(Trial(record.values[rows][is_tested], prediction, roughness, not record.states_errors))
        return trials


def _streams(data: Sequence[WorkingData]) -> list[int]:
    """A stream of random numbers for each variable. Those with the same gaps share one, and are hidden together."""
    seen = [each.record.has_value for each in data]
    return [next(number for number, other in enumerate(seen) if np.array_equal(own, other)) for own in seen]


def score_trials(output: Output, model: JointModel, trials: Sequence[Trial | None]) -> Scored | None:
    """The scores of one output under the model's calibration, if its variables had trials."""
    own = [
        (trial, each) for trial, each in zip(output.among(trials), output.among(model.variables), strict=True) if trial
    ]
    if not own:
        return None
    predictions = [trial.calibrated(each.calibration) for trial, each in own]
    return score_output(output, model, predictions, truths=[trial.truth for trial, _ in own])


def named_scores(validation: Validation, output: int) -> dict[str, float]:
    """The scores of the output with this number in all tests."""
    tested = {test: scored for test, of_outputs in validation.items() if (scored := of_outputs[output])}
    return {test + name: score for test, scored in tested.items() for name, score in scored.scores.items()}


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
