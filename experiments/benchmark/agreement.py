"""A device's results beside the CPU's, for each kind of arithmetic that the library has."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs import StateSpaceModel, ffbs, hvf, hvs, log_likelihood
from torchffbs.experiments.benchmark.setting import Measurement, on_grid, seeded_generator
from torchffbs.experiments.config import Config

_STEPS = 3
_TOLERANCE = 1e-8  # of the exact solves


class _Check(NamedTuple):
    """A result that is computed from data on either device, and the relative difference that rounding explains."""

    name: str
    compute: Callable[[Tensor], Tensor]
    limit: float


def against_the_cpu(config: Config) -> list[Measurement]:
    """Measure each result's largest difference from the CPU's, as a share of its largest entry."""
    model, y = on_grid(replace(config, device="cpu", dtype="float64"), config.benchmark.dense, _STEPS)

    def exact_mean(data: Tensor, neighbours: int | None = None) -> Tensor:
        return hvs(model, data, tolerance=_TOLERANCE, neighbours=neighbours).mean

    checks = [
        _Check("the filter's variance", lambda data: hvf(model, data).variance, limit=1e-8),
        _Check("the log-likelihood", lambda data: log_likelihood(model, data), limit=1e-8),
        _Check("its gradient", lambda data: _gradient(model, data), limit=1e-6),
        _Check("two draws", lambda data: ffbs(model, data, None, 2, seeded_generator(config)), limit=1e-8),
        _Check("the smoother's mean in float32", lambda data: hvs(model, data.float()).mean, limit=1e-3),
        _Check("the exact mean", exact_mean, limit=1e-5),
        _Check("the exact mean with 30 neighbours", lambda data: exact_mean(data, neighbours=30), limit=1e-5),
    ]
    measurements = []
    for check in checks:
        on_cpu = check.compute(y)
        on_device = check.compute(y.to(config.device)).cpu()
        difference = float((on_device - on_cpu).abs().max() / on_cpu.abs().max())
        name = f"Difference from the CPU, n = {y.shape[1]:,}: {check.name}"
        measurements.append(Measurement(name, difference, "relative", target=check.limit))
    return measurements


def _gradient(model: StateSpaceModel, y: Tensor) -> Tensor:
    """Return the log-likelihood's gradient in the noise variances, which passes through every step's adjoint."""
    noise_variance = torch.full_like(y, 0.1, requires_grad=True)
    total = log_likelihood(model.replace(noise_variance=noise_variance), y)
    (gradient,) = torch.autograd.grad(total, noise_variance)
    return gradient
