"""A model and its data on the rows of a forest.

Batch entries with their own covariances or gaps are *trees*, each with its own factors. The others are
*series*, which share factors and are the columns of one right-hand side. A *span* is a run of `k` steps that the
arithmetic takes in one call.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, broadcast_batches, cacheable, require_count, wants_gradient
from torchffbs.blocks.backends import arithmetic_on
from torchffbs.blocks.factor import Factor, by_tree, factorize, from_trees, on_forest
from torchffbs.blocks.interface import Arithmetic, Evolution
from torchffbs.blocks.precision import result_dtype
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy, layout_of, same_pattern
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.widening import resized, widened
from torchffbs.inference.evolutions import Evolutions
from torchffbs.inference.lifting import lift
from torchffbs.inference.state import FilterState
from torchffbs.models.covariances import Covariance
from torchffbs.models.state_space import StateSpaceModel, Terms

# Numbers that the factors, or the vectors, of one span may hold. That bounds the temporaries, and the wait for Ctrl-C.
_NUMBERS_PER_SPAN = 2**21
_LONGER_WITH_GRADIENTS = 8  # all factors are kept then, and a span sums its gradients of Q in place


class Inputs(NamedTuple):
    """What the means are linear in. Each span's are asked for once, in order, and the forcing first."""

    start: Tensor  # (rows, c)
    forcing: Callable[[range], Tensor | None]  # (k or 1, rows, c), or None for zeros
    data: Callable[[range], Tensor]  # (k, rows, c)


class _Steps:
    """Gives a span's part of a `(*batch, T or 1, n)` tensor."""

    def __init__(self, tensor: Tensor) -> None:
        self.whole, self.varies = tensor, tensor.shape[-2] > 1
        # Unbinding once keeps the gradient linear in T, where slicing each span would not.
        self._each = tensor.unbind(-2) if self.varies and wants_gradient(tensor) else None

    def __getitem__(self, span: range) -> Tensor:
        if self._each is not None:
            return torch.stack(self._each[span.start : span.stop], -2)
        return self.whole[..., span.start : span.stop, :] if self.varies else self.whole


class NoData(NamedTuple):
    """Stands for a `y` of so many steps in which nothing is observed. `like` has its dtype and device."""

    like: Tensor
    steps: int


def read_call(
    model: StateSpaceModel,
    y: ArrayLike | NoData,
    hierarchy: Hierarchy | None,
    state: FilterState | None = None,
    borrow: bool = False,
    needs_noise: bool = True,
) -> tuple[Terms, Tensor, Hierarchy, Tensor]:
    """An entry point's arguments, checked; the last result has the dtype and device of the outputs."""
    data = y.like if isinstance(y, NoData) else as_real(y, "y")
    terms = Terms.of(model, data.device, borrow)
    if isinstance(y, NoData):
        data = data.new_full((), math.nan, dtype=result_dtype(data)).expand(
            require_count(y.steps, "num_steps"), terms.outputs
        )
    if not needs_noise:
        terms = dataclasses.replace(terms, noise=terms.noise.new_ones(1, 1))
    terms.check_against(data)
    if hierarchy is not None and not isinstance(hierarchy, Hierarchy):
        raise InputError(f"hierarchy is a {type(hierarchy).__name__}; make one with Hierarchy.build(locations).")
    if state is not None:
        if not isinstance(state, FilterState):
            raise InputError(f"state is a {type(state).__name__}; pass the .state of an earlier result.")
        if hierarchy is not None and not same_pattern(widened(hierarchy, terms.fields), state.factor.hierarchy):
            raise InputError("state was made with another hierarchy; leave hierarchy out to use the state's own.")
        hierarchy = state.factor.hierarchy if hierarchy is None else hierarchy
    if hierarchy is None:
        hierarchy = Hierarchy.build(terms.locations)
    if state is not None and len(state.factor.hierarchy) != terms.size:
        raise InputError(
            f"state has {len(state.factor.hierarchy)} entries and the model {terms.size}; it is of another model."
        )
    if state is None and len(hierarchy) != len(terms.locations):
        raise InputError(
            f"hierarchy has {len(hierarchy)} locations and the model {len(terms.locations)}; "
            "build it from the model's locations."
        )
    return terms, data, hierarchy, data.new_empty(0, dtype=result_dtype(data))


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
        terms: Those of the plain model, in which each value observes one state; see `lifting.py`.
        hierarchy: As it was given. The `layout` is that of the plain model's states.
        size: How many of those are the user's. They come first.
        places: See `Lifted`.
    """

    def __init__(
        self,
        terms: Terms,
        y: Tensor,
        hierarchy: Hierarchy,
        like: Tensor,
        state: FilterState | None = None,
        single_pass: bool = False,
    ) -> None:
        self._given, self.hierarchy, self.state, self.size = (terms, y), hierarchy, state, terms.size
        self.like = like.double() if terms.has_free_coefficients else like  # their share of the data may be large
        terms, y, self._pattern, self._slots, self.places = lift(terms, y, hierarchy)
        self.terms, self.steps = terms, y.shape[-2]
        carried = () if state is None else (state.mean, on_forest(state.factor))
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
        self.series = math.prod(self.batch) // self.layout.trees
        axes = range(len(self.batch))
        self._tree_axes = [axis for axis in axes if self.tree_batch[axis] > 1]
        self._series_axes = [axis for axis in axes if self.tree_batch[axis] == 1]

        self._y, self._gaps, self._noise, self._forcing = map(_Steps, (y, gaps.detach(), terms.noise, terms.forcing))
        self._single_pass = single_pass
        self._on_pattern: tuple[Covariance, Tensor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without what belongs to this process and its back end, and is made again when it is needed."""
        kept = {
            name: value for name, value in vars(self).items() if name not in ("layout", "arithmetic", "_evolutions")
        }
        return kept | {"_on_pattern": None}

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self._pattern, math.prod(self.tree_batch), self.like.device)

    @cached_property
    def arithmetic(self) -> Arithmetic:
        return arithmetic_on(self.layout)

    @cached_property
    def _evolutions(self) -> Evolutions:
        with cacheable(self.records_graph):
            return Evolutions(self.terms.evolution, self.arithmetic, self.tree_batch, self.like, self._single_pass)

    def on(self, hierarchy: Hierarchy, like: Tensor) -> "Problem":
        """The same model and data, on another pattern or in another dtype."""
        return Problem(*self._given, hierarchy, like, self.state)

    def spans(self, columns: int, within: range | None = None) -> list[range]:
        """The steps, in runs that share `E` and `Q` and are short enough for so many columns."""
        numbers = _NUMBERS_PER_SPAN * (_LONGER_WITH_GRADIENTS if self.records_graph else 1)
        longest = max(1, numbers // (self.layout.rows * columns))
        steps = range(self.steps) if within is None else within
        varying = [series for series in (self.terms.evolution, self.terms.innovation) if series.varies]
        changes = {t for series in varying for t in steps[1:] if series[t] is not series[t - 1]}
        runs = itertools.pairwise([steps.start, *sorted(changes), steps.stop])
        return [range(t, min(t + longest, stop)) for start, stop in runs for t in range(start, stop, longest)]

    def evolution(self, step: int) -> Evolution:
        """`E`, leading into `step`, which counts from 0."""
        return self._evolutions[step]

    def innovation(self, step: int) -> Tensor:
        """`Q` on the pattern."""
        covariance = self.terms.innovation[step]
        needs_graph = covariance.requires_grad and torch.is_grad_enabled()
        cached = self._on_pattern
        if cached is None or cached[0] is not covariance or (needs_graph and not cached[1].requires_grad):
            self._on_pattern = cached = None  # frees the old before the new is made
            values = self.arithmetic.on_pattern(covariance, self.tree_batch, self.like)
            self._on_pattern = cached = (covariance, values)
            if covariance.needs_pattern_check:  # the forecast's other term could hide a fault of Q
                with torch.no_grad():
                    self.innovation_factor(step)
                covariance.needs_pattern_check = False
        return cached[1]

    def forget_innovation(self) -> None:
        """Free the memory of `Q` on the pattern."""
        self._on_pattern = None

    def innovation_factor(self, step: int) -> Tensor:
        """The factor of `Q`."""
        values = self.innovation(step)
        return factorize(self.terms.innovation[step], self.layout, self.tree_batch, self.like, values)

    def initial_factor(self, jitter: float = 0.0) -> Tensor:
        """The factor of the initial covariance, in memory of its own."""
        if self.state is None:
            return factorize(self.terms.initial, self.layout, self.tree_batch, self.like, least_jitter=jitter)
        trees = by_tree(self.state.factor).to(self.like, copy=True)
        trees = resized(trees, layout_of(self.state.factor.hierarchy), self._slots)
        return on_forest(from_trees(self._pattern, trees.expand(*self.tree_batch, -1, -1)))

    def precisions(self, span: range) -> Tensor:
        """The `(k, rows)` diagonals of `D`: one over the noise variance where `y` is observed, else zero."""
        inverse = torch.where(self._gaps[span].isnan(), math.inf, self._noise[span].to(self.like)).reciprocal()
        inverse = inverse.expand(*self.tree_batch, len(span), -1).movedim(-2, 0)
        return self.layout.steps_to_rows(inverse.reshape(len(span), -1, 1))[..., 0] * self.layout.real

    def inputs(self) -> Inputs:
        """The model's own means and the data, with zero for what is missing."""
        mean = self.terms.initial_mean
        if self.state is not None:
            mean = torch.nn.functional.pad(self.state.mean, (0, self.layout.size - self.size))
        fixed = None if self._forcing.varies else self.columns(self._forcing.whole)
        return Inputs(
            self.columns(mean[..., None, :])[0],
            lambda span: self.columns(self._forcing[span]) if fixed is None else fixed,
            lambda span: self.columns(self._y[span].nan_to_num(0.0)),
        )

    def columns(self, x: Tensor) -> Tensor:
        """What broadcasts to `(*batch, k, n)`, as `(k, rows, series)`."""
        x = x.to(self.like).expand(*self.batch, x.shape[-2], self.layout.size)
        x = x.permute(-2, *self._tree_axes, -1, *self._series_axes)
        return self.layout.steps_to_rows(x.reshape(len(x), -1, self.series))

    def fields(self, columns: Tensor) -> Tensor:
        """`(k, rows, count * series)` as `(count, *batch, k, size)`."""
        return self.by_batch(self.to_user_order(columns)[..., : self.size, :])

    def by_batch(self, x: Tensor) -> Tensor:
        """`(k, *tree_batch, q, count * series)` as `(count, *batch, k, q)`."""
        order = (*self._tree_axes, *self._series_axes)
        trees, series = ([self.batch[axis] for axis in axes] for axes in (self._tree_axes, self._series_axes))
        x = x.reshape(len(x), *trees, x.shape[-2], -1, *series)
        places = [*range(1, len(trees) + 1), *range(len(trees) + 3, x.ndim)]
        batch = (places[order.index(axis)] for axis in range(len(order)))
        return x.permute(len(trees) + 2, *batch, 0, len(trees) + 1)

    def to_user_order(self, columns: Tensor) -> Tensor:
        """`(k, rows, c)` as `(k, *tree_batch, n, c)`."""
        return self.layout.steps_to_states(columns).view(len(columns), *self.tree_batch, self.layout.size, -1)

    def from_user_order(self, x: Tensor) -> Tensor:
        """`(k, *tree_batch, n, c)` as `(k, rows, c)`."""
        return self.layout.steps_to_rows(x.reshape(len(x), -1, x.shape[-1]).contiguous()).to(self.like)

    def factor(self, values: Tensor) -> Factor:
        """A matrix on this forest, as users see it."""
        whole = Factor(self._pattern, self.tree_batch, values)
        if not self._slots:
            return whole
        states = widened(self.hierarchy, self.size // len(self.hierarchy))
        return from_trees(states, resized(by_tree(whole), layout_of(self._pattern), -self._slots))
