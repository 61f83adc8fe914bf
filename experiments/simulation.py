"""The simulated models and data that the groups `model` and `data` describe."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchffbs import Hierarchy, Matern, StateSpaceModel, advection_diffusion, grid_locations, simulate
from torchffbs.errors import InputError
from torchffbs.experiments.config import Config, DataConfig
from torchffbs.experiments.runner.targets import load_target
from torchffbs.inference.simulation import Simulation

_CLOUD_WAVES = 64  # enough for their sum to look like a random field
_CLOUD_FREQUENCY = 8.0  # the sd of a wave's radians across the domain, which gives a few clouds a side


def build_model(config: Config) -> StateSpaceModel:
    """Return the model that `model=` chose."""
    return load_target(config.model.target)(config)


def advection_diffusion_model(config: Config) -> StateSpaceModel:
    """Return the model of the paper's section 5.1, with the values in `config.model`."""
    keys = config.model
    shape = (keys.grid, keys.grid)
    evolution = advection_diffusion(
        shape,
        velocity=(-keys.advection, -keys.advection),
        diffusion=keys.diffusion,
        spacing=keys.spacing,
        scheme="centred" if keys.scheme == "centred" else "stable",
    )
    return StateSpaceModel(
        grid_locations(shape, spacing=keys.spacing),
        evolution=keys.damping * evolution,
        initial_covariance=Matern(keys.initial_variance, keys.lengthscale, keys.smoothness),
        innovation_covariance=Matern(keys.innovation_variance, keys.lengthscale, keys.smoothness),
        noise_variance=keys.noise_variance,
    )


def resized(config: Config, grid: int, steps: int) -> Config:
    """Return `config` with `grid` cells along a side, and with `steps` steps."""
    model = replace(config.model, grid=grid)
    data = replace(config.data, steps=steps)
    return replace(config, model=model, data=data)


def simulate_data(
    model: StateSpaceModel, data: DataConfig, generator: torch.Generator, hierarchy: Hierarchy | None = None
) -> Simulation:
    """Return the true states `x` and the data `y`, with NaN in the gaps, each `(T, n)`."""
    x, y = simulate(model, data.steps, hierarchy=hierarchy, generator=generator)
    if data.gaps == "clouds":
        locations = torch.as_tensor(model.locations, dtype=torch.float64)
        cover = torch.stack([_cloud_cover(locations, generator) for _ in range(data.steps)])
    else:
        cover = torch.rand(y.shape, generator=generator)
    # At each step, the cells with the least cover are seen.
    num_seen = max(1, round(data.observed * y.shape[1]))
    hidden_cells = cover.argsort(dim=1)[:, num_seen:]
    return Simulation(x, y.scatter(1, hidden_cells, math.nan))


def as_maps(fields: Tensor, config: Config) -> Tensor:
    """Return simulated fields `(T, n)` as `(T, grid, grid)`."""
    if fields.shape[1] != config.model.grid**2:
        raise InputError("this experiment needs a model on a square grid, with model.grid cells a side")
    return fields.unflatten(1, (config.model.grid, -1))


def _cloud_cover(locations: Tensor, generator: torch.Generator) -> Tensor:
    """Return a smooth random field `(n,)`, as a sum of waves, which needs no grid."""
    extent = (locations.amax(0) - locations.amin(0)).max()
    shape = (locations.shape[1], _CLOUD_WAVES)
    frequencies = torch.randn(shape, generator=generator, dtype=locations.dtype) * _CLOUD_FREQUENCY / extent
    phases = 2 * math.pi * torch.rand(_CLOUD_WAVES, generator=generator)
    return torch.cos(locations @ frequencies + phases).sum(1)
