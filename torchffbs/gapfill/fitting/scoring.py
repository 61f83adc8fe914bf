"""Scoring predictions of values that were hidden, in the data's units."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchffbs import scores
from torchffbs.gapfill.model import angles
from torchffbs.gapfill.model.family import Family, Prediction
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.outputs import Output
from torchffbs.gapfill.model.transforms import Transform

LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])  # of the intervals that a figure shows
_MEMBERS = 200  # of an ensemble, which resolve the ends of the widest interval
_SCORED_AT_ONCE = 10_000  # values, whose ensembles are held together


class Scored(NamedTuple):
    """Predictions of `m` values that were hidden.

    Attributes:
        scores: The number of `values`, their `rmse` and `crps`, and the `coverage_90` of the 90% intervals.
            Counts also have `coverage_90_with_ties`, which is as in `cover`.
        truth: `(m,)`: the values.
        predicted: `(m,)`: the means of their predictions.
        cover: Of the central intervals of each of `LEVELS`. A tie, as of a zero with an end at zero, counts in part.
    """

    scores: dict[str, float]
    truth: np.ndarray
    predicted: np.ndarray
    cover: np.ndarray


class _Spread(NamedTuple):
    """The scores that judge a whole predicted distribution."""

    crps: float
    coverage_90: float
    cover: np.ndarray


def score(family: Family, prediction: Prediction, truth: np.ndarray) -> Scored:
    """Score `(m,)` predictions of new measurements. Intervals include their ends."""
    if isinstance(family, Transform):  # a value beyond a bound counts as one at it, as it does in the fit
        side = family.bounds.side(truth)
        truth = np.select([side < 0, side > 0], [family.lower, family.upper], default=truth)
    predicted, _ = family.moments(prediction)
    spread = _of_gaussians(prediction, truth) if family.is_identity else _of_ensembles(family, prediction, truth)
    summary = {
        "values": len(truth),
        "rmse": float(scores.rmse(predicted, truth)),
        "crps": spread.crps,
        "coverage_90": spread.coverage_90,
    }
    if not family.has_noise:
        summary["coverage_90_with_ties"] = float(spread.cover[LEVELS == 0.9].item())
    return Scored(summary, truth, predicted, spread.cover)


def score_output(
    output: Output, model: JointModel, predictions: Sequence[Prediction], truths: Sequence[np.ndarray]
) -> Scored:
    """Score one output, given `(m,)` predictions and values of each of its own variables, in that order."""
    if not output.circle:
        return score(model.variables[output.first].family, predictions[0], truths[0])
    prediction = angles.as_gaussian(predictions[0], predictions[1], output.circle)
    error = output.circle.difference(angles.direction(truths[0], truths[1], output.circle), prediction.mean)
    return score(Transform(), prediction, truth=prediction.mean + error)


def where_known(prediction: Prediction, is_known: np.ndarray, precision: np.ndarray | float) -> Prediction:
    """From predictions of measurements of precision one, the `(m,)` that are known, and that have this `precision`."""
    known = prediction.at(is_known)
    return known._replace(noise=known.noise / np.broadcast_to(precision, is_known.shape)[is_known])


def pooled_scores(parts: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The scores of all values, from those of some parts."""
    counts = [part["values"] for part in parts]

    def average(values: list[float]) -> float:
        return float(np.average(values, weights=counts))

    pooled = {name: average([part[name] for part in parts]) for name in parts[0]}
    return pooled | {"values": sum(counts), "rmse": average([part["rmse"] ** 2 for part in parts]) ** 0.5}


def _of_gaussians(prediction: Prediction, truth: np.ndarray) -> _Spread:
    sd = np.sqrt(prediction.variance + prediction.noise)
    cover = np.array([scores.coverage(prediction.mean, sd, truth, level) for level in LEVELS.tolist()])
    crps = float(scores.crps_gaussian(prediction.mean, sd, truth))
    return _Spread(crps, coverage_90=float(cover[LEVELS == 0.9].item()), cover=cover)


def _of_ensembles(family: Family, prediction: Prediction, truth: np.ndarray) -> _Spread:
    crps = coverage_90 = 0.0
    cover = np.zeros(len(LEVELS))
    for first in range(0, len(truth), _SCORED_AT_ONCE):
        some = slice(first, first + _SCORED_AT_ONCE)
        members = family.ensemble(prediction.at(some), _MEMBERS)
        actual = truth[some]
        low, high = np.quantile(members, [0.05, 0.95], axis=0, method="hazen")
        crps += float(scores.crps_ensemble(members, actual)) * len(actual) / len(truth)
        coverage_90 += float(np.sum((low <= actual) & (actual <= high)) / len(truth))
        cover += _cover_with_ties(members, actual).sum(axis=1) / len(truth)
    return _Spread(crps, coverage_90, cover)


def _cover_with_ties(members: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """`(levels, m)`: the share of each value's possible ranks among the members that is in the central interval."""
    ranks = len(members) + 1
    lowest = (members < truth).sum(axis=0) / ranks
    highest = ((members <= truth).sum(axis=0) + 1) / ranks
    half = LEVELS[:, None] / 2
    inside = np.clip(highest - 0.5, -half, half) - np.clip(lowest - 0.5, -half, half)
    return inside / (highest - lowest)
