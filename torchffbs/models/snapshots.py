"""Copies of users' objects that later changes to their parameters do not reach. Gradients flow through them."""

import copy
from typing import Any, TypeVar

import numpy as np
from torch import Tensor, nn

Holder = TypeVar("Holder")


def snapshot(value: Holder, kind: type) -> Holder:
    """Copy the arrays in objects of this kind, in modules and in containers, at any depth."""
    return _copied(value, kind, {})


def _copied(value: Any, kind: type, made: dict[int, Any]) -> Any:
    """`made` keeps what is shared so."""
    if id(value) in made:
        return made[id(value)]
    if isinstance(value, Tensor | np.ndarray):
        made[id(value)] = value.clone() if isinstance(value, Tensor) else value.copy()
    elif isinstance(value, (kind, nn.Module)):
        # A module with a parametrization refuses `copy.copy`.
        twin = made[id(value)] = object.__new__(type(value)) if isinstance(value, nn.Module) else copy.copy(value)
        vars(twin).update({name: _copied(entry, kind, made) for name, entry in vars(value).items()})
    elif isinstance(value, dict):
        entries = made[id(value)] = copy.copy(value)
        for key, entry in value.items():
            entries[key] = _copied(entry, kind, made)
    elif type(value) in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make")):
        made[id(value)] = getattr(value, "_make", type(value))(_copied(entry, kind, made) for entry in value)
    return made.get(id(value), value)
