"""A polynomial in space, as a part of the mean."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

_FLAT = 0.1  # the places' spread in a direction, over that in the widest, below which it gets no terms


@dataclass(frozen=True)
class Surface:
    """The terms of a polynomial of the places' principal coordinates. Beyond the data, those go no farther.

    Attributes:
        degree: The degree of the polynomial.
        centre: `(d,)`: the origin of the coordinates.
        axes: `(d, k)`: their directions, each divided by the data's standard deviation along it.
        limits: `(2, k)`: their least and greatest values at places with data.
    """

    degree: int
    centre: np.ndarray
    axes: np.ndarray
    limits: np.ndarray

    @classmethod
    def over(cls, locations: np.ndarray, degree: int) -> "Surface":
        """The surface for data at these `(n, d)` locations."""
        centre = locations.mean(axis=0)
        centred = locations - centre
        variances, directions = np.linalg.eigh(centred.T @ centred / len(centred))
        is_wide = variances > _FLAT**2 * variances[-1]  # leaves out the direction in which a region is flat
        axes = directions[:, is_wide] / np.sqrt(variances[is_wide])
        coordinates = centred @ axes
        return cls(degree, centre, axes, limits=np.stack([coordinates.min(axis=0), coordinates.max(axis=0)]))

    def _products(self) -> list[tuple[int, ...]]:
        axes = range(self.axes.shape[1])
        degrees = range(1, self.degree + 1)
        return [product for degree in degrees for product in itertools.combinations_with_replacement(axes, degree)]

    @property
    def degrees(self) -> np.ndarray:
        """The degree of each term."""
        return np.array([len(product) for product in self._products()], int)

    def terms(self, locations: np.ndarray) -> np.ndarray:
        """`(n, terms)`: each product of one to `degree` coordinates. A square has its mean of one taken off."""
        coordinates = np.clip((locations - self.centre) @ self.axes, *self.limits).T
        terms = np.empty((len(locations), len(self.degrees)))
        for term, product in zip(terms.T, self._products(), strict=True):
            is_square = len(product) == 2 and product[0] == product[1]
            term[:] = math.prod(coordinates[axis] for axis in product) - is_square
        return terms
