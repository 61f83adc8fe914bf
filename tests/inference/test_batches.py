"""A batch gives what its entries give one by one."""

import itertools

import numpy as np
import pytest
import torch
from cases import awkward, close, local_evolution, seeded
from oracles import assert_gaussian, joint_posterior

from torchffbs import Hierarchy, Matern, dense, ffbs, hcf, hvf, hvs

pytestmark = pytest.mark.usefixtures("both_backends")


@pytest.mark.parametrize("method", ["hierarchical", "exact", "dense"])
@pytest.mark.parametrize("own_gaps", [False, True])
@pytest.mark.slow
def test_axes_broadcast(method, own_gaps):
    arrays, model = awkward(n=40, steps=3)
    rng = np.random.default_rng(1)
    hierarchy = Hierarchy.build(arrays.locations, 9)
    # Axis 0 has the evolutions and lengthscales, axis 1 the data and means, axis 2 the variances and noise.
    evolutions = np.stack([local_evolution(arrays.locations, rng) * (rng.uniform(size=(40, 40)) < 0.8) for _ in "ab"])
    scales, variances, noise = np.array([[0.2, 0.3], [0.5, 0.1]]), np.array([0.3, 1.0]), np.array([0.1, 0.4])
    y, means = arrays.y + rng.normal(size=(3, 3, 40)), rng.normal(size=(3, 40))
    if own_gaps:
        y[rng.uniform(size=y.shape) < 0.3] = np.nan

    def run(model, y):
        if method == "dense":
            return dense.kalman_filter(model, y), dense.kalman_smoother(model, y)
        return hvf(model, y, hierarchy), hvs(model, y, hierarchy, 1e-12 if method == "exact" else None)

    batched = model.replace(
        evolution=torch.from_numpy(evolutions[:, None, None]).to_sparse(),
        innovation_covariance=Matern(variances, scales[:, None, None]),
        noise_variance=noise[:, None, None],
        initial_mean=means[:, None],
    )
    filtered, posterior = run(batched, y[:, None])
    assert posterior.sample(4).shape == (4, 2, 3, 2, 3, 40)
    for i, j, k in itertools.product(range(2), range(3), range(2)):
        single = model.replace(
            evolution=evolutions[i],
            innovation_covariance=Matern(variances[k], scales[i]),
            noise_variance=noise[k],
            initial_mean=means[j],
        )
        one_filtered, one_posterior = run(single, y[j])
        for key in ("mean", "variance", "log_likelihood"):
            close(getattr(filtered, key)[i, j, k], getattr(one_filtered, key))
        close(posterior.mean[i, j, k], one_posterior.mean, 1e-8)


def test_series_with_the_same_gaps_share_factors_and_draw_independently():
    arrays, model = awkward(n=4, steps=2)
    hierarchy, y = Hierarchy.full(arrays.locations), np.stack([arrays.y, arrays.y + 3])
    assert hvf(model, y, hierarchy, keep_factors=True).filter_factors[0].batch_shape == (1,)
    first, covariance, _ = joint_posterior(arrays)
    arrays.y += 3
    mean = np.concatenate([first, joint_posterior(arrays)[0]])
    assert_gaussian(ffbs(model, y, hierarchy, 20_000, seeded()), mean, np.kron(np.eye(2), covariance))


def test_scalar_evolutions():
    arrays, model = awkward(n=30)
    factors = np.array([0.0, -0.5, 0.9])
    means = hvs(model.replace(evolution=factors[:, None, None]), arrays.y).mean
    for mean, factor in zip(means, factors, strict=True):
        close(mean, hvs(model.replace(evolution=factor * np.eye(30)), arrays.y).mean)


def test_batched_sparse_goes_in_and_comes_out():
    x = np.random.default_rng(0).uniform(size=(30, 2))
    hierarchy = Hierarchy.build(x, 8)
    matrices = Matern(np.array([[1.0], [2.0]]), np.array([[0.1], [0.2], [0.3]])).matrix(x)
    factors = hcf(matrices.to_sparse(), hierarchy).to_sparse()
    assert factors.is_sparse and factors.shape == (2, 3, 30, 30)
    for i, j in itertools.product(range(2), range(3)):
        close(factors.to_dense()[i, j], hcf(matrices[i, j], hierarchy).to_dense())
