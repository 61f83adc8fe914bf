"""The gap filler as an experiment: fill the gaps of a file, or of the built-in scene."""

import dataclasses
import itertools
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from torchffbs.experiments.config import Config
from torchffbs.experiments.gapfill.in_tiles import fill_in_tiles
from torchffbs.experiments.gapfill.report import figure_scale, plot_scores, summarise
from torchffbs.experiments.gapfill.scene import simulate_scene
from torchffbs.experiments.runner.run import Run
from torchffbs.files.loading.observations import Observations
from torchffbs.files.notes import quiet
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.geotiff import write_geotiff
from torchffbs.files.output.plots import PosteriorPanel, plot_posteriors
from torchffbs.files.output.results import VariableResults
from torchffbs.files.output.writing import check_disk, check_not_input, write_results, write_table
from torchffbs.files.reading import open_data
from torchffbs.files.source import Source
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.fitting.scoring import Scored, score_where_known
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.fitting import TileSizes
from torchffbs.gapfill.whole import FilledRecord, fill_whole, fit_whole, load_whole, stage_costs

_TABLE_BYTES = 160  # of one row of posterior.csv


class _OutputPaths(NamedTuple):
    """Where the results go. Only a table gets a `table`, and only GeoTIFF files get `rasters`, by their kinds."""

    posterior: Path
    figure: Path
    table: Path | None
    rasters: dict[str, Path]


def main(config: Config, run: Run) -> dict[str, Any]:
    """Read, fit, smooth, draw and write."""
    job = _job(config)
    sizes = TileSizes(config.tile, config.window)
    sizes.check(config.at, config.cluster)
    truth = None
    if run.files:
        source = open_data(run.files, config.subset(ReadOptions, angle=False))
    else:
        seen, truth, sea = simulate_scene(run.generator_for("scene"))
        source = Source(seen, mask=sea)
    if config.cluster or sizes.are_given:
        return fill_in_tiles(config, run, source, job)

    outputs = _outputs(run, source)
    observations = load_whole(source, job.settings, at=config.at, forecast=config.forecast)
    _check_disk(outputs, observations, job.settings)
    for note in observations.notes:
        run.say(f"Note: {note}")

    with run.stages(stage_costs(observations, job)) as progress:
        job = dataclasses.replace(job, progress=progress)
        filled = fill_whole(fit_whole(source, observations, job), job)
        progress("drawing and writing", "")
        _write_and_plot(run, outputs, filled)

    against_truth = None if truth is None else _score_in_gaps(filled, source, truth, config).scores
    metrics = summarise(run, observations.describe(), filled.report, against_truth)
    steps, cells = observations.values.shape
    return metrics | {"steps": steps, "cells": cells}


def _job(config: Config) -> Job:
    """The keys of the command that concern the model and the solver."""
    fixed = {name: value for name, value in dataclasses.asdict(config.fixed).items() if value is not None}
    specification = Specification.from_keys(
        fit_width=config.fit_width,
        transform=config.transform,
        likelihood=config.likelihood,
        outlier_limit=config.outlier_limit,
        fixed=fixed,
        reuse=config.reuse,
        bounds=config.bounds,
        cycles=config.cycles,
        slope=config.slope,
    )
    typed = config.neighbours
    neighbours = int(typed) if typed and typed.isdecimal() else typed
    settings = config.subset(Settings, neighbours=neighbours)
    return Job(specification, settings, with_standard_errors=True)


def _outputs(run: Run, source: Source) -> _OutputPaths:
    """Reserve the outputs of a source. Raises if one would replace an input."""
    table = "posterior.csv" if source.is_table else None
    rasters = {kind: f"posterior_{kind}.tif" for kind in ("mean", "sd")} if source.is_raster else {}
    names = ["posterior.nc", "posterior.png", table, *rasters.values(), "validation.png"]
    check_not_input([run.output_dir / name for name in names if name], source.paths)
    return _OutputPaths(
        posterior=run.path("posterior.nc"),
        figure=run.path("posterior.png"),
        table=run.path(table) if table else None,
        rasters={kind: run.path(name) for kind, name in rasters.items()},
    )


def _check_disk(outputs: _OutputPaths, observations: Observations, settings: Settings) -> None:
    itemsize = settings.numpy_dtype.itemsize
    in_other_files = len(outputs.rasters) * itemsize + (_TABLE_BYTES if outputs.table else 0)
    check_disk(outputs.posterior.parent, observations, settings.samples, itemsize, copies=in_other_files)


def _write_and_plot(run: Run, outputs: _OutputPaths, filled: FilledRecord) -> None:
    """Make the draws, and write all outputs. Compressing and plotting each use one core, so they run side by side."""
    chunks = filled.draws(filled.report.settings.samples)
    first_chunks = list(itertools.islice(chunks, 1))
    first_draw = first_chunks[0][0] if first_chunks else None
    # Both hide other libraries' warnings for a while, and the two threads may end that in any order.
    with quiet(), ThreadPoolExecutor(1) as pool:
        figures = pool.submit(_plot, run, outputs.figure, filled, first_draw)
        _write(outputs, filled, itertools.chain(first_chunks, chunks))
        figures.result()


def _write(outputs: _OutputPaths, filled: FilledRecord, chunks: Iterable[np.ndarray]) -> None:
    """Write the results, with the draws as they are made."""
    observations = filled.whole.observations
    arrays = {"mean": filled.mean, "sd": filled.sd, **filled.quantiles, "normal": filled.normal}
    write_results(
        outputs.posterior,
        [VariableResults(observations.results, arrays)],
        sample_chunks=([chunk] for chunk in chunks),
        num_samples=filled.report.settings.samples,
        attributes=filled.report.attributes,
    )
    if outputs.table:
        summaries = observations.to_dataset(filled.mean, filled.sd, quantiles=filled.quantiles, normal=filled.normal)
        write_table(outputs.table, summaries)
    for kind, path in outputs.rasters.items():
        write_geotiff(path, observations, observations.to_dataset(filled.mean, filled.sd), kind)


def _plot(run: Run, path: Path, filled: FilledRecord, draw: np.ndarray | None) -> None:
    """Draw the results beside the data that they rest on, and the best test of them that there is."""
    observations = filled.whole.observations
    fit = filled.whole.fit
    family = fit.estimate.model.family
    used = dataclasses.replace(observations, values=fit.data.record.values)
    plot_posteriors(path, [PosteriorPanel(used, filled.mean, filled.sd, draw, filled.quantiles, figure_scale(family))])
    if filled.holdout:
        plot_scores(run, observations, family, "holdout", filled.holdout)
    else:
        plot_scores(run, observations, family, "validation", fit.validation)


def _score_in_gaps(filled: FilledRecord, source: Source, truth: xr.DataArray, config: Config) -> Scored:
    """Score the results against the true field of a simulation, where that was not seen."""
    true_values = Observations.from_source(dataclasses.replace(source, data=truth), config.at, config.forecast).values
    in_gaps = np.where(np.isnan(filled.whole.observations.values), true_values, np.nan)
    family = filled.report.estimate.model.family
    return score_where_known(family, filled.calibrated.prediction, in_gaps, precision=np.inf)
