"""Covariates whose coefficients have a flat prior. They are further columns of the same linear smoother.

With `A` the covariance of the data, a smoother's weighted residuals are `A^-1 (y - prior mean)`. So the weighted
residuals of the covariates give the coefficients' information `X' A^-1 X`, and their smoothed paths say how the mean
moves with the coefficients.
"""

import math

import torch
from torch import Tensor

from torchffbs.errors import InputError
from torchffbs.inference.algorithms import LinearSmoother
from torchffbs.inference.paths import propagate
from torchffbs.inference.problem import Inputs, Problem

_COLLINEAR = 1e-13  # an eigenvalue of the columns' correlations below this is zero, to rounding
_INVOLVED = 1e-4  # a column with more weight than this in a combination that vanishes is named in the error


class Covariates:
    """A problem's covariates, recombined so that they are orthonormal in the metric of the noise.

    Attributes:
        columns: `(T, rows, p)`.
        basis: `(*tree_batch, p, p)`: takes the coefficients of `columns` to those of the user's.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.terms.covariates is not None
        self._problem = problem
        precisions = problem.to_user_order(problem.all_precisions()).detach()
        design = problem.terms.covariates.to(problem.like).expand(*problem.tree_batch, problem.steps, -1, -1)
        design = design.movedim(-3, 0).where(precisions > 0, 0)  # they may be NaN in the gaps
        self.basis = _orthonormal_basis(design.detach(), precisions)
        self.columns = problem.from_user_order(design @ self.basis)

    def beside(self, inputs: Inputs) -> Inputs:
        """These inputs, and after them the covariates as the data of a model without means."""
        count = self.columns.shape[2]

        def forcing(span: range) -> Tensor | None:
            of_series = inputs.forcing(span)
            return None if of_series is None else torch.nn.functional.pad(of_series, (0, count))

        def data(span: range) -> Tensor:
            return torch.cat([inputs.data(span), self.columns[span.start : span.stop]], 2)

        start = torch.cat([inputs.start, torch.zeros_like(self.columns[0])], 1)
        return Inputs(start, forcing, data)

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """The `(*tree_batch, p, c)` inner products of `(k, rows, p)` columns with `(k, rows, c)` ones."""
        return (self._problem.to_user_order(left).mT @ self._problem.to_user_order(right)).sum(0)

    def combined(self, columns: Tensor, coefficients: Tensor) -> Tensor:
        """The `(k, rows, c)` combinations of `(k, rows, p)` columns with `(*tree_batch, p, c)` coefficients."""
        return self._problem.from_user_order(self._problem.to_user_order(columns) @ coefficients)


def _orthonormal_basis(design: Tensor, precisions: Tensor) -> Tensor:
    """The `(*tree_batch, p, p)` matrix `B` for which `B' X' D X B = I`, where `X` is `(T, *tree_batch, n, p)`."""
    gram = (design.mT @ (precisions * design)).sum(0)
    norms = gram.diagonal(0, -2, -1).sqrt()
    norms = norms.where(norms > 0, 1)
    eigenvalues, eigenvectors = torch.linalg.eigh(gram / norms[..., :, None] / norms[..., None, :])
    _require_full_rank(eigenvalues, eigenvectors)
    return eigenvectors * eigenvalues.rsqrt()[..., None, :] / norms[..., :, None]


def _require_full_rank(eigenvalues: Tensor, eigenvectors: Tensor) -> None:
    """Raise if the covariates' correlation matrix is singular, and name the columns that make it so."""
    vanishes = eigenvalues < _COLLINEAR
    if not vanishes.any():
        return
    null_vectors = eigenvectors.where(vanishes[..., None, :], 0).mT.flatten(0, -2)
    weights = null_vectors.abs().amax(0).tolist()
    *others, last = [str(column) for column, weight in enumerate(weights) if weight > _INVOLVED]
    if others:
        fault = f"Columns {', '.join(others)} and {last} of covariates, counted from 0, are collinear or zero"
    else:
        fault = f"Column {last} of covariates, counted from 0, is zero"
    raise InputError(f"{fault} where y is observed, so the data cannot fix their coefficients; leave one of them out.")


class Information:
    """What the data say of the coefficients of `Covariates.columns`, from the `(*tree_batch, p, p)` matrix `X' A^-1 X`.

    Attributes:
        root: The Cholesky factor of that matrix.
    """

    def __init__(self, covariates: Covariates, matrix: Tensor) -> None:
        self._basis = covariates.basis
        self.root, failed = torch.linalg.cholesky_ex((matrix + matrix.mT) / 2)
        if failed.any():
            raise InputError(
                "The data cannot tell the covariates from the field, to rounding. Leave out a covariate that the "
                "field already has, such as a constant beside a very vague level."
            )

    def solve(self, scores: Tensor) -> Tensor:
        """The `(*tree_batch, p, c)` coefficients, from the scores `X' A^-1 (y - prior mean)`."""
        return torch.cholesky_solve(scores, self.root)

    def log_gain(self, coefficients: Tensor) -> Tensor:
        """`(*tree_batch, 1, c)`: what integrating the coefficients out adds to the log-likelihood with them at zero."""
        log_jacobian = self._basis.slogdet().logabsdet
        log_peak_density = (self.root.diagonal(0, -2, -1) / math.sqrt(2 * math.pi)).log().sum(-1)
        log_volume = log_jacobian - log_peak_density
        gain_at_estimate = (self.root.mT @ coefficients).square().sum(-2, keepdim=True) / 2
        return gain_at_estimate + log_volume[..., None, None]


class Regression:
    """Integrates free coefficients out of a smoother, by generalised least squares.

    Args:
        problem: The model, with its covariates, and the data.
        covariate_smoother: Smooths the covariates themselves, once.
    """

    def __init__(self, problem: Problem, covariate_smoother: LinearSmoother) -> None:
        self._problem = problem
        covariates = Covariates(problem)
        self._covariates = covariates
        inputs = problem.inputs()
        self._paths, weighted_residuals = _smooth_whole(covariate_smoother, Inputs.of_data(covariates.columns))
        self._information = Information(covariates, covariates.inner(covariates.columns, weighted_residuals))

        # Data are smoothed less the covariates' share, so that a large share costs no accuracy.
        prior_mean = torch.cat(propagate(problem, inputs.start, inputs.forcing))
        departures = torch.cat([inputs.data(span) for span in problem.spans(problem.series)]) - prior_mean
        self._guess = self._information.solve(covariates.inner(weighted_residuals, departures)).detach()

    def solve(self, smoother: LinearSmoother, inputs: Inputs) -> tuple[list[Tensor], Tensor]:
        """The means for these inputs, and the `(*tree_batch, p, c)` coefficients of `Covariates.columns`."""
        covariates = self._covariates
        count = inputs.start.shape[1] // self._problem.series
        guess = self._guess.tile(count)

        def data_less_guess(span: range) -> Tensor:
            return inputs.data(span) - covariates.combined(covariates.columns[span.start : span.stop], guess)

        means, weighted_residuals = _smooth_whole(smoother, inputs._replace(data=data_less_guess))
        correction = self._information.solve(covariates.inner(covariates.columns, weighted_residuals))
        return [means - covariates.combined(self._paths, correction)], guess + correction

    def for_user(self, coefficients: Tensor) -> Tensor:
        """The `(count, *batch, p)` coefficients of the user's covariates, from those that `solve` gives."""
        return self._problem.by_batch((self._covariates.basis @ coefficients)[None])[..., 0, :]

    def log_gain(self, coefficients: Tensor) -> Tensor:
        """`(*batch,)`: what integrating the coefficients out adds to the log-likelihood with them at zero."""
        return self._problem.by_batch(self._information.log_gain(coefficients)[None])[0, ..., 0, 0]

    def _times_covariance_root(self, x: Tensor) -> Tensor:
        """`x C`, where `C C'` is the posterior covariance of the coefficients of `Covariates.columns`."""
        return torch.linalg.solve_triangular(self._information.root.mT, x, upper=True, left=False)

    @property
    def covariance(self) -> Tensor:
        """The `(*batch, p, p)` posterior covariance of the coefficients of the user's covariates."""
        root = self._times_covariance_root(self._covariates.basis)
        return (root @ root.mT).expand(*self._problem.batch, -1, -1)

    @property
    def variance(self) -> Tensor:
        """`(T, rows, 1)`: what the coefficients' uncertainty adds to the states' variance."""
        root = self._times_covariance_root(self._problem.to_user_order(self._paths))
        return self._problem.from_user_order(root.square().sum(-1, keepdim=True))


def _smooth_whole(smoother: LinearSmoother, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """A smoother's means and weighted residuals, each as one `(T, rows, c)` tensor."""
    smoothed = smoother(inputs)
    return torch.cat(smoothed.means), torch.cat(smoothed.weighted_residuals)
