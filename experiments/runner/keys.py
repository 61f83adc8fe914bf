"""Declare a config key with its help and its allowed values, and check a config against them."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, is_dataclass
from difflib import get_close_matches
from typing import Any, TypeVar

from torchffbs.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Key:
    """What a key means and which values it takes. The bounds apply to each entry of a list."""

    help: str
    example: str | None = None
    choices: Sequence[str | float] | None = None
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    below: float | None = None

    def default(self, value: T) -> T:
        """Return the dataclass field of this key, typed as its value."""
        if isinstance(value, list | dict):
            return field(default_factory=lambda: copy(value), metadata={"key": self})
        return field(default=value, metadata={"key": self})

    def requirement_missed(self, value: Any) -> str | None:
        """Return what `value` should have been, or None if it is allowed."""
        if self.choices is not None and value not in self.choices:
            return "one of " + ", ".join(map(str, self.choices))
        if isinstance(value, float) and not math.isfinite(value):
            return "a finite number"
        if value == "":
            return "some text"
        bounds = [
            ("at least", self.at_least, operator.ge),
            ("above", self.above, operator.gt),
            ("at most", self.at_most, operator.le),
            ("below", self.below, operator.lt),
        ]
        if all(bound is None or holds(value, bound) for _, bound, holds in bounds):
            return None
        return " and ".join(f"{words} {bound}" for words, bound, _ in bounds if bound is not None)


def declared(section: Any, prefix: str = "") -> Iterator[tuple[str, Key, Any]]:
    """Yield the dotted name, declaration and value of each key of a config."""
    for entry in fields(section):
        value = getattr(section, entry.name)
        if is_dataclass(value):
            yield from declared(value, f"{prefix}{entry.name}.")
        else:
            yield prefix + entry.name, entry.metadata["key"], value


def text_keys(schema: type) -> set[str]:
    """Return the top-level keys whose values are text."""
    return {entry.name for entry in fields(schema) if entry.type in (str, str | None)}


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return a nested mapping as one level with dotted names."""
    flat = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def unknown_key(name: str, config: Any) -> InputError:
    """Return the error for a key that `config` lacks, with the nearest one that it has."""
    names = [known for known, _, _ in declared(config)]
    nearest = [known for known in names if known.endswith(f".{name}")]
    nearest += get_close_matches(name, [*names, "experiment", "model", "data", "launcher"], n=1)
    remedy = f"did you mean {nearest[0]!r}?" if nearest else "torchffbs --help lists the keys"
    return InputError(f"there is no key {name!r}; {remedy}")


def check_values(config: Any) -> None:
    """Raise `InputError` for the first value that its key does not allow."""
    for name, key, value in declared(config):
        for entry in value if isinstance(value, list) else [value]:
            if entry is not None and (needed := key.requirement_missed(entry)):
                raise InputError(f"{name} is {entry!r}, but must be {needed}")
