"""A polynomial trend in space."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

_FLAT = 0.1  # the places' spread in a direction, over that in the widest, below which it gets no terms


@dataclass(frozen=True)
class Surface:
    """A polynomial of the places' principal coordinates. Beyond the data it is held within the range that it has there.

    Attributes:
        degree: The degree of the polynomial.
        centre: `(d,)`: the origin of the coordinates.
        axes: `(d, k)`: their directions.
        lengths: `(k,)`: their units.
        coefficients: One for each product of the coordinates.
        limits: The least and the greatest value at places with data.
    """

    degree: int
    centre: np.ndarray
    axes: np.ndarray
    lengths: np.ndarray
    coefficients: np.ndarray
    limits: tuple[float, float]

    def terms(self, locations: np.ndarray) -> np.ndarray:
        """`(n, terms)`: each product of up to `degree` coordinates."""
        coordinates = (locations - self.centre) @ self.axes / self.lengths
        factors = [np.ones(len(locations)), *coordinates.T]
        products = itertools.combinations_with_replacement(factors, self.degree)
        return np.stack([math.prod(product) for product in products], axis=1)

    def at(self, locations: np.ndarray) -> np.ndarray:
        """The `(n,)` values at any locations."""
        return np.clip(self.terms(locations) @ self.coefficients, *self.limits)


def estimate_surface(locations: np.ndarray, sums: np.ndarray, counts: np.ndarray, degree: int) -> Surface:
    """The least-squares polynomial through values that have these `(n,)` sums and counts at each place."""
    centre = np.average(locations, axis=0, weights=counts)
    centred = locations - centre
    variances, axes = np.linalg.eigh(centred.T * counts @ centred / counts.sum())
    is_wide = variances > _FLAT**2 * variances[-1]  # leaves out the direction in which a region of the sphere is flat
    unfitted = Surface(
        degree=degree,
        centre=centre,
        axes=axes[:, is_wide],
        lengths=np.sqrt(variances[is_wide]),
        coefficients=np.zeros(0),
        limits=(0.0, 0.0),
    )
    terms = unfitted.terms(locations)
    coefficients = np.linalg.lstsq(terms.T * counts @ terms, sums @ terms, rcond=1e-6)[0]
    fitted = (terms @ coefficients)[counts > 0]
    return replace(unfitted, coefficients=coefficients, limits=(fitted.min(), fitted.max()))
