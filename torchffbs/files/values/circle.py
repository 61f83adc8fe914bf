"""The range of an angle, and arithmetic within it."""

from typing import NamedTuple

import numpy as np


class Circle(NamedTuple):
    """The range of a variable that is an angle.

    Attributes:
        turn: The length of a full turn in the variable's units: 360, or 2 pi.
        start: The least angle: 0, or minus half a turn if the data have negative values.
    """

    turn: float
    start: float

    def wrap(self, angles: np.ndarray) -> np.ndarray:
        """Returns the same directions, from `start` up to a turn beyond it."""
        # Rounding keeps an error in the last digit from turning 0 into 360.
        return self.start + np.round(angles - self.start, 12) % self.turn

    def difference(self, angles: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Returns `angles - others` by the shorter way round."""
        difference = angles - others
        return difference - self.turn * np.round(difference / self.turn)
