"""The compiled back end."""

import ctypes
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import Shape
from torchffbs.blocks.buffers import allocate
from torchffbs.blocks.interface import Evolution
from torchffbs.blocks.native.call import Call
from torchffbs.blocks.native.evolution import NativeEvolution
from torchffbs.blocks.native.index_lists import TooLargeError
from torchffbs.blocks.native.strands import instructions_for
from torchffbs.blocks.portable.arithmetic import PortableArithmetic
from torchffbs.blocks.precision import first_order
from torchffbs.geometry.layout import Layout
from torchffbs.models.covariances import Covariance

_LISTED_WHOLE = 100  # a dense E on so few locations is treated as sparse


class NativeArithmetic(PortableArithmetic):
    """What is not compiled stays in PyTorch: a large dense `E`, inverses, and covariances of other kinds."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._instructions = instructions_for(layout)

    def call(self, dtype: torch.dtype) -> Call:
        """A call on this forest."""
        return Call(self.layout, self._instructions, dtype)

    def on_pattern(self, covariance: Covariance, batch: Shape, like: Tensor) -> Tensor:
        radial = covariance.radial_terms()
        if radial is None:
            return super().on_pattern(covariance, batch, like)
        layout, (locations, orders, parameters) = self.layout, radial
        members = torch.from_numpy(layout.members)
        points = locations.index_select(0, members.clamp_min(0)).masked_fill_(members[:, None] < 0, torch.nan)
        parameters = parameters.expand(*batch, -1, -1).reshape(layout.trees, *parameters.shape[-2:])
        return _Radial.apply(parameters, points, orders, self).to(like)

    def cholesky(self, covariance: Tensor, jitter: float, overwrite: bool = False) -> tuple[Tensor, Tensor]:
        p, shape = self.call(covariance.dtype), (self.layout.rows, self.layout.width)
        factor = covariance if overwrite else allocate(covariance, *shape)
        p.run("cholesky_factor", float(jitter), p.reading(covariance, *shape), p.writing(factor, *shape))
        return factor, ~factor.view(-1).index_select(0, self.layout.diagonal).sum().isfinite()

    def cholesky_adjoint(self, covariance: Tensor, factor: Tensor, gradient: Tensor, jitter: float) -> Tensor:
        p, shape = self.call(factor.dtype), (self.layout.rows, self.layout.width)
        out, inputs = allocate(factor, *shape), [p.reading(x, *shape) for x in (covariance, factor, gradient)]
        p.run("cholesky_adjoint", float(jitter), *inputs, p.writing(out, *shape))
        return out

    def times(self, factors: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
        layout, k, c, varies = self.layout, len(vectors), vectors.shape[-1], len(factors) > 1
        p, out = self.call(vectors.dtype), allocate(vectors, k, layout.rows, c)
        p.run(
            "factor_times",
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
        p, out = self.call(left.dtype), allocate(left, k, layout.rows, layout.width)
        sides = [p.reading(x, k, layout.rows, c) for x in (left, right)]
        p.run("outer", k, c, *sides, p.writing(out, *out.shape))
        return out

    def evolution(self, indices: np.ndarray | None, values: Tensor) -> Evolution:
        n = self.layout.size
        if indices is None and n <= _LISTED_WHOLE:
            indices, values = np.indices((n, n)).reshape(2, -1), values.flatten(1)
        if indices is None:
            return super().evolution(indices, values)
        try:
            return NativeEvolution(self, self._instructions, indices, values)
        except TooLargeError:
            return super().evolution(indices, values)


class _RadialTerms(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("points", "parameters")),
        ("orders", ctypes.POINTER(ctypes.c_int64)),
        *((name, ctypes.c_ssize_t) for name in ("trees", "dimensions", "terms")),
    )


class _Radial(torch.autograd.Function):
    @staticmethod
    def _terms(p: Call, layout: Layout, parameters: Tensor, points: Tensor, orders: list[int]) -> _RadialTerms:
        terms, dimensions = len(orders), points.shape[1]
        return _RadialTerms(
            p.reading(points, layout.rows // layout.trees, dimensions),
            p.reading(parameters, layout.trees, terms, 1 + dimensions),
            (ctypes.c_int64 * terms)(*orders),
            layout.trees,
            dimensions,
            terms,
        )

    @staticmethod
    def forward(
        ctx: Any, parameters: Tensor, points: Tensor, orders: list[int], arithmetic: NativeArithmetic
    ) -> Tensor:
        ctx.save_for_backward(parameters, points)
        ctx.orders, ctx.arithmetic = orders, arithmetic
        p, layout = arithmetic.call(torch.float64), arithmetic.layout
        matrix = allocate(points, layout.rows, layout.width)
        p.run("radial", _Radial._terms(p, layout, parameters, points, orders), p.writing(matrix, *matrix.shape))
        return matrix

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        p, layout, (parameters, points) = ctx.arithmetic.call(torch.float64), ctx.arithmetic.layout, ctx.saved_tensors
        by_root = parameters.new_empty(layout.trees, layout.levels[0].siblings, *parameters.shape[1:])
        terms = _Radial._terms(p, layout, parameters, points, ctx.orders)
        p.run(
            "radial_adjoint", terms, p.reading(gradient, layout.rows, layout.width), p.writing(by_root, *by_root.shape)
        )
        return by_root.sum(1), None, None, None
