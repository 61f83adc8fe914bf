"""The results of a tiled job at the places of `at`. They are blended from the pieces nearby, and held in memory."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from torchffbs.base.memory_guard import require_memory
from torchffbs.files.loading.covariates import at_targets_alone
from torchffbs.files.loading.targets import locate_columns
from torchffbs.files.output.other_places import Targets
from torchffbs.files.output.results import ResultLayout
from torchffbs.gapfill.beyond.interpolation import shepard_weights
from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.record import ARRAYS, Record
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.fitting.learning import earlier_places
from torchffbs.gapfill.model.family import Prediction
from torchffbs.gapfill.model.learned_mean import LearnedPlaces
from torchffbs.gapfill.model.outputs import for_variables
from torchffbs.gapfill.tiles import reading
from torchffbs.gapfill.tiles.job import SolvedPieces, piece_task
from torchffbs.gapfill.tiles.reading import LargeRecord
from torchffbs.gapfill.tiles.target_pieces import TargetPiece, TargetTask, solve_targets
from torchffbs.gapfill.tiles.tiling import Span, even_ranks, total_weights

_LEAST_WEIGHT = 1e-3  # of a tile at a target, below which it is not worth solving for
_FEWEST_SAMPLED_CELLS = 20  # that tell whether a covariate varies in space
_BYTES_FOR_AN_ENTRY = 160
_BYTES_FOR_A_DRAWN_ENTRY = 24


class TargetResults(NamedTuple):
    """Each output's layout with the targets, the `variables` of all results there by name, and `notes` for the user."""

    layouts: list[ResultLayout]
    variables: dict[str, xr.Variable]
    notes: list[str]


def results_at_targets(solved: SolvedPieces, job: Job, targets: Targets) -> TargetResults:
    """Solve the pieces that reach any target once more, and blend what they give there."""
    record = solved.tiled.record
    estimate = solved.tiled.fit.estimate
    settings = job.settings
    results = record.outline.results
    locations, columns = locate_columns(results.arrangement.places, results.cells, targets)
    distinct = np.unique(columns[columns >= 0])
    target_columns = np.where(columns < 0, -1, np.searchsorted(distinct, columns))
    layouts = [replace(each.results, targets=targets, target_columns=target_columns) for each in record.outlines]

    steps = len(results.stamps)
    of_an_entry = _BYTES_FOR_AN_ENTRY + _BYTES_FOR_A_DRAWN_ENTRY * settings.samples
    require_memory(
        of_an_entry * len(estimate.variables) * steps * len(distinct),
        f"that is for {steps:,} steps at {len(distinct):,} places of at=; ask for fewer, or lower samples=",
    )
    notes = list(targets.notes)
    records = for_variables(estimate.outputs, _records_at(record, layouts, locations[distinct], notes))
    summaries, errors = _blended(solved, records, earlier_places(job.specification, estimate, records))

    model = estimate.model
    means, variances, noises, normals = summaries.swapaxes(0, 1)
    exposures = [each.exposure for each in records]
    predictions = list(map(Prediction, means, variances, noises, exposures))
    variables: dict[str, xr.Variable] = {}
    for output, layout in zip(estimate.outputs, layouts, strict=True):
        arrays = output.summaries(model, predictions, settings.numpy_dtype)
        arrays["normal"] = output.to_units(model, list(normals), exposures)
        if settings.samples:
            arrays["samples"] = output.draws(model, predictions, list(errors))
        for kind, array in arrays.items():
            variables |= layout.at_targets(kind, array.astype(settings.numpy_dtype, copy=False))
    return TargetResults(layouts, variables, list(dict.fromkeys(notes)))


def _records_at(
    record: LargeRecord, layouts: Sequence[ResultLayout], locations: np.ndarray, notes: list[str]
) -> list[Record]:
    """For each output, an empty record of the targets, with their covariates and exposure."""
    shape = (record.outline.shape[0], len(locations))
    neutral: dict = {name: np.broadcast_to(value, shape) for name, value in ARRAYS.items()}
    empty = Record(
        domain=Domain(locations, grid=None, frame=record.domain.frame),
        covariates={},
        clock=Clock.from_stamps(layouts[0].stamps),
        stated_variance=None,
        **neutral,
    )
    records = [replace(empty, stated_variance=stated) for stated in record.reader.stated_variances]
    if not any(outline.source.explanatory_names for outline in record.outlines):
        return records

    count = max(_FEWEST_SAMPLED_CELLS, reading.BLOCK_SIZE // shape[0])
    cells = np.sort(np.argsort(even_ranks(record.domain))[:count])
    samples = record.gather(slice(None), cells)
    for number, (output, outline, layout) in enumerate(
        zip(record.reader.outputs, record.outlines, layouts, strict=True)
    ):
        sample = samples[output.first]
        columns = np.where(layout.target_columns < 0, -1, len(cells) + layout.target_columns)
        after_the_sample = replace(layout, cells=layout.cells[cells], target_columns=columns)
        covariates = {
            name: np.broadcast_to(at_targets_alone(array, name, after_the_sample, notes), shape)
            for name, array in sample.covariates.items()
        }
        records[number] = replace(records[number], covariates=covariates)
        if outline.source.exposure is not None:
            exposure = at_targets_alone(sample.usual_exposure, outline.source.exposure_name, after_the_sample, notes)
            records[number] = replace(records[number], exposure=np.broadcast_to(exposure, shape))
    return records


def _blended(solved: SolvedPieces, records: Sequence[Record], learned: Sequence[LearnedPlaces | None]) -> TargetPiece:
    """The sum of all pieces' terms."""
    record = solved.tiled.record
    tiling = solved.tiling
    steps, m = records[0].values.shape
    windows = _normalised(tiling.windows, steps)
    reached = _normalised(_reached_targets(record.domain, tiling.tiles, records[0].domain.locations), m)
    longest_window = max(len(window.indices) for window in windows)
    pairs = itertools.product(range(len(windows)), range(len(reached)))
    wanted = [(number, window, tile) for number, (window, tile) in enumerate(pairs) if len(reached[tile].indices)]

    def futures() -> Iterator[Any]:
        for number, window, tile in wanted:
            parts, task = piece_task(
                record,
                number,
                tiling.windows[window],
                tiling.tiles[tile],
                model=solved.method.model,
                means=solved.tiled.means,
                outliers=solved.outliers,
            )
            own = [_at_steps(each.part(reached[tile].indices), windows[window].indices) for each in records]
            near = [each.near(own[0].domain.locations) if each and len(each.locations) else None for each in learned]
            targets = TargetTask(
                records=own,
                learned=near,
                step_weights=windows[window].weights,
                place_weights=reached[tile].weights,
                tile=tile,
                longest_window=longest_window,
            )
            yield record.workers.submit(solve_targets, parts, solved.method, task, targets)

    samples = solved.method.settings.samples
    total = TargetPiece(np.zeros((len(records), 4, steps, m)), np.zeros((len(records), samples, steps, m)))
    for (_, window, tile), piece in zip(wanted, record.workers.in_order(futures()), strict=True):
        rows, columns = np.ix_(windows[window].indices, reached[tile].indices)
        for sums, terms in zip(total, piece, strict=True):
            sums[:, :, rows, columns] += terms
    return total


def _reached_targets(domain: Domain, tiles: Sequence[Span], locations: np.ndarray) -> list[Span]:
    """For each tile, the targets at which it has a weight. That is the weight which it has at the places nearby."""
    nearness = shepard_weights(domain, locations).tocsc()
    spans = []
    for tile in tiles:
        weights = nearness[:, tile.indices] @ tile.weights
        indices = np.flatnonzero(weights > _LEAST_WEIGHT)
        spans.append(Span(indices, weights[indices]))
    return spans


def _normalised(spans: list[Span], size: int) -> list[Span]:
    total = total_weights(spans, size)
    return [Span(span.indices, span.weights / total[span.indices]) for span in spans]


def _at_steps(record: Record, steps: np.ndarray) -> Record:
    """Some steps of a record that has a row for each."""
    arrays: dict = {name: getattr(record, name)[steps] for name in ARRAYS}
    covariates = {name: array[steps] for name, array in record.covariates.items()}
    years = None if record.clock.years is None else record.clock.years[steps]
    clock = replace(record.clock, time=record.clock.time[steps], years=years)
    return replace(record, covariates=covariates, clock=clock, **arrays)
