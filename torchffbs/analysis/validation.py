"""Filling gaps that were made in the data, to set the width of the intervals and to score them."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import torch

from torchffbs import scores
from torchffbs.analysis.latent import Latent
from torchffbs.analysis.parameters import Parameters
from torchffbs.analysis.scales import Prediction, Scale
from torchffbs.analysis.settings import Options
from torchffbs.analysis.solution import Solution, widened
from torchffbs.analysis.subsets import choose_part, validation_gaps

LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
_STATES, _TOLERANCE, _DRAWS = 400_000, 2e-2, 16
_FEWEST_HIDDEN, _HALF_TRUSTED = 30, 150  # with the second number of values, the spread goes half of the way
_SPREADS, _ROUGHNESSES = np.geomspace(1 / 3, 3, 57), (0.0, 0.25, 0.5, 0.75, 1.0)
# The ends of the intervals that are calibrated. With a transform, the narrower ones would cost cover at high values.
_ENDS, _TRANSFORMED_ENDS = np.array([0.05, 0.1, 0.25, 0.75, 0.9, 0.95]), np.array([0.05, 0.95])
# These keep the spread near one where errors are mostly noise. Narrowing needs more evidence than widening.
_RELUCTANCE_TO_WIDEN, _RELUCTANCE_TO_NARROW = 0.03, 0.2
_MEMBERS, _SCORED_AT_ONCE, _MOST_CALIBRATED = 200, 10_000, 20_000


class Scored(NamedTuple):
    """Predictions of values that were hidden.

    Attributes:
        scores: By name.
        truth: `(m,)`.
        predicted: `(m,)` means.
        cover: Of the central intervals of each of `LEVELS`. A tie, as of a zero with an end at zero, counts in part.
    """

    scores: dict[str, float]
    truth: np.ndarray
    predicted: np.ndarray
    cover: np.ndarray


def _shared_cover(members: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """`(levels, m)`: the share of each value's possible ranks among the members that is in the central interval."""
    low, high = (members < truth).sum(0) / (len(members) + 1), ((members <= truth).sum(0) + 1) / (len(members) + 1)
    half = LEVELS[:, None] / 2
    return (np.clip(high - 0.5, -half, half) - np.clip(low - 0.5, -half, half)) / (high - low)


def score(scale: Scale, parameters: Parameters, prediction: Prediction, truth: np.ndarray) -> Scored:
    """In the data's units, for `(m,)` predictions of new measurements. Intervals include their ends."""
    predicted = scale.moments(prediction)[0]
    if scale.is_plain:
        sd = np.sqrt(prediction.variance + prediction.noise)
        crps = float(scores.crps_gaussian(predicted, sd, truth))
        cover = np.array([scores.coverage(predicted, sd, truth, level) for level in LEVELS.tolist()])
        inside = float(cover[LEVELS == 0.9].item())
    else:
        crps, inside, cover = 0.0, 0.0, np.zeros(len(LEVELS))
        for first in range(0, len(truth), _SCORED_AT_ONCE):
            some = slice(first, first + _SCORED_AT_ONCE)
            members, actual = scale.ensemble(prediction.at(some), _MEMBERS, parameters), truth[some]
            crps += float(scores.crps_ensemble(members, actual)) * len(actual) / len(truth)
            low, high = np.quantile(members, [0.05, 0.95], 0, method="hazen")
            inside += float(np.sum((low <= actual) & (actual <= high)) / len(truth))
            cover += _shared_cover(members, actual).sum(1) / len(truth)
    found = {
        "values": len(truth),
        "rmse": float(scores.rmse(predicted, truth)),
        "crps": crps,
        "coverage_90": inside,
    }
    return Scored(found, truth, predicted, cover)


class Validation:
    """Hides values of a part of the record, and predicts them from the rest with the fitted parameters.

    Attributes:
        is_possible: Whether enough values could be hidden.
    """

    def __init__(self, whole: Latent, parameters: Parameters, options: Options, rng: np.random.Generator) -> None:
        record, scale = whole.record.without(np.isnan(whole.evidence.start) | whole.outliers), whole.scale
        self._scale, self._with_noise = scale, not record.errors_are_stated
        steps, cells = choose_part(record.domain, ~np.isnan(record.values), _STATES)
        record = record.part(cells)
        folds = validation_gaps(~np.isnan(record.values[steps]), rng)
        self.is_possible = folds.sum() >= _FEWEST_HIDDEN
        options = dataclasses.replace(
            options, tolerance=options.tolerance and max(options.tolerance, _TOLERANCE), fixed=None, reuse=None
        )
        generator, found = torch.Generator(options.device).manual_seed(options.seed), []
        precision = scale.evidence(record).precision
        for fold in folds if self.is_possible else ():
            hidden = np.zeros(record.values.shape, bool)
            hidden[steps] = fold
            latent = Latent(record.without(hidden), scale, parameters, whole.state(cells), rounds=1, with_errors=True)
            solution = Solution(latent, parameters, options, False, steps)
            noise = parameters["noise_variance"] / precision[hidden]
            moments = solution.mean[fold], solution.variance(_DRAWS, generator)[fold], noise, record.exposure[hidden]
            found.append([record.values[hidden], solution.roughness()[fold], *moments])
        if found:
            self._truth, self._roughness, *arrays = np.concatenate(found, 1)
            self._prediction = Prediction(*arrays)

    def _predicted(self, spread: float, roughness: float, some: slice = slice(None)) -> Prediction:
        return widened(self._prediction.at(some), spread, self._roughness[some] ** roughness, self._with_noise)

    def calibrated(self, parameters: Parameters, with_roughness: bool) -> Parameters:
        """With the `spread` and `roughness` whose central intervals have the best interval score."""
        some = slice(None, None, 1 + len(self._truth) // _MOST_CALIBRATED)
        ends = _ENDS if self._scale.transform == "none" else _TRANSFORMED_ENDS

        def interval_score(pair: tuple[float, float]) -> float:
            prediction, truth = self._predicted(*pair, some), self._truth[some]
            errors = truth - np.stack([self._scale.quantile(prediction, level, parameters) for level in ends])
            loss = float(np.mean(errors * (ends[:, None] - (errors < 0))))
            return loss * (1 + (_RELUCTANCE_TO_WIDEN if pair[0] > 1 else _RELUCTANCE_TO_NARROW) * np.log(pair[0]) ** 2)

        pairs = itertools.product(_SPREADS.tolist(), _ROUGHNESSES if with_roughness else (0.0,))
        spread, roughness = min(pairs, key=interval_score)
        trust = len(self._truth) / (len(self._truth) + _HALF_TRUSTED)
        return parameters | {"spread": spread**trust, "roughness": roughness}

    def scored(self, parameters: Parameters) -> Scored:
        """Of the intervals that these parameters give."""
        prediction = self._predicted(parameters["spread"], parameters["roughness"])
        return score(self._scale, parameters, prediction, self._truth)
