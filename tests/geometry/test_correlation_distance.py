"""Hierarchies that follow a covariance instead of the locations."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import close, masked_grid, seeded, turned, with_kernel
from oracles import literal_hcf, matern
from scipy.spatial.distance import cdist

from torchffbs import (
    FilterState,
    Hierarchy,
    InputError,
    Kernel,
    Matern,
    approximation_error,
    grid_locations,
    hcf,
    hvf,
    hvs,
    simulate,
)


def divergence(matrix, hierarchy):
    """Kullback and Leibler's, from the true law to that of the factor."""
    order = hierarchy.order.numpy()
    factor = hcf(matrix, hierarchy).to_dense().numpy()
    return np.log(factor.diagonal()).sum() - np.linalg.slogdet(matrix[np.ix_(order, order)])[1] / 2


def gappy(model, series, steps=2):
    generator = seeded()
    y = simulate(model.replace(initial_mean=torch.zeros(series, len(model.locations))), steps, generator=generator).y
    return y.masked_fill(torch.rand(steps, y.shape[-1], generator=generator) < 0.7, torch.nan)


@pytest.mark.parametrize("smoothness", [0.5, 1.5])
@pytest.mark.slow
def test_anisotropy_costs_no_more_than_with_coordinates_stretched_by_hand(smoothness):
    locations = grid_locations((30, 30))
    kernel = Matern(1.0, 15.0, smoothness, metric=turned(30, 10))
    model = with_kernel(locations, kernel, 0.05)
    y = gappy(model, 6)
    found, by_hand, plain = (
        approximation_error(model, y, hierarchy, tolerance=1e-2, num_samples=5).rms.norm()
        for hierarchy in (
            Hierarchy.from_covariance(kernel, locations),
            Hierarchy.build(locations.numpy() @ turned(30, 10).T),
            Hierarchy.build(locations),
        )
    )
    assert found <= 1.2 * by_hand and plain > 2 * by_hand


def meandering(points):
    return torch.stack([points[:, 0], 6 * points[:, 1] + 1.5 * (6 * points[:, 0]).sin()], 1)


class AlongACurrent(Kernel):
    largest_call = pairs = 0

    def evaluate(self, a, b):
        self.largest_call, self.pairs = max(self.largest_call, len(a)), self.pairs + len(a)
        return (1 + a[:, 0]) * (1 + b[:, 0]) * Matern(1.0, 0.5).evaluate(meandering(a), meandering(b))


def test_a_kernel_that_is_not_stationary_is_followed():
    points = torch.rand(700, 2, generator=seeded(), dtype=torch.float64)
    matrix = AlongACurrent().matrix(points).numpy()
    found = divergence(matrix, Hierarchy.from_covariance(AlongACurrent(), points, 30))
    assert found < 1.3 * divergence(matrix, Hierarchy.build(meandering(points), 30))
    assert found < 0.5 * divergence(matrix, Hierarchy.build(points, 30))


@pytest.mark.slow
def test_a_kernel_is_evaluated_at_few_pairs():
    kernel, n = AlongACurrent(), 6400
    Hierarchy.from_covariance(kernel, grid_locations((80, 80), 1 / 80))
    assert n < kernel.pairs < 800 * n and kernel.largest_call < 50 * n


def test_clusters_are_joined_across_their_gaps():
    rng = np.random.default_rng(0)
    points = rng.permutation((rng.uniform(size=(30, 1, 2)) + 0.003 * rng.normal(size=(30, 25, 2))).reshape(-1, 2))
    matrix = matern(points, 1.0, 0.5)
    found = divergence(matrix, Hierarchy.from_covariance(Matern(1.0, 0.5), points, 30))
    assert found < 1.3 * divergence(matrix, Hierarchy.build(points, 30))


@pytest.mark.parametrize(
    "form",
    [np.asarray, scipy.sparse.csr_matrix, lambda x: torch.tensor(x).float().to_sparse()],
    ids=["dense", "scipy", "torch"],
)
def test_a_matrix_needs_no_geometry(form):
    rng = np.random.default_rng(0)
    points, scales = rng.uniform(size=(600, 2)), rng.choice([-1, 1], 600) * rng.lognormal(size=600)
    r = (cdist(points, points) / 0.3).clip(max=1)
    matrix = scales[:, None] * (1 - 1.5 * r + 0.5 * r**3) * scales
    found = divergence(matrix, Hierarchy.from_covariance(form(matrix), np.arange(600), 30))
    assert found < 1.2 * divergence(matrix, Hierarchy.build(points, 30))
    assert found < 0.5 * divergence(matrix, Hierarchy.build(np.arange(600), 30))


def test_independent_parts_and_zero_variances_are_kept_apart():
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(150, 2))
    block, shuffle = matern(points, 1.0, 0.3), rng.permutation(330)
    matrix = scipy.sparse.block_diag([block, block, np.eye(20), np.zeros((10, 10))]).toarray()[shuffle][:, shuffle]
    apart = np.vstack([points, points + np.array([2, 0]), 4 + rng.uniform(size=(30, 2))])[shuffle]
    hierarchy, filled = Hierarchy.from_covariance(matrix, np.arange(330), 20), matrix + np.diag(shuffle >= 320)
    assert divergence(filled, hierarchy) < 1.3 * divergence(filled, Hierarchy.build(apart, 20))


@pytest.mark.parametrize("n", [1, 2, 3, 7, 40])
@pytest.mark.parametrize("kernel", [Matern(), Matern(0.0), Matern(1.0, 1e-9), Matern(1.0, 1e30)], ids=repr)
def test_degenerate_covariances_give_a_whole_tree(kernel, n):
    points = np.random.default_rng(n).uniform(size=(n, 2))
    for covariance in (kernel, kernel.matrix(points), kernel.matrix(points).to_sparse()):
        with np.errstate(invalid="raise", divide="raise"):
            hierarchy = Hierarchy.from_covariance(covariance, points, 4)
        assert sorted(hierarchy.order.tolist()) == list(range(n)) and hierarchy.width <= 4


def test_crossed_trees_follow_the_covariance_after_pickling():
    points = np.random.default_rng(0).uniform(size=(600, 2))
    matrix = matern(points, 1.0, 0.3)
    model = with_kernel(np.arange(600), matrix)
    y, hierarchy = gappy(model, 1), Hierarchy.from_covariance(matrix, np.arange(600), 20)
    trees = (hierarchy, pickle.loads(pickle.dumps(hierarchy)), Hierarchy.build(points, 20))
    found, again, by_hand = (hvs(model, y, tree, tolerance=1e-6).iterations for tree in trees)
    assert found == again <= 1.25 * by_hand


def test_factors_and_saved_states_keep_the_true_locations(tmp_path):
    points, kernel = masked_grid((9, 9), 0.1), Matern(1.0, 1.0, metric=turned())
    model, hierarchy = with_kernel(points, kernel), Hierarchy.from_covariance(kernel, points, 10)
    hvf(model, gappy(model, 1), hierarchy).state.save(tmp_path / "state.pt")
    matrix = matern(points[hierarchy.order] @ turned().T, 1.0, 1.0)
    expected = literal_hcf(hierarchy.pattern().to_dense().numpy() > 0, matrix)
    for tree in (hierarchy, FilterState.load(tmp_path / "state.pt").factor.hierarchy):
        close(hcf(kernel, tree).to_dense(), expected)


def test_the_default_device_and_gradients_do_not_matter():
    points = grid_locations((9, 8)).requires_grad_()
    kernel = Matern(1.0, 5.0, metric=torch.tensor(turned(), requires_grad=True))
    for covariance in (kernel, kernel.matrix(points), kernel.matrix(points).to_sparse()):
        expected = Hierarchy.from_covariance(covariance, points, 10).order
        with torch.device("meta"):
            assert torch.equal(Hierarchy.from_covariance(covariance, points, 10).order, expected)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (Matern(np.ones(2)), "one typical member"),
        (np.ones((2, 3, 3)), "one typical member"),
        (np.eye(4), r"shape \(4, 4\); with 3 locations"),
        (1.0, "is a float"),
        ([[1.0], [1.0, 2.0]], "not an array"),
        (-np.eye(3), "zero or positive"),
        (2 - np.eye(3), "correlation above 1"),
        (np.where(np.eye(3), 1, np.nan), "holds NaN"),
    ],
)
def test_bad_covariances_are_refused(covariance, message):
    with pytest.raises(InputError, match=message):
        Hierarchy.from_covariance(covariance, np.arange(3))
