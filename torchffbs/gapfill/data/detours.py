"""Further coordinates for the cells of a grid, which push apart what its masked cells separate.

With them, the straight distance between two cells is about the length of the way round the land. It is still a
Euclidean distance, so every kernel stays valid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from torchffbs.files.coordinates.places import Grid, Places
from torchffbs.gapfill.data.water_graph import WaterGraph, adjacency, neighbouring_cells

_BLOCK_SIDE = 0.2  # over the fourth root of the lattice's cells, at which paths and smoothing both stay cheap
_SMALLEST_WATER = 4  # cells; fewer are mostly an inlet that the grid has cut off, and count as the nearest water
_LEVELS = 256  # on the coordinate that tells waters apart; with more, float32 would no longer resolve the cells
_LEVEL_GAP = 4.0  # diagonals of the domain, which is twice the longest range that a field may have
_MEASURED_WATERS = 16  # the largest, within which the ways round the land are worth their time
_LANDMARKS = 48  # of each water, from which paths are measured
_MOST_COORDINATES = 3  # for the ways round the land; each makes the solver's neighbours a little worse
_LEAST_EIGENVALUE = 0.1  # over the largest; a lesser coordinate adds more error than it takes away
# Land parts two nodes if the way round is so many times the straight one. It must part this share of the pairs.
_LONG_WAY = 1.5
_LEAST_PARTED = 0.002


@dataclass(frozen=True)
class Detours:
    """The `(n, k)` further `coordinates` of the modelled cells, which have these `(n, d)` true `locations`."""

    locations: np.ndarray
    coordinates: np.ndarray

    @classmethod
    def of(cls, places: Places, cells: np.ndarray) -> "Detours | None":
        """Those of the `cells` of a grid, or `None` for stations, and if the other cells part nothing."""
        if places.x.ndim != 2:
            return None
        is_water = np.isin(places.twin, cells).reshape(places.x.shape)  # a cell that repeats another is no land
        if is_water.all():
            return None
        grid = places.grid(cells)
        assert grid is not None
        water_cells = np.flatnonzero(is_water)
        coordinates = further_coordinates(is_water, grid, places.locations(water_cells))
        if not coordinates.size:
            return None
        return cls(places.locations(cells), coordinates[np.searchsorted(water_cells, cells)])

    def at(self, locations: np.ndarray) -> np.ndarray:
        """`(m, k)`: the coordinates of the cell that is nearest to each of any locations."""
        _, nearest = self._tree.query(locations)
        return self.coordinates[nearest]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.locations, balanced_tree=False)


def further_coordinates(is_water: np.ndarray, grid: Grid, locations: np.ndarray) -> np.ndarray:
    """`(n, k)` for the water cells of a lattice, which have these locations. `k` is 0 if the land parts nothing.

    Up to three lead round the land within each water, and one more tells apart the waters that do not meet.
    """
    pairs = neighbouring_cells(is_water, wraps=grid.periodic[1])
    side = max(1, round(_BLOCK_SIDE * is_water.size**0.25))
    graph, node_of_cell = WaterGraph.of_water(is_water, pairs, grid, side)
    _, water_of_node = connected_components(graph.lengths, directed=False)
    sizes = np.bincount(water_of_node[node_of_cell])
    largest_first = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= _SMALLEST_WATER)]
    if not len(largest_first):
        return np.empty((len(locations), 0))

    without_land = WaterGraph.without_land(grid, side)
    of_nodes = np.zeros((len(water_of_node), _MOST_COORDINATES))
    for water in largest_first[:_MEASURED_WATERS]:
        nodes = np.flatnonzero(water_of_node == water)
        own = _round_the_land(graph.part(nodes), without_land)
        of_nodes[nodes, : own.shape[1]] = own
    coordinates = _smoothed(of_nodes[node_of_cell][:, of_nodes.any(axis=0)], pairs, passes=side**2)

    water_of_cell = water_of_node[node_of_cell]
    if len(largest_first) > 1:
        levels = np.zeros(len(sizes))
        levels[largest_first[1:]] = 1 + np.arange(len(largest_first) - 1) % (_LEVELS - 1)
        extent = np.linalg.norm(np.ptp(locations, axis=0))
        coordinates = np.column_stack([coordinates, _LEVEL_GAP * extent * levels[water_of_cell]])

    is_cut_off = sizes[water_of_cell] < _SMALLEST_WATER
    if coordinates.size and is_cut_off.any():
        others = Detours(locations[~is_cut_off], coordinates[~is_cut_off])
        coordinates[is_cut_off] = others.at(locations[is_cut_off])
    return coordinates


def _round_the_land(water: WaterGraph, without_land: WaterGraph) -> np.ndarray:
    """`(m, k)` coordinates of one water's nodes, whose squared distances are about what the land adds to the paths'.

    Paths on a lattice are longer than straight lines. Those without land have the same error, which thus cancels.
    """
    landmarks, paths = _spread_landmarks(water)
    straight = without_land.paths_from(water.blocks[landmarks], longest=2 * paths.max())[:, water.blocks]
    one_step = water.lengths.data.max(initial=0)
    is_parted = paths > _LONG_WAY * straight + one_step
    if is_parted.mean() < _LEAST_PARTED:
        return np.empty((len(water.blocks), 0))
    return _classical_scaling(paths**2 - straight**2, landmarks, resolution=one_step)


def _spread_landmarks(water: WaterGraph) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that each lie farthest from those before, and the `(landmarks, m)` lengths of the paths from them."""
    landmarks = []
    paths = []
    to_nearest = np.full(len(water.blocks), np.inf)
    for _ in range(min(_LANDMARKS, len(water.blocks))):
        landmarks.append(int(to_nearest.argmax()))
        paths.append(water.paths_from(landmarks[-1]))
        to_nearest = np.minimum(to_nearest, paths[-1])
    return np.array(landmarks), np.stack(paths)


def _classical_scaling(squares: np.ndarray, landmarks: np.ndarray, resolution: float) -> np.ndarray:
    """`(m, k)` points with about these `(landmarks, m)` squared distances, by Nyström's extension to the others.

    An axis along which the landmarks lie within `resolution` of each other is left out.
    """
    centred = squares - squares[:, landmarks].mean(axis=1, keepdims=True)
    products = -(centred - centred.mean(axis=0)) / 2
    eigenvalues, vectors = np.linalg.eigh(products[:, landmarks])
    is_large = eigenvalues > max(_LEAST_EIGENVALUE * eigenvalues[-1], resolution**2)
    kept = np.flatnonzero(is_large)[::-1][:_MOST_COORDINATES]
    points = products.T @ vectors[:, kept] / np.sqrt(eigenvalues[kept])

    # An eigenvector's sign is arbitrary, and a run that is resumed on another machine must find the same one.
    is_far = np.abs(points) > np.abs(points).max(axis=0) / 2
    return points * np.sign(points[is_far.argmax(axis=0), np.arange(len(kept))])


def _smoothed(coordinates: np.ndarray, pairs: np.ndarray, passes: int) -> np.ndarray:
    """The coordinates, averaged so many times over each cell and those that touch it.

    This takes out the steps between blocks, which would part next neighbours. Nothing crosses the land.
    """
    if not coordinates.size:
        return coordinates
    neighbours = adjacency(pairs, len(coordinates))
    counts = 1.0 + neighbours.sum(axis=1)[:, None]
    for _ in range(passes):
        coordinates = (coordinates + neighbours @ coordinates) / counts
    return coordinates
