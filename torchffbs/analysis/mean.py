"""The mean of the main job's model: cycles, a drifting level, and a trend in space or a part for each cell."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch

from torchffbs.analysis.drift import Drift
from torchffbs.base.arrays import ArrayLike
from torchffbs.base.random_numbers import normal
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.filter import hvf
from torchffbs.inference.smoother import Posterior, hvs
from torchffbs.learning.moments import Moments, moments
from torchffbs.models.kernels import Matern
from torchffbs.models.state_space import StateSpaceModel

_STEPS_PER_TERM = 4  # steps with data for each coefficient of a cell
_BACKFITS = 3
_FLAT = 0.1  # the spread of the places in a direction, over that in the widest
_REFINEMENTS, _REFINING_WIDTH = 3, 20


def cycles(year_fraction: np.ndarray | None, days: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    """`(T, K)`: a constant, and two harmonics of the year and of the day where the record covers two of them."""
    columns = [np.ones(len(values))]
    seen = ~np.isnan(values).all(1)
    if year_fraction is not None and days is not None and len(days) > 1:
        step = days[1] - days[0]
        for harmonic in (1, 2):
            for phase, period in ((year_fraction, 365.0), (days, 1.0)):
                angle = 2 * np.pi * harmonic * phase
                waves = [np.cos(angle), np.sin(angle)]
                is_long = np.ptp(days[seen]) + step >= 1.95 * period
                is_ample = seen.sum() >= _STEPS_PER_TERM * (len(columns) + 2)
                # Summers alone, or one reading a day, cannot tell a wave from the other terms.
                design = np.stack([*columns, *waves], 1)[seen]
                if is_long and is_ample and 3 * harmonic * step <= period and np.linalg.cond(design) < 10:
                    columns += waves
    return np.stack(columns, 1)


def _regress(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`(K, n)`: each cell's least-squares coefficients. A slight ridge settles waves that it never saw."""
    terms = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    gram = (products.T @ ~np.isnan(values)).T.reshape(-1, terms, terms)
    gram += np.diag([1e-9] + [0.25] * (terms - 1))
    return np.linalg.solve(gram, (np.nan_to_num(values).T @ basis)[..., None])[..., 0].T


def _step_means(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each step's mean, and a weight that discounts steps with few values."""
    counts = (~np.isnan(values)).sum(1)
    return np.nansum(values, 1) / np.maximum(counts, 1), np.sqrt(counts / counts.max())


def pattern_skill(basis: np.ndarray, values: np.ndarray) -> float:
    """The share of the spatial variance in each half of the record that the other half's cell means explain."""
    departures = values - _step_means(values)[0][:, None]
    counts = (~np.isnan(values)).sum(1).cumsum()
    early = counts <= counts[-1] / 2
    errors = total = 0.0
    for half in (early, ~early):
        if half.all() or not half.any():
            return 0.0
        terms = basis if half.sum() >= _STEPS_PER_TERM * basis.shape[1] else basis[:, :1]
        errors += np.nansum((departures[~half] - terms[~half] @ _regress(terms[half], departures[half])) ** 2)
        total += np.nansum(departures[~half] ** 2)
    return float(1 - errors / total) if total else 0.0


class Mean:
    """A mean estimated from `(T, n)` values, which the model then treats as known where there are data.

    Args:
        basis: `(T, K)` from `cycles`.
        locations: `(n, d)`.
        values: With NaN for gaps.
        cell_means: Whether each cell has coefficients of its own. Those of cells with few values are kriged.
        smoothness: Of the kernel that fills gaps while they are estimated.
        trend: The degree of a polynomial in space, which is used if cells have no coefficients of their own.

    Attributes:
        field: `(T, n)`, perhaps a broadcast view.
        shared: `(T,)`: the cycles and the level, which all places share.
        surface: The trend, as a function of locations, or `None`.
        cells: Each cell's own part, or `None`.
    """

    def __init__(
        self,
        basis: np.ndarray,
        locations: np.ndarray,
        values: np.ndarray,
        cell_means: bool,
        smoothness: float = 0.5,
        trend: int = 0,
    ) -> None:
        self.basis, counts = basis, (~np.isnan(values)).sum(0)
        known = _are_known(basis, counts)
        cell_means = cell_means and known.sum() > 1
        used = values[:, known] if cell_means else values
        own = np.zeros((len(values), 1))
        self.surface: Callable[[np.ndarray], np.ndarray] | None = None
        for _ in range(_BACKFITS if cell_means or trend else 1):
            means, weights = _step_means(used - own)
            shared = basis @ np.linalg.lstsq(basis * weights[:, None], means * weights, rcond=None)[0]
            self._drift = Drift(means - shared, weights)
            shared = (shared + self._drift.level)[:, None]
            if cell_means:
                own = basis @ _regress(basis, used - shared)
            elif trend:
                self.surface = _Surface(locations, np.nansum(values - shared, 0), counts, trend)
                own = self.surface(locations)[None]
        self.cells = CellMeans(basis, locations, values - shared, smoothness) if cell_means else None
        self.shared = shared[:, 0]
        self.field = np.broadcast_to(shared + (basis @ self.cells.coefficients if self.cells else own), values.shape)

    def level_errors(self, count: int, generator: torch.Generator) -> np.ndarray:
        """`(count, T)` draws of the level's error, which is zero at steps with data."""
        white = normal(torch.empty(0, dtype=torch.float64), count, len(self.field), generator=generator)
        return self._drift.errors(white.numpy())

    def add_errors_(self, draws: np.ndarray, generator: torch.Generator) -> np.ndarray:
        """Add draws of the mean's own error, at steps and cells that had no data to `(count, T, n)` draws."""
        draws += self.level_errors(len(draws), generator)[..., None]
        if self.cells and len(self.cells.unknown):
            draws[..., self.cells.unknown] += self.basis @ self.cells.errors(len(draws), generator)
        return draws

    def error_variance(self, count: int, generator: torch.Generator) -> np.ndarray:
        """The `(T, n)` variance of those errors, from so many draws."""
        variance = np.square(self.level_errors(count, generator)).mean(0)[:, None].repeat(self.field.shape[1], 1)
        if self.cells and len(self.cells.unknown):
            variance[:, self.cells.unknown] += np.square(self.basis) @ self.cells.variance(count, generator)
        return variance


def _are_known(basis: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Whether cells with so many values can have their own coefficients estimated."""
    return counts >= max(basis.shape[1] + 1, np.median(counts[counts > 0]) / 4 if counts.any() else 0)


class CellMeans:
    """Each cell's coefficients of a `(T, K)` basis, for `(T, n)` departures from what all cells share.

    Attributes:
        coefficients: `(K, n)`.
        unknown: The cells with too few values. Their coefficients are kriged.
        maps: The moments of each of the K maps, by default their own, which that kriging takes.
    """

    def __init__(
        self,
        basis: np.ndarray,
        locations: np.ndarray,
        departures: np.ndarray,
        smoothness: float,
        maps: list[Moments] | None = None,
    ) -> None:
        known = _are_known(basis, (~np.isnan(departures)).sum(0))
        self.coefficients, self.unknown = np.full((basis.shape[1], len(known)), np.nan), np.flatnonzero(~known)
        if known.any():
            used = departures[:, known]
            self.coefficients[:, known] = _refine(basis, locations[known], used, _regress(basis, used), smoothness)
        self.maps = maps or [moments(locations, row[None]) for row in self.coefficients]
        if len(self.unknown):
            self._kriged = _krige(locations, self.coefficients, self.maps)
            self.coefficients[:, self.unknown] = self._kriged.mean[:, 0, self.unknown].numpy()

    def errors(self, count: int, generator: torch.Generator) -> np.ndarray:
        """`(count, K, unknown)` draws of the kriging's errors."""
        return (self._kriged.sample(count, generator=generator) - self._kriged.mean)[:, :, 0, self.unknown].numpy()

    def variance(self, count: int, generator: torch.Generator) -> np.ndarray:
        """`(K, unknown)`, from so many draws."""
        return self._kriged.estimate_variance(count, generator)[:, 0, self.unknown].numpy()


class _Surface:
    """The polynomial that fits values with these sums and counts. Beyond them it is held within its range."""

    def __init__(self, locations: np.ndarray, sums: np.ndarray, counts: np.ndarray, degree: int) -> None:
        self._centre, self._degree = np.average(locations, 0, counts), degree
        centred = locations - self._centre
        variances, axes = np.linalg.eigh(centred.T * counts @ centred / counts.sum())
        wide = variances > _FLAT**2 * variances[-1]  # leaves out the direction in which a region of the sphere is flat
        self._axes, self._lengths = axes[:, wide], np.sqrt(variances[wide])
        terms = self._terms(locations)
        self._weights = np.linalg.lstsq(terms.T * counts @ terms, sums @ terms, rcond=1e-6)[0]
        fitted = (terms @ self._weights)[counts > 0]
        self._range = fitted.min(), fitted.max()

    def _terms(self, locations: np.ndarray) -> np.ndarray:
        coordinates = [np.ones(len(locations)), *((locations - self._centre) @ self._axes / self._lengths).T]
        return np.stack(list(map(math.prod, itertools.combinations_with_replacement(coordinates, self._degree))), 1)

    def __call__(self, locations: np.ndarray) -> np.ndarray:
        return np.clip(self._terms(locations) @ self._weights, *self._range)


def _refine(
    basis: np.ndarray, locations: np.ndarray, values: np.ndarray, coefficients: np.ndarray, smoothness: float
) -> np.ndarray:
    """Regress again with the gaps filled from their neighbours.

    Cells seen on different days have different weather in their raw means, which would pass for a rough pattern.
    """
    seen = ~np.isnan(values).all(1)
    basis, values = basis[seen], values[seen]
    if not np.isnan(values).any():
        return coefficients
    hierarchy = Hierarchy.build(locations, _REFINING_WIDTH)
    for _ in range(_REFINEMENTS):
        departures = values - basis @ coefficients
        guess = moments(locations, departures, smoothness)
        model = _independent_maps(
            locations, Matern(guess.variance, guess.lengthscale, smoothness), guess.noise_variance, 0.0
        )
        # As a batch of single images, which need no history of factors; a few at a time.
        for images in np.array_split(departures, min(len(departures), 1 + departures.size // 2**18)):
            filled = hvf(model, images[:, None], hierarchy).mean[:, 0].numpy()
            np.copyto(images, filled, where=np.isnan(images))
        coefficients = coefficients + _regress(basis, departures)
    return coefficients


def _independent_maps(locations: np.ndarray, kernel: Matern, noise: ArrayLike, mean: ArrayLike) -> StateSpaceModel:
    return StateSpaceModel(
        locations,
        evolution=0.0,
        initial_covariance=kernel,
        innovation_covariance=kernel,
        noise_variance=noise,
        forcing=mean,
    )


def _krige(locations: np.ndarray, coefficients: np.ndarray, maps: list[Moments]) -> Posterior:
    """The posterior of `(K, n)` maps with gaps, each with an exponential kernel from its moments."""
    mean, variance, lengthscale = np.array([(g.mean, g.variance, g.lengthscale) for g in maps]).T
    kernel = Matern(variance, lengthscale[:, None])
    model = _independent_maps(locations, kernel, 1e-6 * variance[:, None, None], mean[:, None, None])
    return hvs(model, coefficients[:, None])
