"""Exact means and draws by conjugate gradients, and the exact covariances behind them."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import awkward, close, on_grid, seeded
from oracles import assert_gaussian, joint_posterior, matern

from torchffbs import (
    Hierarchy,
    Matern,
    NumericalWarning,
    SquaredExponential,
    approximation_error,
    ffbs,
    grid_locations,
    hvs,
)
from torchffbs.geometry.lattice import find_lattice
from torchffbs.models.covariances import as_covariance
from torchffbs.solvers import whole_covariance as exact


def masked_grid(shape, spacing, seed=0):
    rng = np.random.default_rng(seed)
    points = grid_locations(shape, spacing).numpy() + 0.37
    return rng.permutation(points[rng.uniform(size=len(points)) < 0.75])


def form_of(covariance, locations):
    return exact.exact_form(as_covariance(covariance, torch.from_numpy(locations), "Q"))


@pytest.fixture
def always_fft(monkeypatch):
    monkeypatch.setattr(exact, "_FFT_FROM", 0)
    monkeypatch.setattr(exact, "DENSE_LIMIT", 0)


@pytest.mark.parametrize("on_a_grid", [False, True])
def test_mean_and_draws_at_width_5(on_a_grid, request):
    if on_a_grid:
        request.getfixturevalue("always_fft")
    arrays, model = awkward(n=14, steps=3, locations=masked_grid((4, 5), (0.2, 0.15)) if on_a_grid else None)
    posterior = hvs(model, arrays.y, Hierarchy.build(arrays.locations, 5), tolerance=1e-10)
    mean, covariance, _ = joint_posterior(arrays)
    close(posterior.mean.flatten(), mean, 1e-8)
    assert posterior.iterations > 1 and posterior.residual < 1e-10
    assert_gaussian(posterior.sample(10_000, generator=seeded()), mean, covariance)


def test_the_law_test_rejects_approximate_draws():
    arrays, model = awkward(n=14, steps=3)
    draws = ffbs(model, arrays.y, Hierarchy.build(arrays.locations, 5), 10_000, seeded())
    with pytest.raises(AssertionError):
        assert_gaussian(draws, *joint_posterior(arrays)[:2])


@pytest.mark.parametrize(("shape", "spacing"), [((40,), 0.1), ((9, 14), (0.1, 0.03)), ((4, 6, 5), 0.2), ((1, 9), 0.1)])
def test_fft_products_equal_dense_ones(shape, spacing, always_fft):
    locations = masked_grid(shape, spacing)
    scales = np.linspace(0.2, 0.5, len(shape))
    form = form_of(Matern(np.array([1.0, 2.0]), scales, 1.5) + 0.5 * Matern(1.0, 3.0), locations)
    assert isinstance(form, exact.OnLattice)
    x = torch.randn(2, len(locations), 3, generator=seeded(), dtype=torch.float64)
    matrices = np.stack([matern(locations, v, scales, 1.5) + matern(locations, 0.5, 3.0) for v in (1, 2)])
    close(form.apply(x), matrices @ x.numpy(), 1e-10)


@pytest.mark.parametrize(
    "kernel",
    [
        Matern(1, 0.1),
        Matern(1, 2.0),
        Matern(1, 500.0),
        Matern(1, [3.0, 0.5]),
        Matern(1, 0.6, 1.5),
        SquaredExponential(1, 0.3),
    ],
    ids=repr,
)
def test_the_embedding_has_the_kernels_covariance_at_long_ranges(kernel, always_fft):
    locations = masked_grid((20, 15), 0.05)
    root, cells = form_of(kernel, locations)._circulant._root
    implied = torch.fft.fftn(root[0].square()).real
    rows, columns = np.unravel_index(cells.numpy(), implied.shape)
    close(implied[rows[:, None] - rows, columns[:, None] - columns], kernel.matrix(locations), 1e-9)


def test_float32_coordinates_snap_and_irregular_ones_do_not():
    points = masked_grid((50, 60), (0.02, 0.04)) + np.array([170.0, -35.0])
    lattice = find_lattice(points.astype(np.float32).astype(np.float64))
    assert lattice.shape == (50, 60)
    close(lattice.cells.T * lattice.spacing, points - points.min(0), 1e-4)
    points[3, 0] += 1e-5
    assert find_lattice(points) is None
    assert find_lattice(np.random.default_rng(0).uniform(size=(500, 2))) is None


@pytest.mark.parametrize("sparse", [False, True])
def test_large_scattered_layouts_give_means_and_refuse_draws(sparse, monkeypatch):
    monkeypatch.setattr(exact, "DENSE_LIMIT", 10)
    monkeypatch.setattr(exact, "_TILE", 49)
    arrays, model = awkward(n=30)
    if sparse:
        model = model.replace(innovation_covariance=[scipy.sparse.csr_array(q) for q in arrays.innovations])
    hierarchy = Hierarchy.build(arrays.locations, 5)
    posterior = hvs(model, arrays.y, hierarchy, tolerance=1e-11)
    close(posterior.mean.flatten(), joint_posterior(arrays)[0], 1e-8)
    with pytest.raises(ValueError, match="exact means work"):
        posterior.sample()
    assert 0 < approximation_error(model, arrays.y, hierarchy).rms < 2


def test_not_converging_warns():
    model, y, _ = on_grid(12, 4)
    with pytest.warns(NumericalWarning, match="larger width"):
        posterior = hvs(model, y, Hierarchy.build(model.locations, 3), tolerance=1e-8, max_iterations=2)
    assert posterior.iterations == 2 and posterior.residual > 1e-8


def test_no_data_gives_the_prior():
    arrays, model = awkward(n=12)
    arrays = dataclasses.replace(arrays, y=np.full_like(arrays.y, np.nan))
    close(hvs(model, arrays.y, tolerance=1e-8).mean.flatten(), joint_posterior(arrays)[0])


def test_approximation_error_is_in_posterior_standard_deviations():
    arrays, model = awkward(n=50)
    hierarchy = Hierarchy.build(arrays.locations, 4)
    mean, covariance, _ = joint_posterior(arrays)
    expected = (hvs(model, arrays.y, hierarchy).mean.flatten().numpy() - mean) / np.sqrt(covariance.diagonal())
    error = approximation_error(model, arrays.y, hierarchy, num_samples=400)
    assert float(error.rms) == pytest.approx(np.sqrt(np.mean(expected**2)), rel=0.05)
    assert approximation_error(model, arrays.y, Hierarchy.full(arrays.locations)).rms < 1e-6
