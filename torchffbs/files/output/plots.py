"""Figures of a field and its posterior."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchffbs.files.field import Field
from torchffbs.files.notes import quiet
from torchffbs.files.output.writing import output_path
from torchffbs.files.timeline import stamp_labels

_LAND = "0.72"
_SPREAD = "Standard deviation"


@quiet()
def plot_posterior(path: Path, field: Field, mean: np.ndarray, sd: np.ndarray, draw: np.ndarray | None) -> None:
    """Draws the data, mean, standard deviation and one draw, each ``(T, n)``, at a few steps.

    Stations also get time series, at the best, a middling and the worst observed of them.
    """
    panels = {"Data": field.values, "Posterior mean": mean, _SPREAD: sd}
    if draw is not None:
        panels["One draw"] = draw
    steps = choose_steps(field)
    width, height = _size(field, len(panels), len(steps))
    with_series = field.results.layout.places.x.ndim == 1 and len(mean) > 1
    figure = Figure(figsize=(width, height + 2.6 * with_series), layout="constrained")
    if with_series:
        parts = figure.add_gridspec(2, 1, height_ratios=[height, 2.6])
        top, bottom = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
        _draw_maps(top, field, panels, steps, [_SPREAD])
        _draw_series(bottom, field, np.asarray(mean), np.asarray(sd))
    else:
        _draw_maps(figure, field, panels, steps, [_SPREAD])
    _save(figure, path)


@quiet()
def plot_maps(
    path: Path,
    field: Field,
    panels: Mapping[str, np.ndarray],
    steps: Sequence[int],
    spreads: Sequence[str] = (),
) -> None:
    """Draws a column of maps for each ``(T, n)`` panel, and a row for each step.

    Panels share one colour scale, except those titled in ``spreads``, which share a second from zero.
    """
    figure = Figure(figsize=_size(field, len(panels), len(steps)), layout="constrained")
    _draw_maps(figure, field, panels, steps, spreads)
    _save(figure, path)


def choose_steps(field: Field) -> list[int]:
    """Returns a partly observed step from each third of the record, and the last forecast step."""
    recorded = field.results.layout.timeline.num_steps
    counts = np.isfinite(field.values[:recorded]).sum(axis=1)
    held = np.flatnonzero(counts)
    parts = np.array_split(held, min(3, len(held)))
    # Among steps that are equally observed, the middle one.
    steps = [
        int(part[np.lexsort((np.abs(part - part.mean()), np.abs(counts[part] - 0.6 * counts.max())))[0]])
        for part in parts
    ]
    return steps + ([len(field.values) - 1] if len(field.values) > recorded else [])


def _text(label: object) -> str:
    """Keeps a dollar sign from starting mathematics."""
    return str(label).replace("$", r"\$")


def _save(figure: Figure, path: Path) -> None:
    with output_path(path) as temporary:
        figure.savefig(temporary, dpi=130)


def _target_xy(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Returns the targets' coordinates, on the same side of the date line as the data."""
    places, targets = field.results.layout.places, field.results.targets
    if targets is None:
        return np.zeros(0), np.zeros(0)
    reference = targets.x.mean() if targets.x.ndim == 2 else targets.x
    turns = np.round((np.nanmean(places.x) - reference) / 360) if places.spherical else 0
    return targets.x + 360 * turns, targets.y


def _geometry(field: Field) -> tuple[float, float]:
    """Returns the length of a unit of y in units of x, and a map's height over its width."""
    places = field.results.layout.places
    x, y = (np.append(own, extra) for own, extra in zip((places.x, places.y), _target_xy(field), strict=True))
    width, height = np.nanmax(x) - np.nanmin(x), np.nanmax(y) - np.nanmin(y)
    middle = min(abs(np.nanmin(y) + height / 2), 75)
    aspect = 1 / np.cos(np.radians(middle)) if places.spherical else 1.0
    return aspect, aspect * height / width if width and height else 0.6


def _size(field: Field, columns: int, rows: int) -> tuple[float, float]:
    shape = float(np.clip(_geometry(field)[1], 0.3, 1.8))
    width = min(3.1, 2.8 / shape)
    return max(columns * width + 1.0, 6.0), rows * (width * shape + 0.08) + 1.6


def _scale(arrays: list[np.ndarray], from_zero: bool) -> ScalarMappable:
    values = np.concatenate([array[np.isfinite(array)] for array in arrays] or [np.zeros(0)])
    low, high = np.percentile(values, [0.5, 99.5]) if values.size else (0.0, 1.0)
    colours = colormaps["magma_r" if from_zero else "viridis"]
    return ScalarMappable(Normalize(0, 1.15 * high) if from_zero else Normalize(low, high), colours)


def _draw_maps(
    figure: Figure | SubFigure,
    field: Field,
    panels: Mapping[str, np.ndarray],
    steps: Sequence[int],
    spreads: Sequence[str],
) -> None:
    layout = field.results.layout
    shown = {title: np.asarray(array)[list(steps)] for title, array in panels.items()}
    grid = figure.subplots(len(steps), len(shown), sharex=True, sharey=True, squeeze=False)
    labels = stamp_labels(field.results.stamps[list(steps)])
    name = f"{field.name} ({field.units})" if field.units else field.name
    for is_spread in (False, True):
        columns = {column: title for column, title in enumerate(shown) if (title in spreads) == is_spread}
        scale = _scale([shown[title] for title in columns.values()], is_spread)
        for column, title in columns.items():
            grid[0, column].set_title(_text(title), fontsize=11)
            for axes, values in zip(grid[:, column], shown[title], strict=True):
                _draw_map(axes, field, values, scale)
        if columns:
            # One bar under the first run of neighbouring columns.
            run = [column for offset, column in enumerate(columns) if column - offset == min(columns)]
            bar = figure.colorbar(scale, ax=grid[:, run], location="bottom", aspect=18 * len(run), shrink=0.9, pad=0.02)
            bar.set_label(_text(field.units if is_spread else name), fontsize=9)
            bar.ax.tick_params(labelsize=8)
            bar.ax.locator_params(nbins=2 + 2 * len(run))
    aspect = _geometry(field)[0]
    for axes in grid.flat:
        axes.set_aspect(aspect, anchor="C")  # A colour bar moves the anchor of the maps above it.
        axes.tick_params(labelsize=8, length=2)
    if layout.axes.time is not None:
        for axes, step, label in zip(grid[:, 0], steps, labels, strict=True):
            axes.set_ylabel(label + ("\nforecast" if step >= layout.timeline.num_steps else ""), fontsize=10)
    for axis, letters in ((grid[0, 0].xaxis, "EW"), (grid[0, 0].yaxis, "NS")):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 5, 10]))
        if layout.places.spherical:
            axis.set_major_formatter(FuncFormatter(lambda value, _, letters=letters: _degrees(value, letters)))
    figure.suptitle(_text(layout.data.attrs.get("long_name", field.name)), fontsize=13)


def _degrees(value: float, letters: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°{'' if abs(value) in (0, 180) else letters[int(value < 0)]}"


def _draw_map(axes: Axes, field: Field, values: np.ndarray, scale: ScalarMappable) -> None:
    results, places = field.results, field.results.layout.places
    colours: dict = {"cmap": scale.cmap, "norm": scale.norm}

    def points(x: np.ndarray, y: np.ndarray, shown: np.ndarray, marker: str) -> None:
        size, gap = float(np.clip(4000 / len(x), 1, 45)), np.isnan(shown)
        style: dict = {"s": size, "marker": marker, "linewidths": 0.6 if size > 10 else 0, "zorder": 3}
        axes.scatter(x[gap], y[gap], facecolors="none", edgecolors="0.6", **style)
        axes.scatter(x[~gap], y[~gap], c=shown[~gap], edgecolors="0.15", **style, **colours)

    own = values[: len(results.cells)]
    x, y = places.x, places.y
    # A mesh needs every corner, and cannot cross the seam of a grid that surrounds a pole.
    if (
        x.ndim == 2
        and min(x.shape) > 1
        and np.isfinite(x + y).all()
        and np.abs(np.diff(x)).max() < (180 if places.spherical else np.inf)
    ):
        column = np.full(x.size, -1)
        column[results.cells] = np.arange(len(own))
        column = column[places.twin].reshape(x.shape)
        axes.pcolormesh(x, y, np.where(column < 0, 1, np.nan), cmap=ListedColormap([_LAND]), rasterized=True)
        axes.pcolormesh(x, y, np.where(column < 0, np.nan, own[column]), rasterized=True, **colours)
    else:
        points(x.flat[results.cells], y.flat[results.cells], own, "o")
    if results.targets is not None:
        x, y = _target_xy(field)
        if x.ndim == 2 and min(x.shape) > 1:
            axes.pcolormesh(x, y, values[results.target_columns].reshape(x.shape), rasterized=True, **colours)
        else:
            points(x.ravel(), y.ravel(), values[results.target_columns], "D")


def _draw_series(figure: SubFigure, field: Field, mean: np.ndarray, sd: np.ndarray) -> None:
    results, places = field.results, field.results.layout.places
    ranked = np.argsort(-np.isfinite(field.values[:, : len(results.cells)]).sum(axis=0), kind="stable")
    columns = list(dict.fromkeys(ranked[[0, len(ranked) // 2, -1]]))
    steps, ticks = np.arange(len(mean)), np.unique(np.linspace(0.1, 0.9, 3) * len(mean) // 1).astype(int)
    row = figure.subplots(1, len(columns), sharey=True, squeeze=False)[0]
    for axes, column in zip(row, columns, strict=True):
        centre, reach = mean[:, column], 1.645 * sd[:, column]
        axes.fill_between(steps, centre - reach, centre + reach, color="C0", alpha=0.25, lw=0, label="90% interval")
        axes.plot(steps, centre, color="C0", lw=1.2, label="Posterior mean")
        axes.plot(steps, field.values[:, column], ".", color="0.1", ms=4, label="Data")
        x, y = places.x.flat[results.cells[column]], places.y.flat[results.cells[column]]
        axes.set_title(
            f"{_degrees(y, 'NS')}, {_degrees(x, 'EW')}" if places.spherical else f"{x:g}, {y:g}", fontsize=10
        )
        axes.set_xticks(ticks, stamp_labels(results.stamps[ticks]))
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    row[0].set_ylabel(_text(field.units or field.name), fontsize=9)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
