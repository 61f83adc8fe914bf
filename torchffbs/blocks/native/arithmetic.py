"""The compiled back end."""

import ctypes
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchffbs.arrays import Shape
from torchffbs.blocks.interface import Evolution
from torchffbs.blocks.native.evolution import NativeEvolution
from torchffbs.blocks.native.index_lists import IndexLists, TooLargeError
from torchffbs.blocks.native.library import Pointers
from torchffbs.blocks.native.strands import forest_of
from torchffbs.blocks.portable.arithmetic import PortableArithmetic
from torchffbs.blocks.precision import first_order
from torchffbs.buffers import allocate
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.geometry.layout import Layout
from torchffbs.models.covariances import Covariance

_LISTED_WHOLE = 100  # a dense E on so few locations is treated as sparse


class NativeArithmetic(PortableArithmetic):
    """What is not compiled stays in PyTorch: a large dense `E`, inverses, and covariances of other kinds."""

    def on_pattern(self, covariance: Covariance, hierarchy: Hierarchy, batch: Shape, like: Tensor) -> Tensor:
        radial = covariance.radial_terms()
        if radial is None:
            return super().on_pattern(covariance, hierarchy, batch, like)
        layout, (locations, orders, parameters) = self.layout, radial
        points = locations.new_full((len(locations) + 1, locations.shape[1]), torch.nan)
        points[:-1] = locations
        points = points.index_select(0, torch.from_numpy(layout.members % len(points)))  # NaN in spare rows
        parameters = parameters.expand(*batch, -1, -1).reshape(layout.trees, *parameters.shape[-2:])
        return _Radial.apply(parameters, points, orders, layout).to(like)

    def cholesky(self, covariance: Tensor, jitter: float, overwrite: bool = False) -> tuple[Tensor, Tensor]:
        p, shape = Pointers(covariance.dtype), (self.layout.rows, self.layout.width)
        factor = covariance if overwrite else allocate(covariance, *shape)
        forest = forest_of(self.layout, covariance.dtype)
        p.call("cholesky_factor", forest, float(jitter), p.reading(covariance, *shape), p.writing(factor, *shape))
        return factor, ~factor.view(-1).index_select(0, self.layout.diagonal).sum().isfinite()

    def cholesky_adjoint(self, covariance: Tensor, factor: Tensor, gradient: Tensor, jitter: float) -> Tensor:
        p, shape = Pointers(factor.dtype), (self.layout.rows, self.layout.width)
        out, inputs = allocate(factor, *shape), [p.reading(x, *shape) for x in (covariance, factor, gradient)]
        p.call("cholesky_adjoint", forest_of(self.layout, factor.dtype), float(jitter), *inputs, p.writing(out, *shape))
        return out

    def times(self, factors: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
        layout, k, c, varies = self.layout, len(vectors), vectors.shape[-1], len(factors) > 1
        p, out = Pointers(vectors.dtype), allocate(vectors, k, layout.rows, c)
        p.call(
            "factor_times",
            forest_of(layout, vectors.dtype),
            k,
            c,
            layout.rows * layout.width * varies,
            transposed,
            p.reading(factors, k if varies else 1, layout.rows, layout.width),
            p.reading(vectors, *out.shape),
            p.writing(out, *out.shape),
        )
        return out

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        layout, k, c = self.layout, len(left), left.shape[-1]
        p, out = Pointers(left.dtype), allocate(left, k, layout.rows, layout.width)
        sides = [p.reading(x, k, layout.rows, c) for x in (left, right)]
        p.call("outer", forest_of(layout, left.dtype), k, c, *sides, p.writing(out, *out.shape))
        return out

    def evolution(self, indices: np.ndarray | None, values: Tensor) -> Evolution:
        n = self.layout.size
        if indices is None and n <= _LISTED_WHOLE:
            indices, values = np.indices((n, n)).reshape(2, -1), values.flatten(1)
        if indices is None:
            return super().evolution(indices, values)
        try:
            return NativeEvolution(self, values, self.layout.index_lists(IndexLists, indices))
        except TooLargeError:
            return super().evolution(indices, values)


class _RadialTerms(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("points", "parameters")),
        ("orders", ctypes.POINTER(ctypes.c_int64)),
        *((name, ctypes.c_ssize_t) for name in ("trees", "dimensions", "terms")),
    )


def _call_radial(
    name: str, parameters: Tensor, points: Tensor, orders: list[int], layout: Layout, *out: Tensor
) -> None:
    p, dimensions = Pointers(torch.float64), points.shape[1]
    terms = _RadialTerms(
        p.reading(points, layout.rows // layout.trees, dimensions),
        p.reading(parameters, layout.trees, len(orders), 1 + dimensions),
        (ctypes.c_int64 * len(orders))(*orders),
        layout.trees,
        dimensions,
        len(orders),
    )
    matrix = p.writing(out[0], layout.rows, layout.width)
    p.call(name, forest_of(layout, torch.float64), terms, matrix, *(p.writing(x, *x.shape) for x in out[1:]))


class _Radial(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parameters: Tensor, points: Tensor, orders: list[int], layout: Layout) -> Tensor:
        ctx.save_for_backward(parameters, points)
        ctx.orders, ctx.layout = orders, layout
        matrix = allocate(points, layout.rows, layout.width)
        _call_radial("radial", parameters, points, orders, layout, matrix)
        return matrix

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        layout, (parameters, points) = ctx.layout, ctx.saved_tensors
        by_root = parameters.new_empty(layout.trees, layout.levels[0].siblings, *parameters.shape[1:])
        _call_radial("radial_adjoint", parameters, points, ctx.orders, layout, gradient.contiguous(), by_root)
        return by_root.sum(1), None, None, None
