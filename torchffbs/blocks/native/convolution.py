"""The compiled products with a stationary covariance on a plane lattice. `cpp/convolution.hpp` has the method."""

import ctypes
import math

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from torchffbs.base.allocation import allocate, allocate_aligned
from torchffbs.blocks.native.call import Call
from torchffbs.geometry.lattice import Lattice

_NUMBERS_AT_ONCE = 2**21  # of half-transformed vectors, which should stay in the cache


class _CompiledTorus(ctypes.Structure):
    """`Torus` in `cpp/convolution.hpp`."""

    _fields_ = (
        ("locations", ctypes.c_void_p),
        ("spectrum", ctypes.c_void_p),
        ("rows", ctypes.c_ssize_t),
        ("columns", ctypes.c_ssize_t),
        ("torus_rows", ctypes.c_ssize_t),
        ("torus_columns", ctypes.c_ssize_t),
    )


class NativeConvolution:
    """Multiplies vectors on a plane lattice by one covariance.

    Args:
        lattice: The locations.
        torus: Its two sides hold the lattice's lags, and have no prime factor above 5.
        spectrum: The real `rfft2` of the kernel on the torus, divided by the number of its cells.
    """

    def __init__(self, lattice: Lattice, torus: tuple[int, ...], spectrum: Tensor) -> None:
        self._size = lattice.cells.shape[1]
        self._torus = torus
        self._locations = np.full(lattice.shape, -1, np.int32)
        self._locations[tuple(lattice.cells)] = np.arange(self._size)
        lanes = self._call().lanes
        self._bands = torus[1] // 2 // lanes + 1
        padded = pad(spectrum, (0, self._bands * lanes - spectrum.shape[1]))
        self._spectrum = padded.unflatten(1, (self._bands, lanes)).transpose(0, 1).contiguous()

    def _call(self) -> Call:
        return Call.without_a_forest(work=math.prod(self._torus))

    def __call__(self, x: Tensor) -> Tensor:
        """The products with float64 `(k, n, c)` vectors."""
        call = self._call()
        fields, _, columns = x.shape
        vectors_shape = (fields, self._size, columns)
        rows, row_length = self._locations.shape
        torus_rows, torus_columns = self._torus
        torus = _CompiledTorus(
            locations=self._locations.ctypes.data,
            spectrum=call.reading(self._spectrum, (self._bands, torus_rows, call.lanes)),
            rows=rows,
            columns=row_length,
            torus_rows=torus_rows,
            torus_columns=torus_columns,
        )
        rows_in_a_strip = 2 * call.lanes
        padded_rows = math.ceil(rows / rows_in_a_strip) * rows_in_a_strip
        half_size = 2 * self._bands * call.lanes * padded_rows  # each entry is complex
        at_once = max(1, min(columns, _NUMBERS_AT_ONCE // half_size))
        spare = allocate_aligned(x, at_once, half_size)
        out = allocate(x, *vectors_shape)
        call.run(
            "convolve",
            torus=torus,
            fields=fields,
            size=self._size,
            columns=columns,
            at_once=at_once,
            x=call.reading(x, vectors_shape),
            out=call.writing(out, vectors_shape),
            spare=call.writing(spare, spare.shape),
        )
        return out
