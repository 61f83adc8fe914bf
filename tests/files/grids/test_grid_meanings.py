"""Packing, flags, masks, time units, groups and sampling geometries of NetCDF files."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_data import as_read, assert_same_result, read, refused, saved, small_grid, small_table, stamps

import torchffbs
from torchffbs.errors import DataWarning
from torchffbs.files.loading.observations import Observations
from torchffbs.files.options import ReadOptions
from torchffbs.gapfill.model.fixable import FIXABLE

GRID = small_grid()
BYTES = np.arange(156, 256, dtype="u1").reshape(GRID.shape)


def like_grid(values, **attributes):
    return GRID.copy(data=np.broadcast_to(values, GRID.shape)).assign_attrs(attributes)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (BYTES.view("i1"), {"_Unsigned": "True", "_FillValue": np.int8(-1)}, None),
        (BYTES.view("i1"), {"_Unsigned": "true", "missing_value": np.int8([-1, -2]), "scale_factor": 0.5}, None),
        ((BYTES.astype("u2") * 256).view("i2"), {"_Unsigned": "true", "valid_max": np.int16(-2000)}, None),
        (
            BYTES.astype("i2"),
            {"_FillValue": np.int16(255), "scale_factor": np.int16(10), "add_offset": np.int16(1)},
            None,
        ),
        (BYTES.view("i1"), {"valid_range": np.int16([0, 250])}, np.where(BYTES > 250, np.nan, BYTES)),
        (
            BYTES,
            {"flag_values": np.uint8([253, 255]), "scale_factor": 0.5},
            np.where(np.isin(BYTES, [253, 255]), np.nan, BYTES / 2),
        ),
        (BYTES % 2, {"flag_values": np.uint8([0, 1]), "flag_meanings": "clear cloudy"}, BYTES % 2),
    ],
)
def test_packing(stored, attributes, expected, tmp_path):
    path = saved(GRID.coords.to_dataset(), tmp_path)
    with netCDF4.Dataset(path, "a") as file:
        variable = file.createVariable("temp", stored.dtype, GRID.dims, fill_value=attributes.get("_FillValue"))
        variable[:] = stored
        variable.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
        expected = variable[:].astype(float).filled(np.nan) if expected is None else expected
    np.testing.assert_array_equal(as_read(read(path)), expected)
    np.testing.assert_array_equal(as_read(Observations.from_xarray(like_grid(stored, **attributes))), expected)


@pytest.mark.parametrize(
    ("numbers", "units", "first", "second"),
    [
        (np.float32(np.arange(7, 12) / 24), "days since 2020-01-01", "2020-01-01T07:00", "2020-01-01T08:00"),
        (np.arange(5), "weeks since 2000-1-1 0:0:0", "2000-01-01T00:00", "2000-01-08T00:00"),
        (np.arange(5), "hours since 1992-10-8 15:15:00 -6:00", "1992-10-08T21:15", "1992-10-08T22:15"),
        (np.arange(5) + 17067072, "hours since 1-1-1 00:00:0.0", "1948-01-01T00:00", "1948-01-01T01:00"),
        (np.arange(5) + 0.5, "months since 0000-01-01", "0000-01-16T00:00", "0000-02-16T00:00"),
        ([20061231.25, *(20070101.25 + np.arange(4))], "day as %Y%m%d.%f", "2006-12-31T06:00", "2007-01-01T06:00"),
        (200601.0 + np.arange(5), "month as %Y%m.%f", "2006-01-01T00:00", "2006-02-01T00:00"),
    ],
)
def test_time_units(numbers, units, first, second, tmp_path):
    field = read(saved(GRID.assign_coords(time=("time", numbers, {"units": units})), tmp_path))
    assert (len(field.values), *stamps(field)[:2]) == (5, first, second)


def test_rounded_times_keep_their_steps():
    time = ("time", np.round(np.arange(5) / 24, 4), {"units": "days since 2020-01-01", "calendar": "tai"})
    field = Observations.from_xarray(GRID.assign_coords(time=time), options=ReadOptions(time_step="1h"))
    np.testing.assert_array_equal(field.values, GRID.values.reshape(5, -1))


def test_joined_files_give_each_time_once_and_in_order(tmp_path):
    field = read(saved(GRID[2:], tmp_path, "10.nc"), saved(GRID[:3], tmp_path, "9.nc"))
    xr.testing.assert_equal(as_read(field), GRID)


def test_radians(tmp_path):
    angles = {name: (name, np.radians(GRID[name].values), {"units": "radians"}) for name in ("lon", "lat")}
    field = read(saved(GRID.assign_coords(angles), tmp_path))
    assert_same_result(field)
    xr.testing.assert_allclose(as_read(field), GRID)


LEVEL = np.arange(100).reshape(GRID.shape) % 4
QUALITY = like_grid(LEVEL, flag_values=[0, 1, 2, 3], flag_meanings="no_data probably_bad not_bad best")


@pytest.mark.parametrize("files", [1, 2])
def test_quality_flags(files, tmp_path):
    bits = like_grid(LEVEL[..., ::-1], flag_masks=[1, 2], flag_meanings="daytime bad_pixel")
    data = xr.Dataset(
        {"temp": GRID, "quality": QUALITY, "salt": GRID, "salt_qc": QUALITY[:, ::-1].variable, "flags": bits}
    )
    for number, part in enumerate(np.array_split(np.arange(5), files)):
        saved(data.isel(time=part), tmp_path, f"{number}.nc")
    good = (LEVEL > 1) & (bits < 2)
    for keep, kept in [
        (None, good),
        ("all", True),
        ("quality>=1", LEVEL > 0),
        ("quality==best|0", LEVEL % 3 == 0),
        ("salt<15", good & (GRID < 15)),
    ]:
        xr.testing.assert_equal(as_read(read(tmp_path, variable="temp", keep=keep)), GRID.where(kept))
    assert (
        f"{GRID.where(LEVEL < 2).count().item()} values that quality calls" in read(tmp_path, variable="temp").notes[0]
    )


def test_masks_with_meanings(tmp_path):
    classes = xr.DataArray(
        [1, 1, 2, 2, 5], {"lon": GRID.lon}, attrs={"flag_masks": [1, 2, 4], "flag_meanings": "water land lake"}
    )
    path = saved(xr.Dataset({"temp": GRID, "mask": classes, "zone_mask": classes.drop_attrs()}), tmp_path)
    xr.testing.assert_equal(as_read(read(path, mask="mask")), GRID.where(classes != 2))
    xr.testing.assert_equal(as_read(read(path, mask="mask==land")), GRID.where(classes == 2))
    assert "leaves out no cell" in read(path, mask="zone_mask").notes[0]


def test_levels_that_do_not_overlap_are_merged(tmp_path):
    early = GRID.time.dt.day < 13
    path = saved(xr.concat([GRID.where(early), GRID.where(~early)], pd.Index([1, 5], name="expver")), tmp_path)
    assert_same_result(read(path))
    with refused("select=expver:1"):
        read(saved(xr.concat([GRID, GRID.where(~early)], pd.Index([1, 5], name="expver")), tmp_path, "both.nc"))


def test_region_and_period_across_the_seam(tmp_path):
    globe = xr.DataArray(
        np.arange(4 * 5 * 36.0).reshape(4, 5, 36),
        {
            "time": pd.date_range("2020-05-31", periods=4, unit="us"),
            "lat": [40.0, 20, 0, -20, -40],
            "lon": np.arange(0, 360, 10.0),
        },
        name="v",
    )
    for day in range(4):
        saved(xr.Dataset({"v": globe[[day]], "mask": globe.lon != 10, "sd": 1 + globe[[day]]}), tmp_path, f"{day}.nc")
    field = read(tmp_path, variable="v", region="-20:10:0:25", period="2020-06:2020-06-02", mask="mask", error_sd="sd")
    expected = globe[1:3, 1:3, [34, 35, 0, 1]].assign_coords(lon=[-20.0, -10, 0, 10])
    xr.testing.assert_equal(as_read(field), expected.where(expected.lon < 10))
    np.testing.assert_allclose(field.error_variance / field.precision, (1 + field.values) ** 2)


def test_groups(tmp_path):
    bare, where = GRID.drop_vars(["lat", "lon"]).rename(lat="j", lon="i"), xr.broadcast(GRID.lat, GRID.lon)
    tree = {
        "/": xr.Dataset({"weight": (("j", "i"), np.ones((4, 5)))}),
        "/science/day": bare.assign_attrs(coordinates="/geo/lat ../../geo/lon").to_dataset(),
        "/geo": xr.Dataset({part.name: (("j", "i"), part.values) for part in where}),
        "/coarse": xr.Dataset({"lat": ("k", [1.0, 2]), "lon": ("k", [1.0, 2])}),
    }
    path = saved(xr.DataTree.from_dict(tree), tmp_path)
    for variable in (None, "temp", "/science/day/temp"):
        assert_same_result(read(path, variable=variable))


def sampled(layout):
    rows = small_table().dropna().sort_values(["lat", "lon"], kind="stable")
    station = rows.groupby(["lat", "lon"]).ngroup().to_numpy()
    places = {name: ("station", rows[name].groupby(station).first().to_numpy()) for name in ("lat", "lon")}
    data = xr.Dataset({name: ("obs", rows[name].to_numpy()) for name in rows})
    if layout == "contiguous":
        data = data.assign(**places, row_size=("station", np.bincount(station), {"sample_dimension": "obs"}))
    elif layout == "indexed":
        data = data.assign(**places, which=("obs", station, {"instance_dimension": "station"})).sortby("time")
    elif layout in ("padded", "trajectory"):
        data = rows.set_index([station, rows.groupby(station).cumcount()]).rename_axis(["station", "obs"]).to_xarray()
        data = data.assign(places if layout == "padded" else {}).set_coords(["time", "lat", "lon"]).drop_vars("obs")
    return data.assign_attrs(featureType=layout if layout in ("point", "trajectory") else "timeSeries")


@pytest.mark.parametrize("layout", ["point", "contiguous", "indexed", "padded", "trajectory"])
def test_sampling_geometries(layout, tmp_path):
    field = read(saved(sampled(layout), tmp_path))
    assert_same_result(field)
    assert field.to_dataset(field.values, field.values).featureType == "timeSeries"


def test_a_file_for_each_station(tmp_path):
    for number, (_, series) in enumerate(GRID.stack(place=["lat", "lon"]).groupby("place")):
        single = series.unstack().squeeze().to_dataset().assign_attrs(featureType="timeSeries")
        saved(single.dropna("time"), tmp_path, f"{number}.nc")
    assert_same_result(read(tmp_path))


def test_a_swath_is_one_step(tmp_path):
    lines = ("lat", GRID.time.values[0] + np.arange(4) * np.timedelta64(1, "s"))
    assert_same_result(read(saved(GRID[0].assign_coords(time=lines), tmp_path)), Observations.from_xarray(GRID[0]))


def test_notes_are_the_only_warnings_of_fill():
    values = GRID.values.copy()
    values.view("u8")[np.isnan(values)] = 0x7FF00000000007A2  # R's NA
    data = like_grid(values, valid_min=12).assign_coords(quality=QUALITY.variable)
    fixed = dict.fromkeys(FIXABLE, 0.5) | {"cell_means": 0, "diffusion": 0}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = torchffbs.fill(data, fixed=fixed, samples=0, keep="quality>0", region="-1:0:0:90", error_sd=GRID.lat)
    assert {warning.category for warning in caught} == {DataWarning}
    assert "valid range" in str(caught[0].message)
    assert result.temp_mean.shape == (5, 4, 4)
