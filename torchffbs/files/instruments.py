"""The names of the instruments that measured a variable, and the key `sensor` that points to them."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from torchffbs.errors import InputError
from torchffbs.files.options import listing

MOST_INSTRUMENTS = 16
NO_INSTRUMENT = -1  # In place of a position among the names, for a value whose instrument is not stated.
LACKS_INSTRUMENT = "values have no instrument, and are left out."  # A reason in a tally.


class InstrumentNames(NamedTuple):
    """The instruments that measured a variable.

    Attributes:
        key: The name of the column, variable or attribute that gives each value's instrument.
        names: The instruments that have a value, sorted, and written as a user would type them.
        trusted: The instrument whose readings the results stand for, or None for the average of all.
    """

    key: str
    names: tuple[str, ...]
    trusted: str | None

    @classmethod
    def from_labels(cls, key: str, labels: Iterable[str], trusted: str | None, variable: Hashable) -> "InstrumentNames":
        """Sorts the labels that the values of `variable` have, and raises if there are none or too many."""
        distinct = set(labels)
        names = tuple(sorted(distinct - {""}))
        if not distinct:
            raise InputError(f"{variable} has no values; choose another with variable=, or check missing= and keep=.")
        if not names:
            raise InputError(f"No value of {variable} has an instrument in {key}; fill it in, or leave out sensor=.")
        if len(names) > MOST_INSTRUMENTS:
            raise InputError(
                f"{key} names {len(names):,} instruments ({listing(names, most=3)}), and the limit is "
                f"{MOST_INSTRUMENTS}; if it names stations, give sensor= the kind of instrument instead."
            )
        return cls(key, names, trusted)

    def positions(self, labels: Iterable[str]) -> list[int]:
        """Returns the position of each label among `names`, or `NO_INSTRUMENT`."""
        return [self.names.index(label) if label in self.names else NO_INSTRUMENT for label in labels]


def plain_label(label: str) -> str:
    """Returns an instrument's name as a user would type it: without padding, and `1` for `1.0`."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", label.strip())
