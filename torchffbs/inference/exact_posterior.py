"""The exact posterior, by conjugate gradients with the hierarchical smoother as the preconditioner.

With `P` the prior covariance of the whole path, the mean is `prior mean + P H' a`, where
`(H P H' + R) a = y - H prior mean`. The smoother's map from data to `D (y - mean)` approximates the inverse
of that matrix. Vectors are `(T, rows, c)`, with zeros where nothing is observed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.means import smooth
from torchffbs.inference.prior import propagate
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.models.covariances import Covariance
from torchffbs.solvers.conjugate_gradients import checked_residual, conjugate_gradients
from torchffbs.solvers.whole_covariance import exact_form


class Solution(NamedTuple):
    """An exact smoothing mean, and how it was reached."""

    start: Tensor  # x_0
    path: Tensor  # (T, rows, c)
    iterations: int
    residual: float


class ExactSmoother:
    """Solves one problem for any inputs. `factors` may come from a similar problem with the same gaps."""

    def __init__(self, problem: Problem, factors: FactorHistory, tolerance: float, max_iterations: int) -> None:
        self._problem, self._factors = problem, factors
        self._tolerance, self._max_iterations = tolerance, max_iterations
        self.precision = torch.cat([problem.precisions(span) for span in factors.spans])[..., None]
        self._observed = (self.precision > 0).to(problem.like)
        self._noise = torch.where(self.precision > 0, 1 / self.precision, 0)
        for covariance in (problem.terms.initial, *problem.terms.innovation.entries):
            exact_form(covariance, tolerance)

    def precisions(self, span: range) -> Tensor:
        """The `(k, rows)` diagonals of `D`."""
        return self.precision[span.start : span.stop, :, 0]

    def _times(self, covariance: Covariance, x: Tensor) -> Tensor:
        problem = self._problem
        return problem.from_user_order(exact_form(covariance).apply(problem.to_user_order(x)))

    def _prior_times(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """`P a` for `x_0`, and for the path: a sweep back, the covariances, and a sweep forward."""
        problem, innovation = self._problem, self._problem.terms.innovation
        pulls, g = [], torch.zeros_like(a[0])
        for t in reversed(range(problem.steps)):
            pulls.append(g + a[t])
            g = problem.evolution(t).times(pulls[-1], transposed=True)
        pulls.reverse()
        if innovation.varies:
            pushes = [self._times(innovation[t], pull) for t, pull in enumerate(pulls)]
        else:
            pushes = list(self._times(innovation[0], torch.cat(pulls, 1)).split(a.shape[-1], 1))
        start = self._times(problem.terms.initial, g)
        return start, torch.cat(propagate(problem, start, lambda span: torch.stack(pushes[span.start : span.stop])))

    def _observe(self, path: Tensor, a: Tensor) -> Tensor:
        return (path * self._observed).addcmul_(self._noise, a)

    def _precondition(self, residual: Tensor) -> Tensor:
        inputs = Inputs(torch.zeros_like(residual[0]), lambda _: None, lambda span: residual[span.start : span.stop])
        return torch.cat(smooth(self._problem, self._factors, inputs).pulls)

    def solve(self, inputs: Inputs) -> Solution:
        """The exact smoothing mean for these inputs."""
        problem, layout = self._problem, self._problem.layout
        prior = torch.cat(propagate(problem, inputs.start, inputs.forcing))
        b = torch.cat([inputs.data(span) for span in problem.spans(prior.shape[2])]).sub_(prior).mul_(self._observed)
        a, iterations = conjugate_gradients(
            layout,
            lambda a: self._observe(self._prior_times(a)[1], a),
            self._precondition,
            b,
            self._tolerance,
            self._max_iterations,
        )
        start, path = self._prior_times(a)
        residual = checked_residual(layout, b, self._observe(path, a), self._tolerance, iterations)
        return Solution(inputs.start + start, path.add_(prior), iterations, residual)
