"""Fitting and filling an xarray array, whole or in tiles, for the public functions of `api.py` and `FittedModel`."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from torchffbs.base.entry_points import warn_caller
from torchffbs.base.memory_guard import available_memory
from torchffbs.errors import DataWarning, InputError
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.other_places import At
from torchffbs.files.reading import open_array
from torchffbs.files.source import COVARIATE, Source
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.model.estimate import Estimate
from torchffbs.gapfill.tiles.fitting import TileSizes, fit_in_tiles
from torchffbs.gapfill.tiles.job import solve_in_tiles
from torchffbs.gapfill.tiles.results import blend_pieces
from torchffbs.gapfill.tiles.work_folder import WorkFolder
from torchffbs.gapfill.tiles.workers import Workers, active_client, connected
from torchffbs.gapfill.whole import WholeFit, fill_whole, fit_whole, load_whole


def open_source(
    data: xr.DataArray,
    mask: xr.DataArray | np.ndarray | str | None,
    *,
    error_variance: xr.DataArray | None = None,
    error_sd: xr.DataArray | None = None,
    exposure: xr.DataArray | str | None = None,
    covariates: Mapping[Hashable, xr.DataArray] | str | None = None,
    **reading: Any,
) -> Source:
    """An array with those that go with it, opened as a file would be. `reading` has keys of `ReadOptions`."""
    require_array(data)
    if error_sd is not None and error_variance is not None:
        raise InputError("error_sd and error_variance say the same thing; pass only one of them.")
    for name, errors in (("error_variance", error_variance), ("error_sd", error_sd)):
        if errors is not None and not isinstance(errors, xr.DataArray):
            raise InputError(
                f"{name} is a {type(errors).__name__}; pass an xarray.DataArray, as xarray.full_like(data, 0.1)."
            )
    options = ReadOptions(
        covariates=covariates if isinstance(covariates, str) else None,
        exposure=exposure if isinstance(exposure, str) else None,
        **reading,
    )
    source = Source(data, mask, options, error_variance=error_variance, error_sd=error_sd)
    return open_array(source.replacing(_explanatory_arrays(exposure, covariates)))


def require_array(data: object) -> None:
    """Raise unless the data are one `DataArray`."""
    if not isinstance(data, xr.DataArray):
        raise InputError(f"data is a {type(data).__name__}; pass one xarray.DataArray, such as dataset['sst'].")


def _explanatory_arrays(exposure: object, covariates: object) -> dict[str, xr.DataArray]:
    """The exposure and the covariates that are given as arrays and not by name, by their keys in a `Source`."""
    arrays: dict = {}
    if not (exposure is None or isinstance(exposure, str)):
        arrays["exposure"] = exposure
    if isinstance(covariates, xr.DataArray):
        covariates = [covariates]
    if isinstance(covariates, list | tuple):
        covariates = {getattr(array, "name", None) or number: array for number, array in enumerate(covariates)}
    if isinstance(covariates, Mapping):
        arrays |= {f"{COVARIATE}{name}": array for name, array in covariates.items()}
    elif not (covariates is None or isinstance(covariates, str)):
        arrays["covariates"] = covariates
    for name, array in arrays.items():
        if not isinstance(array, xr.DataArray):
            raise InputError(f"{name} is a {type(array).__name__}; pass an xarray.DataArray on the axes of the data.")
    return arrays


@dataclass(frozen=True)
class Extent:
    """Where and when results are wanted beyond the data's own places and steps, and the sizes of any tiles."""

    forecast: int = 0
    at: At | None = None
    tile: int | None = None
    window: int | None = None

    def __post_init__(self) -> None:
        self.sizes.check(self.at)

    @property
    def sizes(self) -> TileSizes:
        """The sizes that are asked for."""
        return TileSizes(self.tile, self.window)

    def takes_tiles(self, source: Source) -> bool:
        """Whether a source is solved in tiles: if sizes are given, or if it is a Dask array and a client is active."""
        is_lazy = source.data.chunks is not None and active_client() is not None
        return self.sizes.are_given or (is_lazy and self.at is None)


def fit_array(source: Source, job: Job, extent: Extent) -> Estimate:
    """Fit a model, and warn of what was left out or assumed."""
    if not extent.takes_tiles(source):
        return fit_whole_array(source, job, extent).fit.estimate
    with _client() as client:
        workers = Workers.of(client, job.settings.device)
        tiled = fit_in_tiles(source, job, forecast=0, sizes=extent.sizes, workers=workers, folder=WorkFolder(None))
    _warn(tiled.reading_notes + tiled.fit.notes)
    return tiled.fit.estimate


def fit_whole_array(source: Source, job: Job, extent: Extent) -> WholeFit:
    """Fit an array that is held whole, and warn of what was left out or assumed."""
    whole = _load_and_fit(source, job, extent)
    _warn(whole.notes + whole.notes_on_outliers())
    return whole


def _load_and_fit(source: Source, job: Job, extent: Extent) -> WholeFit:
    """Load all of an array and fit it, with room left for the draws that the job asks for."""
    draws = job.settings.samples
    observations = load_whole(source, job.settings, at=extent.at, forecast=extent.forecast, kept_draws=draws)
    _warn(observations.notes)
    return fit_whole(source, observations, job, kept_draws=draws)


def fill_array(source: Source, job: Job, extent: Extent) -> xr.Dataset:
    """Fit a model unless the job gives one, fill the gaps, and warn of what was left out or assumed."""
    if not extent.takes_tiles(source):
        filled = fill_whole(_load_and_fit(source, job, extent), job)
        _warn(filled.report.notes)
        return filled.to_dataset()

    nowhere = WorkFolder(None)
    with _client() as client:
        workers = Workers.of(client, job.settings.device)
        tiled = fit_in_tiles(source, job, forecast=extent.forecast, sizes=extent.sizes, workers=workers, folder=nowhere)
        solved = solve_in_tiles(tiled, job, sizes=extent.sizes, folder=nowhere)
        results = blend_pieces(solved, job, store_path=None)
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
