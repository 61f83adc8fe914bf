"""The exact Kalman filter, smoother and sampler (Algorithms 1 to 3), in O(n^3) time and O(n^2) memory a step.

They take the same models as the hierarchical ones, compute in float64, and are differentiable. A sparse
evolution stays sparse, only observed rows are factored, and series and draws share the covariances.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, cacheable, wants_gradient
from torchffbs.base.entry_points import entry_point
from torchffbs.blocks.sweeps import move
from torchffbs.errors import NotPositiveDefiniteError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.fixed_point import Goal
from torchffbs.inference.laplace import LaplacePosterior
from torchffbs.inference.linear_posterior import LinearPosterior
from torchffbs.inference.prior import Prior, stack_fields
from torchffbs.inference.problem import Inputs, Problem, read_call
from torchffbs.inference.regression import Solver
from torchffbs.models.covariances import Covariance
from torchffbs.models.likelihoods import Likelihood
from torchffbs.models.state_space import StateSpaceModel, Terms
from torchffbs.solvers.forms import Dense

__all__ = ["Filtered", "Posterior", "ffbs", "kalman_filter", "kalman_smoother", "laplace"]

_BLOCK = 512


class _Gain(NamedTuple):
    """A step's update, for each tree. `m` is the most values that any tree observes at that step."""

    seen: Tensor  # (trees, m, 1): the observed locations, then padding
    real: Tensor  # (trees, m, 1): which of those are not padding
    root: Tensor  # (trees, m, m): the Cholesky factor of H P H' + R
    whitened: Tensor  # (trees, m, n): root^-1 H P
    covariance: Tensor  # (trees, n, n): after the update


def _read(model: StateSpaceModel, y: ArrayLike, needs_noise: bool = True) -> tuple[Terms, Tensor, Hierarchy, Tensor]:
    # With one node, the rows of a forest are the states in the user's order, tree by tree.
    terms, data, tree, like = read_call(model, y, Hierarchy.full(model.locations), needs_noise=needs_noise)
    terms.require_linear("torchffbs.dense")
    return terms, data.clone(), tree, like


def _whole(covariance: Covariance) -> Dense:
    return Dense(covariance.to_dense(), covariance.name)


def _downdate(covariance: Tensor, whitened: Tensor) -> Tensor:
    """`P - W' W`, with half the arithmetic of a general product unless a gradient is wanted.

    The result is symmetric to the last digit: data do not damp an asymmetry, and a growing `E` would blow it up.
    """
    if wants_gradient(covariance, whitened):
        return torch.baddbmm(covariance + covariance.mT, whitened.mT, whitened, beta=0.5, alpha=-1)
    for low in range(0, covariance.shape[-1], _BLOCK):
        high = low + _BLOCK
        covariance[:, low:high, :high].baddbmm_(whitened[..., low:high].mT, whitened[..., :high], alpha=-1)
        covariance[:, :low, low:high] = covariance[:, low:high, :low].mT
        corner = covariance[:, low:high, low:high]
        corner.copy_((corner + corner.mT) / 2)
    return covariance


def _gains(problem: Problem, form: Callable[[Covariance], Dense]) -> Iterator[_Gain]:
    """The covariances of Algorithm 1."""
    terms, trees, n = problem.terms, problem.layout.trees, problem.layout.size

    def on_trees(matrix: Tensor) -> Tensor:
        return matrix.to(problem.like).expand(*problem.tree_batch, n, n).reshape(trees, n, n)

    covariance = on_trees(form(terms.initial).matrix)
    for t in range(problem.steps):
        if t == 0 or terms.innovation[t] is not terms.innovation[t - 1]:
            innovation = on_trees(form(terms.innovation[t]).matrix)
        half = move(problem.evolution(t), covariance.reshape(-1, n)).view(trees, n, n)
        covariance = move(problem.evolution(t), half.mT.reshape(-1, n)).view(trees, n, n)
        covariance = covariance + innovation if wants_gradient(covariance, innovation) else covariance.add_(innovation)

        precision = problem.precisions(range(t, t + 1)).view(trees, n, 1)
        seen = (precision == 0).argsort(dim=1, stable=True)[:, : int((precision > 0).sum(1).max())]
        precision = precision.gather(1, seen)
        real = precision > 0
        rows = covariance.gather(1, seen.expand(-1, -1, n)) * real
        noise = torch.where(real, precision, 1).reciprocal()[..., 0].diag_embed()
        root, info = torch.linalg.cholesky_ex(rows.gather(2, seen.mT.expand_as(noise)) * real.mT + noise)
        if info.any():
            raise NotPositiveDefiniteError(
                f"The covariance of the data at step {t + 1} is not positive definite. Check the covariances, "
                "and that noise_variance is not negligible beside them."
            )
        whitened = torch.linalg.solve_triangular(root, rows, upper=False)
        covariance = _downdate(covariance, whitened)
        yield _Gain(seen, real, root, whitened, covariance)


def _update(problem: Problem, t: int, gain: _Gain, mean: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """The next `(rows, c)` mean, and the `(trees, m, c)` whitened forecast error."""
    forecast = move(problem.evolution(t), mean)
    if (forcing := inputs.forcing(range(t, t + 1))) is not None:
        forecast = forecast + forcing[0]
    error = (inputs.data(range(t, t + 1))[0] - forecast).unflatten(0, (problem.layout.trees, -1))
    error = error.gather(1, gain.seen.expand(-1, -1, error.shape[-1])) * gain.real
    error = torch.linalg.solve_triangular(gain.root, error, upper=False)
    return forecast + (gain.whitened.mT @ error).flatten(0, 1), error


def _log_density(problem: Problem, gain: _Gain, error: Tensor) -> Tensor:
    """A step's `(*batch,)` share of the log-likelihood."""
    constant = gain.root.diagonal(0, 1, 2)[..., None].log() + gain.real.to(error) * math.log(2 * math.pi) / 2
    total = -(error.square() / 2 + constant).sum(1)
    return problem.by_batch(total.view(1, *problem.tree_batch, 1, -1))[0, ..., 0, 0]


@dataclass(frozen=True, eq=False)
class Filtered:
    """The filtering `mean` and `variance`, `(*batch, T, n)`, and the `(*batch,)` `log_likelihood`."""

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor


@entry_point
def kalman_filter(model: StateSpaceModel, y: ArrayLike) -> Filtered:
    """The exact mean and variance of each step, given the data up to it (Algorithm 1). Arguments are as for `hvf`."""
    terms, data, tree, like = _read(model, y)
    problem = Problem(terms, data, tree, like.double())
    terms.require_coefficients("The filter")
    inputs = problem.inputs()
    means, variances, densities = [inputs.start], [], []
    for t, gain in enumerate(_gains(problem, _whole)):
        mean, error = _update(problem, t, gain, means[-1], inputs)
        means.append(mean)
        variances.append(gain.covariance.diagonal(0, 1, 2).clone().view(-1, 1).expand_as(mean))
        densities.append(_log_density(problem, gain, error))
    mean, variance = (stack_fields(problem, [x[None] for x in path], like)[0] for path in (means[1:], variances))
    return Filtered(mean, variance, torch.stack(densities).sum(0).to(like))


class Posterior(LinearPosterior):
    """As `torchffbs.Posterior`, with the smoothing `variance`, `(*batch, T, n)`, and without a `state`."""

    def __init__(self, model: StateSpaceModel, y: ArrayLike) -> None:
        self._solve(*_read(model, y))

    def _solve(self, terms: Terms, y: Tensor, hierarchy: Hierarchy, like: Tensor) -> "Posterior":
        self._problem, self._like = problem, like = Problem(terms, y, hierarchy, like.double()), like
        terms, inputs = problem.terms, problem.inputs()
        self._forms = {entry: _whole(entry) for entry in dict.fromkeys([terms.initial, *terms.innovation.entries])}
        self._gains = list(_gains(problem, self._forms.__getitem__))
        densities = [_log_density(problem, *step) for step in zip(self._gains, self._filter(inputs)[1], strict=True)]
        self.log_likelihood = (torch.stack(densities).sum(0) + self._solve_mean(self._smooth, self._smooth)).to(like)
        return self

    def _filter(self, inputs: Inputs) -> tuple[list[Tensor], list[Tensor]]:
        means, errors = [inputs.start], []
        for t, gain in enumerate(self._gains):
            mean, error = _update(self._problem, t, gain, means[-1], inputs)
            means.append(mean)
            errors.append(error)
        return means[1:], errors

    def _smooth(self, inputs: Inputs) -> tuple[list[Tensor], list[Tensor]]:
        """Algorithm 2, in the form that inverts no forecast covariance."""
        problem, (means, errors), pulls = self._problem, self._filter(inputs), []
        g = torch.zeros_like(inputs.start).unflatten(0, (problem.layout.trees, -1))
        for t, gain in reversed(list(enumerate(self._gains))):
            means[t] = (means[t] + (gain.covariance @ g).flatten(0, 1))[None]
            a = torch.linalg.solve_triangular(gain.root.mT, errors[t] - gain.whitened @ g, upper=True)
            pulls.append(torch.zeros_like(g).scatter(1, gain.seen.expand_as(a), a * gain.real).flatten(0, 1)[None])
            g = move(problem.evolution(t), g.flatten(0, 1) + pulls[-1][0], transposed=True).view_as(g)
        return means, pulls[::-1]

    def _perturbed(self, count: int, generator: torch.Generator | None) -> tuple[Solver, Inputs]:
        prior = Prior(self._problem, None, self._forms.__getitem__)
        return self._smooth, prior.perturb(count, generator, self._problem.precisions)

    @property
    @entry_point
    def variance(self) -> Tensor:
        """It takes about as long again as the smoother, when it is first asked for."""
        return self._variance

    @cached_property
    def _variance(self) -> Tensor:
        """The diagonal of `P - P N P`, where `P` is the filter's covariance and `N` that of `g` in `_smooth`."""
        problem, gains = self._problem, self._gains
        with cacheable(problem.records_graph):
            variances = [gain.covariance.diagonal(0, 1, 2) for gain in gains]
            later, n = torch.zeros_like(gains[-1].covariance), problem.layout.size
            for t in reversed(range(1, problem.steps)):
                # With C = root^-1 H, g becomes E' ((I - C' whitened) g + C' error), and the errors are white.
                seen, real, root, whitened, _ = gains[t]
                picked = whitened.new_zeros(whitened.shape).scatter(2, seen, real.to(later))
                c = torch.linalg.solve_triangular(root, picked, upper=False)
                later = later - c.mT @ (whitened @ later)
                later = later + (c.mT - later @ whitened.mT) @ c
                for _side in range(2):
                    later = move(problem.evolution(t), later.mT.reshape(-1, n), transposed=True).view_as(later)
                covariance = gains[t - 1].covariance
                variances[t - 1] = (variances[t - 1] - (covariance @ later * covariance).sum(2)).clamp_min(0)
            path = torch.stack(variances).reshape(problem.steps, -1, 1)
            path = path if self._regression is None else path + self._regression.variance
            return stack_fields(problem, [path.expand(-1, -1, problem.series)], self._like)[0]


@entry_point
def kalman_smoother(model: StateSpaceModel, y: ArrayLike) -> Posterior:
    """The exact distribution of the whole path, given all the data (Algorithm 2). Arguments are as for `hvs`."""
    return Posterior(model, y)


def ffbs(
    model: StateSpaceModel, y: ArrayLike, num_samples: int = 1, generator: torch.Generator | None = None
) -> Tensor:
    """`(num_samples, *batch, T, n)` joint posterior draws (Algorithm 3)."""
    return kalman_smoother(model, y).sample(num_samples, generator=generator)


class DenseLaplace(LaplacePosterior):
    """The result of `laplace`."""

    @property
    @entry_point
    def variance(self) -> Tensor:
        """`(*batch, T, n)`: that of the Gaussian about the mode."""
        assert isinstance(self._gaussian, Posterior)
        return self._gaussian.variance.to(self._like)


@entry_point
def laplace(model: StateSpaceModel, y: ArrayLike, likelihood: Likelihood, *, max_steps: int = 100) -> DenseLaplace:
    """As `torchffbs.laplace`, with the dense smoother, and with a `variance`."""
    call = _read(model, y, needs_noise=False)

    def smooth(terms: Terms, pseudo: Tensor) -> Posterior:
        return object.__new__(Posterior)._solve(terms, pseudo, call[2], call[3].double())

    return DenseLaplace(call, likelihood, [(smooth, Goal())], max_steps)
