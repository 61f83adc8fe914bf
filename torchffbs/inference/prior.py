"""Draws of the initial state, the innovations and the noise, which Algorithm 7 and simulations start from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchffbs.base.arrays import require_count
from torchffbs.base.random_numbers import normal
from torchffbs.blocks.factor import times
from torchffbs.inference.problem import Problem
from torchffbs.models.covariances import Covariance
from torchffbs.solvers.forms import WholeCovariance

Precisions = Callable[[range], Tensor]  # gives the (k, rows) diagonals of D for a span
White = Callable[..., Tensor]  # gives independent numbers of variance one, as `normal` does

_NUMBERS_PER_CHUNK = 2**25  # that the paths of the draws which are made together may hold
_SPARE_STEPS = 4  # room for a pass's temporaries, counted in steps of a path


def chunk_sizes(problem: Problem, num_samples: int, copies: int = 1) -> Iterator[int]:
    """How many draws to make at a time, so that their temporaries stay modest though there are `copies` of them."""
    total = require_count(num_samples, "num_samples", 0)
    numbers_per_draw = copies * problem.layout.rows * problem.series * (problem.steps + _SPARE_STEPS)
    largest = max(1, _NUMBERS_PER_CHUNK // numbers_per_draw)
    chunks = math.ceil(total / largest)
    if chunks == 0:
        return iter(())
    size, remainder = divmod(total, chunks)
    return (size + 1 if chunk < remainder else size for chunk in range(chunks))


class Prior:
    """A problem's covariances in a form to draw from: through their hierarchical factors, or exactly.

    Args:
        problem: The model.
        initial: The factor of the initial covariance, or `None` for exact draws.
        form: For exact draws, gives the operator of a whole covariance.
    """

    def __init__(
        self,
        problem: Problem,
        initial: Tensor | None = None,
        form: Callable[[Covariance], WholeCovariance] | None = None,
    ) -> None:
        self._problem = problem
        self._initial = initial
        self._form = form
        # The latest Q, whether gradients were enabled when it was factored, and its factor.
        self._innovation: tuple[Covariance, bool, Tensor] | None = None

    def draws(
        self, count: int, generator: torch.Generator | None, precisions: Precisions | None = None, white: White = normal
    ) -> "PriorDraws":
        """The source of `count` draws for each series. Draws of the noise need its `precisions`.

        Hierarchical draws are made from `white` numbers, which need not be normal if only their covariance matters.
        """
        if self._initial is None:
            assert self._form is not None
            return _ExactDraws(self._problem, count, generator, precisions, form=self._form)
        return _HierarchicalDraws(
            self._problem,
            count,
            generator,
            precisions,
            white=white,
            initial_factor=self._initial,
            innovation_factor=self._innovation_factor,
        )

    def _innovation_factor(self, step: int) -> Tensor:
        """The factor of a step's `Q`. The latest is kept, since most models have only one."""
        covariance = self._problem.terms.innovation[step]
        grad_enabled = torch.is_grad_enabled()
        cached = self._innovation
        if cached is not None:
            cached_covariance, was_grad_enabled, factor = cached
            if cached_covariance is covariance and was_grad_enabled == grad_enabled:
                return factor
        factor = self._problem.innovation_factor(step)
        self._innovation = (covariance, grad_enabled, factor)
        return factor


@dataclass(eq=False)
class PriorDraws(ABC):
    """Zero-mean draws for one pass over the steps, with `c = count * series` columns.

    Each call takes new numbers from the generator. So ask for the initial state first, and then for each span once,
    in order, with its innovations before its noise.
    """

    problem: Problem
    count: int  # draws for each series
    generator: torch.Generator | None
    precisions: Precisions | None  # None if no noise will be drawn
    white: White = normal
    _waiting_noise: list[Tensor] = field(default_factory=list)  # standard normals, drawn with the latest innovations

    @property
    def columns(self) -> int:
        """`c`: the number of draws for all series together."""
        return self.count * self.problem.series

    @abstractmethod
    def initial_state(self) -> Tensor:
        """`(rows, c)` draws from `N(0, Sigma_{0|0})`."""

    @abstractmethod
    def innovations(self, span: range) -> Tensor:
        """`(k, rows, c)` draws from `N(0, Q_t)`."""

    def noise(self, span: range) -> Tensor:
        """`(k, rows, c)` draws from `N(0, R_t)`, which are zero in the gaps."""
        assert self.precisions is not None
        precisions = self.precisions(span)[..., None]
        white = self._waiting_noise.pop() if self._waiting_noise else self._white(len(span))
        return white * torch.where(precisions > 0, precisions, torch.inf).rsqrt()

    def add(self, draws: Tensor, to: Tensor | None) -> Tensor:
        """Add `(..., c)` draws to as many values, or to the `(..., series)` of their series. `None` is zeros."""
        if to is None:
            return draws
        if to.shape[-1] == self.columns:
            return draws + to
        by_draw = draws.unflatten(-1, (self.count, -1))
        return (by_draw + to[..., None, :]).flatten(-2)

    def _white(self, *repeats: int) -> Tensor:
        """`(*repeats, rows, c)` white numbers."""
        problem = self.problem
        return self.white(problem.like, problem.layout.rows, self.columns, generator=self.generator, repeats=repeats)


@dataclass(eq=False, kw_only=True)
class _HierarchicalDraws(PriorDraws):
    """The paper's draws: a covariance's hierarchical factor times standard normals."""

    initial_factor: Tensor
    innovation_factor: Callable[[int], Tensor]  # gives the factor of a step's Q

    def initial_state(self) -> Tensor:
        return times(self.problem.arithmetic, self.initial_factor, self._white(1))[0]

    def innovations(self, span: range) -> Tensor:
        # Each step's noise follows its innovation in the generator's stream, however long the spans are.
        sets_per_step = 1 if self.precisions is None else 2
        white, *self._waiting_noise = self._white(len(span), sets_per_step).unbind(1)
        return times(self.problem.arithmetic, self.innovation_factor(span.start), white)


@dataclass(eq=False, kw_only=True)
class _ExactDraws(PriorDraws):
    """Draws from the whole covariances, for the exact and the dense posterior."""

    form: Callable[[Covariance], WholeCovariance]  # gives the operator of a whole covariance

    def initial_state(self) -> Tensor:
        return self._draw(self.problem.terms.initial)[0]

    def innovations(self, span: range) -> Tensor:
        return torch.cat([self._draw(self.problem.terms.innovation[step]) for step in span])

    def _draw(self, covariance: Covariance) -> Tensor:
        """`(1, rows, c)` draws with this covariance."""
        draws = self.form(covariance).draw(self.problem.tree_batch, self.columns, self.generator)
        return self.problem.from_user_order(draws[None])
