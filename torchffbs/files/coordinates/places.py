"""Puts the input's cells or stations in one canonical order, on a lattice where they form one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from torchffbs.errors import InputError

EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True)
class Grid:
    """The lattice of gridded data. Rows run south to north, and columns west to east across any date line.

    Attributes:
        shape: The numbers of rows and columns.
        cells: `(n,)`, the increasing flat index of each modelled cell. Cells that coincide, such as a
            row at a pole, are listed once, at the first of them.
        spacing: The distance between neighbouring rows and between neighbouring columns, each
            broadcastable to `shape`, positive, and in the `distance_units` of the observations.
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
        x: Longitude, contiguous across the date line, or x: `(rows, columns)` on a lattice, else `(m,)`.
        y: Latitude or y, of the same shape.
        place: For each input cell, a flat index into `x`; -1 if it has no coordinates.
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
        x = as_written(x)
        y = as_written(y)
        if not (np.isfinite(x) & np.isfinite(y)).any():
            raise InputError("No cell has coordinates; name the right ones with x= and y=.")
        if spherical:
            check_degrees(x, y)
        if x.ndim == 2 and np.isfinite(x).all() and np.isfinite(y).all():
            # The grid is rectilinear if x is constant along one axis, and y along the other.
            for axis in (0, 1):
                x_axis = x.take([0], axis)
                y_axis = y.take([0], 1 - axis)
                if (x == x_axis).all() and (y == y_axis).all():
                    return _rectilinear(x_axis, y_axis, spherical)
        x, y = np.broadcast_arrays(x, y)
        if x.ndim == 2 and min(x.shape) > 1:
            return _curvilinear(x, y, spherical)
        return _stations(x.ravel(), y.ravel(), spherical)

    def first_twins(self, wanted: np.ndarray) -> np.ndarray:
        """Returns, for each input cell that is `wanted`, the flat index of the first place that coincides with it."""
        return self.twin[self.place[wanted]]

    def locations(self, cells: np.ndarray) -> np.ndarray:
        """Returns the locations of flat indices, in which distance is Euclidean."""
        return embed(self.x.flat[cells], self.y.flat[cells], self.spherical)

    @property
    def periodic(self) -> bool:
        """Whether the last column neighbours the first."""
        if not self.spherical or self.x.ndim != 2 or self.x.shape[1] < 3:
            return False

        def distance(column: int, other_column: int) -> np.ndarray:
            points = embed(self.x[:, column], self.y[:, column], spherical=True)
            other_points = embed(self.x[:, other_column], self.y[:, other_column], spherical=True)
            return np.linalg.norm(points - other_points, axis=-1)

        first_gap = distance(0, 1)
        last_gap = distance(-2, -1)
        row_closes = distance(0, -1) <= 1.5 * np.maximum(first_gap, last_gap)
        return bool(np.mean(row_closes) > 0.9 and np.nanmax(first_gap) > 0)

    def grid(self, cells: np.ndarray) -> Grid | None:
        """Returns the lattice with `cells` modelled, or None for stations."""
        if self.x.ndim != 2:
            return None
        points = embed(self.x, self.y, self.spherical)
        num_rows, num_columns = self.x.shape
        return Grid(
            shape=(num_rows, num_columns),
            cells=cells,
            spacing=(_spacing(points, axis=0), _spacing(points, axis=1)),
            periodic=(False, self.periodic),
        )

    def plane_locations(self, cells: np.ndarray) -> np.ndarray | None:
        """Returns locations on an exact plane lattice, unless the grid is uneven, global or polar."""
        if not self.regular:
            return None
        x = self.x.flat[cells]
        y = self.y.flat[cells]
        if not self.spherical:
            return np.stack([x, y], axis=-1)
        west, east = self.x[0, [0, -1]]
        south, north = self.y[[0, -1], 0]
        if self.periodic or east - west > 180 or max(-south, north) > 80:
            return None
        # An equirectangular projection about the middle of the grid.
        middle_longitude = (west + east) / 2
        middle_latitude = (south + north) / 2
        eastwards = (x - middle_longitude) * np.cos(np.radians(middle_latitude))
        northwards = y - middle_latitude
        return EARTH_RADIUS * np.radians(np.stack([eastwards, northwards], axis=-1))


def embed(x: np.ndarray, y: np.ndarray, spherical: bool) -> np.ndarray:
    """Returns Cartesian kilometres for degrees on the sphere, and other coordinates as they are."""
    if not spherical:
        return np.stack([x, y], axis=-1)
    longitude = np.radians(x)
    latitude = np.radians(y)
    radius = np.where(np.abs(y) == 90, 0.0, np.cos(latitude))  # Exactly 0, so that a pole is one point.
    return EARTH_RADIUS * np.stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)], axis=-1)


def as_written(values: np.ndarray) -> np.ndarray:
    """Converts to float64; a float32 becomes the short decimal that it stands for."""
    if values.dtype != np.float32:
        return values.astype(np.float64)
    unique, inverse = np.unique(values, return_inverse=True)
    decimals = unique.astype(str).astype(np.float64)
    return decimals[inverse].reshape(values.shape)


def check_degrees(x: np.ndarray, y: np.ndarray) -> None:
    """Raises unless the values can be longitudes and latitudes."""
    _require_within(y, limit=90.001, role="latitude")
    _require_within(x, limit=720.0, role="longitude")


def _require_within(degrees: np.ndarray, limit: float, role: str) -> None:
    is_beyond = np.abs(degrees) > limit
    if is_beyond.any():
        example = degrees[is_beyond][0]
        raise InputError(
            f"{example:g} is not a {role} in degrees; check x= and y=, or give "
            f"missing={example:g} if it marks a missing place."
        )


def coincidence_tolerance(points: np.ndarray, spherical: bool) -> float:
    """Returns the distance within which `(m, d)` points coincide: 10 cm on the sphere, or 1e-8 of their extent."""
    return 1e-4 if spherical else 1e-8 * np.ptp(points, axis=0).max()


def first_coincident(points: np.ndarray, spherical: bool) -> np.ndarray:
    """Returns, for each of the `(m, d)` points, the first point in the same place."""
    # Adding 0.0 turns -0.0 into 0.0.
    _, distinct, inverse = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    tolerance = coincidence_tolerance(points, spherical)
    pairs = KDTree(points[distinct]).query_pairs(tolerance, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct), len(distinct)))
    num_groups, group = connected_components(links, directed=False)
    first_of_group = np.full(num_groups, len(points))
    np.minimum.at(first_of_group, group, distinct)
    return first_of_group[group][inverse.ravel()]


def contiguous_longitudes(longitude: np.ndarray) -> np.ndarray:
    """Returns longitudes that start east of their widest gap, or at -180 if they go evenly round."""
    # The margin makes 179.99997, a sum of float32 steps, a neighbour of -180.
    wrapped = np.round((longitude + 180.0001) % 360 - 180.0001, 9)
    unique = np.unique(wrapped[np.isfinite(wrapped)])
    gaps = np.diff(unique, prepend=unique[-1] - 360)
    gap_at_date_line = gaps[0]
    start = unique[gaps.argmax()] if gaps.max() > 1.5 * gap_at_date_line else unique[0]
    return np.where(wrapped < start, wrapped + 360, wrapped)


class _GridAxis(NamedTuple):
    """One axis of a rectilinear grid.

    Attributes:
        values: The distinct coordinates, increasing, and exactly evenly spaced if `is_regular`.
        position: For each of the input's coordinates, its index in `values`.
        is_regular: Whether the input's coordinates are evenly spaced, but for rounding.
    """

    values: np.ndarray
    position: np.ndarray
    is_regular: bool


def _lattice_axis(coordinates: np.ndarray) -> _GridAxis:
    """Sorts the coordinates along one axis, and merges those that differ by far less than the usual gap."""
    unique, inverse = np.unique(coordinates, return_inverse=True)
    if len(unique) > 2:
        gaps = np.diff(unique)
        is_distinct = np.concatenate([[True], gaps > 1e-3 * np.median(gaps)])
        unique = unique[is_distinct]
        inverse = (np.cumsum(is_distinct) - 1)[inverse]
    even, step = np.linspace(unique[0], unique[-1], len(unique), retstep=True)
    float32_rounding = min(2.4e-7 * np.abs(unique).max(), 0.25 * step)
    tolerance = max(0.01 * step, float32_rounding)
    is_regular = len(unique) == 1 or bool(np.abs(unique - even).max() <= tolerance)
    return _GridAxis(
        values=even if is_regular else unique,
        position=inverse.reshape(coordinates.shape),
        is_regular=is_regular,
    )


def _rectilinear(x: np.ndarray, y: np.ndarray, spherical: bool) -> Places:
    """Arranges cells on the lattice of their distinct x and their distinct y."""
    columns = _lattice_axis(contiguous_longitudes(x) if spherical else x)
    rows = _lattice_axis(y)
    num_rows = len(rows.values)
    num_columns = len(columns.values)
    twin = np.arange(num_rows * num_columns).reshape(num_rows, num_columns)
    row_y = rows.values
    if spherical:
        is_pole = np.abs(row_y) > 90 - 1e-4
        row_y = np.where(is_pole, np.sign(row_y) * 90, row_y)
        twin[is_pole] = twin[is_pole, :1]
    lattice_y, lattice_x = np.broadcast_arrays(row_y[:, None], columns.values)
    return Places(
        x=lattice_x,
        y=lattice_y,
        place=(rows.position * num_columns + columns.position).ravel(),
        twin=twin.ravel(),
        spherical=spherical,
        regular=columns.is_regular and rows.is_regular,
    )


def _curvilinear(x: np.ndarray, y: np.ndarray, spherical: bool) -> Places:
    """Arranges a grid whose x and y each vary along both axes. Some of its cells may have no coordinates."""
    if spherical:
        x = contiguous_longitudes(x)
    input_cell = _orient(x, y, spherical)
    x = x.flat[input_cell]
    y = y.flat[input_cell]
    located = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    twin = np.arange(x.size)
    twin[located] = located[first_coincident(embed(x.flat[located], y.flat[located], spherical), spherical)]
    place = np.full(x.size, -1)
    place[input_cell.flat[located]] = located

    # Columns that only repeat earlier ones would cut a global grid at its seam.
    # So they are dropped, and the flat indices are renumbered for the narrower grid.
    num_columns = x.shape[1]
    num_kept = int((twin[located] % num_columns).max()) + 1
    row, column = np.divmod(twin, num_columns)
    twin = row * num_kept + np.minimum(column, num_kept - 1)
    row, column = np.divmod(place, num_columns)
    renumbered = np.where(column < num_kept, row * num_kept + column, twin[place])
    return Places(
        x=x[:, :num_kept],
        y=y[:, :num_kept],
        place=np.where(place < 0, -1, renumbered),
        twin=twin.reshape(x.shape)[:, :num_kept].ravel(),
        spherical=spherical,
    )


def _orient(x: np.ndarray, y: np.ndarray, spherical: bool) -> np.ndarray:
    """Returns a grid's flat indices, transposed and flipped so that y rises from row to row, and x along a row."""

    def mean_change(values: np.ndarray, axis: int) -> float:
        change = np.diff(values, axis=axis)
        if spherical:
            change = (change + 180) % 360 - 180
        return float(np.nanmean(change))

    indices = np.arange(x.size).reshape(x.shape)
    if abs(mean_change(x, 0) * mean_change(y, 1)) > abs(mean_change(x, 1) * mean_change(y, 0)):
        indices = indices.T
    row_direction = -1 if mean_change(y.flat[indices], 0) < 0 else 1
    column_direction = -1 if mean_change(x.flat[indices], 1) < 0 else 1
    return indices[::row_direction, ::column_direction]


def _stations(x: np.ndarray, y: np.ndarray, spherical: bool) -> Places:
    """Arranges a list of places: on a lattice if they form one, and otherwise in the order of y and then x."""
    place = np.full(len(x), -1)
    located = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    x = x[located]
    y = y[located]
    if spherical:
        x = contiguous_longitudes(x)
    lattice = _lattice_of_stations(x, y, spherical)
    if lattice is not None:
        place[located] = lattice.place
        return replace(lattice, place=place)
    order = np.lexsort((x, y))
    place[located[order]] = np.arange(len(order))
    x = x[order]
    y = y[order]
    twin = first_coincident(embed(x, y, spherical), spherical)
    return Places(x=x, y=y, place=place, twin=twin, spherical=spherical)


def _lattice_of_stations(x: np.ndarray, y: np.ndarray, spherical: bool) -> Places | None:
    """Returns the regular lattice that a list of places fills well enough, or None.

    A grid that was exported as a table, perhaps without its land, is still a grid.
    """
    num_columns = len(np.unique(x))
    num_rows = len(np.unique(y))
    if min(num_rows, num_columns) < 3 or num_rows * num_columns > 4 * len(x):
        return None
    lattice = _rectilinear(x, y, spherical)
    if not lattice.regular:
        return None
    # A few stations may lie on a lattice by chance, so they must fill most of it.
    is_convincing = len(x) >= 100 or len(np.unique(lattice.place)) > 0.7 * lattice.x.size
    return lattice if is_convincing else None


def _spacing(points: np.ndarray, axis: int) -> np.ndarray:
    """Returns each cell's mean distance to its neighbours along an axis of `(rows, columns, d)` points."""
    if points.shape[axis] == 1:
        other_axis = 1 - axis
        return _spacing(points, other_axis) if points.shape[other_axis] > 1 else np.ones((1, 1))
    gaps = np.linalg.norm(np.diff(points, axis=axis), axis=-1)
    gaps = np.moveaxis(gaps, axis, 0)
    # The mean of the gaps before and after each cell. A cell at an edge has only one, which counts twice.
    spacing = (np.concatenate([gaps[:1], gaps]) + np.concatenate([gaps, gaps[-1:]])) / 2
    # A pole, or a cell beside one without coordinates, has no distance of its own to give.
    is_usable = spacing > 0
    fallback = np.median(spacing[is_usable]) if is_usable.any() else 1.0
    return np.moveaxis(np.where(is_usable, spacing, fallback), 0, axis)
