"""The hierarchical Vecchia smoother (Algorithm 6) and the scalable FFBS (Algorithm 7)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchffbs.arrays import ArrayLike, require_count
from torchffbs.blocks.precision import with_fallbacks
from torchffbs.entry_points import entry_point
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.exact_posterior import ExactSmoother
from torchffbs.inference.factor_history import FactorHistory
from torchffbs.inference.means import Filter, backward_pass, smooth
from torchffbs.inference.prior import Prior, chunk_sizes, stack_fields
from torchffbs.inference.problem import Inputs, Problem, read_call
from torchffbs.inference.state import FilterState
from torchffbs.models.state_space import StateSpaceModel
from torchffbs.solvers.conjugate_gradients import check_tolerance


class Posterior:
    """The distribution of the whole path given all the data. It keeps the factors, so draws are cheap.

    Attributes:
        mean: `(*batch, T, n)`.
        log_likelihood: `(*batch,)`: the filter's, whatever the tolerance.
        state: The filter's last step, to continue or forecast from.
        iterations: With a tolerance, the most iterations that the mean or any draws so far took; else 0.
        residual: With a tolerance, the largest relative residual that they reached; else `None`.
    """

    mean: Tensor
    log_likelihood: Tensor
    state: FilterState

    def __init__(
        self,
        problem: Problem,
        jitter: float,
        like: Tensor,
        tolerance: float | None,
        max_iterations: int,
        low_memory: bool,
        with_mean: bool,
    ) -> None:
        self._problem, self._like = problem, like
        self._factors = factors = FactorHistory(problem, jitter, low_memory)
        self._prior = Prior(problem, factors.initial if tolerance is None else None)
        self._exact = None if tolerance is None else ExactSmoother(problem, factors, tolerance, max_iterations)
        self.iterations = 0
        self.residual: float | None = None
        if not with_mean:
            for _ in factors.record():
                pass
            return
        run = Filter(problem, like)
        filtered = [found for _, found in run.run(factors.record())]
        self.state, self.log_likelihood = run.state, run.state.log_likelihood.to(like)
        path = backward_pass(problem, factors, filtered).means if tolerance is None else self._smooth(problem.inputs())
        self.mean = stack_fields(problem, path, like)[0]

    def _smooth(self, inputs: Inputs) -> list[Tensor]:
        if self._exact is None:
            return smooth(self._problem, self._factors, inputs).means
        solution = self._exact.solve(inputs)
        self.iterations = max(self.iterations, solution.iterations)
        self.residual = max(solution.residual, self.residual or 0.0)
        return list(solution.path.split(1))

    @entry_point
    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        precisions = self._factors.precisions if self._exact is None else self._exact.precisions
        inputs = self._prior.perturb(count, generator, precisions)
        return stack_fields(self._problem, self._smooth(inputs), self._like)

    def sample_chunks(self, num_samples: int, *, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        """The draws of `sample`, a few at a time, for when they do not all fit in memory."""
        return (self._draw(count, generator) for count in chunk_sizes(self._problem, num_samples))

    @entry_point
    def sample(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """`(num_samples, *batch, T, n)` joint draws; reparameterised, so gradients pass through them."""
        chunks = list(self.sample_chunks(num_samples, generator=generator))
        if not chunks:
            return self._like.new_empty(0, *self._problem.batch, self._problem.steps, self._problem.layout.size)
        return chunks[0] if len(chunks) == 1 else torch.cat(chunks)


def _posterior(
    model: StateSpaceModel,
    y: ArrayLike,
    hierarchy: Hierarchy | None,
    tolerance: float | None,
    max_iterations: int,
    low_memory: bool,
    with_mean: bool,
) -> Posterior:
    check_tolerance(tolerance)
    require_count(max_iterations, "max_iterations")
    terms, data, tree, like = read_call(model, y, hierarchy)
    data = data.clone()  # draws are made later, when the caller may have changed theirs

    def attempt(working: Tensor, jitter: float) -> Posterior:
        problem = Problem(terms, data, tree, working)
        if problem.records_graph and (tolerance is not None or low_memory):
            raise InputError(
                f"Gradients are not available with {'low_memory' if low_memory else 'tolerance'}; "
                "leave it out, or call under torch.no_grad()."
            )
        return Posterior(problem, jitter, like, tolerance, max_iterations, low_memory, with_mean)

    return with_fallbacks(attempt, like if tolerance is None else like.double())


@entry_point
def hvs(
    model: StateSpaceModel,
    y: ArrayLike,
    hierarchy: Hierarchy | None = None,
    tolerance: float | None = None,
    *,
    max_iterations: int = 1000,
    low_memory: bool = False,
) -> Posterior:
    """Smooth the data (Algorithm 6). Results have the dtype and device of `y`.

    Args:
        model: The model.
        y: `(*batch, T, n)`, with NaN or masked entries for gaps.
        hierarchy: The pattern; by default `Hierarchy.build(model.locations)`.
        tolerance: `None` gives the paper's approximation, which is differentiable. A number gives the exact
            mean and exact draws, by iterating until the relative residual is below it.
        max_iterations: Where those iterations stop, with a warning.
        low_memory: Keep about `2 sqrt(T)` factors, not `T`, and recompute the rest at every pass.
    """
    return _posterior(model, y, hierarchy, tolerance, max_iterations, low_memory, with_mean=True)


@entry_point
def ffbs(
    model: StateSpaceModel,
    y: ArrayLike,
    hierarchy: Hierarchy | None = None,
    num_samples: int = 1,
    generator: torch.Generator | None = None,
    tolerance: float | None = None,
    *,
    max_iterations: int = 1000,
    low_memory: bool = False,
) -> Tensor:
    """`(num_samples, *batch, T, n)` joint posterior draws (Algorithm 7): those of `hvs(...).sample(...)`."""
    require_count(num_samples, "num_samples", 0)
    posterior = _posterior(model, y, hierarchy, tolerance, max_iterations, low_memory, with_mean=False)
    return posterior.sample(num_samples, generator=generator)
