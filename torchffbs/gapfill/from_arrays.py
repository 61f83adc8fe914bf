"""Fitting and filling opened arrays, whole or in tiles, for the public functions of `api.py` and `FittedModel`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from torchffbs.base.entry_points import warn_caller
from torchffbs.base.memory_guard import available_memory
from torchffbs.errors import DataWarning
from torchffbs.files.loading.targets import find_targets
from torchffbs.files.output.other_places import At
from torchffbs.files.source import Source
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.model.estimate import JointEstimate
from torchffbs.gapfill.tiles.fitting import TileSizes, fit_in_tiles
from torchffbs.gapfill.tiles.job import solve_in_tiles
from torchffbs.gapfill.tiles.results import blend_pieces
from torchffbs.gapfill.tiles.work_folder import WorkFolder
from torchffbs.gapfill.tiles.workers import Workers, active_client, connected
from torchffbs.gapfill.whole import WholeFit, fill_whole, fit_whole, load_whole


@dataclass(frozen=True)
class Extent:
    """Where and when results are wanted beyond the data's own places and steps, and the sizes of any tiles."""

    forecast: int = 0
    at: At | None = None
    tile: int | None = None
    window: int | None = None

    def __post_init__(self) -> None:
        self.sizes.check()

    @property
    def sizes(self) -> TileSizes:
        """The sizes that are asked for."""
        return TileSizes(self.tile, self.window)

    def takes_tiles(self, sources: Sequence[Source]) -> bool:
        """Whether sources are solved in tiles: if sizes are given, or if one is a Dask array and a client is active."""
        is_lazy = any(source.data.chunks is not None for source in sources) and active_client() is not None
        return self.sizes.are_given or is_lazy


def fit_array(sources: Sequence[Source], job: Job, extent: Extent) -> JointEstimate:
    """Fit a model, and warn of what was left out or assumed."""
    if not extent.takes_tiles(sources):
        return fit_whole_array(sources, job, extent).fit.estimate
    with _client() as client:
        workers = Workers.of(client, job.settings.device)
        tiled = fit_in_tiles(sources, job, forecast=0, sizes=extent.sizes, workers=workers, folder=WorkFolder(None))
    _warn(tiled.reading_notes + tiled.fit.notes)
    return tiled.fit.estimate


def fit_whole_array(sources: Sequence[Source], job: Job, extent: Extent) -> WholeFit:
    """Fit arrays that are held whole, and warn of what was left out or assumed."""
    whole = _load_and_fit(sources, job, extent)
    _warn(whole.notes + whole.notes_on_outliers())
    return whole


def _load_and_fit(sources: Sequence[Source], job: Job, extent: Extent) -> WholeFit:
    """Load all of the arrays and fit them, with room left for the draws that the job asks for."""
    draws = job.settings.samples
    observations = load_whole(sources, job.settings, at=extent.at, forecast=extent.forecast, kept_draws=draws)
    _warn(note for each in observations for note in each.notes)
    return fit_whole(sources, observations, job, kept_draws=draws)


def fill_array(sources: Sequence[Source], job: Job, extent: Extent) -> xr.Dataset:
    """Fit a model unless the job gives one, fill the gaps, and warn of what was left out or assumed."""
    job = replace(job, forecast=extent.forecast, has_targets=extent.at is not None)
    if not extent.takes_tiles(sources):
        filled = fill_whole(_load_and_fit(sources, job, extent), job)
        _warn(filled.report.notes)
        return filled.to_dataset()

    targets = find_targets(sources, extent.at)
    nowhere = WorkFolder(None)
    with _client() as client:
        workers = Workers.of(client, job.settings.device)
        tiled = fit_in_tiles(
            sources, job, forecast=extent.forecast, sizes=extent.sizes, workers=workers, folder=nowhere
        )
        solved = solve_in_tiles(tiled, job, sizes=extent.sizes, folder=nowhere)
        results = blend_pieces(solved, job, store_path=None, targets=targets)
        _warn(results.report.reading_notes + results.report.notes)
        dataset = results.to_dataset()
        stays_on_workers = client is active_client() and 2 * dataset.nbytes > available_memory()
        return dataset if stays_on_workers else dataset.compute(scheduler=client)


@contextmanager
def _client() -> Iterator[Any]:
    """The program's own Dask client, or else one whose worker runs in this process."""
    if client := active_client():
        yield client
    else:
        with connected(None) as client:
            yield client


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        warn_caller(note, DataWarning)
