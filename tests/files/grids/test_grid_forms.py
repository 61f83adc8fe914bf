"""Every form of a gridded file gives the same field, or a message."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from small_data import assert_same_result, read, refused, saved, small_grid

from torchffbs.files.grids import joining
from torchffbs.files.loading.observations import Observations, problem_size
from torchffbs.files.reading import ReadOptions, open_data

SHARED = Path(__file__).parents[4] / "shared" / "data"


def by_attributes(data):
    data = data.rename(time="a", lat="b", lon="c")
    data.b.attrs["units"], data.c.attrs["standard_name"] = "degrees North", "longitude"
    return data


def two_dimensional(data, shear=0.0):
    lat, lon = xr.broadcast(data.lat, data.lon)
    coords = {"nav_lat": (lat + shear * lon).variable, "nav_lon": lon.variable}
    return data.assign_coords(coords).drop_vars(["lat", "lon"]).rename(lat="j", lon="i")


def stations(data):
    return data.stack(station=["lon", "lat"]).reset_index("station")


FORMS = {
    "transposed": lambda data: data.transpose("lon", "time", "lat"),
    "descending": lambda data: data.isel(lat=slice(None, None, -1), lon=slice(None, None, -1)),
    "unsorted steps": lambda data: data.isel(time=[3, 0, 4, 2, 1]),
    "a step twice": lambda data: data.isel(time=[0, 1, 2, 3, 4, 1]),
    "empty step": lambda data: data.resample(time="1D").asfreq(),
    "capitals": lambda data: data.rename(time="TIME", lat="Latitude", lon="LONGITUDE"),
    "attributes": by_attributes,
    "singleton level": lambda data: data.expand_dims(depth=[5.0], axis=1),
    "0 to 360": lambda data: data.assign_coords(lon=data.lon % 360).sortby("lon"),
    "float32": lambda data: data.assign_coords(lon=(data.lon % 360).astype("f4"), lat=data.lat.astype("f4")),
    "2-d coordinates": two_dimensional,
    "2-d variables": lambda data: two_dimensional(data).reset_coords(),
    "station series": stations,
    "noleap": lambda data: data.convert_calendar("noleap"),
    "dates as numbers": lambda data: data.assign_coords(time=data.time.dt.strftime("%Y%m%d").astype(int)),
    "valid range": lambda data: data.fillna(77).assign_attrs(valid_range=[-5.0, 40.0]),
    "missing value": lambda data: data.fillna(-1).assign_attrs(missing_value=-1.0),
    "default fill": lambda data: data.fillna(9.969209968386869e36),
    "packed with range": lambda data: (
        ((data.fillna(90) - 10) * 100)
        .round()
        .astype("i2")
        .assign_attrs(scale_factor=0.01, add_offset=10.0, valid_max=np.int16(3000))
    ),
    "packed with real range": lambda data: (
        (data.fillna(90) * 100).round().astype("i2").assign_attrs(scale_factor=0.01, valid_range=[0.0, 40.0])
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_agree(form, tmp_path):
    data = FORMS[form](small_grid())
    assert_same_result(read(saved(data, tmp_path)))
    if isinstance(data, xr.DataArray):
        before = data.copy(deep=True)
        assert_same_result(Observations.from_xarray(data))
        xr.testing.assert_identical(data, before)


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_formats_are_read_unless_truncated(kind, unlimited, tmp_path):
    path = saved(small_grid(), tmp_path, "é, a=${b} [1].nc", format=kind, engine="netcdf4", unlimited_dims=unlimited)
    assert_same_result(read(path))
    for size in (-4, 30):
        (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:size])
        with refused("truncated"):
            read(tmp_path / "cut.nc")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr(tmp_path):
    pytest.importorskip("zarr")
    small_grid().to_dataset().to_zarr(tmp_path / "data.zarr")
    assert_same_result(read(tmp_path / "data.zarr"))


@pytest.mark.parametrize("time_as", ["dimension", "scalar", "attribute"])
def test_several_files_each_with_its_own_packing(time_as, tmp_path, monkeypatch):
    for number, step in enumerate([3, 0, 4, 2, 1]):
        part = small_grid().isel(time=[step] if time_as == "dimension" else step).to_dataset()
        if time_as == "attribute":
            part = part.drop_vars("time").assign_attrs(time_coverage_start=f"{part.time.values}Z")
        packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": float(step), "_FillValue": -32768}
        saved(part, tmp_path, f"{number}.nc", encoding={"temp": packing})
    with monkeypatch.context() as patch:
        patch.setattr(joining, "load_values", lambda *_: pytest.fail("values were loaded"))
        assert problem_size(open_data([tmp_path]), forecast=2) == (8, 20)
    assert_same_result(read(tmp_path))
    assert_same_result(read(tmp_path / "*.nc", tmp_path / "0.nc"))


def test_files_that_do_not_belong_together(tmp_path):
    data = small_grid()
    first = saved(data[:2], tmp_path)
    with refused("differ in their grid"):
        read(first, saved(data[2:].assign_coords(lon=data.lon + 0.01), tmp_path, "b.nc"))
    with refused("differ in their units"):
        read(first, saved(data[2:].assign_attrs(units="K"), tmp_path, "c.nc"))


def test_keys_settle_what_is_unclear(tmp_path):
    data = small_grid()
    cases = [
        (xr.Dataset({"temp": data, "salt": data + 1}), "temp, salt.*variable=", {"variable": "temp"}),
        (xr.concat([data + 1, data], xr.DataArray([0, 10.0], dims="z")), "select=z:0", {"select": "z:10"}),
        (data.fillna(-999), "missing=-999", {"missing": -999}),
        (data.rename(time="n").assign_coords(n=[0, 1, 2, 4, 5]), "time=n", None),
        (data.rename(lon="p", lat="q"), "x= and y=", None),
        (data * 0, "constant", None),
        (data * np.nan, "missing everywhere", None),
        (data.assign_attrs(valid_range=[270.0, 320.0]), "missing=none", {"missing": "none"}),
    ]
    for number, (form, message, keys) in enumerate(cases):
        path = saved(form, tmp_path, f"{number}.nc")
        with refused(message):
            read(path)
        if keys:
            assert_same_result(read(path, **keys))


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "no file"), (b"", "empty"), (b"<html>", "not NetCDF"), (b"PAR1..", "Parquet")],
)
def test_unreadable_files(content, message, tmp_path):
    if content is not None:
        (tmp_path / "data.nc").write_bytes(content)
    with refused(message):
        read(tmp_path / "data.nc")


def test_masks(tmp_path):
    sea = (small_grid().lon > -0.25) | (small_grid().lat > 40.25)
    data = small_grid().where(sea)
    path = saved(xr.Dataset({"temp": data, "mask": sea.astype("i1")}), tmp_path)
    assert any("2 cells are never observed" in note and "mask=observed" in note for note in read(path).notes)
    field = read(path, mask="mask")
    np.testing.assert_array_equal(field.grid.cells, np.setdiff1d(np.arange(20), [0, 5]))
    assert_same_result(read(path, mask="observed"), field)
    assert_same_result(Observations.from_xarray(small_grid(), sea.sortby("lat", ascending=False)), field)
    with refused("invert"):
        Observations.from_xarray(data, ~sea)
    with refused("mask=sea names nothing.*mask"):
        read(path, mask="sea")


def test_date_line_is_no_edge():
    data = small_grid()
    field = Observations.from_xarray(data.assign_coords(lon=[179.8, 179.9, -180, -179.9, -179.8]).sortby("lon"))
    assert_same_result(field, Observations.from_xarray(data.assign_coords(lon=data.lon + 180.1)))
    np.testing.assert_array_equal(field.values[0], data[0].values.ravel())
    assert field.grid.spacing[0] == pytest.approx(11.12, rel=1e-3)
    assert field.grid.spacing[1][0] == pytest.approx(11.12 * np.cos(np.radians(40.1)), rel=1e-3)


def test_globe_with_poles_and_a_repeated_column():
    values = np.random.default_rng(0).normal(size=(5, 6))
    values[0], values[-1] = 1, 2
    data = xr.DataArray(values, {"lat": np.linspace(-90, 90, 5), "lon": np.arange(0, 360, 60.0)})
    field = Observations.from_xarray(data)
    assert field.values.shape == (1, 20)
    assert (field.grid.periodic, field.precision, field.plane_locations) == ((False, True), None, None)
    repeated = data.isel(lon=[0, 1, 2, 3, 4, 5, 0]).assign_coords(lon=np.arange(0, 361, 60.0))
    assert_same_result(Observations.from_xarray(repeated), field)
    np.testing.assert_allclose(
        Observations.from_xarray(repeated).to_dataset(field.values, field.values).value_mean, repeated
    )


def test_curvilinear_grid_in_any_orientation():
    data = two_dimensional(small_grid(), shear=0.2)
    field = Observations.from_xarray(data)
    assert (field.grid.shape, field.plane_locations) == ((4, 5), None)
    assert_same_result(Observations.from_xarray(data[:, ::-1, ::-1].transpose("i", "time", "j")), field)


def test_projected_grid_keeps_its_units():
    x = xr.Variable("x", (5e5 + 30.1 * np.arange(5)).astype("f4"), {"units": "m"})
    field = Observations.from_xarray(
        small_grid().rename(lon="x", lat="y").assign_coords(x=x, y=5e6 + 30.0 * np.arange(4))
    )
    assert field.distance_units == "m"
    assert np.ptp(np.diff(field.plane_locations[:5, 0])) < 1e-8
    np.testing.assert_array_equal(field.plane_locations, field.locations)


def test_stated_variances_weigh_the_values():
    data = small_grid()
    field = Observations.from_xarray(data, error_variance=xr.DataArray([2.0, 2, 2, 2, 8], {"lon": data.lon}))
    assert field.error_variance == 2
    assert set(field.precision[:, 4::5][np.isfinite(field.values[:, 4::5])]) == {0.25}


@pytest.mark.parametrize(
    ("name", "keys", "shape"),
    [
        ("alboranSST_small.nc", {"mask": "mask"}, (11, 22186)),
        ("MWsstd1day.nc", {}, (61, 6561)),
        ("air_temperature_small.nc", {}, (20, 1325)),
        ("ERA5land_Rwanda_20160101.nc", {"variable": "t2m"}, (24, 651)),
        ("NYdata.txt.gz", {"variable": "o8hrmax"}, (62, 28)),
    ],
)
def test_real_files(name, keys, shape):
    if not (SHARED / name).exists():
        pytest.skip("the real data in ../shared/data is absent")
    source = open_data([SHARED / name], ReadOptions(**keys))
    field = Observations.from_source(source)
    assert field.values.shape == problem_size(source) == shape
    back = field.to_dataset(field.values, field.values)[f"{field.name}_mean"]
    xr.testing.assert_equal(back, source.data.where(source.mask != 0) if "mask" in keys else source.data)
