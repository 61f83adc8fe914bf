"""The weights of generalised least squares: the inverse covariance of the fields plus the noise, on a small hierarchy.

Weights that are only near the best cost an estimate very little of its accuracy. So the hierarchy is far narrower than
that of the results.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.model import Model
from torchffbs.inference.further_data import smooth_roughly
from torchffbs.inference.smoother import hvs

# The weights are exact up to so many places, and also while the steps times the cubed states are at most so many.
_MOST_EXACT_PLACES = 50
_MOST_EXACT_WORK = 1e8
_WIDTH = 24  # of the hierarchy beyond that, for one field


class Weighted(NamedTuple):
    """The inverse covariance times `(T, n, s)` values, and the `(T, s)` wandering level that is found in them."""

    values: np.ndarray
    level: np.ndarray


def generator_from(rng: np.random.Generator) -> torch.Generator:
    """A source of random numbers for the library, seeded by NumPy's."""
    return torch.Generator().manual_seed(int(rng.integers(2**62)))


class DataWeights:
    """The inverse covariance of a record's departures from the mean. Any wandering level counts among them.

    Args:
        record: Gives the places.
        noise: `(T, n)`: the variance of each value about the fields, which is infinite in the gaps.
        model: Gives the fields.
        wanders: Whether to add the model's wandering level.
    """

    def __init__(self, record: Record, noise: np.ndarray, model: Model, *, wanders: bool) -> None:
        self.noise = noise
        self._wanders = wanders
        n = noise.shape[1]
        fields = len(model.components) + wanders
        of_states = np.pad(noise, [(0, 0), (0, (fields - 1) * n)], constant_values=np.inf)
        is_gap = np.isinf(of_states)
        state_space = model.state_space(record.domain, np.where(is_gap, 1, of_states), with_level=wanders)
        self._is_exact = n <= _MOST_EXACT_PLACES or len(noise) * (fields * n) ** 3 <= _MOST_EXACT_WORK
        width = n if self._is_exact else math.ceil(_WIDTH / fields**0.5)
        hierarchy = record.domain.hierarchy(width)
        self._posterior = hvs(state_space, torch.from_numpy(np.where(is_gap, np.nan, 0.0)), hierarchy)

    @property
    def log_density_of_zeros(self) -> float:
        """A constant, less half the log-determinant of the covariance; NaN unless the weights are exact."""
        return float(self._posterior.log_likelihood) if self._is_exact else np.nan

    def times(self, values: np.ndarray, generator: torch.Generator | None = None) -> Weighted:
        """Weigh `(T, n, s)` values, which are finite in the gaps too.

        With a `generator`, data that are simulated from the fields and the noise are added to them first. The level
        is then a draw from its posterior.
        """
        smoothing = smooth_roughly(self._posterior, torch.from_numpy(values), generator)
        level = np.zeros((len(values), values.shape[2]))
        if self._wanders:
            level = smoothing.means(field=-1).mean(dim=1).numpy()
        return Weighted(smoothing.weighted_residuals().numpy(), level)
