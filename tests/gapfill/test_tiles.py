"""Tiles and windows give the posterior of the whole record."""

import gc

import dask.array
import numpy as np
import pytest
import xarray as xr
from gappy_fields import (
    SUM,
    conditioned,
    gappy_field,
    grid_points,
    model_of,
    on_grid,
    path_covariance,
    shared_draw,
)
from scipy import stats

import torchffbs
from torchffbs.errors import DataWarning, InputError
from torchffbs.files.loading.observations import Observations
from torchffbs.gapfill import from_arrays
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.seeds import uniform_at
from torchffbs.gapfill.model.components import LocalField
from torchffbs.gapfill.model.fixable import FIXABLE
from torchffbs.gapfill.model.spectral_sampler import SpectralSampler
from torchffbs.gapfill.tiles import large_mean, reading, workers
from torchffbs.gapfill.tiles.tiling import tiles_of

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

ONE = {name: SUM[name] for name in FIXABLE} | {"persistence": 0.6, "initial_variance": 0.75, "lengthscale": 4.0}
WEATHER = SUM | ONE | {"slow_variance": 0.0}
LOCAL = {"local_variance": 0.6, "local_lengthscale": 5.0, "local_persistence": 0.99, "local_nugget": 0.7}


def as_result(path, parameters):
    """A file that `reuse` takes this whole model from."""
    extra = {"model_noise_variance": parameters["noise_variance"], "transform": "none", "torchffbs_format_version": 2}
    xr.Dataset(attrs=parameters | extra).to_netcdf(path / "earlier.nc")
    return path / "earlier.nc"


def distance(tiled, whole, name="v"):
    """The rms difference of the means, in sds."""
    return float(np.sqrt((((tiled[f"{name}_mean"] - whole[f"{name}_mean"]) / whole[f"{name}_sd"]) ** 2).mean()))


def test_hashed_numbers_are_uniform_and_independent():
    numbers = uniform_at((0, 1), np.arange(200), np.arange(300))
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 0.01
    others = (np.roll(numbers, 1, 0), np.roll(numbers, 1, 1), uniform_at((0, 2), np.arange(200), np.arange(300)))
    assert all(abs(np.corrcoef(numbers.ravel(), other.ravel())[0, 1]) < 0.015 for other in others)
    np.testing.assert_array_equal(uniform_at((0, 1), np.array([7]), np.array([9, 2])), numbers[[7]][:, [9, 2]])


@pytest.mark.parametrize(("smoothness", "dimensions", "nugget"), [(0.5, 2, 0.0), (1.5, 3, 0.0), (2.5, 2, 0.3)])
def test_waves_have_the_models_variogram_at_every_scale(smoothness, dimensions, nugget):
    field = LocalField(lengthscale=300.0, smoothness=smoothness, variance=0.48, nugget=nugget)
    lags, waves = np.array([0, 1, 10, 100, 1000.0]), SpectralSampler(0, 1.0, 1e4)
    points = 6000 + lags[:, None] * np.ones(dimensions) / dimensions**0.5
    draws = np.concatenate([shared_draw(waves, field, points, range(96), draw)[1:] for draw in range(40)])
    r = lags[1:] * (2 * smoothness) ** 0.5 / 300
    correlation = (1 - nugget) * np.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[smoothness]
    variogram = np.mean((draws[:, 1:] - draws[:, :1]) ** 2, 0) / 2
    np.testing.assert_allclose(variogram, 0.48 * (1 - correlation), rtol=0.08)


@pytest.mark.parametrize("persistence", [0.0, -0.5, 0.9, 1.0])
def test_a_later_window_starts_where_the_path_has_got_to(persistence):
    field, points = model_of(SUM | {"persistence": persistence, "level_variance": 0.3}).main, grid_points((2, 3))
    state, *innovations = shared_draw(SpectralSampler(0, 1.0, 9.0), field, points, range(110), draw=1)
    for innovation in innovations[:100]:
        state = persistence * state + innovation
    later = shared_draw(SpectralSampler(0, 1.0, 9.0), field, points[3:], range(100, 110), draw=1)
    np.testing.assert_allclose(later, np.vstack([state, innovations[100:]])[:, 3:], atol=5e-3)


@pytest.mark.slow
def test_tiles_and_windows_give_the_dense_posterior(client, tmp_path):
    """The gap lies across the corner where four tiles and two windows meet."""
    parameters = SUM | LOCAL | {"aspect": 2.0, "angle": 30.0, "level_variance": 0.1, "initial_variance": 2.0}
    points, steps, count = grid_points((4, 12)), 6, 150
    y = gappy_field((4, 12), steps, parameters).data.values
    y[2:4, 1:, 4:8] = np.nan
    result = torchffbs.fill(on_grid(y, (4, 12)), reuse=as_result(tmp_path, parameters), tile=6, window=3, samples=count)
    mean, covariance = conditioned(path_covariance(points, steps, parameters), y)
    sd = np.sqrt(covariance.diagonal())
    assert (result.tiles, result.windows) == (2, 2)
    assert np.abs((result.v_mean.values.ravel() - mean) / sd).max() < 0.05
    np.testing.assert_allclose(result.v_sd.values.ravel(), sd, rtol=0.12)
    # Whitening shows any fault of the joint distribution: across an edge, independent draws would be far too rough.
    white = np.linalg.solve(np.linalg.cholesky(covariance), (result.v_samples.values.reshape(count, -1) - mean).T)
    assert white.var() == pytest.approx(1, abs=0.03)
    assert np.square(white).mean(1).max() < 1.6


@pytest.mark.parametrize("velocity", [0.0, 700.0])
@pytest.mark.slow
def test_tiles_join_round_the_globe_and_at_the_poles(client, velocity):
    axes = {"time": np.arange(3), "lat": np.linspace(-90, 90, 9), "lon": np.arange(0, 360, 10.0)}
    _, lat, lon = np.radians(np.meshgrid(*axes.values(), indexing="ij"))
    values = np.cos(lat) * np.sin(2 * lon) + np.sin(lat) + 0.1 * np.random.default_rng(0).normal(size=lat.shape)
    values[..., 16:21] = np.nan  # across the date line, where the lattice is cut
    data = xr.DataArray(values, axes, name="v")
    given = {"fixed": ONE | {"lengthscale": 4000.0, "velocity_x": velocity}, "samples": 12}
    whole, tiled = torchffbs.fill(data, **given), torchffbs.fill(data, tile=9, **given)
    assert tiled.tiles == 4 and distance(tiled, whole) < 0.05
    assert (tiled.v_samples.isel(lat=[0, -1]).std("lon") < 1e-12).all()
    jumps = [np.square(r.v_samples.sel(lon=180) - r.v_samples.sel(lon=170))[..., 1:-1].mean() for r in (tiled, whole)]
    assert jumps[0] / jumps[1] == pytest.approx(1, abs=0.35)


def test_a_crowded_tile_gets_a_narrower_margin_and_keeps_its_core():
    field = Observations.from_xarray(on_grid(np.arange(900.0)[None], (30, 30)))
    wide, narrow = (
        tiles_of(
            Domain.from_locations(field.locations, field.grid),
            side=10,
            margin=5.0,
            outskirts=4.0,
            fits=lambda c, m=most: len(c) <= m,
        )
        for most in (900, 200)
    )
    assert max(len(tile.indices) for tile in wide) > 400 and max(len(tile.indices) for tile in narrow) <= 200
    np.testing.assert_array_equal(np.sort(np.concatenate([t.indices[t.weights == 1] for t in narrow])), np.arange(900))


def sea(steps=8):
    return gappy_field((8, 30), steps, WEATHER).data


def with_land_and_a_forecast():
    data = sea().where(lambda a: (a.x < 12) | (a.y < 4)).drop_isel(time=[3, 4])
    return data.isel(y=slice(None, None, -1)).transpose("x", "time", "y"), {"mask": "observed", "forecast": 2}


def with_errors_and_a_logarithm():
    data = np.exp(sea())
    return data, {
        "transform": "log",
        "error_sd": data.fillna(1) * (0.1 + data.x / 100),
        "fixed": ONE | {"noise_variance": 0.2},
    }


def with_covariates_and_a_spike():
    data = sea() + 2 * (height := np.sin(sea().x * sea().y))
    data[4, 3, 14] = 40
    return data, {"covariates": {"height": height}, "outlier_limit": 8}


def with_cell_means():
    data = sea(12) + 3 * np.sin(sea().x / 2)
    return data.where((data.x != 15) | (data.y > 3)), {"fixed": ONE | {"cell_means": 1}}


def with_counts():
    data, people = sea(), 50 + sea().x
    counts = np.random.default_rng(0).poisson(np.exp(data.fillna(0)) * people)
    return data.copy(data=counts).where(data.notnull()), {"likelihood": "poisson", "exposure": people}


def at_scattered_stations():
    points = np.random.default_rng(1).uniform(0, 1, (200, 2)) * [40, 8]
    return gappy_field(points, 8, WEATHER).data, {"tile": 9}


def of_one_image():
    return sea().isel(time=0, drop=True), {"dtype": "float32"}


def of_one_station():
    return gappy_field(np.zeros((1, 2)), 60, WEATHER).data, {"window": 20}


@pytest.mark.parametrize(
    "make",
    [
        with_land_and_a_forecast,
        with_errors_and_a_logarithm,
        with_covariates_and_a_spike,
        with_cell_means,
        with_counts,
        at_scattered_stations,
        of_one_image,
        of_one_station,
    ],
)
@pytest.mark.slow
def test_tiles_give_what_the_whole_solve_gives(client, make):
    data, keys = make()
    data = data.rename("v")
    keys = {"fixed": ONE, "samples": 2, "tile": 15, "window": 4, "width": 40} | keys
    whole, tiled = torchffbs.fill(data, **keys | {"tile": None, "window": None}), torchffbs.fill(data, **keys)
    assert tiled.tiles * tiled.windows > 1 and distance(tiled, whole) < (0.1 if make is with_counts else 0.02)
    assert float((tiled.v_sd / whole.v_sd).mean()) == pytest.approx(1, abs=0.03)
    xr.testing.assert_identical(*(result.isnull().drop_attrs() for result in (tiled, whole)))
    assert all((tiled[name].attrs, tiled[name].dtype) == (x.attrs, x.dtype) for name, x in whole.variables.items())
    for name in set(whole.attrs) - {"iterations", "residual", "sd_draws", "width", "learned_mean"}:
        expected = whole.attrs[name]
        assert tiled.attrs[name] == (expected if isinstance(expected, str) else pytest.approx(expected, rel=0.02)), name


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("keys", [{"likelihood": "poisson"}, {"transform": "sqrt", "outlier_limit": 8}])
@pytest.mark.slow
def test_pieces_without_any_data_are_the_prior(client, monkeypatch, keys):
    monkeypatch.setattr(reading, "_BLOCK_SIDE", 15)
    data = np.round(np.exp(1 + sea(4))).where(lambda a: a.x < 4)
    keys = keys | {"fixed": ONE | {"lengthscale": 0.5, "persistence": 0.0}, "samples": 1, "width": 20}
    whole, tiled = torchffbs.fill(data, **keys), torchffbs.fill(data, tile=10, **keys)
    for name in ("v_mean", "v_sd"):
        np.testing.assert_allclose(tiled[name][..., 20:], whole[name][..., 20:], rtol=0.02)


@pytest.mark.slow
def test_a_record_of_many_blocks_is_fitted_on_samples(client, monkeypatch):
    pattern = 3 * np.sin(np.arange(30) / 2) + np.arange(40)[:, None, None] / 10
    data = sea(40) + pattern
    data[7, 3, 14], data[..., 29] = 40, np.nan
    keys = {"fixed": {"smoothness": 0.5, "velocity_x": 0, "velocity_y": 0}, "samples": 4, "width": 30, "fit_width": 10}
    whole = torchffbs.fill(data, **keys)
    monkeypatch.setattr(reading, "BLOCK_SIZE", 4000)
    monkeypatch.setattr(reading, "_BLOCK_SIDE", 15)
    monkeypatch.setattr(large_mean, "_LEAST_SIDE", 15)
    with pytest.warns(DataWarning, match="1 value is left out as an outlier.*: 40 on 2001-01-08 at x 14, y 3"):
        tiled = torchffbs.fill(data, window=20, **keys)
    assert tiled.cell_means == 1 and tiled.lengthscale == pytest.approx(whole.lengthscale, rel=0.1)
    assert distance(tiled, whole) < 0.15
    never_seen = ((tiled.v_samples - tiled.v_mean) / whole.v_sd).isel(x=29)
    assert 0.6 < float(never_seen.std()) < 1.4


@pytest.mark.slow
def test_held_out_values_are_hidden_from_every_tile_and_scored_once(client):
    data = sea()
    one, many = (torchffbs.fill(data, fixed=ONE, holdout=0.2, samples=0, tile=size, window=size) for size in (30, 6))
    assert many.holdout_values == one.holdout_values == pytest.approx(0.2 * int(data.count()), rel=0.15)
    assert many.holdout_rmse == pytest.approx(one.holdout_rmse, rel=0.01) and one.holdout_rmse > 0.3
    assert (one.work, one.largest_disagreement) == (1, 0) and many.work > 2 and 0 < many.largest_disagreement < 0.5


@pytest.mark.slow
def test_a_dask_array_is_read_in_parts_by_the_active_client(client, monkeypatch):
    data, keys = sea(), {"fixed": ONE, "samples": 1}
    lazy = data.chunk(time=2).persist()
    result = torchffbs.fill(lazy, **keys)
    assert isinstance(result.v_mean.data, np.ndarray) and result.tiles == 1
    monkeypatch.setattr(from_arrays, "available_memory", lambda: result.nbytes)
    too_large = torchffbs.fill(lazy, **keys)
    assert isinstance(too_large.v_mean.data, dask.array.Array)
    gc.collect()  # the result alone must keep its chunks on the workers
    xr.testing.assert_identical(too_large.load(), result)
    assert distance(result, torchffbs.fill(data, **keys)) < 1e-3
    assert "tiles" in torchffbs.fill(lazy, at=np.array([[0.5, 0.5]]), **keys).attrs


def test_without_a_client_tiles_are_solved_in_this_process():
    data, keys = sea(2), {"fixed": ONE, "samples": 1}
    whole, tiled = torchffbs.fill(data.chunk(time=1), **keys), torchffbs.fill(data, tile=15, **keys)
    assert "tiles" not in whole.attrs and isinstance(tiled.v_samples.data, np.ndarray) and distance(tiled, whole) < 0.02


@pytest.mark.slow
def test_default_sizes_and_margins_follow_the_memory_the_model_and_the_gaps(client, monkeypatch):
    data, keys = sea().chunk(), {"samples": 0, "width": 20}
    brief = torchffbs.fill(data, fixed=ONE | {"persistence": 0.0, "lengthscale": 1.0}, **keys)
    lasting, cloudy = (torchffbs.fill(x, fixed=ONE, **keys) for x in (data, data.where(data.x % 29 < 20)))
    assert brief.window_margin == 0 < lasting.window_margin
    assert brief.tile_margin < lasting.tile_margin < cloudy.tile_margin
    monkeypatch.setattr(workers.Workers, "of", lambda client, device: workers.Workers(client, memory=1.001e9))
    small = torchffbs.fill(data, fixed=ONE, **keys)
    assert small.tiles * small.windows > 1 and small.work <= 2.5
    with pytest.raises(InputError, match=r"fit in the 1.0 GB.*lower tile="):
        torchffbs.fill(data, fixed=ONE, tile=30, window=8, **keys)


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda a: a.fillna(-999), {}, "give missing=-999"),
        (lambda a: a * np.nan, {}, "missing everywhere"),
        (lambda a: a * 0 + 3, {}, "constant, at 3"),
        (lambda a: a, {"mask": np.zeros((8, 30))}, "leaves out every cell"),
        (lambda a: a, {"likelihood": "poisson"}, "2001-01-01 at x ., y 0 is not a count"),
        (lambda a: a, {"covariates": {"c": sea().x * 0}}, "covariate c is constant"),
        (lambda a: a, {"at": "grid:none"}, "at=grid:CELLS"),
        (lambda a: a, {"window": 0}, "window"),
    ],
)
def test_bad_input_is_refused_in_tiles_too(client, change, keys, message):
    with pytest.raises(InputError, match=message):
        torchffbs.fill(change(sea(2)), fixed=ONE, tile=15, **keys)
