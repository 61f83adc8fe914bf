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

_OUT_OF_GPU_MEMORY = 75  # an exit status that neither Python nor a signal gives


def call_apart(function: Callable[..., Result], *arguments: object) -> Result:
    """Return `function(*arguments)`, computed in a new process. All three must pickle.

    The process is as a user of the library has it, without the command's settings for sharing the cores.
    """
    environment = {name: value for name, value in os.environ.items() if ENVIRONMENT.get(name) != value}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)  # The path may hold a user's own model.
    environment["OMP_NUM_THREADS"] = str(torch.get_num_threads())
    command = [sys.executable, "-P", "-m", __name__]
    call = pickle.dumps((function, arguments))
    child = subprocess.run(command, input=call, env=environment, capture_output=True)
    if child.returncode == _OUT_OF_GPU_MEMORY:
        raise torch.OutOfMemoryError("a case ran out of GPU memory")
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
        status = Path("/proc/self/status").read_text()
        _, _, after_label = status.partition("VmHWM:")
        kilobytes = int(after_label.split()[0])
        return 1024 * kilobytes
    elif sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    else:
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _answer_call() -> None:
    """In the new process: read a pickled call from standard input, and pickle its result to standard output."""
    result_stream = sys.stdout.buffer
    sys.stdout = sys.stderr  # What the function prints must not mix with its result.
    function, arguments = pickle.load(sys.stdin.buffer)
    try:
        result = function(*arguments)
    except torch.OutOfMemoryError:
        sys.exit(_OUT_OF_GPU_MEMORY)
    pickle.dump(result, result_stream)


if __name__ == "__main__":
    _answer_call()
