"""Draws of the initial state, the innovations and the noise, as inputs to the means' recursions.

Smoothing inputs to which such draws were added gives a posterior draw. That is Algorithm 7 with its simulation
and its smoother run as one recursion, which stays bounded where the simulated path alone would blow up.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchffbs.base.arrays import require_count, require_finite, wants_gradient
from torchffbs.base.random_numbers import normal
from torchffbs.blocks.factor import times
from torchffbs.blocks.sweeps import move
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.models.covariances import Covariance
from torchffbs.solvers.forms import WholeCovariance

_NUMBERS_PER_CHUNK = 2**25


def chunk_sizes(problem: Problem, num_samples: int, copies: int = 1) -> Iterator[int]:
    """How many draws to make at a time, so that their temporaries stay modest though there are `copies` of them."""
    total = require_count(num_samples, "num_samples", 0)
    most = max(1, _NUMBERS_PER_CHUNK // (copies * problem.layout.rows * problem.series * (problem.steps + 4)))
    chunks = -(-total // most)
    return (total // chunks + (chunk < total % chunks) for chunk in range(chunks))


class Prior:
    """Draws from a problem's covariances: through their hierarchical factors, or exactly.

    Args:
        problem: The model.
        initial: The factor of the initial covariance, or `None` for exact draws.
        form: For exact draws, gives the form of a covariance.
    """

    def __init__(
        self,
        problem: Problem,
        initial: Tensor | None,
        form: Callable[[Covariance], WholeCovariance] | None = None,
    ) -> None:
        self._problem, self._initial, self._form = problem, initial, form
        self._innovation: tuple[Covariance, bool, Tensor] | None = None

    def _innovation_factor(self, t: int) -> Tensor:
        key = (self._problem.terms.innovation[t], torch.is_grad_enabled())
        cached = self._innovation
        if cached is None or cached[:2] != key:
            self._innovation = cached = (*key, self._problem.innovation_factor(t))
        return cached[2]

    def perturb(
        self,
        count: int,
        generator: torch.Generator | None,
        precisions: Callable[[range], Tensor] | None = None,
        centred: bool = False,
    ) -> Inputs:
        """The problem's inputs, or zeros if `centred`, plus `count` draws each. The data need their `precisions`."""
        problem, rows, inputs = self._problem, self._problem.layout.rows, self._problem.inputs()
        columns = count * problem.series
        noise: list[Tensor] = []

        def white(*repeats: int) -> Tensor:
            return normal(problem.like, rows, columns, generator=generator, repeats=repeats)

        def exact(covariance: Covariance) -> Tensor:
            assert self._form is not None
            return problem.from_user_order(self._form(covariance).draw(problem.tree_batch, columns, generator)[None])

        def shifted(draws: Tensor, mean: Tensor | None) -> Tensor:
            return (
                draws
                if mean is None or centred
                else (draws.unflatten(-1, (count, -1)) + mean[..., None, :]).flatten(-2)
            )

        def forcing(span: range) -> Tensor:
            if self._initial is None:
                return shifted(torch.cat([exact(problem.terms.innovation[t]) for t in span]), inputs.forcing(span))
            # Each step's noise follows its innovation in the generator's stream, however long the spans are.
            innovations, *noise[:] = white(len(span), 1 if precisions is None else 2).unbind(1)
            draws = times(problem.arithmetic, self._innovation_factor(span.start), innovations)
            return shifted(draws, inputs.forcing(span))

        def data(span: range) -> Tensor:
            assert precisions is not None
            d, draws = precisions(span)[..., None], noise.pop() if noise else white(len(span))
            return shifted(draws * torch.where(d > 0, d, torch.inf).rsqrt(), inputs.data(span))

        if self._initial is None:
            start = exact(problem.terms.initial)[0]
        else:
            start = times(problem.arithmetic, self._initial, white(1))[0]
        return Inputs(shifted(start, inputs.start), forcing, data)


def propagate(problem: Problem, start: Tensor, forcing: Callable[[range], Tensor | None]) -> list[Tensor]:
    """`x_t = E_t x_{t-1} + forcing` for every step, each as `(1, rows, c)`."""
    path = [start[None]]
    for span in problem.spans(start.shape[1]):
        pushes = forcing(span)
        for t in range(len(span)):
            moved = move(problem.evolution(span.start), path[-1][0])[None]
            path.append(moved if pushes is None else moved + pushes[t % len(pushes)])
    return path[1:]


def run_forward(problem: Problem, inputs: Inputs, like: Tensor) -> Tensor:
    """The `(count, *batch, T, n)` paths that the start and the forcing of these inputs lead to."""
    paths, dynamics = (
        stack_fields(problem, propagate(problem, inputs.start, inputs.forcing), like),
        problem.terms.dynamics,
    )
    if dynamics is None:
        return paths
    states = [problem.fields(inputs.start[None])[..., 0, :].to(like)]
    for push in paths.unbind(-2):  # the linear evolution is zero, so these are the forcing itself
        states.append(dynamics.step(states[-1]) + push)
    require_finite(states[-1], "The path that step leads to")
    return torch.stack(states[1:], -2)


def stack_fields(problem: Problem, path: list[Tensor], like: Tensor) -> Tensor:
    """Tensors `(k, rows, count * series)` that cover all steps, as `(count, *batch, T, n)`. It uses up the list."""
    if wants_gradient(*path):
        return torch.cat([problem.fields(columns).to(like) for columns in path], -2).contiguous()
    count, stop = path[0].shape[2] // problem.series, problem.steps
    out = like.new_empty(count, *problem.batch, stop, problem.size)
    while path:  # each part is freed as soon as it is copied
        start = stop - len(path[-1])
        out[..., start:stop, :], stop = problem.fields(path.pop()), start
    return out
