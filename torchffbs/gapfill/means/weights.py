"""The weights of generalised least squares: the inverse covariance of the fields plus the noise, on a small hierarchy.

Weights that are only near the best cost an estimate very little of its accuracy. So the hierarchy is far narrower than
that of the results.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.states import gaussian_problem
from torchffbs.inference.further_data import smooth_roughly
from torchffbs.inference.smoother import hvs

# The weights are exact up to so many places, and also while the steps times the cubed states are at most so many.
_MOST_EXACT_PLACES = 50
_MOST_EXACT_WORK = 1e8
_WIDTH = 24  # of the hierarchy beyond that, for one field


class Weighted(NamedTuple):
    """The inverse covariance times `(T k, n, s)` values, and the `(T k, s)` wandering levels that are found in them."""

    values: np.ndarray
    level: np.ndarray


def generator_from(rng: np.random.Generator, device: str | torch.device = "cpu") -> torch.Generator:
    """A source of random numbers for the library, seeded by NumPy's."""
    return torch.Generator(device).manual_seed(int(rng.integers(2**62)))


class DataWeights:
    """The inverse covariance of the departures of `k` variables from their means. Wandering levels count among them.

    Arrays have `T k` rows: all variables at the first step, then all at the second, and so on.

    Args:
        domains: The places, with each variable's own variances there.
        noise: `(T k, n)`: the variance of each value about the fields, which is infinite in the gaps.
        model: Gives the fields.
        wandering: The variables whose wandering levels are added.
    """

    def __init__(
        self, domains: Sequence[Domain], noise: np.ndarray, model: JointModel, *, wandering: Sequence[int]
    ) -> None:
        self.noise = noise
        self._wandering = list(wandering)
        self._variables = len(domains)
        n = noise.shape[1]
        by_step = noise.reshape(-1, len(domains) * n)
        problem = gaussian_problem(model, domains, np.zeros(by_step.shape), by_step, wandering=wandering)
        fields = problem.model.fields
        is_small = len(by_step) * (fields * n) ** 3 <= _MOST_EXACT_WORK
        self._is_exact = is_small or len(domains) * n <= _MOST_EXACT_PLACES
        width = n if self._is_exact else min(n, math.ceil(_WIDTH / fields**0.5))
        self._posterior = hvs(problem.model, problem.y, domains[0].hierarchy(width))

    @property
    def log_density_of_zeros(self) -> float:
        """A constant, less half the log-determinant of the covariance; NaN unless the weights are exact."""
        return float(self._posterior.log_likelihood) if self._is_exact else np.nan

    def times(self, values: np.ndarray, generator: torch.Generator | None = None) -> Weighted:
        """Weigh `(T k, n, s)` values, which are finite in the gaps too.

        With a `generator`, data that are simulated from the fields and the noise are added to them first. The levels
        are then draws from their posterior.
        """
        rows, n, size = values.shape
        steps = rows // self._variables
        by_step = torch.from_numpy(values.reshape(steps, self._variables * n, size))
        smoothing = smooth_roughly(self._posterior, by_step, generator)
        levels = np.zeros((steps, self._variables, size))
        if self._wandering:
            at_places = smoothing.means(slice(-n * len(self._wandering), None))
            levels[:, self._wandering] = at_places.unflatten(1, (-1, n)).mean(dim=2).numpy()
        return Weighted(smoothing.weighted_residuals().numpy().reshape(values.shape), levels.reshape(rows, size))
