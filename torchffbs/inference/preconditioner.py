"""The preconditioner of the exact posterior: the mean of the smoothers on two hierarchies whose cuts cross."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import cacheable, constant
from torchffbs.blocks.buffers import allocate
from torchffbs.blocks.factor import row_squares
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.geometry.crossing import crossed
from torchffbs.geometry.hierarchy import Hierarchy, is_full
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.means import smooth
from torchffbs.inference.problem import Inputs, Problem

_ROUNDED_JITTER = 4e-6  # keeps smooth kernels definite in float32, whose variances are at most 1e3 times the noise


class Observed:
    """Lists each tree's observed values. Trees with fewer than the most are padded with values that are missing."""

    def __init__(self, problem: Problem) -> None:
        layout = problem.layout
        seen = torch.cat([layout.steps_to_states(problem.precisions(span)[..., None]) > 0 for span in problem.spans(1)])
        seen = seen.view(problem.steps, layout.trees, -1).transpose(0, 1).flatten(1)
        seen = seen if problem.places is None else seen[:, constant(problem.places, layout.device)]
        self.shape = layout.trees, max(1, int(seen.sum(1).max()))
        self._values = (~seen).argsort(dim=1, stable=True)[:, : self.shape[1]].clone()

    def places(self, problem: Problem) -> Tensor:
        """Where the values lie, tree by tree, in the `T * rows` of a problem with the same data."""
        layout = problem.layout
        states = self._values if problem.places is None else constant(problem.places, layout.device)[self._values]
        rows = layout.to_states(torch.arange(layout.rows, device=layout.device))
        return (states // layout.size * layout.rows + rows.gather(1, states % layout.size)).flatten()

    def take(self, path: Tensor, places: Tensor) -> Tensor:
        """The `(trees, m, c)` values of a `(T, rows, c)` path."""
        return path.flatten(0, 1).index_select(0, places).unflatten(0, self.shape)


class Smoother(NamedTuple):
    """The approximate smoother on one hierarchy."""

    problem: Problem
    factors: FactorHistory
    places: Tensor  # see Observed


class CrossedTrees:
    """Maps `(trees, m, c)` data to `D (y - mean)`, which approximates the inverse of the data's covariance.

    It starts in float32, which halves the time and the memory and leaves the solution as it is.

    Args:
        problem: It may be only similar to the one that is solved, but has the same gaps.
        low_memory: As for `hvs`.

    Attributes:
        freedom: `(trees, 1, 1)`: about how many numbers the data fix. It is the sum over the values of the filter's
            variance over that of the noise.
        was_sharpened: Whether `stop_rounding` has changed it.
    """

    def __init__(self, problem: Problem, low_memory: bool = False) -> None:
        self._problem, self._low_memory, self.was_sharpened = problem, low_memory, False
        first = problem.hierarchy
        self._hierarchies = [first] if is_full(first) else [first, crossed(first)]
        with cacheable(False):
            self.observed = Observed(problem)
        self._factor(problem.like if is_full(first) else problem.like.float())

    def _factor(self, like: Tensor) -> None:
        def on(hierarchy: Hierarchy, working: Tensor, jitter: float) -> Smoother:
            problem = self._problem.on(hierarchy, working)
            jitter = _ROUNDED_JITTER if problem.like.dtype == torch.float32 else jitter
            factors, freedom = FactorHistory(problem, jitter, self._low_memory), problem.like.new_zeros(())
            for _, steps in factors.record():
                freedom = freedom + (row_squares(steps.factors) * steps.precisions).sum(0)
            self.freedom = problem.layout.to_states(freedom.double()).sum(1)[:, None, None]
            problem.forget_innovation()
            return Smoother(problem, factors, self.observed.places(problem))

        with cacheable(False):
            self.smoothers = with_fallbacks(lambda *how: [on(tree, *how) for tree in self._hierarchies], like)

    def stop_rounding(self) -> None:
        """Go over to float64."""
        if self.smoothers[0].problem.like.dtype != torch.float64:
            self._factor(self._problem.like)
            self.was_sharpened = True

    def __call__(self, residual: Tensor) -> Tensor:
        smoothers = self.smoothers
        rounded = residual.flatten(0, 1).to(smoothers[0].problem.like)
        first, *others = (self._pulls(smoother, rounded) for smoother in smoothers)
        return (first.add_(*others).div_(2) if others else first).to(residual)

    def _pulls(self, smoother: Smoother, values: Tensor) -> Tensor:
        problem, factors, places = smoother
        data = allocate(values, problem.steps, problem.layout.rows, values.shape[1]).zero_()
        data.flatten(0, 1).index_copy_(0, places, values)
        inputs = Inputs(torch.zeros_like(data[0]), lambda _: None, lambda span: data[span.start : span.stop])
        return self.observed.take(torch.cat(smooth(problem, factors, inputs).pulls, out=data), places)
