"""The filter's factors (lines 2 and 5 to 7 of Algorithm 5), as they are computed, kept and looked up again.

They depend on where the data have gaps, and not on their values. So one pass serves the mean and all later draws.
"""

import bisect
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchffbs.blocks.interface import Recursion, Workspace
from torchffbs.blocks.precision import LARGEST_SIGNAL_TO_NOISE, PrecisionError
from torchffbs.blocks.step import Steps, advance
from torchffbs.errors import InputError, NotPositiveDefiniteError
from torchffbs.inference.problem import Problem


class HeldFactors(NamedTuple):
    """The filtering factors of a span, as a `FactorHistory` hands them out."""

    span: range
    factors: Tensor  # (k, rows, width)
    precisions: Tensor  # (k, rows): the diagonals of D

    @property
    def last(self) -> Tensor:
        """The `(rows, width)` factor of the span's last step."""
        return self.factors[-1]


SpanFactors = TypeVar("SpanFactors", Steps, HeldFactors, covariant=True)


class FactorSource(Protocol[SpanFactors]):
    """Where one pass of the filter gets its factors: a `FactorRecursion` or a `FactorReplay`."""

    spans: list[range]  # all the steps, in the runs in which they are to be asked for

    def initial_factor(self) -> Tensor:
        """The `(rows, width)` factor of the initial covariance."""

    def forecast_and_update(self, span: range, previous: Tensor) -> SpanFactors:
        """The filtering factors of the next span, from the factor of the step before it."""

    def check(self) -> None:
        """Raise if any step failed. It is called once, after the last span, since it makes a GPU wait."""


class FactorRecursion:
    """Computes the factors for one pass of the filter. Iterating over it runs that pass without any means.

    Args:
        problem: The model, and the gaps of the data.
        jitter: The share by which each forecast's variances are raised.
        overwrite: Whether a span's factors need last only until the next are asked for. Those that a gradient needs
            are never overwritten.
        keep_forecasts: Whether to give the forecasts' factors too.
        spans: By default the longest that the problem allows.
        initial: The factor of the initial covariance, if it is at hand.
        keep: Gets each span with its factors, as soon as they are computed.
        largest_signal_to_noise: The most that a variance may be over the noise; by default what keeps four digits.
    """

    def __init__(
        self,
        problem: Problem,
        jitter: float,
        *,
        overwrite: bool,
        keep_forecasts: bool = False,
        spans: list[range] | None = None,
        initial: Tensor | None = None,
        keep: Callable[[range, Steps], None] | None = None,
        largest_signal_to_noise: float | None = None,
    ) -> None:
        self.spans = spans or _factor_spans(problem)
        self._problem = problem
        self._jitter = jitter
        self._overwrite = overwrite and not problem.records_graph
        self._keep_forecasts = keep_forecasts
        self._initial = initial
        self._keep = keep
        self._largest_signal_to_noise = largest_signal_to_noise or LARGEST_SIGNAL_TO_NOISE[problem.like.dtype]
        self._workspace: Workspace = {}
        self._health: list[Tensor] = []
        self._needs_gradient = False

    def initial_factor(self) -> Tensor:
        """The `(rows, width)` factor of the initial covariance."""
        return self._problem.initial_factor() if self._initial is None else self._initial

    def forecast_and_update(self, span: range, previous: Tensor) -> Steps:
        """Compute the filtering factors of a span, from the factor of the step before it."""
        problem = self._problem
        recursion = Recursion(previous, problem.innovation(span.start), problem.precisions(span), self._jitter)
        steps = advance(
            problem.evolution(span.start),
            recursion,
            self._workspace,
            overwrite=self._overwrite,
            keep_forecasts=self._keep_forecasts,
        )
        self._health.append(steps.health)
        self._needs_gradient = steps.last.requires_grad
        if self._keep is not None:
            self._keep(span, steps)
        return steps

    def check(self) -> None:
        """Raise for the first step that lost its precision, could not be factored, or has no gradient."""
        health = torch.cat(self._health)
        for step, (failed, signal_to_noise, has_zero_variance) in enumerate(health.tolist(), 1):
            if signal_to_noise > self._largest_signal_to_noise:
                raise PrecisionError(
                    f"At step {step} a forecast variance is {signal_to_noise:.1e} times noise_variance, more than "
                    "float64 resolves. Raise noise_variance, or check that evolution does not blow up."
                )
            if failed:
                raise NotPositiveDefiniteError(
                    f"The forecast covariance at step {step} is not positive definite. Check that "
                    "innovation_covariance is a covariance and that evolution does not blow up."
                )
            if has_zero_variance and self._needs_gradient:
                raise InputError(
                    f"A forecast variance at step {step} is zero, and has no gradient; "
                    "give innovation_covariance a positive variance."
                )

    def __iter__(self) -> Iterator[Steps]:
        factor = self.initial_factor()
        for span in self.spans:
            steps = self.forecast_and_update(span, factor)
            factor = steps.last
            yield steps
        self.check()

    def run(self) -> None:
        """Compute all the factors, for the sake of `keep`."""
        for _ in self:
            pass


def _factor_spans(problem: Problem, within: range | None = None) -> list[range]:
    """The steps, in spans that are short enough both for their factors and for the means of all series."""
    return problem.spans(max(problem.layout.width, problem.series), within)


class FactorReplay:
    """Looks up the factors for one more pass of the filter. `FactorHistory.replay` makes one."""

    def __init__(self, initial: Tensor, spans: list[range], parts: Iterator[HeldFactors]) -> None:
        self.spans = spans
        self._initial = initial
        self._parts = parts

    def initial_factor(self) -> Tensor:
        """The `(rows, width)` factor of the initial covariance."""
        return self._initial

    def forecast_and_update(self, span: range, previous: Tensor) -> HeldFactors:
        """The filtering factors that the first pass computed for the next span."""
        return next(self._parts)

    def check(self) -> None:
        """Do nothing: the factors were checked when they were recorded."""


class FactorHistory:
    """The filtering factors of all steps, for the smoother and for draws. It is empty until `record` has been run.

    With `low_memory`, the steps form about `sqrt(T)` groups. Only the factor before each group is kept, and one group
    at a time is recomputed from it on demand. `largest_signal_to_noise` is as for a `FactorRecursion`.

    Attributes:
        initial: The factor of the initial covariance.
        spans: The runs of steps in which the factors are held.
    """

    def __init__(
        self, problem: Problem, jitter: float, low_memory: bool = False, largest_signal_to_noise: float | None = None
    ) -> None:
        self._largest_signal_to_noise = largest_signal_to_noise
        self._problem = problem
        self._jitter = jitter
        self._low_memory = low_memory
        self._stride = math.isqrt(problem.steps - 1) + 1 if low_memory else problem.steps  # the steps of a group
        self._groups: list[list[range]] = []
        for first in range(0, problem.steps, self._stride):
            stop = min(first + self._stride, problem.steps)
            self._groups.append(_factor_spans(problem, within=range(first, stop)))
        self.spans = [span for group in self._groups for span in group]
        self.initial = problem.initial_factor(jitter)
        self._starts = [self.initial]  # the factor before each group
        self._held: dict[range, Tensor] = {}
        self._precisions: dict[range, Tensor] = {}

    def record(self, keep: bool = True) -> FactorRecursion:
        """The first pass, which fills this history as the caller runs it. Without `keep`, it uses the history up."""
        return FactorRecursion(
            self._problem,
            self._jitter,
            overwrite=not keep,
            spans=self.spans,
            initial=self.initial,
            keep=self._keep if keep else None,
            largest_signal_to_noise=self._largest_signal_to_noise,
        )

    def _keep(self, span: range, steps: Steps) -> None:
        self._precisions[span] = steps.precisions
        if not self._low_memory:
            self._held[span] = steps.factors
        elif span.stop % self._stride == 0 and span.stop < self._problem.steps:
            self._starts.append(last_factor(steps))

    def replay(self, columns: int) -> FactorReplay:
        """A later pass forward, for means with so many columns."""
        cuts = self._cut_spans(columns)
        spans = [span for cut in cuts for span in cut]
        return FactorReplay(self.initial, spans, self._parts(cuts, backward=False))

    def parts(self, columns: int, backward: bool = False) -> Iterator[HeldFactors]:
        """The factors of all steps, in spans that are short enough for means with so many columns."""
        return self._parts(self._cut_spans(columns), backward)

    def precisions(self, span: range) -> Tensor:
        """The `(k, rows)` diagonals of the `D` that went into the factors of one of `spans`, or of a part of one."""
        index = bisect.bisect_right(self.spans, span.start, key=lambda held: held.start) - 1
        whole = self.spans[index]
        return self._precisions[whole][span.start - whole.start : span.stop - whole.start]

    def _cut_spans(self, columns: int) -> list[list[range]]:
        """Each of `spans`, cut into pieces that are short enough for so many columns."""
        return [self._problem.spans(columns, whole) for whole in self.spans]

    def _parts(self, cuts: list[list[range]], backward: bool) -> Iterator[HeldFactors]:
        direction = -1 if backward else 1
        for whole, cut in zip(self.spans[::direction], cuts[::direction], strict=True):
            # No name holds the factors here, so that they can be freed before the next are recomputed.
            yield from self._split(whole, cut)[::direction]

    def _split(self, whole: range, cut: list[range]) -> list[HeldFactors]:
        """The factors of one of `spans`, for each of the pieces that it is cut into."""
        factors = self._factors(whole)
        precisions = self._precisions[whole]
        if len(cut) == 1:
            return [HeldFactors(whole, factors, precisions)]
        lengths = [len(span) for span in cut]
        return list(map(HeldFactors, cut, factors.split(lengths), precisions.split(lengths)))

    def _factors(self, span: range) -> Tensor:
        """The factors of one of `spans`. If they are not held, their group takes the place of the one that is."""
        # Another thread may replace `_held` at any moment, so the answer comes from a local name.
        held = self._held
        if span not in held:
            held = self._held = {}  # frees the old before the new are made
            held = self._held = self._recompute(group=span.start // self._stride)
        return held[span]

    @torch.no_grad()
    def _recompute(self, group: int) -> dict[range, Tensor]:
        """The factors of each span of a group, from the factor before it."""
        recursion = FactorRecursion(self._problem, self._jitter, overwrite=False, spans=self._groups[group])
        factor = self._starts[group]
        held = {}
        for span in recursion.spans:
            steps = recursion.forecast_and_update(span, factor)
            held[span] = steps.factors
            factor = steps.last
        return held


def last_factor(steps: Steps) -> Tensor:
    """The factor of a span's last step, in memory of its own: a view would keep the whole span alive."""
    return steps.last if len(steps.factors) == 1 else steps.last.clone()
