"""Every form of `sensor` gives each instrument its own values, whole and in parts."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_data import read, refused, saved, small_grid, small_table, written

from torchffbs.base import memory_guard
from torchffbs.files.instruments import MOST_INSTRUMENTS, InstrumentNames
from torchffbs.files.loading.observations import Observations
from torchffbs.files.loading.outline import Outline
from torchffbs.files.reading import ReadOptions, open_array, open_data, open_variables
from torchffbs.files.source import Source

GRID = small_grid()
STEP_OF_TIME = [0, 1, 2, 4, 5]
# Two instruments see the same times and cells. They agree exactly on the first day, which makes no copies.
BOTH = xr.concat([GRID, GRID.where(GRID.time == GRID.time[0], GRID.values[::-1] + 1)], "platform")
BOTH = BOTH.assign_coords(platform=["A", "B"])
# Each value is that of one instrument.
IS_B = xr.DataArray(np.random.default_rng(1).random(GRID.shape) < 0.4, GRID.coords)
CODES = {"flag_values": [0, 7, 3, 4], "flag_meanings": "no_data A B unused"}


def on_steps(data):
    """A `(platform, time, lat, lon)` array as `(T, L, n)`."""
    values = np.full((6, data.sizes["platform"], 20), np.nan)
    values[STEP_OF_TIME] = data.transpose("time", "platform", "lat", "lon").values.reshape(5, -1, 20)
    return values


def split_by(is_b):
    return xr.concat([GRID.where(~is_b), GRID.where(is_b)], "platform")


def rows(data=BOTH):
    return data.to_dataframe().reset_index()


def table(frame, folder):
    return [written(folder, frame.to_csv(index=False))]


def file_for_each_day(folder, label):
    parts = [label(BOTH[[side], day]) for side in (1, 0) for day in range(5)]
    return [saved(part, folder, f"{number}.nc") for number, part in enumerate(parts)]


def as_attribute(data):
    return data.squeeze("platform", drop=True).to_dataset().assign_attrs(platform=str(data.platform.item()))


def files_with_their_own_codes(folder):
    first = xr.Dataset({"temp": GRID, "platform": xr.where(IS_B, 3, 7).assign_attrs(CODES)})
    second = xr.Dataset({"temp": GRID, "platform": xr.where(IS_B, 7, 3)})
    second["platform"].attrs = {"flag_values": [3, 7], "flag_meanings": "A B"}
    return [saved(first.isel(time=[0, 1]), folder, "1.nc"), saved(second.isel(time=[2, 3, 4]), folder, "2.nc")]


def points(folder):
    frame = rows()
    records = xr.Dataset({name: ("obs", frame[name].to_numpy()) for name in frame}, attrs={"featureType": "point"})
    records["platform"] = ("obs", np.where(frame.platform == "A", 7, 3), CODES)
    return [saved(records, folder)]


def labelled(labels, folder):
    return [saved(xr.Dataset({"temp": GRID, "platform": labels}), folder)]


def end_to_end():
    return xr.concat([BOTH[1], BOTH[0]], "time", coords="different", compat="equals")


BY_TIME, BY_PLACE = IS_B[:, 0, 0].drop_vars(["lat", "lon"]), IS_B[0].drop_vars("time")
FORMS = {
    "table": (BOTH, lambda folder: table(rows().sample(frac=1, random_state=0), folder)),
    "points": (BOTH, points),
    "dimension": (BOTH, lambda folder: [saved(BOTH.transpose("time", "lat", "platform", "lon"), folder)]),
    "dimension in two files": (
        BOTH,
        lambda folder: [saved(BOTH[:, :2], folder, "1.nc"), saved(BOTH[:, 2:], folder, "2.nc")],
    ),
    "repeated times": (BOTH, lambda folder: [saved(end_to_end(), folder)]),
    "attribute": (BOTH, lambda folder: file_for_each_day(folder, as_attribute)),
    "scalar in each file": (BOTH, lambda folder: file_for_each_day(folder, lambda data: data[0])),
    "dimension in each file": (BOTH, lambda folder: file_for_each_day(folder, lambda data: data)),
    "codes": (split_by(IS_B), lambda folder: labelled(xr.where(IS_B, 3, 7).assign_attrs(CODES).T, folder)),
    "codes of each file": (split_by(IS_B), files_with_their_own_codes),
    "text in time": (split_by(BY_TIME), lambda folder: labelled(xr.where(BY_TIME, "B", "A"), folder)),
    "bytes in space": (split_by(BY_PLACE), lambda folder: labelled(xr.where(BY_PLACE, b"B ", b"A"), folder)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_keeps_the_instruments_apart(form, tmp_path):
    by_instrument, write = FORMS[form]
    expected = on_steps(by_instrument)
    source = open_data(write(tmp_path), ReadOptions(sensor="platform:b"))
    assert source.instruments == InstrumentNames("platform", ("A", "B"), "B")

    whole = Observations.from_source(source)
    np.testing.assert_allclose(whole.readings.values, expected)
    np.testing.assert_allclose(whole.values, np.ma.masked_invalid(expected).mean(axis=1).filled(np.nan))
    assert whole.readings.precision is None and whole.readings.repeats is None
    assert whole.notes == ["The times skip 1 of 6 steps, which count as gaps; times=all gives results for them too."]
    results = whole.to_dataset(whole.values, whole.values)
    assert set(results.coords) == {"time", "lat", "lon"}
    assert results.temp_mean.size == GRID.size

    outline = Outline.of(source, forecast=1)
    for steps, columns in (([1, 2, 3], [3, 8, 9]), ([4], [7])):
        part = pickle.loads(pickle.dumps(outline.part(np.array(steps), np.array(columns)))).read()
        assert part.instruments == source.instruments
        np.testing.assert_allclose(part.readings.values, expected[steps][..., columns])
    assert np.isnan(outline.part(np.array([6]), np.array([0, 1])).read().readings.values).all()


@pytest.mark.parametrize("chunked", [False, True])
def test_an_array_of_labels_in_python(chunked):
    labels = xr.where(IS_B, 10.0, 2.0)[:, ::-1].rename("unit")
    data = GRID
    if chunked:
        pytest.importorskip("dask")
        data, labels = data.chunk(time=2), labels.chunk(time=3)
    source = open_array(Source(data, sensor=labels, options=ReadOptions(sensor="unit:2.0")))
    field = Observations.from_source(source, at=np.array([[0.03, 40.22]]), forecast=2)
    assert field.instruments == InstrumentNames("unit", ("10", "2"), "2")
    assert field.readings.values.shape == (8, 2, 21)
    np.testing.assert_allclose(field.readings.values[:6, ::-1, :20], on_steps(split_by(IS_B)))
    assert open_array(Source(data, sensor=labels.rename(None))).instruments == ("sensor", ("10", "2"), None)


def test_results_of_an_array_have_each_time_once():
    field = Observations.from_xarray(end_to_end(), options=ReadOptions(sensor="platform"))
    results = field.to_dataset(field.values, field.values)
    xr.testing.assert_allclose(results.temp_mean, BOTH.mean("platform"))


def test_a_file_that_is_given_again_counts_once_for_its_instrument(tmp_path):
    files = [saved(as_attribute(BOTH[[side]]), tmp_path, f"{number}.nc") for number, side in enumerate([0, 1, 0])]
    field = read(*files, sensor="platform")
    assert field.readings.precision is None
    assert "5 times share a step with another, and are combined with it." in field.notes


def test_a_swath_with_an_instrument_for_each_line(tmp_path):
    lon, lat = np.meshgrid(GRID.lon, GRID.lat)
    seen = np.datetime64("2020-01-01T10:00", "s") + np.arange(4)
    coords = {"lon": (("line", "cell"), lon + lat / 1000), "lat": (("line", "cell"), lat), "time": ("line", seen)}
    swath = xr.Dataset({"temp": (("line", "cell"), GRID.values[0]), "mirror": ("line", [1, 2, 1, 2])}, coords)
    readings = read(saved(swath, tmp_path), sensor="mirror").readings.values.reshape(2, 4, 5)
    np.testing.assert_allclose(readings[0, ::2], GRID.values[0, ::2])
    np.testing.assert_allclose(readings[1, 1::2], GRID.values[0, 1::2])
    assert np.isnan(readings[0, 1::2]).all()


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_geotiffs_that_name_their_instrument_in_a_tag(tmp_path):
    pytest.importorskip("rioxarray")
    for name in "AB":
        image = BOTH.sel(platform=name, drop=True)[1].drop_vars("time").rename(lon="x", lat="y")
        image.rio.write_crs(4326).rio.to_raster(tmp_path / f"{name}_2006-07-11.tif", tags={"PLATFORM": name})
    np.testing.assert_allclose(read(tmp_path, sensor="platform").readings.values, on_steps(BOTH)[[1]])


REPEATS = """time,lat,lon,v,kind,sd,trials
2020-01-01,1,1,1,1.0,1,10
2020-01-01,1,1,4,1,2,20
2020-01-01,1,1,<6,2,1,60
2020-01-01,2,2,7,,1,70
2020-01-02,1,1,,,,80
2020-01-02,2,2,9,2,4,90
2020-01-02,2,2,,3,,90
"""


def test_repeats_limits_and_exposure_of_each_instrument(tmp_path):
    field = read(written(tmp_path, REPEATS), variable="v", sensor="kind:1", exposure="trials")
    readings, nan = field.readings, np.nan
    assert field.instruments == ("kind", ("1", "2"), "1")
    np.testing.assert_allclose(readings.values, [[[2.5, nan], [3, nan]], [[nan, nan], [nan, 9]]])
    np.testing.assert_array_equal(readings.repeats, [[[2, 1], [1, 1]], [[1, 1], [1, 1]]])
    np.testing.assert_allclose(readings.scatter, [[[4.5, 0], [0, 0]], [[0, 0], [0, 0]]])
    np.testing.assert_allclose(readings.below, [[[nan, nan], [6, nan]], [[nan, nan], [nan, nan]]])
    np.testing.assert_allclose(readings.exposure, [[[15, 70], [60, 70]], [[80, 90], [80, 90]]])
    assert field.values[0, 0] == pytest.approx(8 / 3)
    assert field.scatter[0, 0] == pytest.approx(3 * np.var([1, 4, 3]))
    assert "1 values have no instrument, and are left out." in field.notes
    assert "1 rows repeat a time and place; they are combined by precision." in field.notes


def test_stated_errors_of_each_instrument(tmp_path):
    readings = read(written(tmp_path, REPEATS), variable="v", sensor="kind", error_sd="sd").readings
    seen = ~np.isnan(readings.values)
    np.testing.assert_allclose(readings.values[seen], [(1 + 4 / 4) / 1.25, 3, 9])
    np.testing.assert_allclose(readings.error_variance / readings.precision[seen], [1 / 1.25, 1, 16])
    assert (readings.precision[~seen] == 1).all() and readings.repeats is None


def test_a_grid_with_errors_exposure_and_covariates_along_the_instruments(tmp_path):
    data = BOTH.to_dataset().assign(
        sd=("platform", [1.0, 3.0]),
        trials=("platform", [10.0, 30.0]),
        wind=(("time", "platform"), np.arange(10.0).reshape(5, 2)),
    )
    keys = {"variable": "temp", "error_sd": "sd", "exposure": "trials", "covariates": "wind"}
    field = read(saved(data, tmp_path), sensor="platform", **keys)
    readings = field.readings
    seen = ~np.isnan(readings.values)
    np.testing.assert_allclose(readings.exposure, np.where(seen, [[10], [30]], 20))
    variance = readings.error_variance / readings.precision
    np.testing.assert_allclose(variance[seen], np.broadcast_to([[1], [9]], seen.shape)[seen])
    np.testing.assert_allclose(field.covariates["wind"][STEP_OF_TIME, 0], [0.5, 2.5, 4.5, 6.5, 8.5])


def test_overpasses_within_one_step(tmp_path):
    later = as_attribute(BOTH[[1]]).assign_coords(time=GRID.time + np.timedelta64(13, "h"))
    files = [saved(as_attribute(BOTH[[0]]), tmp_path, "a.nc"), saved(later, tmp_path, "b.nc")]
    field = read(*files, sensor="platform", time_step="1d")
    np.testing.assert_allclose(field.readings.values, on_steps(BOTH))
    assert not any("share a step" in note for note in field.notes)


def test_a_column_for_each_station(tmp_path):
    stations = written(tmp_path, "id,lat,lon,make\np,1,1,dear\nq,1,1,cheap\nr,2,2,cheap\n", "list.csv")
    data = written(tmp_path, "time,r,p,q\n2020-01-01,1,2,3\n2020-01-02,4,5,\n")
    field = read(data, places=stations, sensor="make:dear")
    assert field.instruments == ("make", ("cheap", "dear"), "dear")
    np.testing.assert_allclose(field.readings.values, [[[3, 1], [2, np.nan]], [[np.nan, 4], [5, np.nan]]])


def test_values_of_a_grid_without_an_instrument_are_left_out(tmp_path):
    codes = xr.where(IS_B, 0, 7).assign_attrs(CODES)
    field = read(*labelled(codes, tmp_path), sensor="platform", keep="all")
    assert field.instruments.names == ("A",)
    np.testing.assert_allclose(field.readings.values, on_steps(split_by(IS_B))[:, :1])
    assert f"{int(GRID.where(IS_B).count())} values have no instrument, and are left out." in field.notes


@pytest.mark.parametrize("form", ["table", "dimension", "attribute"])
def test_only_instruments_with_values_are_listed(form, tmp_path):
    files = FORMS[form][1](tmp_path)
    one_day = ReadOptions(sensor="platform", period="2006-07-11", keep=f"temp=={GRID.values[1, 0, 0]}")
    assert open_data(files, one_day).instruments.names == ("A",)


def test_a_name_with_a_colon_is_not_split(tmp_path):
    files = table(rows().rename(columns={"platform": "wmo:type"}).replace({"A": "buoy:1"}), tmp_path)
    assert read(*files, sensor="wmo:type").instruments == ("wmo:type", ("B", "buoy:1"), None)
    assert read(*files, sensor="wmo:type:buoy:1").instruments.trusted == "buoy:1"


@pytest.mark.parametrize("form", ["table", "points", "codes", "attribute"])
def test_mistakes_in_the_key(form, tmp_path):
    files = FORMS[form][1](tmp_path)
    with refused("The instrument unused is not in the data.*platform: A, B"):
        open_data(files, ReadOptions(sensor="platform:unused"))
    with refused("sensor=ship names nothing in the data; choose from .*platform"):
        open_data(files, ReadOptions(variable="temp", sensor="ship:A"))
    with refused("temp is the variable to model"):
        open_data(files, ReadOptions(variable="temp", sensor="temp"))


def test_too_many_instruments_or_none(tmp_path):
    frame = small_table().assign(buoy=np.arange(100) % 20, nothing="NA")
    with refused(f"buoy names 20 instruments .* limit is {MOST_INSTRUMENTS}; if it names stations"):
        read(*table(frame, tmp_path), sensor="buoy")
    with refused("platform names 20 instruments"):
        read(*labelled((("lat", "lon"), np.arange(20).reshape(4, 5)), tmp_path), sensor="platform")
    with refused("No value of temp has an instrument in nothing"):
        read(*table(frame, tmp_path), variable="temp", sensor="nothing")


def test_memory_is_reckoned_for_each_instrument(monkeypatch):
    time = pd.date_range("2020-01-01", periods=16)
    data = xr.DataArray(np.arange(1600.0).reshape(16, 10, 10), {"time": time, "y": range(10), "x": range(10)})
    source = open_array(Source(data, sensor=data.time.dt.day))
    readings = Observations.from_source(source).readings
    assert Outline.of(source).cells_read(np.arange(100)) == readings.values[0].size
    monkeypatch.setattr(memory_guard, "available_memory", lambda: 2 * readings.values.nbytes)
    assert Observations.from_xarray(data).values.shape == (16, 100)
    with refused("memory"):
        Observations.from_source(source)


def test_a_file_with_named_instruments_is_opened_once_for_two_variables(tmp_path, monkeypatch):
    """With two handles on a file that holds text, the NetCDF library may end the process."""
    path = saved(xr.Dataset({"temp": BOTH, "salt": BOTH + 30}), tmp_path)
    open_groups = mock.Mock(wraps=xr.open_groups)
    monkeypatch.setattr(xr, "open_groups", open_groups)
    sources = open_variables([path], [ReadOptions(variable=name, sensor="platform") for name in ("temp", "salt")])
    assert open_groups.call_count == 1
    np.testing.assert_allclose(Observations.from_source(sources[1]).readings.values, on_steps(BOTH + 30))
