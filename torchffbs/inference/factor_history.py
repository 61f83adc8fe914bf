"""The recursion of the filter's factors, which does not depend on the values of the data."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchffbs.blocks.portable.forecast import Workspace
from torchffbs.blocks.precision import LARGEST_SIGNAL_TO_NOISE, PrecisionError
from torchffbs.blocks.step import Step, advance
from torchffbs.errors import InputError, NotPositiveDefiniteError
from torchffbs.inference.problem import Problem


def factor_steps(
    problem: Problem, factor: Tensor, jitter: float, *, overwrite: bool, keep_forecast: bool = False
) -> Iterator[Step]:
    """Every step from the initial `factor`. The checks come once, when the iterator is exhausted.

    With `overwrite`, each factor lasts only until the next is asked for, unless a gradient needs it.
    """
    overwrite = overwrite and not problem.records_graph
    workspace = Workspace(problem.layout, problem.like)
    health = problem.like.new_empty(problem.steps, 3)
    for t in range(problem.steps):
        terms = (problem.evolution(t), factor, problem.innovation(t), problem.precision(t))
        step = advance(*terms, workspace, jitter, overwrite=overwrite, keep_forecast=keep_forecast)
        factor, health[t] = step.factor, step.health
        yield step
    _check(health, factor.requires_grad)


def _check(health: Tensor, needs_gradient: bool) -> None:
    for step, (failed, signal_to_noise, has_zero) in enumerate(health.tolist(), 1):
        if signal_to_noise > LARGEST_SIGNAL_TO_NOISE[health.dtype]:
            raise PrecisionError(
                f"At step {step} a forecast variance is {signal_to_noise:.1e} times noise_variance, more than "
                "float64 resolves. Raise noise_variance, or check that evolution does not blow up."
            )
        if failed:
            raise NotPositiveDefiniteError(
                f"The forecast covariance at step {step} is not positive definite. Check that "
                "innovation_covariance is a covariance and that evolution does not blow up."
            )
        if has_zero and needs_gradient:
            raise InputError(
                f"A forecast variance at step {step} is zero, and has no gradient; "
                "give innovation_covariance a positive variance."
            )


class FactorHistory:
    """The filtering factors of all steps: kept, or about `sqrt(T)` kept and the rest recomputed on demand."""

    def __init__(self, problem: Problem, jitter: float, low_memory: bool = False) -> None:
        self._problem, self._jitter = problem, jitter
        self._stride = math.isqrt(problem.steps - 1) + 1 if low_memory else 1
        self.initial = problem.initial_factor()
        self._kept = {-1: self.initial}
        self._recomputed: dict[int, Tensor] = {}
        self._precisions: list[Tensor] = []

    def record(self) -> Iterator[Step]:
        """Run the recursion, keeping what is to be kept."""
        for t, step in enumerate(factor_steps(self._problem, self.initial, self._jitter, overwrite=False)):
            if (t + 1) % self._stride == 0:
                self._kept[t] = step.factor
            self._precisions.append(step.precision[:, None])
            yield step

    def precision(self, t: int) -> Tensor:
        """The `(rows, 1)` diagonal of the `D` that went into the factor of step `t`."""
        return self._precisions[t]

    def __getitem__(self, t: int) -> Tensor:
        if t not in self._kept and t not in self._recomputed:
            self._recompute(t - t % self._stride)
        return self._kept[t] if t in self._kept else self._recomputed[t]

    @torch.no_grad()
    def _recompute(self, first: int) -> None:
        problem, factor = self._problem, self._kept[first - 1]
        self._recomputed = {}
        workspace = Workspace(problem.layout, problem.like)
        for t in range(first, min(first + self._stride - 1, problem.steps)):
            terms = (problem.evolution(t), factor, problem.innovation(t), problem.precision(t))
            factor = self._recomputed[t] = advance(*terms, workspace, self._jitter).factor
