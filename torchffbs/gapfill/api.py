"""The gap filler's public functions."""

import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
import xarray as xr

from torchffbs.files.output.other_places import At
from torchffbs.files.output.writing import read_attributes
from torchffbs.files.source import Source
from torchffbs.gapfill.array_sources import ArrayForEach, Data, Mask, open_sources, variables_of
from torchffbs.gapfill.fitted_model import FittedModel
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.fitting.joint_specification import ForEach, JointSpecification
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.from_arrays import Extent, fill_array, fit_array
from torchffbs.gapfill.keys import INPUT, MODEL, SOLVER, TILES, TIMES, among, require_known
from torchffbs.gapfill.model.bounds import BoundsKey
from torchffbs.gapfill.model.stored import estimate_from_attributes
from torchffbs.gapfill.settings import Settings
from torchffbs.geometry.hierarchy import KnotRule
from torchffbs.solvers.operators import Neighbours


def fill(
    data: Data,
    mask: Mask = None,
    *,
    width: int = Settings.width,
    fit_width: int = Specification.fit_width,
    knots: KnotRule = Settings.knots,
    samples: int = Settings.samples,
    holdout: float = Settings.holdout,
    tolerance: float | None = Settings.tolerance,
    neighbours: Neighbours = None,
    forecast: int = 0,
    at: At | None = None,
    fixed: Mapping[str, ForEach[float]] | None = None,
    reuse: str | os.PathLike[str] | None = None,
    error_variance: ArrayForEach = None,
    seed: int = Settings.seed,
    device: str | torch.device = Settings.device,
    dtype: str | torch.dtype = Settings.dtype,
    time: str | None = None,
    x: str | None = None,
    y: str | None = None,
    time_step: str | float | None = None,
    missing: str | float | None = None,
    keep: str | None = None,
    error_sd: ArrayForEach = None,
    region: str | None = None,
    period: str | None = None,
    transform: ForEach[str] = Specification.transform,
    likelihood: ForEach[str] = Specification.likelihood,
    exposure: ArrayForEach = None,
    covariates: Mapping[Hashable, xr.DataArray] | str | None = None,
    outlier_limit: ForEach[float] | None = None,
    tile: int | None = None,
    window: int | None = None,
    bounds: ForEach[BoundsKey] = "auto",
    cycles: ForEach[str | float | Sequence[str | float]] = "auto",
    slope: ForEach[bool | str] = "auto",
    variable: str | Sequence[Hashable] | None = None,
    sensor: xr.DataArray | str | None = None,
    times: str = "given",
    longest_gap: int | None = None,
    holdout_by: str = Settings.holdout_by,
    barrier: ForEach[bool | str] = "auto",
) -> xr.Dataset:
    """Fit a model to data with gaps, and return what the command writes to `posterior.nc`.

    If `data` is a Dask array and a `distributed.Client` is active, its workers solve the record in tiles. A result that
    would take over half of the free memory then holds Dask arrays, which stay with those workers.

    The variables of a `Dataset` are filled by one model, with correlations between them. The keys that shape the model,
    and `error_sd`, `error_variance` and `exposure`, then take one value for all, or one for each, as `"log+none"` or
    `{"rain": "log"}`.

    Args:
        data: A grid or station series, with NaN for gaps, or a `Dataset` of several.
        mask: Non-zero on the cells to model, or `"observed"` for those seen at least once. Or polygons: the path of a
            GeoJSON file, a shapefile or a GeoPackage, a shapely geometry or a `GeoDataFrame`. They bound `at` too.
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
        at: Other places for results: `"grid"`, `"spacing:0.1"`, a table's path or `(m, 2)` coordinates. Or a
            grid in any projection, which also gives the covariates there: a path, a `DataArray` or a `Dataset`.
        fixed: Parameters that are not to be fitted: `lengthscale`, `smoothness`, `persistence`, `innovation_variance`,
            `initial_variance`, `level_variance`, `noise_variance`, `diffusion`, `velocity_y`, `velocity_x` or
            `cell_means`. The noise variance is in the data's units, whatever the transform. Without `reuse`, fixing
            any of these selects a model of one field, with no transform unless one is named. `place_variance`,
            `place_cycle_variance`, `place_lengthscale`, `place_nugget`, `surface_variance`, `wander_variance`,
            `drift_variance`, `own_scale_spread` and `own_noise_spread` leave the choice of fields to the fit.
        reuse: A saved model, or an earlier `posterior.nc` or `posterior.zarr`, to take the parameters from. On
            data from other times, the mean starts from what that model learned.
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
        transform: `"none"`, `"log"`, `"sqrt"`, `"logit"`, or `"angle"` for directions; `"auto"` guesses whether the
            values are angles, and otherwise takes the one that predicts best.
        likelihood: `"gaussian"`, or for counts `"poisson"`, `"negative_binomial"` or `"binomial"`.
        exposure: The population or the number of trials behind each count, or the name of such a coordinate.
        covariates: A `Dataset` or dict of what may explain the data, or coordinates, as `"elevation+slope"`.
        outlier_limit: Values whose errors are so many times the usual ones are left out: by default 8, and 0 for none.
        tile: The cells along the core of a tile; by default what fits a worker. Without a client, the tiles are
            solved in turn in this process.
        window: The steps in the core of a window; by default what fits a worker.
        bounds: The least and the greatest possible value, as `"0:100"`, `"-1.8:"` or `(None, 100)`, or `"none"`.
            `"auto"` guesses them from the name, the units and the values. A value at a bound is censored there.
        cycles: The periods of the mean's cycles, as `"1y+7d+12.42h"`, or `"none"`. `"auto"` finds strong ones of any
            period. If the times are plain numbers, so are the periods.
        slope: Whether the mean changes steadily in time; `"auto"` lets the data decide.
        variable: The variables of a `Dataset` to fill, as `"rain+radar"`. By default, all that no other key names.
        sensor: The instrument of each value, as an array or its name. Each gets an offset and a noise variance. The
            results are what their average would read, or what one would, as with `"platform:A"`.
        times: The times of the results: those `"given"`, or `"all"` steps, with those that the data skip.
        longest_gap: The longest run of missing steps at a place that `<name>_filled` fills; by default all.
        holdout_by: What `holdout` is a share of: single values (`"value"`), whole places (`"place"`), blocks in space
            and time (`"block"`), or the steps, of which the last are hidden (`"end"`).
        barrier: Whether distances go round the masked cells of a grid, as round a coast; `"auto"` lets the data decide.

    Returns:
        For each variable `<name>_mean`, `_sd`, `_median`, `_lower`, `_upper`, `_normal`, `_filled`, `_is_filled`
        and `_samples` on the coordinates of `data`, with the parameters as attributes. Notes on what was left out or
        assumed are issued as warnings, and kept in the attribute `comment`.
    """
    settings = Settings(
        width=width,
        knots=knots,
        samples=samples,
        holdout=holdout,
        holdout_by=holdout_by,
        tolerance=tolerance,
        neighbours=neighbours,
        seed=seed,
        device=device,
        dtype=dtype,
        longest_gap=longest_gap,
    )
    extent = Extent(forecast=forecast, at=at, tile=tile, window=window)
    sources, specification = _open(
        data,
        mask,
        fit_width=fit_width,
        transform=transform,
        likelihood=likelihood,
        outlier_limit=outlier_limit,
        fixed=fixed,
        reuse=reuse,
        bounds=bounds,
        cycles=cycles,
        slope=slope,
        barrier=barrier,
        variable=variable,
        sensor=sensor,
        error_variance=error_variance,
        error_sd=error_sd,
        exposure=exposure,
        covariates=covariates,
        time=time,
        x=x,
        y=y,
        time_step=time_step,
        missing=missing,
        keep=keep,
        region=region,
        period=period,
        times=times,
    )
    return fill_array(sources, Job(specification, settings), extent)


def fit(data: Data, mask: Mask = None, **keys: Any) -> FittedModel:
    """Choose, fit and calibrate a model for data with gaps, as `torchffbs.fill` does before it fills them.

    Args:
        data: A grid or station series, with NaN for gaps, or a `Dataset` of several.
        mask: Non-zero on the cells to model, or `"observed"` for those seen at least once.
        **keys: Those of `torchffbs.fill` that shape the model, such as `transform`, `likelihood`, `covariates` and
            `fixed`, and those that say how to read the data and how to solve. With `tile` or `window`, or a Dask array
            and a client, the model is fitted on samples of the record. The keys `samples`, `holdout`, `forecast`, `at`,
            `holdout_by`, `times` and `longest_gap` belong to the model's `fill`.

    Returns:
        The model. Notes on what was left out or assumed are issued as warnings.
    """
    require_known(keys, (*MODEL, *INPUT, *SOLVER, *TILES), caller="fit")
    settings = Settings(**among(keys, SOLVER))
    extent = Extent(**among(keys, TILES))
    sources, specification = _open(data, mask, **keys)
    return FittedModel(fit_array(sources, Job(specification, settings, with_standard_errors=True), extent))


def _open(data: Data, mask: Mask, **keys: Any) -> tuple[list[Source], JointSpecification]:
    """Check the keys that shape the model, and open each variable as they and those on the input say."""
    arrays = variables_of(data, mask, keys)
    specification = JointSpecification.from_keys([str(array.name) for array in arrays], **among(keys, MODEL))
    angles = [each.angle for each in specification.each]
    reading = among(keys, INPUT, TIMES) | {"sensor": specification.sensor_to_read(keys.get("sensor"))}
    return open_sources(arrays, mask, reading, angles), specification


def load(path: str | os.PathLike[str]) -> FittedModel:
    """Read a saved model, or the model of a `posterior.nc` or `posterior.zarr` that any release wrote."""
    attributes = read_attributes(Path(path).expanduser())
    return FittedModel(estimate_from_attributes(attributes, path))
