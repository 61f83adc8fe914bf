"""The compiled back end."""

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.base.arrays import Shape
from torchffbs.blocks.interface import Evolution
from torchffbs.blocks.native.call import Call
from torchffbs.blocks.native.evolution import NativeEvolution
from torchffbs.blocks.native.index_lists import TooLargeError
from torchffbs.blocks.native.radial import radial_on_pattern
from torchffbs.blocks.native.strands import instructions_for
from torchffbs.blocks.portable.arithmetic import PortableArithmetic
from torchffbs.blocks.portable.matrix_products import diagonal
from torchffbs.geometry.layout import Layout
from torchffbs.models.covariances import Covariance

_LARGEST_DENSE_AS_SPARSE = 100  # locations; on more, BLAS is the faster with a dense E


class NativeArithmetic(PortableArithmetic):
    """The arithmetic on the pattern in C++, for a CPU.

    What is not compiled stays in PyTorch: a large dense `E`, inverses, and covariances other than the built-in kernels.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._instructions = instructions_for(layout)

    def call(self, dtype: torch.dtype) -> Call:
        """A new call into the compiled library, on this forest."""
        return Call(self.layout, self._instructions, dtype)

    def on_pattern(self, covariance: Covariance, batch: Shape, like: Tensor) -> Tensor:
        radial = covariance.radial_terms()
        if radial is None:
            return super().on_pattern(covariance, batch, like)
        return radial_on_pattern(self.call, self.layout, radial, batch).to(like)

    def cholesky(self, covariance: Tensor, jitter: float, overwrite: bool = False) -> tuple[Tensor, Tensor]:
        call = self.call(covariance.dtype)
        matrix_shape = (self.layout.rows, self.layout.width)
        factor = covariance if overwrite else allocate(covariance, *matrix_shape)
        call.run(
            "cholesky_factor",
            jitter=float(jitter),
            covariance=call.reading(covariance, matrix_shape),
            factor=call.writing(factor, matrix_shape),
        )
        failed = ~diagonal(self.layout, factor).sum().isfinite()
        return factor, failed

    def cholesky_adjoint(self, covariance: Tensor, factor: Tensor, grad_factor: Tensor, jitter: float) -> Tensor:
        call = self.call(factor.dtype)
        matrix_shape = (self.layout.rows, self.layout.width)
        grad_covariance = allocate(factor, *matrix_shape)
        call.run(
            "cholesky_adjoint",
            jitter=float(jitter),
            covariance=call.reading(covariance, matrix_shape),
            factor=call.reading(factor, matrix_shape),
            of_factor=call.reading(grad_factor, matrix_shape),
            of_covariance=call.writing(grad_covariance, matrix_shape),
        )
        return grad_covariance

    def times(self, factors: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
        call = self.call(vectors.dtype)
        rows, width = self.layout.rows, self.layout.width
        steps = len(vectors)
        columns = vectors.shape[-1]
        vectors_shape = (steps, rows, columns)
        factor_varies = len(factors) > 1
        out = allocate(vectors, *vectors_shape)
        call.run(
            "factor_times",
            steps=steps,
            columns=columns,
            factor_step=rows * width if factor_varies else 0,
            transposed=transposed,
            factors=call.reading(factors, (steps if factor_varies else 1, rows, width)),
            vectors=call.reading(vectors, vectors_shape),
            out=call.writing(out, vectors_shape),
        )
        return out

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        call = self.call(left.dtype)
        steps = len(left)
        columns = left.shape[-1]
        vectors_shape = (steps, self.layout.rows, columns)
        out = allocate(left, steps, self.layout.rows, self.layout.width)
        call.run(
            "outer",
            steps=steps,
            columns=columns,
            left=call.reading(left, vectors_shape),
            right=call.reading(right, vectors_shape),
            out=call.writing(out, out.shape),
        )
        return out

    def evolution(self, indices: np.ndarray | None, values: Tensor) -> Evolution:
        n = self.layout.size
        if indices is None and n <= _LARGEST_DENSE_AS_SPARSE:
            indices = np.indices((n, n)).reshape(2, -1)
            values = values.flatten(1)
        if indices is None:
            return super().evolution(indices, values)
        try:
            return NativeEvolution(self, self._instructions, indices, values)
        except TooLargeError:
            return super().evolution(indices, values)
