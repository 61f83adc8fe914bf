"""Peak memory of whole jobs, each in a process of its own, with Python and torch counted in."""

import torch

from torchffbs import Hierarchy, hvs, laplace, likelihoods, log_likelihood, simulate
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


def medium_memory(config: Config) -> list[Figure]:
    """The smoother at the medium size."""
    side = config.benchmark.medium
    name = f"Smoother and 4 draws, n = {side**2:,}, width 50, T = 10"
    return [Figure(name, call_apart(_smooth, config, side, 50)[0], "GB", 3)]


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


def counts(config: Config) -> list[Figure]:
    """The Laplace approximation for Poisson counts, beside the Gaussian smoother on the same gaps."""
    side, generator, poisson = (
        config.benchmark.medium,
        torch.Generator().manual_seed(config.seed),
        likelihoods.Poisson(),
    )
    model, y = on_grid(config, side, 10)
    values = (
        poisson.sample(simulate(model, 10, generator=generator).x, generator).to(y).masked_fill(y.isnan(), torch.nan)
    )
    hierarchy = Hierarchy.build(model.locations, 50)
    ratio = median_ratio(
        lambda: laplace(model, values, poisson, hierarchy), lambda: hvs(model, y, hierarchy), y.device, 3
    )
    return [
        Figure(f"Poisson counts over the Gaussian smoother, n = {side**2:,}, width 50, T = 10", ratio, "times", 12),
        Figure("  Newton steps", laplace(model, values, poisson, hierarchy).steps, ""),
    ]
