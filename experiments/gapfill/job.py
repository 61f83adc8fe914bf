"""The gap filler as an experiment: fill the gaps of a file, or of the built-in scene."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from torchffbs.experiments.config import Config
from torchffbs.experiments.gapfill.in_tiles import fill_in_tiles
from torchffbs.experiments.gapfill.model_figure import plot_whole_model
from torchffbs.experiments.gapfill.report import figure_scale, plot_scores, summarise
from torchffbs.experiments.gapfill.scene import simulate_scene
from torchffbs.experiments.gapfill.shown_outliers import split_whole
from torchffbs.experiments.runner.run import Run
from torchffbs.files.loading.observations import Observations
from torchffbs.files.loading.targets import find_targets
from torchffbs.files.notes import quiet
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.drawn_targets import with_drawn_targets
from torchffbs.files.output.geotiff import raster_kinds, raster_name, write_geotiff
from torchffbs.files.output.other_places import Targets
from torchffbs.files.output.plots import PosteriorPanel, plot_posteriors
from torchffbs.files.output.results import results_dataset
from torchffbs.files.output.writing import check_disk, check_not_input, write_results, write_table
from torchffbs.files.source import Source
from torchffbs.files.variables import open_together, options_for_each
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.fitting.joint_specification import JointSpecification
from torchffbs.gapfill.fitting.scoring import Scored, score, where_known
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.fitting import TileSizes
from torchffbs.gapfill.whole import FilledRecord, fill_whole, fit_whole, load_whole, stage_costs

_TABLE_BYTES = 180  # of one row of posterior.csv


class _OutputPaths(NamedTuple):
    """Where the results go. Only a table gets a `table`. GeoTIFFs give `rasters`, by output and by kind."""

    posterior: Path
    figure: Path
    table: Path | None
    rasters: dict[tuple[int, str], Path]


def main(config: Config, run: Run) -> dict[str, Any]:
    """Read, fit, smooth, draw and write."""
    sizes = TileSizes(config.tile, config.window)
    sizes.check()
    truth = None
    if run.files:
        options = options_for_each(run.files, config.subset(ReadOptions, angle=False))
        job = _job(config, names=[own.variable or "" for own in options])
        angles = [own.angle for own in job.specification.each]
        options = [
            dataclasses.replace(own, angle=angle, sensor=job.specification.sensor_to_read(own.sensor))
            for own, angle in zip(options, angles, strict=True)
        ]
        sources = open_together(run.files, options)
    else:
        job = _job(config, names=[""])
        seen, truth, sea = simulate_scene(run.generator_for("scene"))
        sources = [Source(seen, mask=sea)]
    targets = find_targets(sources, config.at)
    if config.cluster or sizes.are_given:
        return fill_in_tiles(config, run, sources, job, targets)

    outputs = _outputs(run, sources, targets, config.at)
    observations = load_whole(sources, job.settings, at=targets, forecast=config.forecast)
    _check_disk(outputs, observations, job.settings)
    for note in (note for own in observations for note in own.notes):
        run.say(f"Note: {note}")

    with run.stages(stage_costs(observations, job)) as progress:
        job = dataclasses.replace(job, progress=progress)
        filled = fill_whole(fit_whole(sources, observations, job), job)
        progress("drawing and writing", "")
        _write_and_plot(run, outputs, filled)

    against_truth = None if truth is None else _score_in_gaps(filled, sources[0], truth, config).scores
    metrics = summarise(run, [own.describe() for own in observations], filled.report, against_truth)
    steps, cells = observations[0].values.shape
    return metrics | {"steps": steps, "cells": cells}


def _job(config: Config, names: Sequence[str]) -> Job:
    """The keys of the command that concern the model of variables with these names, and the solver."""
    fixed = {name: value for name, value in dataclasses.asdict(config.fixed).items() if value is not None}
    specification = JointSpecification.from_keys(
        names,
        fit_width=config.fit_width,
        transform=config.transform,
        likelihood=config.likelihood,
        outlier_limit=config.outlier_limit,
        fixed=fixed,
        reuse=config.reuse,
        bounds=config.bounds,
        cycles=config.cycles,
        slope=config.slope,
        barrier=config.barrier,
    )
    typed = config.neighbours
    neighbours = int(typed) if typed and typed.isdecimal() else typed
    settings = config.subset(Settings, neighbours=neighbours)
    return Job(
        specification, settings, with_standard_errors=True, forecast=config.forecast, has_targets=config.at is not None
    )


def _outputs(run: Run, sources: Sequence[Source], targets: Targets | None, at: str | None) -> _OutputPaths:
    """Reserve the outputs of some sources and of the `targets` of `at`. Raises if one would replace an input."""
    table = "posterior.csv" if sources[0].is_table else None
    rasters = {
        (number, kind): raster_name(kind, str(source.data.name) if len(sources) > 1 else None)
        for number, source in enumerate(sources)
        for kind in raster_kinds(source.is_raster, targets)
    }
    names = ["posterior.nc", "posterior.png", table, *rasters.values(), "validation.png", "model.png"]
    inputs = [*sources[0].paths, *([Path(at).expanduser()] if at else [])]
    check_not_input([run.output_dir / name for name in names if name], inputs)
    return _OutputPaths(
        posterior=run.path("posterior.nc"),
        figure=run.path("posterior.png"),
        table=run.path(table) if table else None,
        rasters={key: run.path(name) for key, name in rasters.items()},
    )


def _check_disk(outputs: _OutputPaths, observations: Sequence[Observations], settings: Settings) -> None:
    itemsize = settings.numpy_dtype.itemsize
    count = len(observations)
    results = observations[0].results
    is_map = results.targets is not None and results.targets.is_map
    share_in_table = len(results.cells) / observations[0].values.shape[1] if is_map else 1
    table_bytes = math.ceil(_TABLE_BYTES * share_in_table) if outputs.table else 0
    copies = len(outputs.rasters) // count * itemsize + table_bytes
    check_disk(outputs.posterior.parent, observations[0], settings.samples, itemsize, copies=copies, variables=count)


def _write_and_plot(run: Run, outputs: _OutputPaths, filled: FilledRecord) -> None:
    """Make the draws, and write all outputs. Compressing and plotting each use one core, so they run side by side."""
    chunks = filled.draws(filled.report.settings.samples)
    first_chunks = list(itertools.islice(chunks, 1))
    first_draws = [draws[0] for draws in first_chunks[0]] if first_chunks else [None] * len(filled.results)
    # Both hide other libraries' warnings for a while, and the two threads may end that in any order.
    with quiet(), ThreadPoolExecutor(1) as pool:
        figures = pool.submit(_plot, run, outputs.figure, filled, first_draws)
        _write(outputs, filled, itertools.chain(first_chunks, chunks))
        figures.result()


def _write(outputs: _OutputPaths, filled: FilledRecord, chunks: Iterable[list[np.ndarray]]) -> None:
    """Write the results, with the draws as they are made."""
    report = filled.report
    write_results(outputs.posterior, filled.results, chunks, report.settings.samples, report.attributes)
    if not (outputs.table or outputs.rasters):
        return
    summaries = results_dataset(filled.results, {})
    if outputs.table:
        targets = filled.whole.observations[0].results.targets
        write_table(outputs.table, summaries.drop_dims(targets.dims) if targets and targets.is_map else summaries)
    for (number, kind), path in outputs.rasters.items():
        write_geotiff(path, filled.whole.observations[number], summaries, kind)


def _plot(run: Run, path: Path, filled: FilledRecord, draws: Sequence[np.ndarray | None]) -> None:
    """Draw the results beside the data that they rest on, and the best test of them that there is."""
    observations = filled.whole.observations
    fit = filled.whole.fit
    panels = []
    for output, own, (_, arrays), draw in zip(fit.estimate.outputs, observations, filled.results, draws, strict=True):
        values, outliers = split_whole(fit, output, own.results)
        beyond = [(0, size - of_input) for size, of_input in zip(own.values.shape, values.shape, strict=True)]
        used = dataclasses.replace(own, values=np.pad(values, beyond, constant_values=np.nan))
        scale = figure_scale(fit.estimate, output)
        panel = PosteriorPanel(
            used, mean=arrays["mean"], sd=arrays["sd"], draw=draw, quantiles=arrays, scale=scale, outliers=outliers
        )
        panels.append(panel)
    plot_posteriors(path, [with_drawn_targets(panel) for panel in panels])
    means = [data.mean.table for data in filled.extension.posterior.data]
    plot_whole_model(run.path("model.png"), fit, means, observations[0])
    plot_scores(run, observations, filled.report, fit.validation, filled.holdout)


def _score_in_gaps(filled: FilledRecord, source: Source, truth: xr.DataArray, config: Config) -> Scored:
    """Score the results against the true field of a simulation, where that was not seen."""
    true_values = Observations.from_source(dataclasses.replace(source, data=truth), config.at, config.forecast).values
    in_gaps = np.isnan(filled.whole.observations[0].values) & ~np.isnan(true_values)
    family = filled.report.estimate.variables[0].model.family
    return score(family, where_known(filled.extension.predictions[0], in_gaps, precision=np.inf), true_values[in_gaps])
