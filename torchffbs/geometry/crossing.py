"""Further hierarchies whose cuts cross those of a first. Each is nearly right away from its own cuts."""

import itertools
import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from torchffbs.geometry.hierarchy import Hierarchy, coordinates_of, locations_of
from torchffbs.geometry.partition import partition
from torchffbs.geometry.shapes import TreeShape, default_shape

_FLAT = 0.3  # the largest spread across a surface, over the spread along its shorter side
_STRAIGHT = 1e-3  # the largest spread across a line, over the spread along it


class _Turn(NamedTuple):
    """How the points are moved, so that a hierarchy of them has its cuts elsewhere."""

    angle: float  # radians
    shift: float  # on a line, the share of the points that is put after the rest


_CROSSED_TURN = _Turn(angle=0.6, shift=1 / 3)
_OFF_CENTRE_TURNS = (_Turn(angle=1.1, shift=1 / 5), _Turn(angle=0.3, shift=4 / 7))

_crossed: WeakKeyDictionary[Hierarchy, Hierarchy] = WeakKeyDictionary()
_off_centre: WeakKeyDictionary[Hierarchy, list[Hierarchy]] = WeakKeyDictionary()
_narrowed: WeakKeyDictionary[Hierarchy, tuple[int, Hierarchy]] = WeakKeyDictionary()


def crossed(hierarchy: Hierarchy) -> Hierarchy:
    """A hierarchy of the same width with its cuts elsewhere. It is kept for as long as the first lives."""
    if hierarchy not in _crossed:
        shape = default_shape(len(hierarchy), hierarchy.width)
        _crossed[hierarchy] = _turned(hierarchy, _CROSSED_TURN, shape)
    return _crossed[hierarchy]


def narrowed(hierarchy: Hierarchy, share: float) -> Hierarchy:
    """A hierarchy with about this share of the width, and at least half. The latest is kept as `crossed` is."""
    width = math.ceil(max(share, 0.5) * hierarchy.width)
    kept_width, narrow = _narrowed.get(hierarchy, (0, hierarchy))
    if kept_width != width:
        narrow = _turned(hierarchy, _Turn(angle=0.0, shift=0.0), default_shape(len(hierarchy), width))
        narrow._coordinates = hierarchy._coordinates
        _narrowed[hierarchy] = (width, narrow)
    return narrow


def off_centre(hierarchy: Hierarchy) -> list[Hierarchy]:
    """Two hierarchies whose cuts cross those of `hierarchy` and of `crossed(hierarchy)`.

    They cut into thirds first, and so miss the points where the halvings of those two meet. They are kept too.
    """
    if hierarchy not in _off_centre:
        shape = _shape_of_thirds(len(hierarchy), hierarchy.width)
        _off_centre[hierarchy] = [_turned(hierarchy, turn, shape) for turn in _OFF_CENTRE_TURNS]
    return _off_centre[hierarchy]


def _shape_of_thirds(n: int, width: int) -> TreeShape:
    """The shape of a tree whose root is cut into thirds, each of which has the default shape."""
    _, usual_root_knots = default_shape(n, width)[0]
    root_knots = min(2 * usual_root_knots, width // 2)
    third = default_shape(math.ceil((n - root_knots) / 3), width - root_knots)
    siblings, knots = third[0]
    below_root = ((3 * siblings, knots), *third[1:])
    if root_knots > 0:
        return ((1, root_knots), *below_root)
    return below_root


def _turned(hierarchy: Hierarchy, turn: _Turn, shape: TreeShape) -> Hierarchy:
    """A hierarchy of the same locations, whose regions are cut after the points are moved."""
    points = _moved(coordinates_of(hierarchy), turn)
    members = partition(points, shape, at_cuts=True)
    return Hierarchy(shape, members, locations_of(hierarchy))


def _moved(points: np.ndarray, turn: _Turn) -> np.ndarray:
    """The `(n, d)` points, centred and rotated; or, if they lie on a line, with the first few put after the rest."""
    points = points - points.mean(0)
    eigenvalues, eigenvectors = np.linalg.eigh(points.T @ points)
    spreads = np.sqrt(eigenvalues[::-1].clip(0))  # along the principal axes, the largest first
    axes = eigenvectors[:, ::-1]
    dimensions = len(spreads)

    is_line = dimensions == 1 or spreads[1] <= _STRAIGHT * spreads[0]
    if is_line:
        return _shifted(points, axes[:, 0], turn.shift)

    # A surface, such as a region of a sphere, turns about its normal; a volume turns in the plane of each two axes.
    is_surface = dimensions > 2 and spreads[2] <= _FLAT * spreads[1]
    planes = [axes.T[:2]] if is_surface else itertools.combinations(np.eye(dimensions), 2)
    cos = math.cos(turn.angle)
    sin = math.sin(turn.angle)
    rotation_less_identity = np.array([[cos - 1, sin], [-sin, cos - 1]])
    for first_axis, second_axis in planes:
        plane = np.stack([first_axis, second_axis])
        points = points + points @ (plane.T @ rotation_less_identity @ plane)
    return points


def _shifted(points: np.ndarray, direction: np.ndarray, share: float) -> np.ndarray:
    """Points on a line, with the first `share` of them moved to just beyond its end."""
    along = points @ direction
    is_moved = along <= np.quantile(along, share)
    displacement = 1.01 * np.ptp(along) * direction
    return points + np.outer(is_moved, displacement)
