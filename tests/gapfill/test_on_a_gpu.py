"""The gap filler on a stand-in for a GPU, and what it asks of a machine's GPUs."""

import os

import numpy as np
import pytest
import xarray as xr
from coupled_records import WEATHER, read_by
from pretended_gpus import pretend_gpus
from stand_in import DEVICE, stand_in

import torchffbs
from torchffbs.base import memory_guard
from torchffbs.errors import InputError
from torchffbs.gapfill import memory, posterior
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles import gpus, pieces, workers

pytestmark = pytest.mark.filterwarnings("ignore::torchffbs.errors.DataWarning")

FIXED = {"smoothness": 0.5, "diffusion": 0.1, "velocity_x": 0.3, "velocity_y": 0, "lengthscale": 3.0}
LARGE = memory.JobSize(steps=100, places=100_000)  # 11 GB of factors, or 2.3 GB if they are recomputed


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, 6, 5)).cumsum(1)
    values[rng.uniform(size=values.shape) < 0.3] = np.nan
    return xr.DataArray(values, {"time": np.arange(3), "y": np.arange(6.0), "x": np.arange(5.0)}, name="v")


@pytest.fixture(scope="module")
def model(data):
    return torchffbs.gapfill.fit(data, fixed=FIXED)


@pytest.mark.parametrize("keys", [{"neighbours": 8, "holdout": 0.1}, {"tolerance": None, "forecast": 1}], ids=str)
@pytest.mark.slow
def test_results_are_the_cpus(data, model, keys, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_SD_DRAWS", 96)
    expected = model.fill(data, width=20, samples=2, **keys)
    with stand_in() as counts:
        result = model.fill(data, width=20, samples=2, device=DEVICE, **keys)
    assert counts.launches["linalg_cholesky_ex"]
    xr.testing.assert_allclose(result, expected, atol=1e-3)


@pytest.mark.slow
def test_several_variables_with_instruments_are_the_cpus(monkeypatch):
    monkeypatch.setattr(posterior, "MOST_SD_DRAWS", 96)
    data, truth = WEATHER.record((4, 5), 3)
    data["heat"] = read_by(truth.heat, offsets={"A": 0.0, "B": 1.5}, noise_sd=[0.2, 0.2])
    keys = {"sensor": "platform", "width": 20, "samples": 2, "holdout": 0.1}
    expected = WEATHER.as_fitted().fill(data, **keys)
    with stand_in() as counts:
        result = WEATHER.as_fitted().fill(data, device=DEVICE, **keys)
    assert counts.launches["linalg_cholesky_ex"]
    xr.testing.assert_allclose(result, expected, atol=1e-3)
    assert result.heat_holdout_crps == pytest.approx(expected.heat_holdout_crps, rel=1e-3)


@pytest.mark.slow
def test_tiles_are_the_cpus(data, model, monkeypatch):
    solve = pieces.solve_piece

    def solve_on_the_stand_in(*arguments):
        with stand_in() as counts:  # in the worker's thread
            piece = solve(*arguments)
        assert counts.launches["linalg_cholesky_ex"]
        return piece

    expected = model.fill(data, tile=6, samples=1)
    monkeypatch.setattr("torchffbs.gapfill.tiles.job.solve_piece", solve_on_the_stand_in)
    xr.testing.assert_allclose(model.fill(data, tile=6, samples=1, device=DEVICE), expected, atol=1e-3)


@pytest.mark.slow
def test_the_way_to_the_library_leads_to_the_device(data, model):
    def smoothed(device):
        problem = model.state_space(data, device=device)
        assert problem.y.device.type == device
        return problem.to_array(torchffbs.hvs(problem.model, problem.y))

    with stand_in():
        xr.testing.assert_allclose(smoothed(DEVICE.type), smoothed("cpu"))


@pytest.mark.parametrize(
    ("device", "expected"),
    [
        ("gpu", "must be cpu, cuda"),
        ("GPU:0", "must be cpu, cuda"),
        ("cuda:first", "must be cpu, cuda"),
        ("xla", "must be cpu, cuda"),
        (None, "must be cpu, cuda"),
        ("cuda:2", "only 2 GPU; use device=cuda"),
        ("mps", "no float64"),
    ],
)
def test_a_wrong_device_is_told_with_the_right_names(data, model, monkeypatch, device, expected):
    pretend_gpus(monkeypatch, 10**9, 10**9)
    for function in (torchffbs.fill, torchffbs.gapfill.fit, model.fill, model.state_space):
        with pytest.raises(InputError, match=expected):
            function(data, device=device)


def pretend_host(monkeypatch, free_bytes):
    for module in (memory, memory_guard):
        monkeypatch.setattr(module, "available_memory", lambda: free_bytes)


def test_the_gpu_that_is_named_must_hold_the_factors(monkeypatch):
    pretend_host(monkeypatch, 10**12)
    pretend_gpus(monkeypatch, 40e9, 10e9, 1e9)
    assert not memory.plan_memory(LARGE, Settings(device="cuda"))
    assert memory.plan_memory(LARGE, Settings(device="cuda:1")), "it fits only by recomputing factors"
    with pytest.raises(InputError, match=r"memory on cuda:2 and 1\.0 GB is free.*device=cpu"):
        memory.plan_memory(LARGE, Settings(device="cuda:2"))
    pretend_gpus(monkeypatch, 1e9, cached_bytes=39e9)
    assert not memory.plan_memory(LARGE, Settings(device="cuda")), "what torch holds for reuse is free"


def test_the_host_need_hold_only_the_results(monkeypatch):
    pretend_host(monkeypatch, 3e9)
    pretend_gpus(monkeypatch, 40e9)
    assert not memory.plan_memory(LARGE, Settings(device="cuda"))
    for size, device in ((LARGE, "cpu"), (LARGE._replace(kept_draws=100), "cuda")):
        with pytest.raises(InputError, match=r"memory and 3\.0 GB is free"):
            memory.plan_memory(size, Settings(device=device))


def test_threads_on_one_gpu_share_its_memory():
    shared = [gpus.WorkersGpu("a", free_bytes=12e9, threads=threads) for threads in (1, 3)]
    assert gpus.memory_of_a_task([*shared, gpus.WorkersGpu("b", free_bytes=8e9, threads=2)]) == 3e9


def test_tiles_are_sized_for_the_workers_gpu(monkeypatch):
    with workers.connected(None) as client:
        pretend_gpus(monkeypatch, 10**9, 10**6)
        assert workers.Workers.of(client, "cuda:1").memory == 10**6
        with pytest.raises(InputError, match="a worker has no such GPU"):
            workers.Workers.of(client, "cuda:2")


@pytest.mark.slow
def test_local_workers_take_the_visible_gpus_in_turn(monkeypatch):
    """There are cores for eight workers, and GPU memory for four."""
    pretend_host(monkeypatch, 10**12)
    pretend_gpus(monkeypatch, 9e9, 9e9)
    monkeypatch.setattr(workers, "available_memory", lambda: 10**12)
    monkeypatch.setattr(workers, "_cores", lambda: 8)
    monkeypatch.setattr(workers.torch, "set_num_threads", abs)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,3")

    # The workers are threads here, which is quick, so each one's choice is noted as it is made.
    start = workers.local_cluster
    monkeypatch.setattr(workers, "local_cluster", lambda count, memory: start(count, memory, processes=False))
    chosen = []
    monkeypatch.setattr(os, "putenv", lambda name, value: chosen.append((name, value)))
    with workers.connected("local", "cuda"):
        pass
    assert sorted(value for name, value in chosen if name == b"CUDA_VISIBLE_DEVICES") == [b"3", b"3", b"5", b"5"]
