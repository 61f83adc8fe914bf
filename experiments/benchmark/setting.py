"""What the benchmark's cases share: their data, clocks, and processes of their own."""

import math
import os
import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor

from torchffbs import Hierarchy, Matern, StateSpaceModel, advection_diffusion, log_likelihood
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import clock
from torchffbs.experiments.simulation import build_model


class Figure(NamedTuple):
    """A measured figure beside its target."""

    name: str
    value: float
    unit: str
    target: float | None = None
    at_least: bool = False  # whether the target is a floor

    def __str__(self) -> str:
        line = f"{self.name:80} {self.value:8.3g} {self.unit:10}"
        if self.target is None:
            return line.rstrip()
        is_met = self.value >= self.target if self.at_least else self.value <= self.target
        return f"{line} {'>=' if self.at_least else '<='} {self.target:<4g} {'met' if is_met else 'MISSED'}"


def on_grid(config: Config, grid: int, steps: int) -> tuple[StateSpaceModel, Tensor]:
    """Return the configured model on another grid, and white noise for data: no cost depends on their values."""
    model = build_model(replace(config, model=replace(config.model, grid=grid)))
    generator = torch.Generator().manual_seed(config.seed)
    y = torch.empty(steps, grid**2, dtype=getattr(torch, config.dtype))
    for step in y:
        step.normal_(generator=generator)
        step[torch.rand(len(step), generator=generator) > config.data.observed] = math.nan
    return model, y.to(config.device)


def learnable_likelihood(config: Config, grid: int, steps: int) -> tuple[Callable[[], Tensor], Tensor]:
    """Return the likelihood at width 50 as a function of both kernels, the noise and the advection; and its data."""
    model, y = on_grid(config, grid, steps)
    hierarchy, keys = Hierarchy.build(model.locations, 50), config.model
    start = [keys.lengthscale, keys.initial_variance, keys.innovation_variance, keys.noise_variance, keys.advection]
    parameters = torch.tensor(start, dtype=torch.float64, requires_grad=True)

    def likelihood() -> Tensor:
        lengthscale, initial, innovation, noise, advection = parameters
        transport = {"velocity": -advection, "diffusion": keys.diffusion, "spacing": keys.spacing}
        changed = model.replace(
            evolution=advection_diffusion((grid, grid), scheme="centred", **transport),  # type: ignore[arg-type]
            initial_covariance=Matern(initial, lengthscale),
            innovation_covariance=Matern(innovation, lengthscale),
            noise_variance=noise,
        )
        return log_likelihood(changed, y, hierarchy)

    return likelihood, y


def on_backend(name: str) -> AbstractContextManager:
    """Return a context in which new problems use this back end."""
    return mock.patch.dict(os.environ, TORCHFFBS_BACKEND=name)


def seconds(work: Callable[[], object], device: torch.device) -> float:
    """Return how long `work` takes."""
    start = clock(device)
    work()
    return clock(device) - start


def median_ratio(first: Callable[[], object], second: Callable[[], object], device: torch.device, count: int) -> float:
    """Return the time of `first` over that of `second`, run in turn so that a noisy machine slows both."""
    return statistics.median(seconds(first, device) / seconds(second, device) for _ in range(count))
