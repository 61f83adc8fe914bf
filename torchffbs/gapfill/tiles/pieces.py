"""Solving one tile over one window. The result is a *piece*."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.files.coordinates.places import Grid
from torchffbs.files.loading.outline import Part
from torchffbs.files.output.writing import output_path
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.data.seeds import Task, task_generator
from torchffbs.gapfill.fitting.preparation import prepare_part
from torchffbs.gapfill.fitting.scoring import where_known
from torchffbs.gapfill.model.family import Family, noise_in_units
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean import MeanTable
from torchffbs.gapfill.model.roughness import RoughnessProfile
from torchffbs.gapfill.model.spectral_sampler import SpectralSampler
from torchffbs.gapfill.posterior import BlockPosterior, CalibratedPrediction, condition, predict
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.reading import PartReader
from torchffbs.gapfill.tiles.screening import Outliers
from torchffbs.gapfill.tiles.work_folder import as_flat_arrays, from_flat_arrays

_DRAWN_AT_ONCE = 2**22  # states, over all steps and draws


class PieceMethod(NamedTuple):
    """What all pieces of a record are made with.

    Attributes:
        reader: Loads a part.
        model: The whole record's model.
        settings: How to solve.
        profiles: How each variable's roughness depends on its field's level, in the whole record.
        sampler: Makes the draws of the prior that all pieces share.
    """

    reader: PartReader
    model: JointModel
    settings: Settings
    profiles: Sequence[RoughnessProfile]
    sampler: SpectralSampler


class PieceTask(NamedTuple):
    """What one piece needs besides its part of the data.

    Attributes:
        number: It seeds the draws for the sd.
        step_weights: The weight in the results of each of the part's steps.
        column_weights: The weight of each of its columns.
        grid: The lattice of those columns, if the model has transport.
        means: Each variable's mean at those steps and columns.
        outliers: The values to leave out, by the part's own steps and columns.
        path: Where to keep the piece, or `None` to return it.
    """

    number: int
    step_weights: np.ndarray
    column_weights: np.ndarray
    grid: Grid | None
    means: Sequence[MeanTable]
    outliers: Outliers
    path: Path | None


class PieceReport(NamedTuple):
    """How a piece was reached.

    Attributes:
        solver: The solver's effort.
        width: The width of its hierarchy.
        sd_draws: How many draws its variance came from.
        values: How many values of each variable its core has.
        noise_in_units: The mean variance that measuring adds to those values.
    """

    solver: dict[str, float]
    width: int
    sd_draws: int
    values: list[int]
    noise_in_units: list[float]


class VariablePiece(NamedTuple):
    """One variable's entries of a tile and a window that have a weight in the results. The 2-D arrays are `(T, n)`.

    Attributes:
        mean: With the next three, the calibrated `Prediction` on the model's scale.
        normal: The model's mean, on the same scale.
        errors: `(samples, T, n)`: the draws less the mean.
        values: The data without those that are held out, averaged over any instruments.
        held_out_at: `(3, h)`: the step, the instrument and the column, in the record, of each value that is held out.
        held_out: `(6, h)`: their weights, their values, and the `Prediction` of each.
    """

    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    exposure: np.ndarray
    normal: np.ndarray
    errors: np.ndarray
    values: np.ndarray
    held_out_at: np.ndarray
    held_out: np.ndarray


class PieceFrame(NamedTuple):
    """Where a piece lies, and how it was reached.

    Attributes:
        steps: `(T,)`: its steps, in the record.
        columns: `(n,)`: its columns, in the record.
        step_weights: `(T,)`.
        column_weights: `(n,)`.
        report: A `PieceReport` as JSON text, which a file of arrays can hold.
    """

    steps: np.ndarray
    columns: np.ndarray
    step_weights: np.ndarray
    column_weights: np.ndarray
    report: np.ndarray


class TilePiece(NamedTuple):
    """The solution for one tile and window: its `frame`, and the arrays of each of the model's `variables`."""

    frame: PieceFrame
    variables: list[VariablePiece]


def load_piece(piece: TilePiece | Path) -> TilePiece:
    """A piece in memory, wherever it is kept."""
    if not isinstance(piece, Path):
        return piece
    with np.load(piece) as arrays:
        (frame,) = from_flat_arrays(arrays, PieceFrame)
        return TilePiece(frame, variables=from_flat_arrays(arrays, VariablePiece))


def report_of(piece: TilePiece | Path) -> PieceReport:
    """The report of a piece, without loading the rest of it."""
    if not isinstance(piece, Path):
        return PieceReport(**json.loads(piece.frame.report.item()))
    with np.load(piece) as arrays:
        (frame,) = from_flat_arrays(arrays, PieceFrame)
    return report_of(TilePiece(frame, variables=[]))


@torch.no_grad()
def solve_piece(parts: list[Part], method: PieceMethod, task: PieceTask) -> TilePiece | Path:
    """The piece, or the path where it is kept."""
    if task.path is None:
        return _solve(parts, method, task)
    if not task.path.exists():  # else a worker that solved it was lost before it could say so
        piece = _solve(parts, method, task)
        arrays: dict = as_flat_arrays([piece.frame]) | as_flat_arrays(piece.variables)
        with output_path(task.path) as temporary:
            np.savez(temporary, **arrays)
    return task.path


def smooth_piece(
    complete: list[Record], held_out: list[np.ndarray], method: PieceMethod, task: PieceTask, elapsed: int
) -> tuple[BlockPosterior, list[CalibratedPrediction]]:
    """The posterior of a piece's records without the values that are held out. `elapsed` steps came before them."""
    settings = method.settings
    data = []
    for variable, (record, model) in enumerate(zip(complete, method.model.variables, strict=True)):
        outliers = task.outliers.some(task.outliers.variables == variable)
        is_left_out = held_out[variable].copy()
        record.by_step(is_left_out)[outliers.steps, outliers.instruments, outliers.columns] = True
        record = replace(record.without(is_left_out), domain=replace(record.domain, grid=task.grid))
        no_more_outliers = model.with_parameters({"outlier_limit": 0})
        data.append(prepare_part(record, no_more_outliers, task.means[variable], usual_error=None))
    posterior = condition(data, method.model, settings, elapsed=elapsed)
    generator = task_generator(settings.seed, Task.PIECE, task.number, device=settings.device)
    return posterior, predict(posterior, generator, method.profiles)


def _solve(parts: list[Part], method: PieceMethod, task: PieceTask) -> TilePiece:
    part = parts[0]
    complete, held_out = method.reader.complete(parts)
    posterior, calibrated = smooth_piece(complete, held_out, method, task, elapsed=int(part.steps[0]))

    rows = np.flatnonzero(task.step_weights)
    columns = np.flatnonzero(task.column_weights)
    kept = np.ix_(rows, columns)
    errors = _errors(posterior, calibrated, part, method, kept)
    variables = []
    for variable, (record, model) in enumerate(zip(complete, method.model.variables, strict=True)):
        variables.append(
            VariablePiece(
                *calibrated[variable].prediction.at(kept),
                posterior.data[variable].mean.normal[kept],
                errors[variable],
                record.mean_by_step(record.without(held_out[variable]).values)[kept],
                *_held_out(record, held_out[variable], model.family, calibrated[variable], part, task),
            )
        )
    report = np.array(json.dumps(_report(posterior, calibrated, task)._asdict()))
    frame = PieceFrame(
        part.steps[rows], part.columns[columns], task.step_weights[rows], task.column_weights[columns], report
    )
    return TilePiece(frame, variables)


def _errors(
    posterior: BlockPosterior,
    calibrated: Sequence[CalibratedPrediction],
    part: Part,
    method: PieceMethod,
    kept: tuple[np.ndarray, ...],
) -> np.ndarray:
    """`(k, samples, T, n)`: the draws less the means at the `kept` entries, from prior draws that pieces share."""
    samples = method.settings.samples
    domains = posterior.places.domains
    errors = np.empty((len(domains), samples, *(axis.size for axis in kept)), np.float32)
    at_once = max(1, _DRAWN_AT_ONCE // posterior.states.mean.numel())
    for first in range(0, samples, at_once):
        draws = slice(first, first + at_once)
        prior = method.sampler.draw(method.model, domains, range(samples)[draws], part.steps, part.columns)
        for variable, own in enumerate(posterior.errors_from(prior, draws)):
            errors[variable, draws] = (own * calibrated[variable].error_factor)[:, *kept]
    return errors


def _held_out(
    record: Record, held_out: np.ndarray, family: Family, calibrated: CalibratedPrediction, part: Part, task: PieceTask
) -> tuple[np.ndarray, np.ndarray]:
    """The two arrays of a `VariablePiece` on the values that are held out and have a weight."""
    weights = record.on_rows(np.outer(task.step_weights, task.column_weights))
    is_kept = held_out & (weights > 0)
    steps, instruments, columns = np.nonzero(record.by_step(is_kept))
    prediction = where_known(calibrated.of_rows, is_kept, family.evidence(record).precision)
    where = np.stack([part.steps[steps], instruments, part.columns[columns]])
    return where, np.stack([weights[is_kept], record.values[is_kept], *prediction])


def _report(posterior: BlockPosterior, calibrated: Sequence[CalibratedPrediction], task: PieceTask) -> PieceReport:
    is_outside_the_core = ~np.outer(task.step_weights == 1, task.column_weights == 1)
    counts = []
    noises = []
    for data, model, own in zip(posterior.data, posterior.model.variables, calibrated, strict=True):
        core = data.record.without(data.record.on_rows(is_outside_the_core))
        counts.append(int(np.count_nonzero(core.has_value & (core.exposure > 0))))
        noises.append(noise_in_units(model.family, core, own.prediction) if counts[-1] else 0.0)
    return PieceReport(posterior.solver_effort(), posterior.width, calibrated[0].sd_draws, counts, noises)
