"""The scale on which figures show directions, whose values lie on a circle."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import FuncFormatter, MultipleLocator, NullLocator

from torchffbs.errors import InputError
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.figure_parts import Stretch
from torchffbs.files.values.circle import Circle

_DEGREES_BETWEEN_TICKS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 45, 90, 180)  # Each divides a turn.


@dataclass(frozen=True, kw_only=True)
class AngleScale(Stretch):
    """A linear scale that repeats with every turn. An axis is centred on the prevailing direction.

    Attributes:
        circle: The range in which the data and the ticks give a direction.
        centre: The quarter turn that is nearest to the prevailing direction.
    """

    circle: Circle
    centre: float

    @classmethod
    def for_directions(cls, directions: np.ndarray, circle: Circle) -> "AngleScale":
        """Returns a scale that is centred on some directions, of which any may be missing."""
        radians = directions[np.isfinite(directions)] * (math.tau / circle.turn)
        prevailing = math.atan2(np.sin(radians).sum(), np.cos(radians).sum())
        quarters = round(4 * prevailing / math.tau)
        return cls(circle=circle, centre=quarters * circle.turn / 4)

    def near(self, directions: np.ndarray, reference: np.ndarray | float) -> np.ndarray:
        """Moves directions by whole turns, to within half a turn of a reference."""
        return reference + self.circle.difference(directions, np.asarray(reference))

    def centred(self, directions: np.ndarray) -> np.ndarray:
        """Moves directions by whole turns, to within half a turn of the centre."""
        return self.near(directions, self.centre)

    def view(self, positions: np.ndarray, margin: float) -> tuple[float, float]:
        """Returns a range that holds some positions, or the turn round the centre if they reach beyond that."""
        low = np.nanmin(positions)
        high = np.nanmax(positions)
        least = self.centre - self.circle.turn / 2
        most = self.centre + self.circle.turn / 2
        if low < least or high > most:
            return least, most
        return self.limits(low, high, margin)

    def shifts_into(self, limits: tuple[float, float], positions: np.ndarray) -> np.ndarray:
        """Returns each shift by whole turns that brings some part of a curve's positions within the limits."""
        low, high = limits
        fewest_turns = math.ceil((low - np.nanmax(positions)) / self.circle.turn)
        most_turns = math.floor((high - np.nanmin(positions)) / self.circle.turn)
        return self.circle.turn * np.arange(fewest_turns, most_turns + 1)

    def colours(self) -> ScalarMappable:
        """Returns a wheel of hues over the whole turn. None is near the white of gaps or the grey of masked cells."""
        radians = np.linspace(0, math.tau, 256, endpoint=False)
        red = 0.56 + 0.36 * np.cos(radians)
        green = 0.48 + 0.26 * np.cos(radians - math.tau / 3)
        blue = 0.50 + 0.42 * np.cos(radians + math.tau / 3)
        wheel = ListedColormap(np.column_stack([red, green, blue]))
        turn, start = self.circle
        return ScalarMappable(Normalize(start, start + turn), wheel)

    def set_ticks(self, axis: Axis, low: float, high: float, count: int) -> None:
        """Puts about `count` round directions on an axis, labelled within the data's own range."""
        degree = self.circle.turn / 360
        least_degrees = (high - low) / degree / (count + 1)
        degrees = next((each for each in _DEGREES_BETWEEN_TICKS if each >= least_degrees), 360)
        axis.set_minor_locator(NullLocator())
        axis.set_major_locator(MultipleLocator(degrees * degree))
        axis.set_major_formatter(FuncFormatter(lambda position, _: self._label(position, high)))

    def _label(self, position: float, high: float) -> str:
        """Returns the direction at a position as text. An axis that ends at `high` may end on a whole turn, as 360."""
        turn, start = self.circle
        # Rounding keeps a tick at the start from being labelled as the end.
        share_of_turn = round((position - start) / turn, 9) % 1
        if share_of_turn == 0 and math.isclose(position, high, abs_tol=1e-9):
            share_of_turn = 1
        direction = start + share_of_turn * turn
        decimals = 2 if turn == 360 else 3
        return f"{round(direction, decimals) + 0:g}"  # Adding zero turns -0 into 0.


def choose_stretch(scale: str, observations: Observations, values: np.ndarray) -> Stretch:
    """Returns the scale `linear`, `log`, `sqrt` or `angle`, suited to some values of the observed variable."""
    if scale not in ("linear", "log", "sqrt", "angle"):
        raise InputError(f"scale={scale} is not known; use linear, log, sqrt or angle.")
    if scale != "angle":
        return Stretch.for_values(scale, values)
    if observations.circle is None:
        raise InputError(f"{observations.name} was not read as an angle; use the scale linear, log or sqrt.")
    return AngleScale.for_directions(values, observations.circle)
