"""The main job on Dask workers, which writes posterior.zarr and can be resumed."""

from pathlib import Path
from typing import Any

import numpy as np

from torchffbs.analysis.settings import Options
from torchffbs.analysis.tiles.job import STAGES, TiledJob
from torchffbs.analysis.tiles.progress import Progress
from torchffbs.analysis.tiles.results import TiledResults
from torchffbs.analysis.tiles.workers import Workers, connected
from torchffbs.experiments.config import Config
from torchffbs.experiments.gapfill.report import plot_scores, stretch_of, summarised
from torchffbs.experiments.runner.run import Run
from torchffbs.files.options import as_typed
from torchffbs.files.output.labels import record_label
from torchffbs.files.output.plots import plot_posterior
from torchffbs.files.output.writing import check_not_input
from torchffbs.files.source import Source

UNFINISHED = ".unfinished-tiles"


def fill_in_tiles(config: Config, run: Run, source: Source, options: Options) -> dict[str, Any]:
    """Fit once, solve the tiles, and write."""
    names = ["posterior.zarr", "posterior.png"]
    check_not_input([run.output_dir / name for name in (*names, "validation.png")], source.paths)
    store_path, figure_path = map(run.path, names)
    progress, unfinished = Progress(run.output_dir / UNFINISHED), run.output_dir / UNFINISHED / "store"
    try:
        with connected(config.cluster or "local") as client, run.stages(STAGES) as report:
            sizes = config.tile, config.window
            job = TiledJob(source, config.forecast, options, sizes, Workers(client), progress, report)
            results = TiledResults(job, unfinished)
        _plot(run, figure_path, job, results)
    except BaseException:
        if progress.solved and progress.is_ours:
            where = as_typed("output_dir", run.output_dir)
            run.say(f"{progress.solved:,} solved pieces are kept; the same command with {where} goes on from them.")
        elif not progress.solved:
            progress.discard()
        raise
    for note in job.notes:
        run.say(f"Note: {note}")

    (steps, cells), recorded = job.outline.shape, job.outline.results.layout.timeline.num_steps
    missing = 1 - job.survey.by_step.sum() / (recorded * cells)
    metrics = summarised(run, record_label(job.outline.results, missing), results)
    run.summary.append(_describe_tiling(results.tiling, job.resumed))
    unfinished.rename(store_path)
    progress.discard()
    return metrics | {"tiling": results.tiling | {"resumed": job.resumed}, "steps": steps, "cells": cells}


def _plot(run: Run, path: Path, job: TiledJob, results: TiledResults) -> None:
    shown = results.shown
    field = results.overview.field(job.outline, shown["data"])
    if not np.isnan(field.values).all():
        plot_posterior(path, field, shown["mean"], shown["sd"], shown.get("samples"), shown, stretch_of(results.scale))
    plot_scores(run, field, results.scale, "validation", results.validation)


def _describe_tiling(tiling: dict[str, Any], resumed: int) -> str:
    tiles, windows = (f"{tiling[f'{name}s']:,} {name}{'s' * (tiling[f'{name}s'] > 1)}" for name in ("tile", "window"))
    earlier = f" ({resumed:,} pieces by an earlier attempt)" * bool(resumed)
    return (
        f"Solved {tiles} in {windows}{earlier}, which is {tiling['work']:.2f} times the record; neighbours disagree "
        f"by {tiling['rms_disagreement']:.2g} sd (rms), and at most by {tiling['largest_disagreement']:.2g}"
    )
