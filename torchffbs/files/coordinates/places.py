"""Puts the input's cells or stations in one canonical order, on a lattice where they form one."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from torchffbs.errors import InputError

EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True)
class Grid:
    """The lattice of a field. Rows run south to north, and columns west to east across any date line.

    Attributes:
        shape: The numbers of rows and columns.
        cells: ``(n,)``, the increasing flat index of each modelled cell. Cells that coincide, such as a
            row at a pole, are listed once, at the first of them.
        spacing: The distance between neighbouring rows and between neighbouring columns, each
            broadcastable to ``shape``, positive, and in the field's ``distance_units``.
        periodic: Whether the rows, and the columns, wrap round the globe.
    """

    shape: tuple[int, int]
    cells: np.ndarray
    spacing: tuple[np.ndarray, np.ndarray]
    periodic: tuple[bool, bool]


@dataclass(frozen=True)
class Places:
    """Canonical places, and which of them each of the input's cells is.

    Attributes:
        x: Longitude, contiguous across the date line, or x: ``(rows, columns)`` on a lattice, else ``(m,)``.
        y: Latitude or y, of the same shape.
        place: For each input cell, a flat index into ``x``; -1 if it has no coordinates.
        twin: For each place, the first place that coincides with it.
        spherical: Whether x and y are degrees on the sphere.
        regular: Whether the lattice is evenly spaced in x and in y.
    """

    x: np.ndarray
    y: np.ndarray
    place: np.ndarray
    twin: np.ndarray
    spherical: bool
    regular: bool = False

    @classmethod
    def build(cls, x: np.ndarray, y: np.ndarray, spherical: bool) -> "Places":
        """Arranges coordinates that broadcast against each other: two axes, two 2-D arrays, or stations."""
        x, y = as_written(x), as_written(y)
        if not (np.isfinite(x) & np.isfinite(y)).any():
            raise InputError("No cell has coordinates; name the right ones with x= and y=.")
        if spherical:
            check_degrees(x, y)
        if x.ndim == 2 and np.isfinite(x).all() and np.isfinite(y).all():
            for axis in (0, 1):
                x_axis, y_axis = x.take([0], axis), y.take([0], 1 - axis)
                if (x == x_axis).all() and (y == y_axis).all():
                    return _rectilinear(x_axis, y_axis, spherical)
        x, y = np.broadcast_arrays(x, y)
        if x.ndim == 2 and min(x.shape) > 1:
            return _curvilinear(x, y, spherical)
        return _stations(x.ravel(), y.ravel(), spherical)

    def locations(self, cells: np.ndarray) -> np.ndarray:
        """Returns the locations of flat indices, in which distance is Euclidean."""
        return embed(self.x.flat[cells], self.y.flat[cells], self.spherical)

    @property
    def periodic(self) -> bool:
        """Whether the last column neighbours the first."""
        if not self.spherical or self.x.ndim != 2 or self.x.shape[1] < 3:
            return False
        points = embed(self.x[:, [0, 1, -2, -1]], self.y[:, [0, 1, -2, -1]], True)
        first, last, seam = (np.linalg.norm(points[:, a] - points[:, b], axis=-1) for a, b in ((0, 1), (2, 3), (0, 3)))
        return bool(np.mean(seam <= 1.5 * np.maximum(first, last)) > 0.9 and np.nanmax(first) > 0)

    def grid(self, cells: np.ndarray) -> Grid | None:
        """Returns the lattice with ``cells`` modelled, or None for stations."""
        if self.x.ndim != 2:
            return None
        points = embed(self.x, self.y, self.spherical)
        rows, columns = self.x.shape
        spacing = (_spacing(points, 0), _spacing(points, 1))
        return Grid((rows, columns), cells, spacing, (False, self.periodic))

    def plane_locations(self, cells: np.ndarray) -> np.ndarray | None:
        """Returns locations on an exact plane lattice, unless the grid is uneven, global or polar."""
        if not self.regular:
            return None
        x, y = self.x.flat[cells], self.y.flat[cells]
        if not self.spherical:
            return np.stack([x, y], axis=-1)
        west, east, south, north = self.x[0, 0], self.x[0, -1], self.y[0, 0], self.y[-1, 0]
        if self.periodic or east - west > 180 or max(-south, north) > 80:
            return None
        middle = (south + north) / 2
        degrees = np.stack([(x - (west + east) / 2) * np.cos(np.radians(middle)), y - middle], axis=-1)
        return EARTH_RADIUS * np.radians(degrees)


def embed(x: np.ndarray, y: np.ndarray, spherical: bool) -> np.ndarray:
    """Returns Cartesian kilometres for degrees on the sphere, and other coordinates as they are."""
    if not spherical:
        return np.stack([x, y], axis=-1)
    longitude, latitude = np.radians(x), np.radians(y)
    radius = np.where(np.abs(y) == 90, 0.0, np.cos(latitude))
    return EARTH_RADIUS * np.stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)], -1)


def as_written(values: np.ndarray) -> np.ndarray:
    """Converts to float64; a float32 becomes the short decimal that it stands for."""
    if values.dtype != np.float32:
        return values.astype(np.float64)
    unique, inverse = np.unique(values, return_inverse=True)
    return unique.astype(str).astype(np.float64)[inverse].reshape(values.shape)


def check_degrees(x: np.ndarray, y: np.ndarray) -> None:
    """Raises unless the values can be longitudes and latitudes."""
    for values, limit, what in ((y, 90.001, "latitude"), (x, 720.0, "longitude")):
        wrong = np.abs(values) > limit
        if wrong.any():
            raise InputError(
                f"{values[wrong][0]:g} is not a {what} in degrees; check x= and y=, or give "
                f"missing={values[wrong][0]:g} if it marks a missing place."
            )


def first_coincident(points: np.ndarray, spherical: bool) -> np.ndarray:
    """Returns, for each of the ``(m, d)`` points, the first point in the same place."""
    _, first, inverse = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    reach = 1e-4 if spherical else 1e-8 * np.ptp(points, axis=0).max()
    pairs = KDTree(points[first]).query_pairs(reach, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(first), len(first)))
    count, group = connected_components(links, directed=False)
    earliest = np.full(count, len(points))
    np.minimum.at(earliest, group, first)
    return earliest[group][inverse.ravel()]


def contiguous_longitudes(longitude: np.ndarray) -> np.ndarray:
    """Returns longitudes that start east of their widest gap, or at -180 if they go evenly round."""
    # The margin makes 179.99997, a sum of float32 steps, a neighbour of -180.
    wrapped = np.round((longitude + 180.0001) % 360 - 180.0001, 9)
    unique = np.unique(wrapped[np.isfinite(wrapped)])
    gaps = np.diff(unique, prepend=unique[-1] - 360)
    start = unique[gaps.argmax()] if gaps.max() > 1.5 * gaps[0] else unique[0]
    return np.where(wrapped < start, wrapped + 360, wrapped)


def _axis(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Returns the sorted distinct values, each value's index among them, and whether they are even."""
    unique, inverse = np.unique(values, return_inverse=True)
    if len(unique) > 2:
        gaps = np.diff(unique)
        distinct = np.concatenate([[True], gaps > 1e-3 * np.median(gaps)])
        unique, inverse = unique[distinct], (np.cumsum(distinct) - 1)[inverse]
    even, step = np.linspace(unique[0], unique[-1], len(unique), retstep=True)
    rounding = min(2.4e-7 * np.abs(unique).max(), 0.25 * step)
    regular = len(unique) == 1 or bool(np.abs(unique - even).max() <= max(0.01 * step, rounding))
    return even if regular else unique, inverse.reshape(values.shape), regular


def _rectilinear(x: np.ndarray, y: np.ndarray, spherical: bool) -> Places:
    x_axis, column, x_regular = _axis(contiguous_longitudes(x) if spherical else x)
    y_axis, row, y_regular = _axis(y)
    twin = np.arange(len(y_axis) * len(x_axis)).reshape(len(y_axis), -1)
    if spherical:
        pole = np.abs(y_axis) > 90 - 1e-4
        y_axis = np.where(pole, np.sign(y_axis) * 90, y_axis)
        twin[pole] = twin[pole, :1]
    lattice_y, lattice_x = np.broadcast_arrays(y_axis[:, None], x_axis)
    place = (row * len(x_axis) + column).ravel()
    return Places(lattice_x, lattice_y, place, twin.ravel(), spherical, x_regular and y_regular)


def _curvilinear(x: np.ndarray, y: np.ndarray, spherical: bool) -> Places:
    x = contiguous_longitudes(x) if spherical else x

    def drift(values: np.ndarray, axis: int) -> float:
        change = np.diff(values, axis=axis)
        return float(np.nanmean((change + 180) % 360 - 180 if spherical else change))

    source = np.arange(x.size).reshape(x.shape)
    if abs(drift(x, 0) * drift(y, 1)) > abs(drift(x, 1) * drift(y, 0)):
        source = source.T
    source = source[:: -1 if drift(y.flat[source], 0) < 0 else 1, :: -1 if drift(x.flat[source], 1) < 0 else 1]
    x, y = x.flat[source], y.flat[source]
    known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    twin, place = np.arange(x.size), np.full(x.size, -1)
    twin[known] = known[first_coincident(embed(x.flat[known], y.flat[known], spherical), spherical)]
    place[source.flat[known]] = known
    # Columns that only repeat earlier ones would cut a global grid at its seam.
    columns = x.shape[1]
    kept = int((twin[known] % columns).max()) + 1
    row, column = np.divmod(twin, columns)
    twin = row * kept + np.minimum(column, kept - 1)
    place = np.where(
        place < 0,
        -1,
        np.where(place % columns < kept, place // columns * kept + place % columns, twin[place]),
    )
    return Places(x[:, :kept], y[:, :kept], place, twin.reshape(x.shape)[:, :kept].ravel(), spherical)


def _stations(x: np.ndarray, y: np.ndarray, spherical: bool) -> Places:
    place, known = np.full(len(x), -1), np.isfinite(x) & np.isfinite(y)
    x, y = contiguous_longitudes(x[known]) if spherical else x[known], y[known]
    # A grid that was exported as a table, perhaps without its land, is still a grid.
    counts = len(np.unique(x)), len(np.unique(y))
    if min(counts) >= 3 and counts[0] * counts[1] <= 4 * len(x):
        lattice = _rectilinear(x, y, spherical)
        if lattice.regular and (len(x) >= 100 or len(np.unique(lattice.place)) > 0.7 * lattice.x.size):
            place[known] = lattice.place
            return Places(lattice.x, lattice.y, place, lattice.twin, spherical, regular=True)
    order = np.lexsort((x, y))
    place[np.flatnonzero(known)[order]] = np.arange(len(order))
    x, y = x[order], y[order]
    return Places(x, y, place, first_coincident(embed(x, y, spherical), spherical), spherical)


def _spacing(points: np.ndarray, axis: int) -> np.ndarray:
    """Returns each cell's mean distance to its neighbours along an axis."""
    if points.shape[axis] == 1:
        return _spacing(points, 1 - axis) if points.shape[1 - axis] > 1 else np.ones((1, 1))
    gaps = np.moveaxis(np.linalg.norm(np.diff(points, axis=axis), axis=-1), axis, 0)
    spacing = (np.concatenate([gaps[:1], gaps]) + np.concatenate([gaps, gaps[-1:]])) / 2
    # A pole, or a cell beside one without coordinates, has no distance of its own to give.
    usable = spacing > 0
    return np.moveaxis(np.where(usable, spacing, np.median(spacing[usable]) if usable.any() else 1.0), 0, axis)
