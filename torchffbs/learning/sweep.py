"""One sweep of the Gibbs sampler: a draw of the path, and what the variances' conditionals need of it."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.blocks.factor import factorize
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.exact_posterior import ExactSmoother
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.means import smooth
from torchffbs.inference.preconditioner import CrossedTrees
from torchffbs.inference.prior import Prior
from torchffbs.inference.problem import Problem
from torchffbs.models.covariances import Covariance, ScaledCovariance
from torchffbs.models.series import Series
from torchffbs.models.state_space import Terms
from torchffbs.solvers.conjugate_gradients import dot, solve
from torchffbs.solvers.operators import CovarianceOperators, Neighbours

_MAX_ITERATIONS = 1000
_STALE = 0.2  # how far the logarithm of a scale may drift before the preconditioner is factored again


class Residuals(NamedTuple):
    """A draw `(*batch, T, n)`, and its `(2, *batch)` sums of squares, for the innovations and the noise."""

    path: Tensor
    squares: Tensor


class Sweeper:
    """Draws paths for a model whose innovation and noise covariances are scaled by `(2, *batch)` factors.

    Attributes:
        factored_at: The scales that the preconditioner is, or is to be, factored at.
        forms: Of the covariances, for exact draws.
    """

    def __init__(
        self, terms: Terms, y: Tensor, hierarchy: Hierarchy, tolerance: float | None, neighbours: Neighbours
    ) -> None:
        self._terms, self._y, self._hierarchy, self._tolerance = terms, y, hierarchy, tolerance
        self._like = y.new_empty(0, dtype=torch.float64)
        self.factored_at: Tensor | None = None
        self.forms = CovarianceOperators(terms.locations, neighbours, tolerance or 1.0)
        self._trees: CrossedTrees | None = None
        self._inverse_factors: dict[Covariance, Tensor] = {}

    def _problem(self, scales: Tensor) -> Problem:
        given = self._terms.innovation
        scaled: dict[Covariance, Covariance] = {entry: ScaledCovariance(entry, scales[0]) for entry in given.entries}
        innovation = Series(given.name, [scaled[entry] for entry in given.entries], given.varies)
        noise = self._terms.noise * scales[1, ..., None, None]
        terms = dataclasses.replace(self._terms, innovation=innovation, noise=noise)
        return Problem(terms, self._y, self._hierarchy, self._like)

    def _factor(self, problem: Problem) -> FactorHistory:
        def attempt(_: Tensor, jitter: float) -> FactorHistory:
            factors = FactorHistory(problem, jitter)
            for _step in factors.record():
                pass
            return factors

        return with_fallbacks(attempt, self._like)

    def draw(self, scales: Tensor, generator: torch.Generator | None) -> Residuals:
        """A path given the scales. Its sums of squares are weighted by the model's own, unscaled covariances."""
        problem = self._problem(scales)
        if self._tolerance is None:
            factors = self._factor(problem)
            inputs = Prior(problem, factors.initial).perturb(1, generator, factors.precisions)
            smoothed = smooth(problem, factors, inputs)
            times, initial = problem.arithmetic.times, factors.initial[None]
            start = inputs.start + times(initial, times(initial, smoothed.start_pull[None], transposed=True))[0]
            path = torch.cat(smoothed.means)
        else:
            if self.factored_at is None or float((scales / self.factored_at).log().abs().max()) > _STALE:
                self.factored_at, self._trees = scales, None
            self._trees = self._trees or CrossedTrees(self._problem(self.factored_at))
            exact = ExactSmoother(problem, self._trees, self.forms.for_draws, self._tolerance, _MAX_ITERATIONS)
            states = exact.solve(
                Prior(problem, None, self.forms.for_draws).perturb(1, generator, exact.precisions)
            ).states
            start, path = states[0], states[1:]
            if self._trees.was_sharpened:  # the next sweep must start as it would from a checkpoint
                self._trees = None

        moved = torch.stack([problem.evolution(t).times(x) for t, x in enumerate([start, *path[:-1]])])
        innovations = (path - moved - problem.columns(problem.terms.forcing))[..., 0].mT.contiguous()
        given = self._terms.innovation
        parts = zip(given.entries, innovations.split(1, 1) if given.varies else [innovations], strict=True)
        of_innovations = torch.stack([self._weighted_squares(problem, *part) for part in parts]).sum(0)
        fields = problem.fields(path)[0]
        of_noise = ((self._y - fields).square() / self._terms.noise).nansum((-2, -1))
        return Residuals(fields, torch.stack([of_innovations, of_noise]))

    def _weighted_squares(self, problem: Problem, covariance: Covariance, w: Tensor) -> Tensor:
        """The `(*batch,)` sum of `w' Q^-1 w` over the columns of `w`, with the `Q` that it was drawn from.

        That is the true one, unless there is no tolerance: approximate draws weighed by the true `Q` diverge.
        """
        form, layout = None if self._tolerance is None else self.forms.for_draws(covariance), problem.layout
        b = problem.to_user_order(w[None])[0]
        if form is not None and (white := form.whitened(b)) is not None:
            return white.square().sum((-2, -1))

        if covariance not in self._inverse_factors:
            self._inverse_factors[covariance] = factorize(covariance, layout, problem.tree_batch, w, inverse=True)
        times, inverse, real = problem.arithmetic.times, self._inverse_factors[covariance][None], layout.real[:, None]

        def precondition(x: Tensor) -> Tensor:
            white = times(inverse, layout.to_rows(x)[None] * real) * real
            return layout.to_states(times(inverse, white, transposed=True)[0])

        def apply(x: Tensor) -> Tensor:
            assert form is not None
            return form.apply(x.view(b.shape)).reshape(x.shape)

        by_tree, tolerance = b.view(layout.trees, layout.size, -1), min(self._tolerance or 1e-4, 1e-4) / 10
        solution = (
            precondition(by_tree) if form is None else solve(apply, precondition, by_tree, tolerance, _MAX_ITERATIONS)
        )
        return dot(by_tree, solution).sum(-1).view(problem.tree_batch)
