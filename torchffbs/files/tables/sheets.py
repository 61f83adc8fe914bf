"""Finds the header of a text file or a workbook, and returns the columns under it."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import best_fits, matches, resolve
from torchffbs.files.options import ReadOptions, as_typed, first_line, listing
from torchffbs.files.tables.cells import as_text, distinct, is_text, missing_words
from torchffbs.files.tables.frames import (
    Rows,
    TableBody,
    TableHead,
    column_names,
    from_regular_text,
    from_rows,
    heading,
    name_columns,
)
from torchffbs.files.tables.header_only import refuse_header_only
from torchffbs.files.tables.unpacking import decode, is_workbook, read_bytes
from torchffbs.files.tables.workbooks import read_sheets

# The header is looked for among so many rows, which leaves room for a long preamble.
_HEADER_ROWS = 500
# Characters, from which pandas' parser is tried first.
_LARGE = 2**20
# In the order in which they are tried. A comma may be a decimal mark, and a space may lie within a cell.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# The start of a number, or of an angle such as N51 30.
_NUMBER_START = r"\W*[NSEW]?\W*\d"

# Given a row's cells, returns the positions of those that mark it as the header, if it is one.
HeaderTest = Callable[[list[str]], list[int]]


class NoHeader(InputError):
    """No row of a table is the header that was looked for."""


def read_frame(
    paths: list[Path], options: ReadOptions, notes: list[str], test: HeaderTest | None = None
) -> pd.DataFrame:
    """Returns the files' rows, indexed by file name and line. By default the header is the row that names x and y."""
    frames = [_read_file(path, options, notes, test or _names_places(options)) for path in paths]
    for frame, path in zip(frames, paths, strict=True):
        if different := set(frame) ^ set(frames[0]):
            raise InputError(
                f"{path.name} and {paths[0].name} differ in the columns {listing(sorted(different))}; "
                "give them the same headings."
            )
    index = _file_and_line(frames, paths)
    if len(frames) == 1:
        return frames[0].set_axis(index)
    columns = {name: _join_column(frames, name) for name in frames[0]}
    return pd.DataFrame(columns, index)


def read_headings(path: Path, options: ReadOptions) -> list[str]:
    """Returns the names of a long-form table's columns, without parsing the rows of a text."""
    raw = read_bytes(path, options)
    test = _names_places(options)
    if is_workbook(raw):
        return column_names(_choose_sheet(read_sheets(raw, path), path, options, test))
    with _as_table(path):
        return column_names(_find_text_head(decode(raw, path, options, []), path, options, test))


def _names_places(options: ReadOptions) -> HeaderTest:
    """Returns the test for a header that names x and y."""

    def test(names: list[str]) -> list[int]:
        x, y = place_columns(names, options)
        return [names.index(x[0]), names.index(y[0])] if x else []

    return test


@contextmanager
def _as_table(path: Path) -> Iterator[None]:
    """Tells in one line that a text cannot be split into cells."""
    try:
        yield
    except csv.Error as error:
        raise InputError(f"{path.name} is not a table ({first_line(error)}); check its quotes.") from error


def place_columns(names: Iterable[str], options: ReadOptions) -> tuple[list[str], list[str]]:
    """Returns the candidates for x and for y: longitude and latitude if there are both."""
    names = list(names)
    for x_role, y_role in (("longitude", "latitude"), ("x", "y")):
        x = matches(options.x, names) if options.x else best_fits(names, x_role)
        y = matches(options.y, names) if options.y else best_fits(names, y_role)
        if x and y and x != y:
            return x, y
    return [], []


def _file_and_line(frames: list[pd.DataFrame], paths: list[Path]) -> pd.MultiIndex:
    """Returns the file's name and the line of each row of the frames, for messages that point to a cell."""
    file_codes, file_names = pd.factorize(np.array([path.name for path in paths], object))
    file_of_row = np.repeat(file_codes.astype(np.int32), [len(frame) for frame in frames])
    line_of_row = np.concatenate([frame.index for frame in frames])
    all_lines = pd.RangeIndex(line_of_row.max() + 1)
    return pd.MultiIndex(levels=[file_names, all_lines], codes=[file_of_row, line_of_row], verify_integrity=False)


def _join_column(frames: list[pd.DataFrame], name: str) -> np.ndarray | pd.Categorical:
    """Returns the column `name` of all the frames end to end, as text if it is text in any of them."""
    parts = [frame[name] for frame in frames]
    if not any(is_text(part) for part in parts):
        return np.concatenate(parts)
    texts = []
    for part in parts:
        codes, labels = distinct(part)
        texts.append(as_text(codes, list(labels)))
    return union_categoricals(texts)


def _read_file(path: Path, options: ReadOptions, notes: list[str], test: HeaderTest) -> pd.DataFrame:
    """Returns the rows of one text file or workbook under their headings, indexed by line."""
    raw = read_bytes(path, options)
    if is_workbook(raw):
        head = _choose_sheet(read_sheets(raw, path), path, options, test)
        body = from_rows(head.rows[head.header + 1 :], path)
        return name_columns(body, head, path, notes)

    text = decode(raw, path, options, notes)
    del raw  # It is as large as the text, and parsing needs the room.
    with _as_table(path):
        head = _find_text_head(text, path, options, test)
        body = _split_body(text, head, path, options)
    return name_columns(body, head, path, notes)


def _find_text_head(text: str, path: Path, options: ReadOptions, test: HeaderTest) -> TableHead:
    """Returns the first rows of a text, split by the first delimiter with which one of them is the header."""
    line = rf"[^\n]{{0,{_LARGE * 16}}}\n?"
    first_lines = re.match(rf"(?:{line}){{0,{_HEADER_ROWS}}}", text)
    start = first_lines[0] if first_lines else ""
    attempts = []
    for delimiter in _DELIMITERS:
        rows = _split(start, delimiter)
        header = _find_header(rows, test)
        if header is not None:
            return TableHead(rows, header, delimiter, has_units=_has_units(rows, header, test, options))
        attempts.append(rows)
    if len(start) == len(text):
        refuse_header_only(attempts, path, test)
    most_divided = max(attempts, key=lambda rows: np.median([0, *map(len, rows)]))
    raise _no_header(path, most_divided)


def _split(text: str, delimiter: str) -> Rows:
    """Splits a text into rows of cells. A space as the delimiter stands for any run of spaces and tabs."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))


def _split_body(text: str, head: TableHead, path: Path, options: ReadOptions) -> TableBody:
    """Returns all of a text under its header as columns, by pandas' parser if it is large and regular."""
    width = len(heading(head.header_row))
    if head.delimiter == " " and head.most_cells > width:
        # The space between a date and its time of day divides no cells.
        text = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", text)
    _require_whole_last_row(text, head, path)

    is_regular = head.most_cells == width == len(head.row_under_header)
    if len(text) > _LARGE and is_regular:
        body = from_regular_text(text, head, options)
        if body is not None:
            return body

    # Each cell becomes a Python string, and each line a list.
    lines = text.count("\n")
    require_memory(30 * len(text) + 100 * lines, f"{path.name} is large and its rows are uneven; cut it down")
    rows = _split(text, head.delimiter)
    if len(rows) < lines:
        _require_closed_quotes(rows, head.delimiter, width, path)
    return from_rows(rows[head.header + 1 :], path)


def _require_whole_last_row(text: str, head: TableHead, path: Path) -> None:
    """Raises if a text stops without a line feed, in a row that is shorter than the one before."""
    if text.endswith("\n"):
        return
    last_lines = text[-_LARGE:].rsplit("\n", 2)[-2:]
    last_rows = _split("\n".join(last_lines), head.delimiter)
    has_several_rows = len(head.rows) > head.header + 2 and len(last_rows) > 1
    if has_several_rows and 1 < len(last_rows[-1]) < len(last_rows[-2]):
        raise InputError(f"{path.name} ends in the middle of a row, so it is truncated; fetch it again.")


def _require_closed_quotes(rows: Rows, delimiter: str, width: int, path: Path) -> None:
    """Raises if a cell spans lines and holds whole rows of `width` cells, as one does after a stray quote."""
    for number, row in enumerate(rows, start=1):
        if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row):
            raise InputError(f"A quote in row {number} of {path.name} is not closed; remove or close it.")


def _choose_sheet(sheets: dict[str, Rows], path: Path, options: ReadOptions, test: HeaderTest) -> TableHead:
    """Returns the sheet that `select` names, or else the only one that has a header."""
    if wanted := options.selection().get("sheet"):
        name = resolve("select", wanted, sheets)
        sheets = {name: sheets[name]}
    headers = {}
    for name, rows in sheets.items():
        header = _find_header(rows[:_HEADER_ROWS], test)
        if header is not None:
            headers[name] = header
    if not headers:
        refuse_header_only(sheets.values(), path, test)
        raise _no_header(path, max(sheets.values(), key=len, default=[]))

    name = next(iter(headers))
    if len(headers) > 1:
        choice = as_typed("select", f"sheet:{name}")
        raise InputError(f"Several sheets hold data: {listing(headers)}; choose one with {choice}.")
    has_units = _has_units(sheets[name], headers[name], test, options)
    return TableHead(sheets[name], headers[name], delimiter="", has_units=has_units)


def _no_header(path: Path, rows: Rows) -> InputError:
    """Returns the error for a table without a header, which quotes the fullest of its first rows."""
    fullest = max(rows[:20], key=lambda row: sum(map(bool, row)), default=[])
    return NoHeader(
        f"{path.name} has no header that names longitude and latitude, or x and y, above rows of numbers "
        f"(its columns seem to be {listing(fullest)}); name them with x= and y=, or, if it has a column for each "
        "station, give the list of stations with places=."
    )


def _has_units(rows: Rows, header: int, test: HeaderTest, options: ReadOptions) -> bool:
    """Whether the row under the header has words where the others have numbers."""
    row = rows[header + 1]
    if row and row[0].startswith("#") and len(row) != len(rows[header]):  # It is a comment.
        return False
    words_among_data = [*missing_words(options), "t"]  # T stands for a trace.
    for column in test(heading(rows[header])):
        cell = row[column].strip() if column < len(row) else ""
        if re.match(_NUMBER_START, cell) or cell.lower() in words_among_data:
            return False
    return True


def _find_header(rows: Rows, test: HeaderTest) -> int | None:
    """Returns the last row that passes the test before rows with numbers there; titles come earlier."""
    header = None
    columns: list[int] = []
    for number, row in enumerate(rows):
        names = heading(row)
        marked = test(names)
        # Under a header, units such as "deg lon" would pass for another header.
        is_units = marked and header is not None and re.match(r"(?i)deg|°", names[marked[0]])
        if marked and not is_units:
            header = number
            columns = marked
        elif header is not None and _has_numbers(row, columns, header_row=rows[header]):
            return header
    return None


def _has_numbers(row: list[str], columns: list[int], header_row: list[str]) -> bool:
    """Whether a row has numbers in the `columns` that mark its header: in both of two, or in any of more."""
    last_column = max(columns)
    if header_row[0] == "#":  # The mark of a comment may have no column under it.
        last_column -= 1
    if len(row) <= last_column:
        return False
    cells = [row[min(column, len(row) - 1)] for column in columns]
    is_number = [bool(re.match(_NUMBER_START, cell)) for cell in cells]
    return any(is_number) if len(columns) > 2 else all(is_number)
