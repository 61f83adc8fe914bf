"""Bounds that the user gives, and those that are guessed."""

import numpy as np
import pytest
import xarray as xr
from gappy_fields import SUM, gappy_field, record_of
from scipy import stats

import torchffbs
from torchffbs.errors import InputError
from torchffbs.gapfill.fitting.families import candidate_transforms
from torchffbs.gapfill.fitting.guessed_bounds import guess_bounds
from torchffbs.gapfill.fitting.quantities import Kind, Quantity
from torchffbs.gapfill.model.bounds import Bounds
from torchffbs.gapfill.model.transforms import Transform

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

QUICK = {"samples": 10, "fit_width": 8}
Z = stats.norm.ppf((np.arange(500) + 0.5) / 500)
SYMMETRIC = 9.5 + 3 * Z
SKEWED = np.exp(Z)
RAIN = np.round(8 * np.maximum(Z, 0) ** 2, 1)
HUMID = 100 * stats.norm.cdf(1.2 + 0.5 * Z)


def stations(change, name="v"):
    """A small record with gaps, whose values are a function of a field of unit variance."""
    points = np.random.default_rng(1).uniform(0, 6, (8, 2))
    field = gappy_field(points, 25, SUM | {"slow_variance": 0.5}).data
    return change(field - field.mean()).rename(name)


def extremes(result):
    arrays = [array for name, array in result.items() if not name.endswith(("_sd", "_filled"))]
    return min(float(array.min()) for array in arrays), max(float(array.max()) for array in arrays)


@pytest.mark.parametrize(
    ("key", "lower", "upper"),
    [
        ("-1.8:", -1.8, np.inf),
        (":100", -np.inf, 100),
        (" 0 : 8 ", 0, 8),
        ("1e-3:0.30000000000000004", 0.001, 0.1 + 0.2),
        ("None", -np.inf, np.inf),
        ((None, 5), -np.inf, 5),
        ([0, np.inf], 0, np.inf),
        (np.array([-2.0, 2.0]), -2, 2),
    ],
)
def test_the_key_is_read_and_written_back(key, lower, upper):
    bounds = Bounds.from_key(key)
    assert bounds == Bounds(lower, upper)
    assert Bounds.from_key(str(bounds)) == bounds


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *[({"bounds": bad}, "no range of numbers") for bad in ("abc", "1", "nan:", "", "0:1:2", 1, None, (0, "a"))],
        *[({"bounds": bad}, "lower end first") for bad in ("5:1", "2:2", "inf:", (3, -3))],
        ({"bounds": "0:9", "likelihood": "poisson"}, "bounds of its own"),
        ({"bounds": "50:"}, "leaves out most of the values"),
        ({"bounds": ":-0.5"}, "leaves out most of the values"),
        ({"bounds": "-9:", "transform": "logit"}, "give both"),
        ({"bounds": ":9", "transform": "log"}, "not negative.*bounds=LOW:HIGH"),
        ({"bounds": "none", "transform": "sqrt"}, "leave out bounds=none"),
    ],
)
def test_bad_bounds_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        torchffbs.fill(stations(lambda z: z), **keys)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("sqrt", np.sqrt(3)), ("log", np.log(3.5)), ("logit", np.log(3.5 / 7.5)), ("none", 1.0)],
)
def test_a_transform_measures_from_its_lower_bound(name, expected):
    transform = Transform(name, lower=-2.0, upper=8.0, offset=0.0 if name == "sqrt" else 0.5)
    y = np.array([1.0, -1.5, 7.0])
    assert transform.to_scale(y)[0] == pytest.approx(expected)
    np.testing.assert_allclose(transform.to_units(transform.to_scale(y)), y)
    difference = transform.to_scale(y + 1e-6) - transform.to_scale(y - 1e-6)
    np.testing.assert_allclose(transform.slope(y), difference / 2e-6, rtol=1e-6)


def test_a_value_that_float32_moved_off_its_bound_is_censored():
    data = stations(lambda z: np.maximum(z - 1.5, -1.8).astype(np.float32))
    evidence = Transform(lower=-1.8).evidence(record_of(data))
    assert np.count_nonzero(~evidence.is_exact) == (data == np.float32(-1.8)).sum() > 0


@pytest.mark.parametrize(
    ("bounds", "keys"),
    [
        ((-0.7, None), {"transform": "log"}),
        ((None, 0.7), {}),
        ((-0.7, 0.7), {"transform": "none"}),
        ((-0.7, 0.7), {"fixed": {"smoothness": 0.5}}),
        ((-0.7, 0.7), {"window": 15}),
    ],
)
def test_nothing_leaves_given_bounds(bounds, keys):
    result = torchffbs.fill(stations(lambda z: z.clip(*bounds)), bounds=bounds, **keys, **QUICK)
    for extreme, bound in zip(extremes(result), bounds, strict=True):
        assert extreme == bound or bound is None
    assert "bounds=" not in result.attrs.get("comment", "")


def test_values_beyond_given_bounds_count_as_at_them_and_are_named():
    at_bound = stations(lambda z: z.clip(-0.7))
    at_bound[3, 2] = at_bound[9, 5] = -0.7
    beyond = at_bound.copy()
    beyond[3, 2] = -0.9
    beyond[9, 5] = -1.25
    expected, found = (torchffbs.fill(data, bounds="-0.7:", transform="none", **QUICK) for data in (at_bound, beyond))
    xr.testing.assert_allclose(found.drop_vars("v_filled"), expected.drop_vars("v_filled"))
    assert found.v_filled[9, 5] == -1.25
    assert "2 values lie beyond bounds=-0.7:" in found.attrs["comment"]
    assert "-1.25 on 2001-01-10" in found.attrs["comment"]


def test_a_stored_model_keeps_given_bounds_whatever_the_new_values(tmp_path):
    data = stations(lambda z: z.clip(-0.7))
    path = tmp_path / "model.nc"
    torchffbs.gapfill.fit(data, bounds="-0.7:", transform="none", fit_width=8).save(path)
    for result in (torchffbs.gapfill.load(path).fill(data - 1), torchffbs.fill(data - 9, reuse=path)):
        assert extremes(result)[0] == -0.7
        assert result.attrs["given_bounds"] == "-0.7:"
    assert extremes(torchffbs.fill(data, reuse=path, bounds="-0.5:1")) == (-0.5, 1)
    assert extremes(torchffbs.fill(data, reuse=path, bounds="none"))[0] < -0.7


def test_other_bounds_may_not_change_the_scale_of_a_stored_model(tmp_path):
    data = stations(np.exp)
    path = tmp_path / "model.nc"
    torchffbs.gapfill.fit(data, transform="log", fit_width=8).save(path)
    assert extremes(torchffbs.fill(data, reuse=path, bounds="0:3"))[1] == 3
    with pytest.raises(InputError, match="would change its scale"):
        torchffbs.fill(data, reuse=path, bounds="-1:")


def test_a_guessed_bound_is_printed_and_outlasts_a_stray_but_not_a_crowd():
    rain = stations(lambda z: 5 * z.clip(0), name="rain")
    rain[4, 1] = -0.1
    model = torchffbs.gapfill.fit(rain, fit_width=8)
    result = model.fill(rain)
    assert result.attrs["transform"] == "none"
    assert extremes(result)[0] == 0
    assert "assumed to be at least 0; if that is wrong, fit with bounds=" in result.attrs["comment"]
    assert "-0.1 on 2001-01-05" in result.attrs["comment"]
    assert "dropped" in model.fill(rain - 2).attrs["comment"]


NAMES = {
    Kind.SIGNED: "tmin|TMAX|t2m|T_2M|analysed_sst|airTemp|Lufttemperatur|Température|Температура|气温|u10|v_wind|"
    "eastward_wind|sea_level|rain_anomaly|log_chl|snow temperature|x;°C|x;deg C|x;℃|no2_change;ppb|humidity_bias;%",
    Kind.AMOUNT: "rain|PRCP|Niederschlag|precipitación|wind_speed|PM2.5|pm10|NO2|x;µg/m³|x;mg m^-3|TN;mg/L|"
    "precipitation_flux|specific_humidity|humidity;g/kg|cloud_base;m|ozone level",
    Kind.SHARE: "RH|rh2m|relative_humidity|Luftfeuchte;%|Humidité|humedad|cloud_cover|tcc|sea_ice_concentration",
    Kind.UNKNOWN: "value|v|x;m|attempts|terrain|grain|template",
}


@pytest.mark.parametrize("kind", NAMES)
def test_names_and_units_show_the_kind_of_quantity(kind):
    for label in NAMES[kind].split("|"):
        name, _, units = label.partition(";")
        assert Quantity.from_names([name], units).kind is kind, label


def test_attributes_name_a_variable_too():
    data = xr.DataArray([1.0], name="var167", attrs={"long_name": "2 metre temperature"})
    assert Quantity.of(data).kind is Kind.SIGNED


@pytest.mark.parametrize(
    ("name", "units", "values", "expected"),
    [
        ("value", "", SYMMETRIC, "none"),
        ("value", "", np.round(SYMMETRIC), "none"),
        ("value", "", SKEWED, "0:"),
        ("value", "", 300 + SKEWED, "none"),
        ("value", "", SKEWED - 0.1, "none"),
        ("value", "", RAIN, "0:"),
        ("value", "", [*np.full(900, -1e-6), 1, 2, 3], "0:"),
        ("value", "", np.tile(np.maximum(Z + 2.4, 0), 4), "0:"),
        ("value", "", [*RAIN, -0.1], "0:"),
        ("value", "", [*RAIN, *-RAIN[::5]], "none"),
        ("value", "", HUMID, "0:100"),
        ("value", "", HUMID / 100, "0:1"),
        ("value", "mm", [-1e-9, 3, 8], "0:"),
        ("value", "mm", [-1, 3, 8], "none"),
        ("value", "m", [0, 1e-4, 0.95], "0:"),
        ("value", "m", [0.2, 1 + 1e-7, 1 + 1e-7], "0:1"),
        ("value", "%", [60, 70, 90], "0:100"),
        ("value", "%", 95 + 3 * Z, "none"),
        ("value", "ppb", [5, 70, 100, 100], "0:"),
        ("value", "K", [280, 290, 300], "none"),
        ("tmin", "", SKEWED, "none"),
        ("tmax", "", [60, 70, 100, 100], "none"),
        ("water_temp", "", RAIN, "0:"),
        ("wind", "", SYMMETRIC, "0:"),
        ("wind", "", [*SYMMETRIC, -4], "0:"),
        ("wind", "", Z, "none"),
        ("rh", "", 5 * SYMMETRIC, "0:100"),
        ("rh", "", SYMMETRIC / 25, "0:1"),
        ("rh", "%", np.minimum(HUMID + 6, 102), "0:100"),
        ("rh", "%", 1.3 * HUMID, "0:"),
        ("snow_cover", "", [*np.zeros(5000), 0.5, 20, 70], "0:100"),
        ("cloud", "", np.arange(90) % 9, "0:8"),
        ("n", "okta", [1, 3, 6], "0:8"),
    ],
)
def test_names_units_and_shape_all_speak_in_a_guess(name, units, values, expected):
    quantity = Quantity.from_names([name], units)
    values = np.array(values, float)
    assert str(guess_bounds(quantity, values)) == expected
    assert candidate_transforms("none", values, quantity) == [Transform()]
