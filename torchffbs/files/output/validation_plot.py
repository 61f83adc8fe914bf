"""The figure of a validation: predictions against hidden values, and how often intervals cover them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import NullFormatter, PercentFormatter, StrMethodFormatter
from numpy.typing import ArrayLike

from torchffbs.errors import InputError
from torchffbs.files.loading.observations import Observations
from torchffbs.files.notes import quiet
from torchffbs.files.output.angle_scale import AngleScale, choose_stretch
from torchffbs.files.output.figure_parts import (
    Stretch,
    save_figure,
    set_plain_text,
    set_title,
    stacked_figure,
    with_units,
)

_MOST_DOTS = 2000  # More would hide each other, and are counted in bins instead.
_BINS = 80  # along each axis, so that each is a few pixels wide


class ValidationPanel(NamedTuple):
    """What the figure of a validation shows of one variable.

    Attributes:
        observations: Supplies the variable's name and units.
        truth: `(m,)`, the hidden values.
        predicted: `(m,)`, their predictions.
        levels: The probabilities of central intervals.
        cover: The share of the hidden values inside each of them.
        title: The panel's title. Among several panels, the variable's name is put above it.
        scale: `linear`, `log`, `sqrt` or `angle`, for both axes of values.
    """

    observations: Observations
    truth: ArrayLike
    predicted: ArrayLike
    levels: ArrayLike
    cover: ArrayLike
    title: str
    scale: str = "linear"


@quiet()
def plot_validations(path: Path, panels: Sequence[ValidationPanel]) -> None:
    """Writes an image with a row for each variable: its predictions against hidden values, and its intervals' cover."""
    are_several = len(panels) > 1
    row_height = 4.4 if are_several else 5.0
    figure, rows = stacked_figure(width=10, heights=[row_height] * len(panels))
    for row, panel in zip(rows, panels, strict=True):
        _draw_validation(row, panel)
        set_title(row, f"{panel.observations.name}\n{panel.title}" if are_several else panel.title)
    save_figure(figure, path)


def _draw_validation(row: Figure | SubFigure, panel: ValidationPanel) -> None:
    """Draws predicted against hidden values, and beside them the cover of intervals against their nominal level."""
    observations = panel.observations
    truth, predicted = _finite_pairs(panel.truth, panel.predicted, "truth and predicted")
    levels, cover = _finite_pairs(panel.levels, panel.cover, "levels and cover")
    left, right = row.subplots(1, 2)

    stretch = choose_stretch(panel.scale, observations, truth)
    if isinstance(stretch, AngleScale):
        predicted = stretch.centred(predicted)
        truth = stretch.near(truth, predicted)
    _draw_predictions(left, truth, predicted, stretch)
    for axis, adjective in ((left.xaxis, "Hidden"), (left.yaxis, "Predicted")):
        label = with_units(f"{adjective} {observations.name}", observations.units)
        set_plain_text(axis.label, label, inches=4, fontsize=10)
    _draw_cover(right, levels, cover)

    for axes in (left, right):
        axes.set_box_aspect(1)
        axes.tick_params(labelsize=9)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)


def _finite_pairs(first: ArrayLike, second: ArrayLike, names: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns two vectors at the positions where both are finite. Errors call them `names`."""
    if np.ndim(first) != 1 or np.shape(first) != np.shape(second):
        raise InputError(f"{names} have shapes {np.shape(first)} and {np.shape(second)}; give two of one length.")
    pairs = np.array([first, second], float)
    is_finite = np.isfinite(pairs).all(axis=0)
    if not is_finite.any():
        raise InputError(f"{names} hold no pair of numbers; give at least one.")
    return pairs[0, is_finite], pairs[1, is_finite]


def _draw_predictions(axes: Axes, truth: np.ndarray, predicted: np.ndarray, stretch: Stretch) -> None:
    """Draws predictions against the truth, as dots or as counts in bins, with the line on which they are equal."""
    both = np.concatenate([truth, predicted])
    limits = stretch.limits(both.min(), both.max(), margin=0.04)
    axes.set_xscale("function", functions=(stretch.forward, stretch.inverse))
    axes.set_yscale("function", functions=(stretch.forward, stretch.inverse))
    count = len(truth)
    label = f"{count:,} hidden values" if count > 1 else "1 hidden value"
    if count <= _MOST_DOTS:
        area = np.clip(6000 / count, 9, 30)
        axes.scatter(truth, predicted, s=area, color="C0", alpha=0.6, lw=0, label=label)
    else:
        _draw_binned(axes, truth, predicted, stretch, limits=limits, label=f"Count, of {label}")
    axes.plot(limits, limits, color="C3", lw=1, ls="--", label="Perfect prediction")
    axes.set(xlim=limits, ylim=limits)
    low, high = limits
    for axis in (axes.xaxis, axes.yaxis):
        stretch.set_ticks(axis, low, high, count=6)


def _draw_binned(
    axes: Axes, truth: np.ndarray, predicted: np.ndarray, stretch: Stretch, *, limits: tuple[float, float], label: str
) -> None:
    """Draws how many pairs fall in each bin, with a colour bar. The bins are even along the stretched scale."""
    start, end = stretch.forward(np.array(limits))
    edge_positions = np.linspace(start, end, _BINS + 1)
    counts, _, _ = np.histogram2d(stretch.forward(predicted), stretch.forward(truth), bins=edge_positions)
    edges = stretch.inverse(edge_positions)
    norm = LogNorm(1, max(counts.max(), 10))
    mesh = axes.pcolormesh(edges, edges, np.where(counts, counts, np.nan), norm=norm, rasterized=True)

    bar_axes = axes.inset_axes((1.03, 0, 0.04, 1))
    bar = axes.figure.colorbar(mesh, cax=bar_axes, format=StrMethodFormatter("{x:,.0f}"))
    bar.set_label(label, fontsize=9)
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    bar.ax.tick_params(labelsize=9)


def _draw_cover(axes: Axes, levels: np.ndarray, cover: np.ndarray) -> None:
    """Draws the share of hidden values inside each central interval against the interval's nominal level."""
    order = levels.argsort()
    axes.plot([0, 1], [0, 1], color="0.3", lw=1, ls="--", label="Cover as promised")
    axes.plot(levels[order], cover[order], "o-", color="C0", ms=5, clip_on=False, label="Cover found")
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="Nominal level of the central interval", ylabel="Hidden values inside")
    axes.text(0.97, 0.03, "Intervals too narrow", ha="right", color="0.4", fontsize=9)
    axes.text(0.03, 0.97, "Intervals too wide", va="top", color="0.4", fontsize=9)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
