"""Loading the compiled libraries, and calling them with checked pointers.

There is one library for each instruction set and precision. They have no threads of their own: they use the OpenMP
runtime that torch has loaded, since a second one would compete with it for the cores.
"""

import ctypes
import functools
import math
import os
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import torch
from torch import Tensor

from torchffbs.errors import InputError

INSTRUCTIONS = ("baseline", "avx2", "avx512")
_PRECISIONS = {torch.float64: "float64", torch.float32: "float32"}
_FOLDER = Path(__file__).parent
_SOFT_PAUSE = 1  # omp_pause_soft


def _open(instructions: str, precision: str) -> ctypes.CDLL | None:
    for suffix in EXTENSION_SUFFIXES:
        try:
            return ctypes.CDLL(str(_FOLDER / f"_{instructions}_{precision}{suffix}"))
        except OSError:
            continue
    return None


@functools.cache
def available() -> dict[str, dict[torch.dtype, ctypes.CDLL]]:
    """The libraries that were built and that this processor runs, from the narrowest instructions to the widest."""
    found: dict[str, dict[torch.dtype, ctypes.CDLL]] = {}
    baseline = _open("baseline", "float64")
    for name in INSTRUCTIONS[: 0 if baseline is None else baseline.widest_instructions() + 1]:
        opened = {dtype: _open(name, precision) for dtype, precision in _PRECISIONS.items()}
        if all(opened.values()):
            found[name] = opened  # type: ignore[assignment]
    return found


def instructions() -> str:
    """The instruction set in use: the widest, unless the environment variable `TORCHFFBS_INSTRUCTIONS` names one."""
    name = os.environ.get("TORCHFFBS_INSTRUCTIONS") or next(reversed(available()))
    if name not in available():
        raise InputError(f"TORCHFFBS_INSTRUCTIONS is {name!r}; on this machine use one of {', '.join(available())}.")
    return name


def lanes(dtype: torch.dtype) -> int:
    """How many numbers one instruction works on."""
    return available()[instructions()][dtype].lanes()


@functools.cache
def parallel_entry() -> int | None:
    """The address of the function that starts torch's OpenMP threads, if it has any."""
    runtime = ctypes.CDLL(torch._C.__file__)  # a search here also reaches the libraries that it depends on
    if not hasattr(runtime, "GOMP_parallel"):
        return None
    if hasattr(runtime, "omp_pause_resource_all") and not hasattr(runtime, "kmp_get_blocktime"):
        # In a forked process, GNU's runtime would wait for ever for the parent's threads. Once they have been
        # ended, both processes start new ones on demand. LLVM's and Intel's runtimes see to this themselves.
        os.register_at_fork(before=functools.partial(runtime.omp_pause_resource_all, _SOFT_PAUSE))
    return ctypes.cast(runtime.GOMP_parallel, ctypes.c_void_p).value


class Pointers:
    """Turns tensors of one dtype into the arguments of one call. It keeps any copies alive until then."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self._kept: list[Tensor] = []

    def reading(self, tensor: Tensor | None, *shape: int) -> ctypes.c_void_p:
        """The address of an input of this shape; null for `None`."""
        return self.writing(None if tensor is None else tensor.resolve_neg().contiguous(), *shape)

    def writing(self, tensor: Tensor | None, *shape: int) -> ctypes.c_void_p:
        """The same for a tensor that the call may change."""
        if tensor is None:
            return ctypes.c_void_p()
        fits = tensor.shape == shape and tensor.dtype == self._dtype and tensor.is_cpu and tensor.is_contiguous()
        if not fits or (math.prod(shape) and not tensor.data_ptr()):
            raise InputError(
                f"A tensor of {tuple(tensor.shape)} {tensor.dtype} on {tensor.device} stands where the pattern needs "
                f"a contiguous one of {shape} {self._dtype} on the CPU; a stored state or factor may be damaged."
            )
        self._kept.append(tensor)
        return ctypes.c_void_p(tensor.data_ptr())

    def call(self, name: str, *arguments: object) -> None:
        """Call a function of `cpp/interface.cpp`. Other Python threads run meanwhile."""
        function = getattr(available()[instructions()][self._dtype], name)
        function.restype = ctypes.c_bool
        if not function(*map(_converted, arguments)):
            raise MemoryError


def _converted(argument: object) -> object:
    if isinstance(argument, ctypes.Structure):
        return ctypes.byref(argument)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return ctypes.c_ssize_t(argument) if isinstance(argument, int) else argument
