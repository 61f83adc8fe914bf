"""Models that are awkward on purpose, each as plain arrays and as torchffbs takes it."""

import numpy as np
import torch
from oracles import Arrays, literal_smoother, matern

from torchffbs import Matern, StateSpaceModel, advection_diffusion, grid_locations, hvf, hvs, simulate
from torchffbs.models.covariances import as_covariance
from torchffbs.solvers.operators import CovarianceOperators


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def close(actual, expected, tolerance=1e-9):
    actual, expected = (x.detach().numpy() if torch.is_tensor(x) else np.asarray(x) for x in (actual, expected))
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def local_evolution(locations, rng):
    """Non-symmetric, on each location's four nearest."""
    n = len(locations)
    nearest = np.argsort(np.linalg.norm(locations[:, None] - locations, axis=-1), 1)[:, :4]
    matrix = np.zeros((n, n))
    np.put_along_axis(matrix, nearest, rng.uniform(-0.2, 0.55, nearest.shape), 1)
    return matrix


def awkward(n=60, steps=4, dimensions=2, seed=0, locations=None, evolution=local_evolution):
    """Scattered points, a mean of 100, forcing, uneven noise, gaps, and E and Q that change at each step."""
    rng = np.random.default_rng(seed)
    locations = rng.uniform(size=(n, dimensions)) if locations is None else locations
    n = len(locations)
    kernels = [(rng.uniform(0.05, 2), rng.uniform(0.1, 0.5), (0.5, 1.5)[t % 2]) for t in range(steps)]
    evolutions = [evolution(locations, rng) for _ in range(steps)]
    mean, forcing = 100 + rng.normal(size=n), rng.normal(size=(steps, n))
    y, x = np.empty((steps, n)), mean
    for t in range(steps):
        x = evolutions[t] @ x + forcing[t]
        y[t] = np.where(rng.uniform(size=n) < 0.6, x + rng.normal(size=n), np.nan)
    innovations = [matern(locations, *kernel) + matern(locations, 0.05, 0.1) for kernel in kernels]
    noise = rng.uniform(0.02, 0.5, (steps, n))
    arrays = Arrays(locations, evolutions, matern(locations, 1.5, 0.3), innovations, noise, mean, forcing, y)
    model = StateSpaceModel(
        locations,
        evolution=[torch.from_numpy(matrix).to_sparse() for matrix in evolutions],
        initial_covariance=Matern(1.5, 0.3),
        innovation_covariance=[Matern(*kernel) + 0.5 * Matern(0.1, 0.1) for kernel in kernels],
        noise_variance=noise,
        initial_mean=mean,
        forcing=forcing,
    )
    return arrays, model


def masked_grid(shape, spacing, seed=0):
    rng = np.random.default_rng(seed)
    points = grid_locations(shape, spacing).numpy() + 0.37
    return rng.permutation(points[rng.uniform(size=len(points)) < 0.75])


def on_sphere(n):
    return torch.nn.functional.normalize(torch.randn(n, 3, generator=seeded(), dtype=torch.float64))


def vague_level(offset=290.0, scale=1.0, level=1e5, growth=1.0, steps=5, noise=0.0025):
    """Data far from the prior's mean of zero, whose initial level has the variance `level`. `scale` is their unit."""

    def model(growth, level, unit):
        return StateSpaceModel(
            grid_locations((10, 10)),
            evolution=growth,
            initial_covariance=unit * (Matern(1.0, 3.0) + Matern(level, 1e6)),
            innovation_covariance=Matern(0.2 * unit, 3.0),
            noise_variance=noise * unit,
        )

    generator = seeded()
    y = scale * (offset + simulate(model(1.0, 0.0, 1.0), steps, generator=generator).y)
    return model(growth, level, scale**2), y.masked_fill(torch.rand(y.shape, generator=generator) < 0.4, torch.nan)


def on_grid(side=34, steps=20, seed=0, observed=0.3):
    """The paper's setting by default: the model, the data and the truth."""
    spacing = 1 / (side - 1)
    scale = spacing * 33  # the same stencil on any grid
    evolution = advection_diffusion(
        (side, side), velocity=-0.01 * scale, diffusion=4e-5 * scale**2, spacing=spacing, scheme="centred"
    )
    model = StateSpaceModel(
        grid_locations((side, side), spacing),
        evolution=evolution,
        initial_covariance=Matern(1.0, 0.15),
        innovation_covariance=Matern(0.1, 0.15),
        noise_variance=0.05,
    )
    generator = seeded(seed)
    x, y = simulate(model, steps, generator=generator)
    y[torch.rand(y.shape, generator=generator) > observed] = torch.nan
    return model, y, x


def assert_literal(arrays, model, hierarchy, tolerance=1e-9):
    """The filter and smoother equal the paper's algorithms on the hierarchy's own pattern."""
    expected = literal_smoother(arrays, hierarchy.order.numpy(), hierarchy.pattern().to_dense().numpy() > 0)
    filtered = hvf(model, arrays.y, hierarchy)
    close(filtered.mean, expected["filter_mean"], tolerance)
    close(filtered.variance, expected["filter_variance"], tolerance)
    close(filtered.log_likelihood, expected["log_likelihood"], tolerance)
    close(hvs(model, arrays.y, hierarchy).mean, expected["smoother_mean"], tolerance)
    return expected


def form_of(covariance, locations, neighbours=None):
    points = torch.as_tensor(locations)
    return CovarianceOperators(points, neighbours).for_draws(as_covariance(covariance, points, "Q"))


def with_kernel(locations, kernel, noise=0.01):
    return StateSpaceModel(
        locations, evolution=0.9, initial_covariance=kernel, innovation_covariance=0.2 * kernel, noise_variance=noise
    )


def turned(degrees=30.0, ratio=10.0):
    """A metric whose correlations reach `ratio` times farther at this angle than across it."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-ratio * sin, ratio * cos]])
