"""The standard errors of the composite likelihood, against the same sandwich written out with whole matrices."""

import numpy as np
import pytest
from gappy_fields import SUM, gappy_field, grid_points, model_of, path_covariance, record_of, working_data
from scipy.stats import multivariate_normal

from torchffbs.gapfill.fitting import standard_errors as sandwich
from torchffbs.gapfill.fitting.composite import CompositeLikelihood
from torchffbs.gapfill.fitting.grouping import scattered_groups
from torchffbs.gapfill.model.free_parameters import Lengthscale, Variance

SHAPE, STEPS = (8, 8), 8
FREE = [Lengthscale("lengthscale"), Variance("noise_variance"), Variance("slow_variance")]


def dense_standard_errors(index):
    """Each score is one quadratic form of all values, so its variance needs no sum over pairs of groups."""

    def covariance(parameters):
        of_fields = path_covariance(grid_points(SHAPE), STEPS, parameters)
        return of_fields + parameters["noise_variance"] * np.eye(len(of_fields))

    whole = covariance(SUM)
    by_logarithm = [(covariance(SUM | {free.name: SUM[free.name] * 1.0001}) - whole) / 1e-4 for free in FREE]
    forms = np.zeros((len(FREE), *whole.shape))
    for group in index:
        block = np.ix_(group[group >= 0], group[group >= 0])
        inverse = np.linalg.inv(whole[block])
        for form, derivative in zip(forms, by_logarithm, strict=True):
            form[block] += inverse @ derivative[block] @ inverse
    information = np.einsum("aij,bij->ab", forms, by_logarithm) / 2
    score_variance = np.einsum("aij,bji->ab", forms @ whole, forms @ whole) / 2
    uses = np.sum(index >= 0) / len(np.unique(index[index >= 0]))
    prior = uses / 9 * np.eye(len(FREE))
    bread = np.linalg.inv(information + prior)
    variances = (bread @ (score_variance + uses * prior) @ bread).diagonal()
    return {free.name: SUM[free.name] * variance**0.5 for free, variance in zip(FREE, variances, strict=True)}


@pytest.mark.parametrize(("groups", "tolerance"), [(1, 0.001), (20, 0.01), (70, 0.12), (400, 0.15)])
def test_overlapping_groups_give_the_dense_sandwich(groups, tolerance):
    """Up to 25 groups, all pairs are summed. Of 70, an eighth are sampled, and of 400 the groups too."""
    model = model_of(SUM)
    data = working_data(record_of(gappy_field(SHAPE, STEPS).data), model)
    index = scattered_groups(data.record.domain, data.record.has_value[:, None], 30, groups, np.random.default_rng(0))
    likelihood = CompositeLikelihood.of(data, model, index, data.mean.table.estimate, is_steady=False)
    assert sandwich.standard_errors(likelihood, model, FREE) == pytest.approx(
        dense_standard_errors(index), rel=tolerance
    )


def test_the_slope_is_that_of_the_groups_dense_likelihood(both_backends):
    record = record_of(gappy_field(SHAPE, STEPS)[0])
    model = model_of(SUM)
    data = working_data(record, model)
    index = scattered_groups(record.domain, record.has_value[:, None], 14, 9, np.random.default_rng(0))
    likelihood = CompositeLikelihood.of(data, model, index, data.mean.table.estimate, is_steady=False)
    departures = (data.sites.value - data.mean.values).ravel()

    def dense(parameters):
        whole = path_covariance(grid_points(SHAPE), STEPS, parameters)
        whole += parameters["noise_variance"] * np.eye(len(whole))
        groups = [group[group >= 0] for group in index]
        return sum(multivariate_normal(cov=whole[np.ix_(g, g)]).logpdf(departures[g]) for g in groups)

    space = likelihood.space(FREE)
    point, _, _ = space.encode(model)
    solved = likelihood.groups.solve(likelihood.groups.covariance(model))
    assert solved.log_density - likelihood.uses * np.log(2 * np.pi) / 2 == pytest.approx(dense(SUM))
    right = [(dense(SUM | {free.name: SUM[free.name] * np.exp(1e-6)}) - dense(SUM)) / 1e-6 for free in FREE]
    np.testing.assert_allclose(likelihood.slope(space, point, model, solved).gradient, right, atol=1e-3)
