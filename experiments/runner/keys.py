"""Declare a config key with its help and its allowed values, and check a config against them."""

import math
import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, is_dataclass, replace
from difflib import get_close_matches
from typing import Any, TypeVar

from torchffbs.errors import InputError

T = TypeVar("T")

# What the words for each kind of bound ask of a value.
_COMPARISONS = {"at least": operator.ge, "above": operator.gt, "at most": operator.le, "below": operator.lt}


@dataclass(frozen=True)
class Key:
    """What a key means and which values it takes. The choices and the bounds apply to each entry of a list.

    Attributes:
        help: What the key means, in a few words.
        example: A value to show. `torchffbs --help` lists only the keys that have one.
        choices: The allowed values, if they are few.
        at_least: A lower bound that is itself allowed.
        above: A lower bound that is not allowed.
        at_most: An upper bound that is itself allowed.
        below: An upper bound that is not allowed.
        for_each: Whether it may also have one value for each variable, joined by plus signs.
    """

    help: str
    example: str | None = None
    choices: Sequence[str | float] | None = None
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    below: float | None = None
    for_each: bool = False

    def default(self, value: T) -> T:
        """Return the dataclass field of this key, typed as its value."""
        if isinstance(value, list | dict):
            return field(default_factory=lambda: copy(value), metadata={"key": self})
        return field(default=value, metadata={"key": self})

    def requirement_missed(self, value: Any) -> str | None:
        """Return what `value` should have been, or None if it is allowed."""
        if self.for_each and isinstance(value, str):
            return self._requirement_missed_by_any(value)
        if self.choices is not None and value not in self.choices:
            return "one of " + ", ".join(map(str, self.choices))
        if isinstance(value, float) and not math.isfinite(value):
            return "a finite number"
        if value == "":
            return "some text"
        bounds = {"at least": self.at_least, "above": self.above, "at most": self.at_most, "below": self.below}
        stated = {relation: bound for relation, bound in bounds.items() if bound is not None}
        if all(_COMPARISONS[relation](value, bound) for relation, bound in stated.items()):
            return None
        return " and ".join(f"{relation} {bound}" for relation, bound in stated.items())

    def _requirement_missed_by_any(self, text: str) -> str | None:
        """The same for values that are joined by plus signs. They are numbers, unless the choices are words."""
        of_one = replace(self, for_each=False)
        parts: Sequence[str | float] = re.split(r"(?<![\d.][eE])\+", text)
        if not (self.choices and isinstance(self.choices[0], str)):
            try:
                parts = list(map(float, parts))
            except ValueError:
                return "a number, or one for each variable"
        return next(filter(None, map(of_one.requirement_missed, parts)), None)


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
    in_a_section = [known for known in names if known.endswith(f".{name}")]
    spelt_alike = get_close_matches(name, [*names, "experiment", "model", "data", "launcher"], n=1)
    nearest = in_a_section + spelt_alike
    remedy = f"did you mean {nearest[0]!r}?" if nearest else "torchffbs --help lists the keys"
    return InputError(f"there is no key {name!r}; {remedy}")


def check_values(config: Any) -> None:
    """Raise `InputError` for the first value that its key does not allow."""
    for name, key, value in declared(config):
        entries = value if isinstance(value, list) else [value]
        for entry in entries:
            if entry is None:
                continue
            if requirement := key.requirement_missed(entry):
                raise InputError(f"{name} is {entry!r}, but must be {requirement}")
