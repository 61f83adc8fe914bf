"""New matrices on the pattern."""

from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.geometry.layout import Layout


def new_matrix(layout: Layout, like: Tensor) -> Tensor:
    """A matrix on the pattern, uninitialised but for the zeros that follow each row's path."""
    matrix = allocate(like, layout.rows, layout.width)
    first_leaf_row = layout.levels[-1].start  # a leaf's path fills its row
    matrix[:first_leaf_row].zero_()
    return matrix


def copy_of(matrix: Tensor) -> Tensor:
    """A contiguous copy, outside autograd."""
    return allocate(matrix, *matrix.shape).copy_(matrix.detach())
