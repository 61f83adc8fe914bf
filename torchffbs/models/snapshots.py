"""Copies of users' objects that later changes to their parameters do not reach. Gradients flow through them."""

import copy
from typing import Any, TypeVar

import numpy as np
from torch import Tensor, nn

Holder = TypeVar("Holder")


def snapshot(value: Holder, kind: type) -> Holder:
    """Copy the arrays in objects of this kind, in modules and in containers, at any depth."""
    return _copied(value, kind, {})


def _copied(value: Any, kind: type, copies: dict[int, Any]) -> Any:
    """The snapshot of one value. `copies` holds those made so far by the original's id, so what is shared stays so."""
    key = id(value)
    if key in copies:
        return copies[key]
    is_named_tuple = isinstance(value, tuple) and hasattr(value, "_make")
    if isinstance(value, Tensor):
        copies[key] = value.clone()
    elif isinstance(value, np.ndarray):
        copies[key] = value.copy()
    elif isinstance(value, (kind, nn.Module)):
        # A module with a parametrization refuses `copy.copy`.
        duplicate = object.__new__(type(value)) if isinstance(value, nn.Module) else copy.copy(value)
        copies[key] = duplicate  # before its attributes, which may refer back to it
        attributes = {name: _copied(entry, kind, copies) for name, entry in vars(value).items()}
        vars(duplicate).update(attributes)
    elif isinstance(value, dict):
        entries = copy.copy(value)
        copies[key] = entries
        for name, entry in value.items():
            entries[name] = _copied(entry, kind, copies)
    elif type(value) in (list, tuple) or is_named_tuple:
        rebuild = value._make if is_named_tuple else type(value)
        copies[key] = rebuild(_copied(entry, kind, copies) for entry in value)
    return copies.get(key, value)
