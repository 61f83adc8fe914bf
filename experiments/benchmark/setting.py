"""What the benchmark's cases share: their data, clocks, and processes of their own."""

import math
import statistics
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs import StateSpaceModel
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
        line = f"{self.name:74} {self.value:8.3g} {self.unit:10}"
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


def seconds(work: Callable[[], object], device: torch.device) -> float:
    """Return how long `work` takes."""
    start = clock(device)
    work()
    return clock(device) - start


def median_ratio(first: Callable[[], object], second: Callable[[], object], device: torch.device, count: int) -> float:
    """Return the time of `first` over that of `second`, run in turn so that a noisy machine slows both."""
    return statistics.median(seconds(first, device) / seconds(second, device) for _ in range(count))
