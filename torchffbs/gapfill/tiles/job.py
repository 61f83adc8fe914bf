"""The gap filler on a large record. `fit_in_tiles` comes first, then `solve_in_tiles`, and then `blend_pieces`."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchffbs.base import progress
from torchffbs.base.memory_guard import require_disk
from torchffbs.errors import NumericalWarning
from torchffbs.files.loading.outline import Part
from torchffbs.files.output.results import SERIES_BYTES, SUMMARIES
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.fitting.reach import Reach, reach_of
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean import MeanTable
from torchffbs.gapfill.model.outputs import for_variables, variable_names
from torchffbs.gapfill.model.spectral_sampler import SpectralSampler
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.fitting import TiledFit, TileSizes
from torchffbs.gapfill.tiles.pieces import PieceMethod, PieceReport, PieceTask, report_of, solve_piece
from torchffbs.gapfill.tiles.plan import Planner, TilePlan
from torchffbs.gapfill.tiles.reading import LargeRecord, PartModel
from torchffbs.gapfill.tiles.screening import Outliers, find_outliers
from torchffbs.gapfill.tiles.tiling import Span
from torchffbs.gapfill.tiles.work_folder import WorkFolder

# Each stage, with about its share of the time on a large record.
STAGES = {
    "reading": 2,
    "fitting": 3,
    "validating": 3,
    "settling the mean": 7,
    "solving": 75,
    "blending and writing": 10,
}
_PIECE_BYTES = (
    49  # for each entry of a piece, besides its draws: six float64 numbers, and a little for any that is held out
)


@dataclass(frozen=True)
class Tiling:
    """A record's `plan`, and the `windows` and `tiles` that it is cut into. Each pair of those gives a piece."""

    plan: TilePlan
    windows: list[Span]
    tiles: list[Span]

    @property
    def piece_count(self) -> int:
        """How many pieces there are."""
        return len(self.windows) * len(self.tiles)

    @property
    def solved_entries(self) -> int:
        """The cell-steps of all pieces, with their margins."""
        return sum(len(window.indices) for window in self.windows) * sum(len(tile.indices) for tile in self.tiles)

    @property
    def kept_entries(self) -> int:
        """The cell-steps of all pieces that have a weight."""
        steps = sum(len(window.weighted_indices) for window in self.windows)
        return steps * sum(len(tile.weighted_indices) for tile in self.tiles)


@dataclass(frozen=True)
class SolvedPieces:
    """All pieces of a record, wherever they are kept.

    Attributes:
        tiled: The fit that they rest on.
        tiling: How the record was cut.
        method: What all pieces were made with.
        outliers: The values that all pieces left out.
        pieces: A path or a future for each window and tile, the tiles of the first window first.
        reports: How each was reached.
        resumed: How many of them an earlier attempt had solved.
    """

    tiled: TiledFit
    tiling: Tiling
    method: PieceMethod
    outliers: Outliers
    pieces: list[Any]
    reports: list[PieceReport]
    resumed: int


@torch.no_grad()
def solve_in_tiles(tiled: TiledFit, job: Job, *, sizes: TileSizes, folder: WorkFolder) -> SolvedPieces:
    """Cut the record, find its outliers, and solve each piece that the `folder` lacks."""
    record = tiled.record
    settings = job.settings
    model = tiled.fit.estimate.model
    shared = PartModel(record.reader, model, usual_errors=[data.usual_error for data in tiled.fit.data])

    means = tiled.means
    tiling = _cut(tiled, settings, sizes, folder)
    resumed = folder.solved_pieces
    _check_disk(record, tiling, settings, folder)
    job.progress("settling the mean", "and the outliers")
    outliers = Outliers(**folder.kept("outliers", lambda: find_outliers(record, shared, means)._asdict()))

    job.progress("solving", "")
    method = PieceMethod(
        reader=record.reader,
        model=model,
        settings=settings,
        profiles=[data.roughness_profile() for data in tiled.fit.data],
        sampler=SpectralSampler(settings.seed, spacing=tiled.spacing, extent=record.domain.extent),
    )
    pieces = []

    def future_reports() -> Iterator[Any]:
        for piece in _submit_pieces(record, tiling, method, means=means, outliers=outliers, folder=folder):
            pieces.append(piece.kept_at)
            yield piece.report

    reports: list[PieceReport] = []
    for report in record.workers.in_order(future_reports()):
        reports.append(report)
        job.progress("solving", f"({len(reports):,} of {tiling.piece_count:,} done)")
        progress.advance(len(reports) / tiling.piece_count)
    _warn_of_short_solves(reports, settings)
    return SolvedPieces(tiled, tiling, method, outliers, pieces=pieces, reports=reports, resumed=resumed)


def _cut(tiled: TiledFit, settings: Settings, sizes: TileSizes, folder: WorkFolder) -> Tiling:
    """Cut the record as an earlier attempt did, or else by a new plan."""
    model = tiled.fit.estimate.model
    planner = Planner(tiled.record, tiled.spacing, model, settings)

    def new_plan() -> dict[str, float]:
        surveys = for_variables(tiled.fit.estimate.outputs, tiled.surveys)
        reaches = [
            reach_of(own, data, spacing=tiled.spacing, gap=survey.gap or 0)
            for own, data, survey in zip(model.variables, tiled.fit.data, surveys, strict=True)
        ]
        reach = Reach._make(map(max, zip(*reaches, strict=True)))
        return planner.plan(reach, sizes)._asdict()

    plan = TilePlan(**{name: value.item() for name, value in folder.kept("plan", new_plan).items()})
    windows, tiles = planner.windows_and_tiles(plan)
    return Tiling(plan, windows, tiles)


def _check_disk(record: LargeRecord, tiling: Tiling, settings: Settings, folder: WorkFolder) -> None:
    """Raise unless the disk has room for the pieces that are left, and for the results."""
    if folder.path is None:
        return
    variables = len(variable_names(record.reader.outputs))
    share_left = 1 - folder.solved_pieces / tiling.piece_count
    of_pieces = share_left * tiling.kept_entries * (_PIECE_BYTES + 4 * settings.samples)
    of_an_entry = settings.numpy_dtype.itemsize * (len(SUMMARIES) + settings.samples) + SERIES_BYTES
    of_results = math.prod(record.outline.shape) * of_an_entry
    remedy = "lower samples=, use dtype=float32, or give an output_dir= on another disk"
    require_disk(folder.path, variables * of_pieces + len(record.outlines) * of_results, remedy)


@dataclass(frozen=True)
class _SubmittedPiece:
    """The path or the future where a piece will be, and the future of its report."""

    kept_at: Any
    report: Any


def _submit_pieces(
    record: LargeRecord,
    tiling: Tiling,
    method: PieceMethod,
    *,
    means: Sequence[MeanTable],
    outliers: Outliers,
    folder: WorkFolder,
) -> Iterator[_SubmittedPiece]:
    """Hand each piece to the workers, as it is asked for."""
    workers = record.workers
    for number, (window, tile) in enumerate(itertools.product(tiling.windows, tiling.tiles)):
        path = folder.piece_path(number)
        if path and path.exists():
            yield _SubmittedPiece(kept_at=path, report=workers.submit(report_of, path))
            continue
        parts, task = piece_task(record, number, window, tile, model=method.model, means=means, outliers=outliers)
        piece = workers.submit(solve_piece, parts, method, task._replace(path=path))
        yield _SubmittedPiece(kept_at=path or piece, report=workers.submit(report_of, piece))


def piece_task(
    record: LargeRecord,
    number: int,
    window: Span,
    tile: Span,
    *,
    model: JointModel,
    means: Sequence[MeanTable],
    outliers: Outliers,
) -> tuple[list[Part], PieceTask]:
    """The parts of the data that one piece is solved from, and all else that it needs."""
    columns, grid = tile.indices, None
    if model.moves:
        columns, grid = record.domain.cropped(tile.indices)
    parts = record.parts(window.indices, columns)
    task = PieceTask(
        number=number,
        step_weights=window.weights,
        column_weights=tile.weights[np.searchsorted(tile.indices, columns)],
        grid=grid,
        means=[mean.part(window.indices, columns) for mean in means],
        outliers=outliers.within(parts[0]),
        path=None,
    )
    return parts, task


def _warn_of_short_solves(reports: list[PieceReport], settings: Settings) -> None:
    """Warnings on a worker do not reach the user, so this one is given here."""
    short = sum(report.solver.get("residual", 0) > (settings.tolerance or 0) for report in reports)
    if short:
        message = f"{short:,} pieces stopped short of the tolerance; raise width=, or tolerance=."
        warnings.warn(message, NumericalWarning, stacklevel=2)
