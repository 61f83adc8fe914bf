"""Preconditioned conjugate gradients on `(trees, m, c)` vectors: one system for each tree and column."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.base.arrays import wants_gradient
from torchffbs.base.entry_points import warn_caller
from torchffbs.errors import InputError, NumericalWarning

Operator = Callable[[Tensor], Tensor]

_ROUNDING = 4 * torch.finfo(torch.float64).eps  # of the right-hand side; no residual can be told from less
_DRIFT = 3.0  # by which rounding may lift the true residual over the second limit, before it is worth a warning
_SLACK = 1.01  # by which the true residual may exceed the tolerance without a warning


def check_tolerance(tolerance: float | None) -> None:
    """Raise unless `tolerance` is `None` or a relative residual."""
    if tolerance is not None and not (isinstance(tolerance, int | float) and 0 < tolerance < 1):
        raise InputError(f"tolerance is {tolerance!r}; it must be None or between 0 and 1, such as 1e-4.")


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The `(trees, 1, c)` inner products of two sets of `(trees, m, c)` vectors."""
    return _products(a, b).sum(1, keepdim=True)


def _products(a: Tensor, b: Tensor) -> Tensor:
    """`a * b`, in memory that is quick to get."""
    return a * b if wants_gradient(a, b) else torch.mul(a, b, out=allocate(a, *a.shape))


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, and zero for systems that have nothing left to solve."""
    return torch.where(denominator == 0, 0, numerator / denominator)


def conjugate_steps(apply: Operator, precondition: Operator, x: Tensor, residual: Tensor) -> Iterator[Tensor]:
    """Improve `x` and its residual in place for ever, and yield the length of each step along the last applied vector.

    Each direction is made conjugate to the last by an inner product of its own, so the preconditioner may be rounded,
    or may change between steps.
    """
    direction = precondition(residual)
    while True:
        image = apply(direction)
        curvature = dot(direction, image)
        length = ratio(dot(direction, residual), curvature)
        x.addcmul_(direction, length)
        residual.addcmul_(image, length, value=-1)
        yield length
        preconditioned = precondition(residual)
        overlap = ratio(dot(preconditioned, image), curvature)
        direction = preconditioned.addcmul_(direction, overlap, value=-1)
        del image, preconditioned  # before the next product, which needs the memory


class StoppingRule:
    """When conjugate gradients may stop: once the residual has `|r| <= tolerance |b|`, and perhaps `r' W r <= limit`.

    Args:
        b: The right-hand side.
        tolerance: The relative residual that the first condition allows.
        weights: The `(trees, m, 1)` diagonal of `W`, if there is a second condition.
        limit: The bound of the second condition, which broadcasts against `(trees, 1, c)`.
    """

    def __init__(self, b: Tensor, tolerance: float, weights: Tensor | None = None, limit: Tensor | None = None) -> None:
        self._tolerance = tolerance
        # The weights, the sizes and the limits have one row for each condition.
        self._weights = torch.ones_like(b[..., :1]).mT
        if weights is not None:
            self._weights = torch.cat([self._weights, weights.mT], 1)
        sizes = self._sizes(b)
        self._limits = tolerance**2 * sizes
        if limit is not None:
            self._limits[:, 1:] = limit
        self._reachable = self._limits.maximum(_ROUNDING**2 * sizes)

    def _sizes(self, residual: Tensor) -> Tensor:
        """The `(trees, conditions, c)` weighted sums of squares of a residual."""
        return self._weights @ _products(residual, residual)

    def excess(self, residual: Tensor) -> Tensor:
        """A number that is above 1 while any system has further to go."""
        return ratio(self._sizes(residual), self._reachable).max()

    def checked(self, residual: Tensor, iterations: int) -> float:
        """The largest relative size of a true residual, with a warning if it misses either condition."""
        # For each condition, the worst system's residual as a multiple of what is allowed.
        multiples = ratio(self._sizes(residual), self._limits).amax((0, 2)).sqrt().tolist()
        plain = multiples[0]
        weighted = multiples[1] if len(multiples) > 1 else 0.0
        relative_residual = plain * self._tolerance
        if not plain <= _SLACK:  # written so that NaN fails too
            problem = f"at a relative residual of {relative_residual:.1e}"
        elif not weighted <= _DRIFT:
            problem = f"at a residual that is {weighted:.2g} times too large beside the noise"
        else:
            return relative_residual
        warn_caller(
            f"Conjugate gradients stopped {problem} after {iterations} iterations, short of the tolerance "
            f"{self._tolerance:g}, so the result is not exact. Use a larger width or a looser tolerance, or bring the "
            "model's mean nearer to the data, and check that evolution does not blow up.",
            NumericalWarning,
        )
        return relative_residual


def solve(apply: Operator, precondition: Operator, b: Tensor, tolerance: float, max_iterations: int) -> Tensor:
    """The `x` for which `apply(x) = b`, to a relative residual."""
    x = torch.zeros_like(b)
    residual = b.clone()
    rule = StoppingRule(b, tolerance)
    steps = conjugate_steps(apply, precondition, x, residual)
    iterations = 0
    while iterations < max_iterations and float(rule.excess(residual)) > 1:
        next(steps)
        iterations += 1
    rule.checked(b - apply(x), iterations)
    return x
