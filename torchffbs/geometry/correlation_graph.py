"""The graph that joins each location to those it is most correlated with, and the lengths of its edges.

An edge's length is a power of the *remoteness* of its ends, `-log |correlation|`.
"""

import numpy as np
import scipy.sparse

from torchffbs.geometry.correlations import EDGES_PER_LOCATION, LocationCorrelations, PairFilter

_BRIDGES = 2  # further edges of a location, to other components of a graph that has fallen apart
_CLASSES = 8  # of those components; a location looks in one, so that its own component is joined to several
_TRIED_LOCATIONS = 128  # on whose edges the triangle inequality is tested
_BROKEN_TRIANGLES = 0.002  # the share that rounding and uneven fields may cause


def correlation_graph(correlations: LocationCorrelations) -> scipy.sparse.csr_array:
    """The symmetric `(n, n)` lengths of the edges, which add up along a line.

    If the graph falls apart, bridges are added until it is connected, or until its components are uncorrelated.
    """
    from scipy.sparse.csgraph import connected_components  # slow to load

    n = correlations.n
    graph = scipy.sparse.csr_array((n, n))
    power = None
    edges = _nearest_edges(correlations, np.not_equal, EDGES_PER_LOCATION)
    while edges is not None:
        if power is None:
            power = _additive_power(correlations, edges)
        graph = graph.maximum(edges.maximum(edges.T).power(power))
        component_count, components = connected_components(graph, directed=False)
        if component_count == 1:
            break
        edges = _nearest_edges(correlations, _bridge_filter(components, component_count), _BRIDGES)
    return graph


def _nearest_edges(
    correlations: LocationCorrelations, is_allowed: PairFilter, count: int
) -> scipy.sparse.csr_array | None:
    """The `(n, n)` remoteness from each location to its `count` least remote; `None` if no allowed pair correlates."""
    chunks = list(correlations.nearest(is_allowed, count))
    rows = np.concatenate([chunk.rows for chunk in chunks])
    columns = np.concatenate([chunk.columns for chunk in chunks])
    remoteness = np.concatenate([chunk.remoteness for chunk in chunks])
    del chunks  # as large as the graph
    is_correlated = np.isfinite(remoteness)
    if not is_correlated.any():
        return None
    rows = rows[is_correlated].astype(np.int32)
    columns = columns[is_correlated].astype(np.int32)
    n = correlations.n
    return scipy.sparse.csr_array((remoteness[is_correlated], (rows, columns)), shape=(n, n))


def _bridge_filter(components: np.ndarray, component_count: int) -> PairFilter:
    """A filter that lets each location join only other components, and of those only one class, drawn at random."""
    class_count = min(component_count - 1, _CLASSES)
    classes = components % class_count
    sought_class = np.random.default_rng(0).integers(class_count, size=len(components))

    def is_bridge(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (components[rows] != components[columns]) & (sought_class[rows] == classes[columns])

    return is_bridge


def _additive_power(correlations: LocationCorrelations, edges: scipy.sparse.csr_array) -> float:
    """The largest power of remoteness that obeys the triangle inequality: 1 for rough fields, 1/2 for smooth ones."""
    with_edges = np.flatnonzero(np.diff(edges.indptr))
    tried = np.random.default_rng(0).permutation(with_edges)[:_TRIED_LOCATIONS]
    sample = edges[tried].tocoo()

    # Every two edges of one location are the sides a and b of a triangle, and c joins their far ends.
    first, second = np.nonzero(sample.row[:, None] == sample.row)
    across = correlations.remoteness(sample.col[first], sample.col[second])
    is_triangle = np.isfinite(across)
    a = sample.data[first[is_triangle]]
    b = sample.data[second[is_triangle]]
    c = across[is_triangle]

    for power in np.linspace(1, 0.5, 21).tolist():
        is_broken = c**power > 1.001 * (a**power + b**power)
        if np.mean(is_broken) < _BROKEN_TRIANGLES:
            return power
    return 0.5
