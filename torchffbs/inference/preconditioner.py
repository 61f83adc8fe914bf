"""The preconditioner of the exact posterior: the mean of the smoothers on two hierarchies whose cuts cross."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.base import progress
from torchffbs.base.allocation import allocate
from torchffbs.base.arrays import cacheable, constant, wants_gradient
from torchffbs.blocks.factor import row_squares
from torchffbs.blocks.precision import LARGEST_SIGNAL_TO_NOISE, PrecisionError, with_fallbacks
from torchffbs.geometry.crossing import crossed, narrowed
from torchffbs.geometry.hierarchy import Hierarchy, is_full
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.problem import Problem

_ROUNDED_JITTER = 4e-6  # keeps smooth kernels definite in float32
# In float32 the noise is at least this share of a state's initial and innovation variance together.
_NOISE_FLOOR = 1e-4
# Variances may grow to so many times the noise. They are then still right to 3%, and the iterations are as few.
_ROUNDED_SIGNAL_TO_NOISE = 1e5
# Noise that is so far below the floor is left to float64, which says clearly that it cannot resolve it either.
_DEEPEST_FLOOR = _NOISE_FLOOR * LARGEST_SIGNAL_TO_NOISE[torch.float64]
_COLUMN_STEP = 8  # more than a few columns are padded to a multiple of this, which vector instructions take whole
_LARGEST_LOSS = 1 / 3  # the most of a value's variance, given the others, that may come from the floor


class Observed:
    """Lists each tree's observed values. Trees with fewer than the most are padded with values that are missing.

    Attributes:
        shape: `(trees, m)`.
    """

    def __init__(self, problem: Problem) -> None:
        # NumPy sorts many times as fast as torch does on a CPU.
        is_observed = _is_observed(problem).cpu().numpy()
        most = max(1, int(is_observed.sum(1).max()))
        self.shape = (problem.layout.trees, most)
        values = np.argsort(~is_observed, axis=1, kind="stable")[:, :most]
        self._values = constant(values, problem.layout.device)
        # In the order of the rows, the sweeps read the values one after another.
        order = self.places(problem).view(self.shape).cpu().numpy().argsort(axis=1)
        self._values = constant(np.take_along_axis(values, order, axis=1), problem.layout.device)

    def places(self, problem: Problem) -> Tensor:
        """Where the values lie, tree by tree, in the `T * rows` of a problem with the same data."""
        layout = problem.layout
        entries = self._values  # as step * states + state
        if problem.places is not None:
            entries = constant(problem.places, layout.device)[entries]
        row_of_state = layout.to_states(torch.arange(layout.rows, device=layout.device))
        steps = entries // layout.size
        rows = row_of_state.gather(1, entries % layout.size)
        return (steps * layout.rows + rows).flatten()

    def take(self, path: Tensor, places: Tensor) -> Tensor:
        """The `(trees, m, c)` values of a `(T, rows, c)` path."""
        out = None if wants_gradient(path) else allocate(path, len(places), path.shape[2])
        return torch.index_select(path.flatten(0, 1), 0, places, out=out).unflatten(0, self.shape)


def _is_observed(problem: Problem) -> Tensor:
    """`(trees, values)`: whether each tree has each value of all steps, in an order that no hierarchy affects."""
    layout = problem.layout
    by_span = [layout.steps_to_states(problem.precisions(span)[..., None]) > 0 for span in problem.spans(1)]
    by_tree = torch.cat(by_span).view(problem.steps, layout.trees, -1).transpose(0, 1).flatten(1)
    return by_tree if problem.places is None else by_tree[:, constant(problem.places, layout.device)]


def rounded_history(problem: Problem, jitter: float, low_memory: bool = False) -> FactorHistory:
    """A history for factors that need only be similar. In float32, it puts a floor under the problem's noise."""
    if problem.like.dtype != torch.float32:
        return FactorHistory(problem, jitter, low_memory)
    history = FactorHistory(problem, _ROUNDED_JITTER, low_memory, largest_signal_to_noise=_ROUNDED_SIGNAL_TO_NOISE)
    variances = row_squares(history.initial) + problem.innovation(0).view(-1)[problem.layout.diagonal]
    problem.largest_precisions = 1 / (_NOISE_FLOOR * variances)
    return history


def without_floor(variances: Tensor, lost_precisions: Tensor) -> Tensor:
    """States' variances given the data, once each has the precision of its own value that a floor took from it."""
    return variances / (1 + variances * lost_precisions)


class Smoother(NamedTuple):
    """The approximate smoother on one hierarchy."""

    problem: Problem
    history: FactorHistory
    places: Tensor  # from Observed.places


class CrossedTrees:
    """Maps `(trees, m, c)` data to `D (y - mean)`, which approximates the inverse of the data's covariance.

    It starts in float32, which halves the time and the memory and leaves the solution as it is. Noise that is too small
    for float32 gets a floor. If the values then say much less than they should, it works in float64 instead.

    Args:
        problem: It may be only similar to the one that is solved, but has the same gaps.
        low_memory: As for `hvs`.

    Attributes:
        observed: Which values the `m` are.
        smoothers: One for each hierarchy. A full hierarchy is exact, and needs no second.
        freedom: `(trees, 1, 1)`: about how many numbers the data fix. It is the sum over the values of the filter's
            variance over that of the noise.
        was_sharpened: Whether `stop_rounding` has changed it.
    """

    def __init__(self, problem: Problem, low_memory: bool = False) -> None:
        self._problem = problem
        self._low_memory = low_memory
        self.was_sharpened = False
        first = problem.hierarchy
        if problem.layout.size > problem.size and not is_full(first):
            # The states of sums make each pass dearer by their share, and narrower trees take that back.
            first = narrowed(first, share=problem.size / problem.layout.size)
        self._hierarchies = [first] if is_full(first) else [first, crossed(first)]
        with cacheable(False):
            self.observed = Observed(problem)
        self._factor(problem.like if is_full(first) else problem.like.float())

    def _factor(self, like: Tensor) -> None:
        """Set `smoothers` and `freedom`, in the dtype of `like` if that is precise enough."""

        def attempt(working_like: Tensor, jitter: float) -> list[Smoother]:
            return progress.each(self._hierarchies, partial(self._factor_one, working_like=working_like, jitter=jitter))

        with cacheable(False):
            self.smoothers = with_fallbacks(attempt, like)

    def _factor_one(self, hierarchy: Hierarchy, working_like: Tensor, jitter: float) -> Smoother:
        """The smoother on one hierarchy. It also sets `freedom`, on which the hierarchies nearly agree."""
        problem = self._problem.on(hierarchy, working_like)
        history = rounded_history(problem, jitter, self._low_memory)
        freedom = loss = problem.like.new_zeros(())
        for span, steps in zip(history.spans, history.record(), strict=True):
            stated = problem.stated_precisions(span)
            variances = row_squares(steps.factors)
            freedom = freedom + (without_floor(variances, stated - steps.precisions) * stated).sum(0)
            # The share of a value's variance, given the others, that the floor has added.
            added = (1 - variances * steps.precisions) * (1 - steps.precisions / stated).nan_to_num(0.0)
            is_beyond_float64 = stated > _DEEPEST_FLOOR * steps.precisions
            loss = loss.maximum(added.masked_fill(is_beyond_float64, 1.0).max())
            progress.advance(span.stop / problem.steps)
        if problem.largest_precisions is not None and loss > _LARGEST_LOSS:
            raise PrecisionError("The floor under the noise would change the problem too much.")
        self.freedom = problem.layout.to_states(freedom.double()).sum(1)[:, None, None]
        problem.forget_innovation()
        return Smoother(problem, history, self.observed.places(problem))

    def stop_rounding(self) -> None:
        """Go over to float64."""
        if self.smoothers[0].problem.like.dtype != torch.float64:
            self._factor(self._problem.like)
            self.was_sharpened = True

    @cached_property
    def _values_of_rows(self) -> list[Tensor]:
        """For each smoother, `(T, rows)`: which of the `trees * m` values lies on each row, or -1."""
        maps = []
        with cacheable(False):
            for problem, _, places in self.smoothers:
                numbers = torch.arange(len(places), dtype=torch.int32, device=places.device)
                of_rows = numbers.new_full((problem.steps * problem.layout.rows,), -1).index_copy_(0, places, numbers)
                maps.append(of_rows.view(problem.steps, -1))
        return maps

    def __call__(self, residual: Tensor) -> Tensor:
        flat = residual.flatten(0, 1)
        first, *others = map(partial(_weighted_residuals, flat), self.smoothers, self._values_of_rows)
        for other in others:
            first.lerp_(other, 0.5)
        return allocate(residual, *flat.shape).copy_(first).view_as(residual)


def _weighted_residuals(data: Tensor, smoother: Smoother, value_of_row: Tensor) -> Tensor:
    """One smoother's `D (y - mean)` for `(trees * m, c)` data: Algorithm 6 under a prior mean of zero."""
    problem, history, _ = smoother
    count, columns = data.shape
    padded = columns if columns <= _COLUMN_STEP // 2 else math.ceil(columns / _COLUMN_STEP) * _COLUMN_STEP
    values = allocate(problem.like, count + 1, padded)
    values[:-1, :columns] = data
    values[:, columns:].zero_()
    values[-1].zero_()
    for backward in (False, True):
        carried = None
        for span, factors, precisions in history.parts(columns, backward):
            carried = problem.evolution(span.start).weigh(
                factors,
                precisions,
                value_of_row=value_of_row[span.start : span.stop],
                values=values,
                carried=carried,
                backward=backward,
            )
    return values[:-1, :columns]
