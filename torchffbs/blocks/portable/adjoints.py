"""Adjoints of the factorisation and of the update.

Lower-triangular matrices on the pattern are closed under products and inverses, so the dense formulas carry
over. A change of a factor is `dL = L Y` with `Y` on the pattern, and both adjoints pass through the symmetric
matrix that is dual to `Y + Y'`. Such a matrix is stored with whole diagonal blocks. The gradient of a
covariance is taken with respect to its stored lower triangle.
"""

import torch
from torch import Tensor

from torchffbs.blocks.buffers import copy_of, new_matrix
from torchffbs.blocks.portable.matrix_products import diagonal, gram, multiply, own_blocks
from torchffbs.geometry.layout import Layout


def whitened_gradient(layout: Layout, factor: Tensor, gradient: Tensor) -> Tensor:
    """The symmetric `W` with `<gradient, L Y> = <W, Y + Y'> / 2`."""
    whitened = gram(layout, factor, gradient.contiguous())
    for block in own_blocks(layout, whitened):
        block.copy_(block.tril() + block.tril(-1).mT)
    return whitened


def _lower_half_(layout: Layout, symmetric: Tensor) -> Tensor:
    """Overwrite `W` with the lower-triangular `H` for which `H + H' = W`."""
    for block in own_blocks(layout, symmetric):
        block.copy_(block.tril())
        block.diagonal(0, 1, 2).mul_(0.5)
    return symmetric


def cholesky_adjoint(layout: Layout, inverse: Tensor, whitened: Tensor, jitter: float) -> Tensor:
    """The gradient of `S`, which is `L^-T W L^-1`, from `L^-1` and the whitened gradient of `L`."""
    half = multiply(layout, _lower_half_(layout, whitened), lower=inverse)
    upper = new_matrix(layout, half)
    gradient = _lower_half_(layout, gram(layout, inverse, half, upper).add_(upper))
    gradient.view(-1).index_copy_(0, layout.diagonal, diagonal(layout, gradient) * (1 + jitter))
    return gradient


def condition_adjoint(
    layout: Layout, inverse: Tensor, posterior: Tensor, whitened: Tensor, of_precision: bool
) -> tuple[Tensor, Tensor | None]:
    """The whitened gradient of the prior factor `L` and, on request, the gradient of `D`.

    Args:
        layout: Where the blocks lie.
        inverse: `L^-1`.
        posterior: `L V^-1`, the updated factor.
        whitened: The whitened gradient `W` of `posterior`. The results are `V^-1 W V^-T` and
            `-diag(posterior W posterior') / 2`.
        of_precision: Whether the gradient of `D` is wanted.
    """
    precision = None
    if of_precision:
        half = multiply(layout, posterior, lower=_lower_half_(layout, copy_of(whitened)))
        precision = -torch.sum(half.mul_(posterior), 1)
    shrink = multiply(layout, inverse, lower=posterior)
    return multiply(layout, multiply(layout, shrink, whitened, whitened), upper=shrink), precision
