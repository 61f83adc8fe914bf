"""Recognises a table that has a header and no data, as an export for a period without measurements has."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

from torchffbs.errors import InputError
from torchffbs.files.tables.frames import Rows, heading

# The start of a number that is no part of a name or of units, as the digits of PM2.5 and m-3 are.
_NUMBER = re.compile(r"(?<![\w.^*-])[-NSEW]?\d")
_NAME = re.compile(r"[^\W\d][^<>{}]*")  # A heading, as opposed to a piece of a web page or of JSON.


def refuse_header_only(readings: Iterable[Rows], path: Path, is_header: Callable[[list[str]], object]) -> None:
    """Raises if a file ends after its header, but for units, comments and remarks.

    Args:
        readings: The rows of each sheet, or of a whole text as each delimiter splits it.
        path: The file.
        is_header: Whether a row's names are the header that is looked for.
    """
    tables = [[row for row in rows if any(cell.strip() for cell in row)] for rows in readings]
    if not any(tables):
        raise InputError(f"{path.name} is empty; fetch or export it again.")
    if any(_ends_after_header(rows, is_header) for rows in tables) or _are_lone_headings(tables):
        raise InputError(f"{path.name} has no rows under its header, and so no data; fetch or export it again.")


def _ends_after_header(rows: Rows, is_header: Callable[[list[str]], object]) -> bool:
    """Whether the header comes after the last row that could hold data."""
    for row in reversed(rows):
        if is_header(heading(row)):
            return True
        text = " ".join(row)
        if len(_NUMBER.findall(text)) > 1 and not text.startswith("#"):
            return False
    return False


def _are_lone_headings(tables: list[Rows]) -> bool:
    """Whether there is a single row, and it holds several names, whatever they are."""
    if any(len(rows) > 1 for rows in tables):
        return False
    rows_of_names = [list(filter(None, heading(rows[0]))) for rows in tables if rows]
    return any(len(names) > 2 and all(map(_NAME.fullmatch, names)) for names in rows_of_names)
