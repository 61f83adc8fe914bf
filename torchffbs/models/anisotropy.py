"""How fast a kernel falls in each direction. Solvers choose neighbours and padding by it, so it has no gradient."""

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
        return [first + second for first in expanded(kernel.first) for second in expanded(kernel.second)]
    if type(kernel) is Scaled:
        return [[Scaled(first, kernel.scale), *others] for first, *others in expanded(kernel.kernel)]
    return [[kernel]]


@torch.no_grad()
def slopes(kernel: Kernel, points: Tensor) -> np.ndarray | None:
    """A symmetric `(d, d)` matrix `S` such that the kernel falls with about `|S (a - b)|`, if its form is known.

    The slopes of factors add. So do those of terms and of a batch, each weighted by its variance at the first of the
    float64 `points`. A factor of unknown form is taken to vary slowly beside the others.
    """
    point = points[:1]
    total = point.new_zeros(point.shape[1], point.shape[1])
    for term in expanded(kernel):
        known = [each for factor in term if (each := _slopes_of_factor(factor, point)) is not None]
        if not known:
            return None
        variance = math.prod((factor.evaluate(point, point) for factor in term), start=point.new_ones(1))
        total = total + variance[..., None] * sum(known)
    return total.reshape(-1, *total.shape[-2:]).sum(0).cpu().numpy()


@torch.no_grad()
def metric_of(factor: Kernel, points: Tensor) -> np.ndarray:
    """A `(d, d)` matrix `M` such that the factor is taken for a function of `|M (a - b)|`, on points like these."""
    factor, dimensions = _unscaled(factor), points.shape[1]
    if isinstance(factor, Radial) and factor._metric is not None:
        return _symmetric(factor._scaled_metric(points)).reshape(-1, dimensions, dimensions).mean(0).cpu().numpy()
    scales = getattr(factor, "lengthscale", None)  # a user's own kernel may have one too
    if isinstance(scales, Tensor) and scales.shape == (dimensions,):
        return np.diag(1 / scales.detach().cpu().double().numpy())
    return np.eye(dimensions)


def _slopes_of_factor(factor: Kernel, point: Tensor) -> Tensor | None:
    factor = _unscaled(factor)
    if type(factor) is Constant:
        return point.new_zeros(())
    # A subclass may measure distance in a way of its own, unless it was given a metric.
    if isinstance(factor, Radial) and (type(factor) in (Matern, SquaredExponential) or factor._metric is not None):
        rate = math.sqrt(2 * factor.smoothness if isinstance(factor, Matern) else 0.5)
        return rate * _symmetric(factor._scaled_metric(point))
    return None


def _symmetric(metric: Tensor) -> Tensor:
    """The positive semi-definite `(*batch, d, d)` matrices that give the same distances as `(*batch, d', d)` ones."""
    _, stretches, axes = torch.linalg.svd(metric, full_matrices=False)
    return axes.mT @ (stretches[..., None] * axes)


def _unscaled(kernel: Kernel) -> Kernel:
    return _unscaled(kernel.kernel) if isinstance(kernel, Scaled) else kernel
