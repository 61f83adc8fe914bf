"""The mode of the posterior under any likelihood, by Newton's method.

With `g` and `-w` the first two derivatives of the log-density at a point `v = H x + X beta`, a step is the Gaussian
smoother on the *pseudo-data* `v + g / w`, with the noise variance `1 / w`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import cacheable
from torchffbs.errors import InputError
from torchffbs.inference.fixed_point import Goal, total
from torchffbs.inference.linear_posterior import LinearPosterior
from torchffbs.models.likelihoods import Likelihood
from torchffbs.models.state_space import Terms

Smooth = Callable[[Terms, Tensor], LinearPosterior]

_LEAST_CURVATURE = 1e-8  # times g^2: less would cost the likelihood its digits
_NO_CURVATURE = 1e-24  # less would vanish in a preconditioner's float32
_NEAR = 0.03  # steps below so many sds, in root mean square, need no care
_STRIDE, _STRIDE_SHARE = 0.3, 0.01  # on the scale of x, and of the coefficient; on a log scale, strides are about 1
_SUFFICIENT, _HALVINGS = 0.1, 60  # the share of the first slope that a step must gain, and how often it may be halved


class Quadratic(NamedTuple):
    """The log-density of each value about a point; zero where nothing is observed, but for the curvature."""

    point: Tensor
    value: Tensor
    slope: Tensor
    curvature: Tensor

    @property
    def log_ratio(self) -> Tensor:
        """Of each value's density to the Gaussian one of its pseudo-value, at the point."""
        return self.value + (self.slope.square() / self.curvature - (self.curvature / (2 * math.pi)).log()) / 2


class Search(NamedTuple):
    """Where a search ended."""

    point: Tensor
    pull: Tensor | None
    steps: int
    converged: bool
    coefficients: Tensor | None = None  # of the last step


class Newton:
    """The steps for one model, its `(*batch, T, m)` float64 data and their likelihood."""

    def __init__(self, terms: Terms, y: Tensor, likelihood: Likelihood) -> None:
        self._terms, self._likelihood = terms, likelihood
        with cacheable(y.requires_grad and torch.is_grad_enabled()):
            self.seen = ~y.isnan()
            possible = y[self.seen][0].detach() if self.seen.any() else 1.0  # stands in the gaps
            self._y = y.where(self.seen, possible)

    def log_prob(self, point: Tensor) -> Tensor:
        """Of each value."""
        value = self._likelihood.log_prob(self._y, point.where(self.seen, 0))
        if not isinstance(value, Tensor) or value.shape[-2:] != point.shape[-2:]:
            raise InputError("log_prob must return one log-density for each value of y; do not sum them.")
        return value.where(self.seen, 0)

    def expand(self, point: Tensor, cautious: bool = False) -> Quadratic:
        """Where the density is not log-concave, the curvature is made tiny, or is mirrored if `cautious`."""
        keeps_graph = torch.is_grad_enabled()
        with cacheable(True):
            at = point.clone() if keeps_graph and point.requires_grad else point.detach().clone().requires_grad_()
            value = self.log_prob(at)
            slope = _derivative(value, at, True)
            second = _derivative(slope, at, keeps_graph)
        if not keeps_graph:
            value, slope = value.detach(), slope.detach()
        if not torch.stack([x.sum() for x in (value, slope, second)]).isfinite().all():
            raise InputError(
                "The likelihood or its derivatives are not finite where the search starts or has led. Check log_prob, "
                "and that the model's mean suits the scale of the data."
            )
        curvature = (second.abs() if cautious else -second).maximum(_LEAST_CURVATURE * slope.square())
        return Quadratic(point, value, slope, curvature.clamp_min(_NO_CURVATURE))

    def gaussian(self, about: Quadratic, smooth: Smooth) -> LinearPosterior:
        """The posterior given the pseudo-data."""
        pseudo = (about.point + about.slope / about.curvature).where(self.seen, math.nan)
        return smooth(dataclasses.replace(self._terms, noise=about.curvature.reciprocal()), pseudo)

    def point_of(self, posterior: LinearPosterior) -> Tensor:
        """`H x + X beta` at its mean."""
        terms = self._terms
        if terms.has_free_coefficients:
            terms = dataclasses.replace(terms, coefficients=posterior.coefficients)
        return terms.measure(posterior.mean).where(self.seen, 0)

    def move(self, point: Tensor, smooth: Smooth, goal: Goal) -> Tensor:
        """Where one whole step leads."""
        return self.point_of(self.gaussian(self.expand(point, goal.is_approximate), smooth))

    @torch.no_grad()
    def search(self, point: Tensor, pull: Tensor | None, smooth: Smooth, goal: Goal, most: int) -> Search:
        """Step until the goal is met, at `most` so many times.

        `pull` is the prior's precision times the point's distance from its mean. If that is not known, the first
        step is taken whole. An approximate smoother gets cautious steps throughout, since it changes too much with a
        curvature that comes and goes.
        """
        counts, size = self.seen.sum((-2, -1), keepdim=True).clamp_min(1), math.inf
        before = None
        for steps in range(1, most + 1):
            about = self.expand(point, cautious=size > _NEAR or goal.is_approximate)
            posterior = self.gaussian(about, smooth)
            step, coefficients = self.point_of(posterior) - point, posterior.coefficients
            del posterior  # before the next is made
            new_pull = about.slope - about.curvature * step
            if pull is None:
                point, pull = point + step, new_pull
                continue
            stiffness = total((new_pull - pull) * step).clamp_min(0)  # the prior's curvature along the step
            squares = about.curvature * step.square()
            gain = total(squares) + stiffness
            squares *= (gain / total(squares)).nan_to_num(0.0, 0.0)  # so that the prior's part counts too
            length = self._length(
                about, step, total(new_pull * step), stiffness, gain, gain <= _NEAR**2 * 1e-4 * counts
            )
            was_cautious, size = size > _NEAR, float((gain / counts).max().sqrt())
            point, pull = point + length * step, pull + length * (new_pull - pull)
            if goal.is_met(squares, counts, before) and (goal.accuracy >= _NEAR or not was_cautious):
                return Search(point, pull, steps, True, coefficients)
            before = squares
        return Search(point, pull, most, False)

    def runs_away(self, before: Tensor | None, after: Tensor | None) -> bool:
        """Whether a coefficient still strides on. If it has no finite mode, its sd grows faster than its steps do."""
        if before is None or after is None or self._terms.covariates is None:
            return False
        change, reach = (after - before).abs(), self._terms.covariates.nan_to_num(0.0, 0.0, 0.0).abs().amax((-3, -2))
        return bool(((change * reach > _STRIDE) & (change > _STRIDE_SHARE * after.abs())).any())

    def _length(
        self, about: Quadratic, step: Tensor, pull: Tensor, stiffness: Tensor, gain: Tensor, is_tiny: Tensor
    ) -> Tensor:
        """For each batch entry, a share of its step that raises the log-posterior. Tiny gains are lost in rounding."""
        length = torch.ones_like(gain)
        for _ in range(_HALVINGS):
            rise = total(self.log_prob(about.point + length * step) - about.value)
            rise += length * ((1 - length / 2) * stiffness - pull)
            is_good = (rise >= _SUFFICIENT * length * gain) | (is_tiny & rise.isfinite())
            if is_good.all():
                break
            length = length.where(is_good, length / 2)
        return length


def _derivative(values: Tensor, at: Tensor, create_graph: bool) -> Tensor:
    """Of each value by its own entry."""
    if not values.requires_grad:
        return torch.zeros_like(at)
    return torch.autograd.grad(values.sum(), at, create_graph=create_graph, materialize_grads=True)[0]
