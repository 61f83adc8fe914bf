"""What all figures share: labels that hold a user's text, stretched scales, and saving."""

import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from torchffbs.errors import InputError
from torchffbs.files.output.writing import output_path


@dataclass(frozen=True)
class Stretch:
    """A ``linear``, ``log`` or ``sqrt`` scale. The logarithm turns linear below ``knee``, so that zeros show."""

    kind: str = "linear"
    knee: float = 1.0

    @classmethod
    def suiting(cls, kind: str, values: np.ndarray) -> "Stretch":
        """Puts the knee under the positive values, or among the least of them if there are others."""
        if kind not in ("linear", "log", "sqrt"):
            raise InputError(f"scale={kind} is not known; use linear, log or sqrt.")
        if kind != "log" or not len(positive := values[values > 0]):
            return cls(kind)
        return cls(kind, float(np.percentile(positive, 5) if np.any(values <= 0) else positive.min() / 4))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Returns positions along the scale."""
        if self.kind == "sqrt":
            return np.sign(values) * np.sqrt(np.abs(values))
        return np.arcsinh(values / self.knee) if self.kind == "log" else values

    def inverse(self, positions: np.ndarray) -> np.ndarray:
        """Returns the values at positions."""
        if self.kind == "sqrt":
            return positions * np.abs(positions)
        return self.knee * np.sinh(positions) if self.kind == "log" else positions

    def limits(self, low: float, high: float, margin: float = 0.0) -> tuple[float, float]:
        """Widens a range by a share of its length on the scale, and gives a single value some room."""
        ends = self.forward(np.array([low, high], float))
        room = margin * (ends[1] - ends[0]) if ends[1] > ends[0] else 0.05 * abs(ends[0]) or 0.5
        low, high = self.inverse(ends + np.array([-room, room]))
        return float(low), float(high)

    def mark(self, axis: Axis, low: float, high: float, count: int) -> None:
        """Puts about ``count`` round numbers on the axis, evenly along the scale."""
        axis.set_minor_locator(NullLocator())
        if self.kind == "linear" or 0 < high < 5 * low:
            axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]))
            return
        powers = 10.0 ** (np.floor(np.log10(max(abs(low), abs(high)))) - np.arange(12))
        offered = np.outer([1, 5, 2, 3], powers).ravel()
        span, ticks = np.ptp(self.forward(np.array([low, high]))), list[float]()
        for tick in (0.0, *offered, *-offered):
            if low <= tick <= high and np.all(np.diff(self.forward(np.sort([*ticks, tick]))) > span / (count + 2)):
                ticks.append(tick)
        axis.set_major_locator(FixedLocator(sorted(ticks)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def plain(label: object, inches: float, size: float, lines: int = 3) -> dict:
    """Returns the properties of a text that is never read as mathematics, wrapped to fit a width."""
    width = max(int(inches * 72 / (0.62 * size)), 8)
    wrapped = (textwrap.fill(line, width, max_lines=lines, placeholder="…") for line in str(label).split("\n"))
    return {"text": "\n".join(wrapped), "fontsize": size, "parse_math": False}


def with_units(name: object, units: object) -> str:
    """Returns a label such as ``sst (K)``. The units 1 are those of a pure number."""
    return str(name) if str(units) in ("", "1") else f"{name} ({units})"


def save(figure: Figure, path: Path, title: str) -> None:
    """Gives the figure its title, and writes it."""
    figure.suptitle("").set(**plain(title, figure.get_figwidth() - 0.4, 13))
    with output_path(path) as temporary:
        figure.savefig(temporary, dpi=130)
