"""Finishing the fit of a small record by its exact likelihood, with the whole mean integrated out.

This *restricted* likelihood has none of the bias that comes of estimating a mean, and it uses every pair of values.
Each evaluation filters every column of the mean, so only a small record can afford it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from torchffbs.gapfill.fitting.composite import CompositeLikelihood
from torchffbs.gapfill.fitting.fisher_scoring import limits_of_search
from torchffbs.gapfill.fitting.preparation import Prepared
from torchffbs.gapfill.means.mean_posterior import MeanPosterior
from torchffbs.gapfill.model.free_parameters import FreeParameter
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.model import Model

_MOST_WORK = (
    1e8  # steps times squared states times columns, for which one evaluation takes a few hundredths of a second
)
_MOST_STEPS = 6
_SMALL_GAIN = 0.1  # of log-likelihood
_DIFFERENCE = 1e-2  # the step of forward differences, in standard errors
_PRIOR_SD = 1.5  # about the composite likelihood's estimate, on the scale that is searched


class RestrictedFit(NamedTuple):
    """A `model`, and the `posterior` of the mean under it."""

    model: Model
    posterior: MeanPosterior


def restricted_fit(
    prepared: Prepared, likelihood: CompositeLikelihood, start: Model, free: list[FreeParameter]
) -> RestrictedFit:
    """Maximise over the `free` parameters, from the maximum of a composite likelihood, if the record allows it."""
    (data,), posterior = prepared
    (prior,) = posterior.priors
    steps, n = data.mean.normal.shape
    columns = prior.map_precision.size + len(posterior.factors) + n
    work = steps * (n * (len(start.components) + prior.wanders)) ** 2 * columns
    is_affordable = work <= _MOST_WORK and np.isfinite(posterior.log_evidence)
    # The solver's transport is wrong where a current enters the grid, and this likelihood would bend to suit that.
    is_right = data.evidence.is_exact.all() and not start.transport.moves
    if not (free and is_affordable and is_right):
        return RestrictedFit(start, posterior)

    # The search moves in standard errors, so that its first step is nearly Newton's.
    space = likelihood.space(free)
    origin, low, high = limits_of_search(likelihood, space, start)
    first = space.decode(origin, start)
    slope = likelihood.slope(space, origin, first, likelihood.groups.solve(likelihood.groups.covariance(first)))
    information = slope.information * data.sites.is_used.sum() / likelihood.uses + np.eye(len(origin)) / _PRIOR_SD**2
    to_search_scale = np.linalg.inv(scipy.linalg.cholesky(information))
    prior = replace(prior, alternatives=posterior.factors[None])

    def fit_at(moves: np.ndarray) -> RestrictedFit:
        model = space.decode(np.clip(origin + to_search_scale @ moves, low, high), start)
        return RestrictedFit(model, MeanPosterior([data.record], [data.pooled(model)], JointModel.of(model), [prior]))

    def loss(moves: np.ndarray) -> float:
        fit = fit_at(moves)
        log_prior = -np.sum((to_search_scale @ moves / _PRIOR_SD) ** 2) / 2
        return -(fit.posterior.log_evidence + likelihood.repeats.log_likelihood(fit.model) + log_prior)

    options = {"maxiter": _MOST_STEPS, "eps": _DIFFERENCE, "gtol": _SMALL_GAIN**0.5}
    best = scipy.optimize.minimize(loss, np.zeros(len(origin)), method="BFGS", options=options)
    return fit_at(best.x)
