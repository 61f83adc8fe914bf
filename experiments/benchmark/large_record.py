"""The gap filler on two Dask workers of 3 GB each, against the same job on a record that fits whole."""

import json
import math
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import psutil
import torch
from scipy import fft

from torchffbs.errors import InputError
from torchffbs.experiments.apart import peak_bytes
from torchffbs.experiments.benchmark.setting import Measurement
from torchffbs.experiments.config import Config
from torchffbs.gapfill.tiles.workers import local_cluster

_CELL_DEGREES = 0.05  # as in common products of sea surface temperature
_CELL_KILOMETRES = 5.56  # that angle on the equator
_CLOUD_CELLS = 8.0  # the lengthscale of the clouds
# The record is simulated with these parameters, and the gap filler is given them.
_MODEL = {
    "lengthscale": 100.0,
    "smoothness": 0.5,
    "persistence": 0.8,
    "initial_variance": 1.0,
    "innovation_variance": 0.36,
    "noise_variance": 0.02,
    "level_variance": 0,
    "diffusion": 0,
    "velocity_x": 0,
    "velocity_y": 0,
    "cell_means": 0,
}


class _Outcome(NamedTuple):
    """One run of the command: its time for each cell and step, its own peak memory, and its `metrics.json`."""

    microseconds: float
    gigabytes: float
    metrics: dict[str, Any]


def in_tiles(config: Config) -> list[Measurement]:
    """Measure the record and a quarter of it in tiles, against a tenth of it solved whole.

    Each is timed from the command's start.
    """
    side = config.benchmark.record
    steps = config.benchmark.record_steps
    small_side = round(side / math.sqrt(10))
    whole = _run_command(config, small_side)
    name = f"Gap filler, whole, {small_side} x {small_side} x {steps}: time for a cell-step"
    return [
        Measurement(name, whole.microseconds, "us"),
        Measurement("  memory", whole.gigabytes, "GB"),
        *_on_cluster(config, side // 2, whole),
        *_on_cluster(config, side, whole),
    ]


def _on_cluster(config: Config, side: int, whole: _Outcome) -> list[Measurement]:
    """Measure a record of `side` cells a side on a new cluster, with its time relative to that of `whole`."""
    with local_cluster(2, 3e9) as cluster, cluster.get_client() as client:
        first_workers = set(client.nthreads())
        tiled = _run_command(config, side, f"cluster={cluster.scheduler_address}")
        bytes_by_worker = client.run(peak_bytes, torch.device("cpu"))
    lost_workers = first_workers - set(bytes_by_worker)
    tiling = tiled.metrics["tiling"]
    name = f"In tiles, {side} x {side} x {config.benchmark.record_steps}: time for a cell-step over that"
    return [
        Measurement(name, tiled.microseconds / whole.microseconds, "times", target=3),
        Measurement(f"  work, with tile={tiling['tile']} and window={tiling['window']}", tiling["work"], "times"),
        Measurement("  memory of the fuller worker", max(bytes_by_worker.values()) / 1e9, "GB", target=3),
        Measurement("  memory of the command", tiled.gigabytes, "GB"),
        Measurement("  workers lost", len(lost_workers), "", target=0),
        Measurement("  disagreement between neighbours, rms", tiling["rms_disagreement"], "sd"),
        Measurement("  the largest", tiling["largest_disagreement"], "sd"),
    ]


def _run_command(config: Config, side: int, *keys: str) -> _Outcome:
    """Write a record of `side` cells a side, and run the gap filler on it with these further keys."""
    steps = config.benchmark.record_steps
    command = [sys.executable, "-P", "-m", "torchffbs.experiments", "sea.nc", "samples=1", "output_dir=out", *keys]
    command.append(f"device={config.device}")
    command += [f"fixed.{name}={value}" for name, value in _MODEL.items()]
    with tempfile.TemporaryDirectory() as folder:
        _write_record(Path(folder, "sea.nc"), side, steps, config.seed)
        start = time.perf_counter()
        job = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        most_bytes = _watch_memory(job)
        if job.returncode:
            raise InputError("the gap filler failed; lower benchmark.record, or free some memory")
        microseconds = 1e6 * (time.perf_counter() - start) / (steps * side**2)
        metrics = json.loads(Path(folder, "out", "metrics.json").read_bytes())
    return _Outcome(microseconds, gigabytes=most_bytes / 1e9, metrics=metrics)


def _watch_memory(job: psutil.Popen) -> int:
    """Wait for a process to end, and return the most bytes that it was seen to hold."""
    most_bytes = 0
    while job.poll() is None:
        with suppress(psutil.Error):
            most_bytes = max(most_bytes, job.memory_info().rss)
        time.sleep(0.05)
    return most_bytes


def _write_record(path: Path, side: int, steps: int, seed: int) -> None:
    """Write a sea on the equator that follows the model, and is half under clouds."""
    rng = np.random.default_rng(seed)
    lengthscale = _MODEL["lengthscale"] / _CELL_KILOMETRES
    innovation_sd = math.sqrt(_MODEL["innovation_variance"])
    noise_sd = math.sqrt(_MODEL["noise_variance"])
    degrees = _CELL_DEGREES * (np.arange(side) - side // 2)
    with netCDF4.Dataset(path, "w") as file:
        _write_axis(file, "time", np.arange(steps), "days since 2020-01-01")
        _write_axis(file, "lat", degrees, "degrees_north")
        _write_axis(file, "lon", degrees, "degrees_east")
        sst = file.createVariable("sst", "f4", ("time", "lat", "lon"), zlib=True, chunksizes=(1, side, side))
        field = _matern_image(rng, side, lengthscale, smoothness=0.5)
        for step in range(steps):
            innovation = innovation_sd * _matern_image(rng, side, lengthscale, smoothness=0.5)
            field = _MODEL["persistence"] * field + innovation
            noise = noise_sd * rng.standard_normal(field.shape)
            is_cloudy = _matern_image(rng, side, _CLOUD_CELLS, smoothness=1.5) > 0
            sst[step] = np.where(is_cloudy, np.nan, 20 + field + noise)


def _write_axis(file: netCDF4.Dataset, name: str, values: np.ndarray, units: str) -> None:
    file.createDimension(name, len(values))
    coordinate = file.createVariable(name, "f8", name)
    coordinate[:] = values
    coordinate.units = units


def _matern_image(rng: np.random.Generator, side: int, lengthscale: float, smoothness: float) -> np.ndarray:
    """Return a `(side, side)` Matérn field of variance 1, whose lengthscale is in cells.

    It is a corner of a periodic field twice as wide, so that opposite edges are not neighbours.
    """
    squared_frequencies = (2 * np.pi * fft.fftfreq(2 * side)) ** 2
    squared_scale = 2 * smoothness / lengthscale**2
    spectrum = (squared_scale + squared_frequencies + squared_frequencies[:, None]) ** (-smoothness - 1)
    white_noise = fft.fft2(rng.standard_normal(spectrum.shape))
    periodic_field = fft.ifft2(white_noise * np.sqrt(spectrum / spectrum.mean())).real
    return periodic_field[:side, :side]
