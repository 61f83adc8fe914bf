"""The graph that joins each location to those it is most correlated with, and the lengths of its edges.

The *remoteness* of two locations is `-log |correlation|`. It is infinite if they are uncorrelated.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, constant, require_finite, require_positive
from torchffbs.errors import InputError
from torchffbs.geometry.neighbours import coarse_to_fine

_NEAREST = 20  # edges of a location, enough for shortest paths to be nearly straight
_BRIDGES = 2  # further edges of a location, to other parts of a graph that has fallen apart
_CLASSES = 8  # of those parts; a location looks in one, so that its own part is joined to several
_AROUND = 8  # locations around a neighbour that are tried as neighbours too
_THINNING = 16  # of each sample that gives more candidates, which reach across the gaps between clusters
_MOST_ROUNDS = 20
_PAIRS_PER_CALL = 2**18
_TRIED_LOCATIONS = 128
_BROKEN_TRIANGLES = 0.002  # the share that rounding and uneven fields may cause
_LEAST_REMOTENESS = 1e-16  # a sparse graph has no edge of length zero


@runtime_checkable
class PairwiseCovariance(Protocol):
    """What is needed of a `Kernel`, which belongs to a later layer."""

    def evaluate(self, a: Tensor, b: Tensor) -> Tensor: ...

    def _check(self) -> None: ...


CovarianceSource: TypeAlias = PairwiseCovariance | ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
Allowed: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]  # whether each pair may be joined
Edges: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]  # two ends, and their remoteness


class Correlations(ABC):
    """The correlations of `n` locations. A subclass calls this constructor once `_entries` works."""

    def __init__(self, n: int) -> None:
        self.n, variances = n, self._entries(np.arange(n), np.arange(n))
        require_positive(torch.from_numpy(variances), "The variance of covariance", or_zero=True)
        self._scales = np.where(variances > 0, variances, np.inf) ** -0.5

    @abstractmethod
    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The float64 covariances of `(m,)` pairs."""

    @abstractmethod
    def nearest(self, allowed: Allowed, count: int) -> Iterator[Edges]:
        """Edges from each location to the `count` least remote ones that are allowed."""

    def remoteness(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of `(m,)` pairs."""
        return self._from_entries(self._entries(rows, columns), rows, columns)

    def _from_entries(self, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        require_finite(torch.from_numpy(entries), "covariance")
        correlations = np.abs(entries) * self._scales[rows] * self._scales[columns]
        if (correlations > 1 + 1e-4).any():
            raise InputError("covariance has a correlation above 1; it must be positive semi-definite.")
        with np.errstate(divide="ignore"):
            return np.maximum(-np.log(correlations), _LEAST_REMOTENESS)


class _OfKernel(Correlations):
    def __init__(self, kernel: PairwiseCovariance, locations: Tensor) -> None:
        from scipy.spatial import KDTree  # slow to load

        kernel._check()
        self._kernel, self._coordinates = kernel, locations.double().mT.contiguous()
        super().__init__(len(locations))
        points = locations.cpu().double().numpy()
        found = [KDTree(points).query(points, range(1, min(self.n, _NEAREST + 1) + 1))[1]]  # itself first
        sample = coarse_to_fine(points)
        while len(sample) > _AROUND:
            sample = sample[: max(_AROUND, len(sample) // _THINNING)]
            found.append(sample[KDTree(points[sample]).query(points, _AROUND)[1]])
        self._in_space = np.hstack(found, dtype=np.int32)

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        points = self._coordinates
        a, b = (points.index_select(1, constant(index, points.device)).mT for index in (rows, columns))
        values = self._kernel.evaluate(a, b)
        if not isinstance(values, Tensor) or values.shape[-1:] != (len(rows),):
            raise InputError("The kernel of covariance must return a tensor (*batch, m) for m pairs of points.")
        _require_single(values.shape[:-1])
        return values.detach().flatten().cpu().double().numpy()

    def nearest(self, allowed: Allowed, count: int) -> Iterator[Edges]:
        """Start from the nearest in space, and try the neighbours of neighbours for as long as that helps."""
        near, open_ = self._in_space[:, :1].repeat(count, 1), np.arange(self.n)
        remoteness = np.full(near.shape, np.inf)
        for round_ in range(_MOST_ROUNDS):
            before = np.sort(remoteness[open_], 1)
            for rows in _pieces(open_, count * (count + _AROUND) + self._in_space.shape[1]):
                tried = [near[rows], self._in_space[rows]]
                if round_:
                    tried += [near[near[rows], : count // 2], self._in_space[near[rows], 1 : 1 + _AROUND]]
                candidates = np.sort(np.hstack([each.reshape(len(rows), -1) for each in tried]), 1)
                is_new = (np.diff(candidates, axis=1, prepend=-1) > 0) & allowed(rows[:, None], candidates)
                found = np.full(candidates.shape, np.inf)
                if is_new.any():
                    found[is_new] = self.remoteness(rows.repeat(is_new.sum(1)), candidates[is_new])
                best = found.argsort(1, kind="stable")[:, :count]
                near[rows], remoteness[rows] = (np.take_along_axis(x, best, 1) for x in (candidates, found))
            open_ = open_[(remoteness[open_] < before).any(1)]
            if not len(open_):
                break
        yield np.arange(self.n).repeat(count), near.ravel(), remoteness.ravel()


class _OfDenseMatrix(Correlations):
    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix.detach()
        super().__init__(len(matrix))

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        device = self._matrix.device
        return self._matrix[constant(rows, device), constant(columns, device)].cpu().double().numpy()

    def nearest(self, allowed: Allowed, count: int) -> Iterator[Edges]:
        every, count = np.arange(self.n), min(count, self.n)
        for rows in _pieces(every, self.n):
            entries = self._matrix[rows[0] : rows[-1] + 1].cpu().double().numpy()
            found = np.where(allowed(rows[:, None], every), self._from_entries(entries, rows[:, None], every), np.inf)
            best = found.argpartition(count - 1, 1)[:, :count]
            yield rows.repeat(count), best.ravel(), np.take_along_axis(found, best, 1).ravel()


class _OfSparseMatrix(Correlations):
    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._matrix = matrix
        super().__init__(matrix.shape[0])

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._matrix[rows, columns]

    def nearest(self, allowed: Allowed, count: int) -> Iterator[Edges]:
        for piece in _pieces(np.arange(self.n), self._matrix.nnz // self.n + 1):
            entries = self._matrix[piece].tocoo()
            rows, columns = piece[entries.row], entries.col
            found = np.where(allowed(rows, columns), self._from_entries(entries.data, rows, columns), np.inf)
            best = np.lexsort((found, rows))[np.arange(len(rows)) - np.searchsorted(rows, rows) < count]
            yield rows[best], columns[best], found[best]


def read_correlations(covariance: object, locations: Tensor) -> Correlations:
    """Check a user's kernel or matrix."""
    if isinstance(covariance, PairwiseCovariance):
        return _OfKernel(covariance, locations)
    if isinstance(covariance, list | tuple):
        covariance = as_real(covariance, "covariance")
    n, shape = len(locations), tuple(getattr(covariance, "shape", ()))
    if shape[-2:] != (n, n):
        given = f"has shape {shape}" if shape else f"is a {type(covariance).__name__}"
        raise InputError(
            f"covariance {given}; with {n} locations it must be one field's kernel or an ({n}, {n}) matrix."
        )
    _require_single(shape[:-2])
    if scipy.sparse.issparse(covariance):
        entries = scipy.sparse.coo_array(covariance)
        indices, values = entries.coords, as_real(entries.data, "covariance")
    else:
        matrix = as_real(covariance, "covariance").detach()
        if matrix.layout == torch.strided:
            return _OfDenseMatrix(matrix.reshape(n, n))
        if matrix.dense_dim():
            raise InputError("covariance is a sparse tensor with dense axes; make every axis sparse.")
        matrix = matrix.to_sparse_coo().coalesce().cpu()
        indices, values = tuple(matrix.indices().numpy()), matrix.values()
    return _OfSparseMatrix(scipy.sparse.csr_array((values.double().numpy(), indices[-2:]), (n, n)))


def correlation_graph(correlations: Correlations) -> scipy.sparse.csr_array:
    """The symmetric `(n, n)` lengths of the edges, which add up along a line."""
    from scipy.sparse.csgraph import connected_components  # slow to load

    n = correlations.n
    graph, power, count = scipy.sparse.csr_array((n, n)), None, _NEAREST
    allowed: Allowed = np.not_equal
    while True:
        rows, columns, remoteness = map(np.concatenate, zip(*correlations.nearest(allowed, count), strict=True))
        real = np.isfinite(remoteness)
        if not real.any():
            return graph
        found = scipy.sparse.csr_array(
            (remoteness[real], (rows[real].astype(np.int32), columns[real].astype(np.int32))), (n, n)
        )
        power = power or _additive_power(correlations, found)
        graph = graph.maximum(found.maximum(found.T).power(power))
        number, parts = connected_components(graph, directed=False)
        if number == 1:
            return graph
        classes = min(number - 1, _CLASSES)
        sought = np.random.default_rng(0).integers(classes, size=n)
        allowed, count = partial(_is_bridge, parts, parts % classes, sought), _BRIDGES


def _is_bridge(
    parts: np.ndarray, classes: np.ndarray, sought: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    return (parts[rows] != parts[columns]) & (sought[rows] == classes[columns])


def _additive_power(correlations: Correlations, nearest: scipy.sparse.csr_array) -> float:
    """The largest power of remoteness that obeys the triangle inequality: 1 for rough fields, 1/2 for smooth ones."""
    joined = np.flatnonzero(np.diff(nearest.indptr))
    sample = nearest[np.random.default_rng(0).permutation(joined)[:_TRIED_LOCATIONS]].tocoo()
    first, second = np.nonzero(sample.row[:, None] == sample.row)  # every two edges of one location
    across = correlations.remoteness(sample.col[first], sample.col[second])
    real = np.isfinite(across)
    a, b, c = sample.data[first[real]], sample.data[second[real]], across[real]
    powers = np.linspace(1, 0.5, 21).tolist()
    return next((p for p in powers if np.mean(c**p > 1.001 * (a**p + b**p)) < _BROKEN_TRIANGLES), 0.5)


def _pieces(rows: np.ndarray, pairs_per_row: int) -> list[np.ndarray]:
    step = max(1, _PAIRS_PER_CALL // pairs_per_row)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def _require_single(batch: tuple[int, ...]) -> None:
    if any(size != 1 for size in batch):
        raise InputError(
            f"covariance has the batch shape {tuple(batch)}, but a batch shares one hierarchy; pass one typical member."
        )
