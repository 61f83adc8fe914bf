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


class _SparseEntries(NamedTuple):
    """A block-diagonal matrix with one block for each batch entry. Repeated entries add."""

    rows: Tensor
    columns: Tensor
    values: Tensor


class _StencilPoint(NamedTuple):
    """One entry of every row of a matrix. Both tensors are `(states,)`."""

    columns: Tensor  # -1 where a row has no such entry
    weights: Tensor


class _StateGrid:
    """The modelled cells of every batch entry, as states numbered in order.

    Attributes:
        shape: The cells along each axis.
        periodic: Whether each axis wraps round.
        batch_size: The number of batch entries.
        states: `0, 1, ...`, up to the number of modelled cells in the whole batch.
        cells: For each axis, each state's index along it.
    """

    def __init__(self, mask: Tensor, batch: Shape, periodic: list[bool]) -> None:
        self.shape = tuple(mask.shape)
        self.periodic = periodic
        self._whole_shape = (*batch, *self.shape)
        self._is_modelled = mask.expand(self._whole_shape).reshape(-1, *self.shape)
        self.batch_size = len(self._is_modelled)
        self._batch_entry, *self.cells = self._is_modelled.nonzero().unbind(1)
        self.states = torch.arange(len(self._batch_entry), device=mask.device)
        no_states = torch.full_like(self._is_modelled, -1, dtype=torch.long)
        self._state_of_cell = no_states.masked_scatter(self._is_modelled, self.states)

    def at_states(self, coefficient: Tensor) -> Tensor:
        """The float64 value at each state of a coefficient that broadcasts against `(*batch, *shape)`."""
        on_grid = coefficient.to(self.states.device, torch.float64).expand(self._whole_shape)
        return on_grid.reshape(self._is_modelled.shape)[self._is_modelled]

    def state_at(self, cells: Sequence[Tensor]) -> Tensor:
        """The state in each of these cells, or -1 beyond the edge and in masked cells."""
        is_inside = torch.ones_like(self.states, dtype=torch.bool)
        for index, size, wraps in zip(cells, self.shape, self.periodic, strict=True):
            if not wraps:
                is_inside &= (index >= 0) & (index < size)
        wrapped = [index % size for index, size in zip(cells, self.shape, strict=True)]
        return torch.where(is_inside, self._state_of_cell[(self._batch_entry, *wrapped)], -1)

    def neighbours(self, axis: int, side: int) -> Tensor:
        """Each state's neighbour along an axis, on the `side` -1 or 1; or -1 if it has none."""
        cells = list(self.cells)
        cells[axis] = cells[axis] + side
        return self.state_at(cells)

    def matrix(self, stencil: list[_StencilPoint]) -> _SparseEntries:
        """The matrix of a stencil. Zeros are left out unless they have a gradient."""
        columns = torch.cat([point.columns for point in stencil])
        values = torch.cat([point.weights for point in stencil])
        is_kept = columns >= 0
        if not wants_gradient(values):
            is_kept &= values != 0
        rows = self.states.repeat(len(stencil))[is_kept]
        return _SparseEntries(rows, columns[is_kept], values[is_kept])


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
    velocities = _per_axis(velocity, "velocity", len(sizes))
    spacings = _per_axis(spacing, "spacing", len(sizes))
    diffusion = as_real(diffusion, "diffusion")
    coefficients = {"diffusion": diffusion}
    coefficients |= {f"velocity[{axis}]": value for axis, value in enumerate(velocities)}
    coefficients |= {f"spacing[{axis}]": value for axis, value in enumerate(spacings)}
    grid, batch = _checked_grid(sizes, coefficients, mask, periodic)

    diffusion = grid.at_states(diffusion)
    velocities = [grid.at_states(value) for value in velocities]
    spacings = [grid.at_states(value) for value in spacings]
    require_positive(as_real(time_step, "time_step"), "time_step")
    require_positive(diffusion, "diffusion", or_zero=True)
    require_positive(torch.stack(spacings), "spacing")
    require_finite(torch.stack(velocities), "velocity")

    # For each axis: the cells that the flow moves in a step, and the share that diffuses to each neighbour.
    moves = [speed * time_step / distance for speed, distance in zip(velocities, spacings, strict=True)]
    rates = [diffusion * time_step / distance**2 for distance in spacings]
    if scheme == "centred":
        matrix = _centred(grid, moves, rates)
    else:
        matrix = _product(_diffuse(grid, rates), _advect(grid, moves), len(grid.states))
    return _to_batched_coo(matrix, batch, n=len(grid.states) // grid.batch_size)


def _per_axis(value: PerAxis, name: str, axes: int) -> list[Tensor]:
    """A user's coefficient as one tensor for each axis; a single number serves them all."""
    parts = value if isinstance(value, list | tuple) else as_real(value, name)
    if isinstance(parts, Tensor) and parts.ndim == 0:
        return [parts] * axes
    if len(parts) != axes:
        raise InputError(f"{name} has {len(parts)} entries; it must be a number, or have one for each of {axes} axes.")
    return [as_real(part, name) for part in parts]


def _checked_grid(
    sizes: Shape, coefficients: dict[str, Tensor], mask: ArrayLike | None, periodic: bool | Sequence[bool]
) -> tuple[_StateGrid, Shape]:
    """The grid of states and the batch shape, if the mask, the named coefficients and `periodic` fit these sizes."""
    shapes = {name: tuple(value.shape) for name, value in coefficients.items()}
    whole_shape = broadcast_batches({"shape": sizes} | shapes)
    batch = whole_shape[: -len(sizes)]
    if mask is None:
        mask = np.ones(sizes)
    is_modelled = as_real(mask, "mask").nan_to_num(0.0) != 0
    if is_modelled.shape != sizes or whole_shape[len(batch) :] != sizes or not is_modelled.any():
        raise InputError(f"mask and the coefficients must fit the shape {sizes}, and mask must keep a cell.")

    if isinstance(periodic, bool | np.bool_):
        periodic = [periodic] * len(sizes)
    wraps = [bool(entry) for entry in periodic]
    if len(wraps) != len(sizes):
        raise InputError(f"periodic has {len(wraps)} entries; it must be a bool, or {len(sizes)} of them.")

    # Plain numbers lie on the CPU, so any other device decides.
    devices = [tensor.device for tensor in (is_modelled, *coefficients.values())]
    accelerators = [device for device in devices if device.type != "cpu"]
    device = accelerators[0] if accelerators else devices[0]
    return _StateGrid(is_modelled.to(device), batch, wraps), batch


def _to_batched_coo(matrix: _SparseEntries, batch: Shape, n: int) -> Tensor:
    """The diagonal blocks of a matrix as a `(*batch, n, n)` sparse COO tensor."""
    batch_indices = torch.unravel_index(matrix.rows // n, batch) if batch else ()
    indices = torch.stack([*batch_indices, matrix.rows % n, matrix.columns % n])
    size = (*batch, n, n)
    tensor = torch.sparse_coo_tensor(indices, matrix.values, size, device=indices.device, check_invariants=False)
    return tensor.coalesce()


def _centred(grid: _StateGrid, moves: list[Tensor], rates: list[Tensor]) -> _SparseEntries:
    """The paper's forward Euler step with centred differences."""
    stencil = [_StencilPoint(grid.states, 1 - 2 * torch.stack(rates).sum(0))]
    for axis, (move, rate) in enumerate(zip(moves, rates, strict=True)):
        for side in (-1, 1):
            stencil.append(_StencilPoint(grid.neighbours(axis, side), rate - side * move / 2))
    return grid.matrix(stencil)


def _diffuse(grid: _StateGrid, rates: list[Tensor]) -> _SparseEntries:
    """The matrix of diffusion: explicit sub-steps with closed edges, composed by squaring."""
    halvings = _halvings(grid, rates)
    stencil = []
    for axis, rate in enumerate(rates):
        for side in (-1, 1):
            neighbours = grid.neighbours(axis, side)
            is_open = neighbours >= 0
            stencil.append(_StencilPoint(neighbours, rate / 2**halvings * is_open))
    exchanged = torch.stack([point.weights for point in stencil]).sum(0)
    stencil.append(_StencilPoint(grid.states, 1 - exchanged))
    step = grid.matrix(stencil)

    for squarings in range(int(halvings.max())):
        # A batch entry that has had all its squarings is multiplied by the identity instead.
        is_squared = halvings[step.rows] > squarings
        finished = grid.states[halvings <= squarings]
        factor = _SparseEntries(
            rows=torch.cat([step.rows[is_squared], finished]),
            columns=torch.cat([step.columns[is_squared], finished]),
            values=torch.cat([step.values[is_squared], torch.ones_like(finished, dtype=torch.float64)]),
        )
        step = _product(step, factor, len(grid.states))
    return step


def _halvings(grid: _StateGrid, rates: list[Tensor]) -> Tensor:
    """For each state, how often its batch entry's step must be halved before no cell exchanges too much."""
    exchanged = 2 * torch.stack(rates).detach().sum(0).view(grid.batch_size, -1)
    sub_steps = (exchanged.amax(1, keepdim=True) / _MOST_EXCHANGED).clamp_min(1)
    return sub_steps.log2().ceil().expand_as(exchanged).flatten()


def _advect(grid: _StateGrid, moves: list[Tensor]) -> _SparseEntries:
    """The matrix of advection: each cell takes the value interpolated where its flow came from."""
    origins, nearest = _trace_back(grid, moves)
    return grid.matrix(_interpolation_stencil(grid, origins, nearest))


def _trace_back(grid: _StateGrid, moves: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Along each axis, the position that each state's flow came from, and the index of the cell nearest to it.

    The path goes back less than a cell at a time, one axis after the other, and stops short of a wall.
    """
    # No move needs to be longer than its axis.
    moves = [
        move.fmod(size) if wraps else move.clamp(-size, size)
        for move, size, wraps in zip(moves, grid.shape, grid.periodic, strict=True)
    ]
    sub_steps = torch.stack(moves).detach().abs().amax(0).floor() + 1
    origins = [index.double() for index in grid.cells]
    nearest = list(grid.cells)
    for sub_step in range(int(sub_steps.max())):
        is_moving = sub_step < sub_steps
        for axis, move in enumerate(moves):
            position = origins[axis] - move / sub_steps * is_moving
            cells = list(nearest)
            cells[axis] = (position + 0.5).floor().long()
            is_open = grid.state_at(cells) >= 0
            origins[axis] = torch.where(is_open, position, nearest[axis].double())
            nearest[axis] = torch.where(is_open, cells[axis], nearest[axis])
    return origins, nearest


def _interpolation_stencil(grid: _StateGrid, origins: list[Tensor], nearest: list[Tensor]) -> list[_StencilPoint]:
    """Multilinear interpolation at the origins, from the corners of the box of cells around each.

    A corner is a 0 or a 1 for each axis: the nearest cell's index, or the next one on the origin's side.
    """
    offsets = [position - cell for position, cell in zip(origins, nearest, strict=True)]
    sides = [torch.where(offset > 0, 1, -1) for offset in offsets]
    is_reached: dict[tuple[int, ...], Tensor] = {}
    stencil = []
    for corner in itertools.product((0, 1), repeat=len(origins)):
        cells = list(nearest)
        shares = []
        ways_in = []  # whether each corner that is one step nearer was reached
        for axis, is_far in enumerate(corner):
            distance = offsets[axis] * sides[axis]
            shares.append(distance if is_far else 1 - distance)
            if is_far:
                cells[axis] = nearest[axis] + sides[axis]
                nearer_corner = (*corner[:axis], 0, *corner[axis + 1 :])
                ways_in.append(is_reached[nearer_corner])
        states = grid.state_at(cells)
        # A corner counts only if open cells join it to the nearest one, so nothing slips through a diagonal wall.
        is_joined = states >= 0
        if ways_in:
            is_joined &= torch.stack(ways_in).any(0)
        is_reached[corner] = is_joined
        weights = math.prod(shares, start=is_joined.double())
        stencil.append(_StencilPoint(torch.where(is_joined, states, -1), weights))
    total = torch.stack([point.weights for point in stencil]).sum(0)
    return [_StencilPoint(point.columns, point.weights / total) for point in stencil]


def _product(first: _SparseEntries, second: _SparseEntries, size: int) -> _SparseEntries:
    """The product of two `(size, size)` matrices. Unlike torch's sparse one, it keeps the zeros that have gradients."""
    by_row = second.rows.argsort(stable=True)
    row_lengths = torch.bincount(second.rows, minlength=size)
    row_starts = row_lengths.cumsum(0) - row_lengths

    # Each entry first[i, k] meets every entry second[k, j] of row k, and gives a term of the product's [i, j].
    counts = row_lengths[first.columns]
    shifts = row_starts[first.columns] - (counts.cumsum(0) - counts)
    left = torch.repeat_interleave(counts)  # each term's entry of `first`
    right = by_row[torch.arange(len(left), device=left.device) + shifts[left]]  # and of `second`

    flat_indices, slots = torch.unique(first.rows[left] * size + second.columns[right], return_inverse=True)
    values = first.values.new_zeros(len(flat_indices))
    values = values.index_add(0, slots, first.values[left] * second.values[right])
    return _SparseEntries(flat_indices // size, flat_indices % size, values)
