"""The main job on two Dask workers of 3 GB each, against the same job on a record that fits whole."""

import json
import math
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import psutil
import torch
from scipy import fft

from torchffbs.analysis.tiles.workers import local_cluster
from torchffbs.errors import InputError
from torchffbs.experiments.apart import peak_bytes
from torchffbs.experiments.benchmark.setting import Figure
from torchffbs.experiments.config import Config

_DEGREES, _KILOMETRES, _CLOUD_CELLS = 0.05, 5.56, 8.0
_MODEL = {
    "lengthscale": 100.0,
    "smoothness": 0.5,
    "persistence": 0.8,
    "initial_variance": 1.0,
    "innovation_variance": 0.36,
    "noise_variance": 0.02,
    **dict.fromkeys(("level_variance", "diffusion", "velocity_x", "velocity_y", "cell_means"), 0),
}


def _write_record(path: Path, side: int, steps: int, seed: int) -> None:
    """A sea on the equator that follows the model, and is half under clouds."""
    rng, squares = np.random.default_rng(seed), (2 * np.pi * fft.fftfreq(2 * side)) ** 2

    def image(cells: float, smoothness: float) -> np.ndarray:
        spectrum = (2 * smoothness / cells**2 + squares + squares[:, None]) ** (-smoothness - 1)
        white = fft.fft2(rng.standard_normal(spectrum.shape))
        return fft.ifft2(white * np.sqrt(spectrum / spectrum.mean())).real[:side, :side]

    with netCDF4.Dataset(path, "w") as file:
        degrees = _DEGREES * (np.arange(side) - side // 2)
        axes = (
            ("time", np.arange(steps), "days since 2020-01-01"),
            ("lat", degrees, "degrees_north"),
            ("lon", degrees, "degrees_east"),
        )
        for name, values, units in axes:
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
            file[name].units = units
        sst = file.createVariable("sst", "f4", ("time", "lat", "lon"), zlib=True, chunksizes=(1, side, side))
        cells = _MODEL["lengthscale"] / _KILOMETRES
        field = image(cells, 0.5)
        for step in range(steps):
            field = _MODEL["persistence"] * field + math.sqrt(_MODEL["innovation_variance"]) * image(cells, 0.5)
            noise = math.sqrt(_MODEL["noise_variance"]) * rng.standard_normal(field.shape)
            sst[step] = np.where(image(_CLOUD_CELLS, 1.5) > 0, np.nan, 20 + field + noise)


def _run(config: Config, side: int, *keys: str) -> tuple[float, float, dict[str, Any]]:
    """The microseconds for each cell-step, the command's own peak in GB, and its metrics."""
    steps = config.benchmark.record_steps
    with tempfile.TemporaryDirectory() as folder:
        _write_record(Path(folder, "sea.nc"), side, steps, config.seed)
        command = [sys.executable, "-P", "-m", "torchffbs.experiments", "sea.nc", "samples=1", "output_dir=out", *keys]
        command += [f"device={config.device}", *(f"fixed.{name}={value}" for name, value in _MODEL.items())]
        start, peak = time.perf_counter(), 0
        job = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while job.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, job.memory_info().rss)
            time.sleep(0.05)
        if job.returncode:
            raise InputError("the main job failed; lower benchmark.record, or free some memory")
        cost = 1e6 * (time.perf_counter() - start) / (steps * side**2)
        return cost, peak / 1e9, json.loads(Path(folder, "out", "metrics.json").read_bytes())


def in_tiles(config: Config) -> list[Figure]:
    """The record, a quarter of it, and a tenth of it solved whole. Each is timed from the command's start."""
    side, steps = config.benchmark.record, config.benchmark.record_steps
    whole, peak, _ = _run(config, small := round(side / math.sqrt(10)))
    figures = [Figure(f"Main job, whole, {small} x {small} x {steps}: time for a cell-step", whole, "us")]
    figures.append(Figure("  memory", peak, "GB"))
    for cells in (side // 2, side):
        with local_cluster(2, 3e9) as cluster, cluster.get_client() as client:
            before = set(client.nthreads())
            cost, peak, metrics = _run(config, cells, f"cluster={cluster.scheduler_address}")
            peaks, tiling = client.run(peak_bytes, torch.device("cpu")), metrics["tiling"]
        figures += [
            Figure(f"In tiles, {cells} x {cells} x {steps}: time for a cell-step over that", cost / whole, "times", 3),
            Figure(f"  work, with tile={tiling['tile']} and window={tiling['window']}", tiling["work"], "times"),
            Figure("  memory of the fuller worker", max(peaks.values()) / 1e9, "GB", 3),
            Figure("  memory of the command", peak, "GB"),
            Figure("  workers lost", len(before - set(peaks)), "", 0),
            Figure("  disagreement between neighbours, rms", tiling["rms_disagreement"], "sd"),
            Figure("  the largest", tiling["largest_disagreement"], "sd"),
        ]
    return figures
