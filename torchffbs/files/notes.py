"""Makes notes for the user, and hides the warnings of other libraries."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

# The start of a note that counts the measurements of one variable, even if another has just as many.
_COUNTS_MEASUREMENTS = re.compile(r"[\d,]+ (infinite values|values|traces|rows are exact|rows repeat)\b")


@contextmanager
def quiet() -> Iterator[None]:
    """Hides the warnings of the libraries that read, write and draw, on which a user cannot act."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def counted(tally: Counter[str]) -> list[str]:
    """Turns a tally into notes: `{"values are left out.": 3}` gives `3 values are left out.`, and a zero gives none."""
    return [f"{count:,} {rest_of_sentence}" for rest_of_sentence, count in tally.items() if count]


def once_each(names: Sequence[str], notes: Sequence[Sequence[str]]) -> list[list[str]]:
    """Sorts the notes of several variables, so that the lists can be shown one after another.

    Args:
        names: The names of the variables.
        notes: The notes of each variable.

    Returns:
        The notes of each variable. One that all have stays with the first alone, and any other names its variable.
    """
    if len(names) == 1:
        return [list(notes[0])]
    common = set.intersection(*map(set, notes))
    shared = [note for note in notes[0] if note in common and not _COUNTS_MEASUREMENTS.match(note)]
    sorted_notes = []
    for name, own in zip(names, notes, strict=True):
        unshared = [note for note in own if note not in shared]
        sorted_notes.append([note if note.startswith(f"{name} ") else f"{name}: {note}" for note in unshared])
    sorted_notes[0] = shared + sorted_notes[0]
    return sorted_notes
