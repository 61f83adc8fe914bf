"""The smoothing mean's error against its time, for each pattern over several widths."""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchffbs import Hierarchy, dense, hvs
from torchffbs.experiments.benchmark.setting import seconds
from torchffbs.experiments.charts import COLOURS, new_figure
from torchffbs.experiments.config import Config
from torchffbs.experiments.simulation import build_model, simulate_data
from torchffbs.scores import rmse

Curves = dict[str, list[dict[str, float]]]

_PATTERNS: dict[str, Callable[..., Hierarchy]] = {
    "knots at cuts": Hierarchy.build,
    "maxmin knots": functools.partial(Hierarchy.build, knots="maxmin"),
    "low rank": Hierarchy.low_rank,
}
_COLOURS = [COLOURS["scalable"], COLOURS["exact"], COLOURS["low_rank"], COLOURS["standard"]]


def error_against_time(config: Config) -> Curves:
    """Return each method's widths, seconds from scratch, and RMSE over the dense smoother's."""
    keys = config.benchmark
    model = build_model(replace(config, model=replace(config.model, grid=keys.dense)))
    x, y = (
        part.to(config.device) for part in simulate_data(model, config.data, torch.Generator().manual_seed(config.seed))
    )

    def measure(smooth: Callable[[], Tensor], repeats: int) -> tuple[float, float]:
        means: list[Tensor] = []
        time = min(seconds(lambda: means.append(smooth()), y.device) for _ in range(repeats))
        return time, float(rmse(means[0], x))

    dense_time, best = measure(lambda: dense.kalman_smoother(model, y).mean, 1)
    curves: Curves = {name: [] for name in _PATTERNS}
    for width in keys.widths:
        for name, build in _PATTERNS.items():
            time, error = measure(lambda: hvs(model, y, build(model.locations, width)).mean, 3)  # noqa: B023
            curves[name].append({"width": width, "seconds": time, "rmse_ratio": error / best})
    return curves | {"dense": [{"width": y.shape[1], "seconds": dense_time, "rmse_ratio": 1.0}]}


def describe(curves: Curves) -> list[str]:
    """Return a line for each method."""
    return ["Width: seconds, RMSE over the dense smoother's"] + [
        f"  {name:14}" + "  ".join(f"{p['width']}: {p['seconds']:.2f} s, {p['rmse_ratio']:.3f}" for p in points)
        for name, points in curves.items()
    ]


def plot(path: Path, curves: Curves) -> None:
    """Draw the curves, with each point's width beside it."""
    figure = new_figure()
    axes = figure.subplots()
    for (name, points), colour in zip(curves.items(), _COLOURS, strict=True):
        times, errors = ([point[key] for point in points] for key in ("seconds", "rmse_ratio"))
        axes.semilogx(times, errors, "o-", color=colour, label=name, ms=4)
        for point, place in zip(points, zip(times, errors, strict=True), strict=True):
            shift = (-12, -9) if name == "knots at cuts" else (4, 4)
            axes.annotate(f"{point['width']}", place, shift, textcoords="offset points", size=7, color=colour)
    axes.set(xlabel="seconds", ylabel="RMSE / the dense smoother's", title="Error against time, by width")
    axes.legend()
    figure.savefig(path)
