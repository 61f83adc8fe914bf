"""Two runs of the gap filler at once, against one alone."""

import subprocess
import sys
import tempfile
import time

from torchffbs.errors import InputError
from torchffbs.experiments.benchmark.setting import Measurement
from torchffbs.experiments.config import Config


def two_jobs(config: Config) -> list[Measurement]:
    """Time the gap filler on the built-in scene, each run with all the threads that it would take alone."""
    alone = _seconds_for_all(config, count=1)
    together = _seconds_for_all(config, count=2)
    return [
        Measurement("Two runs at once: the slower over one alone", together / alone, "times", target=3),
        Measurement("  one alone, on the built-in scene", alone, "s", target=60),
    ]


def _seconds_for_all(config: Config, count: int) -> float:
    """Start `count` runs of the gap filler at once, and return the seconds until the last has ended."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        jobs = [_start_job(config, output_dir=f"{folder}/{number}") for number in range(count)]
        exit_codes = [job.wait() for job in jobs]
        if any(exit_codes):
            raise InputError("the gap filler failed; run torchffbs alone to see why")
        return time.perf_counter() - start


def _start_job(config: Config, output_dir: str) -> subprocess.Popen:
    command = [sys.executable, "-P", "-m", "torchffbs.experiments"]
    keys = [f"device={config.device}", f"output_dir={output_dir}"]
    return subprocess.Popen([*command, *keys], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
