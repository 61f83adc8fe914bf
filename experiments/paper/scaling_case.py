"""Measure the time and memory of a draw at one size, for the experiment `scaling`."""

from typing import NamedTuple

import psutil
import torch
from torch import Tensor

from torchffbs.experiments.apart import peak_bytes
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import time_one_draw, warm_up
from torchffbs.experiments.simulation import build_model


class Cost(NamedTuple):
    """The least time of a draw, and the most memory that it added to the process or the GPU."""

    seconds: float
    megabytes: float


def measure(config: Config, y: Tensor) -> Cost:
    """Return the cost of one draw by the first of `config.methods`. Call it in a new process."""
    method = config.methods[0]
    generator = torch.Generator(config.device).manual_seed(config.seed)
    y = y.to(config.device, getattr(torch, config.dtype))
    warm_up(method, config)
    bytes_before = torch.cuda.memory_allocated(y.device) if y.is_cuda else psutil.Process().memory_info().rss
    times = [time_one_draw(method, build_model(config), y, config, generator)]
    # Read after one draw, since later ones add what the allocator has kept.
    added_bytes = peak_bytes(y.device) - bytes_before
    for _ in range(config.repetitions - 1):
        times.append(time_one_draw(method, build_model(config), y, config, generator))
    return Cost(seconds=min(times), megabytes=added_bytes / 1e6)
