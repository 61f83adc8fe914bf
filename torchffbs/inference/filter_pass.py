"""The filter's means for a problem's own data, with the log-likelihood and the last state that follow from them."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchffbs.blocks.interface import Forward
from torchffbs.blocks.step import Steps
from torchffbs.inference.algorithms import hierarchical_vecchia_filter
from torchffbs.inference.factor_history import FactorRecursion, last_factor
from torchffbs.inference.problem import Problem
from torchffbs.inference.regression import Covariates, Information
from torchffbs.inference.state import FilterState


class Filter:
    """Runs Algorithm 5 on a problem's own data, and sums the log-likelihood on the way.

    Covariates without coefficients run as further columns. The likelihood then has the coefficients integrated out,
    and the state is that given their posterior mean.

    Args:
        problem: The model and its data.
        result_like: Has the dtype and device that the state's mean is to have.

    Attributes:
        state: The last step, with the log-likelihood. It is set when `run` is exhausted.
    """

    state: FilterState

    def __init__(self, problem: Problem, result_like: Tensor) -> None:
        self._problem = problem
        self._result_like = result_like

    def run(self, recursion: FactorRecursion) -> Iterator[tuple[Steps, Forward]]:
        """Yield each span's factors with its means."""
        problem = self._problem
        inputs = problem.inputs()
        covariates = None
        if problem.terms.has_free_coefficients:
            covariates = Covariates(problem)
            inputs = covariates.beside(inputs)

        deviance = torch.zeros_like(inputs.start, dtype=torch.float64)
        cross_products = []
        for steps, forward in hierarchical_vecchia_filter(problem, recursion, inputs, keep_errors=True):
            assert forward.errors is not None
            deviance = deviance + _deviance(steps, forward.errors, forward.weighted_residuals)
            if covariates is not None:
                cross_products.append(
                    covariates.inner(forward.errors[..., problem.series :], forward.weighted_residuals)
                )
            yield steps, forward._replace(errors=None)  # a caller that keeps the means need not keep these

        log_likelihood = problem.to_user_order(deviance[None, :, : problem.series]).sum(-2, keepdim=True) / -2
        mean = forward.means[-1][None]
        if covariates is not None:
            log_gain, mean = _integrate_out(covariates, cross_products, mean, problem.series)
            log_likelihood = log_likelihood + log_gain
        self.state = self._last_state(mean, last_factor(steps), log_likelihood)

    def _last_state(self, mean: Tensor, factor: Tensor, log_likelihood: Tensor) -> FilterState:
        """The state as users see it, from a `(1, rows, series)` mean and a `(1, *tree_batch, 1, series)` likelihood."""
        problem = self._problem
        log_likelihood = problem.by_batch(log_likelihood)[0, ..., 0, 0]
        steps_seen = problem.steps
        if problem.state is not None:
            log_likelihood = log_likelihood + problem.state.log_likelihood.to(log_likelihood)
            steps_seen += problem.state.steps
        mean = problem.fields(mean)[0, ..., 0, :].to(self._result_like)
        return FilterState(mean, problem.factor(factor), log_likelihood, steps_seen)


def _deviance(steps: Steps, errors: Tensor, weighted_residuals: Tensor) -> Tensor:
    """Each row's `(rows, c)` share of minus twice a span's log-likelihood.

    With `F` the covariance of a step's forecast errors `e`, the shares sum to `log det(2 pi F) + e' F^-1 e`. The
    filter's weighted residuals are `F^-1 e`, and `det F` is `det(I + L' D L) / det D` over the observed values.
    """
    precisions = steps.precisions
    log_determinant = 2 * steps.log_gains - torch.where(precisions > 0, precisions / (2 * math.pi), 1).log()
    by_step = torch.addcmul(log_determinant[..., None], errors, weighted_residuals)
    return by_step[0] if len(by_step) == 1 else by_step.sum(0, dtype=torch.float64)


def _integrate_out(
    covariates: Covariates, cross_products: list[Tensor], mean: Tensor, series: int
) -> tuple[Tensor, Tensor]:
    """What free coefficients add to the log-likelihood, and the series' last mean given their estimates.

    Args:
        covariates: The problem's.
        cross_products: For each span, the `(*tree_batch, p, series + p)` products of the covariates' forecast errors
            with the weighted residuals of all columns.
        mean: `(1, rows, series + p)`: the filter's last mean, for the series and then for the covariates.
        series: How many series share each tree.
    """
    scores, matrix = torch.stack(cross_products).sum(0).tensor_split([series], -1)
    information = Information(covariates, matrix)
    coefficients = information.solve(scores)
    log_gain = information.log_gain(coefficients)
    return log_gain, mean[..., :series] - covariates.combined(mean[..., series:], coefficients)


def last_state(problem: Problem, jitter: float, result_like: Tensor) -> FilterState:
    """Run the filter, and keep only where it ends."""
    forward_filter = Filter(problem, result_like)
    for _ in forward_filter.run(FactorRecursion(problem, jitter, overwrite=True)):
        pass
    return forward_filter.state
