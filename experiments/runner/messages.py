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
        warnings.showwarning = _show_warning
        yield


def _show_warning(message: Warning | str, *origin: object, **named_origin: object) -> None:
    """Stand in for `warnings.showwarning`, and ignore what it is told of the warning's class and origin."""
    report("warning", message)
