"""Evolution matrices for advection and diffusion on a grid."""

import itertools
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import (
    ArrayLike,
    Shape,
    as_real,
    broadcast_batches,
    require_count,
    require_finite,
    require_positive,
    wants_gradient,
)
from torchffbs.base.entry_points import entry_point
from torchffbs.errors import InputError

PerAxis = ArrayLike | Sequence[ArrayLike]
_MOST_EXCHANGED = 0.5  # the share of a cell that one sub-step may swap: above it, the finest wave flips sign


class _Entries(NamedTuple):
    """A block-diagonal matrix with one block for each batch entry. Repeated entries add."""

    rows: Tensor
    columns: Tensor
    values: Tensor


class _Grid:
    """The modelled cells of every batch entry, as states numbered in order."""

    def __init__(self, mask: Tensor, batch: Shape, periodic: list[bool]) -> None:
        self.shape, self.periodic = tuple(mask.shape), periodic
        self._wet = mask.expand(*batch, *self.shape).reshape(-1, *self.shape)
        self._entry, *self.cells = self._wet.nonzero().unbind(1)
        self.states = torch.arange(len(self._entry), device=mask.device)
        self._numbers = torch.full_like(self._wet, -1, dtype=torch.long).masked_scatter(self._wet, self.states)
        self._whole, self.entries_in_batch = (*batch, *self.shape), len(self._wet)

    def sample(self, field: Tensor) -> Tensor:
        """A field's value at each state."""
        return field.to(self.states.device, torch.float64).expand(self._whole).reshape(self._wet.shape)[self._wet]

    def state_at(self, cells: Sequence[Tensor]) -> Tensor:
        """The state in each of these cells, or -1 beyond the edge and in masked cells."""
        inside = torch.ones_like(self.states, dtype=torch.bool)
        for index, size, wraps in zip(cells, self.shape, self.periodic, strict=True):
            if not wraps:
                inside &= (index >= 0) & (index < size)
        wrapped = [index % size for index, size in zip(cells, self.shape, strict=True)]
        return torch.where(inside, self._numbers[(self._entry, *wrapped)], -1)

    def neighbours(self, axis: int, side: int) -> Tensor:
        """The next state along an axis, or -1."""
        return self.state_at([index + side * (other == axis) for other, index in enumerate(self.cells)])

    def entries(self, stencil: list[tuple[Tensor, Tensor]]) -> _Entries:
        """A matrix from `(columns, values)` for every row; zeros are left out unless they have a gradient."""
        columns, values = (torch.cat(part) for part in zip(*stencil, strict=True))
        kept = (columns >= 0) & ((values != 0) | wants_gradient(values))
        return _Entries(self.states.repeat(len(stencil))[kept], columns[kept], values[kept])


@entry_point
def advection_diffusion(
    shape: Sequence[int],
    *,
    velocity: PerAxis = 0.0,
    diffusion: ArrayLike = 0.0,
    spacing: PerAxis = 1.0,
    time_step: float = 1.0,
    mask: ArrayLike | None = None,
    periodic: bool | Sequence[bool] = False,
    scheme: Literal["stable", "centred"] = "stable",
) -> Tensor:
    """One time step of `dx/dt = diffusion * laplacian(x) - velocity . grad(x)`; differentiable.

    Each coefficient is a number, or a field that broadcasts against `(*batch, *shape)`.

    Args:
        shape: The grid. States are its cells in row-major order, as in `grid_locations`, less those masked.
        velocity: A number, or one coefficient for each axis, along the first axis of a tensor or in a list.
        diffusion: A coefficient, not negative.
        spacing: The distance between neighbours, given as `velocity` is.
        time_step: The step's length.
        mask: `shape`; non-zero on the cells to model.
        periodic: Whether the axes wrap round.
        scheme: `"stable"` follows the flow back, interpolates, and diffuses in sub-steps. Its rows are
            non-negative and sum to 1 at any speed, and nothing crosses an edge or a masked cell. `"centred"`
            is the paper's forward Euler step with zero beyond the edge; it can amplify waves.

    Returns:
        `(*batch, n, n)` sparse COO, float64.
    """
    sizes = tuple(require_count(size, "An entry of shape") for size in shape)
    if scheme not in ("stable", "centred"):
        raise InputError(f"scheme is {scheme!r}; it must be 'stable' or 'centred'.")
    speeds, steps = _per_axis(velocity, "velocity", len(sizes)), _per_axis(spacing, "spacing", len(sizes))
    spread = as_real(diffusion, "diffusion")
    fields = {"diffusion": spread} | {f"velocity[{axis}]": speed for axis, speed in enumerate(speeds)}
    fields |= {f"spacing[{axis}]": step for axis, step in enumerate(steps)}
    whole = broadcast_batches({"shape": sizes} | {name: tuple(field.shape) for name, field in fields.items()})
    batch = whole[: -len(sizes)]
    wet = np.ones(sizes) if mask is None else mask
    wet = as_real(wet, "mask").nan_to_num(0.0) != 0
    if wet.shape != sizes or whole[len(batch) :] != sizes or not wet.any():
        raise InputError(f"mask and the coefficients must fit the shape {sizes}, and mask must keep a cell.")
    device = max((tensor.device for tensor in (wet, *fields.values())), key=lambda device: device.type != "cpu")
    wraps = [bool(periodic)] * len(sizes) if isinstance(periodic, bool | np.bool_) else [bool(w) for w in periodic]
    if len(wraps) != len(sizes):
        raise InputError(f"periodic has {len(wraps)} entries; it must be a bool, or {len(sizes)} of them.")

    grid = _Grid(wet.to(device), batch, wraps)
    spread, speeds, steps = grid.sample(spread), [*map(grid.sample, speeds)], [*map(grid.sample, steps)]
    require_positive(as_real(time_step, "time_step"), "time_step")
    require_positive(spread, "diffusion", or_zero=True)
    require_positive(torch.stack(steps), "spacing")
    require_finite(torch.stack(speeds), "velocity")
    moves = [speed * time_step / step for speed, step in zip(speeds, steps, strict=True)]  # in cells
    rates = [spread * time_step / step**2 for step in steps]
    if scheme == "centred":
        rows, columns, values = _centred(grid, moves, rates)
    else:
        rows, columns, values = _compose(_diffuse(grid, rates), _advect(grid, moves), len(grid.states))
    n = len(grid.states) // math.prod(batch)
    entry = torch.unravel_index(rows // n, batch) if batch else ()
    indices = torch.stack([*entry, rows % n, columns % n])
    return torch.sparse_coo_tensor(indices, values, (*batch, n, n), device=device, check_invariants=False).coalesce()


def _per_axis(value: PerAxis, name: str, axes: int) -> list[Tensor]:
    parts = value if isinstance(value, list | tuple) else as_real(value, name)
    if isinstance(parts, Tensor) and parts.ndim == 0:
        return [parts] * axes
    if len(parts) != axes:
        raise InputError(f"{name} has {len(parts)} entries; it must be a number, or have one for each of {axes} axes.")
    return [as_real(part, name) for part in parts]


def _centred(grid: _Grid, moves: list[Tensor], rates: list[Tensor]) -> _Entries:
    stencil = [(grid.states, 1 - 2 * torch.stack(rates).sum(0))]
    for (axis, move), side in itertools.product(enumerate(moves), (-1, 1)):
        stencil.append((grid.neighbours(axis, side), rates[axis] - side * move / 2))
    return grid.entries(stencil)


def _diffuse(grid: _Grid, rates: list[Tensor]) -> _Entries:
    """Explicit sub-steps with closed edges, composed by squaring."""
    exchanged = 2 * torch.stack(rates).detach().sum(0).view(grid.entries_in_batch, -1)
    halvings = (exchanged.amax(1, keepdim=True) / _MOST_EXCHANGED).clamp_min(1).log2().ceil()
    halvings = halvings.expand_as(exchanged).flatten()  # each batch entry's own
    stencil = []
    for (axis, rate), side in itertools.product(enumerate(rates), (-1, 1)):
        neighbours = grid.neighbours(axis, side)
        stencil.append((neighbours, rate / 2**halvings * (neighbours >= 0)))
    step = grid.entries([*stencil, (grid.states, 1 - torch.stack([share for _, share in stencil]).sum(0))])
    for done in range(int(halvings.max())):
        going, resting = halvings[step.rows] > done, grid.states[halvings <= done]
        identity = (resting, resting, torch.ones_like(resting, dtype=torch.float64))
        again = _Entries(*(torch.cat([part[going], rest]) for part, rest in zip(step, identity, strict=True)))
        step = _compose(step, again, len(grid.states))
    return step


def _advect(grid: _Grid, moves: list[Tensor]) -> _Entries:
    """Each cell takes the value interpolated where its flow came from."""
    # Go back less than a cell at a time, one axis after the other, and stop short of a wall.
    limits = [math.inf if wraps else size for size, wraps in zip(grid.shape, grid.periodic, strict=True)]
    moves = [move.clamp(-limit, limit) for move, limit in zip(moves, limits, strict=True)]
    moves = [
        move.fmod(size) if wraps else move for move, size, wraps in zip(moves, grid.shape, grid.periodic, strict=True)
    ]
    counts = torch.stack(moves).detach().abs().amax(0).floor() + 1
    origin, nearest = [index.double() for index in grid.cells], list(grid.cells)
    for done, (axis, move) in itertools.product(range(int(counts.max())), enumerate(moves)):
        moved = origin[axis] - move / counts * (done < counts)
        cell = (moved + 0.5).floor().long()
        is_open = grid.state_at([*nearest[:axis], cell, *nearest[axis + 1 :]]) >= 0
        origin[axis] = torch.where(is_open, moved, nearest[axis].double())
        nearest[axis] = torch.where(is_open, cell, nearest[axis])

    offsets = [position - cell for position, cell in zip(origin, nearest, strict=True)]
    sides = [torch.where(offset > 0, 1, -1) for offset in offsets]
    reached: dict[tuple[int, ...], Tensor] = {}
    stencil = []
    for corner in itertools.product((0, 1), repeat=len(moves)):
        states = grid.state_at([cell + far * side for cell, far, side in zip(nearest, corner, sides, strict=True)])
        # A corner counts only if open cells join it to the nearest one, so nothing slips through a diagonal wall.
        ways = [reached[(*corner[:axis], 0, *corner[axis + 1 :])] for axis, far in enumerate(corner) if far]
        reached[corner] = (states >= 0) & (torch.stack(ways).any(0) if ways else True)
        shares = [o * s if far else 1 - o * s for o, s, far in zip(offsets, sides, corner, strict=True)]
        stencil.append((torch.where(reached[corner], states, -1), math.prod(shares, start=reached[corner].double())))
    total = torch.stack([weight for _, weight in stencil]).sum(0)
    return grid.entries([(states, weight / total) for states, weight in stencil])


def _compose(first: _Entries, second: _Entries, size: int) -> _Entries:
    """The matrix product. Unlike torch's sparse one, it keeps the zeros that have gradients."""
    order, lengths = second.rows.argsort(stable=True), torch.bincount(second.rows, minlength=size)
    counts = lengths[first.columns]
    left = torch.repeat_interleave(counts)
    shift = (lengths.cumsum(0) - lengths)[first.columns] - (counts.cumsum(0) - counts)
    right = order[torch.arange(len(left), device=left.device) + shift[left]]
    keys, slots = torch.unique(first.rows[left] * size + second.columns[right], return_inverse=True)
    values = first.values.new_zeros(len(keys)).index_add(0, slots, first.values[left] * second.values[right])
    return _Entries(keys // size, keys % size, values)
