"""Terms that may change from step to step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from torchffbs.base.arrays import Shape, broadcast_batches
from torchffbs.errors import InputError
from torchffbs.models.covariances import Covariance
from torchffbs.models.matrices import Matrix

Term = TypeVar("Term", bound=Matrix | Covariance)


@dataclass(frozen=True)
class Series(Generic[Term]):
    """A model's matrix or covariance over time: one for each step if it `varies`, or else one for all."""

    name: str
    entries: list[Term]
    varies: bool

    def __getitem__(self, step: int) -> Term:
        return self.entries[step if self.varies else 0]

    @property
    def batch_shape(self) -> Shape:
        return broadcast_batches({f"{self.name}[{t}]": entry.batch_shape for t, entry in enumerate(self.entries)})


def as_series(value: object, name: str, convert: Callable[[object, str], Term]) -> Series[Term]:
    """A user's term as a series: a list varies in time, and anything else holds for all steps.

    `convert` gets each entry and its name.
    """
    if not isinstance(value, list | tuple):
        return Series(name, [convert(value, name)], varies=False)
    if not value:
        raise InputError(f"{name} is an empty list; a list needs one entry for each step.")
    converted: dict[int, Term] = {}  # an entry that repeats is converted, and later evaluated, once
    for step, entry in enumerate(value):
        if id(entry) not in converted:
            converted[id(entry)] = convert(entry, f"{name}[{step}]")
    return Series(name, [converted[id(entry)] for entry in value], varies=True)
