"""Preconditioned conjugate gradients for many systems at once."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchffbs.errors import InputError, NumericalWarning
from torchffbs.geometry.layout import Layout

Operator = Callable[[Tensor], Tensor]


def check_tolerance(tolerance: float | None) -> None:
    """Raise unless `tolerance` is `None` or a relative residual."""
    if tolerance is not None and not (isinstance(tolerance, int | float) and 0 < tolerance < 1):
        raise InputError(f"tolerance is {tolerance!r}; it must be None or between 0 and 1, such as 1e-4.")


def dot(layout: Layout, a: Tensor, b: Tensor) -> Tensor:
    """`(trees, c)` inner products of `(T, rows, c)` vectors."""
    return layout.to_states((a * b).sum(0)).sum(1)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, and zero for systems that have nothing left to solve."""
    return torch.where(denominator == 0, 0, numerator / denominator)


def conjugate_gradients(
    layout: Layout, apply: Operator, precondition: Operator, b: Tensor, tolerance: float, max_iterations: int
) -> tuple[Tensor, int]:
    """Solve `apply(x) = b`, one system for each tree and column of `(T, rows, c)`.

    Returns:
        `x` once every relative residual is below `tolerance`, and the iterations taken. Reading the residual
        makes one transfer to the host an iteration.
    """
    x, residual = torch.zeros_like(b), b.clone()
    size = dot(layout, b, b)
    direction, previous = torch.zeros_like(b), torch.zeros_like(size)
    for iteration in range(max_iterations):
        if not float(ratio(dot(layout, residual, residual), size).max()) > tolerance**2:
            return x, iteration
        z = precondition(residual)
        current = dot(layout, residual, z)
        direction = z.addcmul_(direction, ratio(current, previous)[layout.tree_of_row])
        image = apply(direction)
        length = ratio(current, dot(layout, direction, image))[layout.tree_of_row]
        x.addcmul_(direction, length)
        residual.addcmul_(image, length, value=-1)
        previous = current
    return x, max_iterations


def checked_residual(layout: Layout, b: Tensor, image: Tensor, tolerance: float, iterations: int) -> float:
    """The largest true relative residual of `image` against `b`, with a warning if it is too large."""
    error = b - image
    residual = float(ratio(dot(layout, error, error), dot(layout, b, b)).max().sqrt())
    if not residual <= 1.01 * tolerance:
        warnings.warn(
            f"Conjugate gradients stopped at a relative residual of {residual:.1e} after {iterations} "
            f"iterations, short of the tolerance {tolerance:g}. Use a larger width, or a looser tolerance.",
            NumericalWarning,
            stacklevel=2,
        )
    return residual
