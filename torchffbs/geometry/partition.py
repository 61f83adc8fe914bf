"""Splitting locations into regions and choosing their knots, all regions of a level at once."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

# Tilts each cut, so that on a grid the points that tie with the median part in one run, not at random.
_TILT = 1e-7 * np.pi


class _Regions(NamedTuple):
    """Regions padded to one size. Padding comes last in a region, and repeats one of its points."""

    members: np.ndarray  # (regions, size)
    points: np.ndarray  # (d, regions, size)
    gap: np.ndarray  # (regions, size): distance to the nearest knot so far
    counts: np.ndarray  # (regions,)

    def padding(self) -> np.ndarray:
        return np.arange(self.members.shape[1]) >= self.counts[:, None]

    def take(self, index: np.ndarray, counts: np.ndarray) -> "_Regions":
        """New regions from flat positions `(regions, size)`."""
        points = self.points.reshape(len(self.points), -1).take(index, axis=1)
        return _Regions(self.members.take(index), points, self.gap.take(index), counts)


def partition(points: np.ndarray, shape: Sequence[tuple[int, int]], at_cuts: bool) -> np.ndarray:
    """The location in each row of a tree, or -1 in a spare row.

    Args:
        points: `(n, d)` locations.
        shape: `(siblings, knots)` for each level; the last level must have room for all that is left.
        at_cuts: Whether knots are drawn to the coming cuts, or only repel one another.
    """
    n = len(points)
    coordinates = np.ascontiguousarray((points - points.min(0)).T)[:, None]
    regions = _Regions(np.arange(n)[None], coordinates, np.full((1, n), np.inf), np.array([n]))
    regions = _split(regions, shape[0][0])
    rows = []
    for (_, knots), (children, _) in pairwise(shape):
        regions, key = _sort(regions)
        to_cut = _distance_to_cuts(regions, key, children) if at_cuts else None
        members, regions = _take_knots(regions, knots, to_cut)
        rows.append(members.ravel())
        regions = _split(regions, children, is_sorted=True)
    leaves = np.full((len(regions.counts), shape[-1][1]), -1)
    size = regions.counts.max()
    leaves[:, :size] = np.where(regions.padding(), -1, regions.members)[:, :size]
    return np.concatenate([*rows, leaves.ravel()])


def _sort(regions: _Regions) -> tuple[_Regions, np.ndarray]:
    """Regions sorted along their longest side, and that coordinate."""
    points = regions.points
    count, size = regions.members.shape
    # Sides that tie up to rounding are ranked by their axis, whatever the unit and origin.
    sides = np.ptp(points, axis=2) * (1 - 1e-9 * np.arange(len(points)))[:, None]
    key = points[sides.argmax(0), np.arange(count)]
    for axis, coordinate in enumerate(points):
        key += _TILT / np.e**axis * coordinate
    order = np.where(regions.padding(), np.inf, key).argsort(1) + size * np.arange(count)[:, None]
    return regions.take(order, regions.counts), key.take(order)


def _first_factor(parts: int) -> int:
    """How many slabs the first cut of a split into `parts` makes: halves where that is possible."""
    return next((factor for factor in (2, 3, 5, 7) if parts % factor == 0), parts)


def _slabs(regions: _Regions, slabs: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat positions and counts of each sorted region's `slabs` equal parts."""
    count, size = regions.members.shape
    bounds = -(-regions.counts[:, None] * np.arange(slabs + 1) // slabs)
    counts = np.diff(bounds, axis=1).ravel()
    starts = (np.minimum(bounds[:, :-1], size - 1) + size * np.arange(count)[:, None]).reshape(-1, 1)
    steps = np.arange(max(counts.max(), 1))
    return starts + np.where(steps < counts[:, None], steps, 0), counts


def _split(regions: _Regions, parts: int, is_sorted: bool = False) -> _Regions:
    while parts > 1:
        slabs = _first_factor(parts)
        regions = regions if is_sorted else _sort(regions)[0]
        regions, parts, is_sorted = regions.take(*_slabs(regions, slabs)), parts // slabs, False
    return regions


def _distance_to_cuts(regions: _Regions, key: np.ndarray, parts: int) -> np.ndarray:
    """Each point's distance to the nearest cut that splitting the sorted regions into `parts` will make."""
    slabs = _first_factor(parts)
    if slabs > 7 or slabs == 1:  # no cuts, or so many that they are everywhere
        return np.zeros_like(key)
    index, counts = _slabs(regions, slabs)
    firsts = index[:, 0].reshape(-1, slabs)[:, 1:]
    cuts = (key.take(firsts) + key.take(firsts - 1)) / 2
    distance = np.abs(key - cuts.T[:, :, None]).min(0)
    if parts > slabs:
        # Let the slabs carry flat positions, to bring their own cuts' distances back.
        inner, inner_key = _sort(regions.take(index, counts)._replace(members=index))
        real = ~inner.padding()
        flat, where = distance.reshape(-1), inner.members[real]
        flat[where] = np.minimum(flat[where], _distance_to_cuts(inner, inner_key, parts // slabs)[real])
    return distance


def _take_knots(regions: _Regions, knots: int, to_cut: np.ndarray | None) -> tuple[np.ndarray, _Regions]:
    """Farthest-point sampling: `(regions, knots)` members, and the regions without them."""
    count, size = regions.members.shape
    each = np.arange(count)
    gap = regions.gap
    # The slight slope settles ties the same way whatever the rounding.
    slope = np.ptp(regions.points[:, 0], axis=1).max() * 1e-10 * np.linspace(0, 1, size)
    penalty = np.where(regions.padding(), np.inf, slope if to_cut is None else to_cut + slope)
    members = np.full((count, knots), -1)
    for knot in range(min(knots, size)):
        if np.isinf(gap[0, 0]):  # the very first knot is the most central point
            best = (_distance(regions.points, regions.points.mean(2)) + penalty).argmin(1)
        else:
            best = (gap - penalty).argmax(1)
        members[:, knot] = np.where(knot < regions.counts, regions.members[each, best], -1)
        penalty[each, best] = np.inf
        gap = np.minimum(gap, _distance(regions.points, regions.points[:, each, best]))
    counts = np.maximum(regions.counts - knots, 0)
    steps = np.arange(max(counts.max(), 1))
    kept = np.append(np.flatnonzero(np.isfinite(penalty)), 0)
    index = kept[(counts.cumsum() - counts)[:, None] + np.where(steps < counts[:, None], steps, 0)]
    return members, regions._replace(gap=gap).take(index, counts)


def _distance(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Distances `(regions, size)` from `(d, regions, size)` points to `(d, regions)` centres."""
    offsets = points - centres[:, :, None]
    squares = np.einsum("drs,drs->rs", offsets, offsets)
    return np.sqrt(squares, out=squares)
