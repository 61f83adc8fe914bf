"""The cost of one filter step, in yardsticks, and of building the index lists."""

import statistics
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchffbs import Hierarchy, StateSpaceModel
from torchffbs.experiments.benchmark.setting import Figure, median_ratio, on_grid, seconds
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import clock
from torchffbs.inference.factor_history import factor_steps
from torchffbs.inference.means import Filter
from torchffbs.inference.problem import Problem, read_call


def _stepper(problem: Problem) -> Iterator[object]:
    """Return a filter that has taken its first step, which also evaluates Q. Each `next` is one more."""
    steps = Filter(problem, problem.like).run(factor_steps(problem, problem.initial_factor(), 0.0, overwrite=True))
    next(steps)
    return steps


def _problem(model: StateSpaceModel, y: Tensor, width: int) -> Problem:
    return Problem(*read_call(model, y, Hierarchy.build(model.locations, width)))


def _in_yardsticks(problem: Problem, width: int) -> tuple[float, float]:
    """Return the median step in yardsticks, each timed just after its step, and in seconds."""
    like, blocks = problem.like, problem.layout.size // 64
    left, right = like.new_ones(blocks, 64, width), like.new_ones(blocks, width, width)
    out, steps = torch.bmm(left, right), _stepper(problem)
    times = [
        (
            seconds(lambda: next(steps), like.device),
            seconds(lambda: torch.bmm(left, right, out=out), like.device),
        )
        for _ in range(problem.steps - 1)
    ]
    return statistics.median(step / unit for step, unit in times), statistics.median(step for step, _ in times)


def medium_step(config: Config) -> list[Figure]:
    """A step at the medium size, in both precisions."""
    model, y = on_grid(replace(config, dtype="float64"), config.benchmark.medium, 31)
    double, single = _problem(model, y, 50), _problem(model, y.float(), 50)
    yardsticks, time = _in_yardsticks(double, 50)
    slow, fast = _stepper(double), _stepper(single)
    size = f"n = {y.shape[1]:,}, width 50"
    return [
        Figure(f"Filter step, {size}", yardsticks, "yardsticks", 12),
        Figure("  the same", time, "s"),
        Figure(
            "  float32 is faster by",
            median_ratio(slow.__next__, fast.__next__, y.device, 30),
            "times",
            1.5,
            True,
        ),
    ]


def large_step(config: Config) -> list[Figure]:
    """A step at the large size, and what comes before the first."""
    model, y = on_grid(config, config.benchmark.large, 8)
    start = clock(y.device)
    problem = _problem(model, y, 80)
    building = clock(y.device) - start
    yardsticks, time = _in_yardsticks(problem, 80)
    return [
        Figure(f"Filter step, n = {y.shape[1]:,}, width 80", yardsticks, "yardsticks", 12),
        Figure("  the same", time, "s"),
        Figure("  building the hierarchy and E's index lists", building / time, "steps", 3),
    ]
