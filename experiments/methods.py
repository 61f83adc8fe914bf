"""The four samplers that the experiments compare, and how to time one."""

import time
from typing import cast

import torch
from torch import Tensor

from torchffbs import Hierarchy, StateSpaceModel, dense, ffbs
from torchffbs.base.arrays import ArrayLike
from torchffbs.experiments.config import Config
from torchffbs.experiments.simulation import build_model, resized, simulate_data
from torchffbs.geometry.hierarchy import KnotRule


def method_hierarchy(method: str, locations: ArrayLike, config: Config) -> Hierarchy:
    """Return the pattern on which `method` factors."""
    if method == "standard":
        return Hierarchy.full(locations)
    if method == "low_rank":
        return Hierarchy.low_rank(locations, width=config.width)
    return Hierarchy.build(locations, width=config.width, knots=cast(KnotRule, config.knots))


def method_tolerance(method: str, config: Config) -> float | None:
    """Return the tolerance of `method`: only `exact` iterates."""
    return config.tolerance if method == "exact" else None


def draw(
    method: str, model: StateSpaceModel, y: Tensor, config: Config, count: int, generator: torch.Generator
) -> Tensor:
    """Return `count` posterior draws `(count, T, n)` from scratch, the hierarchy included."""
    if method == "standard":
        return dense.ffbs(model, y, num_samples=count, generator=generator)
    hierarchy = method_hierarchy(method, model.locations, config)
    tolerance = method_tolerance(method, config)
    return ffbs(model, y, hierarchy, num_samples=count, generator=generator, tolerance=tolerance)


def time_one_draw(method: str, model: StateSpaceModel, y: Tensor, config: Config, generator: torch.Generator) -> float:
    """Return the seconds that one draw takes. Pass a new model each time, so that nothing is reused."""
    start = clock(y.device)
    draw(method, model, y, config, count=1, generator=generator)
    return clock(y.device) - start


def warm_up(method: str, config: Config) -> None:
    """Take a draw from a tiny problem, so that loading libraries and starting threads are not timed."""
    tiny = resized(config, grid=12, steps=2)
    model = build_model(tiny)
    y = simulate_data(model, tiny.data, torch.Generator().manual_seed(0)).y
    y = y.to(config.device, getattr(torch, config.dtype))
    generator = torch.Generator(config.device).manual_seed(0)
    draw(method, model, y, tiny, count=1, generator=generator)


def clock(device: torch.device) -> float:
    """Return the time once `device` is idle: CUDA calls return before their work is done."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
