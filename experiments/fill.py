"""The main job: fill the gaps of a file, or of the built-in scene."""

import dataclasses
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torchffbs.analysis.job import STAGES, Analysis
from torchffbs.analysis.parameters import FURTHER_FIELDS, PLAIN
from torchffbs.analysis.settings import Options, plan_memory
from torchffbs.analysis.validation import LEVELS
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.scene import simulate_scene
from torchffbs.files.field import Field, problem_size
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.geotiff import write_geotiff
from torchffbs.files.output.plots import plot_posterior
from torchffbs.files.output.validation_plot import plot_validation
from torchffbs.files.output.writing import check_disk, check_not_input, write_posterior, write_table
from torchffbs.files.reading import open_data
from torchffbs.files.source import Source

_STAGES = (*STAGES, "drawing and writing")
_HIDDEN = {
    "validation": "values hidden for validation",
    "holdout": "held-out values",
    "truth": "true values under the clouds",
}


def main(config: Config, run: Run) -> dict[str, Any]:
    """Read, fit, smooth, draw and write."""
    fixed = {name: value for name, value in dataclasses.asdict(config.fixed).items() if value is not None}
    options = config.subset(Options, fixed=fixed, neighbours=_count_or_word(config.neighbours))
    source, truth = (open_data(run.files, config.subset(ReadOptions)), None) if run.files else _scene(run)
    names = ["posterior.nc", "posterior.png"] + ["posterior.csv"] * source.is_table
    names += ["posterior_mean.tif", "posterior_sd.tif"] * source.is_raster
    check_not_input([run.output_dir / name for name in (*names, "validation.png")], source.paths)
    posterior_path, figure_path, *other_paths = map(run.path, names)
    plan_memory(*problem_size(source, config.at, config.forecast), options)
    field = Field.from_source(source, config.at, config.forecast)
    itemsize = np.dtype(config.dtype).itemsize
    copies = 160 * source.is_table + 2 * itemsize * source.is_raster
    check_disk(posterior_path.parent, field, config.samples, itemsize, copies)
    for note in field.notes:
        run.say(f"Note: {note}")

    with run.progress(_STAGES[0], len(_STAGES), stages=True) as bar:

        def report(stage: str, piece: str = "") -> None:
            bar.n = _STAGES.index(stage)
            bar.set_description_str(f"{stage} {piece}".strip())

        analysis = Analysis(field, options, report=report)
        report(_STAGES[-1])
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
        bar.update()
    for note in analysis.notes:
        run.say(f"Note: {note}")

    found = {"validation": analysis.validation, "holdout": analysis.holdout}
    if truth is not None:
        actual = Field.from_source(dataclasses.replace(source, data=truth), config.at, config.forecast).values
        found["truth"] = analysis.score(np.where(np.isnan(field.values), actual, np.nan), precision=np.inf)
    scores = {name: scored.scores for name, scored in found.items() if scored}
    run.summary += [
        f"{'Read' if run.files else 'Simulated'} {field.describe()}",
        *_describe_model(analysis, field),
        *(_describe_scores(name, score) for name, score in scores.items()),
    ]
    fitted = {"parameters": analysis.parameters, "model": analysis.model}
    if analysis.coefficients:
        fitted["coefficients"] = analysis.coefficients
    steps, cells = field.values.shape
    return {**fitted, **scores, **analysis.solver, "steps": steps, "cells": cells}


def _plot(run: Run, path: Path, field: Field, analysis: Analysis, draw: np.ndarray | None) -> None:
    scale = analysis.scale
    stretch = {"log": "log" if scale.has_noise else "sqrt", "sqrt": "sqrt"}.get(scale.transform, "linear")
    shown = dataclasses.replace(field, values=analysis.values)
    plot_posterior(path, shown, analysis.mean, analysis.sd, draw, analysis.quantiles, stretch)
    name, scored = ("holdout", analysis.holdout) if analysis.holdout else ("validation", analysis.validation)
    if scored:
        title, path = _describe_scores(name, scored.scores), run.path("validation.png")
        plot_validation(path, field, scored.truth, scored.predicted, LEVELS, scored.cover, title, stretch)


def _count_or_word(text: str | None) -> int | str | None:
    return int(text) if text is not None and text.isdecimal() else text


def _scene(run: Run) -> tuple[Source, xr.DataArray]:
    seen, truth, sea = simulate_scene(run.generator_for("scene"))
    return Source(seen, sea), truth


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in values.items())


def _describe_model(analysis: Analysis, field: Field) -> list[str]:
    model, scale = analysis.model, analysis.scale
    bounds = "".join(
        f", {side} bound {model[key]:g}" for side in ("lower", "upper") if (key := f"{side}_bound") in model
    )
    kind = f"transform={scale.transform}{bounds}" if scale.has_noise else f"likelihood={scale.likelihood}"
    main: dict[str, Any] = {name: value for name, value in analysis.parameters.items() if value}
    main |= {name: model[name] for name in ("aspect", "angle", "dispersion") if model[name] != PLAIN[name]}
    lines = [f"Fitted with {kind}: {_listed(main)} (distances in {field.distance_units})"]
    for further in FURTHER_FIELDS:
        if model[f"{further}_variance"]:
            own = {name.partition("_")[2]: value for name, value in model.items() if name.startswith(further)}
            lines.append(f"Added a {further} field: {_listed(own)}")
    if analysis.coefficients:
        each = (f"{name} {c['estimate']:.3g} ± {c['standard_error']:.2g}" for name, c in analysis.coefficients.items())
        lines.append(f"Coefficients, with standard errors: {', '.join(each)}")
    return lines


def _describe_scores(name: str, score: dict[str, float]) -> str:
    return (
        f"On {score['values']:,} {_HIDDEN[name]}: RMSE {score['rmse']:.3g}, CRPS {score['crps']:.3g}, "
        f"and 90% intervals cover {score['coverage_90']:.1%}"
    )
