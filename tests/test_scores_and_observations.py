import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.stats
from cases import close
from oracles import matern

from torchffbs import (
    Matern,
    StateSpaceModel,
    hvs,
    observations_from_matrices,
    observations_from_records,
    scores,
)


def test_ensemble_scores_equal_their_definitions():
    rng = np.random.default_rng(0)
    draws, truth = rng.normal(size=(7, 3, 5)), rng.normal(size=(3, 5))
    truth[:, 2] = np.nan
    q, x = np.delete(draws, 2, -1), np.delete(truth, 2, -1)
    energy = np.linalg.norm(q - x, axis=-1).mean(0) - np.linalg.norm(q - q[:, None], axis=-1).mean((0, 1)) / 2
    close(scores.energy_score(draws, truth), energy)
    close(scores.crps_ensemble(draws, truth), np.abs(q - x).mean() - np.abs(q - q[:, None]).mean() / 2)


def test_gaussian_scores():
    law = scipy.stats.norm(1.0, 2.0)
    below, above = (
        scipy.integrate.quad(lambda x: law.cdf(x) ** 2, -40, 2.5),
        scipy.integrate.quad(lambda x: law.sf(x) ** 2, 2.5, 40),
    )
    close(scores.crps_gaussian(1.0, 2.0, [2.5, np.nan]), below[0] + above[0], 1e-7)
    close(scores.crps_gaussian(1.0, 0.0, [2.5]), 1.5)
    close(scores.rmse([0, 0, 9], [3, 4, np.nan]), 12.5**0.5)
    close(scores.coverage(0.0, 1.0, [1.64, -1.64, 1.65, -3, np.nan]), 0.5)
    with pytest.raises(ValueError, match="nothing to score"):
        scores.rmse([1.0], [np.nan])


def test_repeated_and_scaled_observations_give_the_papers_posterior():
    locations = np.arange(4.0)[:, None]
    h = np.array([[1.0, 0, 0, 0], [0, 0, 2, 0], [1, 0, 0, 0]])
    y, r = np.array([0.5, -1.0, 1.5]), np.array([0.1, 0.2, 0.4])
    data = observations_from_matrices([scipy.sparse.csr_array(h), np.zeros((0, 4))], [y, []], [np.diag(r), 1.0])
    model = StateSpaceModel(
        locations,
        evolution=0.0,
        initial_covariance=Matern(),
        innovation_covariance=Matern(),
        noise_variance=data.noise_variance,
    )
    prior = matern(locations, 1.0, 1.0)
    close(hvs(model, data.y).mean, [prior @ h.T @ np.linalg.solve(h @ prior @ h.T + np.diag(r), y), np.zeros(4)])
    with pytest.raises(ValueError, match="one non-zero"):
        observations_from_matrices([np.ones((3, 4))], [y], [1.0])
    with pytest.raises(ValueError, match="must be a matrix"):
        observations_from_matrices([1.0], [[1.0]], [1.0])
    with pytest.raises(ValueError, match="diagonal"):
        observations_from_matrices([h], [y], [np.ones((3, 3))])


def test_records():
    y, noise = observations_from_records([0, 0, 1, 1], [1, 1, 0, 1], [1, 4, 2, np.nan], [1, 2, 3, 4], (2, 2))
    close(y.nan_to_num(-1), [[-1, 2], [2, -1]])
    close(noise, [[1, 2 / 3], [3, 1]])
    with pytest.raises(ValueError, match="cell holds -1"):
        observations_from_records([0], [-1], [1.0], 1.0, (2, 2))
