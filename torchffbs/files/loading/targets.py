"""Finds the places that `at` asks for, whatever its form, and gives each of them a column of the record."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.places import Places, coincidence_tolerance, embed, first_coincident
from torchffbs.files.coordinates.systems import ReferenceSystem
from torchffbs.files.grids.target_grid import is_target_grid
from torchffbs.files.loading.grid_targets import read_grid_targets
from torchffbs.files.notes import quiet
from torchffbs.files.output.other_places import At, Targets, read_targets
from torchffbs.files.polygons.outlines import Polygons
from torchffbs.files.source import Source


@quiet()
def find_targets(sources: Sequence[Source], at: At | None, arrangement: Arrangement | None = None) -> Targets | None:
    """Returns the places of `at` with their covariates, and leaves out those beyond the polygons of a mask.

    Args:
        sources: Variables that share their places and their mask.
        at: What the user gave, or targets that were found before, which are returned as they are.
        arrangement: That of the first source, if it is at hand.
    """
    if at is None or isinstance(at, Targets):
        return at
    arrangement = arrangement or Arrangement.build(sources[0], in_parts=True)
    wanted = list(dict.fromkeys(name for source in sources for name in source.explanatory_names))
    read = read_grid_targets if is_target_grid(at) else read_targets
    targets = read(at, arrangement, wanted)
    polygons = sources[0].polygons
    return targets if polygons is None else _within(targets, polygons, arrangement)


def _within(targets: Targets, polygons: Polygons, arrangement: Arrangement) -> Targets:
    """Leaves out the targets that lie outside some polygons, and raises if that is all of them."""
    system = ReferenceSystem.of(arrangement.data, arrangement.axes)
    is_wanted = targets.wanted_places() & polygons.contains(targets.x, targets.y, system)
    if not is_wanted.any():
        raise InputError(
            f"The polygons of {polygons.label} cover none of the places of at=; give places within them, or leave "
            "out mask=."
        )
    notes = list(targets.notes)
    num_outside = targets.count - int(is_wanted.sum())
    if num_outside and targets.x.ndim == 1:
        notes.append(f"{num_outside:,} of the places of at= lie outside the mask, and get no results.")
    return replace(targets, is_wanted=is_wanted, notes=notes)


def locate_columns(places: Places, cells: np.ndarray, targets: Targets | None) -> tuple[np.ndarray, np.ndarray]:
    """Returns the location of every column, and the column of each target, or -1 for one that is left out.

    The cells come first. A target gets a column after them, unless a cell or an earlier target is in its place.
    """
    locations = places.locations(cells)
    if targets is None:
        return locations, np.zeros(0, int)
    is_wanted = targets.wanted_places()
    target_locations = embed(targets.x[is_wanted], targets.y[is_wanted], places.spherical)
    points = np.concatenate([locations, target_locations])
    if targets.are_distinct:
        first = _first_among_cells(points, len(cells), places.spherical)
    else:
        first = first_coincident(points, places.spherical)
    first[: len(cells)] = np.arange(len(cells))

    is_kept = first == np.arange(len(points))
    column_of_point = (np.cumsum(is_kept) - 1)[first]
    target_columns = np.full(targets.x.size, -1)
    target_columns[is_wanted.ravel()] = column_of_point[len(cells) :]
    return points[is_kept], target_columns


def _first_among_cells(points: np.ndarray, num_cells: int, spherical: bool) -> np.ndarray:
    """Returns, for each point, the one among the first `num_cells` that is in its place, or else the point itself."""
    tolerance = coincidence_tolerance(points, spherical)
    distance, nearest = KDTree(points[:num_cells]).query(points, distance_upper_bound=tolerance)
    return np.where(np.isfinite(distance), nearest, np.arange(len(points)))
