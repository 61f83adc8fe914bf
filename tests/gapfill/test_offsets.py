"""Instruments with offsets and noise of their own, from Python."""

import numpy as np
import pytest
import xarray as xr
from coupled_records import HEAT, WEATHER, distance, read_by
from gappy_fields import gappy_field

import torchffbs
from torchffbs import gapfill
from torchffbs.errors import DataWarning, InputError
from torchffbs.gapfill.model.fixable import FIXABLE

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

TRUTH = 15 + gappy_field((5, 6), 24, HEAT).truth
READINGS = read_by(TRUTH, offsets={"A": 0.0, "B": 1.5, "C": -2.0}, noise_sd=[0.1, 0.4, 0.2])
EARLIER = READINGS.isel(time=slice(16))
LATER = READINGS.isel(time=slice(16, None))
FIXED = {name: HEAT[name] for name in FIXABLE}


@pytest.fixture(scope="module")
def model():
    return gapfill.fit(EARLIER.sel(platform=["A", "B"]), sensor="platform:A", fit_width=10)


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("instruments") / "model.nc"
    model.save(path)
    return path


def offset_of(name, result):
    """An instrument's offset, and its standard error."""
    position = result.sensor_names.split("+").index(name)
    return result.sensor_offsets[position], result.sensor_offset_errors[position]


def errors_in_sds(result, truth=TRUTH):
    return (result.v_mean - truth) / result.v_sd


@pytest.mark.parametrize(
    ("name", "true", "most_error"),
    [("offset_B", 1.5, 0.05), ("noise_variance_A", 0.01, 0.01), ("noise_variance_B", 0.16, 0.04)],
)
def test_offsets_and_noise_are_found_within_three_standard_errors(model, name, true, most_error):
    assert abs(model.parameters[name] - true) < 3 * model.standard_errors[name] < 3 * most_error
    assert model.parameters["offset_A"] == 0


def test_by_default_the_results_are_what_the_average_would_read():
    result = torchffbs.fill(EARLIER, sensor="platform", fixed=FIXED, samples=0, fit_width=10)
    average = (0 + 1.5 - 2) / 3
    assert float((result.v_mean - TRUTH).mean()) == pytest.approx(average, abs=0.03)
    np.testing.assert_allclose(result.sensor_offsets, np.array([0, 1.5, -2]) - average, atol=0.05)
    assert result.v_mean.dims == TRUTH.dims


@pytest.mark.parametrize("data", [EARLIER, LATER], ids=["the same times", "later"])
def test_a_saved_model_gives_a_new_instrument_a_new_offset(saved, data):
    result = gapfill.load(saved).fill(data, samples=0)
    offset, error = offset_of("C", result)
    assert abs(offset + 2) < 3 * error < 0.15
    assert result.sensor_reference == "A"
    assert float(np.square(errors_in_sds(result)).mean()) < 1.5


@pytest.mark.parametrize("data", [EARLIER, LATER], ids=["the same times", "later"])
def test_data_without_the_trusted_instrument_are_put_on_its_scale(model, saved, data):
    only_b = data.sel(platform=["B"])
    result = model.fill(only_b, samples=0)
    assert abs(float((result.v_mean - TRUTH).mean())) < 0.15
    xr.testing.assert_allclose(model.fill(only_b, sensor="platform:A", samples=0), result)
    xr.testing.assert_allclose(torchffbs.fill(only_b, sensor="platform:A", reuse=saved, samples=0), result)


def test_a_model_keeps_its_reference(model):
    with pytest.raises(InputError, match="gives what A would read, and not B"):
        model.fill(LATER, sensor="platform:B")
    with pytest.raises(InputError, match=r"fitted with platform.*pass it in sensor="):
        model.fill(TRUTH)


def test_values_that_are_held_out_are_predicted_as_their_own_instrument_reads(model):
    data = READINGS.sel(platform=["A", "B"])
    result = model.fill(data, holdout=0.3, samples=0)
    assert result.holdout_values == round(0.3 * int(data.count()))
    assert result.holdout_rmse < 0.5  # with the offset left in, it would be over 1
    assert result.holdout_coverage_90 == pytest.approx(0.9, abs=0.05)


def test_an_instrument_that_never_overlaps_gets_a_note_and_wide_intervals():
    data = READINGS.sel(platform=["A", "C"])
    is_early = data.time < data.time[12]
    keys = {"sensor": "platform:A", "fixed": FIXED, "samples": 50, "fit_width": 10}
    with pytest.warns(DataWarning, match="C never overlaps A in time, so its offset is poorly known"):
        result = torchffbs.fill(data.where(is_early == (data.platform == "A")), **keys)
    offset, error = offset_of("C", result)
    assert error > 0.2 and abs(offset + 2) < 3 * error

    late = result.sel(time=~is_early)
    assert float(late.v_sd.min()) > 0.9 * error
    assert float(((late.v_lower < TRUTH) & (late.v_upper > TRUTH)).mean()) > 0.85
    assert float(late.v_samples.mean(["time", "y", "x"]).std()) == pytest.approx(error, rel=0.35)
    assert "poorly known" not in torchffbs.fill(data, **keys).attrs.get("comment", "")


def test_a_variable_without_the_instruments_axis_has_no_offsets():
    data, truth = WEATHER.record((4, 5), 6)
    data["damp"] = read_by(truth.damp, offsets={"A": 0.0, "B": 30.0}, noise_sd=[2.0, 2.0])
    result = WEATHER.as_fitted().fill(data, sensor="platform:A", samples=0)
    assert abs(result.damp_sensor_offsets[1] - 30) < 3 * result.damp_sensor_offset_errors[1]
    assert "heat_sensor" not in result.attrs


@pytest.mark.slow
def test_tiles_give_what_the_whole_solve_gives(model):
    data = LATER.copy()
    data[1, 3, 2, 2] = 90
    whole = model.fill(data, samples=0)
    with pytest.warns(DataWarning, match="1 value is left out as an outlier.*: 90 on 2001-01-20 at x 2, y 2"):
        tiled = model.fill(data, samples=0, window=4)
    assert tiled.windows == 2 and distance(tiled, whole, "v") < 0.03
    np.testing.assert_allclose(tiled.sensor_offsets, whole.sensor_offsets, atol=1e-6)
