"""Maximising a composite likelihood by Fisher scoring in a trust region."""

import math
from collections.abc import Sequence
from typing import Generic, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from torchffbs.gapfill.fitting.composite import DIFFERENCE, AnyModel, CompositeLikelihood, SearchSpace
from torchffbs.gapfill.fitting.groups import Groups, SolvedGroups
from torchffbs.gapfill.model.free_parameters import FreeParameter
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.model import Model

_MOST_STEPS = 30  # a search that has not settled by then is on a ridge, where all points are as good
_SMALL_GAIN = 1e-4  # of log-likelihood, for each value of a group: a step that gains less is the last
_POOR_STEP = 0.25  # the share of its foreseen gain, below which a step has gone too far
_STEPS_TO_CATCH_UP = 10  # like the last; a search seldom gains so much more, since its gains fall fast
_RETRIES = 4  # of a step that does not gain, each in a region a third as wide
_FIRST_RADIUS = 1.0  # of the trust region along each axis, which is a factor of e on a variance
_LARGEST_RADIUS = 2.0
_SWEEPS = 2  # of expectation propagation after a step, and twice as many before the first
# The floor of the noise, over the variance of predicting a value from near ones. Less noise would change no result,
# and slow the solver.
_LEAST_NOISE = 0.02
USUAL_DISPERSION = 3.0  # midway, on a log scale, between very clustered counts and Poisson's
_RIDGE_STEP = 1.4  # the factor on the dispersion
_DISPERSIONS = (0.02, 1e3)  # from nearly all zeros to nearly Poisson


class Maximum(NamedTuple, Generic[AnyModel]):
    """A model, and its composite log-likelihood, scaled so that each value counts once."""

    model: AnyModel
    log_likelihood: float


def maximise(
    likelihood: CompositeLikelihood,
    start: AnyModel,
    free: Sequence[FreeParameter],
    holds_dispersion: bool = False,
    needed: float = -math.inf,
) -> Maximum[AnyModel]:
    """Search over the `free` parameters, and any dispersion that is not held, under a weak prior about the start.

    It gives up once its steps have become far too small to reach the log-likelihood that is `needed`.
    """
    groups = likelihood.groups
    space = likelihood.space(free)
    origin, low, high = limits_of_search(likelihood, space, start)
    prior_precision = likelihood.prior_precision

    def beyond_the_groups(point: np.ndarray, model: AnyModel) -> float:
        """The terms of the objective that the groups' density lacks: the repeats and the prior."""
        return likelihood.repeats.log_likelihood(model) - prior_precision * float(np.sum((point - origin) ** 2)) / 2

    point = np.clip(origin, low, high)
    model = space.decode(point, start)
    solved = groups.propagate(groups.covariance(model), model.family, 2 * _SWEEPS)
    radius = _FIRST_RADIUS
    is_done = not free
    for _ in range(_MOST_STEPS):
        if model.family.has_dispersion and not holds_dispersion:
            model = _with_best_dispersion(groups, solved, model)
        if is_done:
            break

        # The scoring step is the least-squares solution of `root @ step = target`.
        slope = likelihood.slope(space, point, model, solved)
        root = scipy.linalg.cholesky(slope.information + prior_precision * np.eye(len(point)))
        target = scipy.linalg.solve_triangular(root, slope.gradient - prior_precision * (point - origin), trans="T")
        height = solved.log_density + beyond_the_groups(point, model)

        is_done = True
        for _ in range(_RETRIES):
            region = (np.maximum(low - point, -radius), np.minimum(high - point, radius))
            step = scipy.optimize.lsq_linear(root, target, bounds=region, method="bvls").x
            trial = space.decode(point + step, model)
            trial_covariance = groups.covariance(trial)
            at_trial = groups.solve(trial_covariance)
            gain = at_trial.log_density + beyond_the_groups(point + step, trial) - height
            if gain > 0:
                point = point + step
                model = trial
                solved = groups.propagate(trial_covariance, model.family, _SWEEPS, at_trial)
                # A step that overshot may gain little by chance, far from the maximum.
                foreseen = (target @ target - np.sum((root @ step - target) ** 2)) / 2
                has_overshot = gain < _POOR_STEP * foreseen
                radius = float(np.abs(step).max()) / 2 if has_overshot else min(2 * radius, _LARGEST_RADIUS)
                pace = max(gain, _POOR_STEP * foreseen)
                shortfall = (needed - likelihood.value(model, solved)) * likelihood.uses / likelihood.count
                is_done = pace < max(_SMALL_GAIN * likelihood.uses, shortfall / _STEPS_TO_CATCH_UP)
                break
            radius = max(float(np.abs(step).max()) / 3, DIFFERENCE)
    return Maximum(model, likelihood.value(model, solved))


def along_the_dispersion(
    likelihood: CompositeLikelihood, best: Maximum[Model], free: Sequence[FreeParameter]
) -> Maximum[Model]:
    """The maximum once the dispersion has moved together with the other parameters.

    Clustered counts look much like a field of short range. `maximise` moves the two in turn, and so stalls on the
    ridge between them. A weak prior settles where the data cannot tell.
    """

    def height(maximum: Maximum[Model]) -> float:
        return maximum.log_likelihood - math.log(maximum.model.family.dispersion / USUAL_DISPERSION) ** 2 / 2

    factor = _RIDGE_STEP if best.model.family.dispersion < USUAL_DISPERSION else 1 / _RIDGE_STEP
    while True:
        start = best.model.with_parameters({"dispersion": factor * best.model.family.dispersion})
        trial = maximise(likelihood, start, free, holds_dispersion=True)
        if not height(trial) > height(best):
            return best
        best = trial


def limits_of_search(
    likelihood: CompositeLikelihood, space: SearchSpace, start: Model | JointModel
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starting point and the limits of the search. Unless repeats show the noise, it gets a floor."""
    origin, low, high = space.encode(start)
    groups = likelihood.groups
    names = [f"{prefix}noise_variance" for prefix in (start.prefixes if isinstance(start, JointModel) else [""])]
    if set(names).isdisjoint(space.names):
        return origin, low, high
    variances = groups.cavity(groups.solve(groups.covariance(start))).variance
    for variable, name in enumerate(names):
        is_own = groups.is_used & (groups.pairs.variables == variable)
        if name in space.names and is_own.any() and not likelihood.repeats.freedom[groups.instruments[is_own]].any():
            floor = _LEAST_NOISE * np.quantile(variances[is_own], 0.1)
            axis = space.names.index(name)
            low[axis] = min(math.log(floor), high[axis] - 1)
    return origin, low, high


def _with_best_dispersion(groups: Groups, solved: SolvedGroups, model: AnyModel) -> AnyModel:
    """The model with the likeliest dispersion within a factor of e of its own, for the sites as they are."""

    def at(log_dispersion: float) -> AnyModel:
        return model.with_parameters({"dispersion": math.exp(log_dispersion)})

    def loss(log_dispersion: float) -> float:
        return -groups.log_likelihood(solved, at(log_dispersion).family)

    now = math.log(model.family.dispersion)
    bounds = np.clip([now - 1, now + 1], *np.log(_DISPERSIONS))
    return at(scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 0.1}).x)
