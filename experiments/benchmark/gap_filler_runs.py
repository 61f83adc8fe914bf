"""Simulated seas under clouds, and timed runs of the gap filler's command, for the benchmark's cases that need them."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from scipy import fft

from torchffbs.errors import InputError

CELL_DEGREES = 0.05  # as in common products of sea surface temperature
CELL_KILOMETRES = 5.56  # that angle on the equator
_CLOUD_CELLS = 8.0  # the lengthscale of the clouds


class CommandRun(NamedTuple):
    """One run of the command: its time from the start, its own peak memory, and its `metrics.json`."""

    seconds: float
    gigabytes: float
    metrics: dict[str, Any]


def run_command(path: Path, *keys: str, remedy: str) -> CommandRun:
    """Run the gap filler on a file, in that file's folder. The `remedy` is what to tell the user if it fails."""
    command = [sys.executable, "-P", "-m", "torchffbs.experiments", path.name, "output_dir=out", *keys]
    start = time.perf_counter()
    job = psutil.Popen(command, cwd=path.parent, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    most_bytes = _watch_memory(job)
    if job.returncode:
        raise InputError(f"the gap filler failed; {remedy}, or free some memory")
    seconds = time.perf_counter() - start
    return CommandRun(seconds, most_bytes / 1e9, metrics=json.loads((path.parent / "out/metrics.json").read_bytes()))


def _watch_memory(job: psutil.Popen) -> int:
    """Wait for a process to end, and return the most bytes that it was seen to hold."""
    most_bytes = 0
    while job.poll() is None:
        with suppress(psutil.Error):
            most_bytes = max(most_bytes, job.memory_info().rss)
        time.sleep(0.05)
    return most_bytes


def clouds(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return `(side, side)` flags, of which about half are true."""
    return matern_image(rng, side, _CLOUD_CELLS, smoothness=1.5) > 0


def matern_image(rng: np.random.Generator, side: int, lengthscale: float, smoothness: float) -> np.ndarray:
    """Return a `(side, side)` Matérn field of variance 1, whose lengthscale is in cells.

    It is a corner of a periodic field twice as wide, so that opposite edges are not neighbours.
    """
    squared_frequencies = (2 * np.pi * fft.fftfreq(2 * side)) ** 2
    squared_scale = 2 * smoothness / lengthscale**2
    spectrum = (squared_scale + squared_frequencies + squared_frequencies[:, None]) ** (-smoothness - 1)
    white_noise = fft.fft2(rng.standard_normal(spectrum.shape))
    periodic_field = fft.ifft2(white_noise * np.sqrt(spectrum / spectrum.mean())).real
    return periodic_field[:side, :side]
