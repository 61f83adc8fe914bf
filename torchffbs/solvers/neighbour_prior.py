"""The nearest-neighbour prior: each location, from coarse to fine, given only its nearest earlier ones.

That makes `x = B x + sd z` with a sparse, triangular `B` and white `z`. So a draw is one solve with `I - B`, a product
with the covariance is two, and all cost O(n m) for `m` neighbours.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchffbs.base.arrays import Shape, constant, wants_gradient
from torchffbs.base.random_numbers import normal
from torchffbs.blocks.backends import substitution_on
from torchffbs.blocks.factor import factorize
from torchffbs.blocks.interface import Substitution
from torchffbs.blocks.substitution import substitute
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.neighbours import Graph, coarse_to_fine, neighbour_graph
from torchffbs.models.covariances import Covariance
from torchffbs.solvers.forms import WholeCovariance, for_each_tree

_COUNTS = (30, 45, 60, 90, 120)
# The root of the mean share by which a conditional variance exceeds that given the most neighbours. For Matérn kernels,
# the posterior mean's error is between half of it and all of it, in posterior standard deviations.
_LARGEST_LOSS = 0.025
_TRIED_ROWS = 256
_JITTER = 1e-12  # smooth kernels are singular to rounding on so many near locations
_ENTRIES_PER_CALL = {"cpu": 2**21}
_ACCELERATOR_ENTRIES = 2**26
_STRETCH_STEP = 1.5  # so that a small change of the lengthscales leaves the neighbours as they are
_SHEAR_STEP = 0.25  # and so does a small turn
_FLATTEST = 1e-4  # the stretch along a direction in which the covariance does not fall at all


class _Ordered(NamedTuple):
    points: np.ndarray
    order: np.ndarray
    solvers: dict[int, Substitution]  # by the number of neighbours


class Neighbourhoods:
    """Finds the neighbours of some locations, once for all the covariances on them."""

    def __init__(self, locations: Tensor) -> None:
        self._locations = locations
        self._found: dict[bytes, _Ordered] = {}  # by the stretch

    @torch.no_grad()
    def solver(self, covariance: Covariance, count: int | None) -> Substitution:
        """The graph with `count` neighbours, or with as many as the covariance needs."""
        stretch, like = _stretch(covariance, self._locations.shape[1]), self._locations.new_empty(0).double()
        key = stretch.tobytes()
        if key not in self._found:
            points = self._locations.detach().cpu().double().numpy() @ stretch.T
            self._found[key] = _Ordered(points, coarse_to_fine(points), {})
        points, order, solvers = self._found[key]
        count = max(1, min(count or _needed(covariance, points, order, like), len(order) - 1))
        if count not in solvers:
            solvers[count] = substitution_on(neighbour_graph(points, order, count), like.device)
        return solvers[count]


def _stretch(covariance: Covariance, dimensions: int) -> np.ndarray:
    """A triangular map of the locations that makes the covariance about the same in every direction, if it can."""
    slopes = covariance.slopes()
    if slopes is None or not slopes.any():
        return np.eye(dimensions)
    if np.linalg.matrix_rank(slopes) < dimensions:
        slopes = slopes + _FLATTEST * slopes.trace() * np.eye(dimensions)
    exact = np.linalg.qr(slopes)[1]
    scales = exact.diagonal()
    stretch = np.diag(_STRETCH_STEP ** np.rint(np.log(np.abs(scales / scales[0])) / np.log(_STRETCH_STEP) + 1e-3))
    for axis in reversed(range(dimensions - 1)):
        # A shear is rounded in the later axes' stretched coordinates, where its error is the same in every direction.
        later = stretch[axis + 1 :, axis + 1 :]
        shear = np.linalg.solve(later.T, exact[axis, axis + 1 :] * stretch[axis, axis] / scales[axis])
        stretch[axis, axis + 1 :] += _SHEAR_STEP * np.rint(shear / _SHEAR_STEP + 1e-3) @ later
    return stretch


def _needed(covariance: Covariance, points: np.ndarray, order: np.ndarray, like: Tensor) -> int:
    """The fewest neighbours that say nearly all that the most do, tried on some locations of every scale."""
    most = _COUNTS[-1]
    if len(order) <= 2 * most:
        return len(order)
    rows = np.unique(np.geomspace(2 * most, len(order) - 1, _TRIED_ROWS).astype(int))
    own = _factors(covariance, neighbour_graph(points, order, most, rows), like)[..., -1, :]
    left = own.square().flip(-1).cumsum(-1).flip(-1)  # the variance given so many neighbours
    losses = (left / left[..., -1:]).log().nan_to_num(0.0).mean(-2).amax(0).sqrt().tolist()
    return next(count for count in _COUNTS if losses[count] <= _LARGEST_LOSS)


def _factors(covariance: Covariance, graph: Graph, like: Tensor) -> Tensor:
    """`(trees, rows, m + 1, m + 1)`: for each row, the Cholesky factor on its neighbours and then itself."""
    members, trees = np.column_stack([graph.earlier, graph.order]).astype(np.int64), math.prod(covariance.batch_shape)
    rows, size = members.shape
    layout = Layout([(rows, size)], members.ravel(), trees, like.device)
    factors = factorize(covariance, layout, covariance.batch_shape, like, least_jitter=_JITTER)
    return factors.view(trees, rows, size, size)


def _regress(covariance: Covariance, graph: Graph, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's `(trees, rows, m)` weights on its neighbours, and the `(trees, rows)` sd that is left."""
    factors = _factors(covariance, graph, like)
    near = factors[..., :-1, :-1].clone()
    diagonal = near.diagonal(0, -2, -1)
    diagonal += diagonal == 0  # a missing neighbour, or one without variance
    weights = torch.linalg.solve_triangular(near.mT, factors[..., -1, :-1, None], upper=True)
    return weights[..., 0], factors[..., -1, -1].clone()


class NeighbourPrior(WholeCovariance):
    """A covariance as its nearest-neighbour prior has it. `like` gives the device."""

    def __init__(self, covariance: Covariance, solver: Substitution, like: Tensor) -> None:
        self._solver, self._batch, (order, earlier) = solver, covariance.batch_shape, solver.graph
        self.neighbours = earlier.shape[1]
        entries = _ENTRIES_PER_CALL.get(like.device.type, _ACCELERATOR_ENTRIES)
        step = max(1, entries // (math.prod(self._batch) * (self.neighbours + 1) ** 2))
        graphs = (Graph(order[i : i + step], earlier[i : i + step]) for i in range(0, len(order), step))
        if covariance.requires_grad:  # the factors are m times the weights, so they are made again for the gradient
            parts = [checkpoint(_regress, covariance, graph, like, use_reentrant=False) for graph in graphs]
        else:
            parts = [_regress(covariance, graph, like) for graph in graphs]
        self._weights, sd = (torch.cat(part, 1) for part in zip(*parts, strict=True))
        self._sd = sd[:, constant(order.argsort(), like.device)][:, None, :, None]

    def apply(self, x: Tensor) -> Tensor:
        def each(x: Tensor) -> Tensor:
            x, variances = substitute(self._solver, self._weights, x, transposed=True), self._sd.square()
            x = x * variances if wants_gradient(x, variances) else x.mul_(variances)
            return substitute(self._solver, self._weights, x)

        return for_each_tree(each, self._batch, x)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        white = normal(self._sd, *batch, self._sd.shape[2], count, generator=generator)
        return for_each_tree(lambda z: substitute(self._solver, self._weights, z * self._sd), self._batch, white)

    def whitened(self, x: Tensor) -> Tensor:
        def each(x: Tensor) -> Tensor:
            order, earlier = (constant(index, x.device) for index in self._solver.graph)
            predicted = torch.zeros_like(x)
            for near, weights in zip(earlier.unbind(1), self._weights.unbind(2), strict=True):
                predicted.addcmul_(x[:, :, near], weights[:, None, :, None])
            return x.index_add(2, order, predicted, alpha=-1) / self._sd.where(self._sd > 0, math.inf)

        return for_each_tree(each, self._batch, x)
