"""The exact posterior, by conjugate gradients with hierarchical smoothers as the preconditioner.

With `P` the prior covariance of the whole path, the mean is `prior mean + P H' a`. The *weighted residuals*
`a = R^-1 (y - H mean)` solve `(H P H' + R) a = y - H prior mean`. If a solve leaves the residual `r`, the mean's error
`e` has `e' J e <= r' R^-1 r`, where `J` is the posterior precision. That bound knows no offset, unit or growth, so the
stopping rule uses it.

Paths are `(1 + T, rows, c)`, with `x_0` first. Observed values are `(trees, m, c)`. A method whose name ends in an
underscore overwrites its argument.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchffbs.base import progress
from torchffbs.base.allocation import allocate
from torchffbs.base.arrays import wants_gradient
from torchffbs.blocks.precision import first_order
from torchffbs.blocks.sweeps import move
from torchffbs.inference.preconditioner import CrossedTrees
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.models.covariances import Covariance
from torchffbs.solvers.conjugate_gradients import StoppingRule, conjugate_steps
from torchffbs.solvers.forms import WholeCovariance

ERROR_IN_SD = 30  # times the tolerance: the error that is allowed for each number that the data fix
_LEAST_FREEDOM = 1e-6  # so that data which fix nothing still have a limit that can be met
_SHORTEST_STEP = 0.02  # a good preconditioner gives steps near 1, and one that rounding has spoilt far shorter ones


class ExactMean(NamedTuple):
    """An exact smoothing mean, and how it was reached."""

    states: Tensor  # (1 + T, rows, c): x_0, then the path
    weighted_residuals: Tensor  # (trees, m, c): a
    iterations: int
    residual: float  # the largest relative one that conjugate gradients left


class ExactSmoother:
    """Gives one problem's exact smoothing mean, for any inputs.

    Args:
        problem: The model, and the gaps of the data.
        preconditioner: Of this problem, or of a similar one with the same gaps.
        form: Gives the operator of each of the problem's whole covariances.
        tolerance: As for `hvs`.
        max_iterations: Where conjugate gradients stop, with a warning.
    """

    def __init__(
        self,
        problem: Problem,
        preconditioner: CrossedTrees,
        form: Callable[[Covariance], WholeCovariance],
        tolerance: float,
        max_iterations: int,
    ) -> None:
        self._problem = problem
        self._preconditioner = preconditioner
        self._form = form
        self._tolerance = tolerance
        self._max_iterations = max_iterations
        self._precisions = problem.all_precisions()
        self._places = preconditioner.observed.places(problem)
        weights = self._observe(self._precisions)
        self._weights = weights.detach()  # (trees, m, 1): the diagonal of R^-1, and zero for padding
        self._noise = weights.where(weights > 0, torch.inf).reciprocal()  # the diagonal of R, and zero for padding

    def precisions(self, span: range) -> Tensor:
        """The `(k, rows)` diagonals of `D`."""
        return self._precisions[span.start : span.stop, :, 0]

    def solve(self, inputs: Inputs) -> ExactMean:
        """The exact smoothing mean for these inputs; differentiable."""
        drive, data = self._gather(inputs)
        if self._problem.records_graph and torch.is_grad_enabled():
            return self._solve_with_gradient(drive, data)
        return self._condition_(self._propagate_(drive), data)

    def _gather(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The *drive*, which is the initial mean and then each step's forcing, as a path; and the observed data."""
        spans = self._problem.spans(inputs.start.shape[1])
        drive = [inputs.start[None]]
        for span in spans:
            forcing = inputs.forcing(span)
            if forcing is None:
                forcing = inputs.start.new_zeros(())
            drive.append(forcing.expand(len(span), *inputs.start.shape))
        return _joined(drive), self._observe(_joined([inputs.data(span) for span in spans]))

    def _solve_with_gradient(self, drive: Tensor, data: Tensor) -> ExactMean:
        """Solve without a graph, and then tie the result to the equations that it satisfies.

        With some multipliers `g`, those are

        ```
        x_t = E x_{t-1} + drive_t + Q g_t,    g_t = E' g_{t+1} + H' a_t,    H x_t = y_t - R a_t.
        ```

        So a change of any term acts as its change to these right-hand sides would, with `x`, `g` and `a` held fixed.
        """
        with torch.no_grad():
            exact = self._condition_(self._propagate_(drive.clone()), data)
            g = self._propagate_back_(self.spread(exact.weighted_residuals))

        evolutions = [self._problem.evolution(t) for t in range(self._problem.steps)]
        zero = torch.zeros_like(g[0])
        moved = [move(evolution, exact.states[t]) for t, evolution in enumerate(evolutions)]
        moved_back = [move(evolution, g[t + 1], transposed=True) for t, evolution in enumerate(evolutions)]
        for_states = torch.stack([zero, *moved]) + drive + self._covariances_times(g, out=torch.empty_like(g))
        for_multipliers = torch.stack([*moved_back, zero])
        for_data = data - self._noise * exact.weighted_residuals
        states, weighted_residuals = _Implicit.apply(for_states, for_multipliers, for_data, exact, self)
        return exact._replace(states=states, weighted_residuals=weighted_residuals)

    def _prior_times_(self, path: Tensor) -> Tensor:
        """`P path`: a sweep back, the covariances, and a sweep forward."""
        g = self._propagate_back_(path)
        return self._propagate_(self._covariances_times(g, out=g))

    def _propagate_back_(self, g: Tensor) -> Tensor:
        """`g_{t-1} += E' g_t`, from the last step back."""
        for span in reversed(self._problem.spans(g.shape[2])):
            self._problem.evolution(span.start).accumulate(g[span.start : span.stop + 1], transposed=True)
        return g

    def _covariances_times(self, g: Tensor, out: Tensor) -> Tensor:
        """The initial covariance times `g_0`, and `Q_t g_t` for each step. `out` may be `g`."""
        problem = self._problem
        runs = [(problem.terms.initial, slice(0, 1))]
        for span in problem.spans(g.shape[2]):
            runs.append((problem.terms.innovation[span.start], slice(span.start + 1, span.stop + 1)))
        for covariance, steps in runs:
            operator = self._form(covariance)
            product = operator.apply(problem.to_user_order(g[steps]))
            problem.layout.steps_to_rows(product.reshape(len(product), -1, g.shape[2]).contiguous(), out=out[steps])
        return out

    def _propagate_(self, x: Tensor) -> Tensor:
        """`x_t += E x_{t-1}`, from the first step on."""
        for span in self._problem.spans(x.shape[2]):
            self._problem.evolution(span.start).accumulate(x[span.start : span.stop + 1])
        return x

    def _observe(self, path: Tensor) -> Tensor:
        """`H path`, for `(T, rows, c)` states without `x_0`."""
        return self._preconditioner.observed.take(path, self._places)

    def spread(self, values: Tensor, path: Tensor | None = None) -> Tensor:
        """`H' values` as a path, with zeros for `x_0`. It overwrites any `path` that is given."""
        if path is None:
            path = allocate(values, 1 + self._problem.steps, self._problem.layout.rows, values.shape[2])
        path.zero_()[1:].flatten(0, 1).index_copy_(0, self._places, values.flatten(0, 1))
        return path

    def _freedom(self) -> Tensor:
        """`(trees, 1, 1)`: about how many numbers the data fix."""
        return self._preconditioner.freedom.clamp_min(_LEAST_FREEDOM)

    def _condition_(self, states: Tensor, data: Tensor, unit: Tensor | float = 1.0) -> ExactMean:
        """Turn a prior mean into the posterior one, in place. `unit` scales the noise's sd in the stopping rule."""
        is_real = (self._weights > 0).to(states)
        residual = (data - self._observe(states[1:])).mul_(is_real)
        limit = (ERROR_IN_SD * self._tolerance * unit) ** 2 * self._freedom()
        rule = StoppingRule(residual, self._tolerance, self._weights, limit)
        weighted_residuals = torch.zeros_like(residual)
        state_direction = allocate(states, *states.shape)  # P H' times the latest direction

        def data_covariance_times(direction: Tensor) -> Tensor:
            self._prior_times_(self.spread(direction, state_direction))
            return self._observe(state_direction[1:]).mul_(is_real).addcmul_(self._noise, direction)

        step_lengths = conjugate_steps(data_covariance_times, self._preconditioner, weighted_residuals, residual)
        iterations = 0
        excess = first_excess = float(rule.excess(residual))
        while excess > 1 and iterations < self._max_iterations:
            length = next(step_lengths)
            iterations += 1
            # Adding each step to the states loses less to rounding than one product with the sum would.
            states.addcmul_(state_direction, self._by_row(length))
            # Both are read back together, since each reading makes a GPU wait.
            excess, shortest = torch.stack([rule.excess(residual), length.where(length != 0, 1).min()]).tolist()
            if 1 < excess < first_excess:  # it falls by about the same factor in each iteration
                progress.advance(1 - math.log(excess) / math.log(first_excess))
            if shortest < _SHORTEST_STEP:
                self._preconditioner.stop_rounding()

        true_residual = (data - self._observe(states[1:])).mul_(is_real)
        true_residual.addcmul_(self._noise, weighted_residuals, value=-1)
        return ExactMean(states, weighted_residuals, iterations, residual=rule.checked(true_residual, iterations))

    def _by_row(self, by_tree: Tensor) -> Tensor:
        """`(trees, 1, c)` numbers, in a shape that broadcasts against `(rows, c)`."""
        return by_tree[0] if len(by_tree) == 1 else by_tree[self._problem.layout.tree_of_row, 0]

    def adjoint(self, of_states: Tensor, of_residuals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients of the right-hand sides in `_solve_with_gradient`, from those of `x` and `a`.

        The system is symmetric, so they solve it too.
        """
        # A gradient of one over the posterior sd moves the states by about a posterior sd, or more.
        mean_square = self._problem.layout.to_states(of_states.square().mean(0)).mean(1, keepdim=True)
        squared_unit = (mean_square * self._freedom() / self._weights.sum(1, keepdim=True)).nan_to_num(0.0, 0.0)
        squared_unit += (self._weights * of_residuals.square()).mean(1, keepdim=True)
        exact = self._condition_(self._prior_times_(of_states.clone()), -of_residuals, squared_unit.sqrt())
        multipliers = self._propagate_back_(self.spread(exact.weighted_residuals).add_(of_states))
        return multipliers, exact.states, -exact.weighted_residuals


def _joined(parts: list[Tensor]) -> Tensor:
    """Runs of steps as one contiguous path. The list is emptied, so that its memory is free for what follows."""
    out = None if wants_gradient(*parts) else allocate(parts[0], sum(map(len, parts)), *parts[0].shape[1:])
    path = torch.cat(parts, out=out).contiguous()
    parts.clear()
    return path


class _Implicit(torch.autograd.Function):
    """An `ExactMean`, as a function of the right-hand sides of the equations that it satisfies."""

    @staticmethod
    def forward(
        ctx: Any,
        for_states: Tensor,
        for_multipliers: Tensor,
        for_data: Tensor,
        exact: ExactMean,
        smoother: ExactSmoother,
    ) -> tuple[Tensor, Tensor]:
        ctx.smoother = smoother
        return exact.states.clone(), exact.weighted_residuals.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, of_states: Tensor, of_residuals: Tensor) -> tuple[Tensor | None, ...]:
        return *ctx.smoother.adjoint(of_states.contiguous(), of_residuals), None, None
