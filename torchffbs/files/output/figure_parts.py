"""What all figures share: labels that hold a user's text, stretched scales, legends, stacked parts, and saving."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from torchffbs.files.output.writing import output_path

_POINTS_PER_INCH = 72
_CHARACTER_WIDTH = 0.62  # of a typical character, as a share of the font size
_LEGEND_FONTSIZE = 9
_LEGEND_CHARACTER_WIDTH = 0.53  # as a share of the font size; a legend's words are nearly all in lower case
_LEGEND_KEY_WIDTH = 4.8  # font sizes, for an entry's mark and the space round it
_SHORTEST_LINE = 8  # characters, so that a label on a narrow panel can still be read
_MOST_LINES = 3  # into which a line is wrapped, so that a long name does not crowd out the picture


@dataclass(frozen=True)
class Stretch:
    """The scale of an axis or of a colour bar.

    Attributes:
        kind: `linear`, `log` or `sqrt`.
        knee: The value below which the logarithm turns linear, so that zeros show.
    """

    kind: str = "linear"
    knee: float = 1.0

    @classmethod
    def for_values(cls, kind: str, values: np.ndarray) -> "Stretch":
        """Returns a scale whose knee lies under `values`, or among the least positive ones if some are not positive."""
        if kind != "log":
            return cls(kind)
        positive = values[values > 0]
        if not len(positive):
            return cls(kind)
        if np.any(values <= 0):
            return cls(kind, knee=float(np.percentile(positive, 5)))
        return cls(kind, knee=float(positive.min() / 4))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Returns the positions of values along the scale."""
        if self.kind == "sqrt":
            return np.sign(values) * np.sqrt(np.abs(values))
        if self.kind == "log":
            return np.arcsinh(values / self.knee)
        return values

    def inverse(self, positions: np.ndarray) -> np.ndarray:
        """Returns the values at positions along the scale."""
        if self.kind == "sqrt":
            return positions * np.abs(positions)
        if self.kind == "log":
            return self.knee * np.sinh(positions)
        return positions

    def limits(self, low: float, high: float, margin: float = 0.0) -> tuple[float, float]:
        """Widens a range by the share `margin` of its length on the scale, and gives a single value some room."""
        ends = self.forward(np.array([low, high], float))
        start, end = ends
        room_for_one_value = 0.05 * abs(start) or 0.5
        room = margin * (end - start) if end > start else room_for_one_value
        low, high = self.inverse(ends + np.array([-room, room]))
        return float(low), float(high)

    def set_ticks(self, axis: Axis, low: float, high: float, count: int) -> None:
        """Puts about `count` round numbers on an axis, evenly along the scale."""
        axis.set_minor_locator(NullLocator())
        is_nearly_linear = self.kind == "linear" or 0 < high < 5 * low
        if is_nearly_linear:
            axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]))
            return
        axis.set_major_locator(FixedLocator(self._round_ticks(low, high, count)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))

    def _round_ticks(self, low: float, high: float, count: int) -> list[float]:
        """Returns round numbers in a range, taking the roundest first and skipping those that would crowd them."""
        top_exponent = np.floor(np.log10(max(abs(low), abs(high))))
        powers_of_ten = 10.0 ** (top_exponent - np.arange(12))
        positive_candidates = np.outer([1, 5, 2, 3], powers_of_ten).ravel()
        least_gap = np.ptp(self.forward(np.array([low, high]))) / (count + 2)
        ticks: list[float] = []
        for candidate in (0.0, *positive_candidates, *-positive_candidates):
            if not low <= candidate <= high:
                continue
            gaps = np.diff(self.forward(np.sort([*ticks, candidate])))
            if np.all(gaps > least_gap):
                ticks.append(candidate)
        return sorted(ticks)


def set_plain_text(text: Text, label: object, inches: float, fontsize: float) -> None:
    """Shows a user's label in `text`, never read as mathematics, and wrapped to a width in inches."""
    characters = int(inches * _POINTS_PER_INCH / (_CHARACTER_WIDTH * fontsize))
    width = max(characters, _SHORTEST_LINE)
    lines = str(label).split("\n")
    wrapped = [textwrap.fill(line, width, max_lines=_MOST_LINES, placeholder="…") for line in lines]
    text.set(text="\n".join(wrapped), fontsize=fontsize, parse_math=False)


def with_units(name: object, units: object) -> str:
    """Returns a label such as `sst (K)`. The units 1 are those of a pure number, and are left out."""
    return str(name) if str(units) in ("", "1") else f"{name} ({units})"


def stacked_figure(width: float, heights: Sequence[float]) -> tuple[Figure, list[Figure | SubFigure]]:
    """Returns a figure and its parts, one under another, with sizes in inches. A single part is the figure itself."""
    figure = Figure(figsize=(width, sum(heights)), layout="constrained")
    if len(heights) == 1:
        return figure, [figure]
    # The space between panels is a share of the whole figure's height, and would grow with the number of parts.
    figure.set_layout_engine("constrained", hspace=0.02 / len(heights))
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    return figure, [figure.add_subfigure(rows[row], edgecolor="0.75", linewidth=1) for row in range(len(heights))]


def set_title(part: Figure | SubFigure, title: str) -> None:
    """Gives a figure, or a part of one, its title."""
    width = part.bbox.width / part.dpi
    set_plain_text(part.suptitle(""), title, inches=width - 0.4, fontsize=13)


def labelled_artists(panels: Iterable[Axes]) -> dict[str, Artist]:
    """Returns something that is drawn under each label of some panels, in the order of first use."""
    artists: dict[str, Artist] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        artists.update(zip(labels, handles, strict=True))
    return artists


def draw_legend(part: Figure | SubFigure, artists: Mapping[str, Artist]) -> None:
    """Draws a legend of artists by their labels, at the foot of a figure or a part, in as few lines as fit."""
    if not artists:
        return
    labels = list(artists)
    room = part.bbox.width / part.dpi * _POINTS_PER_INCH / _LEGEND_FONTSIZE
    columns = len(labels)
    while columns > 1 and _legend_width(labels, columns) > room:
        columns -= 1
    handles = list(artists.values())
    legend = part.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=_LEGEND_FONTSIZE
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _legend_width(labels: Sequence[str], columns: int) -> float:
    """Returns about how wide a legend with so many columns is, in font sizes."""
    lengths = np.array([len(label) for label in labels])
    longest = [column.max() for column in np.array_split(lengths, columns)]
    return _LEGEND_CHARACTER_WIDTH * sum(longest) + _LEGEND_KEY_WIDTH * columns


def save_figure(figure: Figure, path: Path, dpi: int = 130) -> None:
    """Writes a figure as an image, with so many pixels to the inch."""
    with output_path(path) as temporary:
        figure.savefig(temporary, dpi=dpi)
