"""The main job on a record that is read in parts: survey, fit once, solve the pieces, and blend them."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from torchffbs.analysis.domain import Domain
from torchffbs.analysis.findings import counts_for
from torchffbs.analysis.parameters import TRANSPORT
from torchffbs.analysis.settings import Options
from torchffbs.analysis.tiles.fitting import WholeFit
from torchffbs.analysis.tiles.pieces import Method, Task, report_of, solve
from torchffbs.analysis.tiles.plan import Plan, Planner
from torchffbs.analysis.tiles.progress import Progress
from torchffbs.analysis.tiles.survey import Survey
from torchffbs.analysis.tiles.waves import Waves
from torchffbs.analysis.tiles.whole_mean import outliers_of
from torchffbs.analysis.tiles.workers import Workers
from torchffbs.base.arrays import require_count
from torchffbs.base.memory_guard import require_disk
from torchffbs.errors import InputError, NumericalWarning
from torchffbs.files.loading.outline import Outline
from torchffbs.files.loading.remarks import remarks, require_variation
from torchffbs.files.notes import counted
from torchffbs.files.source import Source
from torchffbs.files.values.validity import screen_values

STAGES = ("reading", "fitting", "validating", "settling the mean", "solving", "blending and writing")
_PIECE_BYTES = 41  # for each entry of a piece, besides its draws


def check_sizes(tile: int | None, window: int | None, at: object, cluster: str | None = None) -> None:
    """Raise if these keys ask for tiles that cannot be had."""
    if at is not None and (cluster or tile or window):
        raise InputError(
            "at= does not work in tiles; add those places to the data with no values, or leave out cluster=, tile= "
            "and window=."
        )
    for name, size in (("tile", tile), ("window", window)):
        if size is not None:
            require_count(size, name)


class TiledJob:
    """Solves all pieces of a record.

    Args:
        source: The data.
        forecast: Steps to add after the last.
        options: How to analyse them.
        sizes: The cells along a tile's core and the steps in a window's, or `None` for what fits a worker.
        workers: Who does it.
        progress: Where the pieces are kept. Without a folder, the workers hold them.
        report: Gets each of `STAGES` as it starts, and the name of a piece of work within it, or an empty string.

    Attributes:
        outline: Of the record.
        survey: The same.
        notes: On what was read.
        fit: The model.
        method: What the pieces were made with.
        outliers: As `outliers_of` gives them.
        plan: The sizes.
        windows: With their weights.
        tiles: The same.
        pieces: A path or a future for each window and tile, the tiles of the first window first.
        reports: Of those pieces.
        resumed: How many of them an earlier attempt had solved.
    """

    @torch.no_grad()
    def __init__(
        self,
        source: Source,
        forecast: int,
        options: Options,
        sizes: tuple[int | None, int | None],
        workers: Workers,
        progress: Progress,
        report: Callable[[str, str], object] = lambda stage, piece: None,
    ) -> None:
        self.workers, self.report, self._progress = workers, report, progress
        states_errors = source.error_variance is not None or source.error_sd is not None
        counts = counts_for(options, states_errors, source.exposure is not None)
        if source.paths and not source.is_table and not workers.all_see(source.paths[0]):
            raise InputError(f"A worker cannot see {source.paths[0]}; put the input on a disk that all share.")
        report("reading", "")
        self._adopt(Outline.of(source, forecast))
        self._domain.check_transport(options.given.parameters)
        self.survey = Survey.of(self.outline, self._domain, counts, workers)
        self._check_values(source)
        self._begin(options, sizes)

        self.fit = fit = WholeFit(self.outline, self._domain, self.survey, counts, options, workers, progress, report)
        sample, layout = fit.sketch.record.values, self.outline.results.layout
        self.notes = [
            *source.notes,
            *counted(self.survey.tally),
            *remarks(sample, self.survey.by_column > 0, layout, source),
        ]
        planner = Planner(self.outline, self._domain, self.survey.spacing, fit.fitted.parameters, options)
        chosen = progress.kept("plan", lambda: planner.plan(self.survey, fit.patches, workers.memory, *sizes)._asdict())
        self.plan = Plan(**{name: value.item() for name, value in chosen.items()})
        self.windows, self.tiles = planner.spans(self.plan)
        self.resumed = progress.solved
        self._check_disk(options)
        report("settling the mean", "and the outliers")
        find = partial(outliers_of, self.outline, self._domain, fit.fitted, fit.mean, workers)
        self.outliers = progress.kept("outliers", find)

        waves = Waves(options.seed, self.survey.spacing, self._domain.extent)
        self.method = Method(fit.fitted, dataclasses.replace(options, fixed=None, reuse=None), fit.profile, waves)
        self.pieces: list[Any] = []
        self.reports: list[dict[str, Any]] = []
        report("solving", "")
        for found in workers.in_order(self._submitted()):
            self.reports.append(found)
            report("solving", f"({len(self.reports):,} of {len(self.windows) * len(self.tiles):,} done)")
        if short := sum(own["effort"].get("residual", 0) > (options.tolerance or 0) for own in self.reports):
            message = f"{short:,} pieces stopped short of the tolerance; raise width=, or tolerance=."
            warnings.warn(message, NumericalWarning, stacklevel=2)

    @property
    def work(self) -> float:
        """The cell-steps that were solved, over those of the record."""
        solved = (sum(len(span.indices) for span in spans) for spans in (self.windows, self.tiles))
        return math.prod(solved) / math.prod(self.outline.shape)

    def _adopt(self, outline: Outline) -> None:
        places, cells = outline.results.layout.places, outline.results.cells
        if not len(cells):
            raise InputError("The mask leaves out every cell; invert it, or give mask=observed.")
        self.outline, self._domain = outline, Domain.of(places.locations(cells), places.grid(cells))

    def _check_values(self, source: Source) -> None:
        name, survey = str(self.outline.results.layout.data.name), self.survey
        screen_values(survey.extremes, name, source.options, [])
        require_variation(survey.extremes, name, survey.tally)
        if isinstance(source.mask, str) and source.mask == "observed":
            seen = np.flatnonzero(survey.by_column)
            self._adopt(self.outline.keeping(seen))
            survey.by_column = survey.by_column[seen]

    def _begin(self, options: Options, sizes: tuple[int | None, int | None]) -> None:
        keys = {entry.name: getattr(options, entry.name) for entry in dataclasses.fields(options)}
        keys |= {"reuse": dict(options.given.stored), "fixed": options.given.parameters, "tile": sizes[0]}
        keys |= {"window": sizes[1], "data": [self.survey.digest, self.outline.shape], "version": version("torchffbs")}
        del keys["device"]
        self._progress.begin(keys)
        if (folder := self._progress.folder) and not self.workers.all_see(folder):
            raise InputError(f"A worker cannot see {folder.parent}; give an output_dir= on a disk that all share.")

    def _check_disk(self, options: Options) -> None:
        if folder := self._progress.folder:
            entries = math.prod(sum(len(span.kept.indices) for span in spans) for spans in (self.windows, self.tiles))
            left = 1 - self.resumed / (len(self.windows) * len(self.tiles))
            results = math.prod(self.outline.shape) * options.numbers.itemsize * (5 + options.samples)
            needed = left * entries * (_PIECE_BYTES + 4 * options.samples) + results
            require_disk(folder, needed, "lower samples=, use dtype=float32, or give an output_dir= on another disk")

    def _submitted(self) -> Iterator[Any]:
        """For each piece in turn, a future of its report."""
        moves, outliers = any(self.fit.fitted.parameters[name] for name in TRANSPORT), self.outliers
        for number, (window, tile) in enumerate(itertools.product(self.windows, self.tiles)):
            piece = path = self._progress.piece(number)
            if not (path and path.exists()):
                columns, grid = self._domain.cropped(tile.indices) if moves else (tile.indices, None)
                part = self.outline.part(window.indices, columns)
                weights = tile.weights[np.searchsorted(tile.indices, columns)]
                now = slice(*np.searchsorted(outliers["steps"], [window.indices[0], window.indices[-1] + 1]))
                is_here = np.isin(outliers["columns"][now], columns)
                left_out = np.stack([outliers[name][now][is_here] for name in ("steps", "columns")])
                task = Task(number, window.weights, weights, grid, self.fit.mean.part(part), left_out, path)
                piece = self.workers.submit(solve, part, self.method, task)
            self.pieces.append(path or piece)
            yield self.workers.submit(report_of, piece)
