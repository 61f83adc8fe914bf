"""The pattern of a Jacobian: finding it, and colouring its rows so that a few products give all its entries."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

_FIRST_GROUPS, _BRANCHING = 64, 4
_SPARE_BUCKETS = 4  # for each candidate of a column, so that a false one mostly falls into an empty bucket
_CLEANING_ROUNDS = 4


class Pattern(NamedTuple):
    """Where a Jacobian may be non-zero. Rows of one colour share no column."""

    indices: np.ndarray  # (2, nnz), sorted by row and column
    colours: np.ndarray  # (n,)


def coloured(indices: np.ndarray, n: int) -> Pattern:
    """These `(2, nnz)` entries and the diagonal, with colours chosen greedily."""
    matrix = (
        scipy.sparse.csr_array((np.ones(indices.shape[1]), tuple(indices)), (n, n)) + scipy.sparse.eye_array(n)
    ).tocsr()
    matrix.sort_indices()
    taken, colours = [0] * n, np.empty(n, np.int64)  # each column's colours, as the bits of a number
    starts, entries = matrix.indptr.tolist(), matrix.indices.tolist()
    for row in range(n):
        own, used = entries[starts[row] : starts[row + 1]], 0
        for column in own:
            used |= taken[column]
        free = ~used & (used + 1)
        for column in own:
            taken[column] |= free
        colours[row] = free.bit_length() - 1
    return Pattern(np.stack([np.repeat(np.arange(n), np.diff(starts)), matrix.indices]).astype(np.int64), colours)


def find_entries(probe: Callable[[np.ndarray], np.ndarray], n: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a Jacobian's non-zeros, and perhaps of a few zeros, from O(log n) rounds of probes.

    `probe` takes a bucket for each row, and says for each bucket and column whether a row there depends on it. Each
    column keeps the groups of rows that may depend on it, and the groups are split until they are single rows.
    """
    rng, size = np.random.default_rng(0), 1
    while size * _FIRST_GROUPS < n:
        size *= _BRANCHING
    groups, columns = np.nonzero(probe(np.arange(n) // size))
    rounds = _CLEANING_ROUNDS * (size > 1)
    while len(groups) and (size > 1 or rounds):
        if size > 1:
            size //= _BRANCHING
            groups, columns = (groups[:, None] * _BRANCHING + np.arange(_BRANCHING)).ravel(), columns.repeat(_BRANCHING)
            groups, columns = groups[groups * size < n], columns[groups * size < n]
        else:
            rounds -= 1
        count = -(-n // size)
        buckets = min(count, _SPARE_BUCKETS * int(np.bincount(columns).max()))
        bucket = rng.permutation(count) % buckets
        kept = probe(bucket[np.arange(n) // size])[bucket[groups], columns]
        groups, columns, rounds = groups[kept], columns[kept], rounds * (buckets < n)
    return groups, columns
