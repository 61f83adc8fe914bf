"""One call of a compiled function, with checked pointers."""

import ctypes

import torch
from torch import Tensor

from torchffbs.blocks.native import library
from torchffbs.blocks.native.strands import forest_of
from torchffbs.errors import InputError
from torchffbs.geometry.layout import Layout


class Call:
    """Turns tensors of one dtype into arguments, and keeps any copies of them alive until the call is made."""

    def __init__(self, layout: Layout, instructions: str, dtype: torch.dtype) -> None:
        if instructions not in library.available():
            raise InputError(f"This result needs the compiled library for {instructions}, which is not here; redo it.")
        self._layout, self._dtype, self._library = layout, dtype, library.available()[instructions][dtype]
        self._kept: list[Tensor] = []

    @property
    def lanes(self) -> int:
        """How many numbers one instruction works on."""
        return self._library.lanes()

    def reading(self, tensor: Tensor | None, *shape: int) -> ctypes.c_void_p:
        """The address of an input of this shape; null for `None`."""
        return self.writing(None if tensor is None else tensor.resolve_neg().contiguous(), *shape)

    def writing(self, tensor: Tensor | None, *shape: int) -> ctypes.c_void_p:
        """The same for a tensor that the call may change."""
        if tensor is None:
            return ctypes.c_void_p()
        fits = tensor.shape == shape and tensor.dtype == self._dtype and tensor.is_cpu and tensor.is_contiguous()
        if not fits or (tensor.numel() and not tensor.data_ptr()):
            raise InputError(
                f"A tensor of {tuple(tensor.shape)} {tensor.dtype} on {tensor.device} stands where the pattern needs "
                f"a contiguous one of {shape} {self._dtype} on the CPU; a stored state or factor may be damaged."
            )
        self._kept.append(tensor)
        return ctypes.c_void_p(tensor.data_ptr())

    def run(self, name: str, *arguments: object) -> None:
        """Call a function of `cpp/interface.cpp` on the forest. Other Python threads run meanwhile."""
        function = getattr(self._library, name)
        function.restype = ctypes.c_bool
        if not function(*map(_converted, (forest_of(self._layout, self.lanes), *arguments))):
            raise MemoryError


def _converted(argument: object) -> object:
    if isinstance(argument, ctypes.Structure):
        return ctypes.byref(argument)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return ctypes.c_ssize_t(argument) if isinstance(argument, int) else argument
