"""The recursions of the means, for any number of columns that share the factors."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.blocks.factor import covariance_times
from torchffbs.blocks.step import Step
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.inference.state import FilterState


class Update(NamedTuple):
    """The filter's mean after a step, and `D (y - mean)`."""

    mean: Tensor
    pull: Tensor


def update(
    problem: Problem, t: int, factor: Tensor, precision: Tensor, mean: Tensor, inputs: Inputs
) -> tuple[Update, Tensor]:
    """Lines 4 and 8 of Algorithm 5, from the previous `mean`. Also gives the forecast error."""
    forecast = problem.evolution(t).apply(mean) + inputs.forcing(t)
    error = inputs.data(t) - forecast
    shift = covariance_times(problem.layout, factor, precision * error)
    # Taking the shift from the error, not the mean from the data, avoids a cancellation in float32.
    return Update(forecast + shift, precision * (error - shift)), error


class Filter:
    """The filter's means and likelihood, run alongside the recursion of the factors."""

    def __init__(self, problem: Problem, like: Tensor) -> None:
        self._problem, self._like = problem, like
        self.state: FilterState

    def run(self, steps: Iterable[Step]) -> Iterator[tuple[Step, Update]]:
        """Each step with its update; `state` is set at the end."""
        problem, inputs = self._problem, self._problem.inputs()
        mean, deviance = inputs.start, torch.zeros_like(inputs.start, dtype=torch.float64)
        for t, step in enumerate(steps):
            precision = step.precision[:, None]
            updated, error = update(problem, t, step.factor, precision, mean, inputs)
            log_precision = torch.where(precision > 0, precision / (2 * math.pi), 1).log()
            deviance = deviance + torch.addcmul(2 * step.log_gain[:, None] - log_precision, error, updated.pull)
            mean = updated.mean
            yield step, updated
        total, seen = problem.fields(deviance)[0].sum(-1) / -2, problem.steps
        if problem.state is not None:
            total, seen = total + problem.state.log_likelihood.to(total), seen + problem.state.steps
        self.state = FilterState(problem.fields(mean)[0].to(self._like), problem.factor(step.factor), total, seen)


class Smoothed(NamedTuple):
    """The smoother's results, each `(rows, c)`."""

    means: list[Tensor]  # for x_1 to x_T
    pulls: list[Tensor]  # a = D (y - mean)
    start_pull: Tensor  # the mean of x_0 moves by the initial covariance times this


def smooth(problem: Problem, factors: FactorHistory, inputs: Inputs) -> Smoothed:
    """Both passes over factors that are already there."""
    updates, mean = [], inputs.start
    for t in range(problem.steps):
        updates.append(update(problem, t, factors[t], factors.precision(t), mean, inputs)[0])
        mean = updates[-1].mean
    return backward_pass(problem, factors, updates)


def backward_pass(problem: Problem, factors: FactorHistory, updates: list[Update]) -> Smoothed:
    """Algorithm 6, in a form that needs no forecast factor and no solve. It overwrites `updates`."""
    g = problem.evolution(problem.steps - 1).apply(updates[-1].pull, transposed=True)
    for t in reversed(range(problem.steps - 1)):
        shift = covariance_times(problem.layout, factors[t], g)
        mean, pull = updates[t]
        updates[t] = Update(mean + shift, torch.addcmul(pull, factors.precision(t), shift, value=-1))
        g = problem.evolution(t).apply(g + updates[t].pull, transposed=True)
    return Smoothed([mean for mean, _ in updates], [pull for _, pull in updates], g)
