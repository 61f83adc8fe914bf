"""The terms of a model whose state `x` is followed by some sums of it, `z = G x + u`."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import broadcast_batches, constant
from torchffbs.models.covariances import Covariance, MatrixCovariance, RadialTerms, distinct_by_node
from torchffbs.models.matrices import Matrix, summed

_PAIRS_PER_CALL = 2**22  # of plain states whose covariance is held at a time, which bounds the memory


def lifted_evolution(evolution: Matrix, sums: Matrix, size: int) -> Matrix:
    """The evolution of `(x, z)`: `E` over `G E`, with columns of zeros for `z`.

    Args:
        evolution: `E`, dense or sparse.
        sums: `G`, sparse.
        size: The number of states in `x` and `z` together.
    """
    assert sums.indices is not None
    n = evolution.n
    device = sums.values.device
    values = evolution.values.to(device, torch.float64)
    if evolution.indices is None:
        below = sums.times(values, size - n)
        stacked = torch.cat([values.expand(*below.shape[:-2], n, n), below], -2)
        return Matrix(None, torch.nn.functional.pad(stacked, (0, size - n)), size)

    # Each entry G[i, k] meets every entry E[k, j] of row k, and gives a term of (G E)[i, j].
    sum_rows, summed_states = sums.indices
    row_starts = np.searchsorted(evolution.indices[0], np.arange(n + 1))
    counts = np.diff(row_starts)[summed_states]
    first_terms = counts.cumsum() - counts
    entry_of_g = np.repeat(np.arange(len(counts)), counts)
    entry_of_e = np.arange(len(entry_of_g)) + (row_starts[summed_states] - first_terms)[entry_of_g]
    weights = sums.values.double()
    below = weights[..., constant(entry_of_g, device)] * values[..., constant(entry_of_e, device)]
    below_indices = [n + sum_rows[entry_of_g], evolution.indices[1, entry_of_e]]

    indices = np.hstack([evolution.indices, below_indices])
    stacked = torch.cat([values.expand(*below.shape[:-1], -1), below], -1)
    return summed(indices, stacked, size)


class _Expansion(NamedTuple):
    """Some `(nodes, p)` lifted states, written out as sums of plain states. Each term is a weight times a state."""

    plain_states: Tensor  # (nodes, most): those in each node's sums, padded with zeros
    sum_of_term: Tensor  # (terms,): the flat position of its sum in (nodes, p)
    column_of_term: Tensor  # (terms,): the column of its state in `plain_states`
    entry_of_term: Tensor  # (terms,): its place among the entries of the identity over G


class LiftedCovariance(Covariance):
    """The covariance of `(w, G w + u)`, from those of `w` and of `u`, which are independent.

    Args:
        base: The covariance of `w`.
        sums: `G`, sparse.
        own: The covariance of `u`.
    """

    def __init__(self, base: Covariance, sums: Matrix, own: MatrixCovariance) -> None:
        assert sums.indices is not None
        self.base = base
        self.sums = sums
        self.own = own
        self.name = base.name
        batches = {base.name: base.batch_shape, "observation": sums.batch_shape, own.name: own.batch_shape}
        self.batch_shape = broadcast_batches(batches)
        self.needs_pattern_check = base.needs_pattern_check
        self.requires_grad = base.requires_grad or own.requires_grad or sums.values.requires_grad

        # Every state as a sum: the rows of the identity over G, in compressed sparse row form.
        n = sums.n
        device = sums.values.device
        sum_rows, summed_states = sums.indices
        sum_starts = n + sum_rows.searchsorted(range(own.matrix.n + 1))
        self._starts = constant(np.append(np.arange(n), sum_starts), device)
        self._states = constant(np.append(np.arange(n), summed_states), device)
        self._weights = torch.nn.functional.pad(sums.values.double(), (n, 0), value=1.0)

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        last_state = int(torch.maximum(rows.max(), columns.max()))
        if last_state < self.sums.n:  # there is no sum among them
            return self.base.blocks(rows, columns).expand(*self.batch_shape, *rows.shape, -1)

        row_sums = self._expansion(rows)
        column_sums = self._expansion(columns)
        plain_rows = row_sums.plain_states
        plain_columns = column_sums.plain_states
        pairs = plain_columns.numel() * max(plain_rows.shape[1], columns.shape[1])
        if len(rows) > 1 and pairs > _PAIRS_PER_CALL:  # some sum is long
            halves = zip(rows.chunk(2), columns.chunk(2), strict=True)
            return torch.cat([self.blocks(*half) for half in halves], -3)

        # row_weights @ base @ column_weights', a few of the base's rows at a time.
        row_weights = self._weight_matrices(rows, row_sums)
        column_weights = self._weight_matrices(columns, column_sums)
        chunk_size = max(1, _PAIRS_PER_CALL // plain_columns.numel())
        chunks = zip(row_weights.split(chunk_size, -1), plain_rows.split(chunk_size, 1), strict=True)
        products = (weights @ self.base.blocks(states, plain_columns).double() for weights, states in chunks)
        entries = functools.reduce(torch.add, products) @ column_weights.mT
        return entries + self._noise_blocks(rows, columns)

    def _noise_blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The part of `blocks` that comes from `u`. Sums come last in a node, so it fills only a corner."""
        n = self.sums.n
        first_row = self._first_sum(rows)
        first_column = self._first_sum(columns)
        noise_rows = rows[:, first_row:] - n  # negative for a plain state
        noise_columns = columns[:, first_column:] - n
        corner = self.own.blocks(noise_rows.clamp_min(0), noise_columns.clamp_min(0))
        is_between_sums = (noise_rows >= 0)[:, :, None] & (noise_columns >= 0)[:, None]
        corner = corner * is_between_sums
        return torch.nn.functional.pad(corner, (first_column, 0, first_row, 0))

    def _first_sum(self, states: Tensor) -> int:
        """The first column of `(nodes, p)` states in which any node has a sum, or 0 if none has."""
        has_sum = (states >= self.sums.n).any(0)
        return int(has_sum.int().argmax())

    def _expansion(self, states: Tensor) -> _Expansion:
        """The terms of `(nodes, p)` lifted states."""
        nodes, states_per_node = states.shape
        starts = self._starts[states.flatten()]
        counts = self._starts[states.flatten() + 1] - starts
        first_terms = counts.cumsum(0) - counts
        sum_of_term = torch.repeat_interleave(counts)
        entry_of_term = torch.arange(len(sum_of_term), device=counts.device) + (starts - first_terms)[sum_of_term]
        node_of_term = sum_of_term // states_per_node
        plain_states, column_of_term = distinct_by_node(node_of_term, self._states[entry_of_term], nodes)
        return _Expansion(plain_states, sum_of_term, column_of_term, entry_of_term)

    def _weight_matrices(self, states: Tensor, expansion: _Expansion) -> Tensor:
        """The `(*batch, nodes, p, plain states)` weights that make `(nodes, p)` lifted states from plain ones."""
        width = expansion.plain_states.shape[1]
        positions = expansion.sum_of_term * width + expansion.column_of_term
        weights = self._weights.new_zeros(*self._weights.shape[:-1], states.numel() * width)
        weights = weights.index_copy(-1, positions, self._weights[..., expansion.entry_of_term])
        return weights.unflatten(-1, (*states.shape, -1))

    def radial_terms(self) -> RadialTerms | None:
        """The covariance as a sum of built-in kernels, if each sum is of fields at one place, with its own noise."""
        base = self.base.radial_terms()
        noise = self.own.matrix
        assert self.sums.indices is not None and noise.indices is not None
        are_plain_numbers = all(part.ndim == 1 and not part.requires_grad for part in (self.sums.values, noise.values))
        if base is None or not are_plain_numbers or base.nugget or not np.array_equal(*noise.indices):
            return None
        sum_of_term, state_of_term = constant(self.sums.indices, base.points.device)
        points = base.points.new_zeros(noise.n, base.points.shape[1])
        points[sum_of_term] = base.points[state_of_term]
        if not (base.loadings.shape[1] and points[sum_of_term].equal(base.points[state_of_term])):
            return None
        noise_variances = points.new_zeros(noise.n)
        noise_variances[constant(noise.indices[0], points.device)] = noise.values.double()
        return base._replace(
            points=torch.cat([base.points, points]),
            loadings=torch.cat([base.loadings, self.sums.times(base.loadings, noise.n)]),
            own_variances=torch.nn.functional.pad(noise_variances, (self.sums.n, 0)),
        )

    def to_dense(self) -> Tensor:
        base = self.base.to_dense().double()
        sums = self.sums.to_dense(self.own.matrix.n).double()
        across = sums @ base
        upper = [base, across.mT]
        lower = [across, across @ sums.mT + self.own.to_dense()]
        return torch.cat([self._side_by_side(upper), self._side_by_side(lower)], -2)

    def _side_by_side(self, blocks: list[Tensor]) -> Tensor:
        """Matrices joined along their columns, with the whole batch shape."""
        return torch.cat([block.expand(*self.batch_shape, -1, -1) for block in blocks], -1)
