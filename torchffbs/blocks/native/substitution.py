"""The compiled solves on a graph of neighbours."""

import ctypes

import numpy as np
import torch
from torch import Tensor

from torchffbs.blocks.buffers import allocate
from torchffbs.blocks.interface import Substitution
from torchffbs.blocks.native import library
from torchffbs.blocks.native.call import Call
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.neighbours import Graph


class _CompiledGraph(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_ssize_t) for name in ("size", "count")),
        *((name, ctypes.c_void_p) for name in ("rows", "earlier")),
    )


class NativeSubstitution(Substitution):
    """One location after another, for a pack of right-hand sides at a time."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self._layout = Layout([graph.earlier.shape], graph.earlier.ravel(), 1, torch.device("cpu"))  # type: ignore[list-item]
        self._rows = graph.order.argsort().astype(np.int32)
        self._earlier = np.append(self._rows, np.int32(-1))[graph.earlier]

    def solve(self, weights: Tensor, x: Tensor, transposed: bool) -> Tensor:
        rows, earlier, (trees, fields, _, columns) = self._rows, self._earlier, x.shape
        p, shape = Call(self._layout, library.instructions(), x.dtype), (trees, fields, len(rows), columns)
        graph, out = _CompiledGraph(*earlier.shape, rows.ctypes.data, earlier.ctypes.data), allocate(x, *shape)
        arrays = p.reading(weights, trees, *earlier.shape), p.reading(x, *shape), p.writing(out, *shape)
        p.run("substitute", graph, trees, fields, columns, transposed, *arrays)
        return out
