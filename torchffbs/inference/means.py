"""The recursions of the means, for any number of columns that share the factors."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.blocks.interface import Forward
from torchffbs.blocks.step import Steps
from torchffbs.blocks.sweeps import sweep_backward, sweep_forward
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.inference.regression import Covariates, Information
from torchffbs.inference.state import FilterState


class Filter:
    """The filter's means and likelihood, run alongside the recursion of the factors.

    Covariates without coefficients run as further columns. The likelihood then has the coefficients integrated out,
    and the state is that given their posterior mean.
    """

    def __init__(self, problem: Problem, like: Tensor) -> None:
        self._problem, self._like = problem, like
        self.state: FilterState

    def run(self, spans: Iterable[tuple[range, Steps]]) -> Iterator[tuple[Steps, Forward]]:
        """Each span's factors with its means; `state` is set at the end."""
        problem, inputs, series = self._problem, self._problem.inputs(), self._problem.series
        covariates = Covariates(problem) if problem.terms.has_free_coefficients else None
        inputs = inputs if covariates is None else covariates.beside(inputs)
        mean, deviance, products = inputs.start, torch.zeros_like(inputs.start, dtype=torch.float64), []
        for span, steps in spans:
            d, drive = steps.precisions, (inputs.forcing(span), inputs.data(span))
            found = sweep_forward(problem.evolution(span.start), steps.factors, d, mean, *drive, keep_errors=True)
            assert found.errors is not None
            log_determinant = 2 * steps.log_gains - torch.where(d > 0, d / (2 * math.pi), 1).log()
            terms = torch.addcmul(log_determinant[..., None], found.errors, found.pulls)
            deviance = deviance + (terms[0] if len(span) == 1 else terms.sum(0, dtype=torch.float64))
            if covariates is not None:
                products.append(covariates.inner(found.errors[..., series:], found.pulls))
            mean = found.means[-1]
            yield steps, Forward(found.means, found.pulls, None)
        total, mean = problem.to_user_order(deviance[None, :, :series]).sum(-2, keepdim=True) / -2, mean[None]
        if covariates is not None:
            scores, matrix = torch.stack(products).sum(0).tensor_split([series], -1)
            information = Information(covariates, matrix)
            coefficients = information.solve(scores)
            total = total + information.log_gain(coefficients)
            mean = mean[..., :series] - covariates.combined(mean[..., series:], coefficients)
        total, seen = problem.by_batch(total)[0, ..., 0, 0], problem.steps
        if problem.state is not None:
            total, seen = total + problem.state.log_likelihood.to(total), seen + problem.state.steps
        last = steps.last if len(span) == 1 else steps.last.clone()  # a view would keep the whole span alive
        self.state = FilterState(problem.fields(mean)[0, ..., 0, :].to(self._like), problem.factor(last), total, seen)


class Smoothed(NamedTuple):
    """The smoother's results. The lists have one `(k, rows, c)` tensor for each span."""

    means: list[Tensor]  # for x_1 to x_T
    pulls: list[Tensor]  # a = D (y - mean)
    start_pull: Tensor  # (rows, c): the mean of x_0 moves by the initial covariance times this


def smooth(problem: Problem, factors: FactorHistory, inputs: Inputs) -> Smoothed:
    """Both passes over factors that are already there."""
    return backward_pass(problem, factors, forward_pass(problem, factors, inputs))


def forward_pass(problem: Problem, factors: FactorHistory, inputs: Inputs) -> list[Forward]:
    """The filter's means, span by span."""
    filtered, mean = [], inputs.start
    for span, held, d in factors.parts(mean.shape[1]):
        drive = (inputs.forcing(span), inputs.data(span))
        filtered.append(sweep_forward(problem.evolution(span.start), held, d, mean, *drive))
        mean = filtered[-1].means[-1]
    return filtered


def backward_pass(problem: Problem, factors: FactorHistory, filtered: list[Forward]) -> Smoothed:
    """Algorithm 6, in a form that needs no forecast factor and no solve. It uses up `filtered`."""
    means, pulls, g = [], [], None
    for span, held, d in factors.parts(filtered[0].means.shape[2], backward=True):
        mean, pull, g = sweep_backward(problem.evolution(span.start), held, d, g, *filtered.pop()[:2])
        means.append(mean)
        pulls.append(pull)
    assert g is not None
    return Smoothed(means[::-1], pulls[::-1], g)
