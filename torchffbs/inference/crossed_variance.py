"""Smoothing variances from crossed trees, without any iteration.

A tree overstates the variance along its own cuts, so the least of four trees' filtering variances is nearly right.
Later data leave a share of it. That share is estimated from approximate draws, whose faults cancel in it.
"""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from torchffbs.base import progress
from torchffbs.base.random_numbers import signs
from torchffbs.blocks.factor import row_squares
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.geometry.crossing import off_centre
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.algorithms import hierarchical_vecchia_filter, hierarchical_vecchia_smoother
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.paths import stack_fields
from torchffbs.inference.preconditioner import rounded_history, without_floor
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
        with progress.part(0, 0.4):
            filter_variances += progress.each(off_centre(first.hierarchy), partial(_filter_variance_on, first))
    variance = torch.stack(filter_variances).amin(0)
    if first.steps > 1:
        with progress.part(0.4, 1):
            shares = progress.each(smoothers, lambda held: _share_left(*held, num_samples, generator))
        variance *= torch.stack(shares).mean(0)

    lost = [first.stated_precisions(span) - first.precisions(span) for span in first.spans(1)]
    return without_floor(variance, _as_fields(first, lost))


def _as_fields(problem: Problem, parts: Iterable[Tensor]) -> Tensor:
    """Each span's `(k, rows)` numbers, which all series share, as `(*batch, T, n)` in float64."""
    path = [part[..., None].expand(-1, -1, problem.series) for part in parts]
    return stack_fields(problem, path, problem.like.double())[0]


def _filter_variance(problem: Problem, factors: Iterable[Tensor]) -> Tensor:
    """The `(*batch, T, n)` filtering variances in float64, from each span's `(k, rows, width)` factors."""
    return _as_fields(problem, map(row_squares, factors))


def _filter_variance_on(problem: Problem, hierarchy: Hierarchy) -> Tensor:
    """The `(*batch, T, n)` filtering variances on another hierarchy, whose factors are not kept."""

    def attempt(working_like: Tensor, jitter: float) -> Tensor:
        other = problem.on(hierarchy, working_like)
        recursion = rounded_history(other, jitter).record(keep=False)
        return _filter_variance(other, (steps.factors for steps in recursion))

    return with_fallbacks(attempt, problem.like)


def _share_left(
    problem: Problem, history: FactorHistory, num_samples: int, generator: torch.Generator | None
) -> Tensor:
    """The `(*batch, T, n)` share of the filter's variance that is left after the later data.

    Prior draws as the only inputs give draws of the filter's and of the smoother's error. The filter's is the
    smoother's plus an independent part, which is what later data explain.
    """
    prior = Prior(problem, history.initial)
    left, explained = problem.like.new_zeros(2, problem.steps, problem.layout.rows)

    def add_squares(count: int) -> None:
        draws = prior.draws(count, generator, history.precisions, white=signs)
        inputs = Inputs(start=draws.initial_state(), forcing=draws.innovations, data=draws.noise)
        replay = history.replay(draws.columns)
        filtered = [forward for _, forward in hierarchical_vecchia_filter(problem, replay, inputs)]
        del replay  # with low_memory, it would keep factors alive that the smoother replaces
        filter_errors = [forward.means.clone() for forward in filtered]
        smoother_errors = hierarchical_vecchia_smoother(problem, history, inputs, filtered).means
        differences = map(Tensor.sub_, filter_errors, smoother_errors)
        explained.add_(torch.cat([row_squares(part) for part in differences]))
        left.add_(torch.cat([row_squares(part) for part in smoother_errors]))

    progress.each(list(chunk_sizes(problem, num_samples, copies=2)), add_squares)
    return _as_fields(problem, [(left / (left + explained)).nan_to_num(1.0)])
