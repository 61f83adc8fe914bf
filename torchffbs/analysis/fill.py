"""The main job from Python."""

import os
import warnings
from collections.abc import Hashable, Mapping
from contextlib import nullcontext

import numpy as np
import torch
import xarray as xr

from torchffbs.analysis.job import Analysis
from torchffbs.analysis.settings import Options, plan_memory
from torchffbs.analysis.tiles.job import TiledJob, check_sizes
from torchffbs.analysis.tiles.progress import Progress
from torchffbs.analysis.tiles.results import TiledResults
from torchffbs.analysis.tiles.workers import Workers, active_client, connected
from torchffbs.base.memory_guard import available_memory
from torchffbs.errors import DataWarning, InputError
from torchffbs.files.loading.observations import Observations, problem_size
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.other_places import At
from torchffbs.files.reading import open_array
from torchffbs.files.source import COVARIATE, Source
from torchffbs.geometry.hierarchy import KnotRule
from torchffbs.solvers.operators import Neighbours


def fill(
    data: xr.DataArray,
    mask: xr.DataArray | np.ndarray | str | None = None,
    *,
    width: int = Options.width,
    fit_width: int = Options.fit_width,
    knots: KnotRule = Options.knots,
    samples: int = Options.samples,
    holdout: float = Options.holdout,
    tolerance: float | None = Options.tolerance,
    neighbours: Neighbours = None,
    forecast: int = 0,
    at: At | None = None,
    fixed: Mapping[str, float] | None = None,
    reuse: str | os.PathLike[str] | None = None,
    error_variance: xr.DataArray | None = None,
    seed: int = Options.seed,
    device: str | torch.device = Options.device,
    dtype: str | torch.dtype = Options.dtype,
    time: str | None = None,
    x: str | None = None,
    y: str | None = None,
    time_step: str | float | None = None,
    missing: str | float | None = None,
    keep: str | None = None,
    error_sd: xr.DataArray | None = None,
    region: str | None = None,
    period: str | None = None,
    transform: str = Options.transform,
    likelihood: str = Options.likelihood,
    exposure: xr.DataArray | str | None = None,
    covariates: Mapping[Hashable, xr.DataArray] | str | None = None,
    outlier_limit: float | None = None,
    tile: int | None = None,
    window: int | None = None,
) -> xr.Dataset:
    """Fit a model to data with gaps, and return what the command writes to `posterior.nc`.

    If `data` is a Dask array and a `distributed.Client` is active, its workers solve the record in tiles. A result that
    would take over half of the free memory then holds Dask arrays, which stay with those workers.

    Args:
        data: A grid or station series, with NaN for gaps.
        mask: Non-zero on the cells to model, or `"observed"` for those seen at least once.
        width: How many other places each is tied to in the approximation that guides the solver. A larger width
            takes more memory and fewer iterations.
        fit_width: Half the number of values in each of the groups that parameters are fitted on.
        knots: Where that approximation puts its key places; see `Hierarchy.build`.
        samples: How many joint draws to return.
        holdout: The share of the values to hide and score; the scores become attributes.
        tolerance: The solver iterates until the mean and the draws are exact to about 30 times this, in standard
            deviations. `None` gives the paper's approximation.
        neighbours: How many near places the prior ties each place to, or `"all"`; see `hvs`.
        forecast: Steps to add after the last.
        at: Other places for results: `"grid"`, `"spacing:0.1"`, a table's path or `(m, 2)` coordinates.
        fixed: Parameters, by name, that are not to be fitted.
        reuse: An earlier `posterior.nc` or `posterior.zarr` to take the parameters from.
        error_variance: The variance of each value.
        seed: The same seed gives the same numbers.
        device: Where to compute.
        dtype: float64 or float32.
        time: The time axis, if it is not found.
        x: The axis of longitude or x, if it is not found.
        y: The axis of latitude or y, if it is not found.
        time_step: The model's step, such as `"6h"`.
        missing: Numbers that mean missing.
        keep: Which values count, as `"quality_level>=4"`; it may name `data` or its coordinates.
        error_sd: The standard deviation of each value, in place of `error_variance`.
        region: The part to use, as `"WEST:EAST:SOUTH:NORTH"`.
        period: The times to use, as `"2020-06-01:2020-06-30"`.
        transform: `"none"`, `"log"`, `"sqrt"` or `"logit"`; `"auto"` takes the one that predicts best.
        likelihood: `"gaussian"`, or for counts `"poisson"`, `"negative_binomial"` or `"binomial"`.
        exposure: The population or the number of trials behind each count, or the name of such a coordinate.
        covariates: A `Dataset` or dict of what may explain the data, or coordinates, as `"elevation+slope"`.
        outlier_limit: Values whose errors are so many times the usual ones are left out: by default 8, and 0 for none.
        tile: The cells along the core of a tile; by default what fits a worker. Without a client, the tiles are
            solved in turn in this process.
        window: The steps in the core of a window; by default what fits a worker.

    Returns:
        `<name>_mean`, `_sd`, `_median`, `_lower`, `_upper` and `_samples` on the coordinates of `data`, with the
        parameters as attributes. Notes on what was left out or assumed are issued as warnings, and kept in the
        attribute `comment`.
    """
    if not isinstance(data, xr.DataArray):
        raise InputError(f"data is a {type(data).__name__}; pass one xarray.DataArray, such as dataset['sst'].")
    if error_sd is not None and error_variance is not None:
        raise InputError("error_sd and error_variance say the same thing; pass only one of them.")
    solver = (width, fit_width, knots, samples, holdout, tolerance, fixed, reuse, seed, device, dtype, neighbours)
    options = Options(*solver, transform, likelihood, outlier_limit)
    reading = ReadOptions(
        time=time,
        x=x,
        y=y,
        time_step=time_step,
        missing=missing,
        keep=keep,
        region=region,
        period=period,
        covariates=covariates if isinstance(covariates, str) else None,
        exposure=exposure if isinstance(exposure, str) else None,
    )
    check_sizes(tile, window, at)
    source = Source(data, mask, reading, error_variance=error_variance, error_sd=error_sd)
    source = open_array(source.replacing(_explanatory(exposure, covariates)))
    client = active_client()
    if tile or window or (client and data.chunks and at is None):
        return _in_tiles(source, forecast, options, (tile, window), client)
    plan_memory(*problem_size(source, at, forecast), options, kept_draws=samples)
    field = Observations.from_source(source, at, forecast)
    for note in field.notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    analysis = Analysis(field, options, kept_draws=samples)
    for note in analysis.notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    draws = np.concatenate([*analysis.draws(samples)]) if samples else None
    return field.to_dataset(analysis.mean, analysis.sd, draws, analysis.attributes, analysis.quantiles)


def _in_tiles(
    source: Source, forecast: int, options: Options, sizes: tuple[int | None, int | None], client: object
) -> xr.Dataset:
    with nullcontext(client) if client else connected(None) as used:
        job = TiledJob(source, forecast, options, sizes, Workers(used), Progress(None))
        results = TiledResults(job, None)
        for note in job.notes + results.notes:
            warnings.warn(note, DataWarning, stacklevel=3)
        dataset = results.dataset()
        return dataset if client and 2 * dataset.nbytes > available_memory() else dataset.compute(scheduler=used)


def _explanatory(exposure: object, covariates: object) -> dict[str, xr.DataArray]:
    """Those that are given as arrays, by their keys in `Source.companions`."""
    arrays: dict = {} if exposure is None or isinstance(exposure, str) else {"exposure": exposure}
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
