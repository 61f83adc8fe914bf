"""The preconditioner of the exact posterior: the mean of the smoothers on two hierarchies whose cuts cross."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.base.arrays import cacheable, constant
from torchffbs.blocks.factor import row_squares
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.geometry.crossing import crossed
from torchffbs.geometry.hierarchy import Hierarchy, is_full
from torchffbs.inference.algorithms import hierarchical_vecchia_smoother
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.problem import Inputs, Problem

_ROUNDED_JITTER = 4e-6  # keeps smooth kernels definite in float32, whose variances are at most 1e3 times the noise


class Observed:
    """Lists each tree's observed values. Trees with fewer than the most are padded with values that are missing.

    Attributes:
        shape: `(trees, m)`.
    """

    def __init__(self, problem: Problem) -> None:
        is_observed = _is_observed(problem)
        most = max(1, int(is_observed.sum(1).max()))
        self.shape = (problem.layout.trees, most)
        self._values = (~is_observed).argsort(dim=1, stable=True)[:, :most].clone()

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
        return path.flatten(0, 1).index_select(0, places).unflatten(0, self.shape)


def _is_observed(problem: Problem) -> Tensor:
    """`(trees, values)`: whether each tree has each value of all steps, in an order that no hierarchy affects."""
    layout = problem.layout
    by_span = [layout.steps_to_states(problem.precisions(span)[..., None]) > 0 for span in problem.spans(1)]
    by_tree = torch.cat(by_span).view(problem.steps, layout.trees, -1).transpose(0, 1).flatten(1)
    return by_tree if problem.places is None else by_tree[:, constant(problem.places, layout.device)]


class Smoother(NamedTuple):
    """The approximate smoother on one hierarchy."""

    problem: Problem
    history: FactorHistory
    places: Tensor  # from Observed.places


class CrossedTrees:
    """Maps `(trees, m, c)` data to `D (y - mean)`, which approximates the inverse of the data's covariance.

    It starts in float32, which halves the time and the memory and leaves the solution as it is.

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
        self._hierarchies = [first] if is_full(first) else [first, crossed(first)]
        with cacheable(False):
            self.observed = Observed(problem)
        self._factor(problem.like if is_full(first) else problem.like.float())

    def _factor(self, like: Tensor) -> None:
        """Set `smoothers` and `freedom`, in the dtype of `like` if that is precise enough."""

        def attempt(working_like: Tensor, jitter: float) -> list[Smoother]:
            return [self._factor_one(hierarchy, working_like, jitter) for hierarchy in self._hierarchies]

        with cacheable(False):
            self.smoothers = with_fallbacks(attempt, like)

    def _factor_one(self, hierarchy: Hierarchy, working_like: Tensor, jitter: float) -> Smoother:
        """The smoother on one hierarchy. It also sets `freedom`, on which the hierarchies nearly agree."""
        problem = self._problem.on(hierarchy, working_like)
        if problem.like.dtype == torch.float32:
            jitter = _ROUNDED_JITTER
        history = FactorHistory(problem, jitter, self._low_memory)
        freedom = problem.like.new_zeros(())
        for steps in history.record():
            freedom = freedom + (row_squares(steps.factors) * steps.precisions).sum(0)
        self.freedom = problem.layout.to_states(freedom.double()).sum(1)[:, None, None]
        problem.forget_innovation()
        return Smoother(problem, history, self.observed.places(problem))

    def stop_rounding(self) -> None:
        """Go over to float64."""
        if self.smoothers[0].problem.like.dtype != torch.float64:
            self._factor(self._problem.like)
            self.was_sharpened = True

    def __call__(self, residual: Tensor) -> Tensor:
        first, *others = self.smoothers
        rounded = residual.flatten(0, 1).to(first.problem.like)
        total = self._weighted_residuals(first, rounded)
        for other in others:
            total += self._weighted_residuals(other, rounded)
        if others:
            total /= 1 + len(others)
        return total.to(residual)

    def _weighted_residuals(self, smoother: Smoother, values: Tensor) -> Tensor:
        """One smoother's `(trees, m, c)` result, for `(trees * m, c)` data under a prior mean of zero."""
        problem = smoother.problem
        path = allocate(values, problem.steps, problem.layout.rows, values.shape[1]).zero_()
        path.flatten(0, 1).index_copy_(0, smoother.places, values)
        parts = hierarchical_vecchia_smoother(problem, smoother.history, Inputs.of_data(path)).weighted_residuals
        torch.cat(parts, out=path)  # the data have been used, so their memory serves again
        del parts
        return self.observed.take(path, smoother.places)
