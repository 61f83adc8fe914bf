"""What the benchmark's cases share: their models and data, their clocks, and the rows of their table."""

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


class Measurement(NamedTuple):
    """A row of the benchmark's table: a measured number beside its target."""

    name: str
    value: float
    unit: str
    target: float | None = None
    at_least: bool = False  # whether the target is a floor

    @property
    def is_met(self) -> bool:
        """Whether the value meets its target, if it has one."""
        if self.target is None:
            return True
        return self.value >= self.target if self.at_least else self.value <= self.target

    def __str__(self) -> str:
        line = f"{self.name:80} {self.value:8.3g} {self.unit:10}"
        if self.target is None:
            return line.rstrip()
        relation = ">=" if self.at_least else "<="
        verdict = "met" if self.is_met else "MISSED"
        return f"{line} {relation} {self.target:<4g} {verdict}"


def seeded_generator(config: Config) -> torch.Generator:
    """Return a new generator on the CPU, with the run's seed."""
    return torch.Generator().manual_seed(config.seed)


def model_on_grid(config: Config, grid: int) -> StateSpaceModel:
    """Return the configured model, with `grid` cells along a side."""
    model_keys = replace(config.model, grid=grid)
    return build_model(replace(config, model=model_keys))


def on_grid(config: Config, grid: int, steps: int) -> tuple[StateSpaceModel, Tensor]:
    """Return the configured model on another grid, and white noise for data: no cost depends on their values."""
    model = model_on_grid(config, grid)
    generator = seeded_generator(config)
    y = torch.empty(steps, grid**2, dtype=getattr(torch, config.dtype))
    for step in y:
        step.normal_(generator=generator)
        is_gap = torch.rand(len(step), generator=generator) > config.data.observed
        step[is_gap] = math.nan
    return model, y.to(config.device)


def learnable_likelihood(config: Config, grid: int, steps: int) -> tuple[Callable[[], Tensor], Tensor]:
    """Return a function that gives the log-likelihood at width 50, and the data that it is of.

    The likelihood has a gradient in both kernels, the noise and the advection.
    """
    model, y = on_grid(config, grid, steps)
    hierarchy = Hierarchy.build(model.locations, width=50)
    keys = config.model
    start = [keys.lengthscale, keys.initial_variance, keys.innovation_variance, keys.noise_variance, keys.advection]
    parameters = torch.tensor(start, dtype=torch.float64, requires_grad=True)

    def likelihood() -> Tensor:
        lengthscale, initial_variance, innovation_variance, noise_variance, advection = parameters
        evolution = advection_diffusion(
            (grid, grid), velocity=-advection, diffusion=keys.diffusion, spacing=keys.spacing, scheme="centred"
        )
        learnable_model = model.replace(
            evolution=evolution,
            initial_covariance=Matern(initial_variance, lengthscale),
            innovation_covariance=Matern(innovation_variance, lengthscale),
            noise_variance=noise_variance,
        )
        return log_likelihood(learnable_model, y, hierarchy)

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
    """Return the median time of `first` over that of `second`. They run in turn, so that noise slows both."""
    return statistics.median(seconds(first, device) / seconds(second, device) for _ in range(count))
