"""The command on a stand-in for a GPU."""

import numpy as np
import pytest
import torch
import xarray as xr
from pretended_gpus import pretend_gpus

from torchffbs.blocks.portable import substitution
from torchffbs.experiments.apart import call_apart
from torchffbs.experiments.benchmark import report

SMALL_BENCHMARK = ["experiment=benchmark", "benchmark.dense=8", "benchmark.widths=[20]", "data.steps=2"]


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


def exhaust_the_gpu(config):
    raise torch.OutOfMemoryError("CUDA out of memory")


@pytest.mark.slow
def test_the_benchmark_checks_the_device_and_tells_what_it_leaves_out(on_the_stand_in, monkeypatch):
    monkeypatch.setitem(report._CASES, "large_step", exhaust_the_gpu)
    monkeypatch.setitem(report._PEERS, "paper", "absent_peer")
    outcome = on_the_stand_in(*SMALL_BENCHMARK, "benchmark.cases=[passes,large_step,paper,widths]")
    assert "agree with the CPU's" in outcome.out
    assert "Left out large_step: it does not fit" in outcome.out
    assert list(outcome.metrics()["left_out"]) == ["passes", "large_step", "paper"]
    assert outcome.metrics()["widths"]["dense"][0]["rmse_ratio"] == 1


@pytest.mark.slow
def test_the_benchmark_notices_a_wrong_solve_on_the_device(on_the_stand_in, monkeypatch):
    solve = substitution.PortableSubstitution.solve

    def wrong_on_the_device(self, weights, x, transposed):
        return solve(self, weights if x.is_cpu else 0.99 * weights, x, transposed)

    monkeypatch.setattr(substitution.PortableSubstitution, "solve", wrong_on_the_device)
    lines = on_the_stand_in(*SMALL_BENCHMARK, "benchmark.cases=[]").out.splitlines()
    assert ["neighbours" in line for line in lines if "MISSED" in line] == [True]
    assert "DIFFER" in lines[-2]


@pytest.mark.slow
def test_a_case_in_its_own_process_tells_that_the_gpu_was_full():
    with pytest.raises(torch.OutOfMemoryError):
        call_apart(exec, "import torch; raise torch.OutOfMemoryError")
