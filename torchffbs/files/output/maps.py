"""Draws rows of maps: a mesh for a grid, dots for stations, and patches for places too many to tell apart."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import FuncNorm, ListedColormap, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.spatial import KDTree

from torchffbs.files.coordinates.places import embed
from torchffbs.files.coordinates.projection import is_rotated
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.figure_parts import Stretch, plain, with_units
from torchffbs.files.output.labels import degrees
from torchffbs.files.times.timeline import step_labels

_LAND = "0.72"
_MANY = 300  # More dots than this hide each other.
_METRES = ("m", "meter", "meters", "metre", "metres")


def maps_size(field: Observations, columns: int, rows: int) -> tuple[float, float]:
    """Returns the width and height, in inches, that the maps need."""
    shape = float(np.clip(_geometry(field)[1], 0.3, 1.8))
    width = min(3.1, 2.8 / shape)
    return max(columns * width + 1.0, 6.0), rows * (width * shape + 0.08) + 1.7


def draw_maps(
    figure: Figure | SubFigure,
    field: Observations,
    panels: Mapping[str, np.ndarray],
    steps: Sequence[int],
    spreads: Sequence[str],
    stretch: Stretch,
) -> None:
    """Draws a column for each panel and a row for each step, with a colour bar for each of the two scales."""
    shown = {title: np.asarray(array)[list(steps)] for title, array in panels.items()}
    grid = figure.subplots(len(steps), len(shown), sharex=True, sharey=True, squeeze=False)
    width, height = maps_size(field, len(shown), len(steps))
    width, height = (width - 1.0) / len(shown), (height - 1.7) / len(steps)
    patches = None if _is_mesh(field) or len(field.results.cells) <= _MANY else _patches(field)
    for is_spread in (False, True):
        columns = {column: title for column, title in enumerate(shown) if (title in spreads) == is_spread}
        if not columns:
            continue
        scale = _scale([shown[title] for title in columns.values()], is_spread, stretch)
        for column, title in columns.items():
            grid[0, column].title.set(**plain(title, width + 0.3, 11))
            for axes, values in zip(grid[:, column], shown[title], strict=True):
                _draw_map(axes, field, values, scale, patches)
        # One bar under the first run of neighbouring columns.
        run = [column for offset, column in enumerate(columns) if column - offset == min(columns)]
        bar = figure.colorbar(scale, ax=grid[:, run], location="bottom", aspect=18 * len(run), shrink=0.9, pad=0.02)
        label = with_units("sd" if is_spread else field.name, field.units)
        bar.ax.xaxis.label.set(**plain(label, width * len(run), 9))
        bar.ax.tick_params(labelsize=8)
        stretch.mark(bar.ax.xaxis, *bar.ax.get_xlim(), 2 + 2 * len(run) - (width < 2))
    _label_axes(grid, field, steps, width, height)


def _label_axes(grid: np.ndarray, field: Observations, steps: Sequence[int], width: float, height: float) -> None:
    layout, aspect = field.results.layout, _geometry(field)[0]
    for axes in grid.flat:
        axes.set_aspect(aspect, anchor="C")  # A colour bar moves the anchor of the maps above it.
        axes.tick_params(labelsize=8, length=2)
    names = []
    for axis, name, letters in ((grid[0, 0].xaxis, layout.axes.x, "EW"), (grid[0, 0].yaxis, layout.axes.y, "NS")):
        axis.set_major_locator(MaxNLocator(3 if width < 2.2 and letters == "EW" else 4, steps=[1, 2, 3, 5, 10]))
        if layout.places.spherical and not is_rotated(layout.data[layout.axes.x]):
            axis.set_major_formatter(FuncFormatter(lambda value, _, letters=letters: degrees(value, letters)))
            names.append("")
            continue
        units = str(layout.data[name].attrs.get("units", "")) if name in layout.data.coords else "cells"
        unit = 1000 if units.lower() in _METRES and np.ptp(axis.get_view_interval()) > 3000 else 1
        axis.set_major_formatter(FuncFormatter(lambda value, _, unit=unit: f"{round(value / unit, 9) + 0:.9g}"))
        names.append(with_units(name, "km" if unit > 1 else units))
    for axes in grid[-1]:
        axes.xaxis.label.set(**plain(names[0], width, 9))
    stamps, time = field.results.stamps, layout.axes.time
    for axes, step, label in zip(grid[:, 0], steps, step_labels(stamps, steps), strict=True):
        lines = [f"{time} {label}" if stamps.dtype.kind in "iuf" else label] * (time is not None)
        lines += ["forecast"] * (step >= layout.timeline.num_steps) + [names[1]] * bool(names[1])
        axes.yaxis.label.set(**plain("\n".join(lines), max(height, 0.9), 9))


def _target_xy(field: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Returns the targets' coordinates, on the same side of the date line as the data."""
    places, targets = field.results.layout.places, field.results.targets
    if targets is None:
        return np.zeros(0), np.zeros(0)
    reference = targets.x.mean() if targets.x.ndim == 2 else targets.x
    turns = np.round((np.nanmean(places.x) - reference) / 360) if places.spherical else 0
    return targets.x + 360 * turns, targets.y


def _geometry(field: Observations) -> tuple[float, float]:
    """Returns the length of a unit of y in units of x, and a map's height over its width."""
    places = field.results.layout.places
    x, y = (np.append(own, extra) for own, extra in zip((places.x, places.y), _target_xy(field), strict=True))
    width, height = np.nanmax(x) - np.nanmin(x), np.nanmax(y) - np.nanmin(y)
    middle = min(abs(np.nanmin(y) + height / 2), 75)
    aspect = 1 / np.cos(np.radians(middle)) if places.spherical else 1.0
    return aspect, aspect * height / width if width and height else 0.6


def _scale(arrays: list[np.ndarray], from_zero: bool, stretch: Stretch) -> ScalarMappable:
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = np.percentile(values, [0.5, 99.5]) if values.size else (0.0, 1.0)
    if low == high and values.size:  # Nearly all are equal, as in a dry hour.
        low, high = values.min(), values.max()
    if from_zero:  # A logarithm would spend its colours on the way up from zero.
        low, high = low if stretch.kind == "log" else 0, 1.15 * high or 1
    low, high = stretch.limits(low, high)
    norm = Normalize(low, high) if stretch.kind == "linear" else FuncNorm((stretch.forward, stretch.inverse), low, high)
    # The palest end of magma is lost on white.
    colours = ListedColormap(colormaps["magma_r"](np.linspace(0.07, 1, 256))) if from_zero else colormaps["viridis"]
    return ScalarMappable(norm, colours)


def _is_mesh(field: Observations) -> bool:
    """A mesh needs every corner, and cannot cross the seam of a grid that surrounds a pole."""
    places = field.results.layout.places
    if places.x.ndim != 2 or min(places.x.shape) < 2 or not np.isfinite(places.x + places.y).all():
        return False
    return not places.spherical or max(np.abs(np.diff(places.x, axis=axis)).max() for axis in (0, 1)) < 180


def _patches(field: Observations) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Returns the axes of an image, and each pixel's nearest column; -1 where no place is near."""
    places, cells = field.results.layout.places, field.results.cells
    x, y = places.x.flat[cells], places.y.flat[cells]
    if not np.ptp(x) or not np.ptp(y):
        return None
    across, up = np.linspace(x.min(), x.max(), 300), np.linspace(y.min(), y.max(), 300)
    tree, (pixel_x, pixel_y) = KDTree(field.locations[: len(cells)]), np.meshgrid(across, up)
    spacing = np.median(tree.query(tree.data[:: 1 + len(cells) // 2000], k=[9])[0])
    reach = max((1.5 if places.x.ndim == 1 else 1) * spacing, 0.01 * np.ptp(tree.data, axis=0).max())
    distance, nearest = tree.query(embed(pixel_x, pixel_y, places.spherical), distance_upper_bound=reach)
    return across, up, np.where(np.isfinite(distance), nearest, -1)


def _draw_map(
    axes: Axes, field: Observations, values: np.ndarray, scale: ScalarMappable, patches: tuple | None
) -> None:
    results, places = field.results, field.results.layout.places
    colours: dict = {"cmap": scale.cmap, "norm": scale.norm, "rasterized": True}

    def points(x: np.ndarray, y: np.ndarray, shown: np.ndarray, marker: str) -> None:
        known, few = ~np.isnan(shown), len(x) <= _MANY
        size = float(np.clip(4000 / len(x), 16, 45) if few else np.clip(8000 / max(known.sum(), 1), 2, 20))
        style: dict = {"s": size, "marker": marker, "linewidths": 0.6 * few, "zorder": 3}
        if few and not is_soundings(field):
            axes.scatter(x[~known], y[~known], facecolors="none", edgecolors="0.6", **style)
        axes.scatter(x[known], y[known], c=shown[known], edgecolors="0.15", **style, **colours)

    own, (target_x, target_y) = values[: len(results.cells)], _target_xy(field)
    on_grid = target_x.ndim == 2 and min(target_x.shape) > 1
    if _is_mesh(field):
        column = np.full(places.x.size, -1)
        column[results.cells] = np.arange(len(own))
        column = column[places.twin].reshape(places.x.shape)
        land = np.where(column < 0, 1, np.nan)
        axes.pcolormesh(places.x, places.y, land, cmap=ListedColormap([_LAND]), rasterized=True)
        axes.pcolormesh(places.x, places.y, np.where(column < 0, np.nan, own[column]), **colours)
    elif patches is None or np.isnan(own).mean() > (0.5 if places.x.ndim == 2 else 0):
        points(places.x.flat[results.cells], places.y.flat[results.cells], own, "o")
    elif not on_grid or np.isnan(values[results.target_columns]).any():
        across, up, column = patches
        axes.pcolormesh(across, up, np.where(column < 0, np.nan, own[column]), **colours)
    if on_grid:
        axes.pcolormesh(target_x, target_y, values[results.target_columns].reshape(target_x.shape), **colours)
    elif target_x.size:
        points(target_x.ravel(), target_y.ravel(), values[results.target_columns], "D")


def is_soundings(field: Observations) -> bool:
    """Whether most places that are seen at all are seen at only one of several steps."""
    seen = np.isfinite(field.values).sum(axis=0)
    return field.results.layout.timeline.num_steps > 1 and 2 * int((seen == 1).sum()) > int((seen > 0).sum())
