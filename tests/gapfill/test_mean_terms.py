"""The gap filler finds the terms that a record's mean has, and no others, and knows how well it knows them."""

import numpy as np
import pytest
import xarray as xr
from gappy_fields import gappy_field
from station_records import WEATHER, rms, standard_errors, stations

import torchffbs
from torchffbs import InputError, gapfill
from torchffbs.gapfill.model.cycles import Cycle, parse_cycles

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

QUICK = {"samples": 0, "fit_width": 12, "transform": "none"}


def without(data, hidden):
    gaps = np.zeros(data.shape, bool)
    gaps[hidden] = True
    return data.where(~gaps), gaps


def assert_near(attributes, name, truth):
    assert abs(attributes[name] - truth) < 3 * attributes[f"{name}_error"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_plain_weather_has_no_slope_and_no_cycle_and_a_forecast_returns_to_normal(seed):
    made = stations(6, 250, seed=seed, weather=WEATHER | {"persistence": 0.8, "innovation_variance": 0.36})
    result = torchffbs.fill(made.measured(-5 + made.offsets(2)), forecast=100, **QUICK)
    assert (result.cycles, result.wander_variance) == ("none", 0) and "slope" not in result.attrs
    np.testing.assert_allclose(result.v_mean[-1], result.v_normal[-1], atol=0.02)
    np.testing.assert_allclose(result.v_sd[[-50, -1]], 1.03, rtol=0.22)


@pytest.mark.parametrize("slope", [-0.4, 3.0])
@pytest.mark.slow
def test_a_steady_change_goes_on_in_a_forecast(slope):
    made = stations(5, 150, freq="MS")
    truth = slope * made.days[:, None] / 365.25 + 2 * made.wave(365.25) + made.offsets(1)
    result = torchffbs.fill(made.measured(truth)[:120], forecast=30, **QUICK)
    assert_near(result.attrs, "slope", slope)
    assert result.cycles == "1y" and abs(result.cycle_amplitudes - 2) < 3 * result.cycle_amplitude_errors
    assert rms((result.v_normal - truth)[120:]) < 0.4


@pytest.mark.slow
def test_a_wandering_level_is_no_slope_and_its_forecast_spreads():
    made = stations(3, 1500, seed=1)
    result = torchffbs.fill(made.measured(made.rng.normal(0, 0.7, (1500, 1)).cumsum(axis=0)), forecast=200, **QUICK)
    assert result.cycles == "none" and "slope" not in result.attrs
    assert float(result.v_sd[-1].mean()) == pytest.approx(0.7 * 200**0.5, rel=0.3)


@pytest.mark.parametrize("offset", [-9.0, 300.0])
@pytest.mark.slow
def test_a_late_station_keeps_its_offset(offset):
    made = stations(8, 200, seed=2)
    truth = made.offsets(0.5) + offset * (np.arange(8) == 3) + made.weather
    data, gaps = without(made.array(truth + made.noise), np.s_[:180, 3])
    result = torchffbs.fill(data, **QUICK)
    assert result.outliers == 0 and rms((result.v_mean.values - truth)[gaps]) < 0.85
    assert 0.75 < rms(standard_errors(result, truth, gaps)) < 1.3


@pytest.mark.slow
def test_under_two_years_show_the_yearly_cycle_of_each_station():
    made = stations(6, 75, freq="7D", seed=3)
    truth = (-8 + made.offsets(3)) * made.wave(365.25, phase=1.0) + made.weather
    data, gaps = without(made.array(truth + made.noise), np.s_[30:42])
    result = torchffbs.fill(data, **QUICK)
    assert result.cycles == "1y" and rms((result.v_mean.values - truth)[gaps]) < 1.5


@pytest.mark.parametrize(("freq", "period", "label"), [("h", 12.42 / 24, "12.4"), ("D", 7, "7d"), ("D", 29.53, "29.")])
@pytest.mark.slow
def test_a_cycle_of_any_period_is_found_and_named(freq, period, label):
    made = stations(4, 400, freq=freq)
    truth = 6 * made.wave(period, phase=made.points[:, 0] / 200) + made.weather
    data, gaps = without(made.array(truth + made.noise), np.s_[200:260])
    result = torchffbs.fill(data, **QUICK)
    assert result.cycles.startswith(label) and "+" not in result.cycles
    assert rms((result.v_mean.values - truth)[gaps]) < 1.4


@pytest.mark.slow
def test_seasons_that_cancel_between_two_halves_are_found():
    made = stations(10, 72, freq="MS")
    north = made.points[:, 0] - made.points[:, 0].mean()
    truth = north / 5 * made.wave(365.25)
    result = torchffbs.fill(made.measured(truth)[:60], forecast=12, **QUICK)
    assert result.cycles == "1y" and rms((result.v_normal - truth)[60:]) < 0.5


def test_the_keys_force_and_forbid_terms():
    made = stations(3, 60)
    data = made.measured(4 * made.wave(7) + made.days[:, None] / 5)
    keys = QUICK | {"fixed": {"smoothness": 0.5}}
    none = torchffbs.fill(data, cycles="none", slope=False, **keys)
    assert none.cycles == "none" and "slope" not in none.attrs
    given = torchffbs.fill(made.measured(0), cycles="10d+1w", slope="true", **keys)
    assert given.cycles == "10d+7d" and (given.cycle_amplitudes < 3 * given.cycle_amplitude_errors).all()
    assert_near(given.attrs, "slope", 0)
    numbered = torchffbs.fill(data.assign_coords(time=2 * np.arange(60)), cycles=14, **keys)
    assert numbered.cycles == "14"
    assert_near(numbered.attrs, "slope", 0.1)


def test_periods_are_read_in_any_unit_and_written_as_they_are_read():
    cycles = parse_cycles("1y+6mo+0.3333y+2 weeks+12.42h+90min+30s")
    assert [cycle.length for cycle in cycles[3:]] == pytest.approx([14, 0.5175, 1 / 16, 1 / 2880])
    assert cycles[:3] == (Cycle(1, "y"), Cycle(0.5, "y"), Cycle(1 / 3, "y"))
    assert [cycle.label for cycle in cycles] == ["1y", "0.5y", "0.3333y", "14d", "12.42h", "1.5h", "0.5min"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cycles": "yearly"}, "cycles is 'yearly'; give auto, none, or positive periods"),
        ({"cycles": "1y+"}, "cycles is"),
        ({"cycles": "0d"}, "positive periods"),
        ({"cycles": "-7d"}, "positive periods"),
        ({"cycles": "7"}, "has no unit"),
        ({"cycles": "12h"}, "shorter than two of the data's steps"),
        ({"slope": "steep"}, "slope is 'steep'; it must be auto, true or false"),
        ({"fixed": {"wander_variance": -1}}, "must lie in"),
        ({"fixed": {"cell_means": 0, "place_variance": 1}}, "leave one out"),
    ],
)
def test_a_bad_key_gets_one_line(keys, message):
    with pytest.raises(InputError, match=rf"\A[^\n]*{message}[^\n]*\Z"):
        torchffbs.fill(stations(3, 10).measured(0), **keys)


def test_terms_in_time_need_times():
    data = stations(12, 10).measured(0)
    with pytest.raises(InputError, match="needs dates"):
        torchffbs.fill(data.assign_coords(time=np.arange(10)), cycles="1y")
    with pytest.raises(InputError, match="slope=true needs more than one time step"):
        torchffbs.fill(data[:1], slope=True)


@pytest.mark.slow
def test_a_covariate_takes_in_no_regional_pattern_and_may_be_called_slope():
    made = stations(25, 40, seed=4)
    height = made.points[:, 0] / 30 + made.rng.normal(0, 0.4, 25)
    data = made.measured(-2 * height + made.points[:, 0] / 20 + made.days[:, None] / 5)
    model = gapfill.fit(data, covariates={"slope": data.x.copy(data=height)}, fit_width=12, transform="none")
    found = model.fill(data, covariates={"slope": data.x.copy(data=height)}, samples=0).attrs
    assert abs(found["coefficients"] + 2) < 3 * found["coefficient_errors"] < 0.6
    assert_near(found, "slope", 73)
    rows = [line.split()[:2] for line in str(model).splitlines()]
    assert ["mean", "slope"] in rows and ["covariate", "slope"] in rows
    assert (model.parameters["slope"], model.standard_errors["slope"]) == (found["slope"], found["slope_error"])


@pytest.mark.slow
def test_the_new_variances_can_be_fixed_and_leave_the_fields_free():
    made = stations(6, 70)
    fixed = {"place_variance": 2.5, "wander_variance": 0.01, "drift_variance": 0.2, "own_noise_spread": 0.3}
    found = torchffbs.fill(np.exp(made.measured(0)), fixed=fixed, samples=0, fit_width=12).attrs
    assert {name: found[name] for name in fixed} == fixed
    assert (found["transform"], found["cell_means"]) == ("log", 1)
    found = torchffbs.fill(made.measured(made.offsets(5)), fixed={"place_variance": 0}, **QUICK).attrs
    assert found["cell_means"] == 0


@pytest.mark.parametrize("kind", ["scale", "noise"])
@pytest.mark.slow
def test_each_station_has_intervals_of_its_own_width(kind):
    made = stations(10, 500, seed=5)
    factors = np.array([2.2, 0.5, *np.ones(8)])
    measured = factors * made.weather + made.noise if kind == "scale" else made.weather + factors**2 * made.noise
    data, gaps = without(made.array(measured), np.s_[300:, :2])
    result = torchffbs.fill(data, **QUICK)
    is_inside = ((result.v_lower <= measured) & (measured <= result.v_upper)).values
    assert result.attrs[f"own_{kind}_spread"] > 0.2
    np.testing.assert_allclose(is_inside[gaps].reshape(-1, 2).mean(axis=0), 0.9, atol=0.065)


@pytest.mark.slow
def test_a_stations_slow_drift_is_found():
    made = stations(8, 1500, seed=6)
    drift = stations(
        8, 1500, seed=7, weather=WEATHER | {"lengthscale": 0.01, "persistence": 0.995, "innovation_variance": 0.01}
    )
    found = torchffbs.fill(made.measured(0.2 * drift.weather), **QUICK).attrs
    assert found["drift_variance"] == pytest.approx(0.04, rel=0.5) and found["drift_persistence"] > 0.98
    assert torchffbs.fill(made.measured(0), **QUICK).drift_variance == 0


@pytest.mark.slow
def test_intervals_of_a_coefficient_the_slope_and_a_total_cover():
    """Over 24 records, each set of errors in sds has a root mean square within three of its standard errors of one."""
    errors = []
    for seed in range(24):
        made = stations(6, 48, freq="MS", seed=seed)
        wind = made.array(made.rng.normal(size=made.weather.shape))
        truth = made.offsets(1) + 1.5 * made.days[:, None] / 365.25 + 0.5 * wind.values + made.weather
        data, gaps = without(made.array(truth + made.noise), np.s_[20:36, :3])
        keys = QUICK | {"samples": 100, "fit_width": 10, "fixed": {"smoothness": 0.5}}
        result = torchffbs.fill(data, covariates={"wind": wind}, slope=True, **keys)
        totals = result.v_samples.values[:, gaps].sum(axis=1)
        errors.append(
            [
                (result.coefficients - 0.5) / result.coefficient_errors,
                (result.slope - 1.5) / result.slope_error,
                (totals.mean() - truth[gaps].sum()) / totals.std(),
            ]
        )
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), 1, atol=3 / 48**0.5)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
@pytest.mark.slow
def test_counts_keep_their_season_and_their_cover_through_a_year_long_gap(likelihood):
    made = stations(12, 208, freq="7D", seed=8)
    rate = np.exp(np.linspace(0, 5.3, 12) + made.wave(365.25) + 0.3 * made.weather)
    counts = made.rng.poisson(rate * (made.rng.gamma(8, 1 / 8, rate.shape) if likelihood != "poisson" else 1))
    data, gaps = without(made.array(counts.astype(float)), np.s_[100:152, ::2])
    result = torchffbs.fill(data, likelihood=likelihood, samples=0, fit_width=12)
    assert result.cycles == "1y" and rms(np.log(result.v_mean.values / rate)[gaps]) < 0.3
    low, high, counts = result.v_lower.values[gaps], result.v_upper.values[gaps], counts[gaps]
    assert np.mean((low < counts) & (counts < high)) < 0.92 and np.mean((low <= counts) & (counts <= high)) > 0.88
    assert result.validation_coverage_90_with_ties == pytest.approx(0.9, abs=0.03)


@pytest.mark.slow
def test_each_cell_of_a_grid_keeps_its_own_season():
    data, truth, *_, rng = gappy_field((12, 12), 104, WEATHER | {"lengthscale": 4.0})
    weeks = xr.date_range("2001-01-01", periods=104, freq="7D")
    normal = rng.normal(0, 3, (12, 12)) + rng.normal(4, 2, (12, 12)) * np.cos(np.arange(104) / 8.305)[:, None, None]
    result = torchffbs.fill((data + normal).assign_coords(time=weeks), forecast=26, **QUICK)
    assert result.cycles == "1y" and rms(result.v_normal[:104] - normal) < 0.4
    assert 0.9 < rms(standard_errors(result.isel(time=slice(104)), (truth + normal).values, data.isnull().values)) < 1.1
