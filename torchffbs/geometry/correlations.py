"""The correlations between locations, read from a user's kernel or matrix, and each location's strongest ones.

The *remoteness* of two locations is `-log |correlation|`. It is infinite if they are uncorrelated.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, constant, require_finite, require_positive
from torchffbs.errors import InputError
from torchffbs.geometry.neighbours import coarse_to_fine

EDGES_PER_LOCATION = 20  # enough for shortest paths to be nearly straight
_AROUND = 8  # locations around a neighbour that are tried as neighbours too
_THINNING = 16  # of each sample that gives more candidates, which reach across the gaps between clusters
_MOST_ROUNDS = 20  # of the search among the neighbours of neighbours
_PAIRS_PER_CALL = 2**18  # bounds the memory of the temporaries
_LEAST_REMOTENESS = 1e-16  # a sparse graph has no edge of length zero
_LARGEST_CORRELATION = 1 + 1e-4  # leaves room for rounding


@runtime_checkable
class PairwiseCovariance(Protocol):
    """What is needed of a `Kernel`, which belongs to a later layer."""

    def evaluate(self, a: Tensor, b: Tensor) -> Tensor: ...

    def _check(self) -> None: ...


CovarianceSource: TypeAlias = PairwiseCovariance | ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
PairFilter: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]  # whether each pair may be joined


class Edges(NamedTuple):
    """Pairs of locations, and how remote the two of each pair are. All three arrays are `(m,)`."""

    rows: np.ndarray
    columns: np.ndarray
    remoteness: np.ndarray


class LocationCorrelations(ABC):
    """The correlations of `n` locations. A subclass calls this constructor once `_covariances` works."""

    def __init__(self, n: int) -> None:
        self.n = n
        variances = self._covariances(np.arange(n), np.arange(n))
        require_positive(torch.from_numpy(variances), "The variance of covariance", or_zero=True)
        self._inverse_sd = np.where(variances > 0, variances, np.inf) ** -0.5

    @abstractmethod
    def _covariances(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The float64 covariances of `(m,)` pairs of locations."""

    @abstractmethod
    def nearest(self, is_allowed: PairFilter, count: int) -> Iterator[Edges]:
        """Edges from each location to the `count` least remote ones that are allowed, a chunk at a time."""

    def remoteness(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The remoteness of `(m,)` pairs of locations."""
        return self._to_remoteness(self._covariances(rows, columns), rows, columns)

    def _to_remoteness(self, covariances: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The remoteness of pairs of locations, from their covariances."""
        require_finite(torch.from_numpy(covariances), "covariance")
        correlations = np.abs(covariances) * self._inverse_sd[rows] * self._inverse_sd[columns]
        if (correlations > _LARGEST_CORRELATION).any():
            raise InputError("covariance has a correlation above 1; it must be positive semi-definite.")
        with np.errstate(divide="ignore"):
            return np.maximum(-np.log(correlations), _LEAST_REMOTENESS)


class _KernelCorrelations(LocationCorrelations):
    """The correlations that a kernel gives. It is evaluated at few pairs, and never at all of them."""

    def __init__(self, kernel: PairwiseCovariance, locations: Tensor) -> None:
        kernel._check()
        self._kernel = kernel
        self._coordinates = locations.double().mT.contiguous()
        super().__init__(len(locations))
        self._near_in_space = _near_in_space(locations.cpu().double().numpy())

    def _covariances(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        device = self._coordinates.device
        a = self._coordinates.index_select(1, constant(rows, device)).mT
        b = self._coordinates.index_select(1, constant(columns, device)).mT
        values = self._kernel.evaluate(a, b)
        if not isinstance(values, Tensor) or values.shape[-1:] != (len(rows),):
            raise InputError("The kernel of covariance must return a tensor (*batch, m) for m pairs of points.")
        _require_no_batch(values.shape[:-1])
        return values.detach().flatten().cpu().double().numpy()

    def nearest(self, is_allowed: PairFilter, count: int) -> Iterator[Edges]:
        """Start from the nearest in space, and try the neighbours of neighbours for as long as that helps."""
        neighbours = self._near_in_space[:, :1].repeat(count, 1)
        remoteness = np.full(neighbours.shape, np.inf)
        pairs_per_row = count * (count + _AROUND) + self._near_in_space.shape[1]
        improving = np.arange(self.n)
        for rounds_done in range(_MOST_ROUNDS):
            previous = np.sort(remoteness[improving], 1)
            for rows in _chunks(improving, pairs_per_row):
                candidates = self._candidates(rows, neighbours, second_hand=rounds_done > 0)
                scores = self._remoteness_of_candidates(rows, candidates, is_allowed)
                best = scores.argsort(1, kind="stable")[:, :count]
                neighbours[rows] = np.take_along_axis(candidates, best, 1)
                remoteness[rows] = np.take_along_axis(scores, best, 1)
            has_improved = (remoteness[improving] < previous).any(1)
            improving = improving[has_improved]
            if not len(improving):
                break
        yield Edges(np.arange(self.n).repeat(count), neighbours.ravel(), remoteness.ravel())

    def _candidates(self, rows: np.ndarray, neighbours: np.ndarray, second_hand: bool) -> np.ndarray:
        """`(len(rows), k)` locations to try as each row's neighbours, sorted and with repeats.

        They are its `(n, count)` neighbours so far, and those near it in space. With `second_hand`, they also include
        the best neighbours of its neighbours, and the locations around its neighbours.
        """
        current = neighbours[rows]
        sources = [current, self._near_in_space[rows]]
        if second_hand:
            sources.append(neighbours[current, : neighbours.shape[1] // 2])
            sources.append(self._near_in_space[current, 1 : 1 + _AROUND])
        candidates = np.hstack([source.reshape(len(rows), -1) for source in sources])
        return np.sort(candidates, 1)

    def _remoteness_of_candidates(self, rows: np.ndarray, candidates: np.ndarray, is_allowed: PairFilter) -> np.ndarray:
        """The remoteness of each row's sorted candidates; infinite for a repeat, and for one that is not allowed."""
        is_first = np.diff(candidates, axis=1, prepend=-1) > 0
        is_tried = is_first & is_allowed(rows[:, None], candidates)
        remoteness = np.full(candidates.shape, np.inf)
        if is_tried.any():
            remoteness[is_tried] = self.remoteness(rows.repeat(is_tried.sum(1)), candidates[is_tried])
        return remoteness


def _near_in_space(points: np.ndarray) -> np.ndarray:
    """`(n, k)`: each point itself, its nearest points, and then its nearest in ever thinner samples of the points."""
    from scipy.spatial import KDTree  # slow to load

    count = min(len(points), EDGES_PER_LOCATION + 1)
    nearest = [KDTree(points).query(points, range(1, count + 1))[1]]
    sample = coarse_to_fine(points)
    while len(sample) > _AROUND:
        sample = sample[: max(_AROUND, len(sample) // _THINNING)]
        in_sample = KDTree(points[sample]).query(points, _AROUND)[1]
        nearest.append(sample[in_sample])
    return np.hstack(nearest, dtype=np.int32)


class _DenseCorrelations(LocationCorrelations):
    """The correlations that a dense `(n, n)` covariance matrix gives."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix.detach()
        super().__init__(len(matrix))

    def _covariances(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        device = self._matrix.device
        entries = self._matrix[constant(rows, device), constant(columns, device)]
        return entries.cpu().double().numpy()

    def nearest(self, is_allowed: PairFilter, count: int) -> Iterator[Edges]:
        columns = np.arange(self.n)
        count = min(count, self.n)
        for rows in _chunks(np.arange(self.n), pairs_per_row=self.n):
            covariances = self._matrix[rows[0] : rows[-1] + 1].cpu().double().numpy()
            remoteness = self._to_remoteness(covariances, rows[:, None], columns)
            remoteness = np.where(is_allowed(rows[:, None], columns), remoteness, np.inf)
            best = remoteness.argpartition(count - 1, 1)[:, :count]
            yield Edges(rows.repeat(count), best.ravel(), np.take_along_axis(remoteness, best, 1).ravel())


class _SparseCorrelations(LocationCorrelations):
    """The correlations that a sparse `(n, n)` covariance matrix gives."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._matrix = matrix
        super().__init__(matrix.shape[0])

    def _covariances(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._matrix[rows, columns]

    def nearest(self, is_allowed: PairFilter, count: int) -> Iterator[Edges]:
        for chunk in _chunks(np.arange(self.n), pairs_per_row=self._matrix.nnz // self.n + 1):
            entries = self._matrix[chunk].tocoo()
            rows = chunk[entries.row]
            columns = entries.col
            remoteness = self._to_remoteness(entries.data, rows, columns)
            remoteness = np.where(is_allowed(rows, columns), remoteness, np.inf)
            order = np.lexsort((remoteness, rows))
            rank_in_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
            best = order[rank_in_row < count]
            yield Edges(rows[best], columns[best], remoteness[best])


def read_correlations(covariance: object, locations: Tensor) -> LocationCorrelations:
    """The correlations that a user's kernel or matrix gives to the `(n, d)` locations, once it is checked."""
    if isinstance(covariance, PairwiseCovariance):
        return _KernelCorrelations(covariance, locations)
    if isinstance(covariance, list | tuple):
        covariance = as_real(covariance, "covariance")
    n = len(locations)
    _require_one_matrix(covariance, n)
    if scipy.sparse.issparse(covariance):
        entries = scipy.sparse.coo_array(covariance)
        indices = entries.coords
        values = as_real(entries.data, "covariance")
    else:
        matrix = as_real(covariance, "covariance").detach()
        if matrix.layout == torch.strided:
            return _DenseCorrelations(matrix.reshape(n, n))
        if matrix.dense_dim():
            raise InputError("covariance is a sparse tensor with dense axes; make every axis sparse.")
        matrix = matrix.to_sparse_coo().coalesce().cpu()
        indices = tuple(matrix.indices().numpy())
        values = matrix.values()
    sparse = scipy.sparse.csr_array((values.double().numpy(), indices[-2:]), shape=(n, n))
    return _SparseCorrelations(sparse)


def _chunks(rows: np.ndarray, pairs_per_row: int) -> list[np.ndarray]:
    """`rows` in runs that each make about `_PAIRS_PER_CALL` pairs."""
    size = max(1, _PAIRS_PER_CALL // pairs_per_row)
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _require_one_matrix(covariance: object, n: int) -> None:
    """Raise unless this has the shape of a single `(n, n)` matrix."""
    shape = tuple(getattr(covariance, "shape", ()))
    if shape[-2:] != (n, n):
        fault = f"has shape {shape}" if shape else f"is a {type(covariance).__name__}"
        raise InputError(
            f"covariance {fault}; with {n} locations it must be one field's kernel or an ({n}, {n}) matrix."
        )
    _require_no_batch(shape[:-2])


def _require_no_batch(batch: tuple[int, ...]) -> None:
    """Raise unless every batch axis of the covariance has size 1."""
    if any(size != 1 for size in batch):
        raise InputError(
            f"covariance has the batch shape {tuple(batch)}, but a batch shares one hierarchy; pass one typical member."
        )
