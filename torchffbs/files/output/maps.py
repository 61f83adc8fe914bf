"""Draws rows of maps: a mesh for a grid, dots for stations, and patches for places too many to tell apart."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import FuncNorm, ListedColormap, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.angle_scale import AngleScale
from torchffbs.files.output.figure_parts import Stretch, draw_legend, set_plain_text, with_units
from torchffbs.files.output.labels import angle_label, has_numeric_times
from torchffbs.files.output.left_out import NO_OUTLIERS, OUTLIER_COLOUR, LeftOut
from torchffbs.files.output.map_geometry import Patches, find_patches, forms_mesh, map_proportions, target_coordinates
from torchffbs.files.output.result_coordinates import has_true_degrees
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.times.timeline import step_labels

_MASKED_COLOUR = "0.72"  # a grey, which tells masked cells from the white gaps
_MOST_DOTS = 300  # More dots than this hide each other.
_METRES = ("m", "meter", "meters", "metre", "metres")
_LABELS_WIDTH = 1.0  # inches beside the maps, for the rows' labels
_LABELS_HEIGHT = 2.0  # inches above and below the maps, for the titles, the colour bars and the legend


class Size(NamedTuple):
    """A width and a height, in inches."""

    width: float
    height: float


def maps_size(observations: Observations, columns: int, rows: int) -> Size:
    """Returns the size that so many columns and rows of maps need, with their labels."""
    proportions = map_proportions(observations.results)
    height_over_width = float(np.clip(proportions.height_over_width, 0.3, 1.8))
    map_width = min(3.1, 2.8 / height_over_width)
    row_height = map_width * height_over_width + 0.08
    return Size(width=max(columns * map_width + _LABELS_WIDTH, 6.0), height=rows * row_height + _LABELS_HEIGHT)


def draw_maps(
    figure: Figure | SubFigure,
    observations: Observations,
    panels: Mapping[str, np.ndarray],
    steps: Sequence[int],
    spreads: Sequence[str],
    stretch: Stretch,
    outliers: LeftOut = NO_OUTLIERS,
) -> None:
    """Draws a column of maps for each panel, a row for each step, and a legend of their marks.

    Args:
        figure: Where to draw.
        observations: The data, which give the places and the labels.
        panels: `(T, n)` arrays by their titles.
        steps: The steps to show.
        spreads: The titles of the panels that hold standard deviations. They share one colour bar, and the other
            panels share another.
        stretch: The scale of the colours.
        outliers: The values to cross out on the first panel's maps.
    """
    results = observations.results
    titles = list(panels)
    shown = [np.asarray(array)[list(steps)] for array in panels.values()]
    grid = figure.subplots(len(steps), len(titles), sharex=True, sharey=True, squeeze=False)
    whole_size = maps_size(observations, len(titles), len(steps))
    map_size = Size(
        width=(whole_size.width - _LABELS_WIDTH) / len(titles),
        height=(whole_size.height - _LABELS_HEIGHT) / len(steps),
    )
    patches = _patches_if_needed(observations)
    marks: dict[str, Artist] = {}

    for is_spread in (False, True):
        columns = [column for column, title in enumerate(titles) if (title in spreads) == is_spread]
        if not columns:
            continue
        # The spread of a direction is an amount, which does not come round to zero again.
        scale = Stretch() if is_spread and isinstance(stretch, AngleScale) else stretch
        colours = _colour_scale([shown[column] for column in columns], is_spread, scale)
        for column in columns:
            set_plain_text(grid[0, column].title, titles[column], inches=map_size.width + 0.3, fontsize=11)
            for axes, values in zip(grid[:, column], shown[column], strict=True):
                marks |= _draw_map(axes, observations, values, colours, patches)
        label = with_units("sd" if is_spread else observations.name, observations.units)
        maps_above_bar = grid[:, _first_run(columns)]
        _draw_colour_bar(figure, maps_above_bar, colours, label=label, stretch=scale, map_width=map_size.width)
    for axes, step in zip(grid[:, 0], steps, strict=True):
        marks |= _draw_outliers(axes, outliers.some(outliers.steps == step))
    _label_coordinates(grid, results, map_size)
    _label_rows(grid[:, 0], results, steps, map_size)
    draw_legend(figure, marks)


def draw_one_map(
    axes: Axes, observations: Observations, values: np.ndarray, colours: ScalarMappable, size: Size
) -> dict[str, Artist]:
    """Draws `(n,)` values that belong to no step, in a panel of some size. Returns its marks, for a legend."""
    marks = _draw_map(axes, observations, values, colours, _patches_if_needed(observations))
    _label_coordinates(np.array([[axes]]), observations.results, size)
    return marks


def is_soundings(observations: Observations) -> bool:
    """Whether most places that are seen at all are seen at only one of several steps, as along a ship's track."""
    if observations.results.arrangement.timeline.num_steps == 1:
        return False
    times_seen = np.isfinite(observations.values).sum(axis=0)
    seen_once = int((times_seen == 1).sum())
    seen_at_all = int((times_seen > 0).sum())
    return 2 * seen_once > seen_at_all


def _patches_if_needed(observations: Observations) -> Patches | None:
    """Returns the patches round places that form no mesh and are too many for dots."""
    results = observations.results
    needs_patches = not forms_mesh(results.arrangement.places) and len(results.cells) > _MOST_DOTS
    return find_patches(observations) if needs_patches else None


def _first_run(columns: list[int]) -> list[int]:
    """Returns the leading neighbours among increasing columns: `[0, 1]` of `[0, 1, 3]`."""
    return [column for offset, column in enumerate(columns) if column == columns[0] + offset]


def _colour_scale(arrays: list[np.ndarray], is_spread: bool, stretch: Stretch) -> ScalarMappable:
    """Returns colours that cover nearly all values of some arrays. For sds they start at zero, unless they are logs."""
    if isinstance(stretch, AngleScale):
        return stretch.colours()
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = 0.0, 1.0
    if values.size:
        low, high = np.percentile(values, [0.5, 99.5])
        if low == high:  # Nearly all are equal, as in a dry hour.
            low = values.min()
            high = values.max()

    colour_map = colormaps["viridis"]
    if is_spread:
        if stretch.kind != "log":  # A logarithm would spend its colours on the way up from zero.
            low = 0
        high = 1.15 * high or 1
        # The palest end of magma is lost on white.
        colour_map = ListedColormap(colormaps["magma_r"](np.linspace(0.07, 1, 256)))

    low, high = stretch.limits(low, high)
    if stretch.kind == "linear":
        return ScalarMappable(Normalize(low, high), colour_map)
    return ScalarMappable(FuncNorm((stretch.forward, stretch.inverse), low, high), colour_map)


def _draw_colour_bar(
    figure: Figure | SubFigure,
    maps: np.ndarray,
    colours: ScalarMappable,
    *,
    label: str,
    stretch: Stretch,
    map_width: float,
) -> None:
    """Draws one colour bar under a `(rows, columns)` block of maps."""
    columns = maps.shape[1]
    bar = figure.colorbar(colours, ax=maps, location="bottom", aspect=18 * columns, shrink=0.9, pad=0.02)
    set_plain_text(bar.ax.xaxis.label, label, inches=map_width * columns, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    tick_count = 2 + 2 * columns
    if map_width < 2:
        tick_count -= 1
    low, high = bar.ax.get_xlim()
    stretch.set_ticks(bar.ax.xaxis, low, high, tick_count)


def _draw_map(
    axes: Axes, observations: Observations, values: np.ndarray, colours: ScalarMappable, patches: Patches | None
) -> dict[str, Artist]:
    """Draws the `(n,)` values of one step: first those at the input's places, then those at the places of `at`.

    Returns:
        A key for each kind of mark on the map, by its label in the legend.
    """
    results = observations.results
    places = results.arrangement.places
    input_values = values[: len(results.cells)]
    target_values = values[results.target_columns]
    target_x, target_y = target_coordinates(results)
    targets_form_grid = target_x.ndim == 2 and min(target_x.shape) > 1
    # Patches suit a grid that is mostly seen, but scattered places only if all of them are.
    most_missing = 0.5 if places.x.ndim == 2 else 0

    marks: dict[str, Artist] = {}
    if forms_mesh(places):
        marks |= _draw_mesh(axes, results, input_values, colours)
    elif patches is None or np.isnan(input_values).mean() > most_missing:
        x = places.x.flat[results.cells]
        y = places.y.flat[results.cells]
        marks |= _draw_dots(axes, observations, input_values, colours, x=x, y=y, marker="o", noun="Place of the data")
    elif not targets_form_grid or np.isnan(target_values).any():  # A full grid of targets takes the patches' place.
        image = np.where(patches.nearest < 0, np.nan, input_values[patches.nearest])
        axes.pcolormesh(patches.x, patches.y, image, **_colour_style(colours))
        if np.isnan(image).any():
            marks["No value near"] = _area_key("white")

    if targets_form_grid:
        axes.pcolormesh(target_x, target_y, target_values.reshape(target_x.shape), **_colour_style(colours))
    elif target_x.size:
        x = target_x.ravel()
        y = target_y.ravel()
        marks |= _draw_dots(axes, observations, target_values, colours, x=x, y=y, marker="D", noun="Place asked for")
    return marks


def _area_key(colour: str) -> Patch:
    """Returns the legend's key for areas of one colour."""
    return Patch(facecolor=colour, edgecolor="0.4", linewidth=0.6)


def _dot_key(marker: str, fill: str, outline: str) -> Line2D:
    """Returns the legend's key for dots of one kind."""
    return Line2D([], [], linestyle="", marker=marker, markerfacecolor=fill, markeredgecolor=outline, mew=0.6)


def _draw_outliers(axes: Axes, outliers: LeftOut) -> dict[str, Artist]:
    """Crosses out the places of some outliers. Returns the mark by its label, if there are any."""
    if not len(outliers.x):
        return {}
    area = float(np.clip(1000 / len(outliers.x), 20, 55))  # Many large crosses would hide the data.
    crosses = axes.scatter(
        outliers.x, outliers.y, s=area, marker="X", color=OUTLIER_COLOUR, edgecolors="white", linewidths=0.6, zorder=4
    )
    return {outliers.label: crosses}


def _colour_style(colours: ScalarMappable) -> dict[str, Any]:
    """Returns the arguments that make a mesh or dots use a colour scale."""
    return {"cmap": colours.cmap, "norm": colours.norm, "rasterized": True}


def _draw_mesh(axes: Axes, results: ResultLayout, values: np.ndarray, colours: ScalarMappable) -> dict[str, Artist]:
    """Draws a value for each modelled cell of the input's grid, and the masked cells in grey. Returns their keys."""
    places = results.arrangement.places
    columns = np.full(places.x.size, -1)
    columns[results.cells] = np.arange(len(values))
    columns = columns[places.twin].reshape(places.x.shape)
    is_masked = columns < 0
    grey = ListedColormap([_MASKED_COLOUR])
    marks: dict[str, Artist] = {}
    if np.isnan(values).any():
        marks["No value"] = _area_key("white")
    if is_masked.any():
        marks["Masked"] = _area_key(_MASKED_COLOUR)
        axes.pcolormesh(places.x, places.y, np.where(is_masked, 1, np.nan), cmap=grey, rasterized=True)
    axes.pcolormesh(places.x, places.y, np.where(is_masked, np.nan, values[columns]), **_colour_style(colours))
    return marks


def _draw_dots(
    axes: Axes,
    observations: Observations,
    values: np.ndarray,
    colours: ScalarMappable,
    *,
    x: np.ndarray,
    y: np.ndarray,
    marker: str,
    noun: str,
) -> dict[str, Artist]:
    """Draws a coloured dot for each value. Among few places, a station without a value gets a hollow one.

    Returns:
        The keys of the dots by their labels, which call each place by the `noun`.
    """
    is_known = ~np.isnan(values)
    are_few = len(x) <= _MOST_DOTS
    if are_few:
        area = np.clip(4000 / len(x), 16, 45)
        outline_width = 0.6
    else:
        area = np.clip(8000 / max(is_known.sum(), 1), 2, 20)
        outline_width = 0.0
    style: dict[str, Any] = {"s": float(area), "marker": marker, "linewidths": outline_width, "zorder": 3}
    marks: dict[str, Artist] = {}
    if is_known.any():
        marks[noun] = _dot_key(marker, fill="0.55", outline="0.15")
    if are_few and not is_soundings(observations):
        if not is_known.all():
            marks[f"{noun}, with no value"] = _dot_key(marker, fill="none", outline="0.6")
        axes.scatter(x[~is_known], y[~is_known], facecolors="none", edgecolors="0.6", **style)
    axes.scatter(x[is_known], y[is_known], c=values[is_known], edgecolors="0.15", **style, **_colour_style(colours))
    return marks


def _label_coordinates(grid: np.ndarray, results: ResultLayout, map_size: Size) -> None:
    """Gives a grid of maps their aspect, their ticks and the names of their coordinates."""
    arrangement = results.arrangement
    aspect = map_proportions(results).aspect
    for axes in grid.flat:
        axes.set_aspect(aspect, anchor="C")  # A colour bar moves the anchor of the maps above it.
        axes.tick_params(labelsize=8, length=2)

    first_map = grid[0, 0]  # The others share its ticks.
    x_intervals = 3 if map_size.width < 2.2 else 4
    x_label = _set_coordinate_ticks(first_map.xaxis, arrangement, arrangement.axes.x, "EW", intervals=x_intervals)
    y_label = _set_coordinate_ticks(first_map.yaxis, arrangement, arrangement.axes.y, "NS", intervals=4)
    for axes in grid[-1]:
        set_plain_text(axes.xaxis.label, x_label, inches=map_size.width, fontsize=9)
    for axes in grid[:, 0]:
        set_plain_text(axes.yaxis.label, y_label, inches=max(map_size.height, 0.9), fontsize=9)


def _label_rows(first_maps: np.ndarray, results: ResultLayout, steps: Sequence[int], map_size: Size) -> None:
    """Puts each row's time before the label of its first map."""
    arrangement = results.arrangement
    time_name = arrangement.axes.time
    for axes, step, time in zip(first_maps, steps, step_labels(results.stamps, steps), strict=True):
        lines = []
        if time_name is not None:
            lines.append(f"{time_name} {time}" if has_numeric_times(results) else time)
        if step >= arrangement.timeline.num_steps:
            lines.append("forecast")
        if y_label := axes.get_ylabel():
            lines.append(y_label)
        set_plain_text(axes.yaxis.label, "\n".join(lines), inches=max(map_size.height, 0.9), fontsize=9)


def _set_coordinate_ticks(axis: Axis, arrangement: Arrangement, name: str, letters: str, intervals: int) -> str:
    """Puts ticks on the axis of the coordinate `name`, and returns its label.

    The label is empty for longitude and latitude, whose ticks carry the `letters` `EW` or `NS`.
    """
    axis.set_major_locator(MaxNLocator(intervals, steps=[1, 2, 3, 5, 10]))
    if has_true_degrees(arrangement):
        axis.set_major_formatter(FuncFormatter(lambda value, _: angle_label(value, letters)))
        return ""

    data = arrangement.data
    units = str(data[name].attrs.get("units", "")) if name in data.coords else "cells"
    divisor = 1
    if units.lower() in _METRES and np.ptp(axis.get_view_interval()) > 3000:
        units = "km"
        divisor = 1000
    # Adding zero turns -0 into 0.
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value / divisor, 9) + 0:.9g}"))
    return with_units(name, units)
