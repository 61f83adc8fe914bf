"""Products with, and draws from, a whole covariance, and not only its entries on a hierarchy's pattern.

A *form* is one way to compute them. All is in float64 and in the user's order, and differentiable.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchffbs.base.arrays import Shape, cacheable, constant
from torchffbs.base.random_numbers import normal
from torchffbs.errors import InputError, NotPositiveDefiniteError
from torchffbs.models.covariances import KernelCovariance, MatrixCovariance
from torchffbs.models.matrices import Matrix

_TILE = 2**18  # entries of a kernel's matrix that are held at a time
_NUMBERS_IN_BLOCKS = 10**8  # the most that a sparse matrix's dense blocks may hold, for draws


class OutOfReachError(InputError):
    """Exact draws cannot be had for this covariance at this size."""


class WholeCovariance(ABC):
    """A form of a covariance, which multiplies vectors and may also draw. Batch axes broadcast against its own.

    Attributes:
        neighbours: The number of neighbours, if this is a nearest-neighbour prior and not the covariance itself.
        can_draw: Whether `draw` works.
    """

    neighbours: int | None = None

    @property
    def can_draw(self) -> bool:
        return type(self).draw is not WholeCovariance.draw

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """The covariance times `(*batch, n, c)`."""

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        """`(*batch, n, count)` independent Gaussian draws with this covariance and a mean of zero."""
        raise NotImplementedError

    def whitened(self, x: Tensor) -> Tensor | None:
        """`R^-1 x` for a root `R R'` of the covariance, or `None` if this form has none to solve with."""
        return None


def for_each_tree(function: Callable[[Tensor], Tensor], batch: Shape, x: Tensor) -> Tensor:
    """Apply a function for a batch of covariances to vectors whose batch broadcasts against it.

    Args:
        function: Maps `(trees, k, n, c)` to the same shape. The trees are the entries of `batch`, and each is shared
            by `k` sets of vectors.
        batch: The covariances' batch shape.
        x: `(..., n, c)` vectors.
    """
    tree_axes = [axis - 2 for axis in range(-len(batch), 0) if batch[axis] > 1]
    front = list(range(len(tree_axes)))
    x = x.expand(*np.broadcast_shapes(batch, x.shape[:-2]), -1, -1)
    x = x.movedim(tree_axes, front)
    result = function(x.reshape(math.prod(batch), -1, *x.shape[-2:]))
    return result.reshape(x.shape).movedim(front, tree_axes)


class Dense(WholeCovariance):
    """A covariance held as a dense `(*batch, n, n)` matrix. `name` is what messages call it."""

    def __init__(self, matrix: Tensor, name: str) -> None:
        self._name = name
        self._eps = torch.finfo(matrix.dtype).eps
        self.matrix = matrix.double()

    @cached_property
    def _root(self) -> tuple[Tensor, bool]:
        """A root of the covariance, and whether it is the Cholesky factor."""
        with cacheable(self.matrix.requires_grad):
            factor, info = torch.linalg.cholesky_ex(self.matrix)
            if info.any():
                return self._symmetric_root(), False
            return factor, True

    @property
    def root(self) -> Tensor:
        """A matrix `R` with `R R'` the covariance."""
        root, _ = self._root
        return root

    def _symmetric_root(self) -> Tensor:
        """The symmetric root, which a singular covariance has too."""
        eigenvalues, eigenvectors = torch.linalg.eigh(self.matrix.detach())
        rounding = 100 * self._eps * eigenvalues.abs().sum(-1)
        if (eigenvalues[..., 0] < -rounding).any():
            raise NotPositiveDefiniteError(f"{self._name} is indefinite; it must be positive semi-definite.")
        roots = eigenvalues.clamp_min(0).sqrt()
        in_eigenbasis = roots.diag_embed()
        if self.matrix.requires_grad:
            # The gradient of eigh itself is infinite where eigenvalues tie. So add a term that is zero, but has the
            # root's derivative: a change of the matrix, in the eigenbasis, over the sums of pairs of roots.
            sums = roots[..., None] + roots[..., None, :]
            change = eigenvectors.mT @ (self.matrix - self.matrix.detach()) @ eigenvectors
            change = change / sums.where(sums > 0, math.inf)
            in_eigenbasis = in_eigenbasis + change
            del change  # as large as the matrix
        return eigenvectors @ in_eigenbasis @ eigenvectors.mT

    def apply(self, x: Tensor) -> Tensor:
        return _on_rows(_times_symmetric, self.matrix, x)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        white = normal(self.matrix, *batch, count, self.matrix.shape[-1], generator=generator)
        return (white @ self.root.mT).mT

    def whitened(self, x: Tensor) -> Tensor:
        root, is_triangular = self._root
        if not is_triangular:
            raise NotPositiveDefiniteError(
                f"{self._name} is singular, so a path says nothing of its scale; use a rougher kernel."
            )
        return _on_rows(_solve_lower, root, x)


def _on_rows(function: Callable[[Tensor, Tensor], Tensor], matrix: Tensor, x: Tensor) -> Tensor:
    """`function(matrix, rows)` for `(*batch, n, c)` vectors, where all that share a matrix are one operand's rows."""

    def on_trees(x: Tensor) -> Tensor:
        rows = x.mT.flatten(1, 2)
        result = function(matrix.reshape(-1, *matrix.shape[-2:]), rows)
        return result.unflatten(1, (x.shape[1], -1)).mT

    return for_each_tree(on_trees, matrix.shape[:-2], x)


def _times_symmetric(matrix: Tensor, rows: Tensor) -> Tensor:
    """`M x` for a symmetric `M` and each row `x`."""
    return rows @ matrix


def _solve_lower(lower: Tensor, rows: Tensor) -> Tensor:
    """`L^-1 x` for a lower-triangular `L` and each row `x`."""
    return torch.linalg.solve_triangular(lower.mT, rows, upper=True, left=False)


class Tiled(WholeCovariance):
    """A kernel evaluated a tile at a time: O(n^2) time for each product, but O(n) memory."""

    def __init__(self, covariance: KernelCovariance) -> None:
        self._covariance = covariance

    def apply(self, x: Tensor) -> Tensor:
        side = round(_TILE**0.5)
        records_graph = torch.is_grad_enabled() and self._covariance.requires_grad
        indices = torch.arange(x.shape[-2], device=x.device).split(side)
        sources = x.split(side, -2)
        targets = [torch.zeros_like(source) for source in sources]
        # The matrix is symmetric, so each tile below the diagonal also serves as the one above it.
        for i, rows in enumerate(indices):
            for j, columns in enumerate(indices[: i + 1]):
                arguments = (rows, columns, sources[j], sources[i])
                if records_graph:  # the gradient evaluates the tile again, so that the graph does not hold all tiles
                    to_rows, to_columns = checkpoint(self._tile_products, *arguments, use_reentrant=False)
                else:
                    to_rows, to_columns = self._tile_products(*arguments)
                targets[i] = targets[i] + to_rows
                if j < i:
                    targets[j] = targets[j] + to_columns
        return torch.cat(targets, -2)

    def _tile_products(
        self, rows: Tensor, columns: Tensor, on_columns: Tensor, on_rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One tile times the vectors' part on its columns, and its transpose times their part on its rows."""
        tile = self._covariance.blocks(rows[None], columns[None])[..., 0, :, :]
        return tile @ on_columns, tile.mT @ on_rows


class Sparse(WholeCovariance):
    """A covariance held as a sparse matrix. It can draw if it falls into independent blocks of a modest size."""

    def __init__(self, matrix: Matrix, name: str) -> None:
        self._matrix = matrix
        self._name = name

    def apply(self, x: Tensor) -> Tensor:
        return self._matrix.times(x, self._matrix.n)

    @cached_property
    def _blocks(self) -> list[tuple[Tensor, Dense]] | None:
        """For each size of block, the `(blocks, size)` members and their batch of matrices; `None` if too large."""
        matrix = self._matrix
        device = matrix.values.device
        block_of_state = _independent_blocks(matrix)
        sizes = np.bincount(block_of_state)[block_of_state]  # of each state's block
        if sizes.sum() > _NUMBERS_IN_BLOCKS:
            return None
        order = np.lexsort((block_of_state, sizes))
        by_size = []
        with cacheable(matrix.values.requires_grad):
            covariance = MatrixCovariance(matrix, device, self._name)
            for size in np.unique(sizes):
                states = order[sizes[order] == size]
                members = constant(states.reshape(-1, size), device)
                by_size.append((members, Dense(covariance.blocks(members, members), self._name)))
        return by_size

    @property
    def can_draw(self) -> bool:
        return self._blocks is not None

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        if self._blocks is None:
            raise OutOfReachError(
                f"{self._name} ties too many values together for exact draws; keep its blocks small. Model an "
                "error that many values share by a covariate or a field."
            )
        draws, states = [], []
        for members, form in self._blocks:
            block_batch = (*batch, len(members))
            draws.append(form.draw(block_batch, count, generator).flatten(-3, -2))
            states.append(members.flatten())
        user_order = torch.cat(states).argsort()
        return torch.cat(draws, -2)[..., user_order, :]


def _independent_blocks(matrix: Matrix) -> np.ndarray:
    """For each of a sparse matrix's `n` states, the number of the diagonal block that it falls into."""
    from scipy.sparse.csgraph import connected_components  # slow to load

    assert matrix.indices is not None
    rows, columns = matrix.indices
    links = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), (matrix.n, matrix.n))
    _, labels = connected_components(links)
    return labels
