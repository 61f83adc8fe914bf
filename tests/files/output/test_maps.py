"""GeoTIFF and GRIB come in, and results go where GDAL and the CF checker expect them."""

import importlib.util

import numpy as np
import pyproj
import pytest
import xarray as xr
from result_files import cf_errors, result_file
from small_data import as_read, read, refused, saved, small_grid, small_table, stamps, written

from torchffbs.files.output.geotiff import write_geotiff

VALUES = np.arange(60, dtype="i2").reshape(3, 4, 5)
UTM = pyproj.CRS(32632)


def projected(form):
    axes = {"x": 5e5 + 1e4 * np.arange(5), "y": 5e6 + 1e4 * np.arange(4)}
    data = small_grid().rename(lon="x", lat="y").assign_attrs(grid_mapping="crs", units="K").to_dataset()
    data = data.assign_coords({name: (name, values, {"units": "m"}) for name, values in axes.items()})
    parameters = {key: value for key, value in UTM.to_cf().items() if key != "crs_wkt"}
    data["crs"] = (
        ("one", [0], parameters)
        if form == "dimension"
        else ((), 0, {"spatial_ref": UTM.to_wkt()} if form == "wkt" else parameters)
    )
    if form == "with degrees":
        lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(*np.meshgrid(*axes.values()))
        data = data.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
        data["wgs"] = ((), 0, {"grid_mapping_name": "latitude_longitude"})
        data.temp.attrs["grid_mapping"] = "wgs: lat lon crs: x y"
    return data


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["parameters", "wkt", "dimension", "with degrees"])
@pytest.mark.slow
def test_gdal_places_the_results(form, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    path = result_file(read(saved(projected(form), tmp_path), at="grid:30"), tmp_path)
    for name in ("temp_mean", "temp_at_mean"):
        with rasterio.open(f"netcdf:{path}:{name}") as file:
            left, bottom, right, top = file.bounds
            to_utm = pyproj.Transformer.from_crs(file.crs.to_wkt(), UTM, always_xy=True)
        assert to_utm.transform((left + right) / 2, (bottom + top) / 2) == pytest.approx((5.2e5, 5.015e6), abs=1000)
    assert cf_errors(path) == []


@pytest.mark.filterwarnings("ignore")
def test_time_bounds_and_tables_follow_cf(tmp_path):
    months = xr.date_range("2001-01-01", periods=8, freq="MS", calendar="noleap").values
    data = small_grid().assign_coords(time=months[:5]).to_dataset()
    data["time_bnds"] = (("time", "two"), np.stack([months[:5], months[1:6]], axis=1))
    data.time.attrs["bounds"], data.time.encoding["units"] = "time_bnds", "days since 1990-01-01"
    parts = saved(data.isel(time=[3, 4]), tmp_path, "a.nc"), saved(data.isel(time=[0, 1, 2]), tmp_path, "b.nc")
    path = result_file(read(*parts, forecast=2, period="2001-02:"), tmp_path)
    np.testing.assert_array_equal(xr.load_dataset(path).time_bnds, np.stack([months[1:7], months[2:]], axis=1))
    assert cf_errors(path) == []
    assert (
        cf_errors(result_file(read(written(tmp_path, small_table().to_csv(index=False)), at="grid:4"), tmp_path)) == []
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_true_degrees_are_converted_or_refused(tmp_path):
    towns = written(tmp_path, "name,lon,lat\nA,9,0\nB,18,51.75\n")
    field = read(saved(projected("wkt"), tmp_path), at=towns)
    assert field.to_dataset(field.values, field.values).at_x[0] == pytest.approx(5e5)
    rotated = small_grid().rename(lon="rlon", lat="rlat").assign_coords(rlat=[0.0, 1, 2, 3])
    rotated.rlon.attrs["units"] = rotated.rlat.attrs["units"] = "degrees"
    with refused("give at= a table with rlon and rlat"):
        read(saved(rotated, tmp_path, "bare.nc"), at=towns)
    # The rotated origin lies 90 degrees from the pole, at 18 E and 50.75 N.
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    path = saved(rotated.assign_coords(pole=((), 0, pole)).assign_attrs(grid_mapping="pole"), tmp_path, "pole.nc")
    field = read(path, at=towns)
    result = field.to_dataset(field.values, field.values)
    assert (result.at_rlon[1], result.at_rlat[1]) == pytest.approx((0, 1), abs=1e-6)
    assert as_read(read(path, region="10:30:51.5:53")).rlat.values.tolist() == [1, 2]
    assert cf_errors(result_file(field, tmp_path)) == []


def geotiff(path, bands, crs=32632, labels=None):
    rasterio = pytest.importorskip("rasterio")
    transform = rasterio.Affine(30, 0, 5e5, 0, -30, 5e6) if crs == 32632 else rasterio.Affine(0.5, 0, 10, 0, -0.5, 50)
    with rasterio.open(path, "w", "GTiff", 5, 4, len(bands), f"EPSG:{crs}", transform, "int16", nodata=7) as file:
        file.write(bands)
        file.scales, file.descriptions = [0.5] * len(bands), labels or [None] * len(bands)
    return path


@pytest.mark.parametrize(
    "form", ["bands", "ndvi_2020-02-{day:02}", "MOD.A2020{doy:03}.061", "S_202002{day:02}_20211231"]
)
def test_geotiffs_in_and_out(form, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    if form == "bands":
        geotiff(tmp_path / "all.tif", VALUES, labels=[f"X2020.02.0{day}" for day in (1, 2, 3)])
    for day in (1, 2, 3) if form != "bands" else ():
        geotiff(tmp_path / f"{form.format(day=day, doy=31 + day)}.tif", VALUES[day - 1 : day])
    field = read(tmp_path, variable="ndvi", region="500040:600000:0:4999960")
    write_geotiff(tmp_path / "posterior_mean.tif", field, field.to_dataset(field.values, field.values), "mean")
    with rasterio.open(tmp_path / "posterior_mean.tif") as file:
        np.testing.assert_array_equal(file.read(), np.where(VALUES == 7, np.nan, VALUES / 2)[:, 1:, 1:])
        assert (file.crs.to_epsg(), file.transform[:6]) == (32632, (30, 0, 500030, 0, -30, 4999970))
        assert file.descriptions == ("2020-02-01", "2020-02-02", "2020-02-03")


def test_bands_without_dates_are_not_assumed_to_be_times(tmp_path):
    path = geotiff(tmp_path / "rgb.tif", VALUES, crs=4326)
    with refused("select=band:1, or give time=band"):
        read(path)
    assert read(path, time="band").values.shape == (3, 20)
    field = read(path, select="band:2")
    assert (field.distance_units, as_read(field).lon[0], as_read(field).values.min()) == ("km", 10.25, 10)


def test_geotiffs_need_dates_of_their_own(tmp_path):
    paths = [geotiff(tmp_path / f"{name}.tif", VALUES[:1]) for name in ("a_2019", "a_2020", "b_2020", "01-02-2020")]
    assert stamps(read(*paths[:2])) == ["2019-01-01T00:00", "2020-01-01T00:00"]
    with refused("same date"):
        read(*paths[:3])
    with refused("01-02-2020.tif has no time"):
        read(paths[0], paths[3])


@pytest.mark.parametrize("starts", [1, 2])
def test_grib_is_dated_by_the_time_that_it_is_for(starts, tmp_path):
    eccodes = pytest.importorskip("eccodes")
    hours = [(start, step) for start in (0, 12)[:starts] for step in (6, 12)]
    with (tmp_path / "t.grib").open("wb") as file:
        for start, step in hours:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            eccodes.codes_set_key_vals(message, {"dataDate": 20200601, "dataTime": 100 * start, "step": step})
            eccodes.codes_set_values(message, 250.0 + start + step + np.arange(496) % 7)
            eccodes.codes_write(message, file)
    field = read(tmp_path / "t.grib")
    assert (
        stamps(field) == ["2020-06-01T06:00", "2020-06-01T12:00", "2020-06-01T18:00", "2020-06-02T00:00"][: len(hours)]
    )
    assert as_read(field)[:, 0, 1].values.tolist() == [251 + sum(pair) for pair in hours]
    assert [path.name for path in tmp_path.iterdir()] == ["t.grib"]
    with refused("fetch it again"):
        read(written(tmp_path, (tmp_path / "t.grib").read_bytes()[:-20], "cut.grib"))


@pytest.mark.parametrize(("start", "extra"), [(b"GRIB", "grib"), (b"II*\x00", "geotiff")])
def test_a_missing_extra_is_named(start, extra, tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with refused(rf"pip install 'torchffbs\[{extra}\]'"):
        read(written(tmp_path, start + bytes(20), "download"))
