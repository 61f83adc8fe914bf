"""One sweep of the Gibbs sampler: a draw of the path, and what the variances' conditionals need of it."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.blocks.factor import factorize
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.algorithms import hierarchical_vecchia_smoother, scalable_ffbs
from torchffbs.inference.exact_posterior import ExactSmoother
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.preconditioner import CrossedTrees
from torchffbs.inference.prior import Prior
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.models.covariances import Covariance, ScaledCovariance
from torchffbs.models.series import Series
from torchffbs.models.state_space import Terms
from torchffbs.solvers.conjugate_gradients import dot, solve
from torchffbs.solvers.operators import CovarianceOperators, Neighbours

_MAX_ITERATIONS = 1000  # where conjugate gradients stop, with a warning
_STALE = 0.2  # how far the logarithm of a scale may drift before the preconditioner is factored again
_LOOSEST_TOLERANCE = 1e-4  # a solve with Q is ten times closer than this, or than the draws if they are closer


class PathDraw(NamedTuple):
    """A draw of the path, with the statistics that the variances depend on."""

    path: Tensor  # (*batch, T, n)
    sums_of_squares: Tensor  # (2, *batch): of the innovations and of the noise, weighted by their unscaled precisions


class Sweeper:
    """Draws paths for a model whose innovation and noise covariances are multiplied by `(2, *batch)` scales.

    Args:
        terms: The model, with the unscaled covariances.
        y: `(*batch, T, n)`, in float64.
        hierarchy: The pattern.
        tolerance: The tolerance of exact draws, or `None` for the paper's approximate ones.
        neighbours: As for `hvs`.

    Attributes:
        factored_at: The scales that the preconditioner is, or is to be, factored at.
        operators: The whole covariances, for exact draws.
    """

    def __init__(
        self, terms: Terms, y: Tensor, hierarchy: Hierarchy, tolerance: float | None, neighbours: Neighbours
    ) -> None:
        self._terms = terms
        self._y = y
        self._hierarchy = hierarchy
        self._tolerance = tolerance
        self._float64 = y.new_empty(0, dtype=torch.float64)
        self.factored_at: Tensor | None = None
        self.operators = CovarianceOperators(terms.locations, neighbours, tolerance or 1.0)
        self._preconditioner: CrossedTrees | None = None
        self._inverse_factors: dict[Covariance, Tensor] = {}

    def draw(self, scales: Tensor, generator: torch.Generator | None) -> PathDraw:
        """Draw a path given the scales."""
        problem = self._problem(scales)
        if self._tolerance is None:
            start, path = self._draw_approximately(problem, generator)
        else:
            start, path = self._draw_exactly(problem, scales, self._tolerance, generator)
        of_innovations = self._innovation_squares(problem, start, path)
        fields = problem.fields(path)[0]
        of_noise = ((self._y - fields).square() / self._terms.noise).nansum((-2, -1))
        return PathDraw(fields, sums_of_squares=torch.stack([of_innovations, of_noise]))

    def _problem(self, scales: Tensor) -> Problem:
        """The model at these scales, with the data."""
        innovation_scale, noise_scale = scales
        unscaled = self._terms.innovation
        # Steps that share a covariance must still share it once it is scaled.
        scaled = {entry: ScaledCovariance(entry, innovation_scale) for entry in unscaled.entries}
        entries: list[Covariance] = [scaled[entry] for entry in unscaled.entries]
        terms = dataclasses.replace(
            self._terms,
            innovation=Series(unscaled.name, entries, unscaled.varies),
            noise=self._terms.noise * noise_scale[..., None, None],
        )
        return Problem(terms, self._y, self._hierarchy, self._float64)

    def _draw_approximately(self, problem: Problem, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """The paper's draw of `x_0`, `(rows, 1)`, and of the `(T, rows, 1)` path after it."""

        def attempt(_: Tensor, jitter: float) -> FactorHistory:
            history = FactorHistory(problem, jitter)
            history.record().run()
            return history

        history = with_fallbacks(attempt, self._float64)

        def smooth_from_the_start(inputs: Inputs) -> tuple[Tensor, Tensor]:
            smoothed = hierarchical_vecchia_smoother(problem, history, inputs)
            assert smoothed.initial_adjoint is not None
            factor = history.initial[None]
            half_way = problem.arithmetic.times(factor, smoothed.initial_adjoint[None], transposed=True)
            start = inputs.start + problem.arithmetic.times(factor, half_way)[0]
            return start, torch.cat(smoothed.means)

        draws = Prior(problem, history.initial).draws(1, generator, history.precisions)
        return scalable_ffbs(problem.inputs(), draws, smooth_from_the_start)

    def _draw_exactly(
        self, problem: Problem, scales: Tensor, tolerance: float, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """An exact draw of `x_0`, `(rows, 1)`, and of the `(T, rows, 1)` path after it."""
        if self.factored_at is None or float((scales / self.factored_at).log().abs().max()) > _STALE:
            self.factored_at = scales
            self._preconditioner = None
        if self._preconditioner is None:
            self._preconditioner = CrossedTrees(self._problem(self.factored_at))
        smoother = ExactSmoother(problem, self._preconditioner, self.operators.for_draws, tolerance, _MAX_ITERATIONS)
        draws = Prior(problem, form=self.operators.for_draws).draws(1, generator, smoother.precisions)
        states = scalable_ffbs(problem.inputs(), draws, smoother.solve).states
        if self._preconditioner.was_sharpened:  # the next sweep must start as it would from a checkpoint
            self._preconditioner = None
        return states[0], states[1:]

    def _innovation_squares(self, problem: Problem, start: Tensor, path: Tensor) -> Tensor:
        """The `(*batch,)` sum over the steps of `w' Q^-1 w`, for a path's innovations `w` and the unscaled `Q`."""
        previous_states = [start, *path[:-1]]
        moved = torch.stack([problem.evolution(step).times(state) for step, state in enumerate(previous_states)])
        innovations = (path - moved - problem.columns(problem.terms.forcing))[..., 0].mT.contiguous()  # (rows, T)
        covariances = self._terms.innovation
        parts = innovations.split(1, 1) if covariances.varies else [innovations]
        squares = [
            self._weighted_squares(problem, covariance, part)
            for covariance, part in zip(covariances.entries, parts, strict=True)
        ]
        return torch.stack(squares).sum(0)

    def _weighted_squares(self, problem: Problem, covariance: Covariance, innovations: Tensor) -> Tensor:
        """The `(*batch,)` sum of `w' Q^-1 w` over `(rows, k)` innovations `w`, with the `Q` that they were drawn from.

        That is the true one, unless there is no tolerance: approximate draws weighed by the true `Q` diverge.
        """
        layout = problem.layout
        operator = None if self._tolerance is None else self.operators.for_draws(covariance)
        by_batch = problem.to_user_order(innovations[None])[0]
        white = None if operator is None else operator.whitened(by_batch)
        if white is not None:
            return white.square().sum((-2, -1))

        if covariance not in self._inverse_factors:
            self._inverse_factors[covariance] = factorize(
                covariance, layout, problem.tree_batch, innovations, inverse=True
            )
        inverse_factor = self._inverse_factors[covariance][None]
        is_real = layout.real[:, None]

        def approximate_inverse_times(x: Tensor) -> Tensor:
            half_way = problem.arithmetic.times(inverse_factor, layout.to_rows(x)[None] * is_real) * is_real
            return layout.to_states(problem.arithmetic.times(inverse_factor, half_way, transposed=True)[0])

        def covariance_times(x: Tensor) -> Tensor:
            assert operator is not None
            return operator.apply(x.view(by_batch.shape)).reshape(x.shape)

        by_tree = by_batch.view(layout.trees, layout.size, -1)
        if self._tolerance is None:
            solution = approximate_inverse_times(by_tree)
        else:
            tolerance = min(self._tolerance, _LOOSEST_TOLERANCE) / 10
            solution = solve(covariance_times, approximate_inverse_times, by_tree, tolerance, _MAX_ITERATIONS)
        return dot(by_tree, solution).sum(-1).view(problem.tree_batch)
