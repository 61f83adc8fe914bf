"""Peak memory of whole jobs, each in a process of its own, with Python and torch counted in."""

from functools import partial
from typing import NamedTuple

import torch

from torchffbs import Hierarchy, hvs, laplace, likelihoods, log_likelihood, simulate
from torchffbs.experiments.apart import call_apart, peak_bytes
from torchffbs.experiments.benchmark.setting import (
    Measurement,
    learnable_likelihood,
    median_ratio,
    on_grid,
    seconds,
    seeded_generator,
)
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import clock


class _SmootherCost(NamedTuple):
    """The peak memory of the smoother with four draws, and its time from the locations on."""

    gigabytes: float
    seconds: float


class _GradientCost(NamedTuple):
    """The cost of the likelihood with its gradient: its time over the likelihood's alone, its time, and its peak."""

    ratio: float
    seconds: float
    gigabytes: float


def medium_memory(config: Config) -> list[Measurement]:
    """Measure the smoother's memory on the grid of side `benchmark.medium`."""
    side = config.benchmark.medium
    width = 50
    cost = call_apart(_smoother_cost, config, side, width)
    name = f"Smoother and 4 draws, n = {side**2:,}, width {width}, T = 10"
    return [Measurement(name, cost.gigabytes, "GB", target=3)]


def large_memory(config: Config) -> list[Measurement]:
    """Measure the memory of the smoother and of the likelihood on the grid of side `benchmark.large`."""
    side = config.benchmark.large
    width = 80
    cost = call_apart(_smoother_cost, config, side, width)
    measurements = [
        Measurement(f"Smoother and 4 draws, n = {side**2:,}, width {width}, T = 10", cost.gigabytes, "GB", target=12),
        Measurement("  time, from the locations on", cost.seconds, "s"),
    ]
    for steps in (5, 20):
        gigabytes = call_apart(_likelihood_gigabytes, config, steps)
        measurements.append(Measurement(f"  likelihood only, T = {steps}", gigabytes, "GB", target=5))
    return measurements


def gradient(config: Config) -> list[Measurement]:
    """Measure the likelihood's gradient in both kernels, the noise and the advection."""
    cost = call_apart(_gradient_cost, config)
    name = f"Likelihood and gradient over likelihood, n = {config.benchmark.gradient**2:,}, width 50, T = 10"
    return [
        Measurement(name, cost.ratio, "times", target=5),
        Measurement("  time", cost.seconds, "s"),
        Measurement("  memory", cost.gigabytes, "GB", target=2),
    ]


def counts(config: Config) -> list[Measurement]:
    """Time the Laplace approximation for Poisson counts, beside the Gaussian smoother on the same gaps."""
    side = config.benchmark.medium
    generator = seeded_generator(config)
    poisson = likelihoods.Poisson()
    model, gaussian_y = on_grid(config, side, steps=10)
    log_rates = simulate(model, 10, generator=generator).x
    poisson_y = poisson.sample(log_rates, generator).to(gaussian_y)
    poisson_y = poisson_y.masked_fill(gaussian_y.isnan(), torch.nan)
    hierarchy = Hierarchy.build(model.locations, width=50)
    smooth_counts = partial(laplace, model, poisson_y, poisson, hierarchy)
    smooth_gaussian = partial(hvs, model, gaussian_y, hierarchy)
    ratio = median_ratio(smooth_counts, smooth_gaussian, gaussian_y.device, count=3)
    name = f"Poisson counts over the Gaussian smoother, n = {side**2:,}, width 50, T = 10"
    return [
        Measurement(name, ratio, "times", target=12),
        Measurement("  Newton steps", smooth_counts().steps, ""),
    ]


def _peak_gigabytes(config: Config) -> float:
    return peak_bytes(torch.device(config.device)) / 1e9


def _smoother_cost(config: Config, grid: int, width: int) -> _SmootherCost:
    """Smooth ten steps and draw four times. Call it in a new process."""
    model, y = on_grid(config, grid, steps=10)
    start = clock(y.device)
    hvs(model, y, Hierarchy.build(model.locations, width)).sample(4)
    return _SmootherCost(gigabytes=_peak_gigabytes(config), seconds=clock(y.device) - start)


def _likelihood_gigabytes(config: Config, steps: int) -> float:
    """Return the peak memory of the likelihood on the large grid. Call it in a new process."""
    model, y = on_grid(config, config.benchmark.large, steps)
    log_likelihood(model, y, Hierarchy.build(model.locations, width=80))
    return _peak_gigabytes(config)


def _gradient_cost(config: Config) -> _GradientCost:
    """Take the gradient of the likelihood of ten steps, several times. Call it in a new process."""
    likelihood, y = learnable_likelihood(config, config.benchmark.gradient, steps=10)

    def with_gradient() -> None:
        likelihood().backward()

    without_gradient = torch.no_grad()(likelihood)
    ratio = median_ratio(with_gradient, without_gradient, y.device, count=7)
    return _GradientCost(ratio, seconds=seconds(with_gradient, y.device), gigabytes=_peak_gigabytes(config))
