"""`at=` takes a grid in any form and projection. Each cell lands where pyproj puts it, with its own covariates."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from result_files import cf_errors, result_file
from small_data import refused, saved, small_grid

import torchffbs
from torchffbs.files.loading.observations import Observations
from torchffbs.files.options import ReadOptions

rasterio = pytest.importorskip("rasterio")
rioxarray = pytest.importorskip("rioxarray")
Affine = rasterio.Affine
pytestmark = pytest.mark.filterwarnings("ignore")

HEIGHTS = 100.0 + 10 * np.arange(12).reshape(3, 4)
HEIGHTS[0, 1] = np.nan
UTM = Affine(9e3, 0, 728e3, 0, -9e3, 4475e3)
RASTERS = {
    "projected": (32630, UTM),
    "south up": (32630, Affine(9e3, 0, 728e3, 0, 9e3, 4445e3)),
    "rotated": (32630, Affine(8e3, -4e3, 728e3, -4e3, -8e3, 4475e3)),
    "northing first": (3035, Affine(9e3, 0, 3440e3, 0, -9e3, 1975e3)),
    "degrees": (4326, Affine(0.07, 0, -0.3, 0, -0.07, 40.4)),
    "up to 360": (4326, Affine(0.07, 0, 359.7, 0, -0.07, 40.4)),
}


def raster(folder, bands=(HEIGHTS,), names=None, crs=32630, transform=UTM, nodata=-9999):
    with rasterio.open(folder / "dem.tif", "w", "GTiff", 4, 3, len(bands), crs, transform, "int16", nodata) as file:
        file.write(np.nan_to_num(np.array(bands), nan=-9999).astype("int16"))
        file.descriptions = names or [None] * len(bands)
    return folder / "dem.tif"


def centres(crs, transform, wanted_crs=4326):
    x, y = transform * (np.indices((3, 4))[::-1] + 0.5)
    return pyproj.Transformer.from_crs(crs, wanted_crs, always_xy=True).transform(x, y)


def load(at, data=None, **keys):
    data = small_grid() if data is None else data
    data = data.assign_coords(
        {name: (data.dims[1:], 90.0 + 7 * np.arange(20).reshape(4, 5)) for name in ("height", "pop")}
    )
    return Observations.from_xarray(data, at=at, options=ReadOptions(**{"covariates": "height"} | keys))


def on_targets(field, by_column):
    values = np.broadcast_to(by_column, field.values.shape)
    return field.to_dataset(values, values).temp_at_mean


def assert_lies_at(field, lon, lat, heights=HEIGHTS):
    x, y, z = (on_targets(field, axis).values[0] for axis in field.locations.T)
    np.testing.assert_allclose(on_targets(field, field.covariates["height"])[0], heights)
    has_data = np.isfinite(heights)
    np.testing.assert_allclose(np.exp(1j * np.arctan2(y, x)[has_data]), np.exp(1j * np.radians(lon[has_data])))
    np.testing.assert_allclose(np.degrees(np.arcsin(z / 6371))[has_data], lat[has_data])


@pytest.mark.parametrize("form", RASTERS)
def test_a_geotiff_gives_the_places_and_the_covariate(form, tmp_path):
    crs, transform = RASTERS[form]
    field = load(raster(tmp_path, crs=crs, transform=transform))
    assert_lies_at(field, *centres(crs, transform))
    assert field.values.shape[1] == 20 + 11
    if form in ("projected", "degrees"):
        path = result_file(field, tmp_path)
        assert cf_errors(path) == []
        with rasterio.open(f"netcdf:{path}:temp_at_mean") as file:
            assert file.crs.to_epsg() == crs and file.transform.almost_equals(transform)


@pytest.mark.parametrize("form", ["array", "rotated array", "dataset", "netcdf", "zarr", "kilometres", "transposed"])
def test_other_forms_of_a_grid(form, tmp_path):
    crs, transform = RASTERS["rotated" if form == "rotated array" else "projected"]
    at = rioxarray.open_rasterio(raster(tmp_path, transform=transform)).load()
    dataset = at.where(at > 0).isel(band=0, drop=True).drop_attrs(deep=False).to_dataset(name="Height")
    dataset["slope"] = dataset.Height * 2
    if form == "kilometres":
        dataset = dataset.assign_coords({name: (name, dataset[name].values / 1e3, {"units": "km"}) for name in "xy"})
    if form == "zarr":
        pytest.importorskip("zarr")
        at = tmp_path / "dem.zarr"
        dataset.to_zarr(at, consolidated=False)
    elif "array" not in form:
        at = dataset if form == "dataset" else saved(dataset.transpose() if form == "transposed" else dataset, tmp_path)
    assert_lies_at(load(at), *centres(crs, transform))


def test_a_grib_file_gives_the_places(tmp_path):
    eccodes = pytest.importorskip("eccodes")
    with (tmp_path / "t.grib").open("wb") as file:
        message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
        eccodes.codes_set_values(message, 100.0 + np.arange(496))
        eccodes.codes_write(message, file)
    data = small_grid().assign_coords(t=("lon", [100.0, 200, 300, 400, 500]))
    field = load(tmp_path / "t.grib", data, covariates="t", time="time")
    result = on_targets(field, field.covariates["t"])
    assert result[0].sel(at_latitude=58, at_longitude=4) == 100 + 16 + 2


def test_projected_data_go_onto_another_projection(tmp_path):
    data = small_grid().rename(lon="x", lat="y")
    data = data.assign_coords(x=("x", 730 + 8 * np.arange(5), {"units": "km"}), y=4445 + 8 * np.arange(4))
    crs, transform = RASTERS["northing first"]
    field = load(raster(tmp_path, crs=crs, transform=transform), data.rio.write_crs(32630))
    for axis, expected in zip(field.locations.T, centres(crs, transform, 32630), strict=True):
        np.testing.assert_allclose(on_targets(field, axis)[0], np.where(np.isnan(HEIGHTS), np.nan, expected / 1e3))


def test_bands_are_found_by_their_descriptions(tmp_path):
    people = np.where(HEIGHTS == 210, np.nan, HEIGHTS + 1)
    field = load(raster(tmp_path, [people, 0 * HEIGHTS, HEIGHTS], ["Pop", "other", "height (m)"]), exposure="pop")
    np.testing.assert_array_equal(on_targets(field, field.exposure)[0], people)
    np.testing.assert_array_equal(on_targets(field, field.covariates["height"])[0], people - 1)


def test_the_latitude_is_a_covariate_that_needs_no_band(tmp_path):
    field = load(raster(tmp_path), covariates="lat+height")
    lon, lat = centres(32630, UTM)
    assert_lies_at(field, lon, lat)
    np.testing.assert_allclose(on_targets(field, field.covariates["lat"])[0], lat + 0 * HEIGHTS)


def test_cells_without_data_are_left_out_without_a_covariate_or_a_declared_code(tmp_path):
    field = load(raster(tmp_path, nodata=None), covariates=None)
    np.testing.assert_array_equal(on_targets(field, 1.0)[0].isnull(), np.isnan(HEIGHTS))
    assert any("-9999" in note for note in field.notes)


def test_a_covariate_that_varies_in_time(tmp_path):
    field = load(raster(tmp_path, [HEIGHTS + 40, HEIGHTS], ["2006-07-14", "2006-07-10"]))
    expected = HEIGHTS + np.array([0, 10, 20, 40, 40])[:, None, None]
    np.testing.assert_allclose(on_targets(field, field.covariates["height"]), expected)


def test_cells_that_coincide_share_a_column():
    assert load(small_grid().isel(time=0, lon=[1, 2]).fillna(0), covariates=None).values.shape[1] == 20
    world = xr.Dataset(coords={"lat": [0.0, 45, 90], "lon": [0.0, 120, 240, 360]})
    assert load(world, covariates=None).values.shape[1] == 20 + 7


def test_cells_off_the_globe_are_left_out(tmp_path):
    view = "+proj=ortho +lat_0=40 +lon_0=0"
    field = load(raster(tmp_path, crs=view, transform=Affine(5e6, 0, -1e7, 0, -3e6, 45e5)))
    assert on_targets(field, 1.0)[0].notnull().sum("at_y").values.tolist() == [0, 2, 3, 0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"names": ["slope"]}, "dem.tif has no variable or band called height.*it has slope"),
        ({"bands": [HEIGHTS, HEIGHTS]}, "has no variable or band called height.*band 1, band 2"),
        ({"bands": [HEIGHTS * np.nan]}, "has no value of height in any cell"),
        ({"bands": [HEIGHTS] * 2, "names": ["2020-01-01", "2020-01-02"]}, "misses the data's times"),
        ({"crs": 32633}, "dem.tif misses the data: it spans x 17"),
        ({"crs": None}, "dem.tif states no projection"),
        ({"crs": 4326}, "claims to be in degrees"),
        ({"crs": None, "transform": None}, "does not say where its cells lie"),
    ],
)
def test_a_raster_that_cannot_serve_is_refused_with_the_cause(keys, message, tmp_path):
    with refused(message):
        load(raster(tmp_path, **keys))


def test_a_damaged_grid_or_one_without_axes_is_refused(tmp_path):
    path = raster(tmp_path)
    path.write_bytes(path.read_bytes()[:60])
    with refused("dem.tif cannot be read"):
        load(path)
    with refused("has no longitude and latitude"):
        load(xr.DataArray(HEIGHTS))


def test_a_map_equals_the_results_at_a_table_of_its_cells(tmp_path):
    lon, lat = centres(32630, UTM)
    cells = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "height": HEIGHTS.ravel()}).dropna()
    cells.to_csv(tmp_path / "cells.csv", index=False)
    data = load(None).results.arrangement.data
    fixed = {"lengthscale": 30, "smoothness": 0.5, "persistence": 0.5, "innovation_variance": 4, "noise_variance": 1}
    fixed |= {"initial_variance": 5, "level_variance": 0, "diffusion": 0, "velocity_x": 0, "velocity_y": 0}
    keys = {"covariates": "height", "fixed": fixed, "samples": 0}
    mapped = torchffbs.fill(data, at=rioxarray.open_rasterio(raster(tmp_path)), **keys).temp_at_mean.values
    listed = torchffbs.fill(data, at=tmp_path / "cells.csv", **keys).temp_at_mean.values
    np.testing.assert_allclose(mapped[:, np.isfinite(HEIGHTS)], listed, atol=1e-3)
