"""The cost of one step: of the filter, of the likelihood's gradient, and of the smoother's passes.

A *yardstick* is the time of one batched product of an `(n, width)` matrix with `(width, width)` blocks. Times in
yardsticks depend less on the machine than seconds do.
"""

import statistics
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs import Hierarchy, StateSpaceModel
from torchffbs.experiments.benchmark.setting import (
    Measurement,
    learnable_likelihood,
    median_ratio,
    on_backend,
    on_grid,
    seconds,
)
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import clock
from torchffbs.inference.algorithms import hierarchical_vecchia_smoother
from torchffbs.inference.arguments import read_call
from torchffbs.inference.factor_history import FactorHistory, FactorRecursion
from torchffbs.inference.filter_pass import Filter
from torchffbs.inference.problem import Inputs, Problem

_GRADIENT_STEPS = 10  # over which the costs that a call has only once are shared
_BLOCK_ROWS = 64  # of each product in a yardstick


class _Duration(NamedTuple):
    """The median time of some work, in both units."""

    yardsticks: float
    seconds: float


def medium_step(config: Config) -> list[Measurement]:
    """Time a filter's step on the grid of side `benchmark.medium`: in both precisions, and on the PyTorch path."""
    model, y = on_grid(replace(config, dtype="float64"), config.benchmark.medium, steps=31)
    in_float64 = _problem(model, y, width=50)
    in_float32 = _problem(model, y.float(), width=50)
    step = _duration(_filter_stepper(in_float64), y, width=50, count=30)
    float32_speed_up = median_ratio(_filter_stepper(in_float64), _filter_stepper(in_float32), y.device, count=30)
    measurements = [
        Measurement(f"Filter step, n = {y.shape[1]:,}, width 50", step.yardsticks, "yardsticks", target=4),
        Measurement("  the same", step.seconds, "s"),
        Measurement("  float32 is faster by", float32_speed_up, "times", target=1.5, at_least=True),
    ]
    if y.is_cpu:  # A GPU has no other path.
        with on_backend("torch"):
            in_pytorch = _problem(model, y, width=50)
            pytorch_step = _duration(_filter_stepper(in_pytorch), y, width=50, count=30)
        measurements.append(Measurement("  on the PyTorch path", pytorch_step.yardsticks, "yardsticks"))
    return measurements


def large_step(config: Config) -> list[Measurement]:
    """Time a filter's step on the grid of side `benchmark.large`, and the set-up that comes before the first."""
    model, y = on_grid(config, config.benchmark.large, steps=8)
    start = clock(y.device)
    problem = _problem(model, y, width=80)
    set_up_seconds = clock(y.device) - start
    step = _duration(_filter_stepper(problem), y, width=80, count=7)
    return [
        Measurement(f"Filter step, n = {y.shape[1]:,}, width 80", step.yardsticks, "yardsticks", target=4),
        Measurement("  the same", step.seconds, "s"),
        Measurement("  building the hierarchy and E's index lists", set_up_seconds, "s"),
    ]


def gradient_step(config: Config) -> list[Measurement]:
    """Time a step of the likelihood with its gradient.

    It is a whole call over its steps, so the covariances, E and their gradients are counted in.
    """
    likelihood, y = learnable_likelihood(config, config.benchmark.medium, _GRADIENT_STEPS)
    likelihood().backward()
    call = _duration(lambda: likelihood().backward(), y, width=50, count=7)
    name = f"A step of the likelihood with its gradient, n = {y.shape[1]:,}, width 50"
    return [
        Measurement(name, call.yardsticks / _GRADIENT_STEPS, "yardsticks", target=16),
        Measurement("  the same", call.seconds / _GRADIENT_STEPS, "s"),
    ]


def smoother_passes(config: Config) -> list[Measurement]:
    """Time the smoother's passes over stored factors, which each draw and each iteration makes, on both back ends."""
    model, y = on_grid(config, config.benchmark.medium, steps=10)
    measurements = []
    for columns in (1, 32):
        with on_backend("torch"):
            pytorch_passes = _passes(model, y, columns)
        speed_up = median_ratio(pytorch_passes, _passes(model, y, columns), y.device, count=9)
        name = f"Smoother's passes, n = {y.shape[1]:,}, columns = {columns}: faster than on the PyTorch path by"
        measurements.append(Measurement(name, speed_up, "times", target=2, at_least=True))
    return measurements


def _problem(model: StateSpaceModel, y: Tensor, width: int) -> Problem:
    """Return a model and its data as the filter takes them, on a new hierarchy."""
    hierarchy = Hierarchy.build(model.locations, width)
    return Problem(*read_call(model, y, hierarchy))


def _filter_stepper(problem: Problem) -> Callable[[], object]:
    """Return a function that takes a filter's next step. The first, which also evaluates Q, is already taken."""
    single_steps = [range(t, t + 1) for t in range(problem.steps)]
    factors = FactorRecursion(problem, 0.0, overwrite=True, spans=single_steps, initial=problem.initial_factor())
    steps = Filter(problem, problem.like).run(factors)
    next(steps)
    return steps.__next__


def _passes(model: StateSpaceModel, y: Tensor, columns: int) -> Callable[[], object]:
    """Store a model's factors, and return a function that smooths `columns` columns of ones with them."""
    problem = _problem(model, y, width=50)
    factors = FactorHistory(problem, 0.0)
    for _ in factors.record():
        pass
    ones = y.new_ones(1, problem.layout.rows, columns)

    def forcing(_span: range) -> Tensor:
        return ones

    def data(span: range) -> Tensor:
        return ones.expand(len(span), -1, -1)

    return lambda: hierarchical_vecchia_smoother(problem, factors, Inputs(ones[0], forcing, data))


def _duration(work: Callable[[], object], y: Tensor, width: int, count: int) -> _Duration:
    """Time `work` so many times, each with a yardstick just after it. `y` gives the size, dtype and device."""
    blocks = y.shape[1] // _BLOCK_ROWS
    left = y.new_ones(blocks, _BLOCK_ROWS, width)
    right = y.new_ones(blocks, width, width)
    product = torch.bmm(left, right)

    def yardstick() -> None:
        torch.bmm(left, right, out=product)

    in_seconds = []
    in_yardsticks = []
    for _ in range(count):
        work_seconds = seconds(work, y.device)
        in_seconds.append(work_seconds)
        in_yardsticks.append(work_seconds / seconds(yardstick, y.device))
    return _Duration(yardsticks=statistics.median(in_yardsticks), seconds=statistics.median(in_seconds))
