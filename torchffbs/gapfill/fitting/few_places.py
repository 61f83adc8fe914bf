"""The variance of the places' own constants, averaged over all that a few places leave possible.

A dozen stations say little of how stations differ. The likeliest nugget is then often zero, which would claim to know
a new place, or the effect of its height, far better than anyone could. So the parameters are set to their posterior
means, under the exact likelihood with the coefficients integrated out.
"""

import itertools
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.special import softmax

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.means.mean_posterior import MeanPosterior
from torchffbs.gapfill.means.normal_equations import NormalEquations
from torchffbs.gapfill.model.family import midpoints
from torchffbs.gapfill.model.free_parameters import DataSizes
from torchffbs.gapfill.model.mean_form import PLACE_LENGTHSCALE, PlaceTerms

# The prior is uniform on this grid: in the nugget, and in the logarithms of the variance and of the range.
_NUGGETS = midpoints(6)
_VARIANCE_FACTORS = np.geomspace(1 / 30, 30, 13)  # on the variance so far
_LENGTHSCALES = 4
_MOST_PLACES = 50  # more fix the parameters well enough, and more closely than this grid could


def averaged_place_terms(posterior: MeanPosterior, terms: PlaceTerms, domain: Domain) -> dict[str, float]:
    """The parameters that replace those of the `terms` which a posterior was found under, if its places are few."""
    locations = domain.locations[posterior.informed]
    if len(locations) > _MOST_PLACES or not terms.variance:
        return {}
    products = posterior.products_with_places()
    lengthscales = np.geomspace(*PLACE_LENGTHSCALE.limits(DataSizes(domain, variance=1.0)), _LENGTHSCALES)
    size = len(products) - len(posterior.factors) - 1
    of_maps = products[:size]
    of_rest = products[size:, size:]

    points = []
    evidences = []
    for lengthscale, nugget in itertools.product(lengthscales, _NUGGETS):
        shape = replace(terms, lengthscale=lengthscale, nugget=nugget).shape
        correlation = shape.kernel(1.0, metric=None).matrix(locations).numpy()
        root = np.kron(np.eye(size // len(locations)), np.linalg.cholesky(correlation))
        white = root.T @ of_maps
        information = white[:, :size] @ root
        scores = white[:, size:]
        for factor in _VARIANCE_FACTORS:
            prior_precision = np.where(np.arange(size) < len(locations), 1 / factor, 1.0)  # the constants come first
            posterior_root = np.linalg.cholesky(information + np.diag(prior_precision))
            explained = scipy.linalg.solve_triangular(posterior_root, scores, lower=True)
            log_volume = np.log(prior_precision).sum() / 2 - np.log(posterior_root.diagonal()).sum()
            left = NormalEquations(of_rest - explained.T @ explained)
            evidences.append(left.solve(posterior.factors).log_evidence + log_volume)
            points.append([factor, factor * nugget, np.log(lengthscale)])

    factor, of_nugget, log_lengthscale = softmax(evidences) @ np.array(points)
    return {
        "place_variance": factor * terms.variance,
        "place_nugget": of_nugget / factor,
        "place_lengthscale": np.exp(log_lengthscale),
    }
