"""The choice between the compiled arithmetic and that in PyTorch."""

import os

import torch

from torchffbs.blocks.interface import Arithmetic, Substitution
from torchffbs.blocks.native import library
from torchffbs.blocks.native.arithmetic import NativeArithmetic
from torchffbs.blocks.native.strands import suits_lanes
from torchffbs.blocks.native.substitution import NativeSubstitution
from torchffbs.blocks.portable.arithmetic import PortableArithmetic
from torchffbs.blocks.portable.substitution import PortableSubstitution
from torchffbs.errors import InputError
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.neighbours import Graph


def backend() -> str:
    """`"native"` if work on a CPU runs in the compiled library, and `"torch"` if it runs in PyTorch.

    The environment variable `TORCHFFBS_BACKEND` forces the second with `torch`. With `native`, a library that is
    missing is an error.
    """
    wanted = os.environ.get("TORCHFFBS_BACKEND", "")
    if wanted not in ("", "native", "torch"):
        raise InputError(f"TORCHFFBS_BACKEND is {wanted!r}; it must be native or torch, or not be set.")
    if wanted != "torch" and library.available():
        return "native"
    if wanted == "native":
        raise InputError("TORCHFFBS_BACKEND is native, but that was not built; reinstall with a C++ compiler at hand.")
    return "torch"


def describe_backend(device: torch.device) -> dict[str, str | None]:
    """The back end that work on this device runs in, and the compiled one's instruction set."""
    if device.type == "cpu" and backend() == "native":
        return {"backend": "native", "instructions": library.instructions()}
    return {"backend": "torch", "instructions": None}


def arithmetic_on(layout: Layout) -> Arithmetic:
    """The fastest back end for the matrices of a forest."""
    is_native = layout.device.type == "cpu" and backend() == "native" and suits_lanes(layout)
    return NativeArithmetic(layout) if is_native else PortableArithmetic(layout)


def substitution_on(graph: Graph, device: torch.device) -> Substitution:
    """The fastest back end for triangular solves on a graph of neighbours."""
    is_native = device.type == "cpu" and backend() == "native"
    return NativeSubstitution(graph) if is_native else PortableSubstitution(graph, device)
