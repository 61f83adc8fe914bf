"""The recursion of the filter's factors, which does not depend on the values of the data."""

import bisect
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchffbs.blocks.interface import Recursion, Workspace
from torchffbs.blocks.precision import LARGEST_SIGNAL_TO_NOISE, PrecisionError
from torchffbs.blocks.step import Steps, advance
from torchffbs.errors import InputError, NotPositiveDefiniteError
from torchffbs.inference.problem import Problem


def _advance(
    problem: Problem, span: range, factor: Tensor, jitter: float, workspace: Workspace, **options: bool
) -> Steps:
    given = Recursion(factor, problem.innovation(span.start), problem.precisions(span), jitter)
    return advance(problem.evolution(span.start), given, workspace, **options)


def factor_steps(
    problem: Problem,
    factor: Tensor,
    jitter: float,
    *,
    overwrite: bool,
    keep_forecasts: bool = False,
    spans: list[range] | None = None,
) -> Iterator[tuple[range, Steps]]:
    """Every span from the initial `factor`. The checks come once, when the iterator is exhausted.

    With `overwrite`, each span's factors last only until the next are asked for, unless a gradient needs them.
    """
    options = {"overwrite": overwrite and not problem.records_graph, "keep_forecasts": keep_forecasts}
    workspace: Workspace = {}
    health = []
    for span in spans or problem.spans(max(problem.layout.width, problem.series)):
        steps = _advance(problem, span, factor, jitter, workspace, **options)
        factor = steps.last
        health.append(steps.health)
        yield span, steps
    _check(torch.cat(health), factor.requires_grad)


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
    """The filtering factors of all steps: kept, or about `sqrt(T)` kept and the rest recomputed on demand.

    Attributes:
        initial: The factor of the initial covariance.
        spans: The runs of steps in which the factors are held.
    """

    def __init__(self, problem: Problem, jitter: float, low_memory: bool = False) -> None:
        self._problem, self._jitter, self._low_memory = problem, jitter, low_memory
        steps, columns = problem.steps, max(problem.layout.width, problem.series)
        self._stride = stride = math.isqrt(steps - 1) + 1 if low_memory else steps
        self._groups = [problem.spans(columns, range(t, min(t + stride, steps))) for t in range(0, steps, stride)]
        self.spans = [span for group in self._groups for span in group]
        self.initial = problem.initial_factor(jitter)
        self._starts = [self.initial]  # the factor before each group
        self._held: dict[range, Tensor] = {}
        self._precisions: dict[range, Tensor] = {}

    def record(self) -> Iterator[tuple[range, Steps]]:
        """Run the recursion, keeping what is to be kept."""
        for span, steps in factor_steps(self._problem, self.initial, self._jitter, overwrite=False, spans=self.spans):
            self._precisions[span] = steps.precisions
            if not self._low_memory:
                self._held[span] = steps.factors
            elif span.stop % self._stride == 0 and span.stop < self._problem.steps:
                self._starts.append(steps.last if len(span) == 1 else steps.last.clone())
            yield span, steps

    def precisions(self, span: range) -> Tensor:
        """The `(k, rows)` diagonals of the `D` that went into the factors of one of `spans`, or of a part of one."""
        whole = self.spans[bisect.bisect_right(self.spans, span.start, key=lambda held: held.start) - 1]
        return self._precisions[whole][span.start - whole.start : span.stop - whole.start]

    def parts(self, columns: int, backward: bool = False) -> Iterator[tuple[range, Tensor, Tensor]]:
        """Spans that are short enough for so many columns, each with its factors and precisions."""
        order = -1 if backward else 1
        for whole in self.spans[::order]:
            spans = self._problem.spans(columns, whole)
            tensors = (self._factors(whole), self._precisions[whole])
            split = [[x] if len(spans) == 1 else x.split([len(span) for span in spans]) for x in tensors]
            yield from list(zip(spans, *split, strict=True))[::order]
            del tensors, split  # before the next are recomputed

    def _factors(self, span: range) -> Tensor:
        held = self._held
        if span not in held:
            group, workspace = span.start // self._stride, Workspace()
            factor, self._held = self._starts[group], {}
            held = {}
            with torch.no_grad():
                for part in self._groups[group]:
                    steps = _advance(self._problem, part, factor, self._jitter, workspace)
                    held[part], factor = steps.factors, steps.last
            self._held = held
        return held[span]
