"""A part of a record holds what the whole record holds there, and loads no more than it must."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from torchffbs.files.grids import joining
from torchffbs.files.loading.observations import Observations
from torchffbs.files.loading.outline import Outline
from torchffbs.files.reading import ReadOptions, open_data

KEYS = {"variable": "sst", "mask": "sea", "error_sd": "error", "covariates": "depth+wind", "keep": "quality>=2"}


def globe(days=(0, 1, 2, 5, 6)):
    """With descending latitudes, both poles, a repeated end column, skipped days, flags and packing."""
    rng, axes = np.random.default_rng(0), ("time", "lat", "lon")
    shape = (len(days), 7, 13)

    def anything(low, high):
        values = rng.uniform(low, high, shape)
        values[..., -1], values[:, [0, -1]] = values[..., 0], values[:, [0, -1], :1]
        return values

    data = xr.Dataset(
        {
            "sst": (axes, np.where(anything(0, 1) < 0.3, np.nan, anything(10, 20))),
            "error": (axes, anything(0.1, 0.5)),
            "wind": (axes, anything(0, 9)),
            "quality": (axes, anything(1, 6).astype("int8")),
            "depth": (axes[1:], anything(0, 900)[0]),
            "sea": (axes, anything(0, 1) < 0.4),
        },
        {
            "time": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
            "lat": np.linspace(90, -90, 7),
            "lon": np.linspace(0, 360, 13),
        },
    )
    data.sst.encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}
    return data


def one_file(folder):
    globe().transpose("lon", "time", "lat").to_netcdf(folder / "sst.nc")
    return KEYS


def daily_files(folder):
    for day in (3, 0, 4, 1, 2):
        globe().isel(time=[day]).to_netcdf(folder / f"{-day}.nc")
    return KEYS


def zarr_store(folder):
    globe().to_zarr(folder / "sst.zarr", zarr_format=2)
    return KEYS


def table(folder):
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"lon": rng.uniform(0, 9, 30), "lat": rng.uniform(40, 50, 30)})
    days = pd.DataFrame({"date": pd.to_datetime([f"2020-01-0{day}" for day in (1, 2, 2, 3, 6, 7)])})
    rows = places.merge(days, how="cross").sample(frac=0.8, random_state=0)
    values = [f"{value:.2f}" if value > 2 else "<2" for value in rng.uniform(0, 9, len(rows))]
    rows.assign(value=values).to_csv(folder / "stations.csv", index=False)
    return {}


@pytest.mark.parametrize("write", [one_file, daily_files, zarr_store, table])
@pytest.mark.slow
def test_a_part_is_that_part_of_the_whole(write, tmp_path):
    source = open_data([tmp_path], ReadOptions(**write(tmp_path)))
    whole, outline, rng = Observations.from_source(source, forecast=2), Outline.of(source, 2), np.random.default_rng(0)
    assert outline.shape == whole.values.shape
    steps, n = outline.shape
    choices = [rng.permutation(n)[:9], np.arange(n), np.array([n // 2])]
    if whole.grid:
        row, column = np.divmod(whole.grid.cells, 12)
        choices += [np.flatnonzero(np.isin(column, pair) & (row % 6 > 0)) for pair in ((0, 11), (5, 6))]
        assert len(outline.part(np.arange(2), choices[-1]).blocks) == 2  # the file's own seam
        assert outline.cells_read(choices[-1]) <= 5 * 3
    for columns in choices:
        for some in (np.arange(steps), np.array([1, 2]), np.array([3, 4]), np.array([0, 5, 8])):
            part, where = pickle.loads(pickle.dumps(outline.part(some, columns))).read(), np.ix_(some, columns)
            seen = ~np.isnan(part.values)
            np.testing.assert_allclose(part.values, whole.values[where])
            np.testing.assert_array_equal(part.locations, whole.locations[columns])
            absolute = (1 if part.precision is None else part.precision) / (part.error_variance or 1)
            np.testing.assert_allclose(
                (absolute * seen)[seen], whole.precision[where][seen] / (whole.error_variance or 1)
            )
            whole_below = np.nan if whole.below is None else whole.below[where]
            np.testing.assert_array_equal(np.nan if part.below is None else part.below, whole_below)
            for name, array in whole.covariates.items():
                expected = np.broadcast_to(array, outline.shape)[where]
                np.testing.assert_allclose(np.broadcast_to(part.covariates[name], seen.shape)[seen], expected[seen])


def test_joined_files_load_only_the_part(tmp_path, monkeypatch):
    sizes, load = [], joining.load_values
    monkeypatch.setattr(joining, "load_values", lambda data, **keys: sizes.append(data.size) or load(data, **keys))
    outline = Outline.of(open_data([tmp_path], ReadOptions(**daily_files(tmp_path))))
    sizes.clear()
    outline.part(np.array([1, 2]), np.array([20])).read()
    assert sizes == [1] * 6  # two days of the values, their errors and the wind
