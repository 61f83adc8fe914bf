"""The keys that shape the model, for all variables. Each key has one value for all of them, or one for each."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from torchffbs.errors import InputError
from torchffbs.files.options import listing
from torchffbs.files.output.writing import read_attributes
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.model.bounds import Bounds
from torchffbs.gapfill.model.estimate import JointEstimate
from torchffbs.gapfill.model.fixable import FIXABLE, checked_parameters
from torchffbs.gapfill.model.outputs import Output
from torchffbs.gapfill.model.stored import estimate_from_attributes, has_whole_model

T = TypeVar("T")
# One value for all variables; or one for each, joined by plus signs, in a list, or by the variables' names.
ForEach: TypeAlias = T | str | Sequence[T] | Mapping[str, T]

_PLUS = re.compile(r"(?<![\d.][eE])\+")  # one that is not in a number such as 1e+3
_COMPOUND_KEYS = ("bounds", "cycles")  # whose value for one variable may itself have several parts
_WORDS = ("auto", "none")


@dataclass(frozen=True)
class JointSpecification:
    """What the user has decided about each variable of the input, and any `earlier` estimate that is taken over."""

    each: tuple[Specification, ...]
    earlier: JointEstimate | None = None

    @classmethod
    def from_keys(
        cls,
        names: Sequence[str] = ("",),
        *,
        fixed: Mapping[str, Any] | None = None,
        reuse: str | os.PathLike[str] | None = None,
        **keys: Any,
    ) -> "JointSpecification":
        """Check the user's keys for variables with these names, and read the file that `reuse` names.

        One of format 1 lends fixed parameters.
        """
        if fixed and not hasattr(fixed, "items"):
            raise InputError(f"fixed is a {type(fixed).__name__}; pass a dict of values, as {{'smoothness': 0.5}}.")
        earlier = None
        fixed = dict(fixed or {})
        if reuse is not None:
            attributes = read_attributes(Path(reuse).expanduser())
            if has_whole_model(attributes):
                earlier = estimate_from_attributes(attributes, reuse)
                require_same_variables(names, earlier)
            elif len(names) > 1:
                raise InputError(f"{reuse} was fitted to one variable; give variable= a single name, or fit anew.")
            else:
                fixed = checked_parameters({name: attributes[name] for name in FIXABLE if name in attributes}) | fixed

        each = []
        for number, (own, own_fixed) in enumerate(zip(_for_each(keys, names), _for_each(fixed, names), strict=True)):
            specification = Specification.from_keys(fixed=own_fixed, **own)
            each.append(specification.reusing(earlier, number, reuse) if earlier else specification)
        return cls(tuple(each), earlier)

    @classmethod
    def final(cls, estimate: JointEstimate) -> "JointSpecification":
        """An estimate that is applied as it is."""
        final = Specification(is_final=True)
        return cls(tuple(final.reusing(estimate, number) for number in range(len(estimate.outputs))), estimate)

    @property
    def is_final(self) -> bool:
        """Whether `earlier` is applied as it is, with its own validation."""
        return self.each[0].is_final

    @property
    def is_given(self) -> bool:
        """Whether the model needs no validation, since all that sets its intervals is decided."""
        return all(each.fixes_all or each.is_final for each in self.each)

    def sensor_to_read(self, sensor: T) -> T | str:
        """The key `sensor` without the instrument that the earlier model trusts already, which these data may lack."""
        if not (isinstance(sensor, str) and self.earlier):
            return sensor
        for own in self.earlier.variables:
            if sensor == f"{own.data.sensor}:{own.model.instruments.reference}":
                return own.data.sensor
        return sensor

    def of_variables(self, outputs: Sequence[Output]) -> list[Specification]:
        """The specification of each of the model's variables. A sine and a cosine are plain, and have no outliers."""
        of_variables = []
        for output, specification in zip(outputs, self.each, strict=True):
            if not output.circle:
                of_variables.append(specification)
                continue
            fixed = dict(specification.fixed)
            if "noise_variance" in fixed:  # It is in the angle's units, and the two get half each.
                fixed["noise_variance"] *= (2 * math.pi / output.circle.turn) ** 2 / 2
            plain = replace(specification, transform="none", bounds=Bounds(), outlier_limit=0.0, fixed=fixed)
            earlier = output.among(self.earlier.variables) if self.earlier else (None, None)
            of_variables += [replace(plain, earlier=estimate) for estimate in earlier]
        return of_variables


def require_same_variables(names: Sequence[str], earlier: JointEstimate) -> None:
    """Raise unless these are the model's variables. Names may differ, unless they show that the order does."""
    fitted = [output.name for output in earlier.outputs]
    is_shuffled = any(name in fitted and name != own for name, own in zip(names, fitted, strict=False))
    if len(names) != len(fitted) or is_shuffled:
        raise InputError(
            f"The model was fitted to {listing(fitted)}; give variable={'+'.join(fitted)} in that order, or fit anew."
        )


def _for_each(keys: Mapping[str, Any], names: Sequence[str]) -> list[dict[str, Any]]:
    """The keys of each variable."""
    each: list[dict[str, Any]] = [{} for _ in names]
    for key, value in keys.items():
        if isinstance(value, Mapping):
            if unknown := [name for name in value if name not in names]:
                raise InputError(f"{key} names {listing(unknown)}, but the variables are {listing(names)}; mend it.")
            for own, name in zip(each, names, strict=True):
                own.update({key: value[name]} if name in value else {})
            continue
        parts = _parts(key, value) if len(names) > 1 or key not in _COMPOUND_KEYS else [value]
        if len(parts) not in (1, len(names)):
            raise InputError(
                f"{key}={value} has {len(parts)} values for {len(names)} variable{'s' * (len(names) > 1)}; "
                "give one value for all variables, or one for each."
            )
        for own, part in zip(each, parts * len(names), strict=False):
            own[key] = part
    return each


def _parts(key: str, value: object) -> list[object]:
    """A key's value cut at its plus signs, unless those belong to one value, as in `cycles=1y+7d` or `bounds=-5:+5`."""
    if isinstance(value, str):
        parts: list[object] = [part.strip() for part in _PLUS.split(value)]
    elif isinstance(value, list | tuple):
        parts = list(value)
    else:
        return [value]
    if key not in _COMPOUND_KEYS:
        return list(map(_as_number, parts))
    are_whole = [_is_whole_value(key, part) for part in parts]
    is_for_each = all(are_whole) if key == "bounds" else any(are_whole)
    return parts if is_for_each else [value]


def _is_whole_value(key: str, part: object) -> bool:
    """Whether a part of `bounds` or `cycles` can only be all that one variable gets: a list, a word, or a range."""
    if not isinstance(part, str):
        return isinstance(part, list | tuple)
    return part in _WORDS or (key == "bounds" and ":" in part)


def _as_number(part: object) -> object:
    """The number that a text spells. Anything else stays as it is."""
    try:
        return float(part) if isinstance(part, str) else part
    except ValueError:
        return part
