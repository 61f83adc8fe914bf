"""The command with several variables, instruments and angles."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from coupled_records import WEATHER, read_by

from torchffbs.gapfill.tiles import workers

pytestmark = pytest.mark.slow

OFFSETS = {"A": 0.0, "B": 1.5}


def readings(places, steps):
    """Both variables, as two instruments read them."""
    _, truth = WEATHER.record(places, steps)
    heat = read_by(truth.heat, OFFSETS, noise_sd=[0.2, 0.2])
    damp = read_by(truth.damp, OFFSETS, noise_sd=[2.0, 2.0], seed=1)
    return xr.Dataset({"heat": heat, "damp": damp})


@pytest.fixture(scope="module")
def cluster():
    with workers.local_cluster(1, 0, processes=False) as running:
        yield f"cluster={running.scheduler_address}"


def test_a_table_gets_each_variables_columns_scores_and_offsets(command):
    data = readings(np.random.default_rng(0).uniform(0, 8, (8, 2)), 12)
    data["heat"] = 25 * data.heat % 360
    data.rename(heat="wind", damp="NH4+").to_dataframe().reset_index().to_csv("data.csv", index=False)
    keys = ("transform=none+angle", "fixed.smoothness=0.5+1.5", "fixed.noise_variance=4+25", "holdout=0.1")
    outcome = command("data.csv", "variable=NH4++wind", "sensor=platform:A", *keys, "fit_width=6", "output_dir=out")
    metrics = outcome.metrics()
    assert (metrics["parameters"]["NH4+_smoothness"], metrics["parameters"]["wind_sin_smoothness"]) == (0.5, 1.5)
    assert metrics["parameters"]["NH4+_noise_variance"] == pytest.approx(4)
    offset = metrics["offsets"]["NH4+_offset_B"]
    assert abs(offset["estimate"] - 1.5) < 3 * offset["standard_error"]
    assert metrics["model"]["NH4+_wind_sin_correlation"] < -0.3
    for test in ("validation", "holdout"):
        assert {"NH4+_crps", "wind_crps"} < set(metrics[test])
    assert "NH4+_wind_sin_correlation" in outcome.out and "wind: On " in outcome.out

    table = pd.read_csv("out/posterior.csv")
    result = xr.load_dataset("out/posterior.nc")
    assert len(table) == 8 * 12
    for name in ("NH4+_mean", "wind_upper"):
        np.testing.assert_allclose(table[name], result[name].values.ravel())
    assert Path("out/posterior.png").exists() and Path("out/validation.png").exists()


def test_a_run_in_tiles_resumes_with_each_variables_results(command, cluster, monkeypatch):
    data = readings((4, 8), 4)
    data.assign(damp=data.damp.transpose("x", "platform", "time", "y")).to_netcdf("data.nc")
    WEATHER.as_fitted().save("model.nc")
    keys = ("variable=heat+damp", "reuse=model.nc", "samples=1", "holdout=0.2", "tile=4", cluster, "output_dir=out")

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("torchffbs.files.output.store.Store.finish", interrupt)
        assert command("data.nc", *keys, "sensor=platform:A").status == 130
    assert "differs in its sensor" in command("data.nc", *keys, "sensor=platform:B").err
    metrics = command("data.nc", *keys, "sensor=platform:A").metrics()
    assert metrics["tiling"]["resumed"] == 2
    assert metrics["holdout"]["heat_rmse"] < 0.6 and 2 < metrics["holdout"]["damp_rmse"] < 8

    result = xr.load_dataset("out/posterior.zarr", engine="zarr")
    _, truth = WEATHER.record((4, 8), 4)
    for name in truth:
        errors = (result[f"{name}_mean"] - truth[name]) / result[f"{name}_sd"]
        assert float(np.square(errors).mean()) == pytest.approx(1, abs=0.5)
    assert Path("out/posterior.png").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["variable=heat+heat"], "heat is given twice"),
        (["variable=heat+damp", "sensor=platform:C"], "The instrument C is not in the data"),
        (["variable=heat+damp", "fixed.noise_variance=1+-4"], "must be above 0"),
    ],
)
def test_a_mistake_gets_one_line(command, keys, message):
    readings((3, 3), 3).to_netcdf("data.nc")
    assert message in command("data.nc", *keys).refusal()
