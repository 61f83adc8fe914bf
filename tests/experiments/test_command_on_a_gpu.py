"""The command on a stand-in for a GPU."""

import numpy as np
import pytest
import xarray as xr
from pretended_gpus import pretend_gpus
from stand_in import DEVICE, stand_in


@pytest.fixture
def on_the_stand_in(command, monkeypatch):
    """Run the command with `device=` the stand-in, and return its metrics."""
    monkeypatch.setattr("torchffbs.experiments.runner.composition._check_device", lambda device: None)

    def run(*words):
        with stand_in() as counts:
            outcome = command(*words, f"device={DEVICE}", "output_dir=out")
        assert counts.launches["linalg_cholesky_ex"], outcome.err
        return outcome

    return run


@pytest.mark.slow
def test_the_gap_filler_writes_the_cpus_results(command, on_the_stand_in):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4, 5, 6)).cumsum(2)
    values[rng.uniform(size=values.shape) < 0.3] = np.nan
    coordinates = {"time": xr.date_range("2020-01-01", periods=4), "lat": np.arange(5.0), "lon": np.arange(6.0)}
    xr.DataArray(values, coordinates, name="v").to_netcdf("data.nc")
    words = ["data.nc", "samples=2", "fixed.smoothness=0.5", "fixed.diffusion=0", "fixed.velocity_x=0"]
    command(*words, "output_dir=cpu").metrics("cpu")
    on_the_stand_in(*words).metrics()
    xr.testing.assert_allclose(xr.load_dataset("out/posterior.nc"), xr.load_dataset("cpu/posterior.nc"), atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("device=cuda hydra/launcher=joblib hydra.launcher.n_jobs=1", ["cuda:0", "cuda:1", "cuda:0"]),
        ("device=cuda:1 hydra/launcher=joblib hydra.launcher.n_jobs=1", ["cuda:1"] * 3),
        ("device=cuda", ["cuda"] * 3),
    ],
)
def test_jobs_side_by_side_take_the_gpus_in_turn(command, monkeypatch, keys, expected):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    pretend_gpus(monkeypatch, 10**9, 10**9)
    devices = []
    monkeypatch.setattr("torchffbs.experiments.runner.job.run_job", lambda config, _: devices.append(config.device))
    assert command("-m", "seed=1,2,3", *keys.split()).status == 0
    assert devices == expected
