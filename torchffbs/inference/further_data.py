"""Smoothing further sets of data with the factors that a posterior holds already.

The sets have the posterior's gaps, and a prior mean of zero. Its model has no batch, and only its first fields are
observed. Arrays are `(T, m, c)`, with the `m` states of those fields, and a column for each of `c` sets.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.base.entry_points import entry_point
from torchffbs.inference.algorithms import LinearSmoother, Smoothed, hierarchical_vecchia_smoother, scalable_ffbs
from torchffbs.inference.prior import Prior, chunk_sizes
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.inference.smoother import Posterior, held_factors


class FurtherSmoothing(NamedTuple):
    """What a smoother gave, and the `rows` in which it holds each state, and how many of those are `observed`."""

    smoothed: Smoothed
    rows: Tensor
    observed: int

    def means(self, states: slice | None = None) -> Tensor:
        """The smoothing means of some states, and by default of the observed fields."""
        return _take(self.smoothed.means, self.rows[states or slice(self.observed)])

    def weighted_residuals(self) -> Tensor:
        """The inverse of the data's covariance times the data, with zeros in the gaps."""
        return _take(self.smoothed.weighted_residuals, self.rows[: self.observed])


@entry_point
@torch.no_grad()
def smooth_roughly(posterior: Posterior, y: Tensor, generator: torch.Generator | None = None) -> FurtherSmoothing:
    """Smooth `y` on one hierarchy, without iterating. With a `generator`, the means are draws about them."""
    problem, history = held_factors(posterior)[0]

    def smoother(inputs: Inputs) -> Smoothed:
        return hierarchical_vecchia_smoother(problem, history, inputs)

    if generator is not None:
        draws = Prior(problem, history.initial).draws(y.shape[2], generator, history.precisions)
        return _smooth(problem, y, lambda inputs: scalable_ffbs(inputs, draws, smoother))
    return _smooth(problem, y, smoother)


@entry_point
@torch.no_grad()
def draw_given(posterior: Posterior, y: Tensor, generator: torch.Generator) -> FurtherSmoothing:
    """One draw of the path given each set of `y`, as exact as the posterior's own draws."""
    smoother, draws = posterior._sampler(y.shape[2], generator)
    return _smooth(posterior._problem, y, lambda inputs: scalable_ffbs(inputs, draws, smoother))


def draws_at_once(posterior: Posterior, count: int) -> Iterator[slice]:
    """The numbers of `count` draws, in the chunks that the posterior makes its own in."""
    ends = itertools.accumulate(chunk_sizes(posterior._problem, count), initial=0)
    return itertools.starmap(slice, itertools.pairwise(ends))


def _smooth(problem: Problem, y: Tensor, smoother: LinearSmoother) -> FurtherSmoothing:
    layout = problem.layout
    steps, m, columns = y.shape
    rows = layout.to_states(torch.arange(layout.rows, device=layout.device)).flatten()
    path = allocate(problem.like, steps, layout.rows, columns).zero_().index_copy_(1, rows[:m], y.to(problem.like))
    return FurtherSmoothing(smoother(Inputs.of_data(path)), rows, observed=m)


def _take(path: list[Tensor], rows: Tensor) -> Tensor:
    lengths = [len(part) for part in path]
    taken = allocate(path[0], sum(lengths), len(rows), path[0].shape[2])
    for part, of_part in zip(path, taken.split(lengths), strict=True):
        torch.index_select(part, 1, rows, out=of_part)
    return taken
