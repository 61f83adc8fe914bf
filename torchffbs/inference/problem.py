"""A model and its data on the rows of a forest.

Batch entries with their own covariances or gaps are *trees*, each with its own factors. The others are
*series*, which share factors and are the columns of one right-hand side.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.arrays import ArrayLike, as_real, broadcast_batches, wants_gradient
from torchffbs.blocks.factor import Factor, factorize
from torchffbs.blocks.portable.forecast import Evolution, evolution_on
from torchffbs.blocks.precision import result_dtype
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.state import FilterState
from torchffbs.models.covariances import Covariance
from torchffbs.models.state_space import StateSpaceModel, Terms


class Inputs(NamedTuple):
    """What the means are linear in, as `(rows, c)` tensors. Each step's are asked for once, in order."""

    start: Tensor
    forcing: Callable[[int], Tensor]
    data: Callable[[int], Tensor]


def read_call(
    model: StateSpaceModel, y: ArrayLike, hierarchy: Hierarchy | None, state: FilterState | None = None
) -> tuple[Terms, Tensor, Hierarchy, Tensor]:
    """An entry point's arguments, checked; the last result has the dtype and device of the outputs."""
    data = as_real(y, "y")
    terms = Terms.of(model, data.device)
    terms.check_against(data)
    if hierarchy is not None and not isinstance(hierarchy, Hierarchy):
        raise InputError(f"hierarchy is a {type(hierarchy).__name__}; make one with Hierarchy.build(locations).")
    if state is not None:
        if not isinstance(state, FilterState):
            raise InputError(f"state is a {type(state).__name__}; pass the .state of an earlier result.")
        if hierarchy is not None and not hierarchy._same_as(state.factor.hierarchy):
            raise InputError("state was made with another hierarchy; leave hierarchy out to use the state's own.")
        hierarchy = state.factor.hierarchy if hierarchy is None else hierarchy
    if hierarchy is None:
        hierarchy = Hierarchy.build(terms.locations)
    if len(hierarchy) != len(terms.locations):
        raise InputError(
            f"hierarchy has {len(hierarchy)} locations and the model {len(terms.locations)}; "
            "build it from the model's locations."
        )
    return terms, data, hierarchy, data.new_empty(0, dtype=result_dtype(data))


class Problem:
    """Hands the kernels each step's terms, and turns their columns back into users' tensors.

    Args:
        terms: The model, already checked against `y`.
        y: `(*batch, T, n)`.
        hierarchy: The pattern.
        like: Has the dtype and device to compute in.
        state: Stands in for the initial mean and covariance.
    """

    def __init__(
        self, terms: Terms, y: Tensor, hierarchy: Hierarchy, like: Tensor, state: FilterState | None = None
    ) -> None:
        self.terms, self.hierarchy, self.like, self.state = terms, hierarchy, like, state
        self.steps = y.shape[-2]
        carried = () if state is None else (state.mean, state.factor._values)
        self.records_graph = wants_gradient(y, *carried) or (torch.is_grad_enabled() and terms.requires_grad)
        of_factors, of_means = terms.factor_batches(), terms.mean_batches() | {"y": tuple(y.shape[:-2])}
        if state is not None:
            of_factors["initial_covariance"] = state.factor.batch_shape
            of_means["initial_mean"] = tuple(state.mean.shape[:-1])
        self.batch = broadcast_batches(of_factors | of_means)
        y = y.view(*[1] * (len(self.batch) + 2 - y.ndim), *y.shape)
        gaps = y
        for axis, size in enumerate(y.shape[:-2]):
            if size > 1 and bool((gaps.isnan() == gaps.narrow(axis, 0, 1).isnan()).all()):
                gaps = gaps.narrow(axis, 0, 1)
        self.tree_batch = broadcast_batches(of_factors | {"gaps": tuple(gaps.shape[:-2])})
        self.layout = hierarchy._layout(math.prod(self.tree_batch), like.device)
        self.series = math.prod(self.batch) // self.layout.trees
        axes = range(len(self.batch))
        self._tree_axes = [axis for axis in axes if self.tree_batch[axis] > 1]
        self._series_axes = [axis for axis in axes if self.tree_batch[axis] == 1]

        # Unbinding once keeps the gradient linear in T, where slicing each step would not.
        self._y, self._gaps = y.unbind(-2), gaps.detach().unbind(-2)
        self._noise, self._forcing = terms.noise.unbind(-2), terms.forcing.unbind(-2)
        self._evolutions = {
            id(entry): evolution_on(self.layout, entry.indices, entry.expanded(self.tree_batch, like))
            for entry in {id(entry): entry for entry in terms.evolution.entries}.values()
        }
        self._on_pattern: tuple[Covariance, Tensor] | None = None

    def evolution(self, step: int) -> Evolution:
        """`E`, leading into `step`, which counts from 0."""
        return self._evolutions[id(self.terms.evolution[step])]

    def innovation(self, step: int) -> Tensor:
        """`Q` on the pattern."""
        covariance = self.terms.innovation[step]
        needs_graph = covariance.requires_grad and torch.is_grad_enabled()
        cached = self._on_pattern
        if cached is None or cached[0] is not covariance or (needs_graph and not cached[1].requires_grad):
            self._on_pattern = cached = None  # frees the old before the new is made
            values = covariance.on_pattern(self.hierarchy, self.tree_batch, self.like)
            self._on_pattern = (covariance, values.contiguous())
            if covariance.needs_pattern_check:  # the forecast's other term could hide a fault of Q
                with torch.no_grad():
                    self.innovation_factor(step)
                covariance.needs_pattern_check = False
        assert self._on_pattern is not None
        return self._on_pattern[1]

    def innovation_factor(self, step: int) -> Tensor:
        """The factor of `Q`."""
        values = self.innovation(step)
        return factorize(self.terms.innovation[step], self.hierarchy, self.tree_batch, self.like, values)

    def initial_factor(self) -> Tensor:
        """The factor of the initial covariance, in memory of its own."""
        if self.state is None:
            return factorize(self.terms.initial, self.hierarchy, self.tree_batch, self.like)
        trees = self.state.factor._by_tree().to(self.like, copy=True)
        return Factor._from_trees(self.hierarchy, trees.expand(*self.tree_batch, -1, -1))._values

    def precision(self, step: int) -> Tensor:
        """The `(rows,)` diagonal of `D`: one over the noise variance where `y` is observed, else zero."""
        missing = self._gaps[step].isnan()
        noise = self._noise[step % len(self._noise)].to(self.like)
        inverse = torch.where(missing, math.inf, noise).reciprocal().expand(*self.tree_batch, -1)
        return self.layout.to_rows(inverse.reshape(self.layout.trees, -1)) * self.layout.real

    def inputs(self) -> Inputs:
        """The model's own means and the data, with zero for what is missing."""
        mean = self.terms.initial_mean if self.state is None else self.state.mean
        fixed = self.columns(self._forcing[0]) if len(self._forcing) == 1 else None
        return Inputs(
            self.columns(mean),
            lambda step: self.columns(self._forcing[step]) if fixed is None else fixed,
            lambda step: self.columns(self._y[step].nan_to_num(0.0)),
        )

    def columns(self, x: Tensor) -> Tensor:
        """What broadcasts to `(*batch, n)`, as `(rows, series)`."""
        x = x.to(self.like).expand(*self.batch, self.layout.size)
        x = x.permute(*self._tree_axes, -1, *self._series_axes)
        return self.layout.to_rows(x.reshape(self.layout.trees, self.layout.size, self.series))

    def fields(self, columns: Tensor) -> Tensor:
        """`(rows, count * series)` as `(count, *batch, n)`."""
        order = (*self._tree_axes, *self._series_axes)
        trees, series = ([self.batch[axis] for axis in axes] for axes in (self._tree_axes, self._series_axes))
        x = self.layout.to_states(columns).view(*trees, self.layout.size, -1, *series)
        places = [*range(len(trees)), *range(len(trees) + 2, x.ndim)]
        return x.permute(len(trees) + 1, *(places[order.index(axis)] for axis in range(len(order))), len(trees))

    def to_user_order(self, columns: Tensor) -> Tensor:
        """`(rows, c)` as `(*tree_batch, n, c)`."""
        return self.layout.to_states(columns).view(*self.tree_batch, self.layout.size, -1)

    def from_user_order(self, x: Tensor) -> Tensor:
        """`(*tree_batch, n, c)` as `(rows, c)`."""
        return self.layout.to_rows(x.reshape(self.layout.trees, *x.shape[-2:]).contiguous()).to(self.like)

    def factor(self, values: Tensor) -> Factor:
        """A matrix on this forest, as users see it."""
        return Factor(self.hierarchy, self.tree_batch, values)
