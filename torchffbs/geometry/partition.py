"""Splitting locations into regions and choosing their knots, all regions of a level at once."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

# Tilts each cut, so that on a grid the points that tie with the median part in one run, not at random.
_TILT = 1e-7 * np.pi
_SLAB_COUNTS = (2, 3, 5, 7)  # into which one cut divides a region, by preference


class _Regions(NamedTuple):
    """The regions of one level, padded to one size. Padding comes last in a region, and repeats one of its points."""

    members: np.ndarray  # (regions, size)
    points: np.ndarray  # (d, regions, size)
    to_knots: np.ndarray  # (regions, size): distance to the nearest knot so far
    counts: np.ndarray  # (regions,): the points of each, without the padding

    def is_padding(self) -> np.ndarray:
        """`(regions, size)`: whether each place is padding."""
        return np.arange(self.members.shape[1]) >= self.counts[:, None]

    def take(self, index: np.ndarray, counts: np.ndarray) -> "_Regions":
        """New regions, from `(regions, size)` flat positions in these."""
        flat_points = self.points.reshape(len(self.points), -1)
        return _Regions(
            members=self.members.take(index),
            points=flat_points.take(index, axis=1),
            to_knots=self.to_knots.take(index),
            counts=counts,
        )


def partition(points: np.ndarray, shape: Sequence[tuple[int, int]], at_cuts: bool) -> np.ndarray:
    """The location in each row of a tree, or -1 in a spare row.

    Args:
        points: `(n, d)` locations.
        shape: `(siblings, knots)` for each level; the last level must have room for all that is left.
        at_cuts: Whether knots are drawn to the coming cuts, or only repel one another.
    """
    n = len(points)
    coordinates = np.ascontiguousarray((points - points.min(0)).T)
    regions = _Regions(
        members=np.arange(n)[None],
        points=coordinates[:, None],
        to_knots=np.full((1, n), np.inf),
        counts=np.array([n]),
    )
    roots, _ = shape[0]
    regions = _split(regions, roots)

    rows = []
    for (_, knots), (children, _) in pairwise(shape):
        regions, sort_key = _sort(regions)
        to_cuts = _distance_to_cuts(regions, sort_key, children) if at_cuts else None
        members, regions = _take_knots(regions, knots, to_cuts)
        rows.append(members.ravel())
        regions = _split(regions, children, is_sorted=True)

    _, leaf_size = shape[-1]
    leaves = np.full((len(regions.counts), leaf_size), -1)
    largest = regions.counts.max()
    leaves[:, :largest] = np.where(regions.is_padding(), -1, regions.members)[:, :largest]
    return np.concatenate([*rows, leaves.ravel()])


def _sort(regions: _Regions) -> tuple[_Regions, np.ndarray]:
    """The regions, each sorted along its longest side, and the `(regions, size)` coordinate along that side."""
    points = regions.points
    region_count, size = regions.members.shape
    # Sides that tie up to rounding are ranked by their axis, whatever the unit and origin.
    tie_break = 1 - 1e-9 * np.arange(len(points))
    sides = np.ptp(points, axis=2) * tie_break[:, None]
    sort_key = points[sides.argmax(0), np.arange(region_count)]
    for axis, coordinate in enumerate(points):
        sort_key += _TILT / np.e**axis * coordinate
    order = np.where(regions.is_padding(), np.inf, sort_key).argsort(1)
    order += size * np.arange(region_count)[:, None]  # as flat positions
    return regions.take(order, regions.counts), sort_key.take(order)


def _first_slab_count(parts: int) -> int:
    """How many slabs the first cut of a split into `parts` makes: halves where that is possible."""
    for slabs in _SLAB_COUNTS:
        if parts % slabs == 0:
            return slabs
    return parts


def _slabs(regions: _Regions, slabs: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat positions and counts of each sorted region's `slabs` equal parts, as `_Regions.take` wants them."""
    region_count, size = regions.members.shape
    bounds = -(-regions.counts[:, None] * np.arange(slabs + 1) // slabs)  # rounded up
    counts = np.diff(bounds, axis=1).ravel()
    region_starts = size * np.arange(region_count)[:, None]
    slab_starts = np.minimum(bounds[:, :-1], size - 1) + region_starts
    return slab_starts.reshape(-1, 1) + _padded_ranges(counts), counts


def _padded_ranges(counts: np.ndarray) -> np.ndarray:
    """`0, 1, ..., count - 1` for each count, as the rows of a matrix that is padded with zeros."""
    steps = np.arange(max(counts.max(), 1))
    return np.where(steps < counts[:, None], steps, 0)


def _split(regions: _Regions, parts: int, is_sorted: bool = False) -> _Regions:
    """Each region cut into `parts` of equally many points, always across the longest side."""
    while parts > 1:
        slabs = _first_slab_count(parts)
        if not is_sorted:
            regions = _sort(regions)[0]
        regions = regions.take(*_slabs(regions, slabs))
        parts //= slabs
        is_sorted = False
    return regions


def _distance_to_cuts(regions: _Regions, sort_key: np.ndarray, parts: int) -> np.ndarray:
    """Each point's distance to the nearest cut that splitting the sorted regions into `parts` will make."""
    slabs = _first_slab_count(parts)
    if slabs not in _SLAB_COUNTS:  # no cuts, or so many that they are everywhere
        return np.zeros_like(sort_key)
    index, counts = _slabs(regions, slabs)
    after_cuts = index[:, 0].reshape(-1, slabs)[:, 1:]  # the first point of each slab but a region's first
    cuts = (sort_key.take(after_cuts) + sort_key.take(after_cuts - 1)) / 2
    distance = np.abs(sort_key - cuts.T[:, :, None]).min(0)
    if parts > slabs:
        # Let the slabs carry flat positions, to bring their own cuts' distances back.
        inner, inner_key = _sort(regions.take(index, counts)._replace(members=index))
        is_point = ~inner.is_padding()
        positions = inner.members[is_point]
        to_inner_cuts = _distance_to_cuts(inner, inner_key, parts // slabs)[is_point]
        flat_distance = distance.reshape(-1)  # a view
        flat_distance[positions] = np.minimum(flat_distance[positions], to_inner_cuts)
    return distance


def _take_knots(regions: _Regions, knots: int, to_cuts: np.ndarray | None) -> tuple[np.ndarray, _Regions]:
    """Choose knots by farthest-point sampling: the `(regions, knots)` members, and the regions without them.

    A point's distance to the coming cuts, if `to_cuts` gives it, counts against the point.
    """
    region_count, size = regions.members.shape
    each_region = np.arange(region_count)
    to_knots = regions.to_knots
    # The slight slope settles ties the same way whatever the rounding.
    slope = np.ptp(regions.points[:, 0], axis=1).max() * 1e-10 * np.linspace(0, 1, size)
    penalty = slope if to_cuts is None else to_cuts + slope
    penalty = np.where(regions.is_padding(), np.inf, penalty)  # infinite for what cannot be chosen

    members = np.full((region_count, knots), -1)
    for knot in range(min(knots, size)):
        if np.isinf(to_knots[0, 0]):  # the very first knot is the most central point
            centres = regions.points.mean(2)
            best = (_distance(regions.points, centres) + penalty).argmin(1)
        else:
            best = (to_knots - penalty).argmax(1)
        members[:, knot] = np.where(knot < regions.counts, regions.members[each_region, best], -1)
        penalty[each_region, best] = np.inf
        new_knots = regions.points[:, each_region, best]
        to_knots = np.minimum(to_knots, _distance(regions.points, new_knots))

    counts = np.maximum(regions.counts - knots, 0)
    starts = counts.cumsum() - counts
    remaining = np.append(np.flatnonzero(np.isfinite(penalty)), 0)  # the 0 pads empty regions at the end
    index = remaining[starts[:, None] + _padded_ranges(counts)]
    return members, regions._replace(to_knots=to_knots).take(index, counts)


def _distance(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Distances `(regions, size)` from `(d, regions, size)` points to `(d, regions)` centres."""
    offsets = points - centres[:, :, None]
    squares = np.einsum("drs,drs->rs", offsets, offsets)
    return np.sqrt(squares, out=squares)
