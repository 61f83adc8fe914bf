"""Directions, which are filled through their sines and cosines."""

import numpy as np
import pytest
import xarray as xr
from coupled_records import HEAT, read_by
from gappy_fields import gappy_field

import torchffbs
from torchffbs import gapfill
from torchffbs.errors import DataWarning
from torchffbs.gapfill.model.fixable import FIXABLE

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

MADE = gappy_field((6, 8), 16, HEAT, missing=0.4)
# A wind that veers by 25 degrees about north, and that is measured to 5 degrees.
TRUTH = 25 * MADE.truth % 360
MEASURED = TRUTH.copy(data=25 * MADE.measured.reshape(TRUTH.shape) % 360)
IN_GAPS = MADE.data.isnull().values
WIND = MEASURED.where(~IN_GAPS).rename("wind_direction").assign_attrs(units="degrees")
SMALL = WIND.isel(time=slice(6), y=slice(4))
FIXED = {name: HEAT[name] for name in FIXABLE} | {"innovation_variance": 0.05, "initial_variance": 0.1}
FIXED |= {"noise_variance": 25.0}
KEYS = {"fixed": FIXED, "samples": 0, "fit_width": 8}


def turned(angles, others):
    """`angles - others` in degrees, by the shorter way round."""
    return np.degrees(np.angle(np.exp(1j * np.radians(np.asarray(angles) - np.asarray(others)))))


@pytest.fixture(scope="module")
def model():
    with pytest.warns(DataWarning, match="looks like an angle, and is filled as one"):
        return gapfill.fit(WIND, fit_width=10)


@pytest.fixture(scope="module")
def filled(model):
    return model.fill(WIND, samples=100)


@pytest.mark.slow
def test_a_wind_that_veers_round_north_is_filled_near_north(filled):
    assert 0.3 < float((TRUTH > 180).mean()) < 0.7
    assert np.abs(turned(filled.wind_direction_mean, TRUTH)).max() < 30
    for kind in ("mean", "median", "normal", "samples"):
        angles = filled[f"wind_direction_{kind}"]
        assert angles.min() >= 0 and angles.max() < 360
    assert filled.transform == "angle" and filled.wind_direction_mean.units == "degrees"


@pytest.mark.slow
def test_the_intervals_cover_and_the_draws_agree_with_the_sd(filled):
    lower = filled.wind_direction_lower
    is_inside = (MEASURED - lower) % 360 < filled.wind_direction_upper - lower
    assert is_inside.values[IN_GAPS].mean() == pytest.approx(0.9, abs=0.05)

    mean, sd = filled.wind_direction_mean.values, filled.wind_direction_sd.values
    assert (turned(mean, TRUTH) / sd)[IN_GAPS].std() == pytest.approx(1, abs=0.2)
    assert (turned(filled.wind_direction_samples, mean) / sd).std() == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_held_out_angles_are_scored_by_the_shorter_way_round(model):
    result = model.fill(WIND, holdout=0.3, samples=0)
    assert 5 < result.holdout_rmse < 11
    assert result.holdout_coverage_90 == pytest.approx(0.9, abs=0.07)


@pytest.mark.slow
def test_a_stored_model_knows_its_angle_whatever_the_data_are_called(model, tmp_path):
    expected = model.fill(SMALL, samples=0)
    expected.to_netcdf(tmp_path / "posterior.nc")
    result = gapfill.load(tmp_path / "posterior.nc").fill(SMALL.rename("v").drop_attrs(deep=False), samples=0)
    np.testing.assert_allclose(result.v_mean, expected.wind_direction_mean)


@pytest.mark.slow
def test_radians_about_zero_give_the_same_directions(model):
    in_radians = SMALL.copy(data=np.radians(turned(SMALL, 0))).assign_attrs(units="rad")
    expected = model.fill(SMALL, samples=0)
    result = model.fill(in_radians, samples=0)
    np.testing.assert_allclose(
        np.degrees(result.wind_direction_mean), turned(expected.wind_direction_mean, 0), atol=1e-6
    )
    np.testing.assert_allclose(np.degrees(result.wind_direction_sd), expected.wind_direction_sd)


@pytest.mark.slow
def test_tiles_give_what_the_whole_solve_gives(model):
    whole = model.fill(SMALL, samples=0)
    tiled = model.fill(SMALL, samples=4, tile=4)
    sd = whole.wind_direction_sd.values
    assert tiled.tiles == 2
    assert (turned(tiled.wind_direction_mean, whole.wind_direction_mean) / sd).std() < 0.03
    assert (turned(tiled.wind_direction_samples, whole.wind_direction_mean) / sd).std() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_the_library_gets_the_sine_and_the_cosine(model):
    problem = model.state_space(SMALL)
    means = problem.to_array(torchffbs.dense.kalman_smoother(problem.model, problem.y))
    angles = np.degrees(np.arctan2(means.wind_direction_sin_mean, means.wind_direction_cos_mean))
    assert np.abs(turned(angles, model.fill(SMALL, samples=0).wind_direction_mean)).max() < 0.05


def test_a_fixed_noise_variance_is_in_squared_degrees():
    result = torchffbs.fill(SMALL, transform="angle", **KEYS)
    at_values = result.wind_direction_sd.values[SMALL.notnull().values]
    assert 2 < np.median(at_values) < 5


def test_values_within_a_step_are_averaged_round_the_circle():
    pairs = xr.concat([SMALL.time[:3], SMALL.time[:3] + np.timedelta64(6, "h")], "time").sortby("time")
    either_side = xr.DataArray([340.0, 10.0] * 3, {"time": pairs.values})
    data = (either_side + SMALL.x + 0 * SMALL.y).rename("v")
    result = torchffbs.fill(data, transform="angle", time_step="1d", **KEYS)
    assert np.abs(turned(result.v_mean, (355 + data.x + 0 * data.y).values[None])).max() < 2


def test_vanes_get_a_note_that_their_offsets_are_no_rotation():
    vanes = read_by(TRUTH.isel(time=slice(6), y=slice(4)), {"A": 0, "B": 20}, noise_sd=(5, 5)) % 360
    with pytest.warns(DataWarning, match="undoes a turned vane only under a steady wind"):
        torchffbs.fill(vanes, transform="angle", sensor="platform", **KEYS)


def test_the_guess_can_be_overruled_and_is_never_dropped_in_silence():
    overruled = torchffbs.fill(SMALL, transform="none", samples=0, fit_width=8)
    assert overruled.transform == "none" and "angle" not in overruled.attrs.get("comment", "")
    assert (abs(overruled.wind_direction_mean - 180) < 90).any()
    with pytest.warns(DataWarning, match="looks like an angle, but .*give transform=angle"):
        torchffbs.fill(SMALL, **KEYS)
