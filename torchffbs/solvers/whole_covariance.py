"""Exact products with, and exact draws from, a covariance. All is in float64 and in the user's order."""

from abc import ABC, abstractmethod
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchffbs.arrays import Shape, constant
from torchffbs.errors import InputError, NotPositiveDefiniteError
from torchffbs.geometry.lattice import Lattice, find_lattice
from torchffbs.models.covariances import Covariance, KernelCovariance, MatrixCovariance, ScaledCovariance
from torchffbs.models.kernels import Kernel
from torchffbs.models.matrices import Matrix
from torchffbs.random_numbers import normal

DENSE_LIMIT = 10_000  # locations
_FFT_FROM = 2048  # below this, dense products are the faster
_TILE = 2**18
_CLIPPED = 1e-10


class OutOfReachError(InputError):
    """Exact draws cannot be had for this covariance at this size."""


class ExactCovariance(ABC):
    """The interface. Batch axes broadcast against the covariance's own."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """The covariance times `(*batch, n, c)`."""

    @abstractmethod
    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        """`(*batch, n, count)` independent draws."""


class Dense(ExactCovariance):
    """A covariance held whole."""

    def __init__(self, matrix: Tensor, name: str) -> None:
        self._name, self._eps = name, torch.finfo(matrix.dtype).eps
        self.matrix = matrix.double()

    @cached_property
    def root(self) -> Tensor:
        """A matrix `R` with `R R'` the covariance: the Cholesky factor unless that is singular."""
        factor, info = torch.linalg.cholesky_ex(self.matrix)
        if not info.any():
            return factor
        values, vectors = torch.linalg.eigh(self.matrix)
        if (values[..., 0] < -100 * self._eps * values.abs().sum(-1)).any():
            raise NotPositiveDefiniteError(f"{self._name} is indefinite; it must be positive semi-definite.")
        return vectors * values.clamp_min(0).sqrt()[..., None, :]

    def apply(self, x: Tensor) -> Tensor:
        return (x.mT @ self.matrix).mT  # this way round, a shared matrix makes one product of the batch

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        return (normal(self.matrix, *batch, count, self.matrix.shape[-1], generator=generator) @ self.root.mT).mT


class OnLattice(ExactCovariance):
    """A stationary kernel on a regular grid."""

    def __init__(self, kernel: Kernel, locations: Tensor, lattice: Lattice, name: str, clipped: float) -> None:
        from torchffbs.solvers.circulant import Circulant  # loads scipy.fft

        self._circulant = Circulant(kernel, lattice, locations, clipped)
        self._kernel, self._lattice, self._locations, self._name = kernel, lattice, locations, name

    @cached_property
    def _dense(self) -> Dense:
        if len(self._locations) > DENSE_LIMIT:
            raise OutOfReachError(
                f"Exact draws from {self._name} are out of reach: it is too smooth and long-ranged for a "
                "circulant embedding of this grid. Exact means work, and so do draws with tolerance=None, a "
                "rougher kernel or a shorter lengthscale."
            )
        snapped = constant(self._lattice.cells.T * self._lattice.spacing, self._locations.device)
        return Dense(self._kernel.matrix(snapped), self._name)

    def apply(self, x: Tensor) -> Tensor:
        return self._circulant.apply(x)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        draws = self._circulant.draw(batch, count, generator)
        return self._dense.draw(batch, count, generator) if draws is None else draws


class _ProductsOnly(ExactCovariance):
    def __init__(self, name: str) -> None:
        self._name = name

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        raise OutOfReachError(
            f"Exact draws from {self._name} need at most {DENSE_LIMIT:,} locations, or a stationary kernel on a "
            "regular grid. Here exact means work, and so do draws through a hierarchy with tolerance=None."
        )


class Tiled(_ProductsOnly):
    """A kernel evaluated a tile at a time: O(n^2) time for each product, but O(n) memory."""

    def __init__(self, kernel: Kernel, locations: Tensor, name: str) -> None:
        super().__init__(name)
        self._kernel, self._locations = kernel, locations

    def apply(self, x: Tensor) -> Tensor:
        side = round(_TILE**0.5)
        points, out = self._locations.split(side), torch.zeros_like(x)
        sources, targets = x.split(side, -2), out.split(side, -2)
        for i, rows in enumerate(points):
            for j, columns in enumerate(points[: i + 1]):
                tile = self._kernel._block(rows, columns)
                targets[i].add_(tile @ sources[j])
                if j < i:
                    targets[j].add_(tile.mT @ sources[i])
        return out


class Sparse(_ProductsOnly):
    """A large sparse matrix."""

    def __init__(self, matrix: Matrix, name: str) -> None:
        super().__init__(name)
        assert matrix.indices is not None
        self._values = matrix.values.double()[..., None]
        self._rows, self._columns = constant(matrix.indices, matrix.values.device)

    def apply(self, x: Tensor) -> Tensor:
        out, step = torch.zeros_like(x), max(1, 16 * _TILE // x[..., 0, :].numel())
        parts = (self._rows.split(step), self._columns.split(step), self._values.split(step, -2))
        for rows, columns, values in zip(*parts, strict=True):
            out.index_add_(-2, rows, values * x[..., columns, :])
        return out


class _Scaled(ExactCovariance):
    def __init__(self, base: ExactCovariance, scale: Tensor) -> None:
        self._base, self._scale = base, scale[..., None, None]

    def apply(self, x: Tensor) -> Tensor:
        return self._scale * self._base.apply(x)

    def draw(self, batch: Shape, count: int, generator: torch.Generator | None) -> Tensor:
        return self._scale.sqrt() * self._base.draw(batch, count, generator)


_made: WeakKeyDictionary[Covariance, ExactCovariance] = WeakKeyDictionary()


def exact_form(covariance: Covariance, tolerance: float = _CLIPPED) -> ExactCovariance:
    """The fastest exact form of a covariance, kept for as long as the covariance lives."""
    if isinstance(covariance, ScaledCovariance):
        return _Scaled(exact_form(covariance.base, tolerance), covariance.scale)
    if covariance not in _made:
        _made[covariance] = _choose(covariance, max(min(tolerance, _CLIPPED), 1e-14))
    return _made[covariance]


def _choose(covariance: Covariance, clipped: float) -> ExactCovariance:
    if isinstance(covariance, MatrixCovariance):
        if covariance.matrix.indices is not None and covariance.matrix.n > DENSE_LIMIT:
            return Sparse(covariance.matrix, covariance.name)
    elif isinstance(covariance, KernelCovariance):
        kernel, locations = covariance.kernel, covariance.locations
        if kernel.stationary and len(locations) >= _FFT_FROM:
            lattice = find_lattice(locations.detach().cpu().numpy())
            if lattice is not None:
                return OnLattice(kernel, locations, lattice, covariance.name, clipped)
        if len(locations) > DENSE_LIMIT:
            return Tiled(kernel, locations, covariance.name)
    return Dense(covariance.to_dense(), covariance.name)
