"""Covariates, exposures, detection limits and repeats reach the model on its own steps and columns."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from small_data import read, refused, saved, small_grid, written

from torchffbs.files.loading.observations import Observations
from torchffbs.files.reading import ReadOptions, Source, open_array

NAN = np.nan
TABLE = """station,date,lon,lat,cases,Height (m),NH4+,sun,people,kind,one,gone,debt
Berlin,2020-06-01,13.4,52.5,1,30,1,5,100,town,1,1,-1
Bonn,2020-06-01,7.1,50.7,2,60,2,5,50,town,1,,1
Berlin,2020-06-02,13.4,52.5,3,,,,100,town,1,1,1
Bonn,2020-06-02,7.1,50.7,4,60,4,7,50,town,1,,1
Berlin,2020-06-03,13.4,52.5,5,30,2,8,100,town,1,2,1
Berlin,2020-06-03,13.4,52.5,6,30,4,8,100,town,1,2,1
"""


def explained_grid():
    """Each further variable is a known function of the day, the latitude and the longitude."""
    data = small_grid()
    day = data.time.dt.day.astype(float)
    return xr.Dataset({"temp": data, "height": data.lat + data.lon, "sun": day, "people": day * data.lat + data.lon})


@pytest.mark.parametrize("form", ["file", "joined", "daily", "table", "points", "coordinates", "arrays"])
def test_every_form_gives_the_same_covariates(form, tmp_path):
    dataset = explained_grid().isel(lat=slice(None, None, -1))
    cuts = {"region": "-0.25:0.15:40.15:41", "period": "2006-07-11:"}
    keys = cuts | {"covariates": "height+sun", "exposure": "people"}
    if form == "coordinates":
        field = Observations.from_xarray(
            dataset.set_coords(["height", "sun", "people"]).temp, options=ReadOptions(**keys)
        )
    elif form == "arrays":
        arrays = {"height": dataset.height.sortby("lat").T, "sun": dataset.sun}
        source = Source(dataset.temp, options=ReadOptions(**cuts), covariates=arrays, exposure=dataset.people)
        field = Observations.from_source(open_array(source))
    elif form == "table":
        field = read(written(tmp_path, dataset.to_dataframe().to_csv()), **keys)
    elif form == "points":
        points = dataset.to_dataframe().reset_index().to_xarray().drop_vars("index")
        field = read(saved(points.assign_attrs(featureType="point"), tmp_path), **keys)
    else:
        parts = {"file": [slice(5)], "joined": [slice(2, 5), slice(2)], "daily": range(5)}[form]
        field = read(*(saved(dataset.isel(time=at), tmp_path, f"{n}.nc") for n, at in enumerate(parts)), **keys)
    lon, lat = (axis.reshape(1, -1) for axis in np.meshgrid([-0.2, -0.1, 0, 0.1], [40.2, 40.3, 40.4]))
    day = np.arange(11.0, 16)[:, None]
    assert (field.name, list(field.covariates)) == ("temp", ["height", "sun"])
    for found, expected in zip(
        [*field.covariates.values(), field.exposure], [lat + lon, day, day * lat + lon], strict=True
    ):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert_allclose(found, expected)


def test_each_joined_file_keeps_its_own_static_exposure(tmp_path):
    parts = [
        explained_grid().isel(time=at).assign(people=n + 1 + 0 * small_grid().lat) for n, at in enumerate([[0, 1], [2]])
    ]
    paths = [saved(part, tmp_path, f"{n}.nc") for n, part in enumerate(parts)]
    assert read(*paths, variable="temp", exposure="people").exposure.tolist() == [[1], [1], [2]]


def test_gaps_forecasts_and_other_places(tmp_path):
    towns = written(tmp_path, "name,lon,lat,height,NH4+,people\nUlm,10,48.4,480,9,70\nBonn,7.1,50.7,,,\n", "towns.csv")
    keys = {"variable": "cases", "covariates": "height+NH4++sun", "exposure": "people"}
    field = read(written(tmp_path, TABLE), at=towns, forecast=1, **keys)
    assert {name: array.tolist() for name, array in field.covariates.items()} == {
        "Height (m)": [[60, 30, 480]],
        "NH4+": [[2, 1, 9], [4, 2, 9], [4, 3, 9], [4, 3, 9]],
        "sun": [[5], [7], [8], [8]],
    }
    assert field.exposure.tolist() == [[50, 100, 70]]
    assert "4 gaps in NH4+ are interpolated" in " ".join(field.notes)
    assert field.locate(2, 1) == "2020-06-03 at Berlin (52.5°N, 13.4°E)"
    assert field.locate(3, 2) == "2020-06-04 at Ulm (48.4°N, 10°E)"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"covariates": "sun+rain"}, "covariates=rain names nothing.*choose from"),
        ({"covariates": "kind"}, "kind holds text such as 'town'.*leave it out"),
        ({"covariates": "one"}, "one is constant, at 1"),
        ({"covariates": "cases"}, "cases is the variable to model"),
        ({"covariates": "gone"}, r"gone has no value at 1 of the places, such as Bonn \(50.7°N, 7.1°E\)"),
        ({"exposure": "debt"}, "debt holds -1, but an exposure cannot be negative"),
        ({"exposure": "people", "at": "grid:4"}, "add a column people"),
    ],
)
def test_refusals(keys, message, tmp_path):
    with refused(message):
        read(written(tmp_path, TABLE), variable="cases", **keys)


def test_wide_table_with_limits(tmp_path):
    places = written(tmp_path, "code,lon,lat,height,people\nB,2,41,20,7\nC,3,42,30,8\nA,1,40,10,9\n", "places.csv")
    table = written(tmp_path, "date,A,B\n2020-01-01,<0.5,3\n2020-01-02,2,T\n")
    field = read(table, places=places, covariates="height+lat", exposure="people")
    assert [array.tolist() for array in field.covariates.values()] == [[[10, 20]], [[40, 41]]]
    assert field.exposure.tolist() == [[9, 7]]
    assert_allclose(field.below, [[0.5, NAN], [NAN, 3]])


@pytest.mark.parametrize(
    ("cells", "value", "below", "repeats", "scatter"),
    [
        (["1,a", "2,b", "6,c"], 3, None, 3, 14),
        (["1,a", "1,a", "3,b"], 2, None, 2, 2),
        (["1,a", "1,b"], 1, None, 2, 0),
        (["1,a", "1,a"], 1, None, None, None),
        (["<1,a", "<3,b"], 1, 2, 2, 0.5),
        (["<1,a", "1.5,b"], 1, None, 2, 0.5),
        (["T,a"], 4, 8, None, None),
    ],
)
@pytest.mark.parametrize("apart", [0, 1e-8])
def test_what_is_combined(cells, value, below, repeats, scatter, apart, tmp_path):
    rows = [f"2020-01-01,{5 + apart * ('b' in cell)},40,{cell}" for cell in cells]
    text = "\n".join(["date,lon,lat,pm,monitor", *rows, "2020-01-02,6,41,8,a"])
    field = read(written(tmp_path, text), variable="pm")
    assert field.values[0, 0] == pytest.approx(value)
    for found, first, rest in ((field.below, below, NAN), (field.repeats, repeats, 1), (field.scatter, scatter, 0)):
        assert (found is None) == (first is None)
        if found is not None:
            assert_allclose(found, [[first, rest], [rest, rest]])


@pytest.mark.parametrize(
    ("name", "attributes", "span", "expected"),
    [
        ("wind_direction", {}, 20, True),
        ("v", {"standard_name": "wind_from_direction", "units": "rad"}, 6, True),
        ("WD", {}, 350, True),
        ("v", {"units": "degrees"}, 350, True),
        ("temp", {"units": "degrees"}, 40, False),
        ("dir", {"units": "W m-2"}, 350, False),
        ("rain", {}, 350, False),
    ],
)
def test_angles_get_a_note(name, attributes, span, expected):
    data = small_grid() - small_grid().min()
    field = Observations.from_xarray((span * data / data.max()).rename(name).assign_attrs(attributes))
    assert sum("transform=none overrules" in note for note in field.notes) == expected
    assert (field.circle is not None) == expected
