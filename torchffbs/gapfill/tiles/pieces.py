"""Solving one tile over one window. The result is a *piece*."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.files.coordinates.places import Grid
from torchffbs.files.loading.outline import Part
from torchffbs.files.output.writing import output_path
from torchffbs.gapfill.data.seeds import Task, task_generator
from torchffbs.gapfill.fitting.preparation import prepare_part
from torchffbs.gapfill.model.mean import MeanTable
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.roughness import RoughnessProfile
from torchffbs.gapfill.model.spectral_sampler import SpectralSampler
from torchffbs.gapfill.posterior import BlockPosterior, condition, predict
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.reading import PartReader

_DRAWN_AT_ONCE = 2**22  # states, over all steps and draws


class PieceMethod(NamedTuple):
    """What all pieces of a record are made with.

    Attributes:
        reader: Loads a part.
        model: The whole record's model.
        settings: How to solve.
        profile: How the whole record's roughness depends on the field's level.
        sampler: Makes the draws of the prior that all pieces share.
    """

    reader: PartReader
    model: Model
    settings: Settings
    profile: RoughnessProfile
    sampler: SpectralSampler


class PieceTask(NamedTuple):
    """What one piece needs besides its part of the data.

    Attributes:
        number: It seeds the draws for the sd.
        step_weights: The weight in the results of each of the part's steps.
        column_weights: The weight of each of its columns.
        grid: The lattice of those columns, if the model has transport.
        mean: The record's mean at those steps and columns.
        outliers: `(2, k)`: the rows and the columns, in the part, of the values to leave out.
        path: Where to keep the piece, or `None` to return it.
    """

    number: int
    step_weights: np.ndarray
    column_weights: np.ndarray
    grid: Grid | None
    mean: MeanTable
    outliers: np.ndarray
    path: Path | None


class PieceReport(NamedTuple):
    """How a piece was reached.

    Attributes:
        solver: The solver's effort.
        width: The width of its hierarchy.
        sd_draws: How many draws its variance came from.
        values: How many values its core has.
        noise_in_units: The mean variance that measuring adds to those values.
    """

    solver: dict[str, float]
    width: int
    sd_draws: int
    values: int
    noise_in_units: float


class TilePiece(NamedTuple):
    """The entries of one tile and window that have a weight in the results. The 2-D arrays are `(T, n)`.

    Attributes:
        steps: `(T,)`: the steps, in the record.
        columns: `(n,)`: the columns, in the record.
        step_weights: `(T,)`.
        column_weights: `(n,)`.
        mean: With the next three, the calibrated `Prediction` on the model's scale.
        normal: The model's mean, on the same scale.
        errors: `(samples, T, n)`: the draws less the mean.
        values: The data, with those that are held out.
        held_out: Which those are.
        held_out_precision: The relative precision of each of them, in their order.
        report: A `PieceReport` as JSON text, which a file of arrays can hold.
    """

    steps: np.ndarray
    columns: np.ndarray
    step_weights: np.ndarray
    column_weights: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    exposure: np.ndarray
    normal: np.ndarray
    errors: np.ndarray
    values: np.ndarray
    held_out: np.ndarray
    held_out_precision: np.ndarray
    report: np.ndarray


def load_piece(piece: TilePiece | Path) -> TilePiece:
    """A piece in memory, wherever it is kept."""
    if not isinstance(piece, Path):
        return piece
    with np.load(piece) as arrays:
        return TilePiece(**arrays)


def report_of(piece: TilePiece | Path) -> PieceReport:
    """The report of a piece, without loading the rest of it."""
    if not isinstance(piece, Path):
        return PieceReport(**json.loads(piece.report.item()))
    with np.load(piece) as arrays:
        return PieceReport(**json.loads(arrays["report"].item()))


@torch.no_grad()
def solve_piece(part: Part, method: PieceMethod, task: PieceTask) -> TilePiece | Path:
    """The piece, or the path where it is kept."""
    if task.path is None:
        return _solve(part, method, task)
    if not task.path.exists():  # else a worker that solved it was lost before it could say so
        arrays = _solve(part, method, task)._asdict()
        with output_path(task.path) as temporary:
            np.savez(temporary, **arrays)
    return task.path


def _solve(part: Part, method: PieceMethod, task: PieceTask) -> TilePiece:
    model = method.model
    settings = method.settings
    complete, held_out = method.reader.complete(part)
    is_left_out = held_out.copy()
    is_left_out[tuple(task.outliers)] = True
    record = replace(complete.without(is_left_out), domain=replace(complete.domain, grid=task.grid))

    no_more_outliers = model.with_parameters({"outlier_limit": 0})
    data = prepare_part(record, no_more_outliers, task.mean, usual_error=None)
    posterior = condition(data, model, settings, elapsed=int(part.steps[0]))
    generator = task_generator(settings.seed, Task.PIECE, task.number, device=settings.device)
    calibrated = predict(posterior, generator, method.profile)

    rows = np.flatnonzero(task.step_weights)
    columns = np.flatnonzero(task.column_weights)
    kept = np.ix_(rows, columns)
    errors = np.empty((settings.samples, len(rows), len(columns)), np.float32)
    at_once = max(1, _DRAWN_AT_ONCE // posterior.states.mean.numel())
    for first in range(0, settings.samples, at_once):
        draws = slice(first, first + at_once)
        errors[draws] = (_errors(posterior, part, method, draws) * calibrated.error_factor)[:, *kept]

    core = record.without(~np.outer(task.step_weights == 1, task.column_weights == 1))
    count = int(np.count_nonzero(core.has_value & (core.exposure > 0)))
    report = PieceReport(
        solver=posterior.solver_effort(),
        width=posterior.width,
        sd_draws=calibrated.sd_draws,
        values=count,
        noise_in_units=model.family.noise_in_units(core, calibrated.prediction) if count else 0.0,
    )
    return TilePiece(
        steps=part.steps[rows],
        columns=part.columns[columns],
        step_weights=task.step_weights[rows],
        column_weights=task.column_weights[columns],
        normal=data.mean.values[kept],
        errors=errors,
        values=complete.values[kept],
        held_out=held_out[kept],
        held_out_precision=model.family.evidence(complete).precision[kept][held_out[kept]],
        report=np.array(json.dumps(report._asdict())),
        **calibrated.prediction.at(kept)._asdict(),
    )


def _errors(posterior: BlockPosterior, part: Part, method: PieceMethod, draws: slice) -> np.ndarray:
    """`(s, T, n)`: some of the draws less the posterior mean, from draws of the prior that all pieces share."""
    numbers = range(method.settings.samples)[draws]
    domain = posterior.data.record.domain
    prior = method.sampler.draw(method.model, domain, numbers, steps=part.steps, columns=part.columns)
    return posterior.errors_from(prior, draws)
