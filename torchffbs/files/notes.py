"""Makes notes for the user, and hides the warnings of other libraries."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quiet() -> Iterator[None]:
    """Hides the warnings of the libraries that read, write and draw, on which a user cannot act."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def counted(tally: Counter[str]) -> list[str]:
    """Turns a tally into notes: `{"values are left out.": 3}` gives `3 values are left out.`, and a zero gives none."""
    return [f"{count:,} {rest_of_sentence}" for rest_of_sentence, count in tally.items() if count]
