"""`mask=` takes polygons in any format and projection. The right places follow from plain comparisons."""

import importlib.util
import json
import zipfile

import numpy as np
import pyproj
import pytest
from small_data import as_read, read, refused, saved, small_grid, small_table, written

from torchffbs.files.loading.observations import Observations
from torchffbs.files.loading.outline import Outline
from torchffbs.files.reading import ReadOptions, open_data

shapely = pytest.importorskip("shapely")
raw = pytest.importorskip("pyogrio.raw")

GRID = small_grid().fillna(15)
WITH_HOLE = shapely.box(-0.35, 40.05, -0.05, 40.35).difference(shapely.box(-0.25, 40.15, -0.15, 40.25))
AREA = shapely.MultiPolygon([WITH_HOLE, shapely.box(0.05, 40.35, 0.15, 40.45)])
INSIDE = np.array([[1, 1, 1, 0, 0], [1, 0, 1, 0, 0], [1, 1, 1, 0, 0], [0, 0, 0, 0, 1]], bool)


def in_utm(shape):
    convert = pyproj.Transformer.from_crs(4326, 32630, always_xy=True).transform
    return shapely.transform(shape, convert, interleaved=False)


def stored(path, shapes=(AREA,), crs="EPSG:4326", **keys):
    raw.write(str(path), shapely.to_wkb(list(shapes)), [], [], geometry_type="Unknown", crs=crs, **keys)
    return path


def modelled(field):
    values = np.ones_like(field.values)
    return field.to_dataset(values, values).temp_mean.notnull().values[0]


def zipped(folder):
    stored(folder / "basin.shp", [in_utm(AREA)], "EPSG:32630")
    with zipfile.ZipFile(folder / "My basin.zip", "w") as archive:
        archive.writestr("__MACOSX/shapes/._basin.shp", b"\0\5")
        for path in folder.glob("basin.*"):
            archive.write(path, f"shapes/{path.name}")
    return folder / "My basin.zip"


def layered(folder):
    stored(folder / "areas.gpkg", [shapely.box(0, 0, 1, 1)], layer="other")
    return stored(folder / "areas.gpkg", layer="basin")


FORMS = {
    "geojson": lambda folder: stored(folder / "a.geojson"),
    "bare geometry": lambda folder: written(folder, "\ufeff" + shapely.to_geojson(AREA), "A.JSON"),
    "projected geojson": lambda folder: stored(folder / "a.geojson", [in_utm(AREA)], "EPSG:32630"),
    "shapefile": lambda folder: stored(folder / "a.shp", [shapely.force_3d(in_utm(AREA))], "EPSG:32630"),
    "zip": zipped,
    "mixed": lambda folder: stored(folder / "a.gpkg", [*AREA.geoms, WITH_HOLE, shapely.Point(0, 40.1), None]),
    "layer": lambda folder: f"{layered(folder)}:basin",
    "shapely": lambda folder: AREA,
    "dictionary": lambda folder: {"type": "Feature", "geometry": json.loads(shapely.to_geojson(AREA))},
}


@pytest.mark.parametrize("form", FORMS)
def test_polygons_in_any_form_keep_their_cells(form, tmp_path):
    np.testing.assert_array_equal(modelled(Observations.from_xarray(GRID, FORMS[form](tmp_path))), INSIDE)


def test_files_of_grids_and_of_stations_whole_and_in_parts(tmp_path):
    mask = zipped(tmp_path)
    path = saved(GRID.transpose("time", "lon", "lat").assign_coords(lon=GRID.lon % 360), tmp_path)
    np.testing.assert_array_equal(modelled(read(path, mask=mask)), INSIDE.T)
    outline = Outline.of(open_data([path], ReadOptions(mask=mask)))
    np.testing.assert_array_equal(outline.results.columns >= 0, INSIDE.T.ravel())
    stations = read(written(tmp_path, small_table().to_csv(index=False)), mask=mask)
    np.testing.assert_array_equal(as_read(stations).notnull().any("time"), INSIDE.ravel())
    assert any("lie outside the mask" in note for note in stations.notes)


@pytest.mark.parametrize("longitudes", [[160, 175, 180, 185, 200], [160, 175, -180, -175, -160]])
@pytest.mark.parametrize(
    "area",
    [
        shapely.box(170, 30, 190, 50),
        shapely.box(170, 30, -170, 50),
        shapely.MultiPolygon([shapely.box(170, 30, 180, 50), shapely.box(-180, 30, -170, 50)]),
        shapely.box(-180, -90, 180, 90) - shapely.box(-170, -90, 170, 90).segmentize(90),
        shapely.Polygon([(0, 80), (165, 80), (170, 30), (-170, 30), (-165, 80)]),
    ],
    ids=["past 180", "jumping", "split", "world", "round the pole"],
)
def test_polygons_across_the_date_line(longitudes, area):
    field = Observations.from_xarray(GRID.assign_coords(lon=longitudes), area)
    assert modelled(field)[0].tolist() == [False, True, True, True, False]


def test_projected_data_take_polygons_in_degrees_or_in_their_own_coordinates(tmp_path):
    x, y = np.meshgrid(725e3 + 7e3 * np.arange(5), 4445e3 + 9e3 * np.arange(4))
    data = GRID.rename(lon="x", lat="y").assign_coords(x=x[0], y=y[:, 0], crs=((), 0, {"crs_wkt": "EPSG:32630"}))
    lon, lat = pyproj.Proj(32630)(x, y, inverse=True)
    box = shapely.box(-0.3, 40.0, -0.1, 40.3)
    for mask in (box, written(tmp_path, shapely.to_geojson(in_utm(box)), "a.geojson")):
        expected = (lon > -0.3) & (lon < -0.1) & (lat < 40.3)
        np.testing.assert_array_equal(modelled(Observations.from_xarray(data, mask)), expected)
    with refused("cover none.*the data state no projection"):
        Observations.from_xarray(data.drop_vars("crs"), box)


def test_the_polygons_bound_the_places_of_at():
    field = Observations.from_xarray(GRID, AREA, at=np.array([[-0.21, 40.21], [-0.31, 40.12], [0.3, 40.2]]))
    values = np.ones_like(field.values)
    assert field.to_dataset(values, values).temp_at_mean[0].notnull().values.tolist() == [False, True, False]
    assert field.values.shape[1] == INSIDE.sum() + 1
    with refused("cover none of the places of at="):
        Observations.from_xarray(GRID, AREA, at=np.array([[0.3, 40.2]]))


def without(path, suffix):
    path.with_suffix(suffix).unlink()
    return path


REFUSALS = {
    "cover none of the data's places: they span x 40 to 41": lambda folder: shapely.box(40, -1, 41, 1),
    "holds no polygons": lambda folder: stored(folder / "a.geojson", [shapely.Point(0, 40.1)]),
    "a.json holds no polygons": lambda folder: written(folder, '{"type":"FeatureCollection","features":[]}', "a.json"),
    "enclose no area": lambda folder: shapely.Polygon([(0, 40), (0, 41), (0, 42)]),
    "states no projection": lambda folder: without(stored(folder / "a.shp", [in_utm(AREA)], "EPSG:32630"), ".prj"),
    "lacks its a.shx": lambda folder: without(stored(folder / "a.shp"), ".shx"),
    "several layers of polygons; choose from other, basin": layered,
    "cannot be read as polygons": lambda folder: written(folder, shapely.to_geojson(AREA)[:90], "a.geojson"),
    "is null, and not a number": lambda folder: written(
        folder, shapely.to_geojson(AREA).replace("40.45", "null"), "a.json"
    ),
    "There is no file": lambda folder: "basin.gpkg",
}


@pytest.mark.parametrize("message", REFUSALS)
def test_polygons_that_cannot_serve_are_refused_with_the_cause(message, tmp_path):
    with refused(message):
        Observations.from_xarray(GRID, REFUSALS[message](tmp_path))


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with refused(r"pip install 'torchffbs\[polygons\]'"):
        Observations.from_xarray(GRID, "basin.shp")
