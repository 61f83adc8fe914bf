"""The gap filler from Python, on simulated fields whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from gappy_fields import PLAIN, conditioned, gappy_field, model_of, record_of
from scipy.spatial.distance import cdist

import torchffbs
import torchffbs.dense
from torchffbs.base import memory_guard
from torchffbs.gapfill import memory, settings
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.fitting.holdout import hold_out
from torchffbs.gapfill.fitting.subsets import choose_part, validation_gaps
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.states import gaussian_problem
from torchffbs.gapfill.settings import Settings

FIXED = {
    "lengthscale": 3.0,
    "smoothness": 0.5,
    "persistence": 0.6,
    "innovation_variance": 0.64,
    "initial_variance": 1.0,
    "level_variance": 0.1,
    "noise_variance": 0.04,
    "diffusion": 0.0,
    "velocity_y": 0.0,
    "velocity_x": 0.0,
    "cell_means": 0,
}


def weather(shape=(6, 7), steps=8, **keys):
    """The data and the true field, from the model with the parameters FIXED but no shifts of the level."""
    return gappy_field(shape, steps, PLAIN | FIXED | {"level_variance": 0.0}, **keys)[:2]


def test_the_posterior_is_the_joint_gaussians():
    data, _ = weather()
    result = torchffbs.fill(data, fixed=FIXED, samples=400, width=42)
    y, points = data.values.reshape(8, 42), np.indices((6, 7)).reshape(2, -1).T.astype(float)
    space, lags = np.exp(-cdist(points, points) / 3), np.subtract.outer(np.arange(9), np.arange(9))
    response = np.kron(np.tril(0.6 ** np.abs(lags)), np.eye(42))[42:]
    prior = (
        response
        @ (np.kron(np.diag([1.0] + [0.64] * 8), space) + np.kron(np.eye(9), np.full((42, 42), 0.1)))
        @ response.T
    )
    mean, covariance = conditioned(prior, y)
    np.testing.assert_allclose(result.v_mean.values.ravel(), mean, atol=1e-6)
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(result.v_sd.values.ravel(), sd, rtol=0.1)  # 4.5 standard errors of 1,000 draws
    np.testing.assert_allclose(result.v_samples.std("sample").values.ravel(), sd, rtol=0.17)
    iterated = torchffbs.fill(data, fixed=FIXED, samples=0, width=5, tolerance=1e-9)
    np.testing.assert_allclose(iterated.v_mean, result.v_mean, atol=1e-7)
    assert "v_samples" not in iterated and iterated.attrs["sd_draws"] >= 96


def test_a_fixed_pattern_and_season_are_filled_with_honest_intervals():
    months = pd.date_range("2001-01-01", periods=48, freq="MS")
    data, truth = (array.assign_coords(time=months) for array in weather(shape=(5, 6), steps=48))
    rng = np.random.default_rng(1)
    season = np.cos(2 * np.pi * np.arange(48) / 12)[:, None, None]
    climate = 280 + rng.normal(0, 8, (5, 6)) + season * rng.uniform(2, 12, (5, 6))
    result = torchffbs.fill(data + climate, samples=0, width=30)
    errors = (result.v_mean - truth - climate).where(data.isnull())
    assert result.attrs["cell_means"] == 1
    assert np.sqrt((errors**2).mean()) < 0.75  # with the true mean and parameters it is about 0.5
    assert 0.84 < (np.abs(errors) < 1.645 * result.v_sd).sum() / errors.count() < 0.96


def test_held_out_values_never_reach_the_result():
    data, _ = weather(shape=(4, 5), steps=6)
    options = {
        "holdout": 0.2,
        "samples": 1,
        "fixed": {"smoothness": 0.5, "diffusion": 0, "velocity_x": 0, "velocity_y": 0},
    }
    first = torchffbs.fill(data, **options)
    hidden = hold_out(record_of(data), Settings(holdout=0.2)).reshape(data.shape)
    second = torchffbs.fill(data + 5 * hidden, **options)
    for name in first.drop_vars("v_filled"):  # which gives all measurements back
        np.testing.assert_array_equal(first[name], second[name])
    expected = np.sqrt(((first.v_mean - data).values[hidden] ** 2).mean())
    assert first.attrs["holdout_rmse"] == pytest.approx(expected) and second.attrs["holdout_rmse"] > 4
    assert first.attrs["smoothness"] == 0.5


def test_results_scale_with_the_data():
    data, _ = weather(shape=(4, 5), steps=6)
    fixed = {"smoothness": 0.5, "diffusion": 0, "velocity_x": 0, "velocity_y": 0}
    plain, tiny = (torchffbs.fill(data * scale, samples=0, fixed=fixed) for scale in (1, 1e-6))
    np.testing.assert_allclose(tiny.v_mean * 1e6, plain.v_mean, atol=1e-4)
    np.testing.assert_allclose(tiny.v_sd * 1e6, plain.v_sd, rtol=1e-3)


def test_a_single_image_and_a_single_station():
    data, truth = weather(shape=(20, 20), steps=1)
    image = torchffbs.fill(data.isel(time=0, drop=True), samples=1)
    points, seen = np.indices((20, 20)).reshape(2, -1).T, data.notnull().values.ravel()
    prior = np.exp(-cdist(points, points[seen]) / 3)
    kriged = prior @ np.linalg.solve(prior[seen] + 0.04 * np.eye(seen.sum()), data.values.ravel()[seen])
    assert (image.v_mean - truth[0]).std() < 1.1 * np.std(kriged - truth.values.ravel())
    data, truth = weather(shape=(1, 1), steps=40)
    station = torchffbs.fill(data, samples=1)
    assert np.sqrt(((station.v_mean - truth) ** 2).mean()) < 0.8 * truth.std()


def on_sphere(latitudes, longitudes):
    data, _ = weather(shape=(len(latitudes), len(longitudes)), steps=3)
    return data.rename(y="lat", x="lon").assign_coords(lat=latitudes, lon=longitudes)


@pytest.mark.parametrize(
    "axes", [(40 + 0.1 * np.arange(9), 179.7 + 0.1 * np.arange(10)), (np.linspace(-80, 80, 9), np.arange(0, 360, 36.0))]
)
def test_large_grids_on_the_sphere_are_exact_by_default(axes, monkeypatch):
    data = on_sphere(*axes)
    options = {"fixed": FIXED | {"lengthscale": 300 * (axes[0][1] - axes[0][0])}, "samples": 1}
    whole = torchffbs.fill(data, tolerance=None, **options)  # the default width holds all 90 cells
    monkeypatch.setattr(settings, "_MANY_PLACES", 0)
    narrow, approximate = (torchffbs.fill(data, width=8, **options, **more) for more in ({}, {"tolerance": None}))
    errors = [float((((x.v_mean - whole.v_mean) / whole.v_sd) ** 2).mean() ** 0.5) for x in (narrow, approximate)]
    assert errors[0] < 0.02 and errors[1] > 0.2
    assert (narrow.attrs["distance"], narrow.attrs["neighbours"]) == ("chordal", 30)
    assert "neighbours" not in torchffbs.fill(data, width=8, neighbours="all", **options).attrs


@pytest.mark.slow
def test_nothing_jumps_across_the_top_cuts():
    """Each cut is set against the parallel lines near it, inside one large gap."""
    side, fixed = 64, FIXED | {"lengthscale": 40.0, "noise_variance": 0.005}
    locations = torchffbs.grid_locations((side, side))
    kernel = torchffbs.Matern(1.0, 40.0)
    model = torchffbs.StateSpaceModel(
        locations, evolution=0.6, initial_covariance=kernel, innovation_covariance=0.64 * kernel, noise_variance=0.005
    )
    y = torchffbs.simulate(model, 4, generator=torch.Generator().manual_seed(0)).y.view(4, side, side).numpy()
    y[:3, 12:52, 12:52] = np.nan
    axes = {name: (name, np.arange(side), {"units": "km"}) for name in "yx"}
    data = xr.DataArray(y, {"time": pd.date_range("2001-01-01", periods=4), **axes}, ("time", "y", "x"), "v")

    def excess(field):
        """The root mean square jump across the cuts, over the largest across another line."""
        jumps = [np.diff(field.values[..., :3, 18:46, 18:46], 1, axis).swapaxes(axis, 0) for axis in (-2, -1)]
        sizes = np.sqrt([np.square(jump).reshape(27, -1).mean(1) for jump in jumps])
        return sizes[:, 12:15].max() / sizes[:, [*range(8, 12), *range(15, 19)]].max()

    exact, approximate = (
        torchffbs.fill(data, fixed=fixed, samples=8, width=50, **more) for more in ({}, {"tolerance": None})
    )
    for name in exact.drop_vars(["v_normal", "v_filled", "v_is_filled"]):  # chance alone gives up to about 1.1
        assert excess(exact[name]) < 1.15 < excess(approximate[name])


@pytest.mark.parametrize(("smoothness", "persistence"), [(0.5, 0.97), (1.5, 0.6)])
@pytest.mark.slow
def test_the_sd_is_within_a_tenth_of_the_dense_one(smoothness, persistence):
    data, _ = weather(shape=(32, 32), steps=5, missing=0)
    data = data.where(weather(shape=(32, 32), steps=5, seed=1)[1].rolling(x=5, y=5, min_periods=1).mean() > 0)
    fixed = FIXED | {
        "smoothness": smoothness,
        "persistence": persistence,
        "lengthscale": 10.0,
        "innovation_variance": 0.1,
    }
    y = data.values.reshape(5, -1)
    noise = np.where(np.isnan(y), np.inf, 0.04)
    problem = gaussian_problem(JointModel.of(model_of(fixed)), [record_of(data).domain], y, noise)
    true = torchffbs.dense.kalman_smoother(problem.model, problem.y).variance.sqrt().numpy()
    ratios = torchffbs.fill(data, fixed=fixed, samples=0, width=50).v_sd.values.reshape(5, -1) / true
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.1


def test_a_globe_with_transport_has_no_seam():
    data = on_sphere(np.linspace(-75, 75, 6), np.arange(0, 360, 45.0))
    fixed = FIXED | {"lengthscale": 5000.0, "velocity_x": 3000.0, "diffusion": 2e5}
    turned = torchffbs.fill(data.roll(lon=3), fixed=fixed, samples=0).v_mean
    np.testing.assert_allclose(turned, torchffbs.fill(data, fixed=fixed, samples=0).v_mean.roll(lon=3), atol=1e-8)


def test_forecasts_and_other_places_grow_uncertain():
    data, _ = weather()
    result = torchffbs.fill(data, fixed=FIXED | {"cell_means": 1}, forecast=3, at=np.array([[3.5, 2.5], [40, 40]]))
    spread = result.v_sd.mean(["y", "x"]).values
    assert len(spread) == 11 and spread[7] < spread[8] < spread[10]
    near, far = result.v_at_sd.values[:8].T
    assert (far > 1.5 * near).all()


def test_float32_and_low_memory_give_the_same_result(monkeypatch):
    data, _ = weather(steps=30)
    expected = torchffbs.fill(data, fixed=FIXED, samples=2)
    single = torchffbs.fill(data, fixed=FIXED, samples=2, dtype="float32")
    assert single.v_mean.dtype == np.float32
    np.testing.assert_allclose(single.v_samples, expected.v_samples, atol=1e-3)
    monkeypatch.setattr(memory, "available_memory", lambda: 0)
    assert memory.plan_memory(memory.JobSize(30, 42), settings.Settings())
    xr.testing.assert_allclose(torchffbs.fill(data, fixed=FIXED, samples=2), expected, atol=1e-12)


def test_a_job_too_large_is_refused_before_its_values_load(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**9)
    monkeypatch.setattr(memory_guard, "available_memory", lambda: 10**9)
    data = xr.DataArray(np.broadcast_to(np.inf, (500, 300, 300)), dims=("time", "y", "x"), name="v")
    with pytest.raises(ValueError, match=r"about [\d.]+ GB .* lower width="):
        torchffbs.fill(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"range": 3}}, "range is no parameter"),
        ({"fixed": {"noise_variance": 0}}, "must be positive"),
        ({"fixed": {"persistence": 2}}, "must lie in"),
        ({"fixed": FIXED | {"diffusion": 50}}, "too many cells"),
        ({"holdout": 1}, "holdout is 1"),
        ({"dtype": "float16"}, "dtype is float16"),
        ({"reuse": "nowhere.nc"}, "no file"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        torchffbs.fill(weather()[0], **options)


def test_parts_keep_to_their_budget_and_trial_gaps_are_the_datas_own():
    rng, points = np.random.default_rng(0), np.indices((100, 100)).reshape(2, -1).T.astype(float)
    values = np.where(points[:, 0] < rng.integers(30, 90, (40, 1)), 1.0, np.nan)
    steps, cells = choose_part(Domain.from_locations(points), [~np.isnan(values)], 30_000)
    assert 20_000 < values[steps, cells].size < 40_000 and np.ptp(points[cells], axis=0).min() > 50
    hidden = validation_gaps(~np.isnan(values), rng)
    assert not (hidden & np.isnan(values)).any()
    by_row = hidden.reshape(-1, 100)
    assert by_row[by_row.all(1)].sum() > 0.9 * hidden.sum()
