"""How a part of the model declares its parameters.

A part is a frozen dataclass. Each of its fields that is made by `parameter` has one name everywhere: in the printed
table, in the stored attributes, and in the search for its estimate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Self


class Units(Enum):
    """The units of a parameter, in terms of the data's own. Variances are on the model's scale."""

    NONE = auto()
    DATA = auto()
    VARIANCE = auto()
    DISTANCE = auto()
    SPEED = auto()
    DIFFUSIVITY = auto()
    SHARE_A_STEP = auto()
    DEGREES = auto()
    FACTOR_ON_SD = auto()
    FACTOR_ON_DETOURS = auto()
    POWER_OF_LOCAL_ERROR = auto()
    USUAL_ERRORS = auto()
    VARIANCE_A_STEP = auto()
    SD_OF_LOGARITHM = auto()


def parameter(default: float, units: Units = Units.NONE) -> Any:
    """Declare a field of a part as a parameter. An optional part's defaults must leave it out of the model."""
    return field(default=default, metadata={"units": units})


class Row(NamedTuple):
    """One parameter's line of the printed table."""

    name: str
    value: float
    units: Units


@dataclass(frozen=True)
class ModelPart:
    """A part of the model, such as a field or the transport, with the values of its parameters.

    Attributes:
        label: What the printed table calls the part.
        prefix: Goes before the name of each field, to make a name that no other part has.
    """

    label: ClassVar[str]
    prefix: ClassVar[str] = ""

    def all_rows(self) -> list[Row]:
        """A line for each of the part's parameters."""
        declared = (entry for entry in fields(self) if "units" in entry.metadata)
        return [Row(self.prefix + entry.name, getattr(self, entry.name), entry.metadata["units"]) for entry in declared]

    @property
    def parameters(self) -> dict[str, float]:
        """The values of the part's parameters, by their full names."""
        return {row.name: row.value for row in self.all_rows()}

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """A copy with those of the `values`, by full name, that belong to this part."""
        changes = {name.removeprefix(self.prefix): float(values[name]) for name in self.parameters if name in values}
        return replace(self, **changes) if changes else self

    def rows(self) -> list[Row]:
        """The part's lines of the printed table: by default, the parameters that differ from their defaults."""
        defaults = {self.prefix + entry.name: entry.default for entry in fields(self)}
        return [row for row in self.all_rows() if row.value != defaults[row.name]]
