"""Further hierarchies whose cuts cross those of a first. Each is nearly right away from its own cuts."""

import itertools
import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from torchffbs.geometry.hierarchy import Hierarchy, coordinates_of, locations_of
from torchffbs.geometry.partition import partition
from torchffbs.geometry.shapes import TreeShape, default_shape

_FLAT = 0.3  # the spread across a surface, over the spread along its shorter side
_STRAIGHT = 1e-3


class _Turn(NamedTuple):
    angle: float  # radians
    shift: float  # on a line, the share of the points that is put after the rest


_SECOND, _FURTHER = _Turn(0.6, 1 / 3), (_Turn(1.1, 1 / 5), _Turn(0.3, 4 / 7))

_crossed: WeakKeyDictionary[Hierarchy, Hierarchy] = WeakKeyDictionary()


def crossed(hierarchy: Hierarchy) -> Hierarchy:
    """A hierarchy of the same width with its cuts elsewhere. It is kept for as long as the first lives."""
    if hierarchy not in _crossed:
        _crossed[hierarchy] = _turned(hierarchy, _SECOND, default_shape(len(hierarchy), hierarchy.width))
    return _crossed[hierarchy]


def off_centre(hierarchy: Hierarchy) -> list[Hierarchy]:
    """Two more. They cut into thirds first, and so miss the points where the halvings of the first two meet."""
    n, width = len(hierarchy), hierarchy.width
    knots = min(2 * default_shape(n, width)[0][1], width // 2)
    (siblings, first), *rest = default_shape(math.ceil((n - knots) / 3), width - knots)
    shape = (*[(1, knots)] * (knots > 0), (3 * siblings, first), *rest)
    return [_turned(hierarchy, turn, shape) for turn in _FURTHER]


def _turned(hierarchy: Hierarchy, turn: _Turn, shape: TreeShape) -> Hierarchy:
    members = partition(_moved(coordinates_of(hierarchy), turn), shape, at_cuts=True)
    return Hierarchy(shape, members, locations_of(hierarchy))


def _moved(points: np.ndarray, turn: _Turn) -> np.ndarray:
    points = points - points.mean(0)
    variances, axes = np.linalg.eigh(points.T @ points)
    spreads, axes = np.sqrt(variances[::-1].clip(0)), axes[:, ::-1]
    if len(spreads) == 1 or spreads[1] <= _STRAIGHT * spreads[0]:
        along = points @ axes[:, 0]
        return points + np.outer(along <= np.quantile(along, turn.shift), 1.01 * np.ptp(along) * axes[:, 0])
    # A surface, such as a region of a sphere, turns about its normal; a volume turns in the plane of each two axes.
    is_surface = len(spreads) > 2 and spreads[2] <= _FLAT * spreads[1]
    cos, sin = math.cos(turn.angle), math.sin(turn.angle)
    change = np.array([[cos - 1, sin], [-sin, cos - 1]])
    for first, second in [axes.T[:2]] if is_surface else itertools.combinations(np.eye(len(spreads)), 2):
        plane = np.stack([first, second])
        points = points + points @ (plane.T @ change @ plane)
    return points
