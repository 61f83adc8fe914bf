"""The figure of a fitted model: the terms of its mean, and its correlations beside the data's own.

The panels have fixed places, since finding a layout would take longer than all the rest of the drawing.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchffbs.files.notes import quiet
from torchffbs.files.output.figure_parts import draw_legend, labelled_artists, save_figure, set_plain_text
from torchffbs.files.output.maps import Size, draw_one_map
from torchffbs.files.output.model_charts import (
    Chart,
    CorrelationChart,
    CycleChart,
    EffectsChart,
    MapChart,
    ModelPanel,
    TrendChart,
)
from torchffbs.files.output.series import label_time_axis

# All sizes are in inches.
_CELL = Size(width=4.1, height=3.2)  # for a chart with its labels
_CHART = Size(width=3.1, height=2.15)
_LEFT_MARGIN = 0.8
_TOP_MARGIN = 0.45
_TITLE_HEIGHT = 0.4
_LEGEND_HEIGHT = 0.55
_NAMES_WIDTH = 0.7  # that a chart of effects gives up for their names
_BAR_WIDTH = 0.7  # that a map gives up for its colour bar
_NORMAL_QUANTILE = 1.645  # at 95%, for a central 90% interval
_DPI = 100  # enough for lines and dots; compressing the image takes a fifth of the time
_TERM_COLOUR = "C2"
_DIRECTION_COLOURS = ("C0", "C1")


@quiet()
def plot_models(path: Path, panels: Sequence[ModelPanel]) -> None:
    """Writes an image with the charts of each variable under its title, and one legend for all."""
    most_charts = max(len(panel.charts) for panel in panels)
    columns = 4 if most_charts in (4, 7, 8) else int(np.clip(most_charts, 2, 3))
    heights = [_TITLE_HEIGHT + _CELL.height * math.ceil(len(panel.charts) / columns) for panel in panels]
    width = columns * _CELL.width
    figure = Figure(figsize=(width, sum(heights) + _LEGEND_HEIGHT))
    figure.set_layout_engine("none")

    marks: dict[str, Artist] = {}
    top = figure.get_figheight()
    for panel, height in zip(panels, heights, strict=True):
        middle_of_title = top - 0.6 * _TITLE_HEIGHT
        title = figure.text(width / 2, middle_of_title, "", ha="center", va="center", transform=figure.dpi_scale_trans)
        set_plain_text(title, panel.title, inches=width - 0.4, fontsize=12)
        indent = max(columns - len(panel.charts), 0) * _CELL.width / 2
        for number, chart in enumerate(panel.charts):
            row, column = divmod(number, columns)
            left = indent + column * _CELL.width + _LEFT_MARGIN
            bottom = top - _TITLE_HEIGHT - row * _CELL.height - _TOP_MARGIN - _CHART.height
            marks |= _draw_chart(figure, chart, panel.scale, left=left, bottom=bottom)
        top -= height
    draw_legend(figure, marks)
    save_figure(figure, path, dpi=_DPI)


def _add_axes(figure: Figure, left: float, bottom: float, width: float) -> Axes:
    """Adds a panel of a chart's height, whose corner and width are given in inches."""
    whole_width, whole_height = figure.get_size_inches()
    axes = figure.add_axes(
        (left / whole_width, bottom / whole_height, width / whole_width, _CHART.height / whole_height)
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_tick_params(labelsize=8)
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return axes


def _draw_chart(figure: Figure, chart: Chart, scale: str, *, left: float, bottom: float) -> dict[str, Artist]:
    """Draws a chart of any kind, with its lower left corner at so many inches. Returns its marks by their labels."""
    if isinstance(chart, MapChart):
        return _draw_map(figure, chart, scale, left=left, bottom=bottom)
    indent = _NAMES_WIDTH if isinstance(chart, EffectsChart) else 0
    axes = _add_axes(figure, left + indent, bottom, _CHART.width - indent)
    axes.spines[["top", "right"]].set_visible(False)
    _set_title(axes, chart.title)
    if isinstance(chart, CorrelationChart):
        return _draw_correlations(axes, chart)
    if isinstance(chart, TrendChart):
        _draw_trend(axes, chart, scale)
    elif isinstance(chart, CycleChart):
        _draw_cycle(axes, chart, scale)
    else:
        _draw_effects(axes, chart, scale)
    return labelled_artists([axes])


def _set_title(axes: Axes, title: str) -> None:
    """Gives a chart its title, at a fixed height that needs no search."""
    set_plain_text(axes.set_title("", y=1), title, inches=_CHART.width + 0.6, fontsize=10)


def _set_labels(axes: Axes, x: str, y: str) -> None:
    """Labels both axes of a chart, at fixed places that need no search."""
    set_plain_text(axes.xaxis.label, x, inches=_CHART.width + 0.5, fontsize=9)
    set_plain_text(axes.yaxis.label, y, inches=_CHART.height + 0.6, fontsize=9)
    axes.xaxis.set_label_coords(0.5, -0.13)
    axes.yaxis.set_label_coords(-0.15, 0.5)


def _draw_term(axes: Axes, positions: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    """Draws a term of the mean as a line in its 90% interval."""
    margin = _NORMAL_QUANTILE * errors
    axes.plot(positions, values, color=_TERM_COLOUR, lw=1.5, zorder=3, label="Term of the mean")
    label = "90% interval of the term"
    axes.fill_between(positions, values - margin, values + margin, color=_TERM_COLOUR, alpha=0.25, lw=0, label=label)


def _draw_trend(axes: Axes, chart: TrendChart, scale: str) -> None:
    """Draws the slope and the wandering level over the record."""
    steps = chart.steps
    _draw_term(axes, steps, chart.values, chart.errors)
    if chart.straight is not None:
        axes.plot(steps, chart.straight, color="0.2", lw=1, ls="-.", label="Constant and slope alone")
    _set_labels(axes, "", scale)
    label_time_axis(axes, chart.results, steps, _CHART.width)


def _draw_cycle(axes: Axes, chart: CycleChart, scale: str) -> None:
    """Draws one turn of a cycle, over those of a few places."""
    _draw_term(axes, chart.positions, chart.values, chart.errors)
    if chart.of_places.size:
        lines = axes.plot(chart.positions, chart.of_places, color="0.6", lw=0.5, zorder=1)
        lines[0].set_label("Cycles of single places")
    if chart.ticks:
        axes.set_xticks(list(chart.ticks), list(chart.ticks.values()))
    axes.set_xlim(chart.positions[0], chart.positions[-1])
    _set_labels(axes, chart.axis_label, f"Added to {scale}")


def _draw_effects(axes: Axes, chart: EffectsChart, scale: str) -> None:
    """Draws each named amount as a dot on its 90% interval, one under another."""
    rows = np.arange(len(chart.names))
    axes.axvline(0, color="0.8", lw=0.8)
    margins = _NORMAL_QUANTILE * chart.errors
    label = "Effect, with its 90% interval"
    axes.errorbar(chart.values, rows, xerr=margins, fmt="s", color=_TERM_COLOUR, ms=4, capsize=3, label=label)
    fontsize = min(8, 110 / len(rows))
    names = []
    for name in chart.names:
        set_plain_text(axes.yaxis.label, name, inches=_NAMES_WIDTH + _LEFT_MARGIN - 0.1, fontsize=fontsize)
        names.append(axes.get_ylabel())
    axes.set_yticks(rows, names, fontsize=fontsize, parse_math=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=4)
    _set_labels(axes, f"Added to {scale}", "")


def _draw_map(figure: Figure, chart: MapChart, scale: str, *, left: float, bottom: float) -> dict[str, Artist]:
    """Draws what the mean adds at each place, in colours that are white at zero. Returns the map's marks."""
    size = Size(_CHART.width - _BAR_WIDTH, _CHART.height)
    axes = _add_axes(figure, left, bottom, size.width)
    limit = float(np.abs(chart.values).max()) or 1.0
    colours = ScalarMappable(Normalize(-limit, limit), "RdBu_r")
    marks = draw_one_map(axes, chart.observations, chart.values, colours, size)
    _set_title(axes, chart.title)

    bar = figure.colorbar(colours, cax=_add_axes(figure, left + size.width + 0.1, bottom, width=0.12))
    bar.locator = MaxNLocator(4, steps=[1, 2, 5, 10], symmetric=True)
    set_plain_text(bar.ax.yaxis.label, f"Added to {scale}", inches=size.height + 0.6, fontsize=9)
    return marks


def _draw_correlations(axes: Axes, chart: CorrelationChart) -> dict[str, Artist]:
    """Draws the model's correlations as lines and the data's as dots, with a colour for each direction.

    Returns:
        The keys to the kinds of line and dot, by their labels. Those to the colours are drawn in the chart.
    """
    axes.axhline(0, color="0.8", lw=0.8)
    for curves, colour in zip(chart.correlograms, _DIRECTION_COLOURS, strict=False):
        axes.plot(curves.separations, curves.of_field, color=colour, lw=1.5, label=curves.direction)
        axes.plot(curves.bins, curves.expected, color=colour, lw=1, ls="--", marker="_", ms=4)
        axes.plot(curves.bins, curves.of_data, "o", color=colour, ms=4, mec="0.1", mew=0.6)
    if len(chart.correlograms) > 1:
        axes.legend(loc="best", frameon=False, fontsize=8, handlelength=1)
    if chart.remark:
        axes.text(1, 0.98, chart.remark, ha="right", va="top", color="0.4", fontsize=8, transform=axes.transAxes)
    axes.set_xlim(left=0)
    axes.set_ylim(top=1.04)
    if all(curves.separations.dtype.kind == "i" for curves in chart.correlograms):
        axes.locator_params(axis="x", integer=True)
    _set_labels(axes, chart.axis_label, "Correlation")

    colour = _DIRECTION_COLOURS[0]
    return {
        "Model: the field, without noise": Line2D([], [], color=colour, lw=1.5),
        "Model: expected of the data, with noise and an estimated mean": Line2D([], [], color=colour, lw=1, ls="--"),
        "Data, less the estimated mean": Line2D([], [], ls="", marker="o", color=colour, ms=4, mec="0.1", mew=0.6),
    }
