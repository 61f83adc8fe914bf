"""Cutting a record into tiles of places and windows of steps, which overlap and fade into each other."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchffbs.gapfill.data.domain import Domain

# Beyond its margin, a tile takes ever fewer places, out to so many margins. They tell what lies across a wide gap.
OUTSKIRTS = 4.0
_PLASTIC = (0.7548776662466927, 0.5698402909980532)  # multiples of these spread evenly over the unit square
_NARROWER = 0.8  # the factor on the margin of a tile that is too large, at each try


class Span(NamedTuple):
    """The columns of a tile or the steps of a window, with the weight that each has in the result.

    A weight is one in the core, and falls to zero outside it.
    """

    indices: np.ndarray
    weights: np.ndarray

    @property
    def weighted_indices(self) -> np.ndarray:
        """The columns or steps that have any weight, and so are kept of the solution."""
        return self.indices[self.weights > 0]


def even_ranks(domain: Domain) -> np.ndarray:
    """`(n,)` numbers from 0 to 1, such that the places below any limit are evenly spread."""
    if domain.grid is None:
        return np.arange(len(domain.locations)) * _PLASTIC[0] % 1
    row, column = np.divmod(domain.grid.cells, domain.grid.shape[1])
    return (row * _PLASTIC[0] + column * _PLASTIC[1]) % 1


def cores_of(domain: Domain, side: int) -> list[np.ndarray]:
    """The columns of each square of a grid that has any, or of groups of up to `side ** 2` near stations."""
    if domain.grid is None:
        return _halved(domain.locations, np.arange(len(domain.locations)), most=side**2)
    row, column = np.divmod(domain.grid.cells, domain.grid.shape[1])
    square = row // side * domain.grid.shape[1] + column // side
    order = np.argsort(square, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(square[order])) + 1)


def _halved(locations: np.ndarray, cells: np.ndarray, most: int) -> list[np.ndarray]:
    """Cut some cells across their longest side, again and again, into groups of at most `most`."""
    groups = math.ceil(len(cells) / most)
    if groups == 1:
        return [np.sort(cells)]
    points = locations[cells]
    longest_axis = np.ptp(points, axis=0).argmax()
    ordered = cells[np.argsort(points[:, longest_axis], kind="stable")]
    cut = len(cells) * (groups // 2) // groups
    return _halved(locations, ordered[:cut], most) + _halved(locations, ordered[cut:], most)


def tiles_of(
    domain: Domain,
    *,
    side: int,
    margin: float,
    outskirts: float,
    fits: Callable[[np.ndarray], bool] = lambda columns: True,
) -> list[Span]:
    """Each core with the places within `margin` of it, and some within `outskirts` times that.

    Distance, not the grid's indices, says what is near. So tiles join across the date line and the poles. A tile
    whose columns do not pass `fits` gets a narrower margin.
    """
    locations = domain.locations
    cores = cores_of(domain, side)
    ranks = even_ranks(domain)
    centres = np.array([locations[core].mean(axis=0) for core in cores])
    radii = np.zeros(len(cores))
    for number, core in enumerate(cores):
        radii[number] = np.linalg.norm(locations[core] - centres[number], axis=1).max()

    tiles = []
    for core, centre, radius in zip(cores, centres, radii, strict=True):
        farthest = radius + outskirts * margin
        near_cores = np.flatnonzero(np.linalg.norm(centres - centre, axis=1) <= radii + farthest)
        near = np.sort(np.concatenate([cores[number] for number in near_cores]))
        distances, _ = KDTree(locations[core]).query(locations[near], distance_upper_bound=outskirts * margin)

        own_margin = margin
        is_taken = _taken(distances, ranks[near], own_margin, outskirts)
        while is_taken.sum() != len(core) and not fits(near[is_taken]):
            own_margin *= _NARROWER
            is_taken = _taken(distances, ranks[near], own_margin, outskirts)

        nearness = (1 - distances[is_taken] / own_margin).clip(min=0)
        smooth_step = nearness**2 * (3 - 2 * nearness)
        tiles.append(Span(near[is_taken], smooth_step.astype(np.float32)))
    return tiles


def _taken(distances: np.ndarray, ranks: np.ndarray, margin: float, outskirts: float) -> np.ndarray:
    """All places within the margin of a core, and beyond it a share that falls with the cube of the distance."""
    farthest = outskirts * margin
    return (distances < farthest) & (ranks * distances.clip(max=farthest) ** 3 < margin**3)


def windows_of(*, recorded: int, total: int, length: int, margin: int) -> list[Span]:
    """Cores of `length` recorded steps, with `margin` more on each side. The last also takes any forecast."""
    fading_steps = math.ceil(margin / 2) + 1
    windows = []
    for start in range(0, recorded, length):
        is_last = start + length >= recorded
        stop = total if is_last else start + length
        end_of_margin = total if is_last else min(recorded, stop + margin)
        steps = np.arange(max(0, start - margin), end_of_margin)
        outside_the_core = np.maximum(start - steps, steps - stop + 1).clip(min=0)
        weights = (1 - outside_the_core / fading_steps).clip(min=0)
        windows.append(Span(steps, weights.astype(np.float32)))
    return windows


def total_weights(spans: list[Span], size: int) -> np.ndarray:
    """The sum of the spans' weights, for each of `size` columns or steps."""
    total = np.zeros(size)
    for span in spans:
        total[span.indices] += span.weights
    return total
