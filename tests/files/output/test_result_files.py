"""Results go back on the input's coordinates, and reach the disk whole or not at all."""

import errno

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread
from small_data import read, refused, saved, small_grid

from torchffbs.base.memory_guard import cgroup_headroom, require_memory
from torchffbs.files.loading.observations import Observations, problem_size
from torchffbs.files.output.plots import PosteriorPanel, plot_maps, plot_posteriors
from torchffbs.files.output.results import VariableResults
from torchffbs.files.output.writing import (
    check_not_input,
    output_path,
    read_attributes,
    write_results,
    write_table,
)
from torchffbs.files.reading import open_data

STATIONS = "site,date,lon,lat,=$a/b^$\n=1+1,2020-01-01,179,5,1\né,2020-01-01,-179,6,2\né,2020-01-02,-179,6,3\n"


@pytest.fixture
def stations(tmp_path):
    (tmp_path / "stations.csv").write_text(STATIONS, encoding="utf-8")
    return tmp_path / "stations.csv"


def numbered(field):
    return np.arange(field.values.size, dtype=float).reshape(field.values.shape)


def quantiles(mean):
    return {"upper": mean + 30, "median": mean + 20, "lower": mean + 10}


def test_results_keep_the_order_of_the_input():
    data = small_grid().isel(time=[3, 0, 4, 2, 1], lat=[3, 2, 1, 0]).expand_dims(depth=[5.0])
    data = data.transpose("lon", "depth", "time", "lat").assign_attrs(units="K")
    field = Observations.from_xarray(data, data.lon < 0, forecast=2)
    result = field.to_dataset(field.values, field.values, field.values[None])
    xr.testing.assert_equal(result.temp_mean.isel(time=slice(5)), data.where(data.lon < 0))
    assert result.time.dt.day.values.tolist() == [14, 10, 15, 12, 11, 16, 17]
    assert (result.temp_samples.dims, result.temp_sd.units) == (("sample", *data.dims), "K")


@pytest.mark.parametrize("case", ["grid", "calendar", "no time", "sample axis", "stations"])
def test_file_equals_dataset(case, stations, tmp_path):
    if case == "stations":
        field = read(stations, at="grid:5", forecast=1)
    elif case == "sample axis":
        field = Observations.from_xarray(small_grid().stack(sample=["lat", "lon"]))
    elif case == "no time":
        field = Observations.from_xarray(small_grid()[0].drop_vars("time"), at=np.array([[0.03, 40.0]]))
    else:
        data = small_grid().convert_calendar("noleap") if case == "calendar" else small_grid()
        data.lon.attrs["missing_value"] = 99999.0
        field = read(saved(data.assign_coords(height=2.0), tmp_path), forecast=1)
    mean = numbered(field)
    draws, attributes = (
        np.stack([mean + 1, mean + 2, mean + 3]),
        {"noise_variance": 0.5, "velocity": [1.0, 2.0]},
    )
    path = tmp_path / "posterior.nc"
    results = VariableResults(field.results, {"mean": mean, "sd": mean / 2, **quantiles(mean)})
    write_results(path, [results], iter([[draws[:2]], [draws[2:]]]), 3, attributes)
    result = xr.load_dataset(path)
    xr.testing.assert_identical(result, field.to_dataset(mean, mean / 2, draws, attributes, quantiles(mean)))
    for name in (name for name in result if name.endswith("_mean")):
        for kind, offset in quantiles(0).items():
            xr.testing.assert_equal(result[name.removesuffix("mean") + kind], result[name] + offset)
    assert {"lon", "lat"} <= set(result.coords)
    assert all(variable.encoding["zlib"] for variable in result.data_vars.values())
    assert attributes.items() <= read_attributes(path).items()


def test_other_places_reuse_columns_and_reach_the_table(stations, tmp_path):
    (tmp_path / "towns.csv").write_text("name;Latitude;Longitude\nnew;5,5;180\nold;6;181\n")
    field = read(stations, at=tmp_path / "towns.csv")
    assert field.values.shape == (2, 3)
    assert np.isnan(field.values[:, 2]).all()
    write_table(tmp_path / "posterior.csv", field.to_dataset(numbered(field), numbered(field)))
    table = pd.read_csv(tmp_path / "posterior.csv")
    assert table.site.tolist()[:2] == ["'=1+1", "é"]
    assert table[table.place == "at"].iloc[:, -1].tolist() == [2, 1, 5, 4]
    mean = numbered(field)
    write_table(tmp_path / "posterior.csv", field.to_dataset(mean, mean, quantiles=quantiles(mean)))
    wider = pd.read_csv(tmp_path / "posterior.csv")
    assert wider.iloc[:, :-3].equals(table)
    assert wider.iloc[-1, -3:].to_dict() == {"_=$a_b^$_median": 24, "_=$a_b^$_lower": 14, "_=$a_b^$_upper": 34}


def test_earlier_formats_are_read_and_later_ones_refused(tmp_path):
    paths = [saved(xr.Dataset(attrs={"torchffbs_format_version": n}), tmp_path, f"{n}.nc") for n in (1, 2, 3, 4)]
    assert [read_attributes(path)["torchffbs_format_version"] for path in paths[:3]] == [1, 2, 3]
    with refused("format version 4.*upgrade"):
        read_attributes(paths[3])


def test_grids_of_other_places(stations):
    at = "spacing:0.5:179:-179:5:6"
    field = read(stations, at=at)
    assert field.values.shape == (2, 15)
    assert problem_size(open_data([stations]), at) == (2, 17)
    assert field.to_dataset(field.values, field.values).at_lon.values.tolist() == [
        179,
        179.5,
        180,
        180.5,
        181,
    ]
    for wrong in ("grid:many", "spacing", "nowhere.csv"):
        with refused("at=grid:CELLS"):
            read(stations, at=wrong)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_failure_harms_no_earlier_result(failure, tmp_path):
    path = tmp_path / "posterior.nc"
    path.write_text("earlier")
    field = Observations.from_xarray(small_grid())

    def chunks():
        yield [field.values[None]]
        raise failure

    with refused("No space left") if isinstance(failure, OSError) else pytest.raises(KeyboardInterrupt):
        write_results(path, [VariableResults(field.results, {"mean": field.values})], chunks(), 2, {})
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("posterior.nc", "earlier")]


def test_input_is_never_overwritten(tmp_path):
    with output_path(tmp_path / "posterior.nc") as temporary:
        small_grid().to_netcdf(temporary)
    (tmp_path / "link.nc").symlink_to(tmp_path / "posterior.nc")
    with refused("overwrite the input"):
        check_not_input([tmp_path / "posterior.nc"], [tmp_path / "link.nc"])
    with refused("not written by torchffbs"):
        read_attributes(tmp_path / "posterior.nc")


def test_memory_limit_of_a_batch_job(tmp_path):
    (tmp_path / "job").mkdir()
    for name, content in {"max": "1000", "current": "700", "stat": "anon 600\ninactive_file 100"}.items():
        (tmp_path / "job" / f"memory.{name}").write_text(content)
    (tmp_path / "membership").write_text("0::/job/step\n")
    assert cgroup_headroom(tmp_path, tmp_path / "membership") == [400]
    with refused("1,000,000.0 GB.*lower width="):
        require_memory(1e15, "lower width=")


@pytest.mark.slow
def test_figures_with_awkward_labels(stations, tmp_path):
    field = read(stations, at="grid:5")
    plot_posteriors(
        tmp_path / "stations.png", [PosteriorPanel(field, numbered(field), numbered(field), numbered(field))]
    )
    field = Observations.from_xarray(small_grid(), small_grid().lon < 0)
    plot_maps(tmp_path / "grid.png", field, {r"$\nonsense{$": field.values}, [0])
    assert imread(tmp_path / "stations.png").std() > 0.05
    assert np.isclose(imread(tmp_path / "grid.png")[..., :3], 0.72, atol=0.01).all(axis=-1).mean() > 0.03
