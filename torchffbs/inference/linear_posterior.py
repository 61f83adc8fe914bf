"""What the approximate, the exact and the dense posterior share: each is a linear smoother of some inputs."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import require_count
from torchffbs.base.entry_points import entry_point
from torchffbs.errors import InputError
from torchffbs.inference.algorithms import LinearSmoother, scalable_ffbs
from torchffbs.inference.paths import stack_fields
from torchffbs.inference.prior import PriorDraws, chunk_sizes
from torchffbs.inference.problem import Problem
from torchffbs.inference.regression import Regression


class JointDraws(NamedTuple):
    """Draws of the path, `(num_samples, *batch, T, n)`, each with its `(num_samples, *batch, p)` coefficients."""

    x: Tensor
    coefficients: Tensor


class LinearPosterior(ABC):
    """A Gaussian posterior of the whole path. A subclass supplies a smoother, and draws from the prior.

    The mean is the smoothed data. Draws come from Algorithm 7, which smooths inputs to which prior draws were added.
    """

    mean: Tensor
    log_likelihood: Tensor
    coefficients: Tensor | None = None
    coefficient_covariance: Tensor | None = None
    _problem: Problem
    _like: Tensor  # has the dtype and device of the results
    _regression: Regression | None = None

    @abstractmethod
    def _sampler(self, count: int, generator: torch.Generator | None) -> tuple[LinearSmoother, PriorDraws]:
        """The smoother and the prior draws from which Algorithm 7 makes `count` posterior draws."""

    def _solve_mean(self, smoother: LinearSmoother, covariate_smoother: LinearSmoother) -> Tensor | float:
        """Set the mean and any free coefficients; return what integrating those out adds to the log-likelihood."""
        problem = self._problem
        if not problem.terms.has_free_coefficients:
            self.mean = stack_fields(problem, smoother(problem.inputs()).means, self._like)[0]
            return 0.0
        regression = Regression(problem, covariate_smoother)
        self._regression = regression
        path, coefficients = regression.solve(smoother, problem.inputs())
        self.mean = stack_fields(problem, path, self._like)[0]
        self.coefficients = regression.for_user(coefficients)[0].to(self._like)
        self.coefficient_covariance = regression.covariance.to(self._like)
        return regression.log_gain(coefficients)

    @entry_point
    def _draw(self, count: int, generator: torch.Generator | None) -> JointDraws:
        """One chunk of draws. Without free coefficients, an empty tensor stands for theirs."""
        problem = self._problem
        smoother, prior_draws = self._sampler(count, generator)
        if self._regression is None:
            path = scalable_ffbs(problem.inputs(), prior_draws, smoother).means
            return JointDraws(stack_fields(problem, path, self._like), coefficients=self._like)
        with_coefficients = partial(self._regression.solve, smoother)
        path, coefficients = scalable_ffbs(problem.inputs(), prior_draws, with_coefficients)
        x = stack_fields(problem, path, self._like)
        return JointDraws(x, self._regression.for_user(coefficients).to(self._like))

    def _chunks(self, num_samples: int, generator: torch.Generator | None) -> Iterator[JointDraws]:
        counts = chunk_sizes(self._problem, num_samples)
        return (self._draw(count, generator) for count in counts)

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
        require_count(num_samples, "num_samples")
        chunks = list(self._chunks(num_samples, generator))
        return JointDraws(
            x=torch.cat([chunk.x for chunk in chunks]),
            coefficients=torch.cat([chunk.coefficients for chunk in chunks]),
        )

    @entry_point
    @torch.no_grad()
    def estimate_variance(self, num_samples: int = 100, generator: torch.Generator | None = None) -> Tensor:
        """`(*batch, T, n)` variances, from draws that are made a few at a time. No gradient passes.

        From exact draws they have no bias. Each has a relative standard error of `sqrt(2 / num_samples)`, and its
        root has half that: 7% for 100 draws.
        """
        require_count(num_samples, "num_samples")
        sum_of_squares = torch.zeros_like(self.mean)
        for draws in self.sample_chunks(num_samples, generator=generator):
            sum_of_squares += draws.sub_(self.mean).square_().sum(0)
        return sum_of_squares / num_samples
