"""Errors and warnings as single lines."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


def report(kind: str, message: object) -> None:
    """Print one line to standard error, above any progress bar."""
    text = " ".join(line.strip() for line in str(message).splitlines())
    tqdm.write(f"torchffbs: {kind}: {text}", file=sys.stderr)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show each warning without its source line."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        yield
