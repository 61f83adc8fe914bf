"""The cost of one step, in yardsticks: of the filter, of the likelihood's gradient, and of the smoother's passes."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchffbs import Hierarchy, StateSpaceModel
from torchffbs.experiments.benchmark.setting import (
    Figure,
    learnable_likelihood,
    median_ratio,
    on_backend,
    on_grid,
    seconds,
)
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import clock
from torchffbs.inference.factor_history import FactorHistory, factor_steps
from torchffbs.inference.means import Filter, smooth
from torchffbs.inference.problem import Inputs, Problem, read_call

_GRADIENT_STEPS = 10


def _stepper(problem: Problem) -> Iterator[object]:
    """Return a filter that has taken its first step, which also evaluates Q. Each `next` is one more."""
    spans = [range(t, t + 1) for t in range(problem.steps)]
    factors = factor_steps(problem, problem.initial_factor(), 0.0, overwrite=True, spans=spans)
    steps = Filter(problem, problem.like).run(factors)
    next(steps)
    return steps


def _problem(model: StateSpaceModel, y: Tensor, width: int) -> Problem:
    return Problem(*read_call(model, y, Hierarchy.build(model.locations, width)))


def _in_yardsticks(work: Callable[[], object], y: Tensor, width: int, count: int) -> tuple[float, float]:
    """Return the median time of `work` in yardsticks, each timed just after it, and in seconds."""
    blocks = y.shape[1] // 64
    left, right = y.new_ones(blocks, 64, width), y.new_ones(blocks, width, width)
    out = torch.bmm(left, right)
    times = [
        (seconds(work, y.device), seconds(lambda: torch.bmm(left, right, out=out), y.device)) for _ in range(count)
    ]
    return statistics.median(step / unit for step, unit in times), statistics.median(step for step, _ in times)


def medium_step(config: Config) -> list[Figure]:
    """A step at the medium size, in both precisions, and on the PyTorch path."""
    model, y = on_grid(replace(config, dtype="float64"), config.benchmark.medium, 31)
    double, single = _problem(model, y, 50), _problem(model, y.float(), 50)
    yardsticks, time = _in_yardsticks(_stepper(double).__next__, y, 50, 30)
    float32 = median_ratio(_stepper(double).__next__, _stepper(single).__next__, y.device, 30)
    with on_backend("torch"):
        portable = _in_yardsticks(_stepper(_problem(model, y, 50)).__next__, y, 50, 30)[0]
    return [
        Figure(f"Filter step, n = {y.shape[1]:,}, width 50", yardsticks, "yardsticks", 4),
        Figure("  the same", time, "s"),
        Figure("  float32 is faster by", float32, "times", 1.5, True),
        Figure("  on the PyTorch path", portable, "yardsticks"),
    ]


def large_step(config: Config) -> list[Figure]:
    """A step at the large size, and what comes before the first."""
    model, y = on_grid(config, config.benchmark.large, 8)
    start = clock(y.device)
    problem = _problem(model, y, 80)
    building = clock(y.device) - start
    yardsticks, time = _in_yardsticks(_stepper(problem).__next__, y, 80, 7)
    return [
        Figure(f"Filter step, n = {y.shape[1]:,}, width 80", yardsticks, "yardsticks", 4),
        Figure("  the same", time, "s"),
        Figure("  building the hierarchy and E's index lists", building, "s"),
    ]


def gradient_step(config: Config) -> list[Figure]:
    """A whole call over its steps, so the covariances, E and their gradients are counted in."""
    likelihood, y = learnable_likelihood(config, config.benchmark.medium, _GRADIENT_STEPS)
    likelihood().backward()
    yardsticks, time = _in_yardsticks(lambda: likelihood().backward(), y, 50, 7)
    name = f"A step of the likelihood with its gradient, n = {y.shape[1]:,}, width 50"
    return [
        Figure(name, yardsticks / _GRADIENT_STEPS, "yardsticks", 16),
        Figure("  the same", time / _GRADIENT_STEPS, "s"),
    ]


def smoother_passes(config: Config) -> list[Figure]:
    """The forward and backward passes over factors that are there, as each draw and each iteration makes them."""
    model, y = on_grid(config, config.benchmark.medium, 10)

    def passes(columns: int) -> Callable[[], object]:
        problem = _problem(model, y, 50)
        factors = FactorHistory(problem, 0.0)
        for _ in factors.record():
            pass
        x = y.new_ones(1, problem.layout.rows, columns)
        return lambda: smooth(problem, factors, Inputs(x[0], lambda _: x, lambda span: x.expand(len(span), -1, -1)))

    figures = []
    for columns in (1, 32):
        with on_backend("torch"):
            portable = passes(columns)
        name = f"Smoother's passes, n = {y.shape[1]:,}, columns = {columns}: faster than on the PyTorch path by"
        figures.append(Figure(name, median_ratio(portable, passes(columns), y.device, 9), "times", 2, True))
    return figures
