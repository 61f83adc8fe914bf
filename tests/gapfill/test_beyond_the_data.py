"""Other places and a forecast change nothing at the data, and have the posterior of one joint Gaussian with it."""

import numpy as np
import pytest
import xarray as xr
from coupled_records import DAMP, HEAT, Coupled, as_fitted, given, read_by, with_known_mean
from gappy_fields import SUM, conditioned, gappy_field, grid_points, path_covariance
from scipy.linalg import block_diag
from station_records import rms

import torchffbs
from torchffbs.gapfill.beyond import other_places, unit_field
from torchffbs.gapfill.model.joint_model import JointModel

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

STATIONS = np.random.default_rng(0).uniform(0, 6, (9, 2))
TARGETS = np.array([[3.0, 3.0], [3.3, 3.1], [0.5, 5.0], [9.0, 2.0], [30.0, 30.0]])
POINTS = np.vstack([STATIONS, TARGETS])
STEPS, LEAD = 4, 2

LOCAL = {"local_variance": 0.3, "local_lengthscale": 3.0, "local_persistence": 0.8, "local_nugget": 0.5}
THREE_FIELDS = SUM | LOCAL | {"level_variance": 0.4, "initial_variance": 2.0, "aspect": 2.0, "angle": 30.0}
SLOW = {"slow_variance": 0.7, "slow_lengthscale": 6.0, "slow_smoothness": 1.5, "slow_persistence": 0.9}
PLACES = {"place_lengthscale": 2.0, "place_nugget": 0.4}
TWO_VARIABLES = Coupled(
    {
        "heat": HEAT | SLOW | PLACES | {"place_variance": 2.0, "level_variance": 0.4},
        "damp": DAMP | PLACES | {"place_variance": 60.0, "level_variance": 20.0},
    },
    correlations={"main": -0.8, "level": 0.9, "place": 0.7},
    order=(1, 0),
)


def everywhere(result, names, kind):
    """One kind of result, by variable, then by step, then at the stations and the targets."""
    arrays = [np.concatenate([result[f"{name}_{kind}"], result[f"{name}_at_{kind}"]], axis=-1) for name in names]
    return np.hstack([array.reshape(*array.shape[:-2], -1) for array in arrays])


def with_gaps_beyond(data):
    return np.pad(data.values, [(0, LEAD), (0, len(TARGETS))], constant_values=np.nan).ravel()


def assert_posterior(result, names, mean, covariance, tolerance):
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((everywhere(result, names, "mean") - mean) / sd).max() < tolerance
    assert rms(everywhere(result, names, "sd") / sd - 1) < 0.03

    # Whitening shows any fault of the joint distribution.
    white = np.linalg.solve(np.linalg.cholesky(covariance), (everywhere(result, names, "samples") - mean).T)
    assert white.var() == pytest.approx(1, abs=0.04)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 0.4


@pytest.mark.parametrize("most_factored", [100, 0], ids=["factored", "waves"])
def test_three_fields_have_the_dense_posterior_in_parts(monkeypatch, most_factored):
    monkeypatch.setattr(unit_field, "_MOST_FACTORED", most_factored)
    monkeypatch.setattr(other_places, "_MOST_PLACES_IN_A_PART", 1 if most_factored else 3)
    data = gappy_field(STATIONS, STEPS, THREE_FIELDS).data
    model = as_fitted(JointModel((with_known_mean(THREE_FIELDS),), ("v",)))
    result = model.fill(data, at=TARGETS, forecast=LEAD, samples=300)
    prior = path_covariance(POINTS, STEPS + LEAD, THREE_FIELDS)
    assert_posterior(result, "v", *conditioned(prior, with_gaps_beyond(data)), tolerance=0.005)


def test_two_variables_with_constants_of_their_places_have_the_dense_posterior():
    data, _ = TWO_VARIABLES.record(STATIONS, STEPS)
    for array in data.values():
        array[:, 2] = np.nan
    result = TWO_VARIABLES.as_fitted().fill(data, at=TARGETS, forecast=LEAD, samples=300)

    size = (STEPS + LEAD) * len(POINTS)
    y = np.concatenate([with_gaps_beyond(array) for array in data.values()])
    centres = np.repeat([float(array.mean()) for array in data.values()], size)
    noise = np.repeat([own["noise_variance"] for own in TWO_VARIABLES.parameters.values()], size)
    of_constants = [np.full((size, size), 1e3 * float(array.var())) for array in data.values()]
    prior = TWO_VARIABLES.covariance(POINTS, STEPS + LEAD) + block_diag(*of_constants)
    seen = ~np.isnan(y)
    mean, covariance = given(prior, np.eye(len(y))[seen], (y - centres)[seen], noise[seen])
    assert_posterior(result, list(data), centres + mean, covariance, tolerance=0.03)


def test_tiles_have_the_dense_posterior_at_other_places():
    fields = THREE_FIELDS | {"persistence": 0.5}
    data = gappy_field(STATIONS, STEPS, fields).data
    model = as_fitted(JointModel((with_known_mean(fields),), ("v",)))
    result = model.fill(data, at=TARGETS, forecast=LEAD, samples=30, tile=2, window=2)
    assert (result.tiles, result.windows) == (3, 2)
    mean, covariance = conditioned(path_covariance(POINTS, STEPS + LEAD, fields), with_gaps_beyond(data))
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((everywhere(result, "v", "mean") - mean) / sd).max() < 0.05
    assert rms(everywhere(result, "v", "sd") / sd - 1) < 0.03
    white = np.linalg.solve(np.linalg.cholesky(covariance), (everywhere(result, "v", "samples") - mean).T)
    assert white.var() == pytest.approx(1, abs=0.1)


def test_a_map_from_many_places_has_the_dense_posterior():
    """Each target then uses only its neighbours."""
    shape = (24, 24)
    data = gappy_field(shape, 1).data
    targets = grid_points(shape)[::5] + 0.5
    model = as_fitted(JointModel((with_known_mean(SUM),), ("v",)))
    result = model.fill(data, at=targets, samples=0)
    y = np.pad(data.values.ravel(), (0, len(targets)), constant_values=np.nan)
    mean, covariance = conditioned(path_covariance(np.vstack([grid_points(shape), targets]), 1, SUM), y)
    sd = np.sqrt(covariance.diagonal())[data.size :]
    assert rms((result.v_at_mean.values - mean[data.size :]) / sd) < 0.02
    assert rms(result.v_at_sd.values / sd - 1) < 0.03


def assert_same_at_the_data(result, expected):
    xr.testing.assert_identical(result[list(expected)].isel(time=slice(expected.sizes["time"])), expected)


def test_the_fit_and_the_results_at_the_data_do_not_change():
    data = np.exp(gappy_field(STATIONS, 25).data)
    keys = {"holdout": 0.1, "samples": 0, "transform": "log", "cycles": "none", "slope": False, "longest_gap": 1}
    expected = torchffbs.fill(data, **keys)
    result = torchffbs.fill(data, at=TARGETS, forecast=LEAD, **keys)
    result.attrs = {name: result.attrs[name] for name in expected.attrs}
    assert_same_at_the_data(result, expected)


def test_other_places_do_not_change_the_draws_of_instruments_in_a_current():
    data = read_by(gappy_field((4, 5), 3).truth, {"a": 0.0, "b": 1.0}, [0.2, 0.3])
    fixed = {"lengthscale": 2, "persistence": 0.8, "innovation_variance": 0.4, "noise_variance": 0.05, "velocity_x": 1}
    model = torchffbs.gapfill.fit(data, sensor="platform", fixed=fixed)
    result = model.fill(data, at=np.array([[2.001, 1.0], [1.5, 1.5]]), samples=3)
    assert_same_at_the_data(result, model.fill(data, samples=3))
    for kind in ("mean", "sd", "samples"):  # beside a cell, the results are nearly that cell's
        beside = result[f"v_at_{kind}"].values[..., 0]
        np.testing.assert_allclose(beside, result[f"v_{kind}"].sel(x=2, y=1), atol=0.1 if kind == "samples" else 0.01)


def test_a_place_lies_on_the_side_of_a_barrier_that_its_nearest_cell_does():
    data = gappy_field((3, 7), 2, missing=0).data
    data = (data / 10 + np.sign(data.x - 3)).rename("v")
    fixed = {"lengthscale": 20, "persistence": 0.5, "innovation_variance": 1, "noise_variance": 0.01}
    shores = np.array([[2.4, 1.0], [3.6, 1.0]])
    result = torchffbs.fill(data, (data.x != 3) & (data.y >= 0), at=shores, barrier=True, fixed=fixed, samples=0)
    np.testing.assert_allclose(result.v_at_mean, result.v_mean.sel(y=1, x=[2, 4]), atol=0.1)
