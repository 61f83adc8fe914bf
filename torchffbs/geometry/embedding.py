"""Coordinates whose distances follow a graph's shortest paths, by multidimensional scaling from a few landmarks.

Classical scaling gives a start. It fits long distances at the cost of short ones, and so loses the short side of a thin
domain. Stress majorisation (SMACOF) then fits the distances' relative errors.
"""

import itertools

import numpy as np
import scipy.sparse

_LANDMARKS = 48
_MOST_DIMENSIONS = 5
_LANDMARK_STEPS, _PLACING_STEPS = 100, 20
_RELAXING_STEPS = 100
_GOOD_STRESS = 0.03  # the relative error of distances that needs no further dimension
_ROUND = 0.7  # the ratio of two spreads above which the principal axes say little
_POINTS_PER_CALL = 2048


def embed(graph: scipy.sparse.csr_array, whole: int) -> np.ndarray:
    """`(n, k)` coordinates for a symmetric graph. Its connected parts lie side by side along the first axis.

    A part of at most `whole` nodes needs no inner order, and becomes a short line.
    """
    from scipy.sparse.csgraph import connected_components  # slow to load

    parts = connected_components(graph, directed=False)[1]
    order, sizes = parts.argsort(kind="stable"), np.bincount(parts)
    starts, step = sizes.cumsum() - sizes, np.median(graph.data)
    graph = graph[order][:, order] if len(sizes) > 1 else graph
    points = np.zeros((len(parts), _MOST_DIMENSIONS))
    points[:, 0] = step * (np.arange(len(parts)) - starts.repeat(sizes))
    for part in np.flatnonzero(sizes > max(whole, 2)):
        own = slice(starts[part], starts[part] + sizes[part])
        found = _embed_connected(graph[own, own])
        points[own, : found.shape[1]] = found - found[:, 0].min() * (np.arange(found.shape[1]) == 0)
    # A gap as long as the part keeps the parts apart when the coordinates are turned.
    rooms = 2 * np.maximum.reduceat(points[:, 0], starts) + step
    points[:, 0] += (rooms.cumsum() - rooms).repeat(sizes)
    return points[order.argsort()][:, points.any(0)]


def _embed_connected(graph: scipy.sparse.csr_array) -> np.ndarray:
    landmarks, distances = _landmarks(graph)
    anchors = _squared_up(_scale(distances[landmarks]))
    pieces = np.array_split(distances, -(-len(distances) // _POINTS_PER_CALL))
    return _relax(np.concatenate([_place(anchors, piece) for piece in pieces]), graph)


def _landmarks(graph: scipy.sparse.csr_array) -> tuple[list[int], np.ndarray]:
    """Nodes that each lie farthest from those before, and the `(n, landmarks)` lengths of the paths to them."""
    from scipy.sparse.csgraph import dijkstra  # slow to load

    n = graph.shape[0]
    landmarks, distances = [], np.empty((min(_LANDMARKS, n), n))
    gap = dijkstra(graph, indices=0)
    for index, row in enumerate(distances):
        landmarks.append(int(gap.argmax()))
        row[:] = dijkstra(graph, indices=landmarks[-1])
        gap = np.minimum(gap, row) if index else row
    return landmarks, distances.T


def _scale(distances: np.ndarray) -> np.ndarray:
    """Points with about these `(m, m)` distances, in as few dimensions as serve, on their principal axes."""
    centring = np.eye(len(distances)) - 1 / len(distances)
    values, vectors = np.linalg.eigh(-0.5 * centring @ distances**2 @ centring)
    points = (vectors * np.sqrt(values.clip(0)))[:, ::-1]
    weights = np.where(distances > 0, distances, np.inf) ** -2
    inverse = np.linalg.pinv(np.diag(weights.sum(1)) - weights, hermitian=True)
    fits = []
    for dimensions in range(min(_MOST_DIMENSIONS, len(points) - 1), 0, -1):
        points = points[:, :dimensions]
        for _ in range(_LANDMARK_STEPS):
            pulls = weights * distances / _distances(points, points)
            points = inverse @ (pulls.sum(1)[:, None] * points - pulls @ points)
        points = points - points.mean(0)
        points = points @ np.linalg.svd(points, full_matrices=False)[2].T
        fits.append((np.sqrt(np.mean(weights * (_distances(points, points) - distances) ** 2)), points))
    enough = max(_GOOD_STRESS, 1.25 * fits[0][0])
    return next(points for stress, points in reversed(fits) if stress <= enough)


def _squared_up(points: np.ndarray) -> np.ndarray:
    """Turn points to their smallest box wherever they have no long side, so that a square is not cut diagonally."""
    points, spreads, angles = points.copy(), points.std(0), np.radians(np.arange(-45, 45))
    turns = np.moveaxis(np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]), -1, 0)
    planes = [[a, b] for a, b in itertools.combinations(range(len(spreads)), 2) if spreads[b] > _ROUND * spreads[a]]
    for plane in planes * len(planes):
        turned = points[:, plane] @ turns
        points[:, plane] = turned[np.ptp(turned, axis=1).prod(1).argmin()]
    return points


def _place(anchors: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Points at about these `(m, landmarks)` distances from the anchors. The nearest anchors count most."""
    distances = np.maximum(distances, 1e-6 * distances.max())
    weights = (distances.min(1, keepdims=True) / distances) ** 4
    weights /= weights.sum(1, keepdims=True)
    points = centres = weights @ anchors
    for _ in range(_PLACING_STEPS):
        pulls = weights * distances / _distances(points, anchors)
        points = centres + pulls.sum(1, keepdims=True) * points - pulls @ anchors
    return points


def _relax(points: np.ndarray, graph: scipy.sparse.csr_array) -> np.ndarray:
    """Move the points so that the edges have their lengths, which are truer than those of paths."""
    edges = scipy.sparse.triu(graph, format="coo")
    count, ends = edges.nnz, np.column_stack(edges.coords).ravel()
    differences = scipy.sparse.csr_array(
        (np.tile([1.0, -1.0], count), ends, 2 * np.arange(count + 1)), (count, len(points))
    )
    rates = 1 / np.diff(graph.indptr)[:, None]
    last = points
    for step in range(_RELAXING_STEPS):
        ahead = points + step / (step + 3) * (points - last)  # Nesterov's momentum
        offsets = differences @ ahead
        lengths = np.sqrt(np.einsum("ek,ek->e", offsets, offsets))
        offsets *= (1 - edges.data / np.maximum(lengths, 1e-9 * edges.data))[:, None]
        last, points = points, ahead - 2 / 3 * rates * (differences.T @ offsets)
    return points


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`(p, q)`, kept clear of zero so that they can divide."""
    from scipy.spatial.distance import cdist  # slow to load

    return np.maximum(cdist(a, b), 1e-9 * np.ptp(b))
