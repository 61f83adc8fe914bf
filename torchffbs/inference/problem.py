"""A model and its data, in the form that the arithmetic on the pattern takes.

Batch entries with their own covariances or gaps are *trees*, each with its own factors. The states of all trees are
the *rows* of one forest, in the order of the hierarchy. The other batch entries are *series*, which share factors and
are the columns of one right-hand side. A *span* is a run of `k` steps that the arithmetic takes in one call.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, broadcast_batches, cacheable, wants_gradient
from torchffbs.blocks.backends import arithmetic_on
from torchffbs.blocks.factor import Factor, by_tree, factorize, from_trees, on_forest
from torchffbs.blocks.interface import Arithmetic, Evolution
from torchffbs.geometry.hierarchy import Hierarchy, layout_of
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.widening import resized, widened
from torchffbs.inference.evolutions import Evolutions
from torchffbs.inference.lifting import lift
from torchffbs.inference.state import FilterState
from torchffbs.models.covariances import Covariance
from torchffbs.models.state_space import Terms

# Numbers that the factors, or the vectors, of one span may hold. That bounds the temporaries, and the wait for Ctrl-C.
_NUMBERS_PER_SPAN = 2**21
_LONGER_WITH_GRADIENTS = 8  # all factors are kept then, and a span sums its gradients of Q in place
_NOT_PICKLED = ("layout", "arithmetic", "_evolutions")  # they belong to this process and its back end


class Inputs(NamedTuple):
    """What the means are linear in: the initial mean, the forcing and the data, with `c` columns each.

    A pass asks for each span's once, in order, and for the forcing first.
    """

    start: Tensor  # (rows, c)
    forcing: Callable[[range], Tensor | None]  # (k or 1, rows, c), or None for zeros
    data: Callable[[range], Tensor]  # (k, rows, c)

    @classmethod
    def of_data(cls, data: Tensor) -> "Inputs":
        """`(T, rows, c)` data, under a model whose initial mean and forcing are zero."""
        return cls(
            start=torch.zeros_like(data[0]),
            forcing=lambda span: None,
            data=lambda span: data[span.start : span.stop],
        )


class _Steps:
    """Gives a span's part of a `(*batch, T or 1, n)` tensor."""

    def __init__(self, tensor: Tensor) -> None:
        self.whole = tensor
        self.varies = tensor.shape[-2] > 1
        # Unbinding once keeps the gradient linear in T, where slicing each span would not.
        self._each = tensor.unbind(-2) if self.varies and wants_gradient(tensor) else None

    def __getitem__(self, span: range) -> Tensor:
        if self._each is not None:
            return torch.stack(self._each[span.start : span.stop], -2)
        return self.whole[..., span.start : span.stop, :] if self.varies else self.whole


def _records_graph(terms: Terms, y: Tensor, state: FilterState | None) -> bool:
    """Whether autograd will record what is computed from these."""
    tensors = [y] if state is None else [y, state.mean, on_forest(state.factor)]
    return wants_gradient(*tensors) or (torch.is_grad_enabled() and terms.requires_grad)


def _batch_shapes(terms: Terms, y: Tensor, state: FilterState | None) -> tuple[dict[str, Shape], dict[str, Shape]]:
    """The batch shapes, by name, of what the factors depend on, and of what only the means depend on."""
    of_factors = terms.factor_batches()
    of_means = terms.mean_batches() | {"y": tuple(y.shape[:-2])}
    if state is not None:
        of_factors["initial_covariance"] = state.factor.batch_shape
        of_means["initial_mean"] = tuple(state.mean.shape[:-1])
    return of_factors, of_means


def _with_distinct_gaps(y: Tensor) -> Tensor:
    """`y` with only the first entry of each batch axis along which the gaps are all the same."""
    for axis, size in enumerate(y.shape[:-2]):
        if size > 1:
            first = y.narrow(axis, 0, 1)
            if (y.isnan() == first.isnan()).all():
                y = first
    return y


class Problem:
    """Hands the arithmetic each step's terms, and turns its columns back into users' tensors.

    Args:
        terms: The model, already checked against `y`.
        y: `(*batch, T, m)`.
        hierarchy: The pattern.
        like: Has the dtype and device to compute in.
        state: Stands in for the initial mean and covariance.
        single_pass: Whether the steps are visited only once, in order.

    Attributes:
        terms: The terms of the plain model, in which each value observes one state; see `lifting.py`.
        hierarchy: The one that was given. The `layout` is that of the plain model's states.
        size: How many of the plain model's states are the user's. They come first.
        places: Where the values lie among the plain model's states; see `Lifted`.
        steps: `T`.
        batch: The batch shape of the results.
        tree_batch: `batch`, with size 1 on the axes of series.
        series: How many series share each tree.
        records_graph: Whether gradients are wanted.
        largest_precisions: `(rows,)`: if set, they put a floor under the noise, which makes it a similar problem.
    """

    largest_precisions: Tensor | None = None

    def __init__(
        self,
        terms: Terms,
        y: Tensor,
        hierarchy: Hierarchy,
        like: Tensor,
        state: FilterState | None = None,
        single_pass: bool = False,
    ) -> None:
        self._given = (terms, y)
        self.hierarchy = hierarchy
        self.state = state
        self.size = terms.size
        self.like = like.double() if terms.has_free_coefficients else like  # their share of the data may be large
        self._single_pass = single_pass
        self._on_pattern: tuple[Covariance, Tensor] | None = None  # the latest Q, and its entries on the pattern

        plain = lift(terms, y, hierarchy)
        self.terms = plain.terms
        self._pattern = plain.hierarchy
        self._slots = plain.slots
        self.places = plain.places
        self.steps = plain.y.shape[-2]
        self.records_graph = _records_graph(plain.terms, plain.y, state)

        of_factors, of_means = _batch_shapes(plain.terms, plain.y, state)
        self.batch = broadcast_batches(of_factors | of_means)
        missing_axes = [1] * (len(self.batch) + 2 - plain.y.ndim)
        data = plain.y.view(*missing_axes, *plain.y.shape)
        gaps = _with_distinct_gaps(data)
        self.tree_batch = broadcast_batches(of_factors | {"gaps": tuple(gaps.shape[:-2])})
        self.series = math.prod(self.batch) // self.layout.trees
        self._tree_axes = [axis for axis, size in enumerate(self.tree_batch) if size > 1]
        self._series_axes = [axis for axis, size in enumerate(self.tree_batch) if size == 1]

        self._y = _Steps(data)
        self._gaps = _Steps(gaps.detach())
        self._noise = _Steps(plain.terms.noise)
        self._forcing = _Steps(plain.terms.forcing)

    def __getstate__(self) -> dict[str, Any]:
        """The attributes to pickle. The others are made again when they are needed."""
        kept = {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}
        return kept | {"_on_pattern": None}

    @cached_property
    def layout(self) -> Layout:
        """Where the states of all trees lie among the rows."""
        return layout_of(self._pattern, math.prod(self.tree_batch), self.like.device)

    @cached_property
    def arithmetic(self) -> Arithmetic:
        """The back end's operations on this layout."""
        return arithmetic_on(self.layout)

    @cached_property
    def _evolutions(self) -> Evolutions:
        with cacheable(self.records_graph):
            return Evolutions(self.terms.evolution, self.arithmetic, self.tree_batch, self.like, self._single_pass)

    def on(self, hierarchy: Hierarchy, like: Tensor) -> "Problem":
        """The same model and data, on another pattern or in another dtype."""
        terms, y = self._given
        return Problem(terms, y, hierarchy, like, self.state)

    def spans(self, columns: int, within: range | None = None) -> list[range]:
        """The steps, in runs that share `E` and `Q` and are short enough for so many columns."""
        numbers = _NUMBERS_PER_SPAN
        if self.records_graph:
            numbers *= _LONGER_WITH_GRADIENTS
        longest = max(1, numbers // (self.layout.rows * columns))
        steps = range(self.steps) if within is None else within

        changes: set[int] = set()
        for term in (self.terms.evolution, self.terms.innovation):
            if term.varies:
                changes.update(step for step in steps[1:] if term[step] is not term[step - 1])
        spans = []
        for start, stop in itertools.pairwise([steps.start, *sorted(changes), steps.stop]):
            for first in range(start, stop, longest):
                spans.append(range(first, min(first + longest, stop)))
        return spans

    def evolution(self, step: int) -> Evolution:
        """`E`, leading into `step`, which counts from 0."""
        return self._evolutions[step]

    def innovation(self, step: int) -> Tensor:
        """The `(rows, width)` entries of a step's `Q` on the pattern. The latest are kept."""
        covariance = self.terms.innovation[step]
        entries = self._kept_innovation(covariance)
        if entries is not None:
            return entries
        self.forget_innovation()  # frees the old before the new is made
        entries = self.arithmetic.on_pattern(covariance, self.tree_batch, self.like)
        self._on_pattern = (covariance, entries)
        if covariance.needs_pattern_check:  # the forecast's other term could hide a fault of Q
            with torch.no_grad():
                self.innovation_factor(step)
            covariance.needs_pattern_check = False
        return entries

    def _kept_innovation(self, covariance: Covariance) -> Tensor | None:
        """The entries that are kept, if they are of this covariance and have the graph that is needed."""
        kept = self._on_pattern
        if kept is None:
            return None
        kept_covariance, entries = kept
        needs_graph = covariance.requires_grad and torch.is_grad_enabled()
        if kept_covariance is not covariance or (needs_graph and not entries.requires_grad):
            return None
        return entries

    def forget_innovation(self) -> None:
        """Free the memory of `Q` on the pattern."""
        self._on_pattern = None

    def innovation_factor(self, step: int) -> Tensor:
        """The `(rows, width)` factor of a step's `Q`."""
        entries = self.innovation(step)
        return factorize(self.terms.innovation[step], self.layout, self.tree_batch, self.like, entries)

    def initial_factor(self, jitter: float = 0.0) -> Tensor:
        """The `(rows, width)` factor of the initial covariance, in memory of its own."""
        if self.state is None:
            return factorize(self.terms.initial, self.layout, self.tree_batch, self.like, least_jitter=jitter)
        trees = by_tree(self.state.factor).to(self.like, copy=True)
        trees = resized(trees, layout_of(self.state.factor.hierarchy), self._slots)
        return on_forest(from_trees(self._pattern, trees.expand(*self.tree_batch, -1, -1)))

    def precisions(self, span: range) -> Tensor:
        """The `(k, rows)` diagonals of `D`, under any `largest_precisions`."""
        stated = self.stated_precisions(span)
        return stated if self.largest_precisions is None else stated.minimum(self.largest_precisions)

    def stated_precisions(self, span: range) -> Tensor:
        """`(k, rows)`: one over the noise variance where `y` is observed, else zero."""
        inverse = torch.where(self._gaps[span].isnan(), math.inf, self._noise[span].to(self.like)).reciprocal()
        inverse = inverse.expand(*self.tree_batch, len(span), -1).movedim(-2, 0)
        return self.layout.steps_to_rows(inverse.reshape(len(span), -1, 1))[..., 0] * self.layout.real

    def all_precisions(self) -> Tensor:
        """The `(T, rows, 1)` diagonals of `D` for all steps."""
        return torch.cat([self.precisions(span) for span in self.spans(1)])[..., None]

    def inputs(self) -> Inputs:
        """The model's own initial mean and forcing, and the data with zero for what is missing."""
        mean = self.terms.initial_mean
        if self.state is not None:
            mean = torch.nn.functional.pad(self.state.mean, (0, self.layout.size - self.size))
        constant_forcing = None if self._forcing.varies else self.columns(self._forcing.whole)

        def forcing(span: range) -> Tensor:
            return self.columns(self._forcing[span]) if constant_forcing is None else constant_forcing

        def data(span: range) -> Tensor:
            return self.columns(self._y[span].nan_to_num(0.0))

        start = self.columns(mean[..., None, :])[0]
        return Inputs(start, forcing, data)

    def columns(self, x: Tensor) -> Tensor:
        """A tensor that broadcasts to `(*batch, k, n)`, as `(k, rows, series)`."""
        x = x.to(self.like).expand(*self.batch, x.shape[-2], self.layout.size)
        x = x.permute(-2, *self._tree_axes, -1, *self._series_axes)
        return self.layout.steps_to_rows(x.reshape(len(x), -1, self.series))

    def fields(self, columns: Tensor) -> Tensor:
        """The user's states among `(k, rows, count * series)` columns, as `(count, *batch, k, size)`."""
        return self.by_batch(self.to_user_order(columns)[..., : self.size, :])

    def by_batch(self, x: Tensor) -> Tensor:
        """`(k, *tree_batch, q, count * series)` as `(count, *batch, k, q)`."""
        tree_sizes = [self.batch[axis] for axis in self._tree_axes]
        series_sizes = [self.batch[axis] for axis in self._series_axes]
        x = x.reshape(len(x), *tree_sizes, x.shape[-2], -1, *series_sizes)

        # The axes are now k, those of trees, q, count, and those of series.
        q_axis = len(tree_sizes) + 1
        count_axis = q_axis + 1
        position = dict(zip(self._tree_axes, range(1, q_axis), strict=True))
        position.update(zip(self._series_axes, range(count_axis + 1, x.ndim), strict=True))
        batch_axes = [position[axis] for axis in range(len(self.batch))]
        return x.permute(count_axis, *batch_axes, 0, q_axis)

    def to_user_order(self, columns: Tensor) -> Tensor:
        """`(k, rows, c)` as `(k, *tree_batch, n, c)`."""
        return self.layout.steps_to_states(columns).view(len(columns), *self.tree_batch, self.layout.size, -1)

    def from_user_order(self, x: Tensor) -> Tensor:
        """`(k, *tree_batch, n, c)` as `(k, rows, c)`."""
        return self.layout.steps_to_rows(x.reshape(len(x), -1, x.shape[-1]).contiguous()).to(self.like)

    def factor(self, values: Tensor) -> Factor:
        """A `(rows, width)` matrix on this forest as users see it, without the states that lifting added."""
        whole = Factor(self._pattern, self.tree_batch, values)
        if not self._slots:
            return whole
        fields = self.size // len(self.hierarchy)
        of_states = widened(self.hierarchy, fields)
        return from_trees(of_states, resized(by_tree(whole), layout_of(self._pattern), -self._slots))
