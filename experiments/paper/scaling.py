"""The paper's section 4.4, measured: a draw costs O(n width² T) time and O(n width T) memory."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchffbs import Hierarchy
from torchffbs.errors import InputError
from torchffbs.experiments.apart import call_apart
from torchffbs.experiments.charts import COLOURS, new_figure, plain_log_ticks
from torchffbs.experiments.config import Config
from torchffbs.experiments.paper.scaling_case import Cost, measure
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.simulation import build_model, resized, simulate_data

_SIZE_LABELS = {"n": "cells", "width": "width", "steps": "time steps"}
_COST_LABELS = {"seconds": "seconds", "megabytes": "peak memory, MB"}
_SIMULATION_WIDTH = 20  # Approximate states serve for a timing, and are cheap at any size.

# The `sizes` that one quantity takes, and the `seconds` and `megabytes` at each.
Series = dict[str, list[float]]


class _ScalingCase(NamedTuple):
    """The size of one problem: the cells along a side, the factor's width, and the time steps."""

    grid: int
    width: int
    steps: int


def main(config: Config, run: Run) -> dict[str, Any]:
    """Vary the cells, the width and the steps in turn, and fit a power law to each cost."""
    if len(config.methods) != 1:
        raise InputError("scaling measures one method a run; sweep with -m method=scalable,low_rank")
    (method,) = config.methods
    base = _ScalingCase(grid=config.model.grid, width=config.width, steps=config.data.steps)
    cases = {
        "n": {grid**2: base._replace(grid=grid) for grid in sorted(config.scaling.grids)},
        "width": {width: base._replace(width=width) for width in sorted(config.scaling.widths)},
        "steps": {steps: base._replace(steps=steps) for steps in sorted(config.scaling.steps)},
    }
    distinct_cases: set[_ScalingCase] = set()
    for by_size in cases.values():
        distinct_cases.update(by_size.values())
    costs = _measure_all(sorted(distinct_cases), config, run)

    metrics: dict[str, Any] = {}
    measured: dict[str, Series] = {}
    run.summary.append(f"Fitted exponents of one {method} draw:")
    for name, by_size in cases.items():
        sizes: list[float] = list(by_size)
        seconds = [costs[case].seconds for case in by_size.values()]
        megabytes = [costs[case].megabytes for case in by_size.values()]
        measured[name] = {"sizes": sizes, "seconds": seconds, "megabytes": megabytes}
        time_exponent = exponent(sizes, seconds)
        memory_exponent = exponent(sizes, megabytes)
        metrics[f"exponent_{name}"] = time_exponent
        metrics[f"memory_exponent_{name}"] = memory_exponent
        if len(sizes) > 1:
            run.summary.append(f"  {_SIZE_LABELS[name]:10} time {time_exponent:.2f}, peak memory {memory_exponent:.2f}")
    _plot(run.path("scaling.png"), measured, COLOURS[method])
    return {**metrics, "cases": measured}


def exponent(sizes: list[float], costs: list[float]) -> float:
    """Return the least-squares slope of log cost on log size, or NaN if there is none."""
    if len(sizes) < 2 or min(costs) <= 0:
        return math.nan
    slope, _intercept = np.polyfit(np.log(sizes), np.log(costs), 1)
    return float(slope)


def _measure_all(cases: list[_ScalingCase], config: Config, run: Run) -> dict[_ScalingCase, Cost]:
    """Return the cost of each case, and log it."""
    costs = {}
    with run.progress("scaling", len(cases)) as bar:
        for index, case in enumerate(cases):
            costs[case] = _measure_apart(case, config, run)
            run.log(case._asdict() | costs[case]._asdict(), index)
            bar.update()
    return costs


def _measure_apart(case: _ScalingCase, config: Config, run: Run) -> Cost:
    """Simulate data of a case's size, and measure a draw from them in a new process."""
    config = replace(resized(config, grid=case.grid, steps=case.steps), width=case.width)
    model = build_model(config)
    rough_hierarchy = Hierarchy.build(model.locations, width=_SIMULATION_WIDTH)
    y = simulate_data(model, config.data, run.generator, rough_hierarchy).y
    return call_apart(measure, config, y)


def _plot(path: Path, measured: dict[str, Series], colour: str) -> None:
    """Draw a row for time and one for memory, with a column for each quantity that was varied."""
    figure = new_figure(width=11.0, height=6.0)
    grid = figure.subplots(len(_COST_LABELS), len(measured))
    for column, (name, series) in enumerate(measured.items()):
        sizes = series["sizes"]
        for row, (cost, label) in enumerate(_COST_LABELS.items()):
            axes = grid[row, column]
            if len(sizes) < 2:
                axes.set_axis_off()
                continue
            axes.loglog(sizes, series[cost], "o-", color=colour)
            axes.set(xlabel=_SIZE_LABELS[name], ylabel=label, title=f"exponent {exponent(sizes, series[cost]):.2f}")
            axes.set_xticks(sizes, [f"{size:,}" for size in sizes], fontsize="small")
            plain_log_ticks(axes)
    figure.savefig(path)
