"""The terms of a model whose state `x` is followed by some sums of it, `z = G x + u`."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import broadcast_batches, constant
from torchffbs.models.covariances import Covariance, MatrixCovariance, distinct_by_node
from torchffbs.models.matrices import Matrix, summed

_PAIRS_PER_CALL = 2**22


def lifted_evolution(evolution: Matrix, sums: Matrix, size: int) -> Matrix:
    """`E` over `G E`, with columns of zeros for `z`. `sums` is `G`, and `size` counts `x` and `z`."""
    assert sums.indices is not None
    n, device = evolution.n, sums.values.device
    values, weights = evolution.values.to(device, torch.float64), sums.values.double()
    if evolution.indices is None:
        below = sums.times(values, size - n)
        return Matrix(
            None,
            torch.nn.functional.pad(torch.cat([values.expand(*below.shape[:-2], n, n), below], -2), (0, size - n)),
            size,
        )
    starts = np.searchsorted(evolution.indices[0], np.arange(n + 1))
    counts = np.diff(starts)[sums.indices[1]]
    term = np.repeat(np.arange(len(counts)), counts)
    entry = np.arange(len(term)) + (starts[sums.indices[1]] - counts.cumsum() + counts)[term]
    below = weights[..., constant(term, device)] * values[..., constant(entry, device)]
    indices = np.hstack([evolution.indices, [n + sums.indices[0, term], evolution.indices[1, entry]]])
    return summed(indices, torch.cat([values.expand(*below.shape[:-1], -1), below], -1), size)


class LiftedCovariance(Covariance):
    """The covariance of `(w, G w + u)`, from those of `w` and of `u`, which are independent."""

    def __init__(self, base: Covariance, sums: Matrix, own: MatrixCovariance) -> None:
        assert sums.indices is not None
        self.base, self.sums, self.own, self.name = base, sums, own, base.name
        parts = {base.name: base.batch_shape, "observation": sums.batch_shape, own.name: own.batch_shape}
        self.batch_shape, self.needs_pattern_check = broadcast_batches(parts), base.needs_pattern_check
        self.requires_grad = base.requires_grad or own.requires_grad or sums.values.requires_grad
        # Every state as a sum, as the rows of the identity over G.
        n, device = sums.n, sums.values.device
        self._starts = constant(
            np.append(np.arange(n), n + sums.indices[0].searchsorted(range(own.matrix.n + 1))), device
        )
        self._states = constant(np.append(np.arange(n), sums.indices[1]), device)
        self._weights = torch.nn.functional.pad(sums.values.double(), (n, 0), value=1.0)

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        n = self.sums.n
        if int(torch.maximum(rows.max(), columns.max())) < n:
            return self.base.blocks(rows, columns).expand(*self.batch_shape, *rows.shape, -1)
        (tall, *left), (wide, *right) = self._supports(rows), self._supports(columns)
        if len(rows) > 1 and wide.numel() * max(tall.shape[1], columns.shape[1]) > _PAIRS_PER_CALL:  # some sum is long
            return torch.cat([self.blocks(*half) for half in zip(rows.chunk(2), columns.chunk(2), strict=True)], -3)
        before, after = self._weighted(rows, tall, *left), self._weighted(columns, wide, *right)
        step = max(1, _PAIRS_PER_CALL // wide.numel())
        parts = zip(before.split(step, -1), tall.split(step, 1), strict=True)
        products = (weights @ self.base.blocks(part, wide).double() for weights, part in parts)
        entries = functools.reduce(torch.add, products) @ after.mT
        # Sums come last in a node, so their own covariance fills a corner.
        first = [int((states >= n).any(0).int().argmax()) for states in (rows, columns)]
        down, across = rows[:, first[0] :] - n, columns[:, first[1] :] - n
        own = self.own.blocks(down.clamp_min(0), across.clamp_min(0)) * (
            (down >= 0)[:, :, None] & (across >= 0)[:, None]
        )
        return entries + torch.nn.functional.pad(own, (first[1], 0, first[0], 0))

    def _supports(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The plain states in each node's sums; and for each term, its sum, its state's place and its weight's."""
        first = self._starts[states.flatten()]
        counts = self._starts[states.flatten() + 1] - first
        owner = torch.repeat_interleave(counts)
        term = torch.arange(len(owner), device=owner.device) + (first - counts.cumsum(0) + counts)[owner]
        table, column = distinct_by_node(owner // states.shape[1], self._states[term], len(states))
        return table, owner, column, term

    def _weighted(self, states: Tensor, table: Tensor, owner: Tensor, column: Tensor, term: Tensor) -> Tensor:
        """The `(*batch, nodes, sums, plain states)` weights."""
        weights = self._weights.new_zeros(*self._weights.shape[:-1], states.numel() * table.shape[1])
        weights = weights.index_copy(-1, owner * table.shape[1] + column, self._weights[..., term])
        return weights.unflatten(-1, (*states.shape, -1))

    def to_dense(self) -> Tensor:
        base, sums = self.base.to_dense().double(), self.sums.to_dense(self.own.matrix.n).double()
        across = sums @ base
        corners = [[base, across.mT], [across, across @ sums.mT + self.own.to_dense()]]
        return torch.cat([torch.cat([x.expand(*self.batch_shape, -1, -1) for x in row], -1) for row in corners], -2)
