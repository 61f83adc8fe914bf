"""The look that the experiments' charts share."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from torch import Tensor

# The paper's red, blue and black, in shades that stay apart for colour-blind readers.
COLOURS = {"scalable": "#d55e00", "low_rank": "#0072b2", "standard": "black", "exact": "#009e73"}


def new_figure(width: float = 7.0, height: float = 4.0) -> Figure:
    """Return a figure of this size in inches, which needs no display."""
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def plain_log_ticks(axes: Axes) -> None:
    """Label a logarithmic y axis with plain numbers, also where it spans less than a decade."""
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.minorticks_off()


def plot_ratios(path: Path, ratios: Mapping[str, Tensor], label: str) -> None:
    """Draw each method's ratio `(T,)` against time, with `label` on the y axis."""
    figure = new_figure()
    axes = figure.subplots()
    axes.axhline(1, color="grey", linewidth=0.8)
    for method, ratio in ratios.items():
        steps = range(1, len(ratio) + 1)
        axes.plot(steps, ratio.tolist(), "o-", ms=3, color=COLOURS[method], label=method)
    axes.set(xlabel="time step", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    figure.savefig(path)
