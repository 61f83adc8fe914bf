"""The checks that every entry point makes of its model, data, hierarchy and state."""

import dataclasses
import math
from typing import NamedTuple

from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, require_count
from torchffbs.blocks.precision import result_dtype
from torchffbs.errors import InputError
from torchffbs.geometry.hierarchy import Hierarchy, same_pattern
from torchffbs.geometry.widening import widened
from torchffbs.inference.state import FilterState
from torchffbs.models.state_space import StateSpaceModel, Terms


class NoData(NamedTuple):
    """Stands for a `y` in which nothing is observed."""

    like: Tensor  # has the dtype and device that `y` would have
    steps: int


class CheckedCall(NamedTuple):
    """The arguments of an entry point, converted and known to fit together."""

    terms: Terms
    y: Tensor  # (*batch, T, m), with NaN for gaps
    hierarchy: Hierarchy
    result_like: Tensor  # empty, with the dtype and device of the results


def read_call(
    model: StateSpaceModel,
    y: ArrayLike | NoData,
    hierarchy: Hierarchy | None,
    state: FilterState | None = None,
    borrow: bool = False,
    needs_noise: bool = True,
) -> CheckedCall:
    """Check and convert an entry point's arguments.

    Args:
        model: The user's model.
        y: The user's data.
        hierarchy: By default that of `state`, or else one built from the model's locations.
        state: The filter's state to continue from, if any.
        borrow: Whether to spare the copy of each step's `E`, for a call that keeps no terms.
        needs_noise: If not, the model's noise variance is replaced by one, and so may be missing.
    """
    data = y.like if isinstance(y, NoData) else as_real(y, "y")
    terms = Terms.of(model, data.device, borrow)
    if isinstance(y, NoData):
        gap = data.new_full((), math.nan, dtype=result_dtype(data))
        data = gap.expand(require_count(y.steps, "num_steps"), terms.outputs)
    if not needs_noise:
        terms = dataclasses.replace(terms, noise=terms.noise.new_ones(1, 1))
    terms.check_against(data)

    if hierarchy is not None and not isinstance(hierarchy, Hierarchy):
        raise InputError(f"hierarchy is a {type(hierarchy).__name__}; make one with Hierarchy.build(locations).")
    hierarchy = _hierarchy_of_model(terms, hierarchy) if state is None else _hierarchy_of_state(terms, hierarchy, state)
    return CheckedCall(terms, data, hierarchy, result_like=data.new_empty(0, dtype=result_dtype(data)))


def require_state(state: object) -> None:
    """Raise unless `state` is a `FilterState`."""
    if not isinstance(state, FilterState):
        raise InputError(f"state is a {type(state).__name__}; pass the .state of an earlier result.")


def _hierarchy_of_model(terms: Terms, hierarchy: Hierarchy | None) -> Hierarchy:
    """The hierarchy for a call that starts from the model's initial distribution."""
    if hierarchy is None:
        return Hierarchy.build(terms.locations)
    if len(hierarchy) != len(terms.locations):
        raise InputError(
            f"hierarchy has {len(hierarchy)} locations and the model {len(terms.locations)}; "
            "build it from the model's locations."
        )
    return hierarchy


def _hierarchy_of_state(terms: Terms, hierarchy: Hierarchy | None, state: FilterState) -> Hierarchy:
    """The hierarchy for a call that continues from a filter's state."""
    require_state(state)
    of_state = state.factor.hierarchy
    if hierarchy is not None and not same_pattern(widened(hierarchy, terms.fields), of_state):
        raise InputError("state was made with another hierarchy; leave hierarchy out to use the state's own.")
    if len(of_state) != terms.size:
        raise InputError(f"state has {len(of_state)} entries and the model {terms.size}; it is of another model.")
    return of_state if hierarchy is None else hierarchy
