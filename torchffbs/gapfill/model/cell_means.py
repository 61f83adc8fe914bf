"""A constant and cycles of each cell's own, for records with a strong lasting pattern."""

from dataclasses import dataclass

import numpy as np
import torch

from torchffbs.base.arrays import ArrayLike
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.filter import hvf
from torchffbs.inference.smoother import Posterior, hvs
from torchffbs.learning.moments import Moments, moments
from torchffbs.models.kernels import Matern
from torchffbs.models.state_space import StateSpaceModel

_WAVE_RIDGE = 0.25  # half a value's worth of weight, which settles waves that a cell never saw
_LEAST_SHARE_OF_USUAL = 0.25  # of the median cell's values; a cell with fewer is better kriged
_REFINEMENTS = 3  # of filling the gaps and regressing again; more change little
_REFINING_WIDTH = 20  # of the hierarchy that fills those gaps, which need only be rough
_ENTRIES_AT_ONCE = 2**18  # of the images that are filled together
_KRIGING_NUGGET = 1e-6  # of a map's variance; it keeps the covariance definite


@dataclass(frozen=True)
class CellMeans:
    """Each cell's coefficients of a `(T, K)` basis.

    Attributes:
        coefficients: `(K, n)`: one map for each term of the basis.
        map_moments: The moments of each map, which the kriging takes.
        kriged_cells: The cells with too few values of their own, whose coefficients are kriged from the others'.
        kriging: The posterior of the maps, or `None` if no cell is kriged.
    """

    coefficients: np.ndarray
    map_moments: list[Moments]
    kriged_cells: np.ndarray
    kriging: Posterior | None

    def errors(self, count: int, generator: torch.Generator) -> np.ndarray:
        """`(count, K, kriged)` draws of the kriging's errors."""
        assert self.kriging is not None
        errors = self.kriging.sample(count, generator=generator) - self.kriging.mean
        return errors[:, :, 0, self.kriged_cells].numpy()

    def variance(self, count: int, generator: torch.Generator) -> np.ndarray:
        """The `(K, kriged)` variance of the kriging's errors, from so many draws."""
        assert self.kriging is not None
        return self.kriging.estimate_variance(count, generator)[:, 0, self.kriged_cells].numpy()


def estimate_cell_means(
    basis: np.ndarray,
    locations: np.ndarray,
    departures: np.ndarray,
    smoothness: float,
    map_moments: list[Moments] | None = None,
) -> CellMeans:
    """Regress each cell that has enough values on the basis, and krige the rest.

    Args:
        basis: `(T, K)`.
        locations: `(n, d)`.
        departures: `(T, n)`: the values less what all cells share, with NaN for gaps.
        smoothness: Of the kernel that fills gaps while the coefficients are refined.
        map_moments: For a part of a record, the moments of the whole record's maps.
    """
    is_ample = has_enough_values(basis, (~np.isnan(departures)).sum(axis=0))
    coefficients = np.full((basis.shape[1], len(locations)), np.nan)
    if is_ample.any():
        coefficients[:, is_ample] = _refined_regression(basis, locations[is_ample], departures[:, is_ample], smoothness)
    map_moments = map_moments or [moments(locations, one_map[None]) for one_map in coefficients]

    kriged_cells = np.flatnonzero(~is_ample)
    kriging = None
    if len(kriged_cells):
        kriging = _krige(locations, coefficients, map_moments)
        coefficients[:, kriged_cells] = kriging.mean[:, 0, kriged_cells].numpy()
    return CellMeans(coefficients, map_moments, kriged_cells, kriging)


def has_enough_values(basis: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Whether cells with so many values can have coefficients of their own."""
    usual = np.median(counts[counts > 0]) if counts.any() else 0
    return counts >= max(basis.shape[1] + 1, usual * _LEAST_SHARE_OF_USUAL)


def regress_cells(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`(K, n)`: each cell's least-squares coefficients, for `(T, n)` values with gaps."""
    terms = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    gram = (products.T @ ~np.isnan(values)).T.reshape(-1, terms, terms)
    gram += np.diag([1e-9] + [_WAVE_RIDGE] * (terms - 1))
    right_side = np.nan_to_num(values).T @ basis
    return np.linalg.solve(gram, right_side[..., None])[..., 0].T


def _refined_regression(basis: np.ndarray, locations: np.ndarray, values: np.ndarray, smoothness: float) -> np.ndarray:
    """Regress each cell, and then again with its gaps filled from its neighbours.

    Cells seen on different days have different weather in their raw means, which would pass for a rough pattern.
    """
    coefficients = regress_cells(basis, values)
    has_data = ~np.isnan(values).all(axis=1)
    basis = basis[has_data]
    values = values[has_data]
    if not np.isnan(values).any():
        return coefficients

    hierarchy = Hierarchy.build(locations, _REFINING_WIDTH)
    for _ in range(_REFINEMENTS):
        departures = values - basis @ coefficients
        guess = moments(locations, departures, smoothness)
        kernel = Matern(guess.variance, guess.lengthscale, smoothness)
        model = _independent_maps(locations, kernel, noise_variance=guess.noise_variance, mean=0.0)
        # As a batch of single images, which need no history of factors.
        batches = min(len(departures), 1 + departures.size // _ENTRIES_AT_ONCE)
        for images in np.array_split(departures, batches):
            filled = hvf(model, images[:, None], hierarchy).mean[:, 0].numpy()
            np.copyto(images, filled, where=np.isnan(images))
        coefficients = coefficients + regress_cells(basis, departures)
    return coefficients


def _krige(locations: np.ndarray, maps: np.ndarray, map_moments: list[Moments]) -> Posterior:
    """The posterior of `(K, n)` maps with gaps, each with an exponential kernel from its moments."""
    mean = np.array([each.mean for each in map_moments])
    variance = np.array([each.variance for each in map_moments])
    lengthscale = np.array([each.lengthscale for each in map_moments])
    model = _independent_maps(
        locations,
        Matern(variance, lengthscale[:, None]),
        noise_variance=_KRIGING_NUGGET * variance[:, None, None],
        mean=mean[:, None, None],
    )
    return hvs(model, maps[:, None])


def _independent_maps(
    locations: np.ndarray, kernel: Matern, noise_variance: ArrayLike, mean: ArrayLike
) -> StateSpaceModel:
    """A model in which each step is a new map, so that filtering or smoothing it is kriging."""
    return StateSpaceModel(
        locations,
        evolution=0.0,
        initial_covariance=kernel,
        innovation_covariance=kernel,
        noise_variance=noise_variance,
        forcing=mean,
    )
