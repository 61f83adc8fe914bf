"""Loading the compiled libraries.

There is one library for each instruction set and precision. They have no threads of their own: they use the OpenMP
runtime that torch has loaded, since a second one would compete with it for the cores.
"""

import ctypes
import functools
import os
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import torch

from torchffbs.errors import InputError

INSTRUCTIONS = ("baseline", "avx2", "avx512")  # as `widest_instructions` in cpp/interface.cpp numbers them
_PRECISIONS = {torch.float64: "float64", torch.float32: "float32"}
_FOLDER = Path(__file__).parent
_SOFT_PAUSE = 1  # omp_pause_soft


def _open(instructions: str, precision: str) -> ctypes.CDLL | None:
    """The library for an instruction set and a precision, or `None` if it does not load."""
    for suffix in EXTENSION_SUFFIXES:
        try:
            return ctypes.CDLL(str(_FOLDER / f"_{instructions}_{precision}{suffix}"))
        except OSError:
            continue
    return None


@functools.cache
def available() -> dict[str, dict[torch.dtype, ctypes.CDLL]]:
    """The libraries that were built and that this processor runs, from the narrowest instructions to the widest."""
    baseline = _open("baseline", "float64")
    if baseline is None:
        return {}
    supported = INSTRUCTIONS[: baseline.widest_instructions() + 1]
    libraries: dict[str, dict[torch.dtype, ctypes.CDLL]] = {}
    for name in supported:
        opened = {dtype: _open(name, precision) for dtype, precision in _PRECISIONS.items()}
        if all(opened.values()):
            libraries[name] = opened  # type: ignore[assignment]
    return libraries


def instructions() -> str:
    """The widest instruction set to use, which the environment variable `TORCHFFBS_INSTRUCTIONS` may name."""
    name = os.environ.get("TORCHFFBS_INSTRUCTIONS") or next(reversed(available()))
    if name not in available():
        raise InputError(f"TORCHFFBS_INSTRUCTIONS is {name!r}; on this machine use one of {', '.join(available())}.")
    return name


@functools.cache
def parallel_entry() -> int | None:
    """The address of the function that starts torch's OpenMP threads, if it has any."""
    runtime = ctypes.CDLL(torch._C.__file__)  # a search here also reaches the libraries that it depends on
    if not hasattr(runtime, "GOMP_parallel"):
        return None
    if not hasattr(runtime, "kmp_get_blocktime"):
        # In a forked process, GNU's runtime would wait for ever for the parent's threads. Once they have been
        # ended, both processes start new ones on demand. LLVM's and Intel's runtimes see to this themselves.
        if hasattr(runtime, "omp_pause_resource_all"):
            os.register_at_fork(before=functools.partial(runtime.omp_pause_resource_all, _SOFT_PAUSE))
        else:  # the copy that comes with torch 2.6 is too old to end them
            os.register_at_fork(after_in_child=functools.partial(torch.set_num_threads, 1))
    return ctypes.cast(runtime.GOMP_parallel, ctypes.c_void_p).value
