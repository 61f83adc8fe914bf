"""The exact posterior: its iterations, and its time and memory on grids and on scattered places."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs import Hierarchy, Matern, StateSpaceModel, advection_diffusion, grid_locations, hvs, simulate
from torchffbs.experiments.apart import call_apart, peak_bytes
from torchffbs.experiments.benchmark.setting import Measurement, on_grid, seeded_generator
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import clock


class _Cost(NamedTuple):
    """What an exact posterior took: the time from the locations on, the process's peak memory, and the iterations."""

    seconds: float
    gigabytes: float
    iterations: int


def medium(config: Config) -> list[Measurement]:
    """Measure the iterations under clouds, the cost on a masked grid, and the growth of the cost on a sphere."""
    side = config.benchmark.medium
    small_side = round(side * 128 / 300)  # 128 by default
    measurements = [
        _iterations_under_clouds(config, small_side, smoothness=0.5, target=25),
        _iterations_under_clouds(config, small_side, smoothness=1.5, target=35),
        _iterations_under_clouds(config, side, smoothness=0.5, target=35),
    ]

    few_places = round(side**2 * 2 / 9)  # 20,000 by default
    many_places = 10 * few_places
    few = call_apart(_cost_on_sphere, config, few_places)
    many = call_apart(_cost_on_sphere, config, many_places)
    clouded = call_apart(_cost_under_clouds, config)
    masked = call_apart(_cost_on_masked_grid, config)
    masked_name = f"Exact mean and 4 draws, masked {side} x {side} grid, width 100, T = 10"
    return [
        *measurements,
        *_cost_rows(f"Exact mean and 8 draws under clouds, {side} x {side}, T = 8, tolerance 1e-3", clouded),
        *_cost_rows(masked_name, masked, memory_target=4),
        *_cost_rows(f"Exact mean and a draw, {many_places:,} places on a sphere, width 50, T = 5", many),
        Measurement(f"  time over that for {few_places:,}", many.seconds / few.seconds, "times", target=15),
        Measurement(f"  memory over that for {few_places:,}", many.gigabytes / few.gigabytes, "times", target=15),
    ]


def large(config: Config) -> list[Measurement]:
    """Measure the exact mean and a draw on the grid of side `benchmark.large`."""
    name = f"Exact mean and a draw, n = {config.benchmark.large**2:,}, width 50, T = 10"
    return _cost_rows(name, call_apart(_cost_on_large_grid, config), memory_target=8)


def clouded_grid(config: Config, side: int, smoothness: float, steps: int = 5) -> tuple[StateSpaceModel, Tensor]:
    """Return the model of a drifting field on unit cells, and some steps of its data, half hidden by clouds."""
    transport = 0.9 * advection_diffusion((side, side), velocity=(0.3, 0.2), diffusion=0.05)
    lengthscale = 30 if smoothness == 0.5 else 10
    model = _model(grid_locations((side, side)), Matern(1.0, lengthscale, smoothness), transport)
    return model, _clouded_data(config, model, clouds=Matern(1.0, 12.0), steps=steps)


def _model(locations: Tensor, kernel: Matern, evolution: float | Tensor) -> StateSpaceModel:
    """Return a model with little noise, whose innovations have a fifth of the variance of `kernel`."""
    return StateSpaceModel(
        locations,
        evolution=evolution,
        initial_covariance=kernel,
        innovation_covariance=0.2 * kernel,
        noise_variance=0.005,
    )


def _clouded_data(config: Config, model: StateSpaceModel, clouds: Matern, steps: int = 5) -> Tensor:
    """Return some steps of data, hidden where a fresh field with the kernel `clouds` is positive."""
    generator = seeded_generator(config)
    y = simulate(model, steps, generator=generator).y
    cloud_model = model.replace(evolution=0.0, innovation_covariance=clouds)
    cloud_cover = simulate(cloud_model, steps, generator=generator).x
    return y.masked_fill(cloud_cover > 0, math.nan).to(config.device)


def _cost(config: Config, model: StateSpaceModel, y: Tensor, width: int, draws: int, tolerance: float = 1e-4) -> _Cost:
    """Return the cost of the exact mean and some draws, the hierarchy included."""
    start = clock(y.device)
    posterior = hvs(model, y, Hierarchy.build(model.locations, width), tolerance=tolerance)
    posterior.sample(draws, generator=torch.Generator(y.device).manual_seed(config.seed))
    seconds = clock(y.device) - start
    return _Cost(seconds, gigabytes=peak_bytes(y.device) / 1e9, iterations=posterior.iterations)


def _iterations_under_clouds(config: Config, side: int, smoothness: float, target: int) -> Measurement:
    """Count the iterations of the exact mean on a clouded grid."""
    model, y = clouded_grid(config, side, smoothness)
    cost = _cost(config, model, y, width=50, draws=0)
    name = f"Iterations under clouds, {side} x {side}, smoothness {smoothness}, width 50"
    return Measurement(name, cost.iterations, "", target=target)


def _cost_under_clouds(config: Config) -> _Cost:
    """Return the cost of several draws on a clouded grid, at the gap filler's tolerance."""
    model, y = clouded_grid(config, config.benchmark.medium, smoothness=0.5, steps=8)
    return _cost(config, model, y, width=50, draws=8, tolerance=1e-3)


def _cost_on_masked_grid(config: Config) -> _Cost:
    """Return the cost on a sea with a round island and a wavy coast, of which 30% is seen at each step."""
    side = config.benchmark.medium
    generator = seeded_generator(config)
    points = grid_locations((side, side), 1 / side)
    is_off_island = (points - 0.3).norm(dim=1) > 0.2
    is_off_coast = points[:, 0] < 0.9 + 0.05 * torch.sin(20 * points[:, 1])
    sea = is_off_island & is_off_coast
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
    is_gap = torch.rand(y.shape, generator=generator) > 0.3
    y = y.masked_fill(is_gap, math.nan).to(config.device)
    return _cost(config, model, y, width=100, draws=4)


def _cost_on_large_grid(config: Config) -> _Cost:
    """Return the cost of the configured model on the grid of side `benchmark.large`."""
    model, y = on_grid(config, config.benchmark.large, steps=10)
    return _cost(config, model, y, width=50, draws=1)


def _cost_on_sphere(config: Config, n: int) -> _Cost:
    """Return the cost on `n` random places on the unit sphere, under clouds."""
    directions = torch.randn(n, 3, generator=seeded_generator(config), dtype=torch.float64)
    locations = directions / directions.norm(dim=1, keepdim=True)
    model = _model(locations, Matern(1.0, 0.3), evolution=0.9)
    y = _clouded_data(config, model, clouds=Matern(1.0, 0.5))
    return _cost(config, model, y, width=50, draws=1)


def _cost_rows(name: str, cost: _Cost, memory_target: float | None = None) -> list[Measurement]:
    """Return a cost as three rows of the table."""
    return [
        Measurement(name, cost.seconds, "s"),
        Measurement("  memory", cost.gigabytes, "GB", target=memory_target),
        Measurement("  iterations", cost.iterations, ""),
    ]
