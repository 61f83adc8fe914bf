"""The figure of a validation: predictions against hidden values, and how often intervals cover them."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter, StrMethodFormatter
from numpy.typing import ArrayLike

from torchffbs.errors import InputError
from torchffbs.files.loading.observations import Observations
from torchffbs.files.notes import quiet
from torchffbs.files.output.figure_parts import Stretch, plain, save, with_units

_MOST_DOTS = 2000


@quiet()
def plot_validation(
    path: Path,
    field: Observations,
    truth: ArrayLike,
    predicted: ArrayLike,
    levels: ArrayLike,
    cover: ArrayLike,
    title: str,
    scale: str = "linear",
) -> None:
    """Draws predicted against hidden values, and the cover of intervals against their nominal level.

    Args:
        path: The image to write.
        field: Supplies the variable's name and units.
        truth: ``(m,)``, the hidden values.
        predicted: ``(m,)``, their predictions.
        levels: The probabilities of central intervals.
        cover: The share of the hidden values inside each of them.
        title: The figure's title.
        scale: ``linear``, ``log`` or ``sqrt``, for both axes of values.
    """
    pairs, shares = _paired(truth, predicted, "truth and predicted"), _paired(levels, cover, "levels and cover")
    figure = Figure(figsize=(10, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_pairs(left, pairs, Stretch.suiting(scale, pairs[0]))
    for axis, what in ((left.xaxis, "Hidden"), (left.yaxis, "Predicted")):
        axis.label.set(**plain(with_units(f"{what} {field.name}", field.units), 4, 10))

    right.plot([0, 1], [0, 1], color="0.3", lw=1, ls="--", label="Cover as promised")
    right.plot(*shares[:, shares[0].argsort()], "o-", color="C0", ms=5, clip_on=False, label="Cover found")
    right.set(xlim=(0, 1), ylim=(0, 1), xlabel="Nominal level of the central interval", ylabel="Hidden values inside")
    right.text(0.97, 0.03, "Intervals too narrow", ha="right", color="0.4", fontsize=9)
    right.text(0.03, 0.97, "Intervals too wide", va="top", color="0.4", fontsize=9)
    for axis in (right.xaxis, right.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    for axes in (left, right):
        axes.set_box_aspect(1)
        axes.tick_params(labelsize=9)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
    save(figure, path, title)


def _paired(first: ArrayLike, second: ArrayLike, names: str) -> np.ndarray:
    """Returns the finite pairs, as two rows."""
    if np.ndim(first) != 1 or np.shape(first) != np.shape(second):
        raise InputError(f"{names} have shapes {np.shape(first)} and {np.shape(second)}; give two of one length.")
    pairs = np.array([first, second], float)
    if not (finite := np.isfinite(pairs).all(axis=0)).any():
        raise InputError(f"{names} hold no pair of numbers; give at least one.")
    return pairs[:, finite]


def _draw_pairs(axes: Axes, pairs: np.ndarray, stretch: Stretch) -> None:
    limits, count = stretch.limits(pairs.min(), pairs.max(), 0.04), pairs.shape[1]
    axes.set_xscale("function", functions=(stretch.forward, stretch.inverse))
    axes.set_yscale("function", functions=(stretch.forward, stretch.inverse))
    label = f"{count:,} hidden value{'s' * (count > 1)}"
    if count <= _MOST_DOTS:
        axes.scatter(pairs[0], pairs[1], s=np.clip(6000 / count, 9, 30), color="C0", alpha=0.6, lw=0, label=label)
    else:
        (low, high), (hidden, predicted) = stretch.forward(np.array(limits)), stretch.forward(pairs)
        edges = np.linspace(low, high, 81)
        counts = np.histogram2d(predicted, hidden, bins=edges)[0]
        edges, norm = stretch.inverse(edges), LogNorm(1, max(counts.max(), 10))
        mesh = axes.pcolormesh(edges, edges, np.where(counts, counts, np.nan), norm=norm, rasterized=True)
        bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)), format=StrMethodFormatter("{x:,.0f}"))
        bar.set_label(f"Count, of {label}", fontsize=9)
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
        bar.ax.tick_params(labelsize=9)
    axes.plot(limits, limits, color="C3", lw=1, ls="--", label="1:1")
    axes.set(xlim=limits, ylim=limits)
    for axis in (axes.xaxis, axes.yaxis):
        stretch.mark(axis, *limits, 6)
