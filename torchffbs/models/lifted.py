"""The terms of a model whose state `x` is followed by some sums of it, `z = G x + u`."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchffbs.arrays import broadcast_batches, cacheable, constant
from torchffbs.models.covariances import Covariance, MatrixCovariance
from torchffbs.models.matrices import Matrix, summed

_PAIRS_PER_CALL = 2**20
_DENSE_STATES = 10_000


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
        is_plain = (rows < n)[:, :, None] & (columns < n)[:, None, :]
        entries = self.base.blocks(rows.clamp_max(n - 1), columns.clamp_max(n - 1)) * is_plain
        entries = entries.expand(*self.batch_shape, *is_plain.shape).flatten(-3).clone()
        first, second = (x.expand_as(is_plain).flatten() for x in (rows[:, :, None], columns[:, None, :]))
        where = (~is_plain).flatten().nonzero()[:, 0]
        for part, values in self._of_sums(first[where], second[where]):
            entries.index_add_(-1, where[part], values.expand(*self.batch_shape, -1))
        return entries.unflatten(-1, is_plain.shape)

    def _of_sums(self, first: Tensor, second: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Terms of the covariances of pairs of states: which pair each belongs to, and its value."""
        n, sizes = self.sums.n, self._starts.diff()
        ends = (sizes[first] * sizes[second]).cumsum(0)
        total = int(ends[-1]) if len(ends) else 0
        if total > n * n and n <= _DENSE_STATES:  # long sums, as of a dense H
            yield torch.arange(len(first), device=first.device), self._dense[..., first, second]
            return
        both = ((first >= n) & (second >= n)).nonzero()[:, 0]
        yield both, self.own.blocks(first[both, None] - n, second[both, None] - n)[..., 0, 0]
        for low in range(0, total, _PAIRS_PER_CALL):
            term = torch.arange(low, min(low + _PAIRS_PER_CALL, total), device=first.device)
            pair = torch.searchsorted(ends, term, right=True)
            back, across = ends[pair] - 1 - term, sizes[second[pair]]
            left, right = self._starts[first[pair]] + back // across, self._starts[second[pair]] + back % across
            values = self.base.blocks(self._states[left, None], self._states[right, None])[..., 0, 0]
            yield pair, values * self._weights[..., left] * self._weights[..., right]

    @cached_property
    def _dense(self) -> Tensor:
        with cacheable(self.requires_grad):
            return self.to_dense()

    def to_dense(self) -> Tensor:
        base, sums = self.base.to_dense().double(), self.sums.to_dense(self.own.matrix.n).double()
        across = sums @ base
        corners = [[base, across.mT], [across, across @ sums.mT + self.own.to_dense()]]
        return torch.cat([torch.cat([x.expand(*self.batch_shape, -1, -1) for x in row], -1) for row in corners], -2)
