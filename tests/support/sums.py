"""Simulated sums of fields, and their covariance written out from its definition."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from torchffbs.analysis.parameters import PLAIN

SUM = PLAIN | {
    "lengthscale": 2.0,
    "smoothness": 0.5,
    "persistence": 0.2,
    "innovation_variance": 0.48,
    "initial_variance": 0.5,
    "level_variance": 0.0,
    "noise_variance": 0.04,
    "diffusion": 0.0,
    "velocity_y": 0.0,
    "velocity_x": 0.0,
    "cell_means": 0.0,
    "slow_variance": 1.0,
    "slow_lengthscale": 8.0,
    "slow_smoothness": 1.5,
    "slow_persistence": 0.9,
}


def grid_points(shape):
    """As x and y, row by row."""
    return np.indices(shape).reshape(2, -1).T[:, ::-1].astype(float)


def correlation(points, lengthscale, smoothness=0.5, aspect=1.0, angle=0.0):
    along = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    turned = np.stack([points @ along / aspect**0.5, points @ [-along[1], along[0]] * aspect**0.5], 1)
    r = cdist(turned, turned) * (2 * smoothness) ** 0.5 / lengthscale
    return np.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[smoothness]


def fields_of(points, p):
    """Each field's persistence, and its initial and innovation covariances."""
    shape = p["aspect"], p["angle"]
    main = correlation(points, p["lengthscale"], p["smoothness"], *shape)
    yield (
        p["persistence"],
        *(p[name] * main + p["level_variance"] for name in ("initial_variance", "innovation_variance")),
    )
    for name in ("slow", "local"):
        nugget, kept = p.get(f"{name}_nugget", 0), p[f"{name}_persistence"]
        shared = correlation(points, p[f"{name}_lengthscale"], p[f"{name}_smoothness"], *shape)
        steady = p[f"{name}_variance"] * ((1 - nugget) * shared + nugget * np.eye(len(points)))
        if steady.any():
            yield kept, steady, (1 - kept**2) * steady


def path_covariance(points, steps, p):
    """`(T n, T n)`, without noise."""
    total, lags = 0, np.subtract.outer(np.arange(steps + 1), np.arange(steps + 1))
    for kept, initial, innovation in fields_of(points, p):
        response = np.tril(kept ** np.abs(lags))[1:]
        total += np.kron(np.outer(response[:, 0], response[:, 0]), initial)
        total += np.kron(response[:, 1:] @ response[:, 1:].T, innovation)
    return total


def simulated(points, steps, p, rng):
    """`(T, n)`, without noise."""
    total = np.zeros((steps, len(points)))
    for kept, *covariances in fields_of(points, p):
        initial, innovation = (np.linalg.cholesky(c + 1e-10 * np.eye(len(c))) for c in covariances)
        x = initial @ rng.normal(size=len(points))
        for step in total:
            x = kept * x + innovation @ rng.normal(size=len(points))
            step += x
    return total


def on_grid(values, shape, **attributes):
    axes = {name: (name, np.arange(size), {"units": "km"}) for name, size in zip("yx", shape, strict=True)}
    coordinates = {"time": pd.date_range("2001-01-01", periods=len(values)), **axes}
    return xr.DataArray(np.reshape(values, (-1, *shape)), coordinates, list(coordinates), "v", attributes)


def at_stations(values, points):
    places = {name: ("station", axis, {"units": "km"}) for name, axis in zip("xy", points.T, strict=True)}
    coordinates = {"time": pd.date_range("2001-01-01", periods=len(values)), **places}
    return xr.DataArray(values, coordinates, ("time", "station"), "v")
