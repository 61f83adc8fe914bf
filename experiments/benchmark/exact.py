"""The exact posterior: its iterations, and its time and memory on grids and on scattered places."""

import math

import torch
from torch import Tensor

from torchffbs import Hierarchy, Matern, StateSpaceModel, advection_diffusion, grid_locations, hvs, simulate
from torchffbs.experiments.apart import call_apart, peak_bytes
from torchffbs.experiments.benchmark.setting import Figure, on_grid
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import clock


def _model(locations: Tensor, kernel: Matern, evolution: float | Tensor) -> StateSpaceModel:
    return StateSpaceModel(
        locations,
        evolution=evolution,
        initial_covariance=kernel,
        innovation_covariance=0.2 * kernel,
        noise_variance=0.005,
    )


def _cloudy(config: Config, model: StateSpaceModel, clouds: Matern) -> Tensor:
    """Five steps of data, hidden where a fresh field with the kernel `clouds` is positive."""
    generator = torch.Generator().manual_seed(config.seed)
    y = simulate(model, 5, generator=generator).y
    sky = simulate(model.replace(evolution=0.0, innovation_covariance=clouds), 5, generator=generator).x
    return y.masked_fill(sky > 0, math.nan).to(config.device)


def _cost(config: Config, model: StateSpaceModel, y: Tensor, width: int, draws: int) -> tuple[float, float, int]:
    """The seconds from the locations on, the peak memory in GB, and the iterations."""
    start = clock(y.device)
    posterior = hvs(model, y, Hierarchy.build(model.locations, width), tolerance=1e-4)
    posterior.sample(draws, generator=torch.Generator(y.device).manual_seed(config.seed))
    return clock(y.device) - start, peak_bytes(y.device) / 1e9, posterior.iterations


def clouded_grid(config: Config, side: int, smoothness: float) -> tuple[StateSpaceModel, Tensor]:
    """A drifting field on unit cells, and five steps of it, half hidden by clouds."""
    transport = 0.9 * advection_diffusion((side, side), velocity=(0.3, 0.2), diffusion=0.05)
    model = _model(grid_locations((side, side)), Matern(1.0, 30 if smoothness == 0.5 else 10, smoothness), transport)
    return model, _cloudy(config, model, Matern(1.0, 12.0))


def _masked_grid(config: Config) -> tuple[float, float, int]:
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
    return _cost(config, model, y, 100, 4)


def _large_grid(config: Config) -> tuple[float, float, int]:
    return _cost(config, *on_grid(config, config.benchmark.large, 10), 50, 1)


def _sphere(config: Config, n: int) -> tuple[float, float, int]:
    points = torch.randn(n, 3, generator=torch.Generator().manual_seed(config.seed), dtype=torch.float64)
    model = _model(points / points.norm(dim=1, keepdim=True), Matern(1.0, 0.3), 0.9)
    return _cost(config, model, _cloudy(config, model, Matern(1.0, 0.5)), 50, 1)


def _figures(name: str, cost: tuple[float, float, int], most_memory: float | None = None) -> list[Figure]:
    return [
        Figure(name, cost[0], "s"),
        Figure("  memory", cost[1], "GB", most_memory),
        Figure("  iterations", cost[2], ""),
    ]


def medium(config: Config) -> list[Figure]:
    """Iterations under clouds, a masked grid, and the growth of the cost on a sphere."""
    side = config.benchmark.medium
    small, n = round(side * 128 / 300), round(side**2 * 2 / 9)
    figures = [
        Figure(
            f"Iterations under clouds, {s} x {s}, smoothness {nu}, width 50",
            _cost(config, *clouded_grid(config, s, nu), 50, 0)[2],
            "",
            most,
        )
        for s, nu, most in ((small, 0.5, 25), (small, 1.5, 35), (side, 0.5, 35))
    ]
    name = f"Exact mean and 4 draws, masked {side} x {side} grid, width 100, T = 10"
    few, many = (call_apart(_sphere, config, count) for count in (n, 10 * n))
    return [
        *figures,
        *_figures(name, call_apart(_masked_grid, config), 4),
        *_figures(f"Exact mean and a draw, {10 * n:,} places on a sphere, width 50, T = 5", many),
        Figure(f"  time over that for {n:,}", many[0] / few[0], "times", 15),
        Figure(f"  memory over that for {n:,}", many[1] / few[1], "times", 15),
    ]


def large(config: Config) -> list[Figure]:
    """The large size."""
    name = f"Exact mean and a draw, n = {config.benchmark.large**2:,}, width 50, T = 10"
    return _figures(name, call_apart(_large_grid, config), 16)
