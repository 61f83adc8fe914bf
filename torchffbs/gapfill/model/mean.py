"""The model's mean: cycles and a drifting level, a surface or a part for each cell, and the covariates' share.

It is estimated from each record that is filled. The fields then treat it as known wherever there are data.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from torchffbs.base.random_numbers import normal
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.cell_means import CellMeans, estimate_cell_means, has_enough_values, regress_cells
from torchffbs.gapfill.model.cycles import cycle_basis
from torchffbs.gapfill.model.drift import Drift, estimate_drift
from torchffbs.gapfill.model.parameters import ModelPart, parameter
from torchffbs.gapfill.model.surface import Surface, estimate_surface

_BACKFITS = 3  # of the part in time and the part in space, in turn; they are nearly orthogonal


@dataclass(frozen=True)
class MeanForm(ModelPart):
    """Which terms in space the mean has.

    Attributes:
        cell_means: 1 if each cell has a constant and cycles of its own, and else 0.
        trend: The degree of a polynomial in space, or 0 for none. It is used only without cell means.
    """

    label = "mean"

    cell_means: float = parameter(0.0)
    trend: float = parameter(0.0)


class Mean(Protocol):
    """What the posterior needs of a mean, however that was found."""

    @property
    def values(self) -> np.ndarray:
        """The `(T, n)` mean on the model's scale, perhaps as a broadcast view."""

    def error_variance(self, count: int, generator: torch.Generator) -> np.ndarray:
        """The `(T, n)` variance of its error at steps and cells without data, from so many draws if it needs any."""


@dataclass(frozen=True)
class EstimatedMean:
    """The mean of a record that is held whole.

    Attributes:
        values: `(T, n)`: the sum of all terms.
        basis: `(T, K)`: the constant and the cycles.
        shared: `(T,)`: the cycles and the drifting level, which all places share.
        drift: The posterior of that level.
        surface: The trend in space, if there is one.
        cells: Each cell's own coefficients of the basis, if the cells have any.
    """

    values: np.ndarray
    basis: np.ndarray
    shared: np.ndarray
    drift: Drift
    surface: Surface | None
    cells: CellMeans | None

    def level_errors(self, count: int, generator: torch.Generator) -> np.ndarray:
        """`(count, T)` draws of the level's error, which is zero at steps with data."""
        white = normal(torch.empty(0, dtype=torch.float64), count, len(self.values), generator=generator)
        return self.drift.errors(white.numpy())

    def add_errors_(self, draws: np.ndarray, generator: torch.Generator) -> None:
        """Add draws of the mean's own error, at steps and cells without data, to `(count, T, n)` draws."""
        draws += self.level_errors(len(draws), generator)[..., None]
        if self.cells and self.cells.kriging:
            draws[..., self.cells.kriged_cells] += self.basis @ self.cells.errors(len(draws), generator)

    def error_variance(self, count: int, generator: torch.Generator) -> np.ndarray:
        """The `(T, n)` variance of the mean's own error, from so many draws."""
        of_level = np.square(self.level_errors(count, generator)).mean(axis=0)
        variance = of_level[:, None].repeat(self.values.shape[1], axis=1)
        if self.cells and self.cells.kriging:
            variance[:, self.cells.kriged_cells] += np.square(self.basis) @ self.cells.variance(count, generator)
        return variance


def estimate_mean(
    record: Record, values: np.ndarray, coefficients: np.ndarray, *, form: MeanForm, smoothness: float
) -> EstimatedMean:
    """Estimate all terms of the mean but the covariates' coefficients.

    Args:
        record: Gives the places, the calendar and the covariates.
        values: `(T, n)`, on the model's scale, with NaN for gaps.
        coefficients: `(p,)`: those of the covariates.
        form: Which terms in space to estimate.
        smoothness: Of the kernel that fills gaps while cell means are estimated.
    """
    locations = record.domain.locations
    basis = cycle_basis(record, values)
    explained = covariates_share(record, coefficients)
    values = values - explained
    counts = (~np.isnan(values)).sum(axis=0)
    is_ample = has_enough_values(basis, counts)
    with_cell_means = bool(form.cell_means) and is_ample.sum() > 1
    used = values[:, is_ample] if with_cell_means else values

    in_space = np.zeros((len(values), 1))
    surface = None
    for _ in range(_BACKFITS if with_cell_means or form.trend else 1):
        shared, drift = _terms_in_time(basis, used - in_space)
        if with_cell_means:
            in_space = basis @ regress_cells(basis, used - shared[:, None])
        elif form.trend:
            sums = np.nansum(values - shared[:, None], axis=0)
            surface = estimate_surface(locations, sums, counts, degree=int(form.trend))
            in_space = surface.at(locations)[None]

    cells = None
    if with_cell_means:
        cells = estimate_cell_means(basis, locations, values - shared[:, None], smoothness)
        in_space = basis @ cells.coefficients
    total = np.broadcast_to(shared[:, None] + in_space, values.shape)
    if record.covariates:
        total = total + explained
    return EstimatedMean(values=total, basis=basis, shared=shared, drift=drift, surface=surface, cells=cells)


def covariates_share(record: Record, coefficients: np.ndarray) -> np.ndarray | int:
    """`(T, n)`: the sum of the covariates, each times its coefficient. It is 0 if there are none."""
    return sum(weight * column for weight, column in zip(coefficients, record.covariates.values(), strict=True))


def step_means(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `(T,)` mean of each step, and a weight that discounts steps with few values."""
    counts = (~np.isnan(values)).sum(axis=1)
    means = np.nansum(values, axis=1) / np.maximum(counts, 1)
    return means, np.sqrt(counts / counts.max())


def _terms_in_time(basis: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, Drift]:
    """The `(T,)` sum of the cycles and the level that fits the steps' means, and the posterior of that level."""
    means, weights = step_means(values)
    coefficients = np.linalg.lstsq(basis * weights[:, None], means * weights, rcond=None)[0]
    cycles = basis @ coefficients
    drift = estimate_drift(means - cycles, weights)
    return cycles + drift.level, drift
