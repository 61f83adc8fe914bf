"""Covariances as users give them (kernels, dense or sparse matrices), evaluated where they are needed."""

import functools
from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, broadcast_batches, constant, require_finite, require_positive
from torchffbs.errors import InputError, NotPositiveDefiniteError
from torchffbs.models.anisotropy import slopes
from torchffbs.models.coregional import Coregional, checked_terms, correlations, independent, kronecker
from torchffbs.models.kernels import Kernel, radial_terms
from torchffbs.models.matrices import Matrix, MatrixLike, as_matrix

CovarianceLike: TypeAlias = Kernel | Coregional | MatrixLike
_CHECKED_WHOLE = 4096  # a larger dense matrix is checked for definiteness on the pattern only
_SINGULAR = 1e-6  # the least eigenvalue of the correlations between fields, below which a factor needs a nugget
_NUGGET = 1e-11  # of the variance


class RadialTerms(NamedTuple):
    """A sum of built-in kernels on locations. See `RadialTerm`."""

    locations: Tensor
    orders: list[int]
    parameters: Tensor  # (*batch, terms, 1 + d): each term's variance and weights


class Covariance(ABC):
    """A checked covariance, which later changes to the user's parameters do not reach."""

    name: str
    batch_shape: Shape
    requires_grad: bool
    needs_pattern_check = False  # whether only factoring it would show that it is indefinite

    @abstractmethod
    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The entries `(*batch, nodes, p, q)` between `(nodes, p)` and `(nodes, q)` locations."""

    @abstractmethod
    def to_dense(self) -> Tensor:
        """`(*batch, n, n)`."""

    def radial_terms(self) -> RadialTerms | None:
        """The covariance as a sum of built-in kernels, if it is one."""
        return None

    def slopes(self) -> np.ndarray | None:
        """How fast the covariance falls in each direction, if that is known. See `anisotropy.slopes`."""
        return None


class KernelCovariance(Covariance):
    """A kernel on locations. It is evaluated in float64, so that far-off coordinates lose nothing."""

    def __init__(self, kernel: Kernel, locations: Tensor, name: str) -> None:
        kernel._check()
        self.kernel, self.name = kernel._snapshot(), name
        self.locations = locations.to(torch.float64, copy=True)
        self._coordinates = self.locations.mT.contiguous()
        variances = self.kernel.evaluate(self._coordinates.mT, self._coordinates.mT)
        if not isinstance(variances, Tensor) or variances.shape[-1:] != (len(locations),):
            raise InputError(f"The kernel of {name} must return a tensor (*batch, m) for m pairs of points.")
        require_positive(variances, f"The variance of {name}", or_zero=True)
        self.batch_shape, self.requires_grad = tuple(variances.shape[:-1]), variances.requires_grad

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        a, b = torch.broadcast_tensors(self._coordinates[:, rows, None], self._coordinates[:, columns[:, None]])
        pairs = self.kernel.evaluate(a.contiguous().flatten(1).mT, b.contiguous().flatten(1).mT)
        return pairs.unflatten(-1, a.shape[1:])

    def to_dense(self) -> Tensor:
        matrix = self.kernel.matrix(self.locations)
        require_finite(matrix, self.name)
        return matrix

    def radial_terms(self) -> RadialTerms | None:
        points, terms = self.locations, radial_terms(self.kernel)
        if terms is None or points.requires_grad:
            return None
        parameters = points.new_empty(*self.batch_shape, len(terms), 1 + points.shape[1])
        for index, term in enumerate(terms):
            parameters[..., index, 0], parameters[..., index, 1:] = term.variance, term.weights
        return RadialTerms(points, [term.order for term in terms], parameters)

    def slopes(self) -> np.ndarray | None:
        return slopes(self.kernel, self.locations)


class MatrixCovariance(Covariance):
    """A dense or sparse matrix in the user's order."""

    def __init__(self, matrix: Matrix, device: torch.device, name: str) -> None:
        self.matrix = Matrix(matrix.indices, matrix.values.to(device), matrix.n)
        self.name, self.batch_shape, self.requires_grad = (
            name,
            matrix.batch_shape,
            matrix.values.requires_grad,
        )
        self._stored = None
        if matrix.indices is not None:  # a last entry of zero, past every real one, answers for all the others
            keys = torch.nn.functional.pad(constant(matrix.flat_indices(), device), (0, 1), value=matrix.n**2)
            self._stored = keys, torch.nn.functional.pad(self.matrix.values, (0, 1))
        self._check(device)

    def _lookup(self, flat: Tensor) -> Tensor:
        """The entries at `row * n + column`."""
        if self._stored is None:
            return self.matrix.values.flatten(-2)[..., flat]
        keys, values = self._stored
        slots = torch.searchsorted(keys, flat)
        return values[..., slots] * (keys[slots] == flat)

    @torch.no_grad()
    def _check(self, device: torch.device) -> None:
        matrix, n = self.matrix, self.matrix.n
        variances = self._lookup(torch.arange(n, device=device) * (n + 1))
        require_positive(variances, f"The diagonal of {self.name}", or_zero=True)
        sd, values = variances.sqrt(), matrix.values
        if matrix.indices is None:
            mirrored, scale = values.mT, sd[..., :, None] * sd[..., None, :]
        else:
            rows, columns = constant(matrix.indices, device)
            mirrored, scale = self._lookup(columns * n + rows), sd[..., rows] * sd[..., columns]
        if ((values - mirrored).abs() > 1e-4 * scale).any():
            raise InputError(f"{self.name} is not symmetric; a covariance needs both triangles, and equal.")
        indefinite = (values.abs() > (1 + 1e-4) * scale).any()
        self.needs_pattern_check = matrix.indices is not None or n > _CHECKED_WHOLE
        if not self.needs_pattern_check:
            slack = 10 * n * torch.finfo(values.dtype).eps * variances + (variances == 0)
            indefinite |= torch.linalg.cholesky_ex(values.double() + slack.diag_embed()).info.any()
        if indefinite:
            raise NotPositiveDefiniteError(f"{self.name} is indefinite; it must be positive semi-definite.")

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        rows, columns, n = rows[:, :, None], columns[:, None, :], self.matrix.n
        entries = self._lookup(rows * n + columns)
        # Reading both triangles makes the gradient symmetric.
        return (entries + self._lookup(columns * n + rows)) / 2 if self.requires_grad else entries

    def to_dense(self) -> Tensor:
        dense = self.matrix.to_dense()
        return (dense + dense.mT) / 2


class FieldCovariance(Covariance):
    """A `Coregional` on locations. `terms` holds each `B` with its kernel's covariance."""

    def __init__(self, covariance: Coregional, locations: Tensor, name: str) -> None:
        checked = checked_terms(covariance, locations.device, name)
        self.terms = [(mixing, KernelCovariance(kernel, locations, name)) for mixing, kernel in checked]
        self.name, self._n = name, len(locations)
        shapes = [shape for mixing, own in self.terms for shape in (mixing.shape[:-2], own.batch_shape)]
        self.batch_shape = broadcast_batches({f"part {index} of {name}": shape for index, shape in enumerate(shapes)})
        self.requires_grad = any(mixing.requires_grad or own.requires_grad for mixing, own in self.terms)
        total = torch.stack(torch.broadcast_tensors(*(mixing for mixing, _ in self.terms))).sum(0)
        least = torch.linalg.eigvalsh(correlations(total)).min().item()
        self._nugget = _NUGGET - 2 * min(least, 0) if least < _SINGULAR else 0.0

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        n, fields = self._n, self.terms[0][0].shape[-1]
        pairs = (rows // n * fields)[:, :, None] + (columns // n)[:, None, :]
        # The kernels are evaluated once for each pair of locations.
        (tall, down), (wide, across) = (_locations(states % n) for states in (rows, columns))
        node = torch.arange(len(rows), device=rows.device)[:, None]
        places = ((node * tall.shape[1] + down) * wide.shape[1])[:, :, None] + across[:, None, :]
        parts = (
            _at(mixing.flatten(-2), pairs) * _at(own.blocks(tall, wide).flatten(-3), places)
            for mixing, own in self.terms
        )
        entries = functools.reduce(torch.add, parts)
        return entries + self._nugget * entries * (rows[:, :, None] == columns[:, None, :]) if self._nugget else entries

    def to_dense(self) -> Tensor:
        return functools.reduce(torch.add, (kronecker(mixing, own.to_dense()) for mixing, own in self.terms))


def _at(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(-1, index.flatten().expand(*values.shape[:-1], -1)).unflatten(-1, index.shape)


def _locations(values: Tensor) -> tuple[Tensor, Tensor]:
    node = torch.arange(len(values), device=values.device).repeat_interleave(values.shape[1])
    table, places = distinct_by_node(node, values.flatten(), len(values))
    return table, places.view_as(values)


def distinct_by_node(node: Tensor, values: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """Each node's distinct values, padded with zeros to `(nodes, most)`, and the column that each value got."""
    keys, inverse = torch.unique(node << 32 | values, return_inverse=True)
    owner = keys >> 32
    column = torch.arange(len(keys), device=keys.device) - torch.searchsorted(owner, owner)
    table = keys.new_zeros(nodes, int(column.max()) + 1 if len(keys) else 1)
    table[owner, column] = keys - (owner << 32)
    return table, column[inverse]


class ScaledCovariance(Covariance):
    """A covariance times a `(*batch,)` tensor."""

    def __init__(self, base: Covariance, scale: Tensor) -> None:
        self.base, self.scale, self.name = base, scale, base.name
        self.batch_shape = tuple(np.broadcast_shapes(base.batch_shape, scale.shape))
        self.requires_grad = base.requires_grad or scale.requires_grad

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.scale[..., None, None, None] * self.base.blocks(rows, columns)

    def to_dense(self) -> Tensor:
        return self.scale[..., None, None] * self.base.to_dense()

    def radial_terms(self) -> RadialTerms | None:
        terms = self.base.radial_terms()
        if terms is None:
            return None
        variances = terms.parameters[..., :1] * self.scale[..., None, None]
        weights = terms.parameters[..., 1:].expand(*variances.shape[:-1], -1)
        return terms._replace(parameters=torch.cat([variances, weights], -1))

    def slopes(self) -> np.ndarray | None:
        return self.base.slopes()


def as_covariance(value: object, locations: Tensor, name: str, fields: int = 1) -> Covariance:
    """Check a kernel or matrix, and bring it to the device of `locations`."""
    if isinstance(value, Kernel) and fields == 1:
        return KernelCovariance(value, locations, name)
    if isinstance(value, Kernel | Coregional):
        value = independent(value, fields) if isinstance(value, Kernel) else value
        if value.fields != fields:
            raise InputError(f"{name} has {value.fields} fields and the model {fields}; pass fields={value.fields}.")
        return FieldCovariance(value, locations, name)
    if isinstance(value, int | float):
        raise InputError(f"{name} is the number {value}; it must be a kernel, such as Matern(...), or a matrix.")
    return MatrixCovariance(as_matrix(value, fields * len(locations), name), locations.device, name)
