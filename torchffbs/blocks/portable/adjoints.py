"""Adjoints of the factorisation and of the update.

Lower-triangular matrices on the pattern are closed under products and inverses, so the dense formulas carry
over. A change of a factor is `dL = L Y` with `Y` on the pattern, and both adjoints pass through the symmetric
matrix that is dual to `Y + Y'`. Such a matrix is stored with whole diagonal blocks. The gradient of a
covariance is taken with respect to its stored lower triangle.

The *whitened gradient* of a factor `L` is that symmetric matrix. `cholesky.py` says what `S`, `D` and `V` are.
"""

import torch
from torch import Tensor

from torchffbs.blocks.buffers import copy_of, new_matrix
from torchffbs.blocks.portable.matrix_products import diagonal, gram, multiply, own_blocks
from torchffbs.geometry.layout import Layout


def whitened_gradient(layout: Layout, factor: Tensor, gradient: Tensor) -> Tensor:
    """The symmetric `W` with `<gradient, L Y> = <W, Y + Y'> / 2`, from the gradient of a factor `L`."""
    whitened = gram(layout, factor, gradient.contiguous())
    for block in own_blocks(layout, whitened):
        block.copy_(block.tril() + block.tril(-1).mT)
    return whitened


def _lower_half_(layout: Layout, symmetric: Tensor) -> Tensor:
    """Overwrite a symmetric `W` with the lower-triangular `H` for which `H + H' = W`."""
    for block in own_blocks(layout, symmetric):
        block.copy_(block.tril())
        block.diagonal(0, 1, 2).mul_(0.5)
    return symmetric


def cholesky_adjoint(layout: Layout, inverse: Tensor, whitened: Tensor, jitter: float) -> Tensor:
    """The gradient `L^-T W L^-1` of a covariance, from `L^-1` and the whitened gradient `W`, which is overwritten."""
    # With W = H + H', the gradient is G + G' for G = L^-T H L^-1.
    half = multiply(layout, _lower_half_(layout, whitened), lower=inverse)
    transposed = new_matrix(layout, half)
    symmetric = gram(layout, inverse, half, upper=transposed).add_(transposed)
    gradient = _lower_half_(layout, symmetric)
    gradient.view(-1).index_copy_(0, layout.diagonal, diagonal(layout, gradient) * (1 + jitter))
    return gradient


def condition_adjoint(
    layout: Layout, inverse: Tensor, posterior: Tensor, whitened: Tensor, needs_precision: bool
) -> tuple[Tensor, Tensor | None]:
    """The adjoint of the update of a prior factor `L` by data.

    Args:
        layout: Where the blocks lie.
        inverse: `L^-1`.
        posterior: `L V^-1`, the updated factor.
        whitened: The whitened gradient `W` of `posterior`.
        needs_precision: Whether the gradient of `D` is wanted.

    Returns:
        The whitened gradient `V^-1 W V^-T` of `L`, and on request the gradient `-diag(posterior W posterior') / 2`
        of `D`.
    """
    grad_precision = None
    if needs_precision:
        half = multiply(layout, posterior, lower=_lower_half_(layout, copy_of(whitened)))
        grad_precision = -torch.sum(half.mul_(posterior), 1)
    v_inverse = multiply(layout, inverse, lower=posterior)
    left_product = multiply(layout, v_inverse, lower=whitened, upper=whitened)
    return multiply(layout, left_product, upper=v_inverse), grad_precision
