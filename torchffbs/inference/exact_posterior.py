"""The exact posterior, by conjugate gradients with hierarchical smoothers as the preconditioner.

With `P` the prior covariance of the whole path, the mean is `prior mean + P H' a`, where
`(H P H' + R) a = y - H prior mean`. If a solve leaves the residual `r`, the mean's error `e` has `e' J e <= r' R^-1 r`,
where `J` is the posterior precision. That bound knows no offset, unit or growth, so the stopping rule uses it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchffbs.blocks.buffers import allocate
from torchffbs.blocks.precision import first_order
from torchffbs.blocks.sweeps import move
from torchffbs.inference.preconditioner import CrossedTrees
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.models.covariances import Covariance
from torchffbs.solvers.conjugate_gradients import StoppingRule, conjugate_steps
from torchffbs.solvers.forms import WholeCovariance

ERROR_IN_SD = 30  # times the tolerance: the error that is allowed for each number that the data fix
_LEAST_FREEDOM = 1e-6
_SHORTEST_STEP = 0.02  # a good preconditioner gives steps near 1, and one that rounding has spoilt far shorter ones


class Solution(NamedTuple):
    """An exact smoothing mean, and how it was reached."""

    states: Tensor  # (1 + T, rows, c): x_0, then the path
    a: Tensor  # (trees, m, c)
    iterations: int
    residual: float


class ExactSmoother:
    """Solves one problem for any inputs. `form` gives the form of each of its covariances."""

    def __init__(
        self,
        problem: Problem,
        preconditioner: CrossedTrees,
        form: Callable[[Covariance], WholeCovariance],
        tolerance: float,
        max_iterations: int,
    ) -> None:
        self._problem, self._preconditioner, self._form = problem, preconditioner, form
        self._tolerance, self._max_iterations = tolerance, max_iterations
        self._precision = torch.cat([problem.precisions(span) for span in problem.spans(1)])[..., None]
        self._places = preconditioner.observed.places(problem)
        weights = self._observe(self._precision)
        self._weights, self._noise = weights.detach(), weights.where(weights > 0, torch.inf).reciprocal()

    def precisions(self, span: range) -> Tensor:
        """The `(k, rows)` diagonals of `D`."""
        return self._precision[span.start : span.stop, :, 0]

    def solve(self, inputs: Inputs) -> Solution:
        """The exact smoothing mean for these inputs; differentiable."""
        problem, (drive, data) = self._problem, self._gathered(inputs)
        if not (problem.records_graph and torch.is_grad_enabled()):
            return self._condition(self._propagate_(drive), data)
        with torch.no_grad():
            solution = self._condition(self._propagate_(drive.clone()), data)
            g = self._pull_back_(self.spread(solution.a))
        # The solution and some multipliers g satisfy
        #     x_t = E x_{t-1} + drive_t + Q g_t,    g_t = E' g_{t+1} + H' a_t,    H x_t = y_t - R a_t.
        # So a change of any term acts as its change to these right-hand sides would, with x, g and a held fixed.
        evolutions, zero = [problem.evolution(t) for t in range(problem.steps)], torch.zeros_like(g[0])
        moved = [zero, *(move(evolution, solution.states[t]) for t, evolution in enumerate(evolutions))]
        pulled = [*(move(evolution, g[t + 1], transposed=True) for t, evolution in enumerate(evolutions)), zero]
        drive = torch.stack(moved) + drive + self._covariances_times(g)
        states, a = _Implicit.apply(drive, torch.stack(pulled), data - self._noise * solution.a, solution, self)
        return solution._replace(states=states, a=a)

    def _gathered(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The start and the forcing as `(1 + T, rows, c)`, and the observed data."""
        spans, drive = self._problem.spans(inputs.start.shape[1]), [inputs.start[None]]
        for span in spans:
            forcing = inputs.forcing(span)
            drive.append(
                (inputs.start.new_zeros(()) if forcing is None else forcing).expand(len(span), *drive[0].shape[1:])
            )
        return torch.cat(drive).contiguous(), self._observe(torch.cat([inputs.data(span) for span in spans]))

    # The prior covariance of the states is a sweep back, the covariances, and a sweep forward.

    def _pull_back_(self, g: Tensor) -> Tensor:
        for span in reversed(self._problem.spans(g.shape[2])):
            self._problem.evolution(span.start).accumulate(g[span.start : span.stop + 1], transposed=True)
        return g

    def _covariances_times(self, g: Tensor) -> Tensor:
        problem, terms = self._problem, self._problem.terms
        out = allocate(g, *g.shape)
        runs = ((terms.innovation[span.start], span) for span in problem.spans(g.shape[2]))
        for covariance, span in ((terms.initial, range(-1, 0)), *runs):
            steps = slice(span.start + 1, span.stop + 1)
            out[steps] = problem.from_user_order(self._form(covariance).apply(problem.to_user_order(g[steps])))
        return out

    def _propagate_(self, x: Tensor) -> Tensor:
        for span in self._problem.spans(x.shape[2]):
            self._problem.evolution(span.start).accumulate(x[span.start : span.stop + 1])
        return x

    def _prior_times_(self, pushes: Tensor) -> Tensor:
        return self._propagate_(self._covariances_times(self._pull_back_(pushes)))

    def _observe(self, path: Tensor) -> Tensor:
        return self._preconditioner.observed.take(path, self._places)

    def spread(self, a: Tensor) -> Tensor:
        """`H' a`, with a first step of zeros for `x_0`."""
        out = allocate(a, 1 + self._problem.steps, self._problem.layout.rows, a.shape[2]).zero_()
        out[1:].flatten(0, 1).index_copy_(0, self._places, a.flatten(0, 1))
        return out

    def _condition(self, states: Tensor, data: Tensor, unit: Tensor | float = 1.0) -> Solution:
        """Turn a prior mean into the posterior one, in place. `unit` scales the noise's sd."""
        preconditioner, is_real = self._preconditioner, (self._weights > 0).to(states)
        residual = (data - self._observe(states[1:])).mul_(is_real)
        limit = (ERROR_IN_SD * self._tolerance * unit) ** 2 * preconditioner.freedom.clamp_min(_LEAST_FREEDOM)
        rule, a = StoppingRule(residual, self._tolerance, self._weights, limit), torch.zeros_like(residual)
        moves = []  # P H' times the latest direction

        def apply(direction: Tensor) -> Tensor:
            moves.append(self._prior_times_(self.spread(direction)))
            return self._observe(moves[0][1:]).mul_(is_real).addcmul_(self._noise, direction)

        steps, iterations = conjugate_steps(apply, preconditioner, a, residual), 0
        excess = float(rule.excess(residual))
        while excess > 1 and iterations < self._max_iterations:
            length, iterations = next(steps), iterations + 1
            # Adding each step to the states loses less to rounding than one product with the sum would.
            states.addcmul_(moves.pop(), self._by_row(length))
            excess, shortest = torch.stack([rule.excess(residual), length.where(length != 0, 1).min()]).tolist()
            if shortest < _SHORTEST_STEP:
                preconditioner.stop_rounding()
        residual = (data - self._observe(states[1:])).mul_(is_real).addcmul_(self._noise, a, value=-1)
        return Solution(states, a, iterations, rule.checked(residual, iterations))

    def _by_row(self, x: Tensor) -> Tensor:
        """`(trees, 1, c)`, to broadcast against `(rows, c)`."""
        return x[0] if len(x) == 1 else x[self._problem.layout.tree_of_row, 0]

    def adjoint(self, of_states: Tensor, of_a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients of the three right-hand sides in `solve`. The system is symmetric, so they solve it too."""
        problem, freedom = self._problem, self._preconditioner.freedom.clamp_min(_LEAST_FREEDOM)
        # A gradient of one over the posterior sd moves the states by about a posterior sd, or more.
        squares = problem.layout.to_states(of_states.square().mean(0)).mean(1, keepdim=True)
        unit = (squares * freedom / self._weights.sum(1, keepdim=True)).nan_to_num(0.0, 0.0)
        unit += (self._weights * of_a.square()).mean(1, keepdim=True)
        states, a, *_ = self._condition(self._prior_times_(of_states.clone()), -of_a, unit.sqrt())
        return self._pull_back_(self.spread(a).add_(of_states)), states, -a


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, drive: Tensor, pushes: Tensor, data: Tensor, solution: Solution, smoother: ExactSmoother
    ) -> tuple[Tensor, Tensor]:
        ctx.smoother = smoother
        return solution.states.clone(), solution.a.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, of_states: Tensor, of_a: Tensor) -> tuple[Tensor | None, ...]:
        return *ctx.smoother.adjoint(of_states.contiguous(), of_a), None, None
