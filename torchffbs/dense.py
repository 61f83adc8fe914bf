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
from torchffbs.blocks.interface import Evolution
from torchffbs.blocks.sweeps import move
from torchffbs.errors import NotPositiveDefiniteError
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.algorithms import LinearSmoother, Smoothed
from torchffbs.inference.arguments import CheckedCall, read_call
from torchffbs.inference.fixed_point import Goal
from torchffbs.inference.laplace import LaplacePosterior, NewtonStage, gaussian_at_mode
from torchffbs.inference.linear_posterior import LinearPosterior
from torchffbs.inference.paths import stack_fields
from torchffbs.inference.prior import Prior, PriorDraws
from torchffbs.inference.problem import Inputs, Problem
from torchffbs.models.covariances import Covariance
from torchffbs.models.likelihoods import Likelihood
from torchffbs.models.state_space import StateSpaceModel, Terms
from torchffbs.solvers.forms import Dense

__all__ = ["Filtered", "Posterior", "ffbs", "kalman_filter", "kalman_smoother", "laplace"]

_BLOCK = 512  # rows of a covariance that are updated at a time, so that little above the diagonal is computed


class _Gain(NamedTuple):
    """A step's update, for each tree. `m` is the most values that any tree observes at that step.

    With `P` the forecast's covariance, the Kalman gain is `whitened' root^-1`.
    """

    observed: Tensor  # (trees, m, 1): the observed states, then padding
    is_real: Tensor  # (trees, m, 1): which of those are not padding
    root: Tensor  # (trees, m, m): the Cholesky factor of H P H' + R
    whitened: Tensor  # (trees, m, n): root^-1 H P
    covariance: Tensor  # (trees, n, n): after the update


def _read(model: StateSpaceModel, y: ArrayLike, needs_noise: bool = True) -> CheckedCall:
    """Check an entry point's arguments, and copy its data."""
    # With one node, the rows of a forest are the states in the user's order, tree by tree.
    call = read_call(model, y, Hierarchy.full(model.locations), needs_noise=needs_noise)
    call.terms.require_linear("torchffbs.dense")
    return call._replace(y=call.y.clone())


def _in_float64(call: CheckedCall) -> Problem:
    return Problem(call.terms, call.y, call.hierarchy, call.result_like.double())


def _whole(covariance: Covariance) -> Dense:
    return Dense(covariance.to_dense(), covariance.name)


def _times(evolution: Evolution, matrices: Tensor, transposed: bool = False) -> Tensor:
    """`E M` or `E' M`, for `(trees, n, n)` matrices."""
    return move(evolution, matrices.reshape(-1, matrices.shape[-1]), transposed).view(matrices.shape)


def _gains(problem: Problem, form: Callable[[Covariance], Dense]) -> Iterator[_Gain]:
    """The covariances and gains of Algorithm 1, which do not depend on the data's values."""
    terms = problem.terms
    n = problem.layout.size

    def by_tree(covariance: Covariance) -> Tensor:
        matrix = form(covariance).matrix.to(problem.like)
        return matrix.expand(*problem.tree_batch, n, n).reshape(problem.layout.trees, n, n)

    covariance = by_tree(terms.initial)
    for t in range(problem.steps):
        if t == 0 or terms.innovation[t] is not terms.innovation[t - 1]:
            innovation = by_tree(terms.innovation[t])

        # Line 3: the forecast's covariance, E P E' + Q.
        covariance = _times(problem.evolution(t), covariance)
        covariance = _times(problem.evolution(t), covariance.mT)
        covariance = covariance + innovation if wants_gradient(covariance, innovation) else covariance.add_(innovation)

        # Lines 4 and 6: the gain, and the filtering covariance.
        gain = _gain(problem, t, covariance)
        covariance = gain.covariance
        yield gain


def _gain(problem: Problem, t: int, covariance: Tensor) -> _Gain:
    """The update of step `t`, from the forecast's `(trees, n, n)` covariance, which it may overwrite."""
    trees, n, _ = covariance.shape
    precision = problem.precisions(range(t, t + 1)).view(trees, n, 1)
    most = int((precision > 0).sum(1).max())
    observed = (precision == 0).argsort(dim=1, stable=True)[:, :most]
    precision = precision.gather(1, observed)
    is_real = precision > 0

    # Padding gets a noise variance of one, and no covariance with anything.
    cross_covariance = covariance.gather(1, observed.expand(-1, -1, n)) * is_real
    noise = torch.where(is_real, precision, 1).reciprocal()[..., 0].diag_embed()
    of_data = cross_covariance.gather(2, observed.mT.expand_as(noise)) * is_real.mT + noise
    root, failed = torch.linalg.cholesky_ex(of_data)
    del of_data  # it may be as large as the covariance
    if failed.any():
        raise NotPositiveDefiniteError(
            f"The covariance of the data at step {t + 1} is not positive definite. Check the covariances, "
            "and that noise_variance is not negligible beside them."
        )
    whitened = torch.linalg.solve_triangular(root, cross_covariance, upper=False)
    return _Gain(observed, is_real, root, whitened, _downdate(covariance, whitened))


def _downdate(covariance: Tensor, whitened: Tensor) -> Tensor:
    """`P - W' W`: in place and with half the arithmetic of a general product, unless a gradient is wanted.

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


def _update(problem: Problem, t: int, gain: _Gain, mean: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """Lines 2 and 5 of Algorithm 1: the next `(rows, c)` mean, and the `(trees, m, c)` whitened forecast error."""
    step = range(t, t + 1)
    forecast = move(problem.evolution(t), mean)
    forcing = inputs.forcing(step)
    if forcing is not None:
        forecast = forecast + forcing[0]
    error = (inputs.data(step)[0] - forecast).unflatten(0, (problem.layout.trees, -1))
    error = error.gather(1, gain.observed.expand(-1, -1, error.shape[-1])) * gain.is_real
    error = torch.linalg.solve_triangular(gain.root, error, upper=False)
    return forecast + (gain.whitened.mT @ error).flatten(0, 1), error


def _log_density(problem: Problem, gain: _Gain, error: Tensor) -> Tensor:
    """A step's `(*batch,)` share of the log-likelihood, from its whitened forecast error."""
    constant = gain.root.diagonal(0, 1, 2)[..., None].log() + gain.is_real.to(error) * math.log(2 * math.pi) / 2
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
    call = _read(model, y)
    problem = _in_float64(call)
    call.terms.require_coefficients("The filter")
    inputs = problem.inputs()
    mean = inputs.start
    means = []
    variances = []
    log_densities = []
    for t, gain in enumerate(_gains(problem, _whole)):
        mean, error = _update(problem, t, gain, mean, inputs)
        variance = gain.covariance.diagonal(0, 1, 2).clone().view(-1, 1).expand_as(mean)
        means.append(mean[None])
        variances.append(variance[None])
        log_densities.append(_log_density(problem, gain, error))
    return Filtered(
        mean=stack_fields(problem, means, call.result_like)[0],
        variance=stack_fields(problem, variances, call.result_like)[0],
        log_likelihood=torch.stack(log_densities).sum(0).to(call.result_like),
    )


class Posterior(LinearPosterior):
    """The exact distribution of the whole path given all the data.

    It is used as `torchffbs.Posterior` is. It has the smoothing `variance`, `(*batch, T, n)`, and no `state`.
    """

    def __init__(self, model: StateSpaceModel, y: ArrayLike) -> None:
        self._solve(_read(model, y))

    @classmethod
    def _of_call(cls, call: CheckedCall) -> "Posterior":
        """The posterior for arguments that are checked already."""
        posterior = cls.__new__(cls)
        posterior._solve(call)
        return posterior

    def _solve(self, call: CheckedCall) -> None:
        """Set the gains, the mean, any coefficients and the log-likelihood."""
        problem = _in_float64(call)
        self._problem = problem
        self._like = call.result_like
        inputs = problem.inputs()
        distinct = dict.fromkeys([problem.terms.initial, *problem.terms.innovation.entries])
        self._forms = {covariance: _whole(covariance) for covariance in distinct}
        self._gains = list(_gains(problem, self._forms.__getitem__))

        log_likelihood = self._log_likelihood(inputs)
        log_gain = self._solve_mean(self._smooth, covariate_smoother=self._smooth)
        self.log_likelihood = (log_likelihood + log_gain).to(self._like)

    def _log_likelihood(self, inputs: Inputs) -> Tensor:
        """The `(*batch,)` log-likelihood, with any free coefficients at zero."""
        _, errors = self._filter(inputs)
        log_densities = []
        for gain, error in zip(self._gains, errors, strict=True):
            log_densities.append(_log_density(self._problem, gain, error))
        return torch.stack(log_densities).sum(0)

    def _filter(self, inputs: Inputs) -> tuple[list[Tensor], list[Tensor]]:
        """Each step's `(rows, c)` filtering mean, and its `(trees, m, c)` whitened forecast error."""
        mean = inputs.start
        means = []
        errors = []
        for t, gain in enumerate(self._gains):
            mean, error = _update(self._problem, t, gain, mean, inputs)
            means.append(mean)
            errors.append(error)
        return means, errors

    def _smooth(self, inputs: Inputs) -> Smoothed:
        """Algorithm 2, in the form of `hierarchical_vecchia_smoother`, which inverts no forecast covariance."""
        problem = self._problem
        means, errors = self._filter(inputs)
        weighted_residuals = []
        adjoint = torch.zeros_like(inputs.start).unflatten(0, (problem.layout.trees, -1))
        for t in reversed(range(problem.steps)):
            gain = self._gains[t]
            means[t] = (means[t] + (gain.covariance @ adjoint).flatten(0, 1))[None]
            of_values = torch.linalg.solve_triangular(gain.root.mT, errors[t] - gain.whitened @ adjoint, upper=True)
            states = gain.observed.expand_as(of_values)
            of_states = torch.zeros_like(adjoint).scatter(1, states, of_values * gain.is_real)
            weighted_residuals.append(of_states.flatten(0, 1)[None])
            carried = adjoint.flatten(0, 1) + weighted_residuals[-1][0]
            adjoint = move(problem.evolution(t), carried, transposed=True).view_as(adjoint)
        return Smoothed(means, weighted_residuals[::-1])

    def _sampler(self, count: int, generator: torch.Generator | None) -> tuple[LinearSmoother, PriorDraws]:
        prior = Prior(self._problem, form=self._forms.__getitem__)
        return self._smooth, prior.draws(count, generator, self._problem.precisions)

    @property
    @entry_point
    def variance(self) -> Tensor:
        """The `(*batch, T, n)` smoothing variances. When first asked for, they take about as long as the smoother."""
        return self._variance

    @cached_property
    def _variance(self) -> Tensor:
        """The diagonal of `P - P N P`, where `P` is the filter's covariance and `N` that of the smoother's adjoint."""
        problem = self._problem
        with cacheable(problem.records_graph):
            variances = [gain.covariance.diagonal(0, 1, 2) for gain in self._gains]
            of_adjoint = torch.zeros_like(self._gains[-1].covariance)
            for t in reversed(range(1, problem.steps)):
                # With C = root^-1 H, the adjoint g becomes E' ((I - C' whitened) g + C' error); the errors are white.
                gain = self._gains[t]
                c = _whitened_observation(gain)
                of_adjoint = of_adjoint - c.mT @ (gain.whitened @ of_adjoint)
                of_adjoint = of_adjoint + (c.mT - of_adjoint @ gain.whitened.mT) @ c
                for _side in range(2):
                    of_adjoint = _times(problem.evolution(t), of_adjoint.mT, transposed=True)

                covariance = self._gains[t - 1].covariance
                explained = (covariance @ of_adjoint * covariance).sum(2)
                variances[t - 1] = (variances[t - 1] - explained).clamp_min(0)
            path = torch.stack(variances).reshape(problem.steps, -1, 1)
            if self._regression is not None:
                path = path + self._regression.variance
            return stack_fields(problem, [path.expand(-1, -1, problem.series)], self._like)[0]


def _whitened_observation(gain: _Gain) -> Tensor:
    """`root^-1 H`, as `(trees, m, n)`."""
    observation = gain.whitened.new_zeros(gain.whitened.shape).scatter(2, gain.observed, gain.is_real.to(gain.whitened))
    return torch.linalg.solve_triangular(gain.root, observation, upper=False)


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
    """The result of `dense.laplace`."""

    @property
    @entry_point
    def variance(self) -> Tensor:
        """The `(*batch, T, n)` variances of the Gaussian about the mode."""
        assert isinstance(self._gaussian, Posterior)
        return self._gaussian.variance.to(self._like)


@entry_point
def laplace(model: StateSpaceModel, y: ArrayLike, likelihood: Likelihood, *, max_steps: int = 100) -> DenseLaplace:
    """The Laplace approximation by the dense smoother, with a `variance`. Arguments are as for `torchffbs.laplace`."""
    call = _read(model, y, needs_noise=False)

    def posterior_of(terms: Terms, pseudo_data: Tensor) -> Posterior:
        return Posterior._of_call(CheckedCall(terms, pseudo_data, call.hierarchy, call.result_like.double()))

    stages = [NewtonStage(posterior_of, Goal())]
    return DenseLaplace(call, gaussian_at_mode(call, likelihood, stages, max_steps))
