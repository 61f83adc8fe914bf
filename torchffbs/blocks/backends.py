"""The choice between the compiled arithmetic and that in PyTorch."""

import os
from collections.abc import Callable

import torch
from torch import Tensor

from torchffbs.blocks.interface import Arithmetic, Substitution
from torchffbs.blocks.native import library
from torchffbs.blocks.native.arithmetic import NativeArithmetic
from torchffbs.blocks.native.convolution import NativeConvolution
from torchffbs.blocks.native.strands import suits_lanes
from torchffbs.blocks.native.substitution import NativeSubstitution
from torchffbs.blocks.portable.arithmetic import PortableArithmetic
from torchffbs.blocks.portable.substitution import PortableSubstitution
from torchffbs.errors import InputError
from torchffbs.geometry.lattice import Lattice
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.neighbours import Graph

_FEWEST_LINES = 8  # along each side of a lattice; fewer would leave most lanes idle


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


def compiled_convolution(
    lattice: Lattice, torus: tuple[int, ...], spectrum: Tensor
) -> Callable[[Tensor], Tensor] | None:
    """A `NativeConvolution`, if it can stand in for PyTorch's FFTs: on a CPU, for one kernel, without a gradient."""
    is_plane = len(torus) == 2 and min(lattice.shape) >= _FEWEST_LINES
    is_native = spectrum.device.type == "cpu" and backend() == "native"
    if is_plane and is_native and spectrum.ndim == 2 and not spectrum.requires_grad:
        return NativeConvolution(lattice, torus, spectrum)
    return None
