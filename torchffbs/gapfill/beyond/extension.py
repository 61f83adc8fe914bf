"""The posterior at all entries of the results: the data's own, then the steps of a forecast and the places of `at`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchffbs.gapfill.beyond.other_places import OtherPlaces, PlacePrediction
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.family import Prediction
from torchffbs.gapfill.model.learned_mean import LearnedPlaces
from torchffbs.gapfill.posterior import BlockPosterior, CalibratedPrediction
from torchffbs.gapfill.settings import Settings

# The streams of the seed for the other places. The mean and a forecast take those before them.
_SD_STREAM = 3
_DRAWS_STREAM = 4


@dataclass(frozen=True)
class Extension:
    """Each list has a variable's `(T, n)` arrays on the model's scale, or arrays that broadcast to that shape.

    Attributes:
        predictions: The calibrated Gaussian of each entry.
        error_factors: What the errors of draws are multiplied by, to agree with it.
        normals: The model's mean.
        posterior: That at the data's places, over all steps.
        others: The places of `at`, if there are any.
        rng: The source of the draws there.
    """

    predictions: list[Prediction]
    error_factors: list[np.ndarray]
    normals: list[np.ndarray]
    posterior: BlockPosterior
    others: OtherPlaces | None
    rng: np.random.Generator

    def sample_errors(self, count: int, generator: torch.Generator) -> Iterator[list[np.ndarray]]:
        """Calibrated joint draws less the means, in chunks of `(s, T, n)` arrays."""
        if self.others:
            chunks = self.others.sample_errors(count, generator, self.rng)
        else:
            chunks = self.posterior.sample_errors(count, generator)
        for errors in chunks:
            for own_errors, factor in zip(errors, self.error_factors, strict=True):
                own_errors *= factor
            yield errors
            del errors, own_errors  # before the next are made


def extend(
    posterior: BlockPosterior,
    at_data: Sequence[CalibratedPrediction],
    at_all_steps: Sequence[CalibratedPrediction],
    elsewhere: Sequence[Record],
    learned: Sequence[LearnedPlaces | None],
    settings: Settings,
) -> Extension:
    """Join the predictions `at_data` with those beyond. Each sequence has an entry for each variable.

    Args:
        posterior: That at the data's places, with the steps of any forecast.
        at_data: The predictions at the data's own steps, which are kept as they are.
        at_all_steps: Those of the `posterior`.
        elsewhere: The places of `at`, with their covariates. It is empty without any.
        learned: What data from other times said of any places.
        settings: Give the seed.
    """
    normals = [data.mean.normal for data in posterior.data]
    joined = list(map(_with_later_steps, at_data, at_all_steps, normals))
    others = OtherPlaces(posterior, elsewhere, learned) if elsewhere else None
    if others:
        at_others = others.predict(at_all_steps, np.random.default_rng([settings.seed, _SD_STREAM]))
        joined = list(map(_side_by_side, joined, at_others))
    predictions = [each.prediction for each in joined]
    error_factors = [each.error_factor for each in joined]
    rng = np.random.default_rng([settings.seed, _DRAWS_STREAM])
    return Extension(
        predictions,
        error_factors,
        normals=[each.normal for each in joined],
        posterior=posterior,
        others=others,
        rng=rng,
    )


def _with_later_steps(own: CalibratedPrediction, longer: CalibratedPrediction, normal: np.ndarray) -> PlacePrediction:
    if longer is own:
        return PlacePrediction(own.prediction, own.error_factor, normal)

    def joined(first: np.ndarray, whole: np.ndarray) -> np.ndarray:
        result = np.broadcast_to(whole, normal.shape).copy()
        result[: len(own.prediction.mean)] = first
        return result

    prediction = Prediction._make(map(joined, own.prediction, longer.prediction))
    return PlacePrediction(prediction, joined(own.error_factor, longer.error_factor), normal)


def _side_by_side(first: PlacePrediction, second: PlacePrediction) -> PlacePrediction:
    def joined(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.hstack([np.broadcast_to(left, first.normal.shape), np.broadcast_to(right, second.normal.shape)])

    prediction = Prediction._make(map(joined, first.prediction, second.prediction))
    error_factor = joined(first.error_factor, second.error_factor)
    return PlacePrediction(prediction, error_factor, joined(first.normal, second.normal))
