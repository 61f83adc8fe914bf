"""The results of one tile and window at the places of `at` that it reaches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.files.loading.outline import Part
from torchffbs.gapfill.beyond.other_places import OtherPlaces, residuals_at_once
from torchffbs.gapfill.beyond.unit_field import Residuals
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.data.seeds import Task, task_seed
from torchffbs.gapfill.model.learned_mean import LearnedPlaces
from torchffbs.gapfill.tiles.pieces import PieceMethod, PieceTask, smooth_piece

_DRAWN_AT_ONCE = 2**22  # states, over all steps and draws


class TargetTask(NamedTuple):
    """The `m` targets of a piece. Sequences have an entry for each variable.

    Attributes:
        records: The targets, with their covariates at the piece's `T` steps.
        learned: What data from other times said of places near them.
        step_weights: `(T,)`: the piece's share in the results at each step.
        place_weights: `(m,)`: its share at each target.
        tile: The number of its tile. All windows of a tile draw the same residuals of the places' own terms.
        longest_window: The most steps that any window has.
    """

    records: Sequence[Record]
    learned: Sequence[LearnedPlaces | None]
    step_weights: np.ndarray
    place_weights: np.ndarray
    tile: int
    longest_window: int


class TargetPiece(NamedTuple):
    """The terms that a piece adds to the results of `k` variables, on the model's scale.

    Attributes:
        summaries: `(k, 4, T, m)`: of the mean, the variance, the noise and the normal.
        errors: `(k, samples, T, m)`: of the draws less the mean.
    """

    summaries: np.ndarray
    errors: np.ndarray


@torch.no_grad()
def solve_targets(parts: list[Part], method: PieceMethod, task: PieceTask, targets: TargetTask) -> TargetPiece:
    """Smooth a piece again, and carry it to its targets."""
    part = parts[0]
    elapsed = int(part.steps[0])
    posterior, calibrated = smooth_piece(*method.reader.complete(parts), method, task, elapsed)
    others = OtherPlaces(posterior, targets.records, targets.learned, elapsed)
    rng = np.random.default_rng(task_seed(method.settings.seed, Task.TARGETS_OF_A_PIECE, task.number))
    predicted = others.predict(calibrated, rng, method.profiles)
    errors = _errors(others, part, method, targets, rng)

    weights = np.outer(targets.step_weights, targets.place_weights)
    summaries = []
    for (prediction, error_factor, normal), own_errors in zip(predicted, errors, strict=True):
        summaries.append([weights * each for each in (prediction.mean, prediction.variance, prediction.noise, normal)])
        own_errors *= weights * error_factor
    return TargetPiece(np.array(summaries), errors)


def _errors(
    others: OtherPlaces, part: Part, method: PieceMethod, targets: TargetTask, rng: np.random.Generator
) -> np.ndarray:
    """`(k, samples, T, m)` errors, which belong to the same draws as the piece's own.

    The residuals of neighbouring pieces are independent. So each is divided by the root of its weight, and their
    weighted sum keeps the variance.
    """
    posterior = others.posterior
    samples = method.settings.samples
    variables = len(targets.records)
    m = len(targets.place_weights)
    residuals = Residuals(
        of_fields=rng,
        of_maps=np.random.default_rng(task_seed(method.settings.seed, Task.TARGETS_OF_A_TILE, targets.tile)),
        step_factors=np.where(targets.step_weights > 0, targets.step_weights, 1) ** -0.5,
        place_factors=targets.place_weights**-0.5,
    )
    # The windows of a tile must take their random numbers in the same order.
    most_states = targets.longest_window * posterior.model.field_count * len(part.columns)
    at_once = min(residuals_at_once(variables, targets.longest_window, m), max(1, _DRAWN_AT_ONCE // most_states))

    errors = np.empty((variables, samples, len(part.steps), m), np.float32)
    mean_errors = [data.mean.table.errors for data in posterior.data if data.mean.table.errors]
    for first in range(0, samples, at_once):
        draws = slice(first, first + at_once)
        numbers = range(samples)[draws]
        prior = method.sampler.draw(method.model, posterior.places.domains, numbers, part.steps, part.columns)
        _, states = posterior.states_from(prior, draws)
        stacks = [each.draws.some(draws) for each in mean_errors]
        others.carry_errors(stacks, states.cpu().permute(1, 2, 0), residuals, out=list(errors[:, draws]))
    return errors
