"""Draws the records of a few stations, with a close-up of a long one."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from torchffbs.files.loading.combining import average
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.figure_parts import Stretch, plain, with_units
from torchffbs.files.output.labels import place_label
from torchffbs.files.times.timeline import step_labels

_LONG, _WINDOW = 200, 120  # Steps: the most that are told apart, and those in a close-up.


def series_height(field: Observations) -> float:
    """Returns the height, in inches, that the series need."""
    return 4.6 if len(field.values) > _LONG else 2.8


def draw_series(
    figure: SubFigure, field: Observations, mean: np.ndarray, band: tuple[np.ndarray, np.ndarray, str], stretch: Stretch
) -> None:
    """Draws the best, a middling and the worst observed station; ``band`` is a lower and an upper end, and a label."""
    results, (lower, upper, label), total = field.results, band, len(mean)
    ranked = np.argsort(-np.isfinite(field.values[:, : len(results.cells)]).sum(axis=0), kind="stable")
    columns = list(dict.fromkeys(ranked[[0, len(ranked) // 2, -1]]))
    grid = figure.subplots(1 + (total > _LONG), len(columns), sharey="row", squeeze=False)
    width = (figure.bbox.width / figure.dpi - 1) / len(columns)
    windows = np.stack([_window(field, column) for column in columns], axis=1)
    low, high = _limits(field.values[windows, columns], lower[windows, columns], upper[windows, columns], stretch)
    for position, column in enumerate(columns):
        axes, steps = grid[-1, position], windows[:, position]
        data, shade = field.values[steps, column], {"color": "C0", "alpha": 0.25, "lw": 0}
        axes.fill_between(steps, lower[steps, column], upper[steps, column], label=label, **shade)
        axes.plot(steps, mean[steps, column], color="C0", lw=1.2, label="Posterior mean")
        axes.plot(steps, data, ".", color="0.1", ms=4, label="Data")
        for beyond, edge, marker in ((data > high, high, "^"), (data < low, low, "v")):
            if beyond.any():
                ends = np.full(beyond.sum(), edge)
                axes.plot(steps[beyond], ends, marker, color="C3", ms=5, clip_on=False, label="Data off the scale")
        _mark_time(axes, field, steps, width)
        grid[0, position].title.set(**plain(place_label(results, column), width, 10))
        if total > _LONG:
            _draw_overview(grid[0, position], field.values[:, column], mean[:, column], steps)
            _mark_time(grid[0, position], field, np.arange(total), width)
    whole = np.array([axes.dataLim.intervaly for axes in grid[0]])
    ranges = [stretch.limits(whole.min(), whole.max(), 0.05)] * (total > _LONG) + [(low, high)]
    for first, limits in zip(grid[:, 0], ranges, strict=True):
        first.set_yscale("function", functions=(stretch.forward, stretch.inverse))
        first.set_ylim(*limits)
        stretch.mark(first.yaxis, *limits, 5)
        first.yaxis.label.set(**plain(with_units(field.name, field.units), 1.8, 9))
    entries = {
        name: handle for axes in grid[::-1].flat for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    count = len(entries) if figure.bbox.width > 12 * figure.dpi else 3
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=count, frameon=False, fontsize=9)


def _window(field: Observations, column: int) -> np.ndarray:
    """Returns all steps of a short record; of a long one, those round a forecast's start or with some gaps."""
    total, recorded = len(field.values), field.results.layout.timeline.num_steps
    if total <= _LONG:
        return np.arange(total)
    if total > recorded:
        start = max(0, min(total - _WINDOW, recorded - _WINDOW // 2))
    else:
        seen = np.convolve(np.isfinite(field.values[:, column]), np.ones(_WINDOW), "valid")
        start = int(np.abs(seen - 0.75 * _WINDOW).argmin())
    return start + np.arange(_WINDOW)


def _limits(data: np.ndarray, lower: np.ndarray, upper: np.ndarray, stretch: Stretch) -> tuple[float, float]:
    """Returns a range that holds the intervals, and the data that are not far outside them."""
    low, high = stretch.limits(np.nanmin(lower), np.nanmax(upper), 0.75)
    shown = np.concatenate([lower.ravel(), upper.ravel(), data[(data >= low) & (data <= high)]])
    return stretch.limits(np.nanmin(shown), np.nanmax(shown), 0.05)


def _draw_overview(axes: Axes, data: np.ndarray, mean: np.ndarray, window: np.ndarray) -> None:
    steps, length = np.arange(len(mean)), -(-len(mean) // _WINDOW)
    block, known = steps // length, np.isfinite(data)
    middle = average(block, steps, block[-1] + 1)
    axes.axvspan(window[0], window[-1], color="C1", alpha=0.25, lw=0, label="Enlarged below")
    axes.plot(middle, average(block, mean, len(middle)), color="C2", lw=1.2, label=f"Means of {length} steps")
    axes.plot(middle, average(block[known], data[known], len(middle)), ".", color="0.1", ms=3)


def _mark_time(axes: Axes, field: Observations, steps: np.ndarray, width: float) -> None:
    stamps, layout = field.results.stamps, field.results.layout
    shares = np.array([0.15, 0.5, 0.85] if width > 3.6 else [0.22, 0.78])
    ticks = np.unique(steps[(shares * len(steps)).astype(int)])
    axes.set_xticks(ticks, [label.replace(" ", "\n") for label in step_labels(stamps, ticks.tolist())])
    if stamps.dtype.kind in "iuf":
        time = layout.data[layout.axes.time]
        axes.xaxis.label.set(**plain(with_units(time.name, time.attrs.get("units", "")), width, 9))
    if steps[0] < layout.timeline.num_steps <= steps[-1]:
        axes.axvline(layout.timeline.num_steps - 0.5, color="0.4", lw=0.8, ls=":", label="Start of the forecast")
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
