"""The gap filler on two Dask workers of 3 GB each, against the same job on a record that fits whole."""

import math
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import torch

from torchffbs.experiments.apart import peak_bytes
from torchffbs.experiments.benchmark.gap_filler_runs import (
    CELL_DEGREES,
    CELL_KILOMETRES,
    CommandRun,
    clouds,
    matern_image,
    run_command,
)
from torchffbs.experiments.benchmark.setting import Measurement
from torchffbs.experiments.config import Config
from torchffbs.gapfill.tiles.workers import local_cluster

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


def in_tiles(config: Config) -> list[Measurement]:
    """Measure the record and a quarter of it in tiles, against a tenth of it solved whole.

    Each is timed from the command's start.
    """
    side = config.benchmark.record
    steps = config.benchmark.record_steps
    small_side = round(side / math.sqrt(10))
    whole = _run_command(config, small_side)
    microseconds = _microseconds_a_cell_step(whole, config, small_side)
    name = f"Gap filler, whole, {small_side} x {small_side} x {steps}: time for a cell-step"
    return [
        Measurement(name, microseconds, "us"),
        Measurement("  memory", whole.gigabytes, "GB"),
        *_on_cluster(config, side // 2, microseconds),
        *_on_cluster(config, side, microseconds),
    ]


def _microseconds_a_cell_step(run: CommandRun, config: Config, side: int) -> float:
    return 1e6 * run.seconds / (config.benchmark.record_steps * side**2)


def _on_cluster(config: Config, side: int, whole: float) -> list[Measurement]:
    """Measure a record of `side` cells a side on a new cluster, against the microseconds of a `whole` one."""
    with local_cluster(2, 3e9) as cluster, cluster.get_client() as client:
        first_workers = set(client.nthreads())
        tiled = _run_command(config, side, f"cluster={cluster.scheduler_address}")
        bytes_by_worker = client.run(peak_bytes, torch.device("cpu"))
    lost_workers = first_workers - set(bytes_by_worker)
    tiling = tiled.metrics["tiling"]
    name = f"In tiles, {side} x {side} x {config.benchmark.record_steps}: time for a cell-step over that"
    return [
        Measurement(name, _microseconds_a_cell_step(tiled, config, side) / whole, "times", target=3),
        Measurement(f"  work, with tile={tiling['tile']} and window={tiling['window']}", tiling["work"], "times"),
        Measurement("  memory of the fuller worker", max(bytes_by_worker.values()) / 1e9, "GB", target=3),
        Measurement("  memory of the command", tiled.gigabytes, "GB"),
        Measurement("  workers lost", len(lost_workers), "", target=0),
        Measurement("  disagreement between neighbours, rms", tiling["rms_disagreement"], "sd"),
        Measurement("  the largest", tiling["largest_disagreement"], "sd"),
    ]


def _run_command(config: Config, side: int, *keys: str) -> CommandRun:
    """Write a record of `side` cells a side, and run the gap filler on it with these further keys."""
    fixed = [f"fixed.{name}={value}" for name, value in _MODEL.items()]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sea.nc")
        _write_record(path, side, config.benchmark.record_steps, config.seed)
        return run_command(path, "samples=1", f"device={config.device}", *keys, *fixed, remedy="lower benchmark.record")


def _write_record(path: Path, side: int, steps: int, seed: int) -> None:
    """Write a sea on the equator that follows the model, and is half under clouds."""
    rng = np.random.default_rng(seed)
    lengthscale = _MODEL["lengthscale"] / CELL_KILOMETRES
    innovation_sd = math.sqrt(_MODEL["innovation_variance"])
    noise_sd = math.sqrt(_MODEL["noise_variance"])
    degrees = CELL_DEGREES * (np.arange(side) - side // 2)
    with netCDF4.Dataset(path, "w") as file:
        _write_axis(file, "time", np.arange(steps), "days since 2020-01-01")
        _write_axis(file, "lat", degrees, "degrees_north")
        _write_axis(file, "lon", degrees, "degrees_east")
        sst = file.createVariable("sst", "f4", ("time", "lat", "lon"), zlib=True, chunksizes=(1, side, side))
        field = matern_image(rng, side, lengthscale, smoothness=0.5)
        for step in range(steps):
            innovation = innovation_sd * matern_image(rng, side, lengthscale, smoothness=0.5)
            field = _MODEL["persistence"] * field + innovation
            noise = noise_sd * rng.standard_normal(field.shape)
            is_cloudy = clouds(rng, side)
            sst[step] = np.where(is_cloudy, np.nan, 20 + field + noise)


def _write_axis(file: netCDF4.Dataset, name: str, values: np.ndarray, units: str) -> None:
    file.createDimension(name, len(values))
    coordinate = file.createVariable(name, "f8", name)
    coordinate[:] = values
    coordinate.units = units
