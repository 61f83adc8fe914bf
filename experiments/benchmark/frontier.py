"""The smoothing mean's error against its time, for each pattern over several widths."""

import functools
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from torchffbs import Hierarchy, StateSpaceModel, dense, hvs
from torchffbs.experiments.benchmark.setting import model_on_grid, seconds, seeded_generator
from torchffbs.experiments.charts import COLOURS, new_figure
from torchffbs.experiments.config import Config
from torchffbs.experiments.simulation import simulate_data
from torchffbs.scores import rmse

# For each pattern, a point for each width: its `width`, `seconds` and `rmse_ratio`.
Curves = dict[str, list[dict[str, float]]]

_PATTERNS: dict[str, Callable[..., Hierarchy]] = {
    "knots at cuts": Hierarchy.build,
    "maxmin knots": functools.partial(Hierarchy.build, knots="maxmin"),
    "low rank": Hierarchy.low_rank,
}
_CURVE_COLOURS = {
    "knots at cuts": COLOURS["scalable"],
    "maxmin knots": COLOURS["exact"],
    "low rank": COLOURS["low_rank"],
    "dense": COLOURS["standard"],
}


def error_against_time(config: Config) -> Curves:
    """Return each method's widths, seconds from scratch, and RMSE over the dense smoother's."""
    model = model_on_grid(config, config.benchmark.dense)
    simulation = simulate_data(model, config.data, seeded_generator(config))
    x = simulation.x.to(config.device)
    y = simulation.y.to(config.device)

    dense_seconds, dense_rmse = _time_and_error(lambda: dense.kalman_smoother(model, y).mean, x, repeats=1)
    curves: Curves = {name: [] for name in _PATTERNS}
    for width in config.benchmark.widths:
        for name in _PATTERNS:
            smooth = functools.partial(_smoothing_mean, model, y, pattern=name, width=width)
            least_seconds, error = _time_and_error(smooth, x, repeats=3)
            curves[name].append({"width": width, "seconds": least_seconds, "rmse_ratio": error / dense_rmse})
    curves["dense"] = [{"width": y.shape[1], "seconds": dense_seconds, "rmse_ratio": 1.0}]
    return curves


def _smoothing_mean(model: StateSpaceModel, y: Tensor, pattern: str, width: int) -> Tensor:
    """Return the smoothing mean from scratch, the hierarchy included."""
    hierarchy = _PATTERNS[pattern](model.locations, width)
    return hvs(model, y, hierarchy).mean


def _time_and_error(smooth: Callable[[], Tensor], truth: Tensor, repeats: int) -> tuple[float, float]:
    """Return the least seconds that `smooth` takes, and the RMSE of the mean that it returns."""
    means: list[Tensor] = []

    def smooth_and_keep() -> None:
        means.append(smooth())

    least_seconds = min(seconds(smooth_and_keep, truth.device) for _ in range(repeats))
    return least_seconds, float(rmse(means[0], truth))


def describe(curves: Curves) -> list[str]:
    """Return a heading, and a line for each method."""
    lines = ["Width: seconds, RMSE over the dense smoother's"]
    for name, points in curves.items():
        entries = [f"{point['width']}: {point['seconds']:.2f} s, {point['rmse_ratio']:.3f}" for point in points]
        lines.append(f"  {name:14}" + "  ".join(entries))
    return lines


def plot(path: Path, curves: Curves) -> None:
    """Draw the curves, with each point's width beside it."""
    figure = new_figure()
    axes = figure.subplots()
    for name, points in curves.items():
        colour = _CURVE_COLOURS[name]
        times = [point["seconds"] for point in points]
        errors = [point["rmse_ratio"] for point in points]
        axes.semilogx(times, errors, "o-", color=colour, label=name, ms=4)
        shift = (-12, -9) if name == "knots at cuts" else (4, 4)
        for point in points:
            place = (point["seconds"], point["rmse_ratio"])
            axes.annotate(f"{point['width']}", place, shift, textcoords="offset points", size=7, color=colour)
    axes.set(xlabel="seconds", ylabel="RMSE / the dense smoother's", title="Error against time, by width")
    axes.legend()
    figure.savefig(path)
