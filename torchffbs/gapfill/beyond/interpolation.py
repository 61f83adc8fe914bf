"""Carrying slowly changing factors from the data's places to others, by Shepard's inverse distances."""

import numpy as np
import scipy.sparse

from torchffbs.gapfill.data.domain import Domain

_NEIGHBOURS = 8  # enough to surround a place


def shepard_weights(domain: Domain, wanted: np.ndarray) -> scipy.sparse.csr_array:
    """`(m, n)` weights whose rows sum to one. Each fades to zero before its place is dropped, so there are no jumps."""
    n = len(domain.locations)
    count = min(_NEIGHBOURS, n)
    distances, nearest = domain.tree.query(wanted, count + 1)
    closeness = 1 / distances.clip(min=1e-9 * domain.extent)
    weights = (closeness[:, :-1] - closeness[:, -1:]) ** 2 + 1e-12 * closeness[:, :-1] ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    row_starts = np.arange(len(wanted) + 1) * count
    return scipy.sparse.csr_array((weights.ravel(), nearest[:, :-1].ravel(), row_starts), shape=(len(wanted), n))
