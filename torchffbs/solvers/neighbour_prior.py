"""The nearest-neighbour prior: each location, from coarse to fine, given only its nearest earlier ones.

That makes `x = B x + sd z` with a sparse, triangular `B` and white `z`. So a draw is one solve with `I - B`, a product
with the covariance is two, and all cost O(n m) for `m` neighbours.
"""

import copy
import math
from collections.abc import Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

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
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.neighbours import Graph, coarse_to_fine, neighbour_graph
from torchffbs.models.covariances import Covariance
from torchffbs.solvers.forms import WholeCovariance, for_each_tree

_COUNTS = (30, 45, 60, 90, 120)  # the numbers of neighbours to choose from
# The root of the mean share by which a conditional variance exceeds that given the most neighbours. For Matérn kernels,
# the posterior mean's error is between half of it and all of it, in posterior standard deviations.
_LARGEST_LOSS = 0.025
_TRIED_ROWS = 256  # the locations on which that loss is measured
_JITTER = 1e-12  # smooth kernels are singular to rounding on so many near locations
_ENTRIES_PER_CALL = {"cpu": 2**21}  # of the neighbours' factors, which are far larger than the weights
_ACCELERATOR_ENTRIES = 2**26  # an accelerator wants few calls
_STRETCH_STEP = 1.5  # so that a small change of the lengthscales leaves the neighbours as they are
_SHEAR_STEP = 0.25  # so that a small turn leaves the neighbours as they are
_TIE_BREAK = 1e-3  # of a step, so that rounding error does not decide a value that lies halfway between two steps
_KEPT_PRIORS = 4  # of the latest shapes of covariance; a sum of fields has one for each
_KEPT_STRETCHES = 4
_FLATTEST = 1e-4  # the stretch along a direction in which the covariance does not fall at all


class _Ordered(NamedTuple):
    """The locations under one stretch, with the graphs of neighbours that have been built on them."""

    points: np.ndarray  # (n, d), stretched
    order: np.ndarray  # from coarse to fine
    solvers: dict[int, Substitution]  # by the number of neighbours


class Neighbourhoods:
    """Finds the neighbours of some locations, once for all the covariances on them."""

    def __init__(self, locations: Tensor) -> None:
        self._locations = locations
        self._by_stretch: dict[bytes, _Ordered] = {}
        self._by_shape: dict[Hashable, tuple[NeighbourPrior, float]] = {}  # each prior with its variance

    @classmethod
    def of(cls, locations: Tensor, hierarchy: Hierarchy | None) -> "Neighbourhoods":
        """Those of some locations. A `hierarchy` keeps them for later calls with the same locations."""
        if hierarchy is None:
            return cls(locations)
        kept = _of_hierarchies.get(hierarchy)
        if kept is None or kept._locations.device != locations.device or not kept._locations.equal(locations):
            kept = _of_hierarchies[hierarchy] = cls(locations)
        return kept

    def prior(self, covariance: Covariance, count: int | None) -> "NeighbourPrior":
        """The prior on `count` neighbours, or on as many as it needs. Multiples of a kernel share their weights."""
        shape, variance = _shape_and_variance(covariance)
        if shape is None:
            return NeighbourPrior(covariance, self.solver(covariance, count), self._locations.new_empty(0))
        kept = self._by_shape.get((shape, count))
        if kept is None:
            kept = NeighbourPrior(covariance, self.solver(covariance, count), self._locations.new_empty(0)), variance
            self._by_shape = _latest({**self._by_shape, (shape, count): kept}, _KEPT_PRIORS)
        prior, its_variance = kept
        return prior.scaled(variance / its_variance)

    @torch.no_grad()
    def solver(self, covariance: Covariance, count: int | None) -> Substitution:
        """The solves on the graph with `count` neighbours, or for `None` with as many as the covariance needs."""
        ordered = self._ordered(_stretch(covariance, self._locations.shape[1]))
        like = self._locations.new_empty(0).double()
        if not count:
            count = _neighbours_needed(covariance, ordered, like)
        count = max(1, min(count, len(ordered.order) - 1))
        if count not in ordered.solvers:
            graph = neighbour_graph(ordered.points, ordered.order, count)
            ordered.solvers[count] = substitution_on(graph, like.device)
        return ordered.solvers[count]

    def _ordered(self, stretch: np.ndarray) -> _Ordered:
        key = stretch.tobytes()
        ordered = self._by_stretch.get(key)
        if ordered is None:
            points = self._locations.detach().cpu().double().numpy() @ stretch.T
            ordered = _Ordered(points, order=coarse_to_fine(points), solvers={})
            self._by_stretch = _latest({**self._by_stretch, key: ordered}, _KEPT_STRETCHES)
        return ordered


_of_hierarchies: WeakKeyDictionary[Hierarchy, Neighbourhoods] = WeakKeyDictionary()


def _latest(cache: dict, count: int) -> dict:
    return dict(list(cache.items())[-count:])


def _shape_and_variance(covariance: Covariance) -> tuple[Hashable | None, float]:
    """A key that is the same for all multiples of a sum of built-in kernels, or else `None`; and its variance."""
    terms = None if covariance.requires_grad or covariance.batch_shape else covariance.radial_terms()
    if terms is None:
        return None, 1.0
    parameters = terms.parameters.cpu().numpy()
    variance = float(parameters[:, 0].sum())
    if not variance:
        return None, 1.0
    shares = (parameters[:, 0] / variance).round(13)
    return (tuple(terms.orders), shares.tobytes(), parameters[:, 1:].tobytes(), terms.metrics), variance


def _stretch(covariance: Covariance, dimensions: int) -> np.ndarray:
    """A triangular map of the locations that makes the covariance about the same in every direction, if it can."""
    slopes = covariance.slopes()
    if slopes is None or not slopes.any():
        return np.eye(dimensions)
    if np.linalg.matrix_rank(slopes) < dimensions:
        slopes = slopes + _FLATTEST * slopes.trace() * np.eye(dimensions)
    _, exact = np.linalg.qr(slopes)

    # Each axis's scale, relative to the first, is rounded to a power of the step.
    scales = exact.diagonal()
    powers = np.log(np.abs(scales / scales[0])) / np.log(_STRETCH_STEP)
    stretch = np.diag(_STRETCH_STEP ** np.rint(powers + _TIE_BREAK))

    for axis in reversed(range(dimensions - 1)):
        # A shear is rounded in the later axes' stretched coordinates, where its error is the same in every direction.
        later_axes = slice(axis + 1, None)
        later_stretch = stretch[later_axes, later_axes]
        exact_row = exact[axis, later_axes] * stretch[axis, axis] / scales[axis]
        shear = np.linalg.solve(later_stretch.T, exact_row)
        rounded_shear = _SHEAR_STEP * np.rint(shear / _SHEAR_STEP + _TIE_BREAK)
        stretch[axis, later_axes] += rounded_shear @ later_stretch
    return stretch


def _neighbours_needed(covariance: Covariance, ordered: _Ordered, like: Tensor) -> int:
    """The fewest neighbours that say nearly all that the most do, tried on some locations of every scale."""
    n = len(ordered.order)
    most = _COUNTS[-1]
    if n <= 2 * most:
        return n
    tried = np.unique(np.geomspace(2 * most, n - 1, _TRIED_ROWS).astype(int))
    graph = neighbour_graph(ordered.points, ordered.order, most, tried)
    last_rows = _local_factors(covariance, graph, like)[..., -1, :]
    # Entry j is a location's variance given its nearest j neighbours.
    variances = last_rows.square().flip(-1).cumsum(-1).flip(-1)
    log_excess = (variances / variances[..., -1:]).log().nan_to_num(0.0)
    losses = log_excess.mean(-2).amax(0).sqrt().tolist()  # the mean over the locations, in the worst tree
    return next(count for count in _COUNTS if losses[count] <= _LARGEST_LOSS)


def _local_factors(covariance: Covariance, graph: Graph, like: Tensor) -> Tensor:
    """For each row of a graph, the Cholesky factor on its neighbours and then itself: `(trees, rows, m + 1, m + 1)`."""
    members = np.column_stack([graph.earlier, graph.order]).astype(np.int64)
    rows, size = members.shape
    trees = math.prod(covariance.batch_shape)
    layout = Layout([(rows, size)], members.ravel(), trees, like.device)  # one level, with a node for each row
    factors = factorize(covariance, layout, covariance.batch_shape, like, least_jitter=_JITTER)
    return factors.view(trees, rows, size, size)


def _regress(covariance: Covariance, graph: Graph, like: Tensor) -> tuple[Tensor, Tensor]:
    """Regress each row of a graph on its neighbours: the `(trees, rows, m)` weights and `(trees, rows)` residual sd."""
    factors = _local_factors(covariance, graph, like)
    neighbours_factor = factors[..., :-1, :-1].clone()
    pivots = neighbours_factor.diagonal(0, -2, -1)
    pivots += pivots == 0  # a missing neighbour, or one without variance
    weights = torch.linalg.solve_triangular(neighbours_factor.mT, factors[..., -1, :-1, None], upper=True)
    sd = factors[..., -1, -1].clone()
    return weights[..., 0], sd


def _regress_in_parts(covariance: Covariance, graph: Graph, like: Tensor) -> tuple[Tensor, Tensor]:
    """The weights and residual sd of `_regress` for a whole graph, from a bounded number of rows at a time."""
    n, m = graph.earlier.shape
    entries_per_call = _ENTRIES_PER_CALL.get(like.device.type, _ACCELERATOR_ENTRIES)
    entries_per_row = math.prod(covariance.batch_shape) * (m + 1) ** 2
    rows_per_call = max(1, entries_per_call // entries_per_row)
    all_weights, all_sds = [], []
    for start in range(0, n, rows_per_call):
        rows = slice(start, start + rows_per_call)
        part = Graph(graph.order[rows], graph.earlier[rows])
        if covariance.requires_grad:  # the factors are m times the weights, so they are made again for the gradient
            weights, sd = checkpoint(_regress, covariance, part, like, use_reentrant=False)
        else:
            weights, sd = _regress(covariance, part, like)
        all_weights.append(weights)
        all_sds.append(sd)
    return torch.cat(all_weights, 1), torch.cat(all_sds, 1)


class NeighbourPrior(WholeCovariance):
    """The nearest-neighbour (Vecchia) approximation `(I - B)^-1 diag(sd^2) (I - B')^-1` of a covariance.

    Args:
        covariance: What is approximated.
        solver: The solves on the graph of neighbours.
        like: Has the dtype and device to work in.
    """

    def __init__(self, covariance: Covariance, solver: Substitution, like: Tensor) -> None:
        self._solver = solver
        self._batch = covariance.batch_shape
        self.neighbours = solver.graph.earlier.shape[1]
        self._weights, sd = _regress_in_parts(covariance, solver.graph, like)
        user_order = constant(solver.graph.order.argsort(), like.device)
        self._sd = sd[:, user_order][:, None, :, None]  # (trees, 1, n, 1)

    def scaled(self, factor: float) -> "NeighbourPrior":
        """The prior of so many times the covariance. It shares the weights."""
        multiple = copy.copy(self)
        multiple._sd = self._sd * math.sqrt(factor)
        return multiple

    def apply(self, x: Tensor) -> Tensor:
        def on_trees(x: Tensor) -> Tensor:
            variances = self._sd.square()
            if not wants_gradient(x, variances, self._weights):
                return self._solver.covariance_times(self._weights, variances[:, 0, :, 0], x)
            half_way = substitute(self._solver, self._weights, x, transposed=True)
            return substitute(self._solver, self._weights, half_way * variances)

        return for_each_tree(on_trees, self._batch, x)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        def on_trees(z: Tensor) -> Tensor:
            return substitute(self._solver, self._weights, z * self._sd)

        n = self._sd.shape[2]
        white = normal(self._sd, *batch, n, count, generator=generator)
        return for_each_tree(on_trees, self._batch, white)

    def whitened(self, x: Tensor) -> Tensor:
        def on_trees(x: Tensor) -> Tensor:
            order = constant(self._solver.graph.order, x.device)
            earlier = constant(self._solver.graph.earlier, x.device)
            predicted = torch.zeros_like(x)
            for neighbour, weights in zip(earlier.unbind(1), self._weights.unbind(2), strict=True):
                predicted.addcmul_(x[:, :, neighbour], weights[:, None, :, None])
            residuals = x.index_add(2, order, predicted, alpha=-1)
            return residuals / self._sd.where(self._sd > 0, math.inf)

        return for_each_tree(on_trees, self._batch, x)
