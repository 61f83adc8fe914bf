"""Covariances as users give them (kernels, dense or sparse matrices), evaluated where they are needed."""

import functools
import itertools
from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, broadcast_batches, constant, require_finite, require_positive
from torchffbs.errors import InputError, NotPositiveDefiniteError
from torchffbs.models.anisotropy import slopes
from torchffbs.models.coregional import Coregional, checked_terms, correlations, independent, kronecker
from torchffbs.models.kernels import Kernel, RadialTerm, evaluate_broadcast, radial_terms
from torchffbs.models.matrices import Matrix, MatrixLike, as_matrix

CovarianceLike: TypeAlias = Kernel | Coregional | MatrixLike
_CHECKED_WHOLE = 4096  # a larger dense matrix is checked for definiteness on the pattern only
_SINGULAR = 1e-6  # the least eigenvalue of the correlations between fields, below which a factor needs a nugget
_NUGGET = 1e-11  # of the variance
_ROUNDING = 1e-4  # by which a correlation in a matrix may be asymmetric, or exceed 1


class RadialTerms(NamedTuple):
    """A sum of built-in kernels between states, as compiled code takes it. `RadialTerm` explains the numbers.

    With `k` fields, a state is a sum of the fields at its point, and each term has a covariance between the fields.
    """

    points: Tensor  # (states, d), after any metrics
    metrics: tuple[str, ...]  # those metrics, written out
    orders: list[int]
    parameters: Tensor  # (*batch, terms, 1 + d): each term's variance and weights
    loadings: Tensor  # (states, k): the weights of each state's sum; k is 0 for a single field
    mixings: Tensor  # (terms, k, k)
    nugget: float = 0.0  # the share by which each variance is raised
    own_variances: Tensor | None = None  # (states,): added to the diagonal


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
        """The whole `(*batch, n, n)` matrix."""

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
        self.kernel = kernel._snapshot()
        self.name = name
        self.locations = locations.to(torch.float64, copy=True)
        self._coordinates = self.locations.mT.contiguous()
        variances = self.kernel.evaluate(self._coordinates.mT, self._coordinates.mT)
        if not isinstance(variances, Tensor) or variances.shape[-1:] != (len(locations),):
            raise InputError(f"The kernel of {name} must return a tensor (*batch, m) for m pairs of points.")
        require_positive(variances, f"The variance of {name}", or_zero=True)
        self.batch_shape = tuple(variances.shape[:-1])
        self.requires_grad = variances.requires_grad

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        a = self._coordinates[:, rows, None]  # (d, nodes, p, 1)
        b = self._coordinates[:, columns[:, None]]  # (d, nodes, 1, q)
        return evaluate_broadcast(self.kernel, a, b)

    def to_dense(self) -> Tensor:
        matrix = self.kernel.matrix(self.locations)
        require_finite(matrix, self.name)
        return matrix

    def radial_terms(self) -> RadialTerms | None:
        return _as_radial(radial_terms(self.kernel), self.locations, self.batch_shape)

    def slopes(self) -> np.ndarray | None:
        return slopes(self.kernel, self.locations)


def _as_radial(terms: list[RadialTerm] | None, locations: Tensor, batch: Shape) -> RadialTerms | None:
    """The terms for a single field. The coordinates under each distinct metric stand side by side in the points."""
    if terms is None or locations.requires_grad:
        return None
    identity = torch.eye(locations.shape[1], dtype=locations.dtype, device=locations.device)
    metrics = [identity if term.metric is None else term.metric.to(locations) for term in terms]
    distinct = {str(metric.tolist()): metric for metric in metrics}
    ends = dict(zip(distinct, itertools.accumulate(map(len, distinct.values())), strict=True))
    # Far-off coordinates would lose their differences to rounding under a metric.
    has_metric = any(term.metric is not None for term in terms)
    points = (locations - locations[0]) @ torch.cat(list(distinct.values())).mT if has_metric else locations

    parameters = points.new_zeros(*batch, len(terms), 1 + points.shape[1])
    for index, (term, metric) in enumerate(zip(terms, metrics, strict=True)):
        end = 1 + ends[str(metric.tolist())]
        parameters[..., index, 0] = term.variance
        parameters[..., index, end - len(metric) : end] = term.weights
    return RadialTerms(
        points=points,
        metrics=tuple(distinct),
        orders=[term.order for term in terms],
        parameters=parameters,
        loadings=points.new_empty(len(points), 0),
        mixings=points.new_empty(len(terms), 0, 0),
    )


class MatrixCovariance(Covariance):
    """A covariance given as a dense or sparse matrix, in the user's order."""

    def __init__(self, matrix: Matrix, device: torch.device, name: str) -> None:
        self.matrix = Matrix(matrix.indices, matrix.values.to(device), matrix.n)
        self.name = name
        self.batch_shape = matrix.batch_shape
        self.requires_grad = matrix.values.requires_grad
        self._stored = None  # the sorted flat indices and the values of a sparse matrix
        if matrix.indices is not None:
            # A last entry of zero, past every real one, answers for all the others.
            keys = torch.nn.functional.pad(constant(matrix.flat_indices(), device), (0, 1), value=matrix.n**2)
            values = torch.nn.functional.pad(self.matrix.values, (0, 1))
            self._stored = (keys, values)
        self.needs_pattern_check = matrix.indices is not None or matrix.n > _CHECKED_WHOLE
        self._check(device)

    def _lookup(self, flat: Tensor) -> Tensor:
        """The entries at the flat indices `row * n + column`."""
        if self._stored is None:
            return self.matrix.values.flatten(-2)[..., flat]
        keys, values = self._stored
        slots = torch.searchsorted(keys, flat)
        is_stored = keys[slots] == flat
        return values[..., slots] * is_stored

    @torch.no_grad()
    def _check(self, device: torch.device) -> None:
        """Raise unless the matrix is symmetric, and positive semi-definite as far as that is cheap to tell."""
        n = self.matrix.n
        values = self.matrix.values
        variances = self._lookup(torch.arange(n, device=device) * (n + 1))
        require_positive(variances, f"The diagonal of {self.name}", or_zero=True)

        sd = variances.sqrt()
        if self.matrix.indices is None:
            mirrored = values.mT
            sd_products = sd[..., :, None] * sd[..., None, :]
        else:
            rows, columns = constant(self.matrix.indices, device)
            mirrored = self._lookup(columns * n + rows)
            sd_products = sd[..., rows] * sd[..., columns]
        if ((values - mirrored).abs() > _ROUNDING * sd_products).any():
            raise InputError(f"{self.name} is not symmetric; a covariance needs both triangles, and equal.")

        is_indefinite = (values.abs() > (1 + _ROUNDING) * sd_products).any()
        if not self.needs_pattern_check:
            slack = 10 * n * torch.finfo(values.dtype).eps * variances
            slack = slack.masked_fill(variances == 0, 1)  # a state of no variance must not stop the factorisation
            is_indefinite |= torch.linalg.cholesky_ex(values.double() + slack.diag_embed()).info.any()
        if is_indefinite:
            raise NotPositiveDefiniteError(f"{self.name} is indefinite; it must be positive semi-definite.")

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        n = self.matrix.n
        rows = rows[:, :, None]
        columns = columns[:, None, :]
        entries = self._lookup(rows * n + columns)
        if not self.requires_grad:
            return entries
        # Reading both triangles makes the gradient symmetric.
        return (entries + self._lookup(columns * n + rows)) / 2

    def to_dense(self) -> Tensor:
        dense = self.matrix.to_dense()
        return (dense + dense.mT) / 2


class FieldCovariance(Covariance):
    """A `Coregional` on locations. `terms` holds each `B` with its kernel's covariance."""

    def __init__(self, covariance: Coregional, locations: Tensor, name: str) -> None:
        checked = checked_terms(covariance, locations.device, name)
        self.terms = [(mixing, KernelCovariance(kernel, locations, name)) for mixing, kernel in checked]
        self.name = name
        self._n = len(locations)
        shapes: list[Shape] = []
        for mixing, spatial in self.terms:
            shapes += [mixing.shape[:-2], spatial.batch_shape]
        self.batch_shape = broadcast_batches({f"part {index} of {name}": shape for index, shape in enumerate(shapes)})
        self.requires_grad = any(mixing.requires_grad or spatial.requires_grad for mixing, spatial in self.terms)
        self._nugget = _nugget_for([mixing for mixing, _ in self.terms])

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        n = self._n
        first_mixing, _ = self.terms[0]
        fields = first_mixing.shape[-1]
        # Each entry's flat position in B.
        in_mixing = (rows // n * fields)[:, :, None] + (columns // n)[:, None, :]

        # The kernels are evaluated once for each pair of locations. `in_blocks` is each entry's flat position there.
        row_locations, row_places = _distinct_in_rows(rows % n)
        column_locations, column_places = _distinct_in_rows(columns % n)
        node = torch.arange(len(rows), device=rows.device)[:, None]
        row_starts = (node * row_locations.shape[1] + row_places) * column_locations.shape[1]
        in_blocks = row_starts[:, :, None] + column_places[:, None, :]

        def entries_of_term(mixing: Tensor, spatial: KernelCovariance) -> Tensor:
            between_fields = _gather(mixing.flatten(-2), in_mixing)
            between_locations = _gather(spatial.blocks(row_locations, column_locations).flatten(-3), in_blocks)
            return between_fields * between_locations

        entries = functools.reduce(torch.add, (entries_of_term(*term) for term in self.terms))
        if not self._nugget:
            return entries
        is_diagonal = rows[:, :, None] == columns[:, None, :]
        return entries + self._nugget * entries * is_diagonal

    def to_dense(self) -> Tensor:
        matrices = (kronecker(mixing, spatial.to_dense()) for mixing, spatial in self.terms)
        return functools.reduce(torch.add, matrices)

    def radial_terms(self) -> RadialTerms | None:
        all_terms, mixings = [], []
        for mixing, spatial in self.terms:
            terms = radial_terms(spatial.kernel)
            if terms is None or mixing.ndim > 2 or mixing.requires_grad:
                return None
            all_terms += terms
            mixings += [mixing] * len(terms)
        _, spatial = self.terms[0]
        of_one_field = _as_radial(all_terms, spatial.locations, self.batch_shape)
        if of_one_field is None:
            return None
        fields = len(mixings[0])
        identity = torch.eye(fields, dtype=torch.float64, device=spatial.locations.device)
        return of_one_field._replace(
            points=of_one_field.points.repeat(fields, 1),
            loadings=identity.repeat_interleave(self._n, 0),
            mixings=torch.stack(mixings),
            nugget=self._nugget,
        )


def _nugget_for(mixings: list[Tensor]) -> float:
    """The share of each variance to add so that a factor exists: none, unless the sum of the `B` is singular."""
    total = torch.stack(torch.broadcast_tensors(*mixings)).sum(0)
    least_eigenvalue = torch.linalg.eigvalsh(correlations(total)).min().item()
    if least_eigenvalue < _SINGULAR:
        return _NUGGET - 2 * min(least_eigenvalue, 0)
    return 0.0


def _gather(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`, for an index of any shape."""
    flat_index = index.flatten().expand(*values.shape[:-1], -1)
    return values.gather(-1, flat_index).unflatten(-1, index.shape)


def _distinct_in_rows(values: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct values of each row of `(nodes, p)`, padded with zeros, and each value's column among them."""
    nodes, length = values.shape
    node = torch.arange(nodes, device=values.device).repeat_interleave(length)
    table, columns = distinct_by_node(node, values.flatten(), nodes)
    return table, columns.view_as(values)


def distinct_by_node(node: Tensor, values: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """Each node's distinct values, padded with zeros to `(nodes, most)`, and the column that each value got.

    `values` is flat, and `node` says which node each belongs to.
    """
    keys, key_of_value = torch.unique(node << 32 | values, return_inverse=True)  # sorted by node, then by value
    node_of_key = keys >> 32
    first_key_of_node = torch.searchsorted(node_of_key, node_of_key)
    column_of_key = torch.arange(len(keys), device=keys.device) - first_key_of_node
    most = int(column_of_key.max()) + 1 if len(keys) else 1
    table = keys.new_zeros(nodes, most)
    table[node_of_key, column_of_key] = keys - (node_of_key << 32)
    return table, column_of_key[key_of_value]


class ScaledCovariance(Covariance):
    """A covariance times a `(*batch,)` tensor."""

    def __init__(self, base: Covariance, scale: Tensor) -> None:
        self.base = base
        self.scale = scale
        self.name = base.name
        self.batch_shape = tuple(np.broadcast_shapes(base.batch_shape, scale.shape))
        self.requires_grad = base.requires_grad or scale.requires_grad

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.scale[..., None, None, None] * self.base.blocks(rows, columns)

    def to_dense(self) -> Tensor:
        return self.scale[..., None, None] * self.base.to_dense()

    def radial_terms(self) -> RadialTerms | None:
        terms = self.base.radial_terms()
        if terms is None or terms.own_variances is not None:
            return None
        variances = terms.parameters[..., :1] * self.scale[..., None, None]
        weights = terms.parameters[..., 1:].expand(*variances.shape[:-1], -1)
        return terms._replace(parameters=torch.cat([variances, weights], -1))

    def slopes(self) -> np.ndarray | None:
        return self.base.slopes()


def as_covariance(value: object, locations: Tensor, name: str, fields: int = 1) -> Covariance:
    """Check a kernel or matrix, and bring it to the device of `locations`."""
    if isinstance(value, Kernel):
        if fields == 1:
            return KernelCovariance(value, locations, name)
        value = independent(value, fields)
    if isinstance(value, Coregional):
        if value.fields != fields:
            raise InputError(f"{name} has {value.fields} fields and the model {fields}; pass fields={value.fields}.")
        return FieldCovariance(value, locations, name)
    if isinstance(value, int | float):
        raise InputError(f"{name} is the number {value}; it must be a kernel, such as Matern(...), or a matrix.")
    matrix = as_matrix(value, fields * len(locations), name)
    return MatrixCovariance(matrix, locations.device, name)
