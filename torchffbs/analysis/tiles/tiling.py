"""Cutting a record into tiles of places and windows of steps, which overlap and fade into each other."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchffbs.analysis.domain import Domain

# Beyond its margin, a tile takes ever fewer places, out to so many margins. They tell what lies across a wide gap.
REACH = 4.0
_PLASTIC = (0.7548776662466927, 0.5698402909980532)  # multiples of these spread evenly over the unit square
_NARROWER = 0.8


class Span(NamedTuple):
    """The columns of a tile or the steps of a window, with the weight that each has in the result.

    A weight is one in the core, and falls to zero outside it.
    """

    indices: np.ndarray
    weights: np.ndarray

    @property
    def kept(self) -> "Span":
        """Those with a weight."""
        return Span(self.indices[self.weights > 0], self.weights[self.weights > 0])


def evenly_random(domain: Domain) -> np.ndarray:
    """`(n,)` numbers from 0 to 1, such that the places below any limit are evenly spread."""
    if domain.grid is None:
        return np.arange(len(domain.locations)) * _PLASTIC[0] % 1
    row, column = np.divmod(domain.grid.cells, domain.grid.shape[1])
    return (row * _PLASTIC[0] + column * _PLASTIC[1]) % 1


def cores_of(domain: Domain, side: int) -> list[np.ndarray]:
    """The columns of each square of a grid that has any, or of groups of up to `side ** 2` near stations."""
    if domain.grid is None:
        return _halved(domain.locations, np.arange(len(domain.locations)), side**2)
    row, column = np.divmod(domain.grid.cells, domain.grid.shape[1])
    square = row // side * domain.grid.shape[1] + column // side
    order = np.argsort(square, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(square[order])) + 1)


def _halved(locations: np.ndarray, cells: np.ndarray, most: int) -> list[np.ndarray]:
    groups = math.ceil(len(cells) / most)
    if groups == 1:
        return [np.sort(cells)]
    points = locations[cells]
    ordered = cells[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
    halves = np.split(ordered, [len(cells) * (groups // 2) // groups])
    return [group for half in halves for group in _halved(locations, half, most)]


def tiles_of(
    domain: Domain, side: int, margin: float, reach: float, fits: Callable[[np.ndarray], bool] = lambda columns: True
) -> list[Span]:
    """Each core with the places within `margin` of it, and some within `reach` times that.

    Distance, not the grid's indices, says what is near. So tiles join across the date line and the poles. A tile
    whose columns do not pass `fits` gets a narrower margin.
    """
    cores, dither = cores_of(domain, side), evenly_random(domain)
    centres = np.array([domain.locations[core].mean(0) for core in cores])
    radii = np.array(
        [np.linalg.norm(domain.locations[c] - x, axis=1).max() for c, x in zip(cores, centres, strict=True)]
    )
    tiles = []
    for core, centre, radius in zip(cores, centres, radii, strict=True):
        farthest = radius + reach * margin
        others = np.flatnonzero(np.linalg.norm(centres - centre, axis=1) <= radii + farthest)
        near = np.sort(np.concatenate([cores[other] for other in others]))
        points = domain.locations[near]
        distances = KDTree(domain.locations[core]).query(points, distance_upper_bound=reach * margin)[0]
        own = margin
        while True:
            taken = (distances < reach * own) & (dither[near] * distances.clip(max=reach * own) ** 3 < own**3)
            if taken.sum() == len(core) or fits(near[taken]):
                break
            own *= _NARROWER
        inside = (1 - distances[taken] / own).clip(min=0)
        tiles.append(Span(near[taken], (inside**2 * (3 - 2 * inside)).astype(np.float32)))
    return tiles


def windows_of(recorded: int, total: int, length: int, margin: int) -> list[Span]:
    """Cores of `length` recorded steps, with `margin` more on each side. The last also takes any forecast."""
    windows, fading = [], math.ceil(margin / 2) + 1
    for start in range(0, recorded, length):
        stop = start + length if start + length < recorded else total
        steps = np.arange(max(0, start - margin), total if stop == total else min(recorded, stop + margin))
        outside = np.maximum(start - steps, steps - stop + 1).clip(min=0)
        windows.append(Span(steps, (1 - outside / fading).clip(min=0).astype(np.float32)))
    return windows


def total_weights(spans: list[Span], size: int) -> np.ndarray:
    """The sum over the spans, for each column or step."""
    total = np.zeros(size)
    for span in spans:
        total[span.indices] += span.weights
    return total
