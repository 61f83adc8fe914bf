"""A model with any linear observation, as a plain one with more states.

A value that is a sum of states, or that shares noise with others, gets a state of its own, `z = H x + u`, and
observes that. `u` holds the shared noise and a part of the value's own, which keeps `z` apart from `x`. These states
lie in slots at the ends of the hierarchy's leaves. No later state depends on them, so each step may use them anew.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import constant
from torchffbs.geometry.hierarchy import Hierarchy, layout_of
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.widening import assign_slots, best_leaves, slots_needed, widened
from torchffbs.models.covariances import Covariance, MatrixCovariance
from torchffbs.models.lifted import LiftedCovariance, lifted_evolution
from torchffbs.models.matrices import Matrix, summed
from torchffbs.models.series import Series
from torchffbs.models.state_space import Terms


class Lifted(NamedTuple):
    """A plain model, in which each value observes one state, and its data."""

    terms: Terms
    y: Tensor
    hierarchy: Hierarchy
    slots: int  # of each leaf
    places: np.ndarray | None  # step * states + state, of each value that may be observed; None for all in turn


class _Sensor:
    """How the steps that share an `H` and a shared noise observe. Values that none of them has are left out."""

    def __init__(
        self, terms: Terms, steps: list[int], y: Tensor, layout: Layout, matrix: Matrix, shared: MatrixCovariance | None
    ) -> None:
        assert matrix.indices is not None
        self.steps, self._matrix, self._shared, m = steps, matrix, shared, y.shape[-1]
        (rows, states), values = (
            matrix.indices,
            matrix.values.detach().reshape(math.prod(matrix.batch_shape), -1).cpu().numpy(),
        )
        seen_at = ~y[..., steps, :].isnan().reshape(-1, len(steps), m).all(0)
        is_seen = seen_at.any(0).cpu().numpy()
        is_direct = is_seen & (np.bincount(rows, minlength=m) == 1) & (not matrix.values.requires_grad)
        is_direct[rows[(values != 1).any(0)]] = False
        if shared is not None:
            is_direct[shared.matrix.indices[0]] = False  # type: ignore[index]
        self.states = np.full(m, -1)  # that each value observes
        taken, first = np.unique(states[is_direct[rows]], return_index=True)
        self.states[rows[is_direct[rows]][first]] = taken
        self._summed = np.flatnonzero(is_seen & (self.states < 0))
        used = np.isin(rows, self._summed)
        leaves = best_leaves(layout, terms.fields, rows[used], states[used], np.abs(values[:, used]).max(0))
        self.leaves = np.pad(leaves, (0, m - len(leaves)))[self._summed]

        # Any part of the noise gives the same result, so this one needs no gradient.
        noise = terms.noise.detach().double().expand(*terms.noise.shape[:-2], y.shape[-2], m)[..., steps, :]
        least = noise.where((noise > 0) & seen_at, math.inf).amin(-2)[..., constant(self._summed, y.device)]
        self.moved_noise = (least / 2).nan_to_num(posinf=1.0)

    def place(self, layout: Layout, slots: int) -> None:
        """Give each sum its state, and set `sums` to `G` and `own` to the covariance of `u`."""
        assert self._matrix.indices is not None
        count, device = layout.leaves * slots, self.moved_noise.device
        slot = np.full(len(self.states), -1)
        slot[self._summed] = assign_slots(layout, self.leaves, slots)
        self.states[self._summed] = layout.size + slot[self._summed]
        self.sums = _renumbered(self._matrix, slot[self._matrix.indices[0]], self._matrix.indices[1], layout.size)
        self.diagonal = self.moved_noise.new_ones(*self.moved_noise.shape[:-1], count)  # for the slots that are idle
        self.diagonal.index_copy_(-1, constant(slot[self._summed], device), self.moved_noise)
        own = Matrix(np.tile(np.arange(count), (2, 1)), self.diagonal, count)
        if self._shared is not None:
            rows, columns = slot[self._shared.matrix.indices]
            own = own.plus(_renumbered(self._shared.matrix, rows, columns, count))
        self.own = MatrixCovariance(own, device, "noise_covariance")


def _renumbered(matrix: Matrix, rows: np.ndarray, columns: np.ndarray, n: int) -> Matrix:
    """A sparse matrix with each entry at a new row and column, and without those for which either is negative."""
    kept = np.flatnonzero((rows >= 0) & (columns >= 0))
    return summed(np.stack([rows[kept], columns[kept]]), matrix.values[..., constant(kept, matrix.values.device)], n)


def lift(terms: Terms, y: Tensor, hierarchy: Hierarchy) -> Lifted:
    """The plain form of a checked model and its data. `hierarchy` is of its locations, or of its states."""
    hierarchy = widened(hierarchy, terms.size // len(hierarchy))
    if terms.coefficients is not None:
        y = y - terms.regression().nan_to_num(0.0).to(y.device)
        terms = dataclasses.replace(terms, covariates=None, coefficients=None)
    if terms.observation is None:
        return Lifted(terms, y, hierarchy, 0, None)

    layout, steps = layout_of(hierarchy), range(y.shape[-2])
    groups: dict[tuple[Matrix, MatrixCovariance | None], list[int]] = {}
    for t in steps:
        groups.setdefault((terms.observation[t], terms.shared_noise[t] if terms.shared_noise else None), []).append(t)
    sensors = [_Sensor(terms, own, y, layout, *key) for key, own in groups.items()]
    slots = max(slots_needed(layout, sensor.leaves) for sensor in sensors)
    size = layout.size + layout.leaves * slots
    for sensor in sensors:
        sensor.place(layout, slots)
    at = [sensor for _, sensor in sorted((t, sensor) for sensor in sensors for t in sensor.steps)]
    states = np.stack([sensor.states for sensor in at])
    index = constant(np.where(states < 0, size, states), y.device)

    def on_states(values: Tensor, filler: float) -> Tensor:
        """`(*batch, T or 1, m or 1)` as `(*batch, T, size)`."""
        values = values.expand(*values.shape[:-2], *index.shape)
        out = values.new_full((*values.shape[:-1], size + 1), filler)
        return out.scatter(-1, index.expand_as(values), values)[..., :size]

    plain = dataclasses.replace(
        _with_sums(terms, at if len(sensors) > 1 else at[:1], size) if slots else terms,
        noise=on_states(terms.noise.double(), 2.0) - _by_step([sensor.diagonal for sensor in at], layout.size),
        covariates=None if terms.covariates is None else on_states(terms.covariates.movedim(-1, 0), 0.0).movedim(0, -1),
        observation=None,
        shared_noise=None,
    )
    places = (states + size * np.arange(len(at))[:, None])[states >= 0]
    return Lifted(plain, on_states(y, math.nan), widened(hierarchy, 1, slots), slots, places if len(places) else None)


def _by_step(of_slots: list[Tensor], before: int) -> Tensor:
    return torch.nn.functional.pad(torch.stack(of_slots, -2), (before, 0))


def _with_sums(terms: Terms, sensors: list[_Sensor], size: int) -> Terms:
    """The prior of `(x, z)`. `sensors` has an entry for each step, or one for all."""
    n, pad = terms.size, torch.nn.functional.pad

    def each(series: Series, change: object) -> Series:
        count, once = max(len(series.entries), len(sensors)), functools.cache(change)  # type: ignore[arg-type,var-annotated]
        entries = [once(series[t], sensors[t % len(sensors)]) for t in range(count)]
        return Series(series.name, entries, series.varies or count > 1)

    def of_covariance(covariance: Covariance, sensor: _Sensor) -> Covariance:
        return LiftedCovariance(covariance, sensor.sums, sensor.own)

    forcing = terms.forcing.double().expand(*terms.forcing.shape[:-1], n)
    parts = forcing.expand(*forcing.shape[:-2], len(sensors), n).split(1, -2) if len(sensors) > 1 else [forcing]
    pushes = [sensor.sums.times(part.mT, size - n).mT for sensor, part in zip(sensors, parts, strict=True)]
    of_sums = torch.cat(torch.broadcast_tensors(*pushes), -2)
    nothing = Matrix(np.zeros((2, 0), np.int64), forcing.new_zeros(0), n)
    return dataclasses.replace(
        terms,
        evolution=each(terms.evolution, lambda matrix, sensor: lifted_evolution(matrix, sensor.sums, size)),
        initial=LiftedCovariance(terms.initial, nothing, sensors[0].own),
        innovation=each(terms.innovation, of_covariance),
        forcing=torch.cat([forcing.expand(*of_sums.shape[:-1], n), of_sums], -1),
        initial_mean=pad(terms.initial_mean.expand(*terms.initial_mean.shape[:-1], n), (0, size - n)),
    )
