"""The main job: fill the gaps of a file, or of the built-in scene."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import xarray as xr

from torchffbs.analysis.job import Analysis, Options, plan_memory
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.scene import simulate_scene
from torchffbs.files.field import Field, problem_size
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.geotiff import write_geotiff
from torchffbs.files.output.plots import plot_posterior
from torchffbs.files.output.writing import check_disk, check_not_input, write_posterior, write_table
from torchffbs.files.reading import open_data
from torchffbs.files.source import Source


def main(config: Config, run: Run) -> dict[str, Any]:
    """Read, fit, smooth, draw and write."""
    fixed = {name: value for name, value in dataclasses.asdict(config.fixed).items() if value is not None}
    options = config.subset(Options, fixed=fixed, neighbours=_count_or_word(config.neighbours))
    source, truth = (open_data(run.files, config.subset(ReadOptions)), None) if run.files else _scene(run)
    names = ["posterior.nc", "posterior.png"] + ["posterior.csv"] * source.is_table
    names += ["posterior_mean.tif", "posterior_sd.tif"] * source.is_raster
    check_not_input([run.output_dir / name for name in names], source.paths)
    posterior_path, figure_path, *other_paths = map(run.path, names)
    low_memory = plan_memory(*problem_size(source, config.at, config.forecast), options)
    field = Field.from_source(source, config.at, config.forecast)
    itemsize = np.dtype(config.dtype).itemsize
    copies = 100 * source.is_table + 2 * itemsize * source.is_raster
    check_disk(posterior_path.parent, field, config.samples, itemsize, copies)
    for note in field.notes:
        run.say(f"Note: {note}")

    with run.progress("fitting") as bar:

        def report(stage: str) -> None:
            bar.set_description(stage, refresh=False)
            bar.update()

        analysis = Analysis(field, options, low_memory, report)
        report("writing")
        chunks = analysis.draws(config.samples)
        first = next(chunks, None)
        draws = chunks if first is None else itertools.chain([first], chunks)
        write_posterior(posterior_path, field, analysis.mean, analysis.sd, draws, config.samples, analysis.attributes)
    if source.is_table:
        write_table(other_paths[0], field.to_dataset(analysis.mean, analysis.sd))
    if source.is_raster:
        for path, kind in zip(other_paths, ("mean", "sd"), strict=True):
            write_geotiff(path, field, field.to_dataset(analysis.mean, analysis.sd), kind)
    shown = dataclasses.replace(field, values=analysis.values)
    plot_posterior(figure_path, shown, analysis.mean, analysis.sd, None if first is None else first[0])

    scores = {"holdout": analysis.holdout_scores} if analysis.holdout_scores else {}
    if truth is not None:
        actual = Field.from_source(dataclasses.replace(source, data=truth), config.at, config.forecast).values
        scores["truth"] = analysis.score(np.where(np.isnan(field.values), actual, np.nan), precision=np.inf)
    fitted = ", ".join(f"{name} {value:.3g}" for name, value in analysis.parameters.items() if value)
    run.summary += [
        f"{'Read' if run.files else 'Simulated'} {field.describe()}",
        f"Fitted {fitted} (distances in {field.distance_units})",
        *(_describe(name, score) for name, score in scores.items()),
    ]
    solver: dict[str, object] = {
        name: analysis.attributes[name]
        for name in ("iterations", "residual", "neighbours")
        if name in analysis.attributes
    }
    steps, cells = field.values.shape
    return {"parameters": analysis.parameters, **scores, **solver, "steps": steps, "cells": cells}


def _count_or_word(text: str | None) -> int | str | None:
    return int(text) if text is not None and text.isdecimal() else text


def _scene(run: Run) -> tuple[Source, xr.DataArray]:
    seen, truth, sea = simulate_scene(run.generator_for("scene"))
    return Source(seen, sea), truth


def _describe(name: str, score: dict[str, float]) -> str:
    against = "held-out values" if name == "holdout" else "true values under the clouds"
    return (
        f"On {score['values']:,} {against}: RMSE {score['rmse']:.3g}, CRPS {score['crps']:.3g}, "
        f"and 90% intervals cover {score['coverage_90']:.1%}"
    )
