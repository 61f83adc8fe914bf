"""What the approximate, the exact and the dense posterior share: each is a linear smoother of some inputs."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import require_count
from torchffbs.base.entry_points import entry_point
from torchffbs.errors import InputError
from torchffbs.inference.prior import chunk_sizes, stack_fields
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.inference.regression import Regression, Solver


class JointDraws(NamedTuple):
    """Draws of the path, `(num_samples, *batch, T, n)`, each with its `(num_samples, *batch, p)` coefficients."""

    x: Tensor
    coefficients: Tensor


class LinearPosterior(ABC):
    """The mean is the smoothed data, and a draw is the same for data and means to which prior draws were added."""

    mean: Tensor
    log_likelihood: Tensor
    coefficients: Tensor | None = None
    coefficient_covariance: Tensor | None = None
    _problem: Problem
    _like: Tensor
    _regression: Regression | None = None
    _copies = 1  # see chunk_sizes

    @abstractmethod
    def _perturbed(self, count: int, generator: torch.Generator | None) -> tuple[Solver, Inputs]:
        """The smoother for so many draws, and their inputs."""

    def _solve_mean(self, solver: Solver, of_covariates: Solver) -> Tensor | float:
        """Set the mean and the coefficients; return what integrating those out adds to the log-likelihood."""
        problem, like = self._problem, self._like
        if not problem.terms.has_free_coefficients:
            self.mean = stack_fields(problem, solver(problem.inputs())[0], like)[0]
            return 0.0
        self._regression = regression = Regression(problem, of_covariates)
        path, coefficients = regression.solve(solver, problem.inputs())
        self.mean, self.coefficients = (
            stack_fields(problem, path, like)[0],
            regression.as_given(coefficients)[0].to(like),
        )
        self.coefficient_covariance = regression.covariance.to(like)
        return regression.log_gain(coefficients)

    @entry_point
    def _draw(self, count: int, generator: torch.Generator | None) -> JointDraws:
        problem, like, (solver, inputs) = self._problem, self._like, self._perturbed(count, generator)
        if self._regression is None:
            return JointDraws(stack_fields(problem, solver(inputs)[0], like), like)
        path, coefficients = self._regression.solve(solver, inputs)
        return JointDraws(stack_fields(problem, path, like), self._regression.as_given(coefficients).to(like))

    def _chunks(self, num_samples: int, generator: torch.Generator | None) -> Iterator[JointDraws]:
        return (self._draw(count, generator) for count in chunk_sizes(self._problem, num_samples, self._copies))

    def sample_chunks(self, num_samples: int, *, generator: torch.Generator | None = None) -> Iterator[Tensor]:
        """The draws of `sample`, a few at a time, for when they do not all fit in memory."""
        return map(operator.attrgetter("x"), self._chunks(num_samples, generator))

    @entry_point
    def sample(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """`(num_samples, *batch, T, n)` joint draws; reparameterised, so gradients pass through them."""
        chunks = list(self.sample_chunks(num_samples, generator=generator))
        if not chunks:
            return self._like.new_empty(0, *self._problem.batch, self._problem.steps, self._problem.size)
        return chunks[0] if len(chunks) == 1 else torch.cat(chunks)

    @entry_point
    def sample_with_coefficients(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> JointDraws:
        """The draws of `sample`, and the covariates' coefficients that go with each."""
        if self._regression is None:
            raise InputError("This model has no coefficients to draw; give it covariates and no coefficients.")
        chunks = self._chunks(require_count(num_samples, "num_samples"), generator)
        return JointDraws._make(map(torch.cat, zip(*chunks, strict=True)))

    @entry_point
    @torch.no_grad()
    def estimate_variance(self, num_samples: int = 100, generator: torch.Generator | None = None) -> Tensor:
        """`(*batch, T, n)` variances, from draws that are made a few at a time. No gradient passes.

        From exact draws they have no bias. Each has a relative standard error of `sqrt(2 / num_samples)`, and its
        root has half that: 7% for 100 draws.
        """
        total = torch.zeros_like(self.mean)
        for draws in self.sample_chunks(require_count(num_samples, "num_samples"), generator=generator):
            total += draws.sub_(self.mean).square_().sum(0)
        return total / num_samples
