"""The pattern of a Jacobian: finding it, and colouring its rows so that a few products give all its entries."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

_FIRST_GROUPS = 64  # the most groups of rows in the first round, each of which costs a product
_BRANCHING = 4  # the parts that each later round splits a group into
_SPARE_BUCKETS = 4  # for each candidate of a column, so that a false one mostly falls into an empty bucket
_CLEANING_ROUNDS = 4  # further rounds on single rows, which drop false candidates


class Pattern(NamedTuple):
    """Where a Jacobian may be non-zero. Rows of one colour share no column."""

    indices: np.ndarray  # (2, nnz), sorted by row and column
    colours: np.ndarray  # (n,)


def coloured(indices: np.ndarray, n: int) -> Pattern:
    """The pattern of these `(2, nnz)` entries and the diagonal, with its rows coloured."""
    entries = scipy.sparse.csr_array((np.ones(indices.shape[1]), tuple(indices)), shape=(n, n))
    matrix = (entries + scipy.sparse.eye_array(n)).tocsr()
    matrix.sort_indices()
    rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
    sorted_indices = np.stack([rows, matrix.indices]).astype(np.int64)
    return Pattern(sorted_indices, _greedy_colours(matrix))


def _greedy_colours(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """For each row in turn, the lowest colour that no earlier row with a column in common has."""
    n = matrix.shape[0]
    row_starts = matrix.indptr.tolist()
    all_columns = matrix.indices.tolist()
    colours = np.empty(n, np.int64)
    colours_in_column = [0] * n  # a set of colours is the bits of a number
    for row in range(n):
        columns = all_columns[row_starts[row] : row_starts[row + 1]]
        used = 0
        for column in columns:
            used |= colours_in_column[column]
        lowest_free = ~used & (used + 1)
        for column in columns:
            colours_in_column[column] |= lowest_free
        colours[row] = lowest_free.bit_length() - 1
    return colours


def find_entries(probe: Callable[[np.ndarray], np.ndarray], n: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a Jacobian's non-zeros, and perhaps of a few zeros, from O(log n) rounds of probes.

    `probe` takes a bucket for each row, and says for each bucket and column whether a row there depends on it. Each
    column keeps the groups of rows that may depend on it, and the groups are split until they are single rows.
    """
    rng = np.random.default_rng(0)
    group_size = 1
    while group_size * _FIRST_GROUPS < n:
        group_size *= _BRANCHING
    groups, columns = np.nonzero(probe(np.arange(n) // group_size))  # the candidates
    cleaning_rounds = _CLEANING_ROUNDS if group_size > 1 else 0

    while len(groups) and (group_size > 1 or cleaning_rounds):
        if group_size > 1:
            group_size //= _BRANCHING
            groups = (groups[:, None] * _BRANCHING + np.arange(_BRANCHING)).ravel()
            columns = columns.repeat(_BRANCHING)
            has_rows = groups * group_size < n
            groups = groups[has_rows]
            columns = columns[has_rows]
        else:
            cleaning_rounds -= 1

        group_count = math.ceil(n / group_size)
        most_candidates = int(np.bincount(columns).max())
        bucket_count = min(group_count, _SPARE_BUCKETS * most_candidates)
        bucket_of_group = rng.permutation(group_count) % bucket_count
        bucket_of_row = bucket_of_group[np.arange(n) // group_size]
        is_confirmed = probe(bucket_of_row)[bucket_of_group[groups], columns]
        groups = groups[is_confirmed]
        columns = columns[is_confirmed]
        if bucket_count == n:  # each row had a bucket of its own, so no candidate is false
            cleaning_rounds = 0
    return groups, columns
