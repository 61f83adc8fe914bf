"""The oracle and the dense smoother against the results of the paper's authors' own code."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from cases import close, on_grid
from oracles import Arrays, literal_smoother, matern

from torchffbs import Hierarchy, Matern, StateSpaceModel, dense, hvs, scores

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"
needs_reference = pytest.mark.skipif(not REFERENCE.is_dir(), reason="the reference results are not here")


def load(name):
    stored = np.load(REFERENCE / f"{name}.npz")
    n = len(stored["locations"])
    return stored, scipy.sparse.coo_array((stored["evolution_values"], tuple(stored["evolution_indices"])), (n, n))


@needs_reference
@pytest.mark.parametrize("name", ["hierarchical", "low_rank"])
@pytest.mark.slow
def test_oracle_reproduces_the_authors(name):
    stored, evolution = load(name)
    locations, y = stored["locations"], stored["y"]
    arrays = Arrays(
        locations,
        [evolution.toarray()] * len(y),
        matern(locations, *stored["initial_covariance"]),
        [matern(locations, *stored["innovation_covariance"])] * len(y),
        np.full(y.shape, stored["noise_variance"]),
        np.zeros(len(locations)),
        np.zeros(y.shape),
        y,
    )
    pattern = np.zeros(evolution.shape, bool)
    pattern[tuple(stored["pattern"])] = True
    result = literal_smoother(arrays, stored["order"], pattern)
    for key in ("filter_mean", "filter_variance", "smoother_mean"):
        assert np.abs(result[key] - stored[key]).max() < 1e-6


@needs_reference
@pytest.mark.slow
def test_dense_reproduces_the_authors():
    stored, evolution = load("hierarchical")
    model = StateSpaceModel(
        stored["locations"],
        evolution=evolution,
        initial_covariance=Matern(*stored["initial_covariance"]),
        innovation_covariance=Matern(*stored["innovation_covariance"]),
        noise_variance=stored["noise_variance"],
    )
    close(dense.kalman_filter(model, stored["y"]).mean, stored["exact_filter_mean"], 1e-6)
    close(dense.kalman_smoother(model, stored["y"]).mean, stored["exact_smoother_mean"], 1e-6)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_accuracy_in_the_paper_setting(seed):
    model, y, x = on_grid(seed=seed)
    exact, hierarchy = dense.kalman_smoother(model, y).mean, Hierarchy.build(model.locations, 50)
    assert scores.rmse(hvs(model, y, hierarchy).mean, x) <= 1.05 * scores.rmse(exact, x)
    assert (hvs(model, y, hierarchy, tolerance=1e-8).mean - exact).abs().max() < 1e-6
