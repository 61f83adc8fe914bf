"""The simulated models and data that the groups `model` and `data` describe."""

import math

import torch
from torch import Tensor

from torchffbs import Hierarchy, Matern, StateSpaceModel, advection_diffusion, grid_locations, simulate
from torchffbs.errors import InputError
from torchffbs.experiments.config import Config, DataConfig
from torchffbs.experiments.runner.targets import load_target

_CLOUD_WAVES = 64
_CLOUDS_ACROSS = 8.0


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
    initial, innovation = (
        Matern(variance=variance, lengthscale=keys.lengthscale, smoothness=keys.smoothness)
        for variance in (keys.initial_variance, keys.innovation_variance)
    )
    return StateSpaceModel(
        grid_locations(shape, spacing=keys.spacing),
        evolution=keys.damping * evolution,
        initial_covariance=initial,
        innovation_covariance=innovation,
        noise_variance=keys.noise_variance,
    )


def simulate_data(
    model: StateSpaceModel, data: DataConfig, generator: torch.Generator, hierarchy: Hierarchy | None = None
) -> tuple[Tensor, Tensor]:
    """Return the true states and the data, with NaN in the gaps, each `(T, n)`."""
    x, y = simulate(model, data.steps, hierarchy=hierarchy, generator=generator)
    if data.gaps == "clouds":
        locations = torch.as_tensor(model.locations, dtype=torch.float64)
        cover = torch.stack([_cloud_cover(locations, generator) for _ in range(data.steps)])
    else:
        cover = torch.rand(y.shape, generator=generator)
    seen = max(1, round(data.observed * y.shape[1]))
    return x, y.scatter(1, cover.argsort(dim=1)[:, seen:], math.nan)


def as_maps(fields: Tensor, config: Config) -> Tensor:
    """Return simulated fields `(T, n)` as `(T, grid, grid)`."""
    if fields.shape[1] != config.model.grid**2:
        raise InputError("this experiment needs a model on a square grid, with model.grid cells a side")
    return fields.unflatten(1, (config.model.grid, -1))


def _cloud_cover(locations: Tensor, generator: torch.Generator) -> Tensor:
    """Return a smooth random field `(n,)`, as a sum of waves, which needs no grid."""
    extent = (locations.amax(0) - locations.amin(0)).max()
    shape = (locations.shape[1], _CLOUD_WAVES)
    frequencies = torch.randn(shape, generator=generator, dtype=locations.dtype) * _CLOUDS_ACROSS / extent
    phases = 2 * math.pi * torch.rand(_CLOUD_WAVES, generator=generator)
    return torch.cos(locations @ frequencies + phases).sum(1)
