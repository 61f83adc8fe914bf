"""How fast a kernel falls in each direction. Solvers choose neighbours and padding by it, so it has no gradient."""

import itertools
import math
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchffbs.models.kernels import Constant, Kernel, Matern, Product, Radial, Scaled, SquaredExponential, Sum

Term: TypeAlias = list[Kernel]  # the factors of a product


def expanded(kernel: Kernel) -> list[Term]:
    """The kernel as a sum of products, whose factors are neither sums nor products."""
    if type(kernel) is Sum:
        return expanded(kernel.first) + expanded(kernel.second)
    if type(kernel) is Product:
        pairs = itertools.product(expanded(kernel.first), expanded(kernel.second))
        return [first + second for first, second in pairs]
    if type(kernel) is Scaled:  # the first factor of each term takes the scale
        terms = expanded(kernel.kernel)
        return [[Scaled(term[0], kernel.scale), *term[1:]] for term in terms]
    return [[kernel]]


@torch.no_grad()
def slopes(kernel: Kernel, points: Tensor) -> np.ndarray | None:
    """A symmetric `(d, d)` matrix `S` such that the kernel falls with about `|S (a - b)|`, if its form is known.

    The slopes of factors add. So do those of terms and of a batch, each weighted by its variance at the first of the
    float64 `points`. A factor of unknown form is taken to vary slowly beside the others.
    """
    point = points[:1]
    dimensions = point.shape[1]
    total = point.new_zeros(dimensions, dimensions)
    for term in expanded(kernel):
        slopes_by_factor = [_slopes_of_factor(factor, point) for factor in term]
        known_slopes = [matrix for matrix in slopes_by_factor if matrix is not None]
        if not known_slopes:
            return None
        variances = [factor.evaluate(point, point) for factor in term]
        variance = math.prod(variances, start=point.new_ones(1))
        total = total + variance[..., None] * sum(known_slopes)
    over_batch = total.reshape(-1, *total.shape[-2:]).sum(0)
    return over_batch.cpu().numpy()


@torch.no_grad()
def metric_of(factor: Kernel, points: Tensor) -> np.ndarray:
    """A `(d, d)` matrix `M` such that the factor is taken for a function of `|M (a - b)|`, on points like these."""
    factor = _unscaled(factor)
    dimensions = points.shape[1]
    if isinstance(factor, Radial) and factor._metric is not None:
        metrics = _symmetric(factor._scaled_metric(points))
        mean_metric = metrics.reshape(-1, dimensions, dimensions).mean(0)
        return mean_metric.cpu().numpy()
    lengthscale = getattr(factor, "lengthscale", None)  # a user's own kernel may have one too
    if isinstance(lengthscale, Tensor) and lengthscale.shape == (dimensions,):
        return np.diag(1 / lengthscale.detach().cpu().double().numpy())
    return np.eye(dimensions)


def _slopes_of_factor(factor: Kernel, point: Tensor) -> Tensor | None:
    """The `(*batch, d, d)` slopes of one factor of a product, zero for a constant, or `None` if its form is unknown."""
    factor = _unscaled(factor)
    if type(factor) is Constant:
        return point.new_zeros(())
    if not isinstance(factor, Radial):
        return None
    # A subclass may measure distance in a way of its own, unless it was given a metric.
    if type(factor) not in (Matern, SquaredExponential) and factor._metric is None:
        return None
    squared_rate = 2 * factor.smoothness if isinstance(factor, Matern) else 0.5
    return math.sqrt(squared_rate) * _symmetric(factor._scaled_metric(point))


def _symmetric(metric: Tensor) -> Tensor:
    """The positive semi-definite `(*batch, d, d)` matrices that give the same distances as `(*batch, d', d)` ones."""
    _, stretches, axes = torch.linalg.svd(metric, full_matrices=False)
    return axes.mT @ (stretches[..., None] * axes)


def _unscaled(kernel: Kernel) -> Kernel:
    """The kernel without the numbers that multiply it."""
    while isinstance(kernel, Scaled):
        kernel = kernel.kernel
    return kernel
