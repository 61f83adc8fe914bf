"""Regular grids: making their locations, and recognising them in any order and with any cells left out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import Shape, as_real, require_count, require_positive
from torchffbs.base.entry_points import untraced
from torchffbs.errors import InputError

_EMPTIEST = 64  # the most cells that the bounding lattice may have for each location


class Lattice(NamedTuple):
    """The smallest regular grid that holds some locations."""

    shape: Shape
    spacing: tuple[float, ...]
    cells: np.ndarray  # (d, n): each location's index along each axis


class _LatticeAxis(NamedTuple):
    """One axis of a lattice."""

    spacing: float
    cells: np.ndarray  # (n,): each location's index along it


@untraced
def grid_locations(shape: Sequence[int], spacing: float | Sequence[float] = 1.0) -> Tensor:
    """The `(n, d)` float64 cell centres of a grid, in row-major order, the first at the origin.

    Args:
        shape: The number of cells along each of the `d` axes. The last axis varies fastest, so `values.reshape(shape)`
            turns a value for each location back into a map.
        spacing: The distance between neighbouring cells.
    """
    sizes = [require_count(size, "An entry of shape") for size in shape]
    steps = as_real(spacing, "spacing").double()
    if steps.shape not in ((), (len(sizes),)):
        raise InputError(f"spacing has shape {tuple(steps.shape)}; it must be a number or {len(sizes)} numbers.")
    require_positive(steps, "spacing")
    ranges = [torch.arange(size, device=steps.device) for size in sizes]
    cells = torch.stack(torch.meshgrid(ranges, indexing="ij"), -1)
    return cells.flatten(0, -2) * steps


def find_lattice(points: np.ndarray) -> Lattice | None:
    """The lattice under `(n, d)` points in up to three dimensions, or `None`.

    Coordinates that float32 holds exactly are taken to be rounded, and are snapped to the lattice.
    """
    if points.shape[1] > 3:
        return None
    axes = []
    for coordinate in points.T:
        axis = _find_axis(coordinate)
        if axis is None:
            return None
        axes.append(axis)
    cells = np.stack([axis.cells for axis in axes])
    shape = tuple(int(last) + 1 for last in cells.max(1))
    if math.prod(shape) > _EMPTIEST * len(points):
        return None
    occupied = np.flatnonzero(np.bincount(np.ravel_multi_index(tuple(cells), shape)))
    if len(occupied) < len(points):  # two points share a cell
        return None
    return Lattice(shape, tuple(axis.spacing for axis in axes), cells)


def _find_axis(coordinate: np.ndarray) -> _LatticeAxis | None:
    """The evenly spaced axis on which all `(n,)` values lie, up to rounding, or `None`."""
    values, inverse = np.unique(coordinate, return_inverse=True)
    was_float32 = np.array_equal(values, values.astype(np.float32))
    relative_rounding = 2**-22 if was_float32 else 2**-44
    rounding = relative_rounding * np.abs(values).max()

    gaps = np.diff(values)
    negligible_gap = 0 if was_float32 else rounding
    true_gaps = gaps[gaps > negligible_gap]
    if not len(true_gaps):
        return _LatticeAxis(1.0, np.zeros(len(coordinate), np.int64))
    rough_spacing = true_gaps[true_gaps < 1.5 * true_gaps.min()].mean()  # from the gaps of a single cell
    extent = np.ptp(values)
    if extent > _EMPTIEST * len(coordinate) * rough_spacing:
        return None

    cells = np.concatenate([[0], np.rint(gaps / rough_spacing).cumsum()])
    spacing = extent / cells[-1]
    largest_error = np.abs(values - values[0] - spacing * cells).max()
    if largest_error > min(rounding, spacing / 20):
        return None
    return _LatticeAxis(float(spacing), cells.astype(np.int64)[inverse])
