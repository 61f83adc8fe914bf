"""The posterior of the maps of the places' own terms, if all other terms of the mean were known.

With `Z` the places' own columns and `W` the weights, its precision is `A = Z' W Z` plus the maps' prior precision. For
few places `A` is factored, and for many it is solved with by conjugate gradients. Maps are `(K, n, s)`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchffbs.blocks.factor import hcf
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.means.kriging import PRIOR_WIDTH, sparse_root
from torchffbs.gapfill.means.map_preconditioner import MapPreconditioner
from torchffbs.gapfill.means.map_prior import MapPrior
from torchffbs.gapfill.means.rough import gram_of_places
from torchffbs.gapfill.means.weights import DataWeights, generator_from
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean import chunks_of_a_stack
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.solvers.conjugate_gradients import conjugate_steps

_MOST_FACTORED = 250  # coefficients; each takes a pass over the data, and iterating takes about so many in all
MOST_ITERATED_DRAWS = 32  # for the variance, which they give to a quarter; it is a small part of the results'
_FIRST_RIDGE = 0.01  # of one value's weight, which settles what a place never saw
_MOST_ITERATIONS = 60
# An iteration is the last if it moves each coefficient by so little, in posterior variances and on average.
_SETTLED = 1e-3
_SETTLED_DRAW = 1e-2


class MapSolution(NamedTuple):
    """The `maps` that solve `A maps = b`, and the `residual`, which is `b - A maps`."""

    maps: np.ndarray
    residual: np.ndarray


class PlaceMaps(ABC):
    """Solves with the maps' posterior precision, and draws their errors.

    Attributes:
        most_draws: How many draws are worth their time for a variance.
        log_volume: Half the log-determinant of their posterior covariance over their prior's, or NaN if it is unknown.
    """

    most_draws: float = np.inf
    log_volume = np.nan

    def __init__(self, weights: DataWeights, prior: MapPrior) -> None:
        self._weights = weights
        self._prior = prior
        self._map_precision = prior.precision

    @abstractmethod
    def solve(self, b: np.ndarray, sizes: np.ndarray, start: np.ndarray) -> MapSolution:
        """Solve for `b = Z' W y`. `sizes` is each column's `y' W y`, of which what the maps leave must be accurate.

        Any iteration begins at the maps `start`.
        """

    @abstractmethod
    def errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws with the covariance `A^-1`."""

    @cached_property
    def information(self) -> np.ndarray:
        """`Z' W Z` as a whole matrix, which takes a pass over the data for each row."""
        size = self._map_precision.size
        return self._information_times(np.eye(size).reshape(*self._map_precision.shape, size)).reshape(size, size)

    def first_guess(self, values: np.ndarray) -> np.ndarray:
        """The maps of each place's own least squares, for `(T k, n, s)` values. They are right for a shared cycle."""
        seen = np.isfinite(self._weights.noise)
        basis = self._prior.basis
        of_prior = self._weights.noise.min(initial=np.finfo(float).max)  # it settles a column that is all zeros
        gram = gram_of_places(basis, seen) + np.diag(of_prior + _FIRST_RIDGE * np.square(basis).mean(axis=0))
        on_places = self._prior.project(values * seen[..., None])
        return np.linalg.solve(gram, on_places.swapaxes(0, 1)).swapaxes(0, 1)

    def _information_times(self, maps: np.ndarray, generator: torch.Generator | None = None) -> np.ndarray:
        """`Z' W Z maps`. A `generator` adds simulated data to `Z maps`."""
        product = np.empty(maps.shape)
        for some in chunks_of_a_stack(maps.shape[2], entries=self._weights.noise.size):
            values = np.tensordot(self._prior.basis, maps[..., some], axes=1)
            product[..., some] = self._prior.project(self._weights.times(values, generator).values)
        return product


def place_maps(weights: DataWeights, prior: MapPrior, model: JointModel, domains: Sequence[Domain]) -> PlaceMaps:
    """The quicker of the two ways to the posterior."""
    kind = _FactoredMaps if prior.precision.size <= _MOST_FACTORED else _IteratedMaps
    return kind(weights, prior, model, domains)


class _FactoredMaps(PlaceMaps):
    def __init__(self, weights: DataWeights, prior: MapPrior, model: JointModel, domains: Sequence[Domain]) -> None:
        super().__init__(weights, prior)
        maps, n = prior.precision.shape
        precision = self.information.copy()
        log_prior_determinant = 0.0
        if maps:
            correlation = prior.terms.shape.kernel(1.0, metric=None).matrix(domains[0].locations).numpy()
            precision += np.kron(np.linalg.inv(prior.correlation), np.linalg.inv(correlation))
            precision += np.diag(prior.precision.ravel())
            log_prior_determinant = maps * np.linalg.slogdet(correlation).logabsdet
            log_prior_determinant += n * np.linalg.slogdet(prior.correlation).logabsdet
        precisions, directions = np.linalg.eigh((precision + precision.T) / 2)
        precisions = precisions.clip(min=1 / (n * len(domains)))  # the prior alone gives at least so much
        self._root = directions / np.sqrt(precisions)
        self.log_volume = -(np.log(precisions).sum() + log_prior_determinant) / 2

    def solve(self, b: np.ndarray, sizes: np.ndarray, start: np.ndarray) -> MapSolution:
        maps = self._root @ (self._root.T @ b.reshape(len(self._root), b.shape[2]))
        return MapSolution(maps.reshape(b.shape), residual=np.zeros(b.shape))

    def errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        errors = self._root @ rng.standard_normal((len(self._root), count))
        return errors.reshape(*self._map_precision.shape, count)


class _IteratedMaps(PlaceMaps):
    most_draws = MOST_ITERATED_DRAWS

    def __init__(self, weights: DataWeights, prior: MapPrior, model: JointModel, domains: Sequence[Domain]) -> None:
        super().__init__(weights, prior)
        hierarchy = Hierarchy.build(domains[0].locations, PRIOR_WIDTH)
        self._order = np.asarray(hierarchy.order)
        triangle = sparse_root(hcf(prior.terms.shape.kernel(1.0, metric=None), hierarchy))[self._order]
        # In this order nothing fills in, so the factors are the triangle itself.
        self._prior_root = scipy.sparse.linalg.splu(triangle.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
        self._preconditioner = MapPreconditioner(weights, prior, model, domains, hierarchy)
        self._between_maps = np.linalg.inv(prior.correlation)

    def solve(self, b: np.ndarray, sizes: np.ndarray, start: np.ndarray) -> MapSolution:
        return self._iterate(b, MapSolution(start.copy(), b - self._precision_times(start)), sizes, _SETTLED)

    def errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`A^-1` times draws with the covariance `A`, which are sums of draws for each of its terms."""
        shape = (*self._map_precision.shape, count)
        b = self._information_times(np.zeros(shape), generator_from(rng))
        b += np.sqrt(self._map_precision)[..., None] * rng.standard_normal(shape)
        white = np.tensordot(np.linalg.cholesky(self._between_maps), rng.standard_normal(shape), axes=1)
        for of_map, noise in zip(b, white, strict=True):
            of_map[self._order] += self._prior_root.solve(noise, trans="T")
        return self._iterate(b, MapSolution(np.zeros(shape), b.copy()), np.full(count, np.inf), _SETTLED_DRAW).maps

    def _precision_times(self, maps: np.ndarray) -> np.ndarray:
        product = self._information_times(maps) + self._map_precision[..., None] * maps
        for of_map, one_map in zip(product, np.tensordot(self._between_maps, maps, axes=1), strict=True):
            of_map[self._order] += self._prior_root.solve(self._prior_root.solve(one_map[self._order]), trans="T")
        return product

    def _iterate(self, b: np.ndarray, solution: MapSolution, sizes: np.ndarray, settled: float) -> MapSolution:
        """Improve a solution in place, until a step explains little beside what is left unexplained."""

        def flat(maps: np.ndarray) -> Tensor:
            return torch.from_numpy(maps).view(1, -1, b.shape[2])

        steps = conjugate_steps(
            lambda x: flat(self._precision_times(x.numpy().reshape(b.shape))),
            lambda x: flat(self._preconditioner(x.numpy().reshape(b.shape))),
            x=flat(solution.maps),
            residual=flat(solution.residual),
        )

        def explained() -> np.ndarray:
            return np.einsum("kns,kns->s", b + solution.residual, solution.maps)

        before = explained()
        for _ in zip(range(_MOST_ITERATIONS), steps, strict=False):
            after = explained()
            if (after - before < settled * np.clip(sizes - after, 1, self._map_precision.size)).all():
                break
            before = after
        return solution
