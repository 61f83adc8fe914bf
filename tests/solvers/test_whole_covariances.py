"""Products with and draws from whole covariances: by FFTs, by neighbours, and a tile at a time."""

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import awkward, close, form_of, masked_grid, on_sphere, seeded, with_kernel
from oracles import assert_gaussian, joint_posterior, matern
from scipy.spatial.distance import cdist

from torchffbs import (
    Hierarchy,
    InputError,
    Kernel,
    Matern,
    SquaredExponential,
    approximation_error,
    dense,
    grid_locations,
    hvs,
    simulate,
)
from torchffbs.geometry.lattice import find_lattice
from torchffbs.geometry.neighbours import coarse_to_fine, neighbour_graph
from torchffbs.models.covariances import as_covariance
from torchffbs.solvers import circulant, forms, operators


@pytest.mark.parametrize(("shape", "spacing"), [((40,), 0.1), ((9, 14), (0.1, 0.03)), ((4, 6, 5), 0.2), ((1, 9), 0.1)])
def test_fft_products_equal_dense_ones(shape, spacing, always_fft):
    locations = masked_grid(shape, spacing)
    scales = np.linspace(0.2, 0.5, len(shape))
    kernel = Matern(np.array([1.0, 2.0]), scales, 1.5) + 0.5 * Matern(1.0, 3.0)
    form = operators.exact_form(as_covariance(kernel, torch.from_numpy(locations), "Q"))
    assert isinstance(form, circulant.Circulant)
    x = torch.randn(4, 2, len(locations), 3, generator=seeded(), dtype=torch.float64)
    matrices = np.stack([matern(locations, v, scales, 1.5) + matern(locations, 0.5, 3.0) for v in (1, 2)])
    close(form.apply(x), matrices @ x.numpy(), 1e-10)


@pytest.mark.parametrize(("accelerator", "calls"), [(False, 6), (True, 1)])
def test_an_accelerator_takes_all_fields_in_one_fft(accelerator, calls, monkeypatch):
    monkeypatch.setenv("TORCHFFBS_BACKEND", "torch")
    if accelerator:
        monkeypatch.setattr(circulant, "_CELLS_PER_CALL", {})
    form, seen, rfft = form_of(Matern(1.0, 5.0), grid_locations((300, 300))), [], torch.fft.rfft
    monkeypatch.setattr(torch.fft, "rfft", lambda *given: seen.append(1) or rfft(*given))
    form.apply(torch.ones(4, 90_000, 3, dtype=torch.float64))
    assert len(seen) == calls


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
    root, cells = form_of(kernel, locations, "all")._root
    implied = torch.fft.fftn(root[0].square()).real
    rows, columns = np.unravel_index(cells.numpy(), implied.shape)
    close(implied[rows[:, None] - rows, columns[:, None] - columns], kernel.matrix(locations), 1e-9)


@pytest.mark.parametrize("side", [46, 14], ids=["fft", "singular"])
def test_simulations_of_a_smooth_kernel_have_its_gradient(side):
    def total(lengthscale):
        x = simulate(
            with_kernel(grid_locations((side, side)), SquaredExponential(1.0, lengthscale)), 2, generator=seeded()
        ).x
        return (x * torch.arange(side**2).div(40).cos()).sum()

    lengthscale = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    slope = (total(4.01) - total(3.99)) / 0.02
    assert float(torch.autograd.grad(total(lengthscale), lengthscale)[0]) == pytest.approx(float(slope), rel=1e-3)


def test_float32_coordinates_snap_and_irregular_ones_do_not():
    points = masked_grid((50, 60), (0.02, 0.04)) + np.array([170.0, -35.0])
    lattice = find_lattice(points.astype(np.float32).astype(np.float64))
    assert lattice.shape == (50, 60)
    close(lattice.cells.T * lattice.spacing, points - points.min(0), 1e-4)
    points[3, 0] += 1e-5
    assert find_lattice(points) is None
    assert find_lattice(np.random.default_rng(0).uniform(size=(500, 2))) is None


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_neighbours_are_the_nearest_earlier_locations(dimensions):
    points = np.random.default_rng(0).normal(size=(700, dimensions)) ** 3
    order, earlier = neighbour_graph(points, coarse_to_fine(points), 7)
    assert sorted(order) == list(range(700))
    for row, distances in enumerate(cdist(points[order], points[order])):
        assert [*earlier[row]] == [*order[distances[:row].argsort()[:7]], *[-1] * (7 - row)]


@pytest.mark.usefixtures("both_backends")
def test_a_neighbour_prior_is_the_product_of_its_conditionals():
    locations, scales = np.random.default_rng(0).uniform(size=(30, 2)), (0.3, 0.6)
    form = form_of(Matern(2.0, np.array(scales)[:, None], 1.5), locations, 4)
    matrices = []
    for scale in scales:
        true, whitening = matern(locations, 2.0, scale, 1.5), np.eye(30)
        for own, near in zip(*form._solver.graph, strict=True):
            near = near[near >= 0]
            whitening[own, near] = -np.linalg.solve(true[np.ix_(near, near)], true[near, own])
            whitening[own] /= np.sqrt(whitening[own] @ true[own])
        matrices.append(np.linalg.inv(whitening.T @ whitening))
    x = torch.randn(3, 2, 30, 5, generator=seeded(), dtype=torch.float64)
    close(form.apply(x), np.stack(matrices) @ x.numpy(), 1e-7)
    close(form.whitened(x).square().sum(2), (x.numpy() * np.linalg.solve(matrices, x.numpy())).sum(2), 1e-6)
    assert_gaussian(form.draw((2,), 10_000, seeded())[1].T, np.zeros(30), matrices[1])


class Rougher(Kernel):
    """Not stationary: distances count for more in the north."""

    def evaluate(self, a, b):
        return Matern(1.0, 0.5).evaluate(a * a[:, 2:].exp(), b * b[:, 2:].exp())


@pytest.mark.parametrize(
    ("kernel", "least"), [(Matern(1, 0.5), 30), (Matern(1, 0.5, 1.5), 45), (Matern(1, 0.5, 2.5), 60), (Rougher(), 30)]
)
@pytest.mark.slow
def test_scattered_places_get_the_neighbours_that_their_kernel_needs(kernel, least, monkeypatch):
    points = on_sphere(1500)
    model = with_kernel(points, kernel)
    y = simulate(model, 2, generator=seeded()).y.masked_fill((4 * points[:, :2].T).sin() > 0, torch.nan)
    exact = dense.kalman_smoother(model, y)
    assert hvs(model, y, tolerance=1e-2).neighbours is None
    monkeypatch.setattr(operators, "DENSE_LIMIT", 1000)
    posterior = hvs(model, y, tolerance=1e-4)
    assert least <= posterior.neighbours <= 2 * least
    assert ((posterior.mean - exact.mean).square() / exact.variance).mean().sqrt() < 0.02
    assert float((posterior.estimate_variance(40, seeded()) / exact.variance).mean().sqrt()) == pytest.approx(
        1, abs=0.04
    )


@pytest.mark.slow
def test_a_long_smooth_kernel_on_a_grid_draws_by_neighbours(always_fft):
    locations = grid_locations((30, 30))
    model = with_kernel(locations, Matern(1.0, 300.0, 2.5), 1e-6)
    y = simulate(model, 2, generator=seeded()).y.masked_fill(locations[:, 0] > 12, torch.nan)
    posterior = hvs(model, y, tolerance=1e-4)
    assert posterior.neighbours is None
    ratios = posterior.estimate_variance(300, seeded()) / dense.kalman_smoother(model, y).variance
    assert posterior.neighbours >= 30 and float(ratios.mean().sqrt()) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("sparse", [False, True])
def test_true_products_give_means_at_any_size(sparse, monkeypatch):
    monkeypatch.setattr(operators, "DENSE_LIMIT", 10)
    monkeypatch.setattr(forms, "_TILE", 49)
    arrays, model = awkward(n=30)
    if sparse:
        model = model.replace(innovation_covariance=[scipy.sparse.csr_array(q) for q in arrays.innovations])
    hierarchy = Hierarchy.build(arrays.locations, 5)
    posterior = hvs(model, arrays.y, hierarchy, tolerance=1e-11, neighbours="all")
    mean, covariance = joint_posterior(arrays)[:2]
    close(posterior.mean.flatten(), mean, 1e-8)
    with pytest.raises(InputError, match="Leave neighbours out"):
        posterior.sample()
    errors = (hvs(model, arrays.y, hierarchy).mean.flatten().numpy() - mean) / np.sqrt(covariance.diagonal())
    rms = approximation_error(model, arrays.y, hierarchy, neighbours="all").rms
    assert float(rms) == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.15)  # its sds come from 16 approximate draws
    assert hvs(model, arrays.y, hierarchy, tolerance=1e-4).sample().isfinite().all()


def test_a_large_matrix_that_ignores_the_distances_refuses_exact_draws(monkeypatch):
    monkeypatch.setattr(operators, "DENSE_LIMIT", 10)
    monkeypatch.setattr("torchffbs.solvers.forms._NUMBERS_IN_BLOCKS", 10_000)
    chain = scipy.sparse.diags([0.45, 1, 0.45], [-1, 0, 1], (1000, 1000))
    with pytest.raises(InputError, match="does not follow the distances"):
        form_of(chain, on_sphere(1000))


@pytest.mark.parametrize(
    "options", [{"neighbours": 30}, *({"tolerance": 1e-4, "neighbours": value} for value in (0, 2.5, "many", True))]
)
def test_wrong_neighbours_are_refused(options):
    arrays, model = awkward(n=10)
    with pytest.raises(InputError, match="neighbours"):
        hvs(model, arrays.y, **options)
