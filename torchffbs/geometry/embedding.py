"""Coordinates whose distances follow a graph's shortest paths, by multidimensional scaling from a few landmarks.

Classical scaling gives a start. It fits long distances at the cost of short ones, and so loses the short side of a thin
domain. Stress majorisation (SMACOF) then fits the distances' relative errors.
"""

import itertools
import math

import numpy as np
import scipy.sparse

_LANDMARKS = 48  # each costs one search for shortest paths
_MOST_DIMENSIONS = 5
_LANDMARK_STEPS = 100  # of majorisation among the landmarks, in each number of dimensions
_PLACING_STEPS = 20  # of majorisation of each node against the landmarks
_RELAXING_STEPS = 100  # of all the nodes, against the graph's own edges
_GOOD_STRESS = 0.03  # the relative error of distances that needs no further dimension
_ROUND = 0.7  # the ratio of two spreads above which the principal axes say little
_POINTS_PER_CALL = 2048  # that are placed together, which keeps the temporaries small


def embed(graph: scipy.sparse.csr_array, leaf_size: int) -> np.ndarray:
    """`(n, k)` coordinates for a symmetric graph. Its connected components lie side by side along the first axis.

    A component of at most `leaf_size` nodes needs no inner order, and becomes a short line.
    """
    from scipy.sparse.csgraph import connected_components  # slow to load

    _, components = connected_components(graph, directed=False)
    order = components.argsort(kind="stable")
    sizes = np.bincount(components)
    starts = sizes.cumsum() - sizes
    typical_edge = np.median(graph.data)
    if len(sizes) > 1:
        graph = graph[order][:, order]

    n = len(components)
    points = np.zeros((n, _MOST_DIMENSIONS))
    points[:, 0] = typical_edge * (np.arange(n) - starts.repeat(sizes))
    for component in np.flatnonzero(sizes > max(leaf_size, 2)):
        nodes = slice(starts[component], starts[component] + sizes[component])
        embedded = _embed_connected(graph[nodes, nodes])
        points[nodes, : embedded.shape[1]] = embedded
        points[nodes, 0] -= embedded[:, 0].min()

    # A gap as long as the component keeps the components apart when the coordinates are turned.
    widths = 2 * np.maximum.reduceat(points[:, 0], starts) + typical_edge
    points[:, 0] += (widths.cumsum() - widths).repeat(sizes)
    is_used_axis = points.any(0)
    return points[order.argsort()][:, is_used_axis]


def _embed_connected(graph: scipy.sparse.csr_array) -> np.ndarray:
    """`(n, k)` coordinates for a connected graph."""
    landmarks, distances = _landmarks(graph)
    landmark_points = _squared_up(_scale_landmarks(distances[landmarks]))
    chunks = np.array_split(distances, math.ceil(len(distances) / _POINTS_PER_CALL))
    points = np.concatenate([_place(landmark_points, chunk) for chunk in chunks])
    return _relax(points, graph)


def _landmarks(graph: scipy.sparse.csr_array) -> tuple[list[int], np.ndarray]:
    """Nodes that each lie farthest from those before, and the `(n, landmarks)` lengths of the paths to them."""
    from scipy.sparse.csgraph import dijkstra  # slow to load

    n = graph.shape[0]
    landmarks = []
    distances = np.empty((min(_LANDMARKS, n), n))
    to_nearest = dijkstra(graph, indices=0)  # node 0 only serves to find the first landmark
    for index, to_landmark in enumerate(distances):
        landmark = int(to_nearest.argmax())
        landmarks.append(landmark)
        to_landmark[:] = dijkstra(graph, indices=landmark)
        to_nearest = to_landmark if index == 0 else np.minimum(to_nearest, to_landmark)
    return landmarks, distances.T


def _scale_landmarks(distances: np.ndarray) -> np.ndarray:
    """Points with about these `(m, m)` distances, in as few dimensions as serve, on their principal axes."""
    points = _classical_scaling(distances)
    weights = np.where(distances > 0, distances, np.inf) ** -2
    laplacian = np.diag(weights.sum(1)) - weights
    inverse_laplacian = np.linalg.pinv(laplacian, hermitian=True)

    # Each fit starts from the one before, without its last axis.
    most_dimensions = min(_MOST_DIMENSIONS, len(points) - 1)
    fits = {}
    stresses = {}
    for dimensions in range(most_dimensions, 0, -1):
        points = points[:, :dimensions]
        for _ in range(_LANDMARK_STEPS):  # Guttman's transform
            ratios = weights * distances / _distances(points, points)
            points = inverse_laplacian @ (ratios.sum(1)[:, None] * points - ratios @ points)
        points = _on_principal_axes(points)
        errors = _distances(points, points) - distances
        fits[dimensions] = points
        stresses[dimensions] = np.sqrt(np.mean(weights * errors**2))

    good_enough = max(_GOOD_STRESS, 1.25 * stresses[most_dimensions])
    fewest = next(dimensions for dimensions in sorted(fits) if stresses[dimensions] <= good_enough)
    return fits[fewest]


def _classical_scaling(distances: np.ndarray) -> np.ndarray:
    """`(m, m)` coordinates for `(m, m)` distances, with the axis of most spread first."""
    centring = np.eye(len(distances)) - 1 / len(distances)
    inner_products = -0.5 * centring @ distances**2 @ centring
    eigenvalues, eigenvectors = np.linalg.eigh(inner_products)
    points = eigenvectors * np.sqrt(eigenvalues.clip(0))
    return points[:, ::-1]


def _on_principal_axes(points: np.ndarray) -> np.ndarray:
    """The points, centred and turned to their principal axes."""
    points = points - points.mean(0)
    _, _, axes = np.linalg.svd(points, full_matrices=False)
    return points @ axes.T


def _squared_up(points: np.ndarray) -> np.ndarray:
    """Turn points to their smallest box wherever they have no long side, so that a square is not cut diagonally."""
    spreads = points.std(0)
    pairs_of_axes = itertools.combinations(range(len(spreads)), 2)
    round_planes = [[a, b] for a, b in pairs_of_axes if spreads[b] > _ROUND * spreads[a]]
    angles = np.radians(np.arange(-45, 45))
    cos = np.cos(angles)
    sin = np.sin(angles)
    rotations = np.moveaxis(np.array([[cos, -sin], [sin, cos]]), -1, 0)  # (angles, 2, 2)

    points = points.copy()
    for _ in range(len(round_planes)):  # a turn in one plane disturbs the others
        for plane in round_planes:
            turned = points[:, plane] @ rotations
            box_areas = np.ptp(turned, axis=1).prod(1)
            points[:, plane] = turned[box_areas.argmin()]
    return points


def _place(landmark_points: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Points at about these `(m, landmarks)` distances from the landmarks. The nearest landmarks count most."""
    distances = np.maximum(distances, 1e-6 * distances.max())
    weights = (distances.min(1, keepdims=True) / distances) ** 4
    weights /= weights.sum(1, keepdims=True)
    centres = weights @ landmark_points
    points = centres
    for _ in range(_PLACING_STEPS):
        ratios = weights * distances / _distances(points, landmark_points)
        points = centres + ratios.sum(1, keepdims=True) * points - ratios @ landmark_points
    return points


def _relax(points: np.ndarray, graph: scipy.sparse.csr_array) -> np.ndarray:
    """Move the points so that the edges have their lengths, which are truer than those of paths."""
    edges = scipy.sparse.triu(graph, format="coo")
    incidence = _incidence_matrix(edges)
    inverse_degrees = 1 / np.diff(graph.indptr)[:, None]
    previous = points
    for step in range(_RELAXING_STEPS):
        ahead = points + step / (step + 3) * (points - previous)  # Nesterov's momentum
        offsets = incidence @ ahead
        lengths = np.sqrt(np.einsum("ek,ek->e", offsets, offsets))
        # Keep only the part of each offset by which its edge is too long.
        offsets *= (1 - edges.data / np.maximum(lengths, 1e-9 * edges.data))[:, None]
        previous = points
        points = ahead - 2 / 3 * inverse_degrees * (incidence.T @ offsets)
    return points


def _incidence_matrix(edges: scipy.sparse.coo_array) -> scipy.sparse.csr_array:
    """The `(edges, n)` matrix that takes the difference between the two ends of each edge."""
    signs = np.tile([1.0, -1.0], edges.nnz)
    ends = np.column_stack(edges.coords).ravel()
    row_starts = 2 * np.arange(edges.nnz + 1)
    return scipy.sparse.csr_array((signs, ends, row_starts), shape=(edges.nnz, edges.shape[0]))


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The `(p, q)` distances between `(p, k)` and `(q, k)` points, kept clear of zero so that they can divide."""
    from scipy.spatial.distance import cdist  # slow to load

    return np.maximum(cdist(a, b), 1e-9 * np.ptp(b))
