"""Measure one case of `scaling` in a process of its own, whose peak memory no other case has touched."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import psutil
import torch
from torch import Tensor

from torchffbs.errors import InputError
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import time_one_draw, warm_up
from torchffbs.experiments.simulation import build_model


class Cost(NamedTuple):
    """The least time of a draw, and the most memory that it added to the process or the GPU."""

    seconds: float
    megabytes: float


def measure_apart(config: Config, y: Tensor) -> Cost:
    """Return the cost of one draw by the first of `config.methods`, measured in a new process."""
    environment = {
        **os.environ,
        # The path may hold a user's own model.
        "PYTHONPATH": os.pathsep.join(sys.path),
        "OMP_NUM_THREADS": str(torch.get_num_threads()),
    }
    command = [sys.executable, "-P", "-m", __name__]
    child = subprocess.run(command, input=pickle.dumps((config, y)), env=environment, capture_output=True)
    if child.returncode:
        lines = child.stderr.decode(errors="replace").strip().splitlines()
        cause = lines[-1] if lines else "it was killed, most likely for lack of memory"
        case = f"grid {config.model.grid}, width {config.width} and {config.data.steps} steps"
        raise InputError(f"the case with {case} failed ({cause}); lower the keys under scaling")
    return Cost(*map(float, child.stdout.split()[-2:]))


def _measure(config: Config, y: Tensor) -> Cost:
    method, generator = config.methods[0], torch.Generator().manual_seed(config.seed)
    y = y.to(config.device, getattr(torch, config.dtype))
    warm_up(method, config)
    before = torch.cuda.memory_allocated(y.device) if y.is_cuda else psutil.Process().memory_info().rss
    times = [time_one_draw(method, build_model(config), y, config, generator)]
    # Read after one draw, since later ones add what the allocator has kept.
    peak = torch.cuda.max_memory_allocated(y.device) if y.is_cuda else _peak_resident_bytes()
    for _ in range(config.repetitions - 1):
        times.append(time_one_draw(method, build_model(config), y, config, generator))
    return Cost(min(times), (peak - before) / 1e6)


def _peak_resident_bytes() -> int:
    if sys.platform == "linux":
        # getrusage would report the parent's peak, which a child inherits on Linux.
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    elif sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    else:
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    print(*_measure(*pickle.load(sys.stdin.buffer)))
