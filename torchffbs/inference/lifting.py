"""A model with any linear observation, as a plain one with more states. In a *plain* model each value observes one.

A value that is a sum of states, or that shares noise with others, gets a state of its own, `z = H x + u`, and
observes that. `u` holds the shared noise and a part of the value's own, which keeps `z` apart from `x`. These states
lie in *slots* at the ends of the hierarchy's leaves. No later state depends on them, so each step may use them anew.
A *sensor* is an `H` with a shared noise, which several steps may have in common.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchffbs.base.arrays import constant
from torchffbs.geometry.hierarchy import Hierarchy, layout_of
from torchffbs.geometry.layout import Layout
from torchffbs.geometry.widening import assign_slots, best_leaves, slots_needed, widened
from torchffbs.models.covariances import Covariance, MatrixCovariance
from torchffbs.models.lifted import LiftedCovariance, lifted_evolution
from torchffbs.models.matrices import Matrix, summed
from torchffbs.models.series import Series, Term
from torchffbs.models.state_space import Terms

_IDLE_VARIANCE = 1.0  # of a slot that holds no sum; any positive number would do
_UNOBSERVED_NOISE = 2.0  # of a state that no value observes; it stays positive when an idle variance is taken off


class Lifted(NamedTuple):
    """A plain model, in which each value observes one state, and its data."""

    terms: Terms
    y: Tensor  # (*batch, T, states)
    hierarchy: Hierarchy
    slots: int  # of each leaf
    places: np.ndarray | None  # step * states + state, of each value that may be observed; None for all in turn


class _Sensor(NamedTuple):
    """How the steps that share an `H` and a shared noise observe. Values that none of them has are left out."""

    steps: list[int]
    matrix: Matrix  # H, sparse
    shared_noise: MatrixCovariance | None
    direct_states: np.ndarray  # (m,): the state of x that each value observes as it is, or -1
    summed_values: np.ndarray  # the values that need a state of their own
    leaves: np.ndarray  # for each of those, the leaf that holds most of its sum
    moved_noise: Tensor  # (*batch, sums): the part of their own noise variance that goes into u


@dataclasses.dataclass(frozen=True, eq=False)
class _PlacedSensor:
    """A sensor whose sums have their slots."""

    states: np.ndarray  # (m,): the state of (x, z) that each value observes, or -1
    sums: Matrix  # the rows of H that give z, one for each slot
    moved_noise: Tensor  # (*batch, slots of all leaves): the values' own part of the variance of u
    noise_covariance: MatrixCovariance  # of u


def lift(terms: Terms, y: Tensor, hierarchy: Hierarchy) -> Lifted:
    """The plain form of a checked model and its data. `hierarchy` is of its locations, or of its states."""
    hierarchy = widened(hierarchy, terms.size // len(hierarchy))
    if terms.coefficients is not None:
        y = y - terms.regression().nan_to_num(0.0).to(y.device)
        terms = dataclasses.replace(terms, covariates=None, coefficients=None)
    if terms.observation is None:
        return Lifted(terms, y, hierarchy, slots=0, places=None)

    layout = layout_of(hierarchy)
    sensors = _sensors(terms, y, layout)
    slots = max(slots_needed(layout, sensor.leaves) for sensor in sensors)
    size = layout.size + layout.leaves * slots
    placed_at: dict[int, _PlacedSensor] = {}
    for sensor in sensors:
        placed_at.update(dict.fromkeys(sensor.steps, _place(sensor, layout, slots)))
    by_step = [placed_at[step] for step in range(y.shape[-2])]

    states = np.stack([placed.states for placed in by_step])
    index = constant(np.where(states < 0, size, states), y.device)
    if slots:
        terms = _with_sums(terms, by_step if len(sensors) > 1 else by_step[:1], size)
    noise = _on_states(terms.noise.double(), index, size, _UNOBSERVED_NOISE)
    noise = noise - pad(torch.stack([placed.moved_noise for placed in by_step], -2), (layout.size, 0))
    covariates = terms.covariates
    if covariates is not None:
        covariates = _on_states(covariates.movedim(-1, 0), index, size, 0.0).movedim(0, -1)

    places = (states + size * np.arange(len(by_step))[:, None])[states >= 0]
    return Lifted(
        terms=dataclasses.replace(terms, noise=noise, covariates=covariates, observation=None, shared_noise=None),
        y=_on_states(y, index, size, math.nan),
        hierarchy=widened(hierarchy, 1, slots),
        slots=slots,
        places=places if len(places) else None,
    )


def _on_states(values: Tensor, index: Tensor, size: int, filler: float) -> Tensor:
    """`(*batch, T or 1, m or 1)` values as `(*batch, T, size)`, with `filler` for the states that get none.

    The `(T, m)` `index` has each value's state, or `size` for a value that is to be dropped.
    """
    values = values.expand(*values.shape[:-2], *index.shape)
    filled = values.new_full((*values.shape[:-1], size + 1), filler)
    return filled.scatter(-1, index.expand_as(values), values)[..., :size]


def _sensors(terms: Terms, y: Tensor, layout: Layout) -> list[_Sensor]:
    """One sensor for each distinct pair of an `H` and a shared noise."""
    assert terms.observation is not None
    steps_of: dict[tuple[Matrix, MatrixCovariance | None], list[int]] = {}
    for step in range(y.shape[-2]):
        shared_noise = None if terms.shared_noise is None else terms.shared_noise[step]
        steps_of.setdefault((terms.observation[step], shared_noise), []).append(step)
    return [
        _sensor(terms, y, layout, steps=steps, matrix=matrix, shared_noise=shared_noise)
        for (matrix, shared_noise), steps in steps_of.items()
    ]


def _sensor(
    terms: Terms, y: Tensor, layout: Layout, *, steps: list[int], matrix: Matrix, shared_noise: MatrixCovariance | None
) -> _Sensor:
    """Sort the values of some steps into those that observe one state, and those that need a state of their own."""
    assert matrix.indices is not None
    outputs = y.shape[-1]
    rows, states = matrix.indices
    weights = matrix.values.detach().reshape(math.prod(matrix.batch_shape), -1).cpu().numpy()
    is_observed_at = ~y[..., steps, :].isnan().reshape(-1, len(steps), outputs).all(0)  # by any batch entry
    is_observed = is_observed_at.any(0).cpu().numpy()

    direct_states = _direct_states(matrix, weights, shared_noise, is_observed)
    summed_values = np.flatnonzero(is_observed & (direct_states < 0))
    in_sums = np.isin(rows, summed_values)
    leaves = best_leaves(layout, terms.fields, rows[in_sums], states[in_sums], np.abs(weights[:, in_sums]).max(0))

    # Any part of the noise gives the same result, so this one needs no gradient.
    noise = terms.noise.detach().double().expand(*terms.noise.shape[:-2], y.shape[-2], outputs)[..., steps, :]
    least_noise = noise.where((noise > 0) & is_observed_at, math.inf).amin(-2)
    moved_noise = least_noise[..., constant(summed_values, y.device)] / 2
    return _Sensor(
        steps=steps,
        matrix=matrix,
        shared_noise=shared_noise,
        direct_states=direct_states,
        summed_values=summed_values,
        leaves=np.pad(leaves, (0, outputs - len(leaves)))[summed_values],
        moved_noise=moved_noise.nan_to_num(posinf=_IDLE_VARIANCE),
    )


def _direct_states(
    matrix: Matrix, weights: np.ndarray, shared_noise: MatrixCovariance | None, is_observed: np.ndarray
) -> np.ndarray:
    """For each of the `m` values, the state that it observes as it is, or -1.

    Such a value shares no noise, and its row of `H` is a single 1 that needs no gradient. A state takes only the first.

    Args:
        matrix: The sparse `H`.
        weights: Its `(batch entries, nnz)` entries.
        shared_noise: The sparse covariance of the shared noise, if any.
        is_observed: `(m,)`: which values are ever observed.
    """
    assert matrix.indices is not None
    rows, states = matrix.indices
    direct_states = np.full(len(is_observed), -1)
    if matrix.values.requires_grad:
        return direct_states
    is_direct = is_observed & (np.bincount(rows, minlength=len(is_observed)) == 1)
    is_direct[rows[(weights != 1).any(0)]] = False
    if shared_noise is not None:
        assert shared_noise.matrix.indices is not None
        is_direct[shared_noise.matrix.indices[0]] = False
    entries = is_direct[rows]
    distinct_states, first = np.unique(states[entries], return_index=True)
    direct_states[rows[entries][first]] = distinct_states
    return direct_states


def _place(sensor: _Sensor, layout: Layout, slots: int) -> _PlacedSensor:
    """Give each of a sensor's sums one of the `slots` of a leaf."""
    assert sensor.matrix.indices is not None
    all_slots = layout.leaves * slots
    device = sensor.moved_noise.device
    slot_of_value = np.full(len(sensor.direct_states), -1)
    slot_of_value[sensor.summed_values] = assign_slots(layout, sensor.leaves, slots)
    slot_of_sum = slot_of_value[sensor.summed_values]

    states = sensor.direct_states.copy()
    states[sensor.summed_values] = layout.size + slot_of_sum
    rows, columns = sensor.matrix.indices
    sums = _renumbered(sensor.matrix, slot_of_value[rows], columns, layout.size)

    moved_noise = sensor.moved_noise.new_full((*sensor.moved_noise.shape[:-1], all_slots), _IDLE_VARIANCE)
    moved_noise.index_copy_(-1, constant(slot_of_sum, device), sensor.moved_noise)
    covariance = Matrix(np.tile(np.arange(all_slots), (2, 1)), moved_noise, all_slots)
    if sensor.shared_noise is not None:
        rows, columns = slot_of_value[sensor.shared_noise.matrix.indices]
        covariance = covariance.plus(_renumbered(sensor.shared_noise.matrix, rows, columns, all_slots))
    return _PlacedSensor(states, sums, moved_noise, MatrixCovariance(covariance, device, "noise_covariance"))


def _renumbered(matrix: Matrix, rows: np.ndarray, columns: np.ndarray, n: int) -> Matrix:
    """A sparse matrix with each entry at a new row and column, and without those for which either is negative."""
    kept = np.flatnonzero((rows >= 0) & (columns >= 0))
    indices = np.stack([rows[kept], columns[kept]])
    return summed(indices, matrix.values[..., constant(kept, matrix.values.device)], n)


def _with_sums(terms: Terms, sensors: list[_PlacedSensor], size: int) -> Terms:
    """The model with the prior of all `size` states `(x, z)`. `sensors` has an entry for each step, or one for all."""
    n = terms.size

    def lift_evolution(matrix: Matrix, sensor: _PlacedSensor) -> Matrix:
        return lifted_evolution(matrix, sensor.sums, size)

    def lift_covariance(covariance: Covariance, sensor: _PlacedSensor) -> Covariance:
        return LiftedCovariance(covariance, sensor.sums, sensor.noise_covariance)

    forcing = terms.forcing.double().expand(*terms.forcing.shape[:-1], n)
    forcing_of_sums = _forcing_of_sums(forcing, sensors, size - n)
    no_sums = Matrix(np.zeros((2, 0), np.int64), forcing.new_zeros(0), n)  # nothing observes x_0
    return dataclasses.replace(
        terms,
        evolution=_lifted_series(terms.evolution, sensors, lift_evolution),
        initial=LiftedCovariance(terms.initial, no_sums, sensors[0].noise_covariance),
        innovation=_lifted_series(terms.innovation, sensors, lift_covariance),
        forcing=torch.cat([forcing.expand(*forcing_of_sums.shape[:-1], n), forcing_of_sums], -1),
        initial_mean=pad(terms.initial_mean.expand(*terms.initial_mean.shape[:-1], n), (0, size - n)),
    )


def _forcing_of_sums(forcing: Tensor, sensors: list[_PlacedSensor], all_slots: int) -> Tensor:
    """The `(*batch, T or 1, all_slots)` forcing of `z`, from the `(*batch, T or 1, n)` forcing of `x`."""
    parts = [forcing]
    if len(sensors) > 1:
        for_each_step = forcing.expand(*forcing.shape[:-2], len(sensors), -1)
        parts = list(for_each_step.split(1, -2))
    of_sums = [sensor.sums.times(part.mT, all_slots).mT for sensor, part in zip(sensors, parts, strict=True)]
    return torch.cat(torch.broadcast_tensors(*of_sums), -2)


def _lifted_series(
    series: Series[Term], sensors: list[_PlacedSensor], lift_term: Callable[[Term, _PlacedSensor], Term]
) -> Series[Term]:
    """Each step's term, lifted with that step's sensor. Steps that share both share the result, and so a span."""
    count = max(len(series.entries), len(sensors))
    lift_once = functools.cache(lift_term)
    entries = [lift_once(series[step], sensors[step % len(sensors)]) for step in range(count)]
    return Series(series.name, entries, varies=series.varies or count > 1)
