"""Draws of the initial state, the innovations and the noise, as inputs to the means' recursions.

Smoothing inputs to which such draws were added gives a posterior draw. That is Algorithm 7 with its simulation
and its smoother run as one recursion, which stays bounded where the simulated path alone would blow up.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchffbs.arrays import require_count
from torchffbs.blocks.factor import times
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.models.covariances import Covariance
from torchffbs.random_numbers import normal
from torchffbs.solvers.whole_covariance import ExactCovariance, exact_form

_NUMBERS_PER_CHUNK = 2**25


def chunk_sizes(problem: Problem, num_samples: int) -> Iterator[int]:
    """How many draws to make at a time, so that their temporaries stay modest."""
    total = require_count(num_samples, "num_samples", 0)
    most = max(1, _NUMBERS_PER_CHUNK // (problem.layout.rows * problem.series * (problem.steps + 4)))
    chunks = -(-total // most)
    return (total // chunks + (chunk < total % chunks) for chunk in range(chunks))


class Prior:
    """Draws from a problem's covariances: through their hierarchical factors, or exactly.

    Args:
        problem: The model.
        initial: The factor of the initial covariance, or `None` for exact draws.
        form: Gives the exact form of a covariance.
    """

    def __init__(
        self,
        problem: Problem,
        initial: Tensor | None,
        form: Callable[[Covariance], ExactCovariance] = exact_form,
    ) -> None:
        self._problem, self._initial, self._form = problem, initial, form
        self._innovation: tuple[Covariance, bool, Tensor] | None = None

    def _innovation_factor(self, t: int) -> Tensor:
        key = (self._problem.terms.innovation[t], torch.is_grad_enabled())
        if self._innovation is None or self._innovation[:2] != key:
            self._innovation = (*key, self._problem.innovation_factor(t))
        return self._innovation[2]

    def perturb(
        self, count: int, generator: torch.Generator | None, precision: Callable[[int], Tensor] | None = None
    ) -> Inputs:
        """The problem's inputs plus `count` draws each; the data get noise if its `precision` is given."""
        problem, layout, inputs = self._problem, self._problem.layout, self._problem.inputs()
        columns = count * problem.series

        def white() -> Tensor:
            return normal(problem.like, layout.rows, columns, generator=generator)

        def exact(covariance: Covariance) -> Tensor:
            return problem.from_user_order(self._form(covariance).draw(problem.tree_batch, columns, generator))

        def shifted(draws: Tensor, mean: Tensor) -> Tensor:
            return (draws.view(layout.rows, count, -1) + mean[:, None]).view(layout.rows, columns)

        def forcing(t: int) -> Tensor:
            if self._initial is None:
                return shifted(exact(problem.terms.innovation[t]), inputs.forcing(t))
            return shifted(times(layout, self._innovation_factor(t), white()), inputs.forcing(t))

        def data(t: int) -> Tensor:
            assert precision is not None
            d = precision(t)
            return shifted(white() * torch.where(d > 0, d, torch.inf).rsqrt(), inputs.data(t))

        start = exact(problem.terms.initial) if self._initial is None else times(layout, self._initial, white())
        return Inputs(shifted(start, inputs.start), forcing, data)


def propagate(problem: Problem, start: Tensor, forcing: Callable[[int], Tensor]) -> list[Tensor]:
    """`x_t = E_t x_{t-1} + forcing(t)` for every step."""
    path = [start]
    for t in range(problem.steps):
        path.append(problem.evolution(t).apply(path[-1]) + forcing(t))
    return path[1:]


def stack_fields(problem: Problem, path: list[Tensor], like: Tensor) -> Tensor:
    """`T` tensors `(rows, count * series)` as `(count, *batch, T, n)`."""
    return torch.stack([problem.fields(columns).to(like) for columns in path], -2)
