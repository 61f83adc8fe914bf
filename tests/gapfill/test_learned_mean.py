"""A stored model remembers its mean, and starts from it on data from other times."""

import numpy as np
import pytest
import xarray as xr
from station_records import rms, stations

import torchffbs
from torchffbs import InputError, gapfill
from torchffbs.gapfill.tiles import large_mean, reading

pytestmark = [pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning"), pytest.mark.slow]

MADE = stations(20, 230)
OFFSETS = MADE.points[:, 0] / 10 + 12 * (np.arange(20) == 3)
TRUTH = OFFSETS + 3 * MADE.wave(7) + MADE.days[:, None] / 20 + MADE.weather
DATA = MADE.array(TRUTH + MADE.noise)
IS_SILENT = DATA.station == 3


@pytest.fixture(scope="module")
def model():
    return gapfill.fit(DATA[20:200].where(DATA.station != 19), fit_width=12, transform="none")


@pytest.mark.parametrize("days", [slice(210, 211), slice(200, 230), slice(0, 10)], ids=["a day", "later", "earlier"])
def test_a_silent_station_keeps_its_offset(model, days):
    result = model.fill(DATA[days].where(~IS_SILENT), samples=0)
    errors = (result.v_mean - TRUTH[days])[:, 3]
    assert rms(errors) < 1 and result.v_sd[:, 3].max() < 0.8


def test_a_forecast_from_one_new_day_has_the_cycle_and_the_slope(model):
    result = model.fill(DATA[205:207], samples=0, forecast=23)
    assert rms((result.v_normal - (TRUTH - MADE.weather)[205:])[:, :19]) < 0.7


def test_a_new_place_leans_on_its_neighbours_that_are_absent(model):
    result = model.fill(DATA[200:, :3], samples=0, at=MADE.points[19:])
    assert abs(float((result.v_at_normal[:, 0] - (TRUTH - MADE.weather)[200:, 19]).mean())) < 3
    at_the_odd_one = model.fill(DATA[200:, :3], samples=0, at=MADE.points[3:4]).v_at_normal[:, 0]
    assert rms(at_the_odd_one - (TRUTH - MADE.weather)[200:, 3]) < 0.5


def test_where_the_times_overlap_nothing_is_remembered(model):
    result = model.fill(DATA[199:].where(~IS_SILENT), samples=0)
    assert rms((result.v_mean - TRUTH[199:])[:, 3]) > 8 and result.v_sd[:, 3].min() > 1.5


def test_what_was_learned_gives_way_if_the_data_refute_it(model):
    later = DATA[200:].copy()
    later[10:20] = np.nan
    plain, shifted = (model.fill(later + shift, samples=0) for shift in (0, 40))
    assert np.abs(shifted.v_mean - 40 - plain.v_mean).max() < 0.7


@pytest.mark.parametrize("form", ["model.nc", "posterior.nc", "posterior.zarr"])
def test_every_stored_form_remembers_and_hands_on(model, form, tmp_path):
    """The station is not even among the data of the step between."""
    path = tmp_path / form
    if form == "model.nc":
        model.save(path)
    else:
        between = model.fill(DATA[200:210].drop_isel(station=3), samples=0)
        between.to_netcdf(path) if form == "posterior.nc" else between.to_zarr(path, zarr_format=2)
    new_days = DATA[220:].where(~IS_SILENT)
    result = torchffbs.fill(new_days, reuse=path, samples=0)
    xr.testing.assert_equal(result, gapfill.load(path).fill(new_days, samples=0))
    assert rms((result.v_mean - TRUTH[220:])[:, 3]) < 1 and result.torchffbs_format_version == 3


def test_a_large_record_learns_and_remembers_in_tiles(monkeypatch):
    monkeypatch.setattr(reading, "BLOCK_SIZE", 1500)
    monkeypatch.setattr(large_mean, "_LEAST_SIDE", 3)
    keys = {"fixed": {"smoothness": 0.5}, "fit_width": 12}
    model = gapfill.fit(DATA[:120], window=60, **keys)
    result = model.fill(DATA[120:].where(~IS_SILENT), window=60, samples=30)
    assert rms((result.v_mean - TRUTH[120:])[:, 3]) < 1
    assert float((result.v_samples.std("sample") / result.v_sd).mean()) == pytest.approx(1, abs=0.05)


def test_other_keys_choose_the_mean_again(model, tmp_path):
    model.save(tmp_path / "model.nc")
    found = torchffbs.fill(DATA, reuse=tmp_path / "model.nc", slope=False, samples=0).attrs
    assert "slope" not in found and found["lengthscale"] == model.parameters["lengthscale"]


def test_a_model_with_cycles_fills_an_image_without_a_time(model, tmp_path):
    model.fill(DATA.isel(time=210, drop=True), samples=0).to_netcdf(tmp_path / "image.nc")
    assert "slope" not in gapfill.load(tmp_path / "image.nc").parameters


@pytest.mark.parametrize("name", ["learned_mean", "mean_form"])
@pytest.mark.parametrize(
    "damage", [lambda text: text[:-9], lambda text: text.replace("eA", "AA", 1).replace("7.0", "")]
)
def test_a_damaged_mean_is_refused(model, tmp_path, name, damage):
    model.save(tmp_path / "model.nc")
    stored = xr.load_dataset(tmp_path / "model.nc")
    stored.assign_attrs({name: damage(stored.attrs[name])}).to_netcdf(tmp_path / "damaged.nc")
    with pytest.raises(InputError, match="is damaged"):
        gapfill.load(tmp_path / "damaged.nc")
