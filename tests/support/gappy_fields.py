"""The one maker of gappy fields, which are sums of fields, and their covariance written out from its definition."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from torchffbs.files.loading.observations import Observations
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.fit import Job
from torchffbs.gapfill.fitting.joint_specification import JointSpecification
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.model.coupled_fields import CoupledFields
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.transforms import Transform
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.whole import fill_whole, fit_whole

PLAIN = Model(Transform()).parameters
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


class GappyField(NamedTuple):
    """A simulated record.

    Attributes:
        data: The measurements with their gaps, as an array.
        truth: The field without noise, as an array like `data`.
        field: The same as `(T, n)` numbers.
        measured: `(T, n)`: the field with noise, and without gaps.
        rng: The generator, for a test that needs more.
    """

    data: xr.DataArray
    truth: xr.DataArray
    field: np.ndarray
    measured: np.ndarray
    rng: np.random.Generator


def gappy_field(places, steps, parameters=SUM, *, missing=0.3, seed=0):
    """A daily record on a grid of the shape `places`, or at those `(n, 2)` stations, with gaps at random."""
    is_grid = isinstance(places, tuple)
    rng = np.random.default_rng(seed)
    field = simulated(grid_points(places) if is_grid else places, steps, parameters, rng)
    measured = field + parameters["noise_variance"] ** 0.5 * rng.normal(size=field.shape)
    values = np.where(rng.uniform(size=field.shape) < missing, np.nan, measured) if missing else measured.copy()
    as_array = on_grid if is_grid else at_stations
    return GappyField(as_array(values, places), as_array(field, places), field, measured, rng)


def model_of(parameters, family=None):
    return Model(family or Transform()).with_parameters(parameters)


def record_of(data):
    return Record.from_observations(Observations.from_xarray(data))


def working_data(record, model):
    """The record of one variable on its model's scale, with its mean and without its outliers."""
    return prepare([record], JointModel.of(model)).data[0]


def shared_draw(sampler, field, points, steps, draw):
    """`(1 + steps, n)`: the tiles' draw of a field that is coupled to no other: its start, and its innovations."""
    alone = CoupledFields(variables=(0,), fields=(field,), geometry=(), factor=((1.0,),), level_factor=((1.0,),))
    return sampler.fields(alone, 0, points, steps, draw=draw, number=0)[:, 0]


def filled_record(source, observations=None, **keys):
    """The gap filler's `(T, n)` results for a source that was opened from files. The keys shape the model."""
    job = Job(JointSpecification.from_keys(**keys), Settings())
    return fill_whole(fit_whole([source], [observations or Observations.from_source(source)], job), job)


def conditioned(prior, y, noise_variance=0.04):
    """The mean and the covariance of a path with this prior about an unknown constant, given `y` with gaps."""
    y = np.ravel(y)
    seen = ~np.isnan(y)
    prior = prior + 900 * (np.nanvar(y) + 1)
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + noise_variance * np.eye(seen.sum()), prior[seen]).T
    return np.nanmean(y) + gain @ (y - np.nanmean(y))[seen], prior - gain @ prior[seen]
