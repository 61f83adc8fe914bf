"""Call a function in a process of its own, whose peak memory nothing else has touched."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import psutil
import torch

from torchffbs.errors import InputError
from torchffbs.experiments.command import ENVIRONMENT

Result = TypeVar("Result")


def call_apart(function: Callable[..., Result], *arguments: object) -> Result:
    """Return `function(*arguments)`, computed in a new process. All three must pickle.

    The process is as a user of the library has it, without the command's settings for sharing the cores.
    """
    environment = {
        **{name: value for name, value in os.environ.items() if ENVIRONMENT.get(name) != value},
        # The path may hold a user's own model.
        "PYTHONPATH": os.pathsep.join(sys.path),
        "OMP_NUM_THREADS": str(torch.get_num_threads()),
    }
    command = [sys.executable, "-P", "-m", __name__]
    child = subprocess.run(command, input=pickle.dumps((function, arguments)), env=environment, capture_output=True)
    if child.returncode:
        lines = child.stderr.decode(errors="replace").strip().splitlines()
        cause = lines[-1] if lines else "it was killed, most likely for lack of memory"
        raise InputError(f"a case failed ({cause}); lower the sizes that it was given")
    return pickle.loads(child.stdout)


def peak_bytes(device: torch.device) -> int:
    """Return the most memory that this process has held, on a GPU or in all."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "linux":
        # getrusage would report the parent's peak, which a child inherits on Linux.
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    elif sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    else:
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    results, sys.stdout = (
        sys.stdout.buffer,
        sys.stderr,
    )  # what the function prints must not mix with its result
    function, arguments = pickle.load(sys.stdin.buffer)
    pickle.dump(function(*arguments), results)
