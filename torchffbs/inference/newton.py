"""The mode of the posterior under any likelihood, by Newton's method.

A *point* is a value of the linear predictor `v = H x + X beta`. With `g` and `-w` the first two derivatives of the
log-density there, a step is the Gaussian smoother on the *pseudo-data* `v + g / w`, with the noise variance `1 / w`.
The smoother's *weighted residuals*, `w` times the pseudo-data less the new point, are also the prior's precision times
that point's distance from the prior mean. So they give the prior's part of a line search, and nothing is inverted.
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

PosteriorOf = Callable[[Terms, Tensor], LinearPosterior]  # gives the Gaussian posterior of a model and its data

_LEAST_CURVATURE = 1e-8  # times g^2: less would cost the likelihood its digits
_NO_CURVATURE = 1e-24  # less would vanish in a preconditioner's float32
_NEAR = 0.03  # steps below so many sds, in root mean square, need no care
_TINY_GAIN = _NEAR**2 * 1e-4  # for each value: a smaller rise of the log-posterior is lost in rounding
_SUFFICIENT = 0.1  # the share of the first slope that a step must gain
_HALVINGS = 60  # how often a step may be halved
# A coefficient strides on if a step changes it by more than both of the next two.
_STRIDE = 0.3  # in its effect on the scale of x; on a log scale, strides are about 1
_STRIDE_SHARE = 0.01  # as a share of the coefficient


class Quadratic(NamedTuple):
    """The log-density of each value about a point, to second order. All are `(*batch, T, m)`.

    Where nothing is observed, all but the curvature are zero.
    """

    point: Tensor
    value: Tensor
    slope: Tensor  # g
    curvature: Tensor  # w

    @property
    def log_ratio(self) -> Tensor:
        """The log of each value's density over the Gaussian density of its pseudo-value, at the point."""
        return self.value + (self.slope.square() / self.curvature - (self.curvature / (2 * math.pi)).log()) / 2


class Iterate(NamedTuple):
    """Where Newton's method starts, or where it has ended."""

    point: Tensor
    weighted_residuals: Tensor | None  # None if they are not known, as for a guess from the data
    steps: int = 0
    converged: bool = False
    coefficients: Tensor | None = None  # of the last step


class Newton:
    """Newton's method for one model, its `(*batch, T, m)` float64 data and their likelihood.

    Attributes:
        is_observed: Where the data are not NaN.
    """

    def __init__(self, terms: Terms, y: Tensor, likelihood: Likelihood) -> None:
        self._terms = terms
        self._likelihood = likelihood
        with cacheable(y.requires_grad and torch.is_grad_enabled()):
            self.is_observed = ~y.isnan()
            # The gaps get a value that the likelihood can take.
            stand_in = y[self.is_observed][0].detach() if self.is_observed.any() else 1.0
            self._y = y.where(self.is_observed, stand_in)

    def log_prob(self, point: Tensor) -> Tensor:
        """The log-density of each value at a point, with zero in the gaps."""
        value = self._likelihood.log_prob(self._y, point.where(self.is_observed, 0))
        if not isinstance(value, Tensor) or value.shape[-2:] != point.shape[-2:]:
            raise InputError("log_prob must return one log-density for each value of y; do not sum them.")
        return value.where(self.is_observed, 0)

    def expand(self, point: Tensor, cautious: bool = False) -> Quadratic:
        """The log-density to second order about a point.

        Where the density is not log-concave, the curvature is made tiny, or is mirrored if `cautious`.
        """
        keeps_graph = torch.is_grad_enabled()
        with cacheable(True):
            has_graph = keeps_graph and point.requires_grad
            variable = point.clone() if has_graph else point.detach().clone().requires_grad_()
            value = self.log_prob(variable)
            slope = _derivative(value, variable, create_graph=True)
            second = _derivative(slope, variable, create_graph=keeps_graph)
        if not keeps_graph:
            value = value.detach()
            slope = slope.detach()
        if not torch.stack([value.sum(), slope.sum(), second.sum()]).isfinite().all():
            raise InputError(
                "The likelihood or its derivatives are not finite where the search starts or has led. Check log_prob, "
                "and that the model's mean suits the scale of the data."
            )
        curvature = second.abs() if cautious else -second
        curvature = curvature.maximum(_LEAST_CURVATURE * slope.square())
        return Quadratic(point, value, slope, curvature.clamp_min(_NO_CURVATURE))

    def gaussian(self, quadratic: Quadratic, posterior_of: PosteriorOf) -> LinearPosterior:
        """The posterior given the pseudo-data."""
        pseudo_data = (quadratic.point + quadratic.slope / quadratic.curvature).where(self.is_observed, math.nan)
        terms = dataclasses.replace(self._terms, noise=quadratic.curvature.reciprocal())
        return posterior_of(terms, pseudo_data)

    def point_of(self, posterior: LinearPosterior) -> Tensor:
        """`H x + X beta` at a posterior's mean, with zero in the gaps."""
        terms = self._terms
        if terms.has_free_coefficients:
            terms = dataclasses.replace(terms, coefficients=posterior.coefficients)
        return terms.measure(posterior.mean).where(self.is_observed, 0)

    def move(self, point: Tensor, posterior_of: PosteriorOf, goal: Goal) -> Tensor:
        """The point that one whole step leads to."""
        posterior = self.gaussian(self.expand(point, cautious=goal.is_approximate), posterior_of)
        return self.point_of(posterior)

    @torch.no_grad()
    def search(self, start: Iterate, posterior_of: PosteriorOf, goal: Goal, max_steps: int) -> Iterate:
        """Step until the goal is met, or `max_steps` times.

        If the start has no weighted residuals, the first step is taken whole. An approximate smoother gets cautious
        steps throughout, since it changes too much with a curvature that comes and goes.
        """
        point = start.point
        residuals = start.weighted_residuals
        counts = self.is_observed.sum((-2, -1), keepdim=True).clamp_min(1)
        step_size = math.inf  # in sds and in root mean square, for the batch entry whose step is longest
        previous_squares = None
        for steps in range(1, max_steps + 1):
            is_far = step_size > _NEAR
            quadratic = self.expand(point, cautious=is_far or goal.is_approximate)
            posterior = self.gaussian(quadratic, posterior_of)
            step = self.point_of(posterior) - point
            coefficients = posterior.coefficients
            del posterior  # before the next is made
            new_residuals = quadratic.slope - quadratic.curvature * step
            if residuals is None:
                point = point + step
                residuals = new_residuals
                continue

            prior_curvature = total((new_residuals - residuals) * step).clamp_min(0)
            squares = quadratic.curvature * step.square()
            gain = total(squares) + prior_curvature
            squares *= (gain / total(squares)).nan_to_num(0.0, 0.0)  # so that the prior's part counts too
            length = self._line_search(
                quadratic,
                step,
                prior_slope=total(new_residuals * step),
                prior_curvature=prior_curvature,
                gain=gain,
                is_tiny=gain <= _TINY_GAIN * counts,
            )
            step_size = float((gain / counts).max().sqrt())
            point = point + length * step
            residuals = residuals + length * (new_residuals - residuals)

            # A step that was cautious for being far off can meet only a rough goal.
            if goal.is_met(squares, counts, previous_squares) and (goal.accuracy >= _NEAR or not is_far):
                return Iterate(point, residuals, steps, converged=True, coefficients=coefficients)
            previous_squares = squares
        return Iterate(point, residuals, max_steps, converged=False)

    def _line_search(
        self,
        quadratic: Quadratic,
        step: Tensor,
        *,
        prior_slope: Tensor,
        prior_curvature: Tensor,
        gain: Tensor,
        is_tiny: Tensor,
    ) -> Tensor:
        """For each batch entry, a share of its step that raises the log-posterior. The keywords are `(*batch, 1, 1)`.

        Args:
            quadratic: The log-density about the point that the step starts from.
            step: The whole step.
            prior_slope: The slope of minus the log-prior along the step, at its end.
            prior_curvature: The curvature of minus the log-prior along the step.
            gain: The slope of the log-posterior along the step, at its start.
            is_tiny: Where that is lost in rounding, so that any finite result will do.
        """
        length = torch.ones_like(gain)
        for _ in range(_HALVINGS):
            rise = total(self.log_prob(quadratic.point + length * step) - quadratic.value)
            rise += length * ((1 - length / 2) * prior_curvature - prior_slope)
            is_good = (rise >= _SUFFICIENT * length * gain) | (is_tiny & rise.isfinite())
            if is_good.all():
                break
            length = length.where(is_good, length / 2)
        return length

    def runs_away(self, before: Tensor | None, after: Tensor | None) -> bool:
        """Whether a coefficient still strides on. If it has no finite mode, its sd grows faster than its steps do."""
        if before is None or after is None or self._terms.covariates is None:
            return False
        change = (after - before).abs()
        largest_covariate = self._terms.covariates.nan_to_num(0.0, 0.0, 0.0).abs().amax((-3, -2))
        strides = (change * largest_covariate > _STRIDE) & (change > _STRIDE_SHARE * after.abs())
        return bool(strides.any())


def _derivative(values: Tensor, variable: Tensor, create_graph: bool) -> Tensor:
    """The derivative of each value by its own entry of `variable`, which is the only one that it depends on."""
    if not values.requires_grad:
        return torch.zeros_like(variable)
    return torch.autograd.grad(values.sum(), variable, create_graph=create_graph, materialize_grads=True)[0]
