"""The main job: fill the gaps of a file, or of the built-in scene."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchffbs.analysis.job import STAGES, Analysis
from torchffbs.analysis.settings import Options, plan_memory
from torchffbs.analysis.tiles.job import check_sizes
from torchffbs.experiments.config import Config
from torchffbs.experiments.gapfill.in_tiles import fill_in_tiles
from torchffbs.experiments.gapfill.report import plot_scores, stretch_of, summarised
from torchffbs.experiments.gapfill.scene import simulate_scene
from torchffbs.experiments.runner.run import Run
from torchffbs.files.loading.observations import Observations, problem_size
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.geotiff import write_geotiff
from torchffbs.files.output.plots import plot_posterior
from torchffbs.files.output.writing import check_disk, check_not_input, write_posterior, write_table
from torchffbs.files.reading import open_data
from torchffbs.files.source import Source

_STAGES = (*STAGES, "drawing and writing")


def main(config: Config, run: Run) -> dict[str, Any]:
    """Read, fit, smooth, draw and write."""
    fixed = {name: value for name, value in dataclasses.asdict(config.fixed).items() if value is not None}
    options = config.subset(Options, fixed=fixed, neighbours=_count_or_word(config.neighbours))
    check_sizes(config.tile, config.window, config.at, config.cluster)
    source, truth = (open_data(run.files, config.subset(ReadOptions)), None) if run.files else _scene(run)
    if config.cluster or config.tile or config.window:
        return fill_in_tiles(config, run, source, options)
    names = ["posterior.nc", "posterior.png"] + ["posterior.csv"] * source.is_table
    names += ["posterior_mean.tif", "posterior_sd.tif"] * source.is_raster
    check_not_input([run.output_dir / name for name in (*names, "validation.png")], source.paths)
    posterior_path, figure_path, *other_paths = map(run.path, names)
    plan_memory(*problem_size(source, config.at, config.forecast), options)
    field = Observations.from_source(source, config.at, config.forecast)
    itemsize = np.dtype(config.dtype).itemsize
    copies = 160 * source.is_table + 2 * itemsize * source.is_raster
    check_disk(posterior_path.parent, field, config.samples, itemsize, copies)
    for note in field.notes:
        run.say(f"Note: {note}")

    with run.stages(_STAGES) as report:
        analysis = Analysis(field, options, report=report)
        report(_STAGES[-1], "")
        results = analysis.mean, analysis.sd
        chunks = analysis.draws(config.samples)
        first = next(chunks, None)
        draws = chunks if first is None else itertools.chain([first], chunks)
        write_posterior(posterior_path, field, *results, draws, config.samples, analysis.attributes, analysis.quantiles)
        if source.is_table:
            write_table(other_paths[0], field.to_dataset(*results, quantiles=analysis.quantiles))
        if source.is_raster:
            for path, kind in zip(other_paths, ("mean", "sd"), strict=True):
                write_geotiff(path, field, field.to_dataset(*results), kind)
        _plot(run, figure_path, field, analysis, None if first is None else first[0])

    against_truth = None
    if truth is not None:
        actual = Observations.from_source(dataclasses.replace(source, data=truth), config.at, config.forecast).values
        against_truth = analysis.score(np.where(np.isnan(field.values), actual, np.nan), precision=np.inf)
    steps, cells = field.values.shape
    return summarised(run, field.describe(), analysis, against_truth) | {"steps": steps, "cells": cells}


def _plot(run: Run, path: Path, field: Observations, analysis: Analysis, draw: np.ndarray | None) -> None:
    shown = dataclasses.replace(field, values=analysis.values)
    plot_posterior(path, shown, analysis.mean, analysis.sd, draw, analysis.quantiles, stretch_of(analysis.scale))
    name, scored = ("holdout", analysis.holdout) if analysis.holdout else ("validation", analysis.validation)
    plot_scores(run, field, analysis.scale, name, scored)


def _count_or_word(text: str | None) -> int | str | None:
    return int(text) if text is not None and text.isdecimal() else text


def _scene(run: Run) -> tuple[Source, xr.DataArray]:
    seen, truth, sea = simulate_scene(run.generator_for("scene"))
    return Source(seen, sea), truth
