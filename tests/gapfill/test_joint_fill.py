"""One model of several variables, from Python."""

import pickle

import numpy as np
import pytest
import xarray as xr
from coupled_records import DAMP, HEAT, WEATHER, Coupled, distance, read_by

import torchffbs
from torchffbs import gapfill, scores
from torchffbs.errors import InputError
from torchffbs.gapfill.fitting.joint_specification import JointSpecification
from torchffbs.gapfill.model.bounds import Bounds
from torchffbs.gapfill.model.fixable import FIXABLE
from torchffbs.gapfill.tiles import large_mean, reading

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

DATA, TRUTH = WEATHER.record((8, 10), 20)
SMALL = DATA.isel(time=slice(6), y=slice(4), x=slice(6))
GIVEN = WEATHER.as_fitted()
FIXED = {name: [HEAT[name], DAMP[name]] for name in FIXABLE}
KINDS = ("mean", "sd", "median", "lower", "upper", "normal", "filled", "is_filled", "samples")
# Names that a file must change, or that look like two, and one that starts as another does.
ODD_NAMES = {"heat": "NH4+", "damp": "NH4+_a/b"}


@pytest.fixture(scope="module")
def model():
    return gapfill.fit(DATA.rename(ODD_NAMES), fit_width=10)


@pytest.fixture(scope="module")
def filled(model):
    return model.fill(SMALL.rename(ODD_NAMES), samples=2)


@pytest.fixture(scope="module")
def alone():
    return torchffbs.fill(DATA.damp, samples=0, fit_width=10)


def crps_in_gaps(result, name="damp"):
    """That of the sparse variable's field, where it was not measured."""
    gaps = DATA.damp.isnull().values
    mean, sd = (result[f"{name}_{kind}"].values[gaps] for kind in ("mean", "sd"))
    return float(scores.crps_gaussian(mean, sd, TRUTH.damp.values[gaps]))


@pytest.mark.slow
def test_a_negative_correlation_is_found_within_three_standard_errors(model):
    at_the_last_step = WEATHER.covariance(np.zeros((1, 2)), 50)[49::50, 49::50]
    true = at_the_last_step[0, 1] / np.sqrt(at_the_last_step.diagonal().prod())
    name = "NH4+_NH4+_a/b_correlation"
    assert abs(model.parameters[name] - true) < 3 * model.standard_errors[name] < 0.25
    assert name in repr(model)


@pytest.mark.slow
def test_a_dense_companion_helps_a_sparse_variable(model, alone):
    together = model.fill(DATA.rename(ODD_NAMES), samples=0)
    assert crps_in_gaps(together, "NH4+_a_b") < 0.95 * crps_in_gaps(alone)
    for name in ("NH4+", "NH4+_a_b"):
        assert together.attrs[f"{name}_validation_coverage_90"] == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
def test_a_companion_of_pure_noise_costs_under_two_percent(alone):
    noise = np.random.default_rng(1).normal(size=DATA.heat.shape)
    together = torchffbs.fill(DATA.assign(heat=0 * DATA.heat + noise), samples=0, fit_width=10)
    assert crps_in_gaps(together) < 1.02 * crps_in_gaps(alone)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("form", ["model.nc", "posterior.nc", "posterior.zarr", "pickle"])
def test_a_stored_model_fills_as_it_did(model, filled, tmp_path, form):
    data = SMALL.rename(ODD_NAMES)
    path = tmp_path / form
    if form == "pickle":
        loaded = pickle.loads(pickle.dumps(model))
    else:
        write = {"model.nc": model.save, "posterior.nc": filled.to_netcdf, "posterior.zarr": filled.to_zarr}[form]
        write(path)
        loaded = gapfill.load(path)
    xr.testing.assert_allclose(loaded.fill(data, samples=2), filled)
    if form == "model.nc":
        assert repr(loaded) == repr(model)
        xr.testing.assert_allclose(torchffbs.fill(data, reuse=path, samples=2), filled)


@pytest.mark.slow
def test_counts_beside_a_censored_variable_with_a_covariate_are_filled_as_by_fit_and_then_fill():
    rng = np.random.default_rng(0)
    truth = TRUTH.isel(time=slice(8), y=slice(5), x=slice(6))
    sun = truth.heat.copy(data=rng.normal(size=truth.heat.shape))
    people = xr.full_like(sun[0].drop_vars("time"), 20)
    rate = np.exp(truth.heat + 0.5 * sun)
    cases = rate.copy(data=rng.poisson(people.values * rate))
    rain = (DATA.damp.sel(truth.coords) - 8 * sun).clip(min=0)
    data = xr.Dataset({"cases": cases.where(DATA.heat.notnull()), "rain": rain, "people": people, "sun": sun})
    keys = {
        "likelihood": "poisson+gaussian",
        "exposure": "people+none",
        "bounds": "none+0:",
        "covariates": "sun",
        "fixed": {"smoothness": "1.5+0.5"},
        "fit_width": 8,
    }
    data = data.sel(truth.coords)
    result = torchffbs.fill(data, samples=2, **keys)
    xr.testing.assert_allclose(gapfill.fit(data, **keys).fill(data, samples=2), result)
    assert set(result.variables) == {"time", "y", "x", *(f"{name}_{k}" for name in ("cases", "rain") for k in KINDS)}
    assert (result.cases_upper % 1 == 0).all()
    assert result.rain_samples.min() == 0
    assert abs(result.cases_coefficients - 0.5) < 3 * result.cases_coefficient_errors
    assert abs(result.rain_coefficients + 8) < 3 * result.rain_coefficient_errors
    assert result.cases_rain_correlation < -0.3


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("transform", "log", ["log", "log"]),
        ("transform", "log+none", ["log", "none"]),
        ("transform", ["log", "none"], ["log", "none"]),
        ("transform", {"b": "log"}, ["auto", "log"]),
        ("bounds", "-5:+5", [Bounds(-5, 5)] * 2),
        ("bounds", (0, 9), [Bounds(0, 9)] * 2),
        ("bounds", "0:+none", [Bounds(0), Bounds()]),
        ("bounds", [(0, None), "auto"], [Bounds(0), None]),
        ("outlier_limit", "8", [8, 8]),
        ("outlier_limit", "0+8", [0, 8]),
        ("slope", "true+auto", [True, None]),
        ("fixed", {"noise_variance": "1e+1+4"}, [{"noise_variance": 10}, {"noise_variance": 4}]),
        ("fixed", {"noise_variance": "05"}, [{"noise_variance": 5}] * 2),
        ("fixed", {"noise_variance": {"b": 4}}, [{}, {"noise_variance": 4}]),
    ],
    ids=str,
)
def test_a_key_takes_one_value_for_all_or_one_for_each(key, value, expected):
    specification = JointSpecification.from_keys(["a", "b"], **{key: value})
    assert [getattr(own, key) for own in specification.each] == expected


@pytest.mark.parametrize(("value", "counts"), [("1y+7d", [2, 2]), ("7d+none", [1, 0]), ([["1y", "7d"], "7d"], [2, 1])])
def test_cycles_are_for_all_variables_unless_they_cannot_be(value, counts):
    assert [len(own.cycles) for own in JointSpecification.from_keys(["a", "b"], cycles=value).each] == counts


def test_each_variable_has_its_own_transform_and_its_own_stated_errors():
    """The errors are computed from a variable, and so have its name. It must be filled all the same."""
    data = SMALL.assign(heat=np.exp(SMALL.heat))
    fixed = {name: values for name, values in FIXED.items() if name != "noise_variance"}
    errors = {"damp": xr.full_like(SMALL.damp, 0.01).where(SMALL.x < 3, 5.0)}
    result = torchffbs.fill(data, transform="log+none", error_sd=errors, fixed=fixed, samples=2, fit_width=8)
    assert (result.heat_transform, result.damp_transform) == ("log", "none")
    assert result.heat_samples.min() > 0 > result.damp_samples.min()
    at_values = result.damp_sd.where(SMALL.damp.notnull())
    assert at_values[..., :3].max() < 0.02 and at_values[..., 3:].min() > 1


def test_other_places_and_forecasts_are_as_gaps_in_the_data():
    data = SMALL.copy(deep=True)
    for name in data:
        data[name][4:] = np.nan
        data[name][:, 2, 3] = np.nan
    expected = GIVEN.fill(data, samples=0)
    result = GIVEN.fill(data.isel(time=slice(4)), forecast=2, at=np.array([[3.0, 2.0]]), samples=0)
    for name in data:
        np.testing.assert_allclose(result[f"{name}_mean"], expected[f"{name}_mean"], atol=1e-6)
        np.testing.assert_allclose(result[f"{name}_at_mean"][:, 0], expected[f"{name}_mean"][:, 2, 3], atol=1e-6)
        np.testing.assert_allclose(result[f"{name}_at_sd"][:, 0], expected[f"{name}_sd"][:, 2, 3], rtol=0.1)


def test_each_variable_has_its_own_values_held_out_and_scored():
    data = DATA.isel(time=slice(10), y=slice(5))
    result = GIVEN.fill(data, holdout=0.3, samples=0)
    for name, parameters in WEATHER.parameters.items():
        assert result.attrs[f"{name}_holdout_values"] == round(0.3 * int(data[name].count()))
        assert 1 < result.attrs[f"{name}_holdout_rmse"] / parameters["noise_variance"] ** 0.5 < 3.5
        assert result.attrs[f"{name}_holdout_coverage_90"] == pytest.approx(0.9, abs=0.1)


def test_the_librarys_smoother_gives_the_same_means():
    problem = GIVEN.state_space(SMALL)
    means = problem.to_array(torchffbs.dense.kalman_smoother(problem.model, problem.y))
    xr.testing.assert_allclose(means, GIVEN.fill(SMALL, samples=0)[["heat_mean", "damp_mean"]], atol=1e-6)


def test_a_model_finds_its_variables_by_name_or_else_by_their_order():
    expected = GIVEN.fill(SMALL, samples=0)
    xr.testing.assert_allclose(GIVEN.fill(SMALL[["damp", "heat"]].assign(other=SMALL.heat), samples=0), expected)
    renamed = GIVEN.fill(SMALL.rename(heat="z", damp="a"), samples=0)
    np.testing.assert_allclose(renamed.a_mean, expected.damp_mean)
    with pytest.raises(InputError, match=r"fitted to heat, damp; give variable=heat\+damp"):
        GIVEN.fill(SMALL.heat)


@pytest.mark.slow
def test_tiles_take_variables_whose_axes_are_in_different_orders(client):
    data = DATA.isel(time=slice(6), y=slice(4))
    data["damp"] = data.damp.transpose("x", "time", "y")
    whole = GIVEN.fill(data, samples=1, forecast=1)
    tiled = GIVEN.fill(data, samples=1, forecast=1, tile=5)
    assert tiled.tiles == 2
    assert {name: array.dims for name, array in tiled.items()} == {name: array.dims for name, array in whole.items()}
    assert distance(tiled, whole, "heat") < 0.02 and distance(tiled, whole, "damp") < 0.02


@pytest.mark.slow
def test_a_record_of_many_blocks_has_its_places_constants_and_its_offsets(client, monkeypatch):
    places = {"place_lengthscale": 2.0, "place_nugget": 0.4}
    parameters = {"heat": HEAT | places | {"place_variance": 2.0}, "damp": DAMP | places | {"place_variance": 100.0}}
    coupled = Coupled(parameters, {"main": -0.8, "place": 0.7})
    data, truth = coupled.record((4, 12), 10)
    data["heat"] = read_by(truth.heat, offsets={"A": 0.0, "B": 1.5}, noise_sd=[0.2, 0.2])
    data.damp[..., 8:] = np.nan  # where its constants lean on the other's
    keys = {"sensor": "platform:A", "samples": 4}
    whole = coupled.as_fitted().fill(data, **keys)

    monkeypatch.setattr(reading, "BLOCK_SIZE", 479)
    monkeypatch.setattr(reading, "_BLOCK_SIDE", 6)
    monkeypatch.setattr(large_mean, "_LEAST_SIDE", 6)
    monkeypatch.setattr(large_mean, "_RUN", 10)  # so that the places' constants are found from all steps
    tiled = coupled.as_fitted().fill(data, tile=12, **keys)
    assert whole.heat_sensor_offset_errors[1] < tiled.heat_sensor_offset_errors[1] < 0.1  # the sketch has fewer values
    assert abs(tiled.heat_sensor_offsets[1] - 1.5) < 3 * tiled.heat_sensor_offset_errors[1]
    for name in data:
        assert distance(tiled, whole, name) < 0.15
        assert float((tiled[f"{name}_sd"] / whole[f"{name}_sd"]).mean()) == pytest.approx(1, abs=0.06)
        errors = (tiled[f"{name}_samples"] - tiled[f"{name}_mean"]) / whole[f"{name}_sd"]
        assert float(errors.std()) == pytest.approx(1, abs=0.15)


TWO_INSTRUMENTS = read_by(SMALL.heat, offsets={"A": 0.0, "B": 1.0}, noise_sd=[0.1, 0.1])


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (SMALL, {"variable": "heat+heat"}, "heat is given twice"),
        (SMALL, {"variable": "heat+wind"}, "no variable wind; it has heat, damp"),
        (SMALL.rename(damp="heat_at"), {}, "heat and heat_at would collide"),
        (SMALL.rename(damp="heat_slow"), {}, "heat and heat_slow would collide"),
        (SMALL.rename(damp="heat_sin"), {"transform": "angle+none"}, "heat and heat_sin would collide"),
        (SMALL.rename(heat="a/b", damp="a_b"), {}, "a/b and a_b would collide"),
        (SMALL.assign(damp=SMALL.damp.rename(x="east")), {}, "heat and damp are on different grids"),
        (SMALL.assign(damp=SMALL.damp * np.nan), {}, "damp is missing everywhere"),
        (SMALL.assign(damp=SMALL.damp * np.nan), {"tile": 4}, "damp is missing everywhere"),
        (xr.Dataset({f"v{k}": SMALL.heat for k in range(13)}), {}, "13 variables, and one model takes at most 12"),
        (TWO_INSTRUMENTS, {"sensor": "platform:C"}, "instrument C is not in the data.*A, B"),
        (SMALL, {"sensor": (SMALL.x + 6 * SMALL.y).rename("buoy")}, "buoy names 2. instruments.*the limit is 16"),
        (SMALL, {"transform": "log+none+log"}, "has 3 values for 2 variables"),
        (SMALL, {"transform": {"wind": "log"}}, "transform names wind, but the variables are heat, damp"),
        (SMALL, {"transform": "none+log"}, "damp: transform=log needs values that are not negative"),
        (SMALL, {"likelihood": "gaussian+poisson"}, "damp: .* is not a count"),
        (SMALL, {"likelihood": "gaussian+poisson", "tile": 4}, "damp: .* is not a count"),
    ],
)
def test_a_mistake_gets_one_line_before_any_fit(client, monkeypatch, data, keys, message):
    monkeypatch.setattr("torchffbs.gapfill.fitting.fit.select_model", lambda *_, **__: pytest.fail("a fit began"))
    with pytest.raises(InputError, match=rf"\A[^\n]*{message}[^\n]*\Z"):
        torchffbs.fill(data, **keys)
