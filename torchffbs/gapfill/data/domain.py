"""The places at which the gap filler models a field."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchffbs.files.coordinates.places import Grid
from torchffbs.geometry.hierarchy import Hierarchy, KnotRule

_WIDEST_REGION = 50  # degrees from the centre, within which east is roughly one direction
_SAMPLED_PLACES = 2000  # enough for the median distance to the next place


def headings(points: np.ndarray) -> np.ndarray:
    """The directions east, north and, on the sphere, up at `(..., d)` points, as the rows of `(..., d, d)` matrices."""
    if points.shape[-1] == 2:
        return np.broadcast_to(np.eye(2), (*points.shape, 2))
    longitude = np.arctan2(points[..., 1], points[..., 0])
    up = points / np.linalg.norm(points, axis=-1, keepdims=True)
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], axis=-1)
    north = np.cross(up, east)
    return np.stack([east, north, up], axis=-2)


class OwnVariances(NamedTuple):
    """How each of `n` stations differs from the usual one.

    Attributes:
        scale: The factor on the standard deviation of all fields there.
        noise: The factor on the variance of its noise.
    """

    scale: np.ndarray
    noise: np.ndarray

    def at(self, places: np.ndarray) -> "OwnVariances":
        """The factors of some stations."""
        return OwnVariances(self.scale[places], self.noise[places])


@dataclass(frozen=True)
class Domain:
    """The places of a record, with the distances that are typical of them.

    Attributes:
        locations: `(n, 2)` on a plane, or `(n, 3)` on the sphere.
        grid: The lattice that transport acts on, or `None` for stations.
        frame: The `headings` that anisotropy is measured in, or `None` if the places span too much of the globe.
        own: The stations' own variances, once they have been found.
        detours: `(n, k)`: further coordinates that lead round the masked cells of the whole grid, if those part
            anything and a model may use them. See `detours.py`.
    """

    locations: np.ndarray
    grid: Grid | None
    frame: np.ndarray | None
    own: OwnVariances | None = None
    detours: np.ndarray | None = None

    @classmethod
    def from_locations(cls, locations: np.ndarray, grid: Grid | None = None) -> "Domain":
        """A domain with its frame at the centre of the locations."""
        centre = locations.mean(axis=0)
        if locations.shape[1] == 3:
            least_cosine = math.cos(math.radians(_WIDEST_REGION))
            least_product = least_cosine * np.linalg.norm(centre) * np.linalg.norm(locations[0])
            if (locations @ centre).min() <= least_product:
                return cls(locations, grid, frame=None)
        return cls(locations, grid, frame=headings(centre))

    def part(self, cells: np.ndarray) -> "Domain":
        """The domain of some locations, which are given in increasing order. It keeps the frame."""
        grid = None if self.grid is None else replace(self.grid, cells=self.grid.cells[cells])
        detours = None if self.detours is None else self.detours[cells]
        return Domain(self.locations[cells], grid, self.frame, own=self.own and self.own.at(cells), detours=detours)

    def cropped(self, cells: np.ndarray) -> tuple[np.ndarray, Grid]:
        """Some locations in the order of a small lattice that holds them, and that lattice.

        It has an empty row or column on each side where this lattice goes on, so that its open edges are true ones.
        """
        assert self.grid is not None
        width = self.grid.shape[1]
        wraps = self.grid.periodic[1]
        rows, columns = np.divmod(self.grid.cells[cells], width)

        # Round the globe, the lattice starts after the widest run of columns that are not used.
        used_columns = np.unique(columns)
        gaps = np.diff(used_columns, prepend=used_columns[-1] - width)
        first_column = used_columns[gaps.argmax() if wraps else 0]
        last_column = first_column + ((columns - first_column) % width).max()
        if wraps:
            kept_columns = np.arange(first_column - 1, last_column + 2)[:width] % width
        else:
            kept_columns = np.arange(max(first_column - 1, 0), min(last_column + 2, width))
        kept_rows = np.arange(max(rows.min() - 1, 0), min(rows.max() + 2, self.grid.shape[0]))

        new_cells = (rows - kept_rows[0]) * len(kept_columns) + (columns - kept_columns[0]) % width
        box = np.ix_(kept_rows, kept_columns)
        between_rows, between_columns = (np.broadcast_to(step, self.grid.shape)[box] for step in self.spacing)
        grid = Grid(
            shape=(len(kept_rows), len(kept_columns)),
            cells=np.sort(new_cells),
            spacing=(between_rows, between_columns),
            periodic=(False, wraps and len(kept_columns) == width),
        )
        return cells[np.argsort(new_cells)], grid

    def hierarchy(self, width: int, knots: KnotRule = "cuts") -> Hierarchy:
        """The hierarchy of the locations. It is kept, and with it all that the solver has built on it."""
        if (width, knots) not in self._hierarchies:
            self._hierarchies[width, knots] = Hierarchy.build(self.locations, width, knots)
        return self._hierarchies[width, knots]

    @cached_property
    def _hierarchies(self) -> dict[tuple[int, KnotRule], Hierarchy]:
        return {}

    @cached_property
    def tree(self) -> KDTree:
        """A search tree of the locations. Its `indices` list them so that near ones follow each other."""
        return KDTree(self.locations, leafsize=2)

    @cached_property
    def extent(self) -> float:
        """The diagonal of the box round the locations, or 1 for a single place."""
        return float(np.linalg.norm(np.ptp(self.locations, axis=0))) or 1.0

    @cached_property
    def nearest(self) -> float:
        """The median distance from a location to the next."""
        stride = 1 + len(self.locations) // _SAMPLED_PLACES
        distances, _ = self.tree.query(self.locations[::stride], k=[2])
        return min(float(np.median(distances)), self.extent)

    @cached_property
    def spacing(self) -> list[np.ndarray]:
        """The grid's distances between rows and between columns.

        Cells near a pole count as at least half as wide as the widest, so that transport stays local.
        """
        assert self.grid is not None
        return [np.maximum(step, np.max(step) / 2) for step in self.grid.spacing]

    def cell_size(self, axis: int) -> float:
        """The grid's median distance between rows, for axis 0, or between columns, for axis 1."""
        return float(np.median(self.spacing[axis]))
