"""The gap filler through the command."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchffbs
from torchffbs import backend

ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
NO_TRANSPORT = {"smoothness": 0.5, "diffusion": 0, "velocity_x": 0, "velocity_y": 0}


@pytest.mark.slow
def test_the_scene_is_filled_and_its_current_found(command):
    outcome = command("output_dir=out", "samples=3", "width=50")
    metrics = outcome.metrics()
    assert metrics["truth"]["rmse"] < 0.3 and 0.85 < metrics["truth"]["coverage_90"] < 0.96
    # The current runs 1.2 cells of 5.2 km east, and 0.3 of 5.6 km north, in a day.
    assert metrics["parameters"]["velocity_x"] == pytest.approx(6.2, abs=0.7)
    assert metrics["parameters"]["velocity_y"] == pytest.approx(1.7, abs=0.7)
    assert [line.split()[0] for line in outcome.out.splitlines()[-3:]] == ["On", "On", "Results"]
    assert f"validation: RMSE {metrics['validation']['rmse']:.3g}" in outcome.out
    assert " left, drawing and writing" in outcome.err
    with xr.open_dataset("out/posterior.nc") as result:
        assert result.sst_samples.dims == ("sample", "time", "lat", "lon") and result.sizes["sample"] == 3
        assert result.attrs["noise_variance"] == metrics["parameters"]["noise_variance"]
    assert min(Path(f"out/{name}.png").stat().st_size for name in ("posterior", "validation")) > 10_000


@pytest.mark.slow
def test_the_command_writes_what_fill_returns_and_reuses_it(command):
    rng = np.random.default_rng(0)
    coordinates = {
        "time": pd.date_range("2020-01-01", periods=5),
        "lat": [3.0, 2, 1, 0],
        "lon": np.arange(5.0),
    }
    data = xr.DataArray(rng.normal(size=(5, 4, 5)).cumsum(2), coordinates, name="T $a$")
    data = data.where(rng.uniform(size=data.shape) > 0.3)
    name = "données (1) ${x}.nc"
    data.to_netcdf(name)
    keys = ["samples=2", "forecast=1", "holdout=0.1"]
    fixed = [f"fixed.{key}={value}" for key, value in NO_TRANSPORT.items()]
    table = str(torchffbs.gapfill.fit(data, fixed=NO_TRANSPORT))
    assert f"\n{table}\n" in command(name, *fixed, "samples=0", "output_dir=table").out
    metrics = command(name, *keys, *fixed, "output_dir=out").metrics()
    expected = torchffbs.fill(data, samples=2, forecast=1, holdout=0.1, fixed=NO_TRANSPORT)
    xr.testing.assert_allclose(xr.load_dataset("out/posterior.nc"), expected)
    assert metrics["holdout"]["rmse"] == pytest.approx(expected.attrs["holdout_rmse"])

    assert command(name, *keys, "reuse=out/posterior.nc", "output_dir=again").metrics("again") == metrics
    xr.testing.assert_allclose(xr.load_dataset("again/posterior.nc"), expected)
    assert "input" in command(name, "reuse=out/posterior.nc", "output_dir=out").refusal()


@pytest.mark.slow
def test_a_table_of_counts_with_a_covariate(command):
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(1, 2, (12, 3)) * [1, 1, 1000], columns=["lon", "lat", "people"])
    table = pd.DataFrame({"time": pd.date_range("2020-01-01", periods=20)}).merge(places, how="cross")
    table["cold"] = rng.normal(size=len(table))
    table.assign(cases=rng.poisson(table.people * np.exp(0.5 * table.cold - 5))).to_csv("data.csv", index=False)
    keys = ("variable=cases", "likelihood=poisson", "exposure=people", "covariates=cold", "fit_width=10")
    outcome = command("data.csv", *keys, "output_dir=out")
    assert outcome.metrics()["coefficients"]["cold"]["estimate"] == pytest.approx(0.5, abs=0.06)
    assert "likelihood=poisson" in outcome.out and re.search(r"covariate +cold +0\.", outcome.out)
    written = pd.read_csv("out/posterior.csv")
    assert (written.cases_lower < written.cases_mean).all() and (written.cases_mean < written.cases_upper).all()


@pytest.mark.skipif(not DATA.is_dir(), reason="the real files are not here")
@pytest.mark.slow
def test_a_station_table_becomes_a_map(command):
    keys = ("variable=o8hrmax", "holdout=0.1", "at=grid:8", "fixed.smoothness=0.5", "output_dir=out")
    metrics = command(str(DATA / "NYdata.txt.gz"), *keys).metrics()
    assert metrics["holdout"]["rmse"] < 7  # the day's mean gives about 9.5
    with xr.open_dataset("out/posterior.nc") as result:
        assert result.o8hrmax_mean.dims == ("time", "location")
        assert result.o8hrmax_at_sd.mean() > 2 * result.o8hrmax_sd.mean()
    assert (pd.read_csv("out/posterior.csv").place == "data").sum() == 62 * 28


@pytest.mark.parametrize(("contents", "expected"), [(None, "data.nc"), (b"", "empty"), (b"CDF\x01\0\0", "data.nc")])
def test_a_bad_file_gives_one_line(command, contents, expected):
    if contents is not None:
        Path("data.nc").write_bytes(contents)
    assert expected in command("data.nc", "output_dir=out").refusal()
    assert not list(Path().glob("out/*"))


@pytest.mark.slow
def test_the_benchmark_runs_small(command):
    sizes = [
        "model.grid=8",
        "data.steps=2",
        "benchmark.medium=12",
        "benchmark.gradient=10",
        "benchmark.dense=9",
        "benchmark.long=20",
    ]
    keys = [
        "benchmark.cases=[paper,stations,step,gradient_step,passes,gradient,exact,wider,counts,widths]",
        "benchmark.widths=[5,81]",
        "output_dir=out",
    ]
    metrics = command("experiment=benchmark", *sizes, *keys).metrics()
    assert metrics.pop("backend") == backend() and bool(metrics.pop("instructions")) == (backend() == "native")
    narrow, full = metrics.pop("widths")["knots at cuts"]
    assert narrow["rmse_ratio"] > 1.01 and full["rmse_ratio"] == pytest.approx(1)
    assert all(figure["value"] > 0 for figures in metrics.values() for figure in figures)
    assert Path("out/error_against_time.png").exists()
