"""The results of a tiled job: its chunks, in a Zarr store or on the workers, and its report."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchffbs.base import progress
from torchffbs.files.output.other_places import Targets
from torchffbs.files.output.overview import Overview
from torchffbs.files.output.results import ResultLayout, blank, joint_dataset, type_of_result
from torchffbs.files.output.store import Chunk, Store, chunks_of, kinds_of_results
from torchffbs.gapfill.fitting.fit import Job, labelled, labels_of
from torchffbs.gapfill.fitting.scoring import pooled_scores
from torchffbs.gapfill.fitting.subsets import equally_weighted
from torchffbs.gapfill.report import NamedOutlier, Report, outlier_notes, worst_outliers
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.blending import BlendedChunk, BlendMethod, Excerpt, blend, block_of
from torchffbs.gapfill.tiles.chunk_series import submit_series
from torchffbs.gapfill.tiles.job import SolvedPieces
from torchffbs.gapfill.tiles.reading import Block
from torchffbs.gapfill.tiles.screening import Outliers
from torchffbs.gapfill.tiles.target_results import results_at_targets
from torchffbs.gapfill.tiles.tiling import Span

# The least cells along a chunk, and steps in it. Smaller ones would cost more to find than to read.
_LEAST_SIDE = 32
_LEAST_LENGTH = 8
_MUCH_DISAGREEMENT = 0.3  # sds, as a root mean square, from which the user is told


@dataclass(frozen=True)
class TiledResults:
    """What blending the pieces of a record leaves.

    Attributes:
        report: All that was found besides the arrays.
        tiling: The sizes, the work, and how far neighbours disagree, by name.
        overview: The few steps and columns that a figure shows.
        shown: The arrays of an `Excerpt` there.
        layouts: Put each output's arrays on the input's coordinates.
        chunks: The `Chunk`s of the results, with an axis for each of theirs.
        futures: Unless they were written to a store, the arrays of each chunk that has any places, by its number.
        at_targets: The results at the places of `at`, by name.
    """

    report: Report
    tiling: dict[str, float]
    overview: Overview
    shown: list[dict[str, np.ndarray]]
    layouts: list[ResultLayout]
    chunks: np.ndarray
    futures: dict[int, Any]
    at_targets: dict[str, xr.Variable]

    def to_dataset(self) -> xr.Dataset:
        """The results as Dask arrays of the chunks that the workers hold."""
        import dask.array

        settings = self.report.settings

        def of_chunk(number: int, chunk: Chunk, output: int, kind: str, leading_shape: tuple[int, ...]) -> Any:
            shape = (*leading_shape, len(chunk.steps), *chunk.columns.shape)
            dtype = type_of_result(kind, self.layouts[output], settings.numpy_dtype)
            if number not in self.futures:
                return dask.array.full(shape, blank(dtype), dtype=dtype, chunks=-1)
            return dask.array.from_delayed(dask.delayed(_array_of)(self.futures[number], output, kind), shape, dtype)

        variables: dict[str, xr.Variable] = {}
        for output, layout in enumerate(self.layouts):
            for kind, leading_shape in kinds_of_results(settings.samples).items():
                parts = (of_chunk(*numbered, output, kind, leading_shape) for numbered in enumerate(self.chunks.flat))
                nested = np.fromiter(parts, object).reshape(self.chunks.shape).tolist()
                dims = [f"/{axis}" for axis in range(len(leading_shape) + 1)]  # any draws, and the times
                whole = xr.Variable([*dims, *self.layouts[0].arrangement.space_dims], dask.array.block(nested))
                variables |= layout.on_input(kind, whole.transpose(..., *layout.arrangement.space_dims).data)
        return joint_dataset(self.layouts, variables | self.at_targets, self.report.attributes)


def _array_of(arrays: list[dict[str, np.ndarray]], output: int, kind: str) -> np.ndarray:
    return arrays[output][kind]


def blend_pieces(
    solved: SolvedPieces, job: Job, store_path: Path | None, targets: Targets | None = None
) -> TiledResults:
    """Blend the pieces of a record, into a store at `store_path` or, without one, in the workers' memory."""
    layouts = [outline.results for outline in solved.tiled.record.outlines]
    at_targets: dict[str, xr.Variable] = {}
    reading_notes = solved.tiled.reading_notes
    if targets:
        job.progress("solving", "for the places of at=")
        layouts, at_targets, notes_on_targets = results_at_targets(solved, job, targets)
        reading_notes = reading_notes + notes_on_targets

    job.progress("blending and writing", "")
    settings = job.settings
    record = solved.tiled.record
    estimate = solved.tiled.fit.estimate
    plan = solved.tiling.plan
    chunks = chunks_of(layouts[0], max(plan.window, _LEAST_LENGTH), max(plan.tile, _LEAST_SIDE))
    store = None
    if store_path:
        store = Store.create(store_path, layouts, chunks.flat[0], settings.samples, settings.numpy_dtype, at_targets)
    method = BlendMethod(estimate.model, estimate.outputs, settings, store)

    # Two excerpts come back to this process: one for the figure, and one for the note on outliers.
    overview = Overview.of(
        record.outline, equally_weighted([each.by_step.sum(axis=1) for each in solved.tiled.surveys])
    )
    outliers = [solved.outliers.some(solved.outliers.variables == output.first) for output in estimate.outputs]
    worst = [own.some(worst_outliers(own.errors)) for own in outliers]
    worst_steps, worst_columns = np.hstack([[own.steps, own.columns] for own in worst])
    shown = Excerpt(Block(overview.steps, overview.columns), arrays=[{} for _ in layouts])
    at_outliers = Excerpt(Block(np.unique(worst_steps), np.unique(worst_columns)), arrays=[{} for _ in layouts])

    futures: dict[int, Any] = {}
    blended = []
    submitted = _submit_chunks(solved, chunks, method, wanted=[shown.where, at_outliers.where], futures=futures)
    for chunk in record.workers.in_order(submitted):
        for whole, part in zip((shown, at_outliers), chunk.excerpts, strict=True):
            _insert(part, into=whole)
        blended.append(chunk._replace(excerpts=[]))
        progress.advance(len(blended) / chunks.size)

    tiling = _describe_tiling(solved, blended)
    notes = []
    for number, output in enumerate(estimate.outputs):
        named = _named(worst[number], at_outliers, number)
        label = labels_of(estimate.outputs)[output.first]
        notes += labelled(outlier_notes(len(outliers[number].steps), named, record.outline.results), label)
    report = _report(solved, settings, blended, tiling=tiling, notes_on_outliers=notes, reading_notes=reading_notes)
    if store:
        store.finish(report.attributes)
    return TiledResults(
        report=report,
        tiling=tiling,
        overview=overview,
        shown=shown.arrays,
        layouts=layouts,
        chunks=chunks,
        futures=futures,
        at_targets=at_targets,
    )


class _SpanFinder:
    """Tells which of some spans give weight to any of some steps or columns, without looking through all of them."""

    def __init__(self, spans: list[Span], size: int) -> None:
        self._spans = spans
        self._core_of = np.zeros(size, np.int32)
        for number, span in enumerate(spans):
            self._core_of[span.indices[span.weights == 1]] = number
        self._reaching_core = defaultdict(list)
        for number, span in enumerate(spans):
            for core in self._cores(span.weighted_indices):
                self._reaching_core[core].append(number)

    def _cores(self, indices: np.ndarray) -> list[int]:
        return np.unique(self._core_of[indices]).tolist()

    def reaching(self, indices: np.ndarray) -> list[int]:
        """The numbers of the spans, in increasing order."""
        near = {number for core in self._cores(indices) for number in self._reaching_core[core]}
        return [number for number in sorted(near) if np.isin(indices, self._spans[number].weighted_indices).any()]


def _submit_chunks(
    solved: SolvedPieces, chunks: np.ndarray, method: BlendMethod, *, wanted: list[Block], futures: dict[int, Any]
) -> Iterator[Any]:
    """For each chunk with any places, the future of its `BlendedChunk` without arrays.

    Without a store, the future of its arrays is added to `futures`.
    """
    workers = solved.tiled.record.workers
    steps, n = solved.tiled.record.outline.shape
    windows = _SpanFinder(solved.tiling.windows, steps)
    tiles = _SpanFinder(solved.tiling.tiles, n)
    chunks_in_space = chunks[:1].size
    tiles_by_place: dict[int, list[int]] = {}
    for number, chunk in enumerate(chunks.flat):
        columns = chunk.columns[chunk.columns >= 0]
        if not len(columns):
            continue
        place = number % chunks_in_space
        if place not in tiles_by_place:
            tiles_by_place[place] = tiles.reaching(columns)
        pieces = [
            solved.pieces[window * len(solved.tiling.tiles) + tile]
            for window in windows.reaching(chunk.steps)
            for tile in tiles_by_place[place]
        ]
        wanted_here = [Block(block.steps, block.columns[np.isin(block.columns, columns)]) for block in wanted]
        series = submit_series(solved.tiled.record, block_of(chunk), method.model, method.settings.longest_gap)
        blended = workers.submit(blend, chunk, pieces, method, wanted_here, series)
        if not method.store:
            futures[number] = workers.submit(_arrays_of, blended)
        yield workers.submit(_without_arrays, blended, futures.get(number))


def _arrays_of(chunk: BlendedChunk) -> list[dict[str, np.ndarray]]:
    return chunk.arrays


def _without_arrays(chunk: BlendedChunk, held: object) -> BlendedChunk:
    """What this process needs of a chunk. It comes only once the chunk's arrays are `held`."""
    return chunk._replace(arrays=[])


def _insert(part: Excerpt, into: Excerpt) -> None:
    """Copy a chunk's share of an excerpt into the whole excerpt."""
    steps, columns = into.where
    where = np.ix_(np.searchsorted(steps, part.where.steps), np.searchsorted(columns, part.where.columns))
    for arrays, of_part in zip(into.arrays, part.arrays, strict=True):
        for name, array in of_part.items():
            if name not in arrays:
                arrays[name] = np.full((len(steps), len(columns)), np.nan)
            arrays[name][where] = array


def _named(outliers: Outliers, excerpt: Excerpt, output: int) -> list[NamedOutlier]:
    """Some outliers of one output, beside the means that an excerpt has in their places."""
    entries = (
        np.searchsorted(excerpt.where.steps, outliers.steps),
        np.searchsorted(excerpt.where.columns, outliers.columns),
    )
    fits = excerpt.arrays[output]["mean"][entries]
    return list(map(NamedOutlier, outliers.values, fits, outliers.steps, outliers.columns))


def _describe_tiling(solved: SolvedPieces, blended: list[BlendedChunk]) -> dict[str, float]:
    tiling = solved.tiling
    disagreements = [each for chunk in blended for each in chunk.disagreements]
    compared = sum(each.entries for each in disagreements)
    return {
        "tiles": len(tiling.tiles),
        "windows": len(tiling.windows),
        "tile": tiling.plan.tile,
        "window": tiling.plan.window,
        "tile_margin": tiling.plan.margin,
        "window_margin": tiling.plan.step_margin,
        "work": tiling.solved_entries / math.prod(solved.tiled.record.outline.shape),
        "largest_disagreement": max(each.largest for each in disagreements),
        "rms_disagreement": math.sqrt(sum(each.sum_of_squares for each in disagreements) / max(1, compared)),
    }


def _report(
    solved: SolvedPieces,
    settings: Settings,
    blended: list[BlendedChunk],
    *,
    tiling: dict[str, float],
    notes_on_outliers: list[str],
    reading_notes: list[str],
) -> Report:
    """The report of the whole record, from those of its pieces and chunks."""
    pieces = solved.reports
    layout = solved.tiled.record.outline.results
    notes = solved.tiled.fit.notes + notes_on_outliers
    if tiling["rms_disagreement"] > _MUCH_DISAGREEMENT:
        notes.append("Neighbours disagree much where they overlap; a larger tile= or window= leaves fewer edges.")

    greatest_effort: dict[str, float] = {}
    for piece in pieces:
        for name, value in piece.solver.items():
            greatest_effort[name] = max(value, greatest_effort.get(name, value))
    noise = np.average([piece.noise_in_units for piece in pieces], weights=[piece.values for piece in pieces], axis=0)
    holdouts = [list(filter(None, own)) for own in zip(*(chunk.holdout for chunk in blended), strict=True)]
    method = {"width": max(piece.width for piece in pieces), "sd_draws": min(piece.sd_draws for piece in pieces)}
    return Report(
        estimate=solved.tiled.fit.estimate,
        settings=settings,
        is_spherical=layout.arrangement.places.spherical,
        noise_in_units=noise.tolist(),
        outliers=np.bincount(solved.outliers.variables, minlength=len(noise)).tolist(),
        holdout=[pooled_scores(own) if own else {} for own in holdouts],
        method={**method, **tiling},
        solver=greatest_effort,
        reading_notes=reading_notes,
        notes=notes,
    )
