"""The correlation between the variables of one part of the model, such as their main fields."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchffbs.gapfill.model.free_parameters import Coordinate, DataSizes, FreeParameter

# A variable draws on at most so many others. So the matrix is free for six, and of low rank plus a diagonal for more.
_MOST_SOURCES = 5
_LARGEST_WEIGHT = 30.0  # on another variable, over a variable's own; a correlation then stays under 0.9995


@dataclass(frozen=True)
class Correlations(FreeParameter):
    """The correlations between some variables, searched by their Cholesky factor so that they stay consistent.

    Each entry of the factor, over the diagonal one of its row, is searched by its inverse hyperbolic sine. For two
    variables that is Fisher's z.

    Attributes:
        entries: Row `i` has the full names of the correlations of variable `i` with those before it.
    """

    entries: tuple[tuple[str, ...], ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for row in self.entries for name in row[:_MOST_SOURCES])

    def matrix(self, values: Mapping[str, float]) -> np.ndarray:
        """The matrix of these `values`. A correlation that they lack is 0."""
        below = np.zeros((len(self.entries), len(self.entries)))
        for number, row in enumerate(self.entries):
            below[number, :number] = [values.get(name, 0.0) for name in row]
        return np.eye(len(below)) + below + below.T

    def values(self, matrix: np.ndarray) -> dict[str, float]:
        """The entries of a matrix, by name."""
        return {name: float(matrix[i, j]) for i, row in enumerate(self.entries) for j, name in enumerate(row)}

    def encode(self, values: Mapping[str, float], sizes: DataSizes) -> list[Coordinate]:
        limit = math.asinh(_LARGEST_WEIGHT)
        return [Coordinate(position, -limit, limit) for position in np.arcsinh(self._weights(values)).tolist()]

    def decode(self, position: Sequence[float], sizes: DataSizes) -> dict[str, float]:
        return self._from_weights(np.sinh(position))

    def weakened(self, values: Mapping[str, float], kept: np.ndarray) -> dict[str, float]:
        """The correlations if each variable draws on each earlier one with only the share in a square array `kept`."""
        return self._from_weights(self._weights(values) * kept[self._is_searched])

    def _weights(self, values: Mapping[str, float]) -> np.ndarray:
        factor = np.linalg.cholesky(self.matrix(values))
        return (factor / factor.diagonal()[:, None])[self._is_searched]

    def _from_weights(self, weights: np.ndarray) -> dict[str, float]:
        factor = np.eye(len(self.entries))
        factor[self._is_searched] = weights
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        return self.values(factor @ factor.T)

    @property
    def _is_searched(self) -> np.ndarray:
        rows, columns = np.indices((len(self.entries), len(self.entries)))
        return (columns < rows) & (columns < _MOST_SOURCES)
