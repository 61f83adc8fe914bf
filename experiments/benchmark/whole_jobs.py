"""Peak memory of whole jobs, each in a process of its own, with Python and torch counted in."""

import math

import torch

from torchffbs import (
    Hierarchy,
    Matern,
    StateSpaceModel,
    advection_diffusion,
    grid_locations,
    hvs,
    log_likelihood,
    simulate,
)
from torchffbs.experiments.apart import call_apart, peak_bytes
from torchffbs.experiments.benchmark.setting import Figure, learnable_likelihood, median_ratio, on_grid, seconds
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import clock


def _peak(config: Config) -> float:
    return peak_bytes(torch.device(config.device)) / 1e9


def _smooth(config: Config, grid: int, width: int) -> tuple[float, float]:
    model, y = on_grid(config, grid, 10)
    start = clock(y.device)
    hvs(model, y, Hierarchy.build(model.locations, width)).sample(4)
    return _peak(config), clock(y.device) - start


def _likelihood(config: Config, steps: int) -> float:
    model, y = on_grid(config, config.benchmark.large, steps)
    log_likelihood(model, y, Hierarchy.build(model.locations, 80))
    return _peak(config)


def _gradient(config: Config) -> tuple[float, float, float]:
    likelihood, y = learnable_likelihood(config, config.benchmark.gradient, 10)
    ratio = median_ratio(lambda: likelihood().backward(), torch.no_grad()(likelihood), y.device, 7)
    return ratio, seconds(lambda: likelihood().backward(), y.device), _peak(config)


def _exact(config: Config) -> tuple[float, float, int, float]:
    side, generator = config.benchmark.medium, torch.Generator().manual_seed(config.seed)
    points = grid_locations((side, side), 1 / side)
    sea = (points - 0.3).norm(dim=1) > 0.2
    sea &= points[:, 0] < 0.9 + 0.05 * torch.sin(20 * points[:, 1])
    model = StateSpaceModel(
        points[sea],
        evolution=advection_diffusion(
            (side, side), velocity=0.3, diffusion=0.04, mask=sea.view(side, side), scheme="centred"
        ),
        initial_covariance=Matern(1.0, 0.15),
        innovation_covariance=Matern(0.1, 0.15),
        noise_variance=0.05,
    )
    y = simulate(model, 10, generator=generator).y
    y = y.masked_fill(torch.rand(y.shape, generator=generator) > 0.3, math.nan).to(config.device)
    start = clock(y.device)
    posterior = hvs(model, y, Hierarchy.build(model.locations, 100), tolerance=1e-4)
    posterior.sample(4, generator=generator)
    return _peak(config), posterior.residual or 0.0, posterior.iterations, clock(y.device) - start


def medium_memory(config: Config) -> list[Figure]:
    """The smoother and the exact smoother at the medium size."""
    side = config.benchmark.medium
    peak, residual, iterations, time = call_apart(_exact, config)
    return [
        Figure(
            f"Smoother and 4 draws, n = {side**2:,}, width 50, T = 10",
            call_apart(_smooth, config, side, 50)[0],
            "GB",
            3,
        ),
        Figure(f"Exact mean and 4 draws, masked {side} x {side} grid, width 100, T = 10", peak, "GB", 4),
        Figure("  residual", residual, "", 1e-4),
        Figure("  iterations", iterations, ""),
        Figure("  time", time, "s"),
    ]


def large_memory(config: Config) -> list[Figure]:
    """The smoother and the likelihood at the large size."""
    peak, time = call_apart(_smooth, config, config.benchmark.large, 80)
    return [
        Figure(f"Smoother and 4 draws, n = {config.benchmark.large**2:,}, width 80, T = 10", peak, "GB", 12),
        Figure("  time, from the locations on", time, "s"),
        *(Figure(f"  likelihood only, T = {t}", call_apart(_likelihood, config, t), "GB", 5) for t in (5, 20)),
    ]


def gradient(config: Config) -> list[Figure]:
    """The gradient in both kernels, the noise and the advection."""
    ratio, time, peak = call_apart(_gradient, config)
    name = f"Likelihood and gradient over likelihood, n = {config.benchmark.gradient**2:,}, width 50, T = 10"
    return [Figure(name, ratio, "times", 5), Figure("  time", time, "s"), Figure("  memory", peak, "GB", 2)]
