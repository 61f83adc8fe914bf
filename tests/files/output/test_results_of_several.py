"""The results of several variables go into one file, each under its own name and with its own attributes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_data import small_grid

from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.geotiff import raster_name, write_geotiff
from torchffbs.files.output.results import SUMMARIES, VariableResults, results_dataset, spread
from torchffbs.files.output.store import Store, chunks_of
from torchffbs.files.output.writing import check_disk, write_results, write_table

PLACES = np.array([[0.03, 40.0], [0.04, 40.1]])


def numbered_results(data, first, **keys):
    """Results in which no two entries, kinds or draws are equal, from the number `first` on."""
    observations = Observations.from_xarray(data, **keys)
    numbers = first + np.arange(9.0 * observations.values.size).reshape(9, *observations.values.shape)
    arrays = dict(zip(SUMMARIES, numbers[:6], strict=True)) | {"samples": numbers[6:]}
    return VariableResults(observations.results, arrays)


def two_results(names=("salt", "heat"), **keys):
    first = small_grid().rename(names[0]).assign_attrs(units="psu", history="made")
    second = small_grid().rename(names[1]).assign_attrs(units="K", history="made").transpose("lon", "time", "lat")
    return [numbered_results(first, 0, **keys), numbered_results(second, 10_000, **keys)]


def test_a_joint_dataset_holds_what_each_variable_would_have_alone():
    results = two_results(at=PLACES, forecast=1)
    joint = results_dataset(results, {"seed": 3})
    alone = [results_dataset([result], {}) for result in results]
    assert list(joint) == [*alone[0], *alone[1]]
    for dataset in alone:
        for name in dataset:
            xr.testing.assert_identical(joint[name], dataset[name])
    assert joint.title == "salt+heat, with its gaps filled"
    assert joint.history == "made\ntorchffbs: smoothed salt+heat"


def test_a_height_on_which_the_variables_differ_is_left_out():
    air = small_grid().rename("air").assign_coords(height=2.0, member=7)
    wind = small_grid().rename("wind").assign_coords(height=10.0, member=7, run=1)
    joint = results_dataset([numbered_results(air, 0), numbered_results(wind, 0)], {})
    assert set(joint.coords) == {"time", "lat", "lon", "member", "run"}


def test_the_file_equals_the_dataset(tmp_path):
    results = two_results(at=PLACES)
    chunks = ([result.arrays["samples"][part] for result in results] for part in (slice(2), slice(2, 3)))
    write_results(tmp_path / "posterior.nc", results, chunks, 3, {"seed": 3})
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "posterior.nc"), results_dataset(results, {"seed": 3}))


def test_the_store_equals_the_dataset(tmp_path):
    pytest.importorskip("zarr")
    pytest.importorskip("dask")
    results = two_results()
    for result in results:
        result.arrays.update(filled=-result.arrays["mean"], is_filled=(result.arrays["mean"] % 7 == 0).astype(np.int8))
    layouts = [result.layout for result in results]
    chunks = chunks_of(layouts[0], length=3, side=5)
    store = Store.create(tmp_path / "posterior.zarr", layouts, chunks.flat[0], 3, np.dtype(float))
    for chunk in chunks.flat:
        arrays = [
            {kind: spread(array, chunk.steps, chunk.columns) for kind, array in result.arrays.items()}
            for result in results
        ]
        store.write(chunk.region, arrays)
    store.finish({})
    xr.testing.assert_identical(xr.open_zarr(store.path, chunks=None), results_dataset(results, {}))


@pytest.mark.parametrize(
    ("names", "at"),
    [
        (("salt", "a"), PLACES),
        (("x_mean", "x"), PLACES),
        (("a_at_sea", "a"), PLACES),
        (("a", "a_at"), None),
        (("a_at", "b"), PLACES),
    ],
)
def test_the_table_has_the_columns_of_each_variable_in_turn(names, at, tmp_path):
    def table_of(results):
        write_table(tmp_path / "posterior.csv", results_dataset(results, {}))
        return pd.read_csv(tmp_path / "posterior.csv")

    results = two_results(names, at=at)
    table = table_of(results)
    assert list(table)[-12:] == [f"{name}_{kind}" for name in names for kind in SUMMARIES]
    assert len(table) == 5 * (20 if at is None else 22)
    for result in results:
        alone = table_of([result])
        assert len(table.merge(alone)) == len(alone) == len(table)


def test_the_disk_must_hold_every_variable(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr("torchffbs.files.output.writing.require_disk", lambda _, size, __: asked.append(size))
    observations = Observations.from_xarray(small_grid())
    check_disk(tmp_path, observations, 10, 8, copies=5)
    check_disk(tmp_path, observations, 10, 8, copies=5, variables=3)
    assert asked[1] == 3 * asked[0]


def test_names_of_rasters_are_safe_and_distinct():
    assert raster_name("mean", None) == "posterior_mean.tif"
    assert raster_name("sd", "NH4+") == "posterior_sd_NH4+.tif"
    assert raster_name("sd", "../a:b") == "posterior_sd_..%2Fa%3Ab.tif"
    assert len({raster_name("sd", name) for name in ("a/b", "a_b", "a%2Fb", "a\\b")}) == 4


def test_a_raster_holds_one_variable_of_several(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    data = small_grid().assign_attrs(cell_size=[0.1, 0.1])
    heat = data.rename("heat").assign_attrs(units="K")
    dataset = results_dataset([numbered_results(data, 0), numbered_results(heat, 10_000)], {})
    write_geotiff(tmp_path / "heat.tif", Observations.from_xarray(heat), dataset, "sd")
    with rasterio.open(tmp_path / "heat.tif") as file:
        np.testing.assert_array_equal(file.read(), dataset.heat_sd)
        assert set(file.units) == {"K"}
