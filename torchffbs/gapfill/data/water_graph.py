"""The paths through the cells of a grid that its mask keeps, which are called *water* here, whatever they hold."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from torchffbs.files.coordinates.places import Grid


def neighbouring_cells(is_water: np.ndarray, wraps: bool) -> np.ndarray:
    """`(2, m)`: the pairs of water cells that touch, numbered among the water cells. The columns may wrap round.

    Two that share only a corner count if there is water beside them, so that a diagonal wall is tight.
    """
    numbers = np.full(is_water.shape, -1, np.int32)
    numbers[is_water] = np.arange(np.count_nonzero(is_water))
    if wraps:
        numbers = np.hstack([numbers, numbers[:, :1]])
    south_west, south_east = numbers[:-1, :-1], numbers[:-1, 1:]
    north_west, north_east = numbers[1:, :-1], numbers[1:, 1:]
    candidates: list[tuple[np.ndarray, np.ndarray, np.ndarray | bool]] = [
        (numbers[:, :-1], numbers[:, 1:], True),
        (numbers[:-1], numbers[1:], True),
        (south_west, north_east, (south_east >= 0) | (north_west >= 0)),
        (south_east, north_west, (south_west >= 0) | (north_east >= 0)),
    ]
    pairs = []
    for first, second, is_open in candidates:
        touch = (first >= 0) & (second >= 0) & is_open
        pairs.append(np.stack([first[touch], second[touch]]))
    return np.hstack(pairs)


def adjacency(pairs: np.ndarray, size: int) -> csr_array:
    """The symmetric `(size, size)` matrix that counts the `(2, m)` pairs."""
    rows, columns = np.hstack([pairs, pairs[::-1]])
    return csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape=(size, size))


@dataclass(frozen=True)
class WaterGraph:
    """A graph with a node for each connected piece of water within a square block of cells.

    It is far smaller than the grid, and yet keeps every wall and every strait, however narrow.

    Attributes:
        lengths: `(m, m)`: the distance between the centres of the blocks of two nodes that touch.
        blocks: `(m,)`: the number of each node's block. Without land, that is the number of the node.
    """

    lengths: csr_array
    blocks: np.ndarray

    @classmethod
    def without_land(cls, grid: Grid, side: int) -> "WaterGraph":
        """The graph of the whole lattice, in blocks of `side` cells each way."""
        shape = _shape_in_blocks(grid, side)
        pairs = neighbouring_cells(np.ones(shape, bool), wraps=grid.periodic[1])
        return cls._of_pairs(pairs, np.arange(shape[0] * shape[1]), grid, side)

    @classmethod
    def of_water(
        cls, is_water: np.ndarray, pairs: np.ndarray, grid: Grid, side: int
    ) -> tuple["WaterGraph", np.ndarray]:
        """The graph of the water, whose `neighbouring_cells` are the `pairs`; and the node of each water cell."""
        rows, columns = np.nonzero(is_water)
        block_of_cell = np.ravel_multi_index((rows // side, columns // side), _shape_in_blocks(grid, side))
        is_within = np.equal(*block_of_cell[pairs])
        count, node_of_cell = connected_components(adjacency(pairs[:, is_within], len(rows)), directed=False)
        blocks = np.empty(count, int)
        blocks[node_of_cell] = block_of_cell
        return cls._of_pairs(node_of_cell[pairs[:, ~is_within]], blocks, grid, side), node_of_cell

    @classmethod
    def _of_pairs(cls, pairs: np.ndarray, blocks: np.ndarray, grid: Grid, side: int) -> "WaterGraph":
        links = adjacency(pairs, len(blocks)).tocoo()
        ends = blocks[np.stack([links.row, links.col])]
        positions = np.unravel_index(ends, _shape_in_blocks(grid, side))
        offsets = []
        for position, spacing in zip(positions, grid.spacing, strict=True):
            between_blocks = side * np.broadcast_to(spacing, grid.shape)[::side, ::side]
            crosses = position[0] != position[1]
            offsets.append(crosses * between_blocks[positions].mean(axis=0))
        return cls(csr_array((np.hypot(*offsets), (links.row, links.col)), shape=links.shape), blocks)

    def part(self, nodes: np.ndarray) -> "WaterGraph":
        """The graph of some nodes."""
        return WaterGraph(self.lengths[nodes][:, nodes], self.blocks[nodes])

    def paths_from(self, nodes: np.ndarray | int, longest: float = np.inf) -> np.ndarray:
        """The lengths of the shortest paths from one node or several to all. Those over `longest` are infinite."""
        return dijkstra(self.lengths, indices=nodes, limit=longest)


def _shape_in_blocks(grid: Grid, side: int) -> tuple[int, int]:
    rows, columns = grid.shape
    return len(range(0, rows, side)), len(range(0, columns, side))
