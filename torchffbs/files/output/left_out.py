"""The outliers that a figure marks."""

from typing import NamedTuple

import numpy as np

from torchffbs.files.output.results import ResultLayout

OUTLIER_COLOUR = "#e8112d"  # a red that no colour scale of the data has


class LeftOut(NamedTuple):
    """Values that the fit left out as outliers. Each array has an entry for each of them.

    Attributes:
        steps: The step among those that the figure is drawn from.
        columns: The column among those that the figure is drawn from, or -1 if that place is not one of them.
        values: The value, in the data's units.
        x: The first coordinate of the place.
        y: The second coordinate of the place.
        total: How many the whole record has, which may be more than are listed here.
    """

    steps: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    x: np.ndarray
    y: np.ndarray
    total: int

    @classmethod
    def at(cls, results: ResultLayout, steps: np.ndarray, columns: np.ndarray, values: np.ndarray) -> "LeftOut":
        """Returns the outliers with these steps, columns and values, in the record that `results` lays out."""
        places = results.arrangement.places
        cells = results.cells[columns]
        return cls(steps, columns, values, x=places.x.flat[cells], y=places.y.flat[cells], total=len(steps))

    @property
    def label(self) -> str:
        """The entry of their mark in a legend."""
        return f"Outlier, left out ({self.total:,} in all)"

    def some(self, is_chosen: np.ndarray) -> "LeftOut":
        """Returns those for which an array is true."""
        *arrays, total = self
        return LeftOut._make([*(np.asarray(array)[is_chosen] for array in arrays), total])

    def within(self, steps: np.ndarray, columns: np.ndarray) -> "LeftOut":
        """Returns those at some increasing steps, numbered among these steps and among some increasing columns."""
        during = self.some(np.isin(self.steps, steps))
        positions = np.searchsorted(columns, during.columns)
        is_listed = np.isin(during.columns, columns)
        return during._replace(steps=np.searchsorted(steps, during.steps), columns=np.where(is_listed, positions, -1))


NO_OUTLIERS = LeftOut(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0), total=0)
