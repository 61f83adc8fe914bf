"""Products of kernels and metrics: their values, gradients, and exact products and draws."""

import pickle

import numpy as np
import pytest
import torch
from cases import close, form_of, masked_grid, seeded, turned, with_kernel
from oracles import assert_gaussian, matern
from scipy.spatial.distance import cdist

from torchffbs import (
    Hierarchy,
    InputError,
    Kernel,
    Matern,
    SquaredExponential,
    dense,
    grid_locations,
    hcf,
    hvs,
    log_likelihood,
    simulate,
)
from torchffbs.models.covariances import as_covariance
from torchffbs.solvers import circulant, operators
from torchffbs.solvers.neighbour_prior import _stretch


class Brighter(Kernel):
    """A standard deviation that grows to the east."""

    def evaluate(self, a, b):
        return (1 + a[:, 0]) * (1 + b[:, 0])


@pytest.mark.usefixtures("both_backends")
@pytest.mark.parametrize("rows", [1, 3, 4])
def test_values_follow_the_formulas_in_a_batch(rows):
    rng = np.random.default_rng(rows)
    points, metrics, scales = rng.uniform(size=(25, 3)), rng.normal(size=(2, rows, 3)), rng.uniform(1, 2, rows)
    kernel = (Matern(2.0, scales, 1.5, metric=metrics) + SquaredExponential(0.5, 0.7, metric=metrics[0])) * (
        np.array([1.0, 3.0]) * Matern(1.0, 0.4)
    )
    smooth = 0.5 * np.exp(-0.5 * cdist(*[points @ metrics[0].T / 0.7] * 2) ** 2)
    expected = np.stack(
        [
            (matern(points @ metric.T, 2.0, scales, 1.5) + smooth) * matern(points, scale, 0.4)
            for metric, scale in zip(metrics, (1, 3), strict=True)
        ]
    )
    close(kernel.matrix(points), expected)
    close(pickle.loads(pickle.dumps(kernel)).matrix(points), expected)
    close(hcf(kernel, Hierarchy.full(points)).to_dense(), np.linalg.cholesky(expected))


@pytest.mark.parametrize("path", ["filter", "fft", "neighbours"])
def test_gradients_equal_finite_differences(path, monkeypatch):
    monkeypatch.setattr(operators, "_FFT_FROM", 0)
    locations, generator = masked_grid((7, 6), 0.2), seeded()
    hierarchy = Hierarchy.build(locations, 9)
    y, weights = torch.randn(2, 2, len(locations), generator=generator, dtype=torch.float64)

    def result(p):
        model = with_kernel(locations, Matern(1.0, p[4], 1.5, metric=p[:4].view(2, 2)) * Matern(p[5], p[6]), 0.1)
        if path == "filter":
            return log_likelihood(model, y, hierarchy)
        posterior = hvs(model, y, hierarchy, tolerance=1e-11, neighbours=5 if path == "neighbours" else None)
        return ((posterior.mean + posterior.sample(generator=seeded())) * weights).sum()

    p = torch.tensor([*turned(ratio=4).ravel(), 0.6, 1.3, 0.9], requires_grad=True)
    step = 1e-6 * torch.randn(7, generator=generator, dtype=torch.float64)
    (gradient,) = torch.autograd.grad(result(p), p)
    with torch.no_grad():
        assert float(gradient @ step) == pytest.approx(float(result(p + step) - result(p - step)) / 2, rel=1e-4)


@pytest.mark.parametrize(
    "kernel",
    [
        Matern(1, 0.5, metric=turned()),
        Matern(1, 100.0, metric=turned(-70, 4)),
        Matern(1, 0.5, 1.5, metric=turned()),
        Matern(np.array([1.0, 2.0]), np.array([[0.4], [0.8]]), metric=np.stack([turned(), turned(40)])),
        Matern(1, 30.0, metric=[[1.0, 0.0]]) * Matern(1, 5.0, metric=[[0.0, 1.0]]),
        2 * (Matern(1, 20.0) + SquaredExponential(1, 0.3, metric=turned(ratio=2))) * Matern(1, [30.0, 10.0]),
    ],
    ids=["rough", "long", "smooth", "batch", "separable", "product"],
)
def test_fft_products_and_draws_have_the_kernels_covariance(kernel, always_fft):
    locations = masked_grid((14, 11), (0.05, 0.07))
    form, matrix = form_of(kernel, locations, "all"), kernel.matrix(locations)
    assert isinstance(form, circulant.Circulant)
    x = torch.randn(*matrix.shape[:-1], 2, generator=seeded(), dtype=torch.float64)
    close(form.apply(x), matrix @ x)
    root, cells = form._root
    implied = torch.fft.fft2(root.squeeze(-3).square()).real
    rows, columns = np.unravel_index(cells.numpy(), implied.shape[-2:])
    close(implied[..., rows[:, None] - rows, columns[:, None] - columns], matrix)


@pytest.mark.parametrize("smoothness", [0.5, 1.5])
def test_a_turned_kernel_draws_on_a_torus_of_modest_size(smoothness, always_fft):
    locations = grid_locations((12, 12)).numpy()
    form = form_of(Matern(1.0, 6.0, smoothness, metric=turned()), locations)
    assert isinstance(form, circulant.Circulant)
    few = slice(None, None, 5)
    expected = matern(locations[few] @ turned().T, 1.0, 6.0, smoothness)
    assert_gaussian(form.draw((), 1500, seeded())[few].T, np.zeros(len(expected)), expected)


@pytest.mark.parametrize("modulated", [False, True])
def test_neighbours_follow_the_metric_on_scattered_points(modulated):
    points = np.random.default_rng(0).uniform(size=(600, 2))
    kernel = Matern(1.0, 1.0, 1.5, metric=turned())
    model = with_kernel(points, Brighter() * kernel if modulated else kernel)
    y = simulate(model, 2, generator=seeded()).y.masked_fill(torch.tensor(np.sin(9 * points.T) > 0), torch.nan)
    exact, posterior = dense.kalman_smoother(model, y), hvs(model, y, tolerance=1e-4, neighbours=30)
    assert ((posterior.mean - exact.mean).square() / exact.variance).mean().sqrt() < 0.02
    ratios = posterior.estimate_variance(40, seeded()) / exact.variance
    assert float(ratios.mean().sqrt()) == pytest.approx(1, abs=0.05)


def stretch_of(kernel, dimensions):
    return _stretch(as_covariance(kernel, torch.zeros(1, dimensions), "Q"), dimensions)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_stretch_is_near_the_metric_and_ignores_small_changes(dimensions):
    rng, unchanged = np.random.default_rng(0), 0
    for _ in range(30):
        metric = np.geomspace(1, 100, dimensions)[:, None] * rng.normal(size=(dimensions, dimensions))
        stretch = stretch_of(Matern(metric=metric), dimensions)
        assert np.linalg.cond(metric @ np.linalg.inv(stretch)) < 1.7
        unchanged += np.array_equal(stretch, stretch_of(Matern(metric=metric + 1e-6), dimensions))
    assert unchanged >= 29
    close(stretch_of(Matern(1.0, [9.0, 4.0, 6.0][:dimensions]), dimensions), np.diag([1, 2.25, 1.5][:dimensions]))


def test_a_metric_of_low_rank_has_neighbours():
    points = np.random.default_rng(0).uniform(size=(200, 2))
    form = form_of(Matern(1.0, 0.3, metric=[[1.0, 2.0]]), points, 20)
    close(form.apply(torch.eye(200, dtype=torch.float64)), matern(points @ [[1.0], [2.0]], 1.0, 0.3), 1e-3)


@pytest.mark.parametrize("neighbours", [None, 5])
def test_every_tensor_is_made_on_its_inputs_device(neighbours, always_fft):
    locations = grid_locations((6, 5))
    model = with_kernel(locations, Matern(1.0, 3.0, metric=turned(ratio=3)) * Matern(1.0, 9.0))
    y = simulate(model, 2, generator=seeded()).y
    expected = hvs(model, y, tolerance=1e-6, neighbours=neighbours).sample(generator=seeded())
    with torch.device("meta"):
        result = hvs(model, y, tolerance=1e-6, neighbours=neighbours).sample(generator=seeded())
    close(result, expected, 0)


def test_an_operand_that_is_no_array_gets_its_turn():
    class Other:
        __array_ufunc__ = None

        def __rmul__(self, kernel):
            return "product"

        def __radd__(self, kernel):
            return "sum"

    assert (Matern() * Other(), Matern() + Other()) == ("product", "sum")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Matern(metric=[1.0, 2.0]), "use lengthscale"),
        (lambda: Matern(metric=[[1.0, np.nan]]), "metric holds NaN"),
        (lambda: Matern(metric=np.eye(3)), "each of the d = 2"),
        (lambda: Matern(1.0, [1.0, 2.0], metric=[[1.0, 1.0]]), "metric's 1 rows"),
        (lambda: SquaredExponential(np.ones(3), metric=np.ones((2, 2, 2))), r"variance \(3,\), metric \(2,\)"),
        (lambda: Matern(np.ones(3)) * Matern(np.ones(2)), "first kernel of a product"),
    ],
)
def test_bad_kernels_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make().matrix(np.eye(2))
