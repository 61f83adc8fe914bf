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
from torchffbs.inference.factor_history import FactorHistory, factor_steps
from torchffbs.inference.means import backward_pass, forward_pass
from torchffbs.inference.prior import Prior, chunk_sizes, stack_fields
from torchffbs.inference.problem import Problem
from torchffbs.inference.smoother import Posterior, factored


@torch.no_grad()
def crossed_variance(posterior: Posterior, num_samples: int, generator: torch.Generator | None) -> Tensor:
    """The `(*batch, T, n)` variances, from so many draws on each of the posterior's trees."""
    smoothers = factored(posterior)
    problem = smoothers[0][0]

    def on(hierarchy: Hierarchy, working: Tensor, jitter: float) -> Tensor:
        other = problem.on(hierarchy, working)
        spans = factor_steps(other, other.initial_factor(), jitter, overwrite=True)
        return _filter_variance(other, (steps.factors for _, steps in spans))

    each = [_filter_variance(own, (held for _, held, _ in factors.parts(1))) for own, factors in smoothers]
    if len(each) > 1:
        each += [with_fallbacks(partial(on, tree), problem.like) for tree in off_centre(problem.hierarchy)]
    variance = torch.stack(each).amin(0)
    if problem.steps == 1:
        return variance
    return variance * torch.stack([_share(*smoother, num_samples, generator) for smoother in smoothers]).mean(0)


def _filter_variance(problem: Problem, factors: Iterable[Tensor]) -> Tensor:
    path = [row_squares(span)[..., None].expand(-1, -1, problem.series) for span in factors]
    return stack_fields(problem, path, problem.like.double())[0]


def _share(problem: Problem, factors: FactorHistory, num_samples: int, generator: torch.Generator | None) -> Tensor:
    """The filter's error is the smoother's plus an independent part, which is what later data tell."""
    prior = Prior(problem, factors.initial)
    left, told = problem.like.new_zeros(2, *problem.batch, problem.steps, problem.size, dtype=torch.float64)
    for count in chunk_sizes(problem, num_samples, copies=3):
        filtered = forward_pass(problem, factors, prior.perturb(count, generator, factors.precisions, centred=True))
        before = stack_fields(problem, [part.means for part in filtered], problem.like)
        after = stack_fields(problem, backward_pass(problem, factors, filtered).means, problem.like)
        told += before.sub_(after).square_().sum(0)
        left += after.square_().sum(0)
    return (left / (left + told)).nan_to_num(1.0)
