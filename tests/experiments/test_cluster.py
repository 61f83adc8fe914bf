"""The command on Dask workers of our own, on loopback: its store, lost workers, and resuming."""

import shutil
import signal
import socket
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from gappy_fields import PLAIN, gappy_field

from torchffbs.base import memory_guard
from torchffbs.experiments.command import main
from torchffbs.gapfill import memory
from torchffbs.gapfill.tiles import job, workers

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]  # so that one process starts the workers

MODEL = {"lengthscale": 30, "smoothness": 0.5, "persistence": 0.6, "innovation_variance": 0.5, "initial_variance": 1}
MODEL |= {
    "noise_variance": 0.04,
    "level_variance": 0,
    "diffusion": 0,
    "velocity_x": 0,
    "velocity_y": 0,
    "cell_means": 0,
}
KEYS = ("samples=2", "width=20", *(f"fixed.{name}={value}" for name, value in MODEL.items()))
SIZES, PIECES = ("tile=10", "window=3"), 12
UNFINISHED = Path("out/.unfinished-tiles")


def write_sea(path, shift=0.0):
    eddies = PLAIN | MODEL | {"lengthscale": 6.0, "smoothness": 2.5, "persistence": 0.95, "innovation_variance": 0.1}
    sst = 18 + gappy_field((8, 40), 9, eddies, missing=0.4).data.values
    sst[8] += shift
    axes = {"time": xr.date_range("2020-06-01", periods=9), "lat": 36 - np.arange(8) / 10, "lon": np.arange(40) / 10}
    data = xr.Dataset({"sst": (list(axes), sst, {"units": "degC"})}, axes)
    data["time_bnds"] = data.time + xr.DataArray(np.array([0, 1], "m8[D]").astype("m8[ns]"), dims="nv")
    data.time.attrs["bounds"], data.time.encoding["units"] = "time_bnds", "days since 2020-01-01"
    data.to_netcdf(path)
    return str(path)


@pytest.fixture(scope="module")
def sea(tmp_path_factory):
    return write_sea(tmp_path_factory.mktemp("input") / "sea.nc")


@pytest.fixture(scope="module")
def cluster():
    with workers.local_cluster(2, 3e9) as running:
        yield running


@pytest.fixture(scope="module")
def undisturbed(sea, tmp_path_factory):
    """From `cluster=local` with one worker; and every address that this process or a child listened on meanwhile."""
    folder, addresses, solve = tmp_path_factory.mktemp("undisturbed"), [], job._submit_pieces

    def watched(*arguments, **keys):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        of = getattr(psutil.Process, "net_connections", None) or psutil.Process.connections  # its name before psutil 6
        addresses.extend(c.laddr.ip for p in family for c in of(p) if c.status == psutil.CONN_LISTEN)
        return solve(*arguments, **keys)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "_submit_pieces", watched)
        patch.setenv("OMP_NUM_THREADS", "1")
        assert main([sea, *KEYS, *SIZES, "cluster=local", f"output_dir={folder}"]) == 0
    return folder, addresses


def opened(folder="out"):
    return xr.load_dataset(Path(folder, "posterior.zarr"), engine="zarr")


def assert_same(result, expected):
    xr.testing.assert_allclose(result, expected, rtol=1e-9)
    assert result.attrs == pytest.approx(expected.attrs)


@contextmanager
def once_pieces_exist(count, act):
    """Call `act` from another thread as soon as so many pieces are solved. Yields the pieces that were solved then."""
    found, stop = [], threading.Event()

    def watch():
        while not stop.is_set():
            if len(pieces := list(UNFINISHED.glob("piece-*"))) >= count:
                found.extend(pieces)
                return act()
            time.sleep(0.002)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield found
    finally:
        stop.set()
        thread.join()


def test_local_workers_listen_on_loopback_only(undisturbed):
    assert len(undisturbed[1]) >= 3 and set(undisturbed[1]) == {"127.0.0.1"}


def test_the_store_is_what_posterior_nc_would_be(command, sea, undisturbed):
    folder = undisturbed[0]
    metrics = command(sea, "samples=2", "width=20", f"reuse={folder}/posterior.zarr", "output_dir=out").metrics()
    assert metrics["parameters"] == pytest.approx(MODEL)
    whole, tiled = xr.load_dataset("out/posterior.nc"), opened(folder)
    xr.testing.assert_identical(*(result.drop_dims(["lat", "lon"]).drop_attrs(deep=False) for result in (tiled, whole)))
    np.testing.assert_equal(
        {name: (x.dims, x.dtype, x.attrs) for name, x in tiled.variables.items()},
        {name: (x.dims, x.dtype, x.attrs) for name, x in whole.variables.items()},
    )
    np.testing.assert_array_equal(tiled.sst_is_filled, whole.sst_is_filled)
    assert {name for name in whole.attrs if not name.startswith("validation")} < set(tiled.attrs)
    assert tiled.torchffbs_format_version == 3 and tiled.tiles * tiled.windows == PIECES
    assert float(abs((tiled.sst_mean - whole.sst_mean) / whole.sst_sd).max()) < 0.1
    assert {path.name for path in folder.iterdir() if path.name.startswith((".", "post"))} == {
        "posterior.zarr",
        "posterior.png",
    }
    assert (folder / "model.png").stat().st_size > 10_000


def test_an_interrupted_run_resumes(command, sea, cluster, undisturbed):
    words = (*KEYS, *SIZES, f"cluster={cluster.scheduler_address}", "output_dir=out")
    shutil.copytree(undisturbed[0], "out")
    Path("out/posterior.zarr/earlier").touch()
    with once_pieces_exist(3, lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)) as pieces:
        outcome = command(sea, *words)
    assert outcome.status == 130 and "the same command with" in outcome.out and 3 <= len(pieces) < PIECES
    assert Path("out/posterior.zarr/earlier").exists() and not list(UNFINISHED.rglob(".zmetadata"))

    assert "differs in its seed;" in command(sea, *words, "seed=1").err
    assert "differs in its data;" in command(write_sea("changed.nc", 0.01), *words).err
    assert len(pieces) <= command(sea, *words).metrics()["tiling"]["resumed"] < PIECES
    assert_same(opened(), opened(undisturbed[0]))
    assert not UNFINISHED.exists() and not Path("out/posterior.zarr/earlier").exists()


def test_a_store_is_no_result_until_it_is_whole(command, sea, cluster, undisturbed, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    words = (sea, *KEYS, *SIZES, f"cluster={cluster.scheduler_address}", "output_dir=out")
    with monkeypatch.context() as patch:
        patch.setattr("torchffbs.files.output.store.Store.finish", interrupt)
        assert command(*words).status == 130
    assert [path.name for path in Path("out").iterdir()] == [UNFINISHED.name]
    assert "not written by torchffbs" in command(sea, f"reuse={UNFINISHED}/store").refusal()
    assert command(*words).metrics()["tiling"]["resumed"] == PIECES
    assert_same(opened(), opened(undisturbed[0]))


def test_a_lost_worker_costs_only_its_tasks(command, sea, cluster, undisturbed):
    victim = psutil.Process(cluster.workers[0].pid)
    with once_pieces_exist(3, victim.kill) as pieces:
        command(sea, *KEYS, *SIZES, f"cluster={cluster.scheduler_address}", "output_dir=out").metrics()
    assert 3 <= len(pieces) < PIECES and not victim.is_running()
    assert_same(opened(), opened(undisturbed[0]))


def test_a_job_too_large_for_memory_names_the_cluster(command, sea, monkeypatch):
    for module in (memory_guard, memory):
        monkeypatch.setattr(module, "available_memory", lambda: 10**6)
    assert "cluster=local" in command(sea).refusal()


def test_a_missing_scheduler_or_extra_is_told_in_one_line(command, sea, monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as ours:  # it holds a port, and does not listen
        ours.bind(("127.0.0.1", 0))
        assert "No Dask scheduler answers" in command(sea, f"cluster=127.0.0.1:{ours.getsockname()[1]}").refusal()
    assert "cluster=local" in command(sea, "cluster=yes").refusal()
    monkeypatch.setattr(workers.importlib.util, "find_spec", lambda name: None)
    assert "torchffbs[dask]" in command(sea, "cluster=local").refusal()
    assert not Path("outputs").exists()
