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

_EMPTIEST = 64  # cells of the bounding lattice for each location


class Lattice(NamedTuple):
    """The smallest regular grid that holds some locations."""

    shape: Shape
    spacing: tuple[float, ...]
    cells: np.ndarray  # (d, n): each location's index along each axis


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
    axes = torch.meshgrid([torch.arange(size, device=steps.device) for size in sizes], indexing="ij")
    return torch.stack(axes, -1).flatten(0, -2) * steps


def find_lattice(points: np.ndarray) -> Lattice | None:
    """The lattice under `(n, d)` points in up to three dimensions, or `None`.

    Coordinates that float32 holds exactly are taken to be rounded, and are snapped to the lattice.
    """
    axes = [_find_axis(coordinate) for coordinate in points.T] if points.shape[1] <= 3 else [None]
    found = [axis for axis in axes if axis is not None]
    if len(found) < len(axes):
        return None
    cells = np.stack([index for _, index in found])
    shape = tuple(int(size) + 1 for size in cells.max(1))
    if math.prod(shape) > _EMPTIEST * len(points):
        return None
    if len(np.unique(np.ravel_multi_index(tuple(cells), shape))) < len(points):
        return None
    return Lattice(shape, tuple(step for step, _ in found), cells)


def _find_axis(coordinate: np.ndarray) -> tuple[float, np.ndarray] | None:
    values, inverse = np.unique(coordinate, return_inverse=True)
    was_float32 = np.array_equal(values, values.astype(np.float32))
    rounding = (2**-22 if was_float32 else 2**-44) * np.abs(values).max()
    gaps = np.diff(values)
    real = gaps[gaps > (0 if was_float32 else rounding)]
    if not len(real):
        return 1.0, np.zeros(len(coordinate), np.int64)
    unit = real[real < 1.5 * real.min()].mean()
    if np.ptp(values) > _EMPTIEST * len(coordinate) * unit:
        return None
    index = np.concatenate([[0], np.rint(gaps / unit).cumsum()])
    step = np.ptp(values) / index[-1]
    if np.abs(values - values[0] - step * index).max() > min(rounding, step / 20):
        return None
    return float(step), index.astype(np.int64)[inverse]
