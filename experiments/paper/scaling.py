"""The paper's section 4.4, measured: a draw costs O(n width² T) time and O(n width T) memory."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchffbs import Hierarchy
from torchffbs.errors import InputError
from torchffbs.experiments.apart import call_apart
from torchffbs.experiments.charts import COLOURS, new_figure, plain_log_ticks
from torchffbs.experiments.config import Config
from torchffbs.experiments.paper.scaling_case import Cost, measure
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.simulation import build_model, simulate_data

_LABELS = {"n": "cells", "width": "width", "steps": "time steps"}
_SIMULATION_WIDTH = 20

Series = dict[str, list[float]]


def main(config: Config, run: Run) -> dict[str, Any]:
    """Vary the cells, the width and the steps in turn, and fit a power law to each cost."""
    if len(config.methods) != 1:
        raise InputError("scaling measures one method a run; sweep with -m method=scalable,low_rank")
    grid, width, steps = config.model.grid, config.width, config.data.steps
    cases = {
        "n": {value**2: (value, width, steps) for value in sorted(config.scaling.grids)},
        "width": {value: (grid, value, steps) for value in sorted(config.scaling.widths)},
        "steps": {value: (grid, width, value) for value in sorted(config.scaling.steps)},
    }
    distinct = sorted({case for by_size in cases.values() for case in by_size.values()})
    costs = {}
    with run.progress("scaling", len(distinct)) as bar:
        for index, case in enumerate(distinct):
            costs[case] = _cost(config, run, *case)
            run.log({**dict(zip(("grid", "width", "steps"), case, strict=True)), **costs[case]._asdict()}, index)
            bar.update()

    metrics: dict[str, Any] = {}
    measured: dict[str, Series] = {}
    run.summary.append(f"Fitted exponents of one {config.methods[0]} draw:")
    for name, by_size in cases.items():
        sizes: list[float] = list(by_size)
        seconds = [costs[case].seconds for case in by_size.values()]
        megabytes = [costs[case].megabytes for case in by_size.values()]
        measured[name] = {"sizes": sizes, "seconds": seconds, "megabytes": megabytes}
        time, memory = exponent(sizes, seconds), exponent(sizes, megabytes)
        metrics |= {f"exponent_{name}": time, f"memory_exponent_{name}": memory}
        if len(sizes) > 1:
            run.summary.append(f"  {_LABELS[name]:10} time {time:.2f}, peak memory {memory:.2f}")
    _plot(run.path("scaling.png"), measured, COLOURS[config.methods[0]])
    return {**metrics, "cases": measured}


def exponent(sizes: list[float], costs: list[float]) -> float:
    """Return the least-squares slope of log cost on log size, or NaN if there is none."""
    if len(sizes) < 2 or min(costs) <= 0:
        return math.nan
    return float(np.polyfit(np.log(sizes), np.log(costs), 1)[0])


def _cost(config: Config, run: Run, grid: int, width: int, steps: int) -> Cost:
    case = replace(config, width=width, model=replace(config.model, grid=grid), data=replace(config.data, steps=steps))
    model = build_model(case)
    # Approximate states serve for a timing, and are cheap at any size.
    rough = Hierarchy.build(model.locations, width=_SIMULATION_WIDTH)
    return call_apart(measure, case, simulate_data(model, case.data, run.generator, rough)[1])


def _plot(path: Path, measured: dict[str, Series], colour: str) -> None:
    figure = new_figure(11.0, 6.0)
    for column, (name, series) in zip(figure.subplots(2, 3).T, measured.items(), strict=True):
        sizes = series["sizes"]
        for axes, cost, label in zip(column, Cost._fields, ("seconds", "peak memory, MB"), strict=True):
            if len(sizes) < 2:
                axes.set_axis_off()
                continue
            axes.loglog(sizes, series[cost], "o-", color=colour)
            axes.set(xlabel=_LABELS[name], ylabel=label, title=f"exponent {exponent(sizes, series[cost]):.2f}")
            axes.set_xticks(sizes, [f"{size:,}" for size in sizes], fontsize="small")
            plain_log_ticks(axes)
    figure.savefig(path)
