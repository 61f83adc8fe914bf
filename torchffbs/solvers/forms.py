"""Products with, and draws from, a whole covariance. All is in float64 and in the user's order, and differentiable."""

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

_TILE = 2**18
_NUMBERS_IN_BLOCKS = 10**8


class OutOfReachError(InputError):
    """Exact draws cannot be had for this covariance at this size."""


class WholeCovariance(ABC):
    """The interface. Batch axes broadcast against the covariance's own.

    Attributes:
        neighbours: Their number, if this is a nearest-neighbour prior and not the covariance itself.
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
        """`(*batch, n, count)` independent draws."""
        raise NotImplementedError

    def whitened(self, x: Tensor) -> Tensor | None:
        """`R^-1 x` for a root `R R'` of the covariance, or `None` if this form has none to solve with."""
        return None


def for_each_tree(function: Callable[[Tensor], Tensor], own: Shape, x: Tensor) -> Tensor:
    """Map `(*batch, n, c)` by a function of `(trees, k, n, c)`, whose trees are the entries of the batch `own`."""
    axes = [axis - 2 for axis in range(-len(own), 0) if own[axis] > 1]
    first = [*range(len(axes))]
    x = x.expand(*torch.broadcast_shapes(own, x.shape[:-2]), -1, -1).movedim(axes, first)
    return function(x.reshape(math.prod(own), -1, *x.shape[-2:])).reshape(x.shape).movedim(first, axes)


class Dense(WholeCovariance):
    """A covariance held whole."""

    def __init__(self, matrix: Tensor, name: str) -> None:
        self._name, self._eps = name, torch.finfo(matrix.dtype).eps
        self.matrix = matrix.double()

    @cached_property
    def _root(self) -> tuple[Tensor, bool]:
        """The root, and whether it is the Cholesky factor."""
        with cacheable(self.matrix.requires_grad):
            factor, info = torch.linalg.cholesky_ex(self.matrix)
            return (self._symmetric_root(), False) if info.any() else (factor, True)

    @property
    def root(self) -> Tensor:
        """A matrix `R` with `R R'` the covariance."""
        return self._root[0]

    def _symmetric_root(self) -> Tensor:
        values, vectors = torch.linalg.eigh(self.matrix.detach())
        if (values[..., 0] < -100 * self._eps * values.abs().sum(-1)).any():
            raise NotPositiveDefiniteError(f"{self._name} is indefinite; it must be positive semi-definite.")
        roots = values.clamp_min(0).sqrt()
        inner = roots.diag_embed()
        if self.matrix.requires_grad:  # the gradient of eigh itself is infinite where eigenvalues tie
            sums = roots[..., None] + roots[..., None, :]
            inner = inner + vectors.mT @ (self.matrix - self.matrix.detach()) @ vectors / sums.where(sums > 0, math.inf)
        return vectors @ inner @ vectors.mT

    def _on_rows(self, function: Callable[[Tensor, Tensor], Tensor], matrix: Tensor, x: Tensor) -> Tensor:
        """`function(matrix, rows)`, with all the vectors that share a matrix as the rows of one operand."""

        def each(x: Tensor) -> Tensor:
            rows = x.mT.flatten(1, 2)
            return function(matrix.reshape(-1, *matrix.shape[-2:]), rows).unflatten(1, (x.shape[1], -1)).mT

        return for_each_tree(each, matrix.shape[:-2], x)

    def apply(self, x: Tensor) -> Tensor:
        return self._on_rows(lambda matrix, rows: rows @ matrix, self.matrix, x)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        return (normal(self.matrix, *batch, count, self.matrix.shape[-1], generator=generator) @ self.root.mT).mT

    def whitened(self, x: Tensor) -> Tensor:
        root, is_triangular = self._root
        if not is_triangular:
            raise NotPositiveDefiniteError(
                f"{self._name} is singular, so a path says nothing of its scale; use a rougher kernel."
            )
        return self._on_rows(lambda r, rows: torch.linalg.solve_triangular(r.mT, rows, upper=True, left=False), root, x)


class Tiled(WholeCovariance):
    """A kernel evaluated a tile at a time: O(n^2) time for each product, but O(n) memory."""

    def __init__(self, covariance: KernelCovariance) -> None:
        self._covariance = covariance

    def apply(self, x: Tensor) -> Tensor:
        def both_ways(rows: Tensor, columns: Tensor, right: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
            tile = self._covariance.blocks(rows[None], columns[None])[..., 0, :, :]
            return tile @ right, tile.mT @ left

        side, keeps_graph = round(_TILE**0.5), torch.is_grad_enabled() and self._covariance.requires_grad
        indices, sources = torch.arange(x.shape[-2], device=x.device).split(side), x.split(side, -2)
        targets = [torch.zeros_like(source) for source in sources]
        for i, rows in enumerate(indices):
            for j, columns in enumerate(indices[: i + 1]):
                given = (rows, columns, sources[j], sources[i])
                down, up = checkpoint(both_ways, *given, use_reentrant=False) if keeps_graph else both_ways(*given)
                targets[i] = targets[i] + down
                if j < i:
                    targets[j] = targets[j] + up
        return torch.cat(targets, -2)


class Sparse(WholeCovariance):
    """A sparse matrix. It can draw if it falls into blocks of a modest size."""

    def __init__(self, matrix: Matrix, name: str) -> None:
        self._matrix, self._name = matrix, name

    def apply(self, x: Tensor) -> Tensor:
        return self._matrix.times(x, self._matrix.n)

    @cached_property
    def _blocks(self) -> list[tuple[Tensor, Dense]] | None:
        """For each size of block, the `(blocks, size)` members and their batch of matrices."""
        from scipy.sparse.csgraph import connected_components  # slow to load

        matrix, (rows, columns) = self._matrix, self._matrix.indices  # type: ignore[misc]
        block = connected_components(scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), (matrix.n,) * 2))[1]
        sizes = np.bincount(block)[block]
        if sizes.sum() > _NUMBERS_IN_BLOCKS:
            return None
        found, order = [], np.lexsort((block, sizes))
        with cacheable(matrix.values.requires_grad):
            covariance = MatrixCovariance(matrix, matrix.values.device, self._name)
            for size in np.unique(sizes):
                members = constant(order[sizes[order] == size].reshape(-1, size), matrix.values.device)
                found.append((members, Dense(covariance.blocks(members, members), self._name)))
        return found

    @property
    def can_draw(self) -> bool:
        return self._blocks is not None

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        if self._blocks is None:
            raise OutOfReachError(
                f"{self._name} ties too many values together for exact draws; keep its blocks small. Model an "
                "error that many values share by a covariate or a field."
            )
        draws = [form.draw((*batch, len(members)), count, generator).flatten(-3, -2) for members, form in self._blocks]
        return torch.cat(draws, -2)[..., torch.cat([members.flatten() for members, _ in self._blocks]).argsort(), :]
