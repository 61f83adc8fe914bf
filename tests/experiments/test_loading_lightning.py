"""Lightning is loaded only by a job that uses it, and a job's results do not show whether it was."""

import os
import random
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import xarray as xr
from lightning.fabric import Fabric

from torchffbs.experiments.runner.lazy_fabric import seed_everything

METRICS = {"rmse": 1 / 3, "counts": {"b": 2, "a,é": True}, "name": "text", "undefined": float("nan")}


def without_fabric(config, run):
    return METRICS


def with_fabric(config, run):
    before = torch.rand(())
    with run.fabric.init_tensor():
        assert torch.ones(1).dtype == run.dtype
    assert run.fabric.device == run.device
    assert torch.rand(()) != before, "the first use of the Fabric seeded the generators again"
    return METRICS


def test_the_log_is_the_one_that_lightning_writes(command):
    for name in ("without_fabric", "with_fabric"):
        command("experiment=crps", f"experiment.target={__name__}.{name}", f"output_dir={name}").metrics(name)
    log = Path("without_fabric/logs/metrics.csv").read_bytes()
    assert log == Path("with_fabric/logs/metrics.csv").read_bytes()
    assert b"final.rmse" in log


@pytest.mark.parametrize(("key", "logs"), [("logger=none", []), ("logger.name=other", ["out/other/metrics.csv"])])
def test_the_loggers_keys_hold_for_a_job_that_logs_nothing_itself(command, key, logs):
    command("experiment=crps", f"experiment.target={__name__}.without_fabric", key, "output_dir=out").metrics()
    assert list(Path().rglob("*.csv")) == [Path(log) for log in logs]


def test_seeding_is_that_of_fabric():
    def state_after(seed):
        with mock.patch.dict(os.environ):
            seed(7)
            return random.random(), np.random.random(), torch.rand(()), dict(os.environ)

    assert state_after(seed_everything) == state_after(Fabric.seed_everything)


@pytest.mark.slow
def test_the_gap_filler_does_not_load_lightning(tmp_path):
    values = np.random.default_rng(0).normal(size=(4, 4, 5)).cumsum(2)
    coordinates = {"time": xr.date_range("2020-01-01", periods=4), "lat": np.arange(4.0), "lon": np.arange(5.0)}
    xr.DataArray(values, coordinates, name="v").to_netcdf(tmp_path / "data.nc")
    script = (
        "import sys; from torchffbs.experiments.command import main;"
        "assert main(['data.nc', 'samples=1', 'output_dir=out']) == 0;"
        "loaded = {'lightning', 'torch._dynamo', 'sympy', 'scipy.signal'} & set(sys.modules); assert not loaded, loaded"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "out/logs/metrics.csv").is_file()
