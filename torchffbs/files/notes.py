"""Our notes reach the user, and other libraries' warnings do not."""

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
    """Turns counts, each kept under the rest of its sentence, into notes."""
    return [f"{count:,} {rest}" for rest, count in tally.items() if count]
