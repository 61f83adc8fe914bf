"""A second hierarchy whose cuts cross those of a first. Each is nearly right away from its own cuts."""

import itertools
import math
from weakref import WeakKeyDictionary

import numpy as np

from torchffbs.geometry.hierarchy import Hierarchy, locations_of
from torchffbs.geometry.partition import partition
from torchffbs.geometry.shapes import default_shape

_ANGLE = 0.6  # radians
_FLAT = 0.3  # the spread across a surface, over the spread along its shorter side
_STRAIGHT = 1e-3

_crossed: WeakKeyDictionary[Hierarchy, Hierarchy] = WeakKeyDictionary()


def crossed(hierarchy: Hierarchy) -> Hierarchy:
    """A hierarchy of the same width with its cuts elsewhere. It is kept for as long as the first lives."""
    if hierarchy not in _crossed:
        locations = locations_of(hierarchy)
        shape = default_shape(len(locations), hierarchy.width)
        members = partition(_moved(locations.cpu().double().numpy()), shape, at_cuts=True)
        _crossed[hierarchy] = Hierarchy(shape, members, locations)
    return _crossed[hierarchy]


def _moved(points: np.ndarray) -> np.ndarray:
    """The points turned; or, on a line, with the first third put after the rest, where no halving falls."""
    points = points - points.mean(0)
    variances, axes = np.linalg.eigh(points.T @ points)
    spreads, axes = np.sqrt(variances[::-1].clip(0)), axes[:, ::-1]
    if len(spreads) == 1 or spreads[1] <= _STRAIGHT * spreads[0]:
        along = points @ axes[:, 0]
        return points + np.outer(along <= np.quantile(along, 1 / 3), 1.01 * np.ptp(along) * axes[:, 0])
    # A surface, such as a region of a sphere, turns about its normal; a volume turns in the plane of each two axes.
    is_surface = len(spreads) > 2 and spreads[2] <= _FLAT * spreads[1]
    for first, second in [axes.T[:2]] if is_surface else itertools.combinations(np.eye(len(spreads)), 2):
        plane = np.stack([first, second])
        change = np.array([[math.cos(_ANGLE) - 1, math.sin(_ANGLE)], [-math.sin(_ANGLE), math.cos(_ANGLE) - 1]])
        points = points + points @ (plane.T @ change @ plane)
    return points
