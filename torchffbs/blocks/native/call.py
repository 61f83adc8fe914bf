"""One call of a compiled function, with checked pointers."""

import ctypes

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import Shape
from torchffbs.blocks.native import library
from torchffbs.blocks.native.strands import forest_of
from torchffbs.errors import InputError
from torchffbs.geometry.layout import Layout


class Call:
    """One call into the compiled library, on one forest and in one dtype.

    It turns tensors into checked pointers, and keeps any copies of them alive until the call is made.
    """

    def __init__(self, layout: Layout, instructions: str, dtype: torch.dtype) -> None:
        if instructions not in library.available():
            raise InputError(f"This result needs the compiled library for {instructions}, which is not here; redo it.")
        self._layout = layout
        self._dtype = dtype
        self._library = library.available()[instructions][dtype]
        self._kept: list[Tensor] = []

    @classmethod
    def without_a_forest(cls, work: int) -> "Call":
        """A call in float64 that walks no trees. `work`, the numbers that it reads, says if threads are worth it."""
        layout = Layout([(work, 1)], np.zeros(1), 1, torch.device("cpu"))
        return cls(layout, library.instructions(), torch.float64)

    @property
    def lanes(self) -> int:
        """How many numbers one instruction works on."""
        return self._library.lanes()

    def reading(self, tensor: Tensor | None, shape: Shape) -> ctypes.c_void_p:
        """The address of an input of this shape, or of a contiguous copy of it; null for `None`."""
        if tensor is None:
            return ctypes.c_void_p()
        return self.writing(tensor.resolve_neg().contiguous(), shape)

    def indexing(self, indices: Tensor, shape: Shape, count: int) -> ctypes.c_void_p:
        """The address of 32-bit indices of this shape, which must be below `count`."""
        if int(indices.max()) >= count:
            raise InputError("An index lies outside the values that it picks from; a stored posterior may be damaged.")
        return self._address(indices.contiguous(), shape, torch.int32)

    def writing(self, tensor: Tensor | None, shape: Shape) -> ctypes.c_void_p:
        """The address of a tensor that the call may change, which must be contiguous of this shape; null for `None`."""
        if tensor is None:
            return ctypes.c_void_p()
        return self._address(tensor, shape, self._dtype)

    def _address(self, tensor: Tensor, shape: Shape, dtype: torch.dtype) -> ctypes.c_void_p:
        fits = tensor.shape == shape and tensor.dtype == dtype and tensor.is_cpu and tensor.is_contiguous()
        if not fits or (tensor.numel() and not tensor.data_ptr()):
            raise InputError(
                f"A tensor of {tuple(tensor.shape)} {tensor.dtype} on {tensor.device} stands where the pattern needs "
                f"a contiguous one of {tuple(shape)} {dtype} on the CPU; a stored state or factor may be damaged."
            )
        self._kept.append(tensor)
        return ctypes.c_void_p(tensor.data_ptr())

    def run(self, name: str, /, **arguments: object) -> None:
        """Call a function of `cpp/interface.cpp` on the forest. Other Python threads run meanwhile.

        Args:
            name: The function.
            **arguments: Its parameters after the forest, by their names there. C knows only their order, so they must
                also come in that order; `tests/blocks/test_compiled_safety.py` checks both for every call.
        """
        function = getattr(self._library, name)
        function.restype = ctypes.c_bool
        forest = forest_of(self._layout, self.lanes)
        had_memory = function(ctypes.byref(forest), *map(_as_c_argument, arguments.values()))
        if not had_memory:
            raise MemoryError


def _as_c_argument(argument: object) -> object:
    """A structure as a pointer to it, a float as a `double`, and a whole number or flag as an `Index`."""
    if isinstance(argument, ctypes.Structure):
        return ctypes.byref(argument)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    if isinstance(argument, int):
        return ctypes.c_ssize_t(argument)
    return argument
