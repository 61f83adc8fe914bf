"""Cells without data beyond the edges where a current enters the grid.

Water that flows in is new, and yet correlated with the cells beside it. It is both if the fields start far enough
upstream. Masked cells stay walls, so nothing flows in over a coast.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchffbs.files.coordinates.places import Grid
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.model import Model

_FORGOTTEN = 0.05  # the share of the fields' variance that may have come from beyond the added cells
# These cap the cost: an edge moves by at most this share of its axis, or by so many cells if that is more.
_MOST_OF_AN_AXIS = 0.5
_CELLS_ON_ANY_AXIS = 32


class WithInflow(NamedTuple):
    """The `N` places that are solved for, with each of `k` variables' `domains`.

    `inside` has the numbers among them of the data's `n` places, or is `None` if no cell was added.
    """

    domains: Sequence[Domain]
    inside: np.ndarray | None = None

    @property
    def size(self) -> int:
        """`N`."""
        return len(self.domains[0].locations)

    def spread(self, values: Tensor, axis: int, fill: float = 0.0) -> Tensor:
        """Values with `k n` entries along an axis, as `k N` entries that have `fill` in the added cells."""
        if self.inside is None:
            return values
        entries = (self.size * np.arange(len(self.domains))[:, None] + self.inside).ravel()
        shape = list(values.shape)
        shape[axis] = len(self.domains) * self.size
        return values.new_full(shape, fill).index_copy_(axis, torch.from_numpy(entries).to(values.device), values)

    def of_each(self, states: Tensor, axis: int) -> list[Tensor]:
        """The sum of each variable's fields at the data's places, from the states along an axis."""
        sums = states.split(self.size, dim=axis)[: len(self.domains)]
        if self.inside is None:
            return list(sums)
        return [each.index_select(axis, torch.from_numpy(self.inside).to(each.device)) for each in sums]


def with_inflow(model: JointModel, domains: Sequence[Domain], steps: int) -> WithInflow:
    """The domains with the cells that their water comes from in a record of so many steps."""
    if not model.moves:
        return WithInflow(domains)
    domain = domains[0]
    inside = np.arange(len(domain.locations))
    for axis in (0, 1):
        drifts = [_cells_travelled(each, domains[0], axis, steps) for each in model.variables]
        for side in (-1, 1):
            count = math.ceil(max(-side * drift for drift in drifts))
            if count > 0:
                domain, positions = _extended(domain, axis, side, count)
                inside = positions[inside]
    if len(inside) == len(domain.locations):
        return WithInflow(domains)
    return WithInflow([domain] * len(domains), inside)


def _cells_travelled(model: Model, domain: Domain, axis: int, steps: int) -> float:
    """How far, and which way, the current carries the fields along an axis before they are forgotten."""
    assert domain.grid is not None
    if domain.grid.periodic[axis]:
        return 0.0
    ages = np.arange(1, steps + 1)
    variances = [float(field.variances_after(steps)[0]) for field in model.components]
    left = np.average([field.persistence ** (2 * ages) for field in model.components], axis=0, weights=variances)
    remembered = min(steps, 1 + int(np.sum(left > _FORGOTTEN)))
    velocity = (model.transport.velocity_y, model.transport.velocity_x)[axis]
    most = max(_MOST_OF_AN_AXIS * domain.grid.shape[axis], _CELLS_ON_ANY_AXIS)
    return float(np.clip(remembered * velocity / domain.cell_size(axis), -most, most))


def _extended(domain: Domain, axis: int, side: int, count: int) -> tuple[Domain, np.ndarray]:
    """The domain with `count` more cells beyond each on one edge of its lattice, and the new numbers of its places.

    The edge is the first, for a `side` of -1, or the last, for 1, along the rows (`axis` 0) or the columns.
    """
    grid = domain.grid
    assert grid is not None
    numbers = np.full(grid.shape, -1)
    numbers.flat[grid.cells] = range(len(grid.cells))
    outward = np.moveaxis(numbers, axis, 0)[::side]
    is_open = outward[-1] >= 0
    are_neighbours = (outward[1:] >= 0) & (outward[:-1] >= 0)
    if not is_open.any() or not are_neighbours.any():
        return domain, np.arange(len(grid.cells))
    edge = outward[-1, is_open]
    added = _beyond(domain, edge, inner=outward[:-1][are_neighbours], outer=outward[1:][are_neighbours], count=count)

    widths = [(0, 0), (0, 0)]
    widths[axis] = (count, 0) if side < 0 else (0, count)
    numbers = np.pad(numbers, widths, constant_values=-1)
    new_numbers = len(grid.cells) + np.arange(count * len(edge)).reshape(count, len(edge))
    is_new_place = ~np.isnan(added).any(axis=2)
    np.moveaxis(numbers, axis, 0)[::side][-count:, is_open] = np.where(is_new_place, new_numbers, -1)

    cells = np.flatnonzero(numbers >= 0)
    order = numbers.flat[cells]
    between_rows, between_columns = (np.pad(np.broadcast_to(step, grid.shape), widths, "edge") for step in grid.spacing)
    wider = Grid((len(numbers), numbers.shape[1]), cells, (between_rows, between_columns), grid.periodic)
    locations = np.concatenate([domain.locations, *added])[order]
    detours = domain.detours
    if detours is not None:  # no land lies between an added cell and the edge
        detours = np.concatenate([detours, np.tile(detours[edge], (count, 1))])[order]
    return replace(domain, locations=locations, grid=wider, detours=detours), np.flatnonzero(order < len(grid.cells))


def _beyond(domain: Domain, edge: np.ndarray, *, inner: np.ndarray, outer: np.ndarray, count: int) -> np.ndarray:
    """`(count, m, d)`: the locations beyond `m` places on an `edge`, by the nearest step from `inner` to `outer`.

    They are NaN where they would fall on the domain itself, as they do beyond a pole.
    """
    locations = domain.locations
    _, nearest = KDTree(locations[outer], balanced_tree=False).query(locations[edge])
    step = locations[outer[nearest]] - locations[inner[nearest]]
    added = locations[edge] + np.arange(1, count + 1)[:, None, None] * step
    if locations.shape[1] == 3:
        added *= np.linalg.norm(locations[0]) / np.linalg.norm(added, axis=2, keepdims=True)
    is_on_the_domain = domain.tree.query(added)[0] < 0.75 * np.linalg.norm(step, axis=1)
    return np.where(is_on_the_domain[..., None], np.nan, added)
