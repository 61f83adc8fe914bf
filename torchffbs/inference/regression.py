"""Covariates whose coefficients have a flat prior. They are further columns of the same linear smoother.

With `A` the covariance of the data, a smoother's pulls are `A^-1 (y - prior mean)`. So the pulls of the covariates
give the coefficients' information `X' A^-1 X`, and their smoothed paths say how the mean moves with the coefficients.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchffbs.errors import InputError
from torchffbs.inference.prior import propagate
from torchffbs.inference.problem import Inputs, Problem

Solver = Callable[[Inputs], tuple[list[Tensor], list[Tensor]]]  # gives means and pulls, each in parts (k, rows, c)

_COLLINEAR = 1e-13  # the least eigenvalue of the columns' correlations
_INVOLVED = 1e-4  # a column's weight in a combination that vanishes


class Covariates:
    """A problem's covariates, recombined so that they are orthonormal in the metric of the noise.

    Attributes:
        columns: `(T, rows, p)`.
        basis: `(*tree_batch, p, p)`: takes the coefficients of `columns` to those of the user's.
    """

    def __init__(self, problem: Problem) -> None:
        given, self._problem = problem.terms.covariates, problem
        assert given is not None
        d = problem.to_user_order(
            torch.cat([problem.precisions(span) for span in problem.spans(1)])[..., None]
        ).detach()
        x = given.to(problem.like).expand(*problem.tree_batch, problem.steps, -1, -1).movedim(-3, 0).where(d > 0, 0)
        gram = (x.detach().mT @ (d * x.detach())).sum(0)
        norms = gram.diagonal(0, -2, -1).sqrt()
        norms = norms.where(norms > 0, 1)
        values, vectors = torch.linalg.eigh(gram / norms[..., :, None] / norms[..., None, :])
        if (values < _COLLINEAR).any():
            weights = (vectors.abs() * (values < _COLLINEAR)[..., None, :]).mT.flatten(0, -2).amax(0)
            named = [str(column) for column, weight in enumerate(weights.tolist()) if weight > _INVOLVED]
            fault = f"Columns {', '.join(named[:-1])} and {named[-1]}" if len(named) > 1 else f"Column {named[0]}"
            raise InputError(
                f"{fault} of covariates, counted from 0, {'are collinear or zero' if len(named) > 1 else 'is zero'} "
                "where y is observed, so the data cannot fix their coefficients; leave one of them out."
            )
        self.basis = vectors * values.rsqrt()[..., None, :] / norms[..., :, None]
        self.columns = problem.from_user_order(x @ self.basis)

    def beside(self, inputs: Inputs | None) -> Inputs:
        """The columns as data of a model without means, after those of `inputs` if there are any."""
        zeros = torch.zeros_like(self.columns[0])
        if inputs is None:
            return Inputs(zeros, lambda _: None, lambda span: self.columns[span.start : span.stop])

        def forcing(span: range) -> Tensor | None:
            own = inputs.forcing(span)
            return None if own is None else torch.nn.functional.pad(own, (0, zeros.shape[1]))

        def data(span: range) -> Tensor:
            return torch.cat([inputs.data(span), self.columns[span.start : span.stop]], 2)

        return Inputs(torch.cat([inputs.start, zeros], 1), forcing, data)

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """The `(*tree_batch, p, c)` products of `(k, rows, p)` with `(k, rows, c)`."""
        return (self._problem.to_user_order(left).mT @ self._problem.to_user_order(right)).sum(0)

    def combined(self, columns: Tensor, coefficients: Tensor) -> Tensor:
        """`(k, rows, p)` times `(*tree_batch, p, c)`."""
        return self._problem.from_user_order(self._problem.to_user_order(columns) @ coefficients)


class Information:
    """What the data say of the coefficients of `Covariates.columns`, from the `(*tree_batch, p, p)` matrix."""

    def __init__(self, covariates: Covariates, matrix: Tensor) -> None:
        self._basis = covariates.basis
        self.root, info = torch.linalg.cholesky_ex((matrix + matrix.mT) / 2)
        if info.any():
            raise InputError(
                "The data cannot tell the covariates from the field, to rounding. Leave out a covariate that the "
                "field already has, such as a constant beside a very vague level."
            )

    def solve(self, scores: Tensor) -> Tensor:
        """The coefficients, from `X' A^-1 (y - prior mean)`."""
        return torch.cholesky_solve(scores, self.root)

    def log_gain(self, coefficients: Tensor) -> Tensor:
        """`(*tree_batch, 1, c)`: what integrating them out adds to the log-likelihood at zero."""
        volume = self._basis.slogdet().logabsdet - (self.root.diagonal(0, -2, -1) / math.sqrt(2 * math.pi)).log().sum(
            -1
        )
        return (self.root.mT @ coefficients).square().sum(-2, keepdim=True) / 2 + volume[..., None, None]


class Regression:
    """Integrates the coefficients out of a smoother. `solver` is the one for the covariates themselves."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self._problem, self._covariates = problem, Covariates(problem)
        covariates, inputs = self._covariates, problem.inputs()
        self._paths, pulls = map(torch.cat, solver(covariates.beside(None)))
        self._information = Information(covariates, covariates.inner(covariates.columns, pulls))
        # Data are smoothed less the covariates' share, so that a large share costs no accuracy.
        prior = torch.cat(propagate(problem, inputs.start, inputs.forcing))
        departures = torch.cat([inputs.data(span) for span in problem.spans(problem.series)]) - prior
        self._guess = self._information.solve(covariates.inner(pulls, departures)).detach()

    def solve(self, solver: Solver, inputs: Inputs) -> tuple[list[Tensor], Tensor]:
        """The means for these inputs, and the `(*tree_batch, p, c)` coefficients of `Covariates.columns`."""
        covariates, guess = self._covariates, self._guess.tile(inputs.start.shape[1] // self._problem.series)

        def data(span: range) -> Tensor:
            return inputs.data(span) - covariates.combined(covariates.columns[span.start : span.stop], guess)

        means, pulls = map(torch.cat, solver(inputs._replace(data=data)))
        rest = self._information.solve(covariates.inner(covariates.columns, pulls))
        return [means - covariates.combined(self._paths, rest)], guess + rest

    def as_given(self, coefficients: Tensor) -> Tensor:
        """Those of the user's columns, as `(count, *batch, p)`."""
        return self._problem.by_batch((self._covariates.basis @ coefficients)[None])[..., 0, :]

    def log_gain(self, coefficients: Tensor) -> Tensor:
        """`(*batch,)`; see `Information`."""
        return self._problem.by_batch(self._information.log_gain(coefficients)[None])[0, ..., 0, 0]

    def _whitened(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._information.root.mT, x, upper=True, left=False)

    @property
    def covariance(self) -> Tensor:
        """`(*batch, p, p)`: of the coefficients of the user's columns."""
        root = self._whitened(self._covariates.basis)
        return (root @ root.mT).expand(*self._problem.batch, -1, -1)

    @property
    def variance(self) -> Tensor:
        """`(T, rows, 1)`: what their uncertainty adds to the states' variance."""
        problem = self._problem
        return problem.from_user_order(
            self._whitened(problem.to_user_order(self._paths)).square().sum(-1, keepdim=True)
        )
