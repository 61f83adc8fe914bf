"""Preconditioned conjugate gradients on `(trees, m, c)` vectors: one system for each tree and column."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchffbs.base.entry_points import warn_caller
from torchffbs.errors import InputError, NumericalWarning

Operator = Callable[[Tensor], Tensor]

_ROUNDING = 4 * torch.finfo(torch.float64).eps  # of the right-hand side; no residual can be told from less
_DRIFT = 3.0  # by which rounding may lift the true residual over the second limit, before it is worth a warning


def check_tolerance(tolerance: float | None) -> None:
    """Raise unless `tolerance` is `None` or a relative residual."""
    if tolerance is not None and not (isinstance(tolerance, int | float) and 0 < tolerance < 1):
        raise InputError(f"tolerance is {tolerance!r}; it must be None or between 0 and 1, such as 1e-4.")


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The `(trees, 1, c)` inner products."""
    return (a * b).sum(1, keepdim=True)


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
        z = precondition(residual)
        direction = z.addcmul_(direction, ratio(dot(z, image), curvature), value=-1)
        del image, z


class StoppingRule:
    """Asks for `|r| <= tolerance |b|` of a residual `r`, and perhaps for `r' W r <= limit` too.

    Args:
        b: The right-hand side.
        tolerance: The first condition.
        weights: The `(trees, m, 1)` diagonal of `W`.
        limit: Broadcasts against `(trees, 1, c)`.
    """

    def __init__(self, b: Tensor, tolerance: float, weights: Tensor | None = None, limit: Tensor | None = None) -> None:
        self._tolerance, self._weights = tolerance, torch.ones_like(b[..., :1]).mT
        if weights is not None:
            self._weights = torch.cat([self._weights, weights.mT], 1)
        sizes = self._sizes(b)
        self._limits = tolerance**2 * sizes
        if limit is not None:
            self._limits[:, 1:] = limit
        self._reachable = self._limits.maximum(_ROUNDING**2 * sizes)

    def _sizes(self, residual: Tensor) -> Tensor:
        return self._weights @ residual.square()

    def excess(self, residual: Tensor) -> Tensor:
        """A number that is above 1 while any system has further to go."""
        return ratio(self._sizes(residual), self._reachable).max()

    def checked(self, residual: Tensor, iterations: int) -> float:
        """The largest relative size of a true residual, with a warning if it misses either condition."""
        first, *second = ratio(self._sizes(residual), self._limits).amax((0, 2)).sqrt().tolist()
        if not first <= 1.01:
            problem = f"at a relative residual of {first * self._tolerance:.1e}"
        elif second and not second[0] <= _DRIFT:
            problem = f"at a residual that is {second[0]:.2g} times too large beside the noise"
        else:
            return first * self._tolerance
        warn_caller(
            f"Conjugate gradients stopped {problem} after {iterations} iterations, short of the tolerance "
            f"{self._tolerance:g}, so the result is not exact. Use a larger width or a looser tolerance, or bring the "
            "model's mean nearer to the data, and check that evolution does not blow up.",
            NumericalWarning,
        )
        return first * self._tolerance


def solve(apply: Operator, precondition: Operator, b: Tensor, tolerance: float, max_iterations: int) -> Tensor:
    """The `x` for which `apply(x) = b`, to a relative residual."""
    x, residual, rule = torch.zeros_like(b), b.clone(), StoppingRule(b, tolerance)
    steps, iterations = conjugate_steps(apply, precondition, x, residual), 0
    while iterations < max_iterations and float(rule.excess(residual)) > 1:
        next(steps)
        iterations += 1
    rule.checked(b - apply(x), iterations)
    return x
