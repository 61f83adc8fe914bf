"""Where things lie on a map: its proportions, the places of `at`, and the patch of pixels round each place."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchffbs.files.coordinates.places import Places, embed
from torchffbs.files.loading.observations import Observations
from torchffbs.files.output.results import ResultLayout

_HIGHEST_LATITUDE = 75  # that sets a map's aspect, which would grow without bound at a pole
_SHAPE_OF_A_LINE = 0.6  # height over width, for places that span no area
_PIXELS_ACROSS = 300  # of an image of patches, about those of a printed map
_SPACING_SAMPLE = 2000  # places, which are enough for a median spacing


class Proportions(NamedTuple):
    """The proportions of a map.

    Attributes:
        aspect: The length of a unit of y, in units of x.
        height_over_width: Of the whole map.
    """

    aspect: float
    height_over_width: float


class Patches(NamedTuple):
    """An image in which each pixel shows the nearest place, for places too many to draw as dots.

    Attributes:
        x: The x of each column of pixels.
        y: The y of each row of pixels.
        nearest: `(len(y), len(x))`, the model's column of each pixel's nearest place; -1 where no place is near.
    """

    x: np.ndarray
    y: np.ndarray
    nearest: np.ndarray


def target_coordinates(results: ResultLayout) -> tuple[np.ndarray, np.ndarray]:
    """Returns x and y of the places of `at`, on the same side of the date line as the data."""
    places = results.arrangement.places
    targets = results.targets
    if targets is None:
        return np.zeros(0), np.zeros(0)
    turns = 0
    if places.spherical:
        # A grid moves as a whole, and scattered places each on their own.
        reference = targets.x.mean() if targets.x.ndim == 2 else targets.x
        turns = np.round((np.nanmean(places.x) - reference) / 360)
    return targets.x + 360 * turns, targets.y


def map_proportions(results: ResultLayout) -> Proportions:
    """Returns the proportions of a map that holds the input's places and those of `at`."""
    places = results.arrangement.places
    target_x, target_y = target_coordinates(results)
    x = np.append(places.x, target_x)
    y = np.append(places.y, target_y)
    width = np.nanmax(x) - np.nanmin(x)
    height = np.nanmax(y) - np.nanmin(y)
    aspect = 1.0
    if places.spherical:
        middle_latitude = min(abs(np.nanmin(y) + height / 2), _HIGHEST_LATITUDE)
        aspect = 1 / np.cos(np.radians(middle_latitude))
    height_over_width = aspect * height / width if width and height else _SHAPE_OF_A_LINE
    return Proportions(aspect, height_over_width)


def forms_mesh(places: Places) -> bool:
    """Whether places can be drawn as a mesh, which needs every corner and cannot cross a seam round a pole."""
    if places.x.ndim != 2 or min(places.x.shape) < 2:
        return False
    if not np.isfinite(places.x + places.y).all():
        return False
    if not places.spherical:
        return True
    largest_jump = max(np.abs(np.diff(places.x, axis=axis)).max() for axis in (0, 1))
    return largest_jump < 180


def find_patches(observations: Observations) -> Patches | None:
    """Returns the patch of pixels round each of the input's places, or None if the places span no area."""
    places = observations.results.arrangement.places
    cells = observations.results.cells
    x = places.x.flat[cells]
    y = places.y.flat[cells]
    if not np.ptp(x) or not np.ptp(y):
        return None

    tree = KDTree(observations.locations[: len(cells)])
    sample = tree.data[:: 1 + len(cells) // _SPACING_SAMPLE]
    ninth_nearest_distances, _ = tree.query(sample, k=[9])
    reach = np.median(ninth_nearest_distances)
    if places.x.ndim == 1:  # Scattered places leave wider holes than the cells of a grid.
        reach = 1.5 * reach
    extent = np.ptp(tree.data, axis=0).max()
    reach = max(reach, 0.01 * extent)

    x_axis = np.linspace(x.min(), x.max(), _PIXELS_ACROSS)
    y_axis = np.linspace(y.min(), y.max(), _PIXELS_ACROSS)
    pixel_x, pixel_y = np.meshgrid(x_axis, y_axis)
    distance, nearest = tree.query(embed(pixel_x, pixel_y, places.spherical), distance_upper_bound=reach)
    return Patches(x_axis, y_axis, nearest=np.where(np.isfinite(distance), nearest, -1))
