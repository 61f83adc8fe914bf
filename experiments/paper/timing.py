"""The paper's Table 1: the time of one posterior draw from scratch."""

from pathlib import Path
from statistics import fmean, pstdev
from typing import Any

from torchffbs.experiments.charts import COLOURS, new_figure
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import time_one_draw, warm_up
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.simulation import build_model, simulate_data


def main(config: Config, run: Run) -> dict[str, Any]:
    """Time each method `repetitions` times on one simulated data set."""
    y = simulate_data(build_model(config), config.data, run.generator).y
    y = run.to(y)
    generator = run.generator_for("draws", run.device)
    times: dict[str, list[float]] = {method: [] for method in config.methods}
    with run.progress("timing", len(times) * config.repetitions) as bar:
        for method, seconds in times.items():
            warm_up(method, config)
            for repetition in range(config.repetitions):
                seconds.append(time_one_draw(method, build_model(config), y, config, generator))
                run.log({"seconds": {method: seconds[-1]}}, repetition)
                bar.update()

    means = {method: fmean(seconds) for method, seconds in times.items()}
    sds = {method: pstdev(seconds) for method, seconds in times.items()}
    steps, cells = y.shape
    title = f"One draw of {cells:,} cells and {steps} steps, mean of {config.repetitions}"
    _plot(run.path("timing.png"), means, title)
    run.summary.append(f"{title}:")
    run.summary += [f"  {method:9} {mean:.3g} s" for method, mean in means.items()]
    return {"seconds": means, "seconds_sd": sds}


def _plot(path: Path, means: dict[str, float], title: str) -> None:
    """Draw a bar for each method's mean seconds."""
    figure = new_figure(height=3.0)
    axes = figure.subplots()
    colours = [COLOURS[method] for method in means]
    bars = axes.barh(list(means), list(means.values()), color=colours)
    axes.bar_label(bars, fmt="%.3g s", padding=3)
    axes.set(xlabel="seconds", title=title, xlim=(0, 1.15 * max(means.values())))
    axes.invert_yaxis()
    figure.savefig(path)
