"""Two main jobs at once, against one alone."""

import subprocess
import sys
import tempfile
import time

from torchffbs.errors import InputError
from torchffbs.experiments.benchmark.setting import Figure
from torchffbs.experiments.config import Config


def _slowest(config: Config, count: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-m", "torchffbs.experiments", f"device={config.device}"]
        start = time.perf_counter()
        jobs = [
            subprocess.Popen(
                [*command, f"output_dir={folder}/{job}"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            for job in range(count)
        ]
        if any([job.wait() for job in jobs]):
            raise InputError("the main job failed; run torchffbs alone to see why")
        return time.perf_counter() - start


def two_jobs(config: Config) -> list[Figure]:
    """The built-in scene, each job with all the threads that it would take alone."""
    alone = _slowest(config, 1)
    return [
        Figure("Two main jobs at once: the slower over one alone", _slowest(config, 2) / alone, "times", 3),
        Figure("  one alone, on the built-in scene", alone, "s", 60),
    ]
