"""The gap filler's command on Dask workers. It writes posterior.zarr, and can be resumed."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchffbs.experiments.config import Config
from torchffbs.experiments.gapfill.model_figure import plot_tiled_model
from torchffbs.experiments.gapfill.report import figure_scale, plot_scores, summarise
from torchffbs.experiments.gapfill.shown_outliers import split_overview
from torchffbs.experiments.runner.run import Run
from torchffbs.files.options import as_typed
from torchffbs.files.output.labels import record_label
from torchffbs.files.output.other_places import Targets
from torchffbs.files.output.plots import PosteriorPanel, plot_posteriors
from torchffbs.files.output.writing import check_not_input
from torchffbs.files.source import Source
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.tiles.fitting import TiledFit, TileSizes, fit_in_tiles
from torchffbs.gapfill.tiles.job import STAGES, solve_in_tiles
from torchffbs.gapfill.tiles.results import TiledResults, blend_pieces
from torchffbs.gapfill.tiles.screening import Outliers
from torchffbs.gapfill.tiles.work_folder import WorkFolder
from torchffbs.gapfill.tiles.workers import Workers, connected

UNFINISHED = ".unfinished-tiles"


def fill_in_tiles(
    config: Config, run: Run, sources: Sequence[Source], job: Job, targets: Targets | None
) -> dict[str, Any]:
    """Fit once, solve the tiles, and write."""
    names = ("posterior.zarr", "posterior.png", "validation.png", "model.png")
    inputs = [*sources[0].paths, *([Path(config.at).expanduser()] if config.at else [])]
    check_not_input([run.output_dir / name for name in names], inputs)
    store_path = run.path("posterior.zarr")
    figure_path = run.path("posterior.png")
    folder = WorkFolder(run.output_dir / UNFINISHED)
    unfinished_store = run.output_dir / UNFINISHED / "store"
    sizes = TileSizes(config.tile, config.window)
    try:
        with connected(config.cluster or "local", config.device) as client, run.stages(STAGES) as progress:
            job = dataclasses.replace(job, progress=progress)
            workers = Workers.of(client, config.device)
            tiled = fit_in_tiles(sources, job, forecast=config.forecast, sizes=sizes, workers=workers, folder=folder)
            solved = solve_in_tiles(tiled, job, sizes=sizes, folder=folder)
            results = blend_pieces(solved, job, unfinished_store, targets)
        _plot(run, figure_path, tiled, results, solved.outliers)
    except BaseException:
        _keep_or_discard(run, folder)
        raise
    for note in results.report.reading_notes:
        run.say(f"Note: {note}")

    steps, cells = tiled.record.outline.shape
    recorded = tiled.record.outline.results.arrangement.timeline.num_steps * cells
    missing = [1 - survey.entries / recorded for survey in tiled.surveys]
    metrics = summarise(run, list(map(record_label, results.layouts, missing)), results.report)
    run.summary.append(_describe_tiling(results.tiling, solved.resumed))
    unfinished_store.rename(store_path)
    folder.discard()
    return metrics | {"tiling": results.tiling | {"resumed": solved.resumed}, "steps": steps, "cells": cells}


def _keep_or_discard(run: Run, folder: WorkFolder) -> None:
    """After a failure, tell how to go on from this run's pieces, or delete a folder that has none."""
    if not folder.solved_pieces:
        folder.discard()
    elif folder.is_ours:
        where = as_typed("output_dir", run.output_dir)
        run.say(f"{folder.solved_pieces:,} solved pieces are kept; the same command with {where} goes on from them.")


def _plot(run: Run, path: Path, tiled: TiledFit, results: TiledResults, outliers: Outliers) -> None:
    estimate = tiled.fit.estimate
    panels = []
    for output, outline, shown in zip(estimate.outputs, tiled.record.outlines, results.shown, strict=True):
        data, own = split_overview(shown["data"], outliers, output, overview=results.overview, results=outline.results)
        observations = results.overview.observations(outline, data)
        scale = figure_scale(estimate, output)
        panel = PosteriorPanel(
            observations,
            mean=shown["mean"],
            sd=shown["sd"],
            draw=shown.get("samples"),
            quantiles=shown,
            scale=scale,
            outliers=own,
        )
        panels.append(panel)
    if not all(np.isnan(shown["data"]).all() for shown in results.shown):
        plot_posteriors(path, panels)
    plot_tiled_model(run.path("model.png"), tiled, results.overview, panels[0].observations)
    plot_scores(run, [panel.observations for panel in panels], results.report, tiled.fit.validation)


def _describe_tiling(tiling: Mapping[str, float], resumed: int) -> str:
    earlier = f" ({resumed:,} pieces by an earlier attempt)" if resumed else ""
    return (
        f"Solved {_count_of(tiling['tiles'], 'tile')} in {_count_of(tiling['windows'], 'window')}{earlier}, which is "
        f"{tiling['work']:.2f} times the record; neighbours disagree by {tiling['rms_disagreement']:.2g} sd (rms), "
        f"and at most by {tiling['largest_disagreement']:.2g}"
    )


def _count_of(count: float, noun: str) -> str:
    return f"{count:,} {noun}s" if count > 1 else f"{count:,} {noun}"
