"""The mean of a large record, as small arrays that can be cut for each tile. So all tiles agree on it."""

from dataclasses import dataclass

import numpy as np
import torch

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.cell_means import CellMeans
from torchffbs.gapfill.model.mean import EstimatedMean, covariates_share

_LEVEL_DRAWS = 200  # they give the level's sd to 5%
_PLACES_AT_ONCE = 2_000_000  # at which the surface is evaluated


@dataclass(frozen=True)
class TabulatedMean:
    """The mean is `level + basis @ maps`, plus the covariates' share. It has errors at steps and cells without data.

    Attributes:
        coefficients: `(p,)`: those of the covariates.
        level: `(T,)`: the cycles and the drifting level, which all places share.
        level_variance: `(T,)`: the variance of its error.
        level_errors: `(samples, T)`: draws of that error.
        basis: `(T, K)`: the constant and any cycles that differ from cell to cell.
        maps: `(K, n)`: the surface, or each cell's own coefficients.
        map_variance: `(K, n)`: the variance of their errors.
        map_errors: `(samples, K, n)`: draws of those errors.
    """

    coefficients: np.ndarray
    level: np.ndarray
    level_variance: np.ndarray
    level_errors: np.ndarray
    basis: np.ndarray
    maps: np.ndarray
    map_variance: np.ndarray
    map_errors: np.ndarray

    def part(self, steps: np.ndarray, columns: np.ndarray) -> "TabulatedMean":
        """The mean at some steps and columns."""
        return TabulatedMean(
            coefficients=self.coefficients,
            level=self.level[steps],
            level_variance=self.level_variance[steps],
            level_errors=self.level_errors[..., steps],
            basis=self.basis[steps],
            maps=self.maps[..., columns],
            map_variance=self.map_variance[..., columns],
            map_errors=self.map_errors[..., columns],
        )

    def on(self, record: Record) -> "KnownMean":
        """The mean of a record that has these steps and columns, with its covariates."""
        values = self.level[:, None] + self.basis @ self.maps + covariates_share(record, self.coefficients)
        return KnownMean(values, table=self)

    def errors(self, draws: slice) -> np.ndarray:
        """`(s, T, n)`: some of the draws of the mean's own error."""
        return self.level_errors[draws, :, None] + self.basis @ self.map_errors[draws]


@dataclass(frozen=True)
class KnownMean:
    """The mean of a part of a large record, which that part's values did not set.

    Attributes:
        values: `(T, n)`: the sum of all terms.
        table: The arrays that they came from.
        cells: The cells' own terms, if this part is being used to find them.
    """

    values: np.ndarray
    table: TabulatedMean
    cells: CellMeans | None = None

    def error_variance(self, count: int, generator: torch.Generator) -> np.ndarray:
        """The `(T, n)` variance of the mean's own error. It is tabulated, and takes no draws."""
        return self.table.level_variance[:, None] + np.square(self.table.basis) @ self.table.map_variance


def tabulate_mean(
    mean: EstimatedMean,
    coefficients: np.ndarray,
    *,
    locations: np.ndarray,
    is_empty: np.ndarray,
    samples: int,
    generator: torch.Generator,
) -> TabulatedMean:
    """Extend the mean of some cells to all of a record's. Any cell means are left at zero, to be found part by part.

    Args:
        mean: The mean of all steps of evenly spread cells.
        coefficients: `(p,)`: those of the covariates.
        locations: `(n, d)`: all the record's places.
        is_empty: `(T,)`: the steps at which the whole record has no value.
        samples: How many draws of the errors to keep.
        generator: The source of those draws.
    """
    level_variance = np.square(mean.level_errors(_LEVEL_DRAWS, generator)).mean(axis=0) * is_empty
    level_errors = mean.level_errors(max(samples, 1), generator)[:samples] * is_empty
    basis = mean.basis if mean.cells else mean.basis[:, :1]
    shape = (basis.shape[1], len(locations))
    maps = np.broadcast_to(0.0, shape)
    if mean.surface:
        batches = np.array_split(locations, 1 + len(locations) // _PLACES_AT_ONCE)
        maps = np.concatenate([mean.surface.at(batch) for batch in batches])[None]
    return TabulatedMean(
        coefficients=coefficients,
        level=mean.shared,
        level_variance=level_variance,
        level_errors=level_errors,
        basis=basis,
        maps=maps,
        map_variance=np.broadcast_to(0.0, shape),
        map_errors=np.broadcast_to(0.0, (samples, *shape)),
    )
