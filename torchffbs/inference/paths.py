"""Paths of the state over all steps: running the model without data, and putting paths into users' shapes."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchffbs.base.arrays import require_finite, wants_gradient
from torchffbs.blocks.sweeps import move
from torchffbs.inference.problem import Problem

Forcing = Callable[[range], Tensor | None]  # gives a span's (k or 1, rows, c) forcing, or None for zeros


def propagate(problem: Problem, start: Tensor, forcing: Forcing) -> list[Tensor]:
    """`x_t = E_t x_{t-1} + forcing_t` from a `(rows, c)` start, as one `(1, rows, c)` tensor for each step."""
    path = []
    state = start[None]
    for span in problem.spans(start.shape[1]):
        span_forcing = forcing(span)
        for offset in range(len(span)):
            state = move(problem.evolution(span.start), state[0])[None]
            if span_forcing is not None:
                state = state + span_forcing[offset % len(span_forcing)]
            path.append(state)
    return path


def run_forward(problem: Problem, start: Tensor, forcing: Forcing, result_like: Tensor) -> Tensor:
    """The `(count, *batch, T, n)` paths that a start and a forcing lead to, under a matrix or under `Dynamics`."""
    paths = stack_fields(problem, propagate(problem, start, forcing), result_like)
    dynamics = problem.terms.dynamics
    if dynamics is None:
        return paths
    states = [problem.fields(start[None])[..., 0, :].to(result_like)]
    for step_forcing in paths.unbind(-2):  # the linear evolution is zero, so these are the forcing itself
        states.append(dynamics.step(states[-1]) + step_forcing)
    require_finite(states[-1], "The path that step leads to")
    return torch.stack(states[1:], -2)


def stack_fields(problem: Problem, path: list[Tensor], result_like: Tensor) -> Tensor:
    """Tensors `(k, rows, count * series)` that cover all steps, as `(count, *batch, T, n)`. It uses up the list."""
    if wants_gradient(*path):
        return torch.cat([problem.fields(part).to(result_like) for part in path], -2).contiguous()
    count = path[0].shape[2] // problem.series
    stacked = result_like.new_empty(count, *problem.batch, problem.steps, problem.size)
    stop = problem.steps
    while path:  # each part is freed as soon as it is copied
        start = stop - len(path[-1])
        stacked[..., start:stop, :] = problem.fields(path.pop())
        stop = start
    return stacked
