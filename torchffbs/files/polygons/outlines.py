"""The area within some polygons, and the test of whether a place lies in it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchffbs.files.coordinates.systems import ReferenceSystem, longitudes_near

if TYPE_CHECKING:
    import shapely

_ROUNDING = 1e-3  # in degrees, by which a vertex may miss the date line or a pole that it is meant to lie on


@dataclass(frozen=True)
class Polygons:
    """The area that `mask=` keeps. Its edges are straight in its own coordinates.

    Attributes:
        label: What messages call it: the file's name, or `mask` for an object in memory.
        area: The union of the polygons, without their holes.
        system: What its coordinates mean.
    """

    label: str
    area: "shapely.Geometry"
    system: ReferenceSystem

    def contains(self, x: np.ndarray, y: np.ndarray, system: ReferenceSystem) -> np.ndarray:
        """Returns whether each point, which is given in `system`, lies within the area or on its edge."""
        import shapely

        shapely.prepare(self.area)
        x, y = system.to(self.system, x, y)
        if not self.system.is_angular:
            return shapely.intersects_xy(self.area, x, y)
        # The parts of the area may count their longitudes from different meridians.
        west, _, east, _ = self.area.bounds
        x = x - 360 * np.floor((x - west) / 360)
        is_inside = np.zeros(x.shape, bool)
        for turns in range(int((east - west) // 360) + 1):
            is_inside |= shapely.intersects_xy(self.area, x + 360 * turns, y)
        return is_inside


def polygons_among(geometries: np.ndarray) -> np.ndarray:
    """Returns the single polygons that geometries are made of, and passes over their points and lines."""
    import shapely

    parts = shapely.get_parts(geometries)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    is_polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    return parts[is_polygon & ~shapely.is_empty(parts)]


def union_of(polygons: np.ndarray) -> "shapely.Geometry":
    """Returns the area within any of the polygons. They may overlap, and their edges may cross."""
    import shapely

    return shapely.union_all(polygons_among(shapely.make_valid(polygons)))


def across_date_line(polygon: "shapely.Polygon") -> "shapely.Geometry":
    """Returns a polygon in degrees with its longitudes carried on where they jump. Without a jump, it is returned."""
    import shapely

    west, _, east, _ = polygon.bounds
    if east - west <= 180:
        return polygon
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    if not any(_turns_of_edges(ring).any() for ring in rings):
        return polygon
    shell, *holes = [shapely.make_valid(shapely.Polygon(_carried_on(ring))) for ring in rings]
    for hole in holes:
        for turns in (-1, 0, 1):
            shifted = shapely.transform(hole, lambda points, turns=turns: points + np.array([360 * turns, 0]))
            shell = shell.difference(shifted)
    return shell


def _turns_of_edges(ring: np.ndarray) -> np.ndarray:
    """Returns the turns to add to each edge of a ring of `(m, 2)` degrees, so that it goes the shorter way round.

    An edge along a pole, or one that goes once round the globe, bounds a map of the world and is left as it is.
    """
    longitude, latitude = ring.T
    change = np.diff(longitude)
    is_at_pole = np.abs(latitude) > 90 - _ROUNDING
    is_along_pole = is_at_pole[:-1] & is_at_pole[1:]
    is_whole_turn = np.abs(change) > 360 - _ROUNDING
    turns = np.round((longitudes_near(change, middle=0) - change) / 360)
    return np.where(is_along_pole | is_whole_turn, 0, turns)


def _carried_on(ring: np.ndarray) -> np.ndarray:
    """Returns a ring of `(m, 2)` degrees without jumps. One that goes round a pole is closed through that pole."""
    turns = np.concatenate([[0], np.cumsum(_turns_of_edges(ring))])
    longitude = ring[:, 0] + 360 * turns
    latitude = ring[:, 1]
    vertices = np.column_stack([longitude, latitude])
    if not turns[-1]:
        return vertices
    pole = np.copysign(90, latitude.mean())
    return np.vstack([vertices, [longitude[-1], pole], [longitude[0], pole]])
