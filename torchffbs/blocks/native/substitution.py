"""The compiled solves on a graph of neighbours."""

import ctypes

import numpy as np
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.blocks.interface import Substitution
from torchffbs.blocks.native.call import Call
from torchffbs.geometry.neighbours import Graph


class _CompiledGraph(ctypes.Structure):
    """`Graph` in `cpp/substitution.hpp`."""

    _fields_ = (
        ("size", ctypes.c_ssize_t),
        ("count", ctypes.c_ssize_t),
        ("rows", ctypes.c_void_p),
        ("earlier", ctypes.c_void_p),
    )


class NativeSubstitution(Substitution):
    """The compiled solves, which take one location after another, for a pack of right-hand sides at a time."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        # The compiled code numbers the locations by their row in the graph's order. A missing neighbour stays -1.
        self._rows = graph.order.argsort().astype(np.int32)
        self._earlier = np.append(self._rows, np.int32(-1))[graph.earlier]

    def solve(self, weights: Tensor, x: Tensor, transposed: bool) -> Tensor:
        return self._substitute(weights, None, x, transposed)

    def covariance_times(self, weights: Tensor, variances: Tensor, x: Tensor) -> Tensor:
        return self._substitute(weights, variances, x, transposed=False)

    def _substitute(self, weights: Tensor, variances: Tensor | None, x: Tensor, transposed: bool) -> Tensor:
        trees, fields, _, columns = x.shape
        size, count = self._earlier.shape
        vectors_shape = (trees, fields, len(self._rows), columns)
        call = Call.without_a_forest(work=size * count)
        graph = _CompiledGraph(size=size, count=count, rows=self._rows.ctypes.data, earlier=self._earlier.ctypes.data)
        out = allocate(x, *vectors_shape)
        call.run(
            "substitute",
            graph=graph,
            trees=trees,
            fields=fields,
            columns=columns,
            transposed=transposed,
            weights=call.reading(weights, (trees, size, count)),
            variances=call.reading(variances, (trees, size)),
            x=call.reading(x, vectors_shape),
            out=call.writing(out, vectors_shape),
        )
        return out
