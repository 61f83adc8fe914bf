"""Smoothing variances from crossed trees, without any iteration.

A tree overstates the variance along its own cuts, so the least of four trees' filtering variances is nearly right.
Later data leave a share of it. That share is estimated from approximate draws, whose faults cancel in it.
"""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from torchffbs.blocks.factor import row_squares
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.geometry.crossing import off_centre
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.algorithms import hierarchical_vecchia_filter, hierarchical_vecchia_smoother
from torchffbs.inference.factor_history import FactorHistory, FactorRecursion
from torchffbs.inference.paths import stack_fields
from torchffbs.inference.prior import Prior, chunk_sizes
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.inference.smoother import Posterior, held_factors


@torch.no_grad()
def crossed_variance(posterior: Posterior, num_samples: int, generator: torch.Generator | None) -> Tensor:
    """The `(*batch, T, n)` smoothing variances, from so many draws on each of the posterior's trees."""
    smoothers = held_factors(posterior)
    first, _ = smoothers[0]

    filter_variances = []
    for problem, history in smoothers:
        filter_variances.append(_filter_variance(problem, (held.factors for held in history.parts(1))))
    if len(smoothers) > 1:
        for hierarchy in off_centre(first.hierarchy):
            filter_variances.append(with_fallbacks(partial(_filter_variance_on, first, hierarchy), first.like))
    variance = torch.stack(filter_variances).amin(0)
    if first.steps == 1:
        return variance

    shares = [_share_left(problem, history, num_samples, generator) for problem, history in smoothers]
    return variance * torch.stack(shares).mean(0)


def _filter_variance(problem: Problem, factors: Iterable[Tensor]) -> Tensor:
    """The `(*batch, T, n)` filtering variances in float64, from each span's `(k, rows, width)` factors."""
    path = [row_squares(of_span)[..., None].expand(-1, -1, problem.series) for of_span in factors]
    return stack_fields(problem, path, problem.like.double())[0]


def _filter_variance_on(problem: Problem, hierarchy: Hierarchy, working_like: Tensor, jitter: float) -> Tensor:
    """The `(*batch, T, n)` filtering variances on another hierarchy, whose factors are not kept."""
    other = problem.on(hierarchy, working_like)
    factors = (steps.factors for steps in FactorRecursion(other, jitter, overwrite=True))
    return _filter_variance(other, factors)


def _share_left(
    problem: Problem, history: FactorHistory, num_samples: int, generator: torch.Generator | None
) -> Tensor:
    """The `(*batch, T, n)` share of the filter's variance that is left after the later data.

    Prior draws as the only inputs give draws of the filter's and of the smoother's error. The filter's is the
    smoother's plus an independent part, which is what later data explain.
    """
    prior = Prior(problem, history.initial)
    left, explained = problem.like.new_zeros(2, *problem.batch, problem.steps, problem.size, dtype=torch.float64)
    for count in chunk_sizes(problem, num_samples, copies=3):
        draws = prior.draws(count, generator, history.precisions)
        inputs = Inputs(start=draws.initial_state(), forcing=draws.innovations, data=draws.noise)
        replay = history.replay(count * problem.series)
        filtered = [forward for _, forward in hierarchical_vecchia_filter(problem, replay, inputs)]
        del replay  # with low_memory, it would keep factors alive that the smoother replaces
        filter_errors = stack_fields(problem, [forward.means for forward in filtered], problem.like)
        path = hierarchical_vecchia_smoother(problem, history, inputs, filtered).means
        smoother_errors = stack_fields(problem, path, problem.like)
        explained += filter_errors.sub_(smoother_errors).square_().sum(0)
        left += smoother_errors.square_().sum(0)
    return (left / (left + explained)).nan_to_num(1.0)
