"""Finds the header of a text file or a workbook, and returns the columns under it."""

import csv
import io
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import best_fits, matches, resolve
from torchffbs.files.options import ReadOptions, as_typed, first_line, listing
from torchffbs.files.tables.cells import as_text, distinct, is_text, missing_words
from torchffbs.files.tables.frames import from_regular_text, from_rows, heading, name_columns
from torchffbs.files.tables.unpacking import decode, is_workbook, read_bytes
from torchffbs.files.tables.workbooks import read_sheets

_HEADER_ROWS = 500
_LARGE = 2**20  # Characters, from which pandas' parser is tried first.
Rows = list[list[str]]
# Given a row's cells, returns the positions of those that mark it as the header, if it is one.
HeaderTest = Callable[[list[str]], list[int]]


class NoHeader(InputError):
    """No row is the header that was looked for."""


def read_frame(
    paths: list[Path], options: ReadOptions, notes: list[str], test: HeaderTest | None = None
) -> pd.DataFrame:
    """Returns the files' rows, indexed by file name and line. By default the header is the row that names x and y."""

    def names_places(names: list[str]) -> list[int]:
        x, y = place_columns(names, options)
        return [names.index(x[0]), names.index(y[0])] if x else []

    frames = [_read_one(path, options, notes, test or names_places) for path in paths]
    for frame, path in zip(frames, paths, strict=True):
        if different := set(frame) ^ set(frames[0]):
            raise InputError(
                f"{path.name} and {paths[0].name} differ in the columns {listing(sorted(different))}; "
                "give them the same headings."
            )
    files, labels = pd.factorize(np.array([path.name for path in paths], object))
    lines = np.concatenate([frame.index for frame in frames])
    codes = [np.repeat(files.astype(np.int32), [len(frame) for frame in frames]), lines]
    index = pd.MultiIndex([labels, pd.RangeIndex(lines.max() + 1)], codes, verify_integrity=False)
    if len(frames) == 1:
        return frames[0].set_axis(index)
    return pd.DataFrame({name: _stack([frame[name] for frame in frames]) for name in frames[0]}, index)


def place_columns(names: Iterable[str], options: ReadOptions) -> tuple[list[str], list[str]]:
    """Returns the candidates for x and for y: longitude and latitude if there are both."""
    names = list(names)
    for roles in (("longitude", "latitude"), ("x", "y")):
        x, y = (
            matches(key, names) if key else best_fits(names, role)
            for key, role in zip((options.x, options.y), roles, strict=True)
        )
        if x and y and x != y:
            return x, y
    return [], []


def _stack(parts: list[pd.Series]) -> object:
    if not any(map(is_text, parts)):
        return np.concatenate(parts)
    return union_categoricals([as_text(codes, list(labels)) for codes, labels in map(distinct, parts)])


def _read_one(path: Path, options: ReadOptions, notes: list[str], test: HeaderTest) -> pd.DataFrame:
    raw = read_bytes(path, options)
    if is_workbook(raw):
        rows, header = _choose_sheet(read_sheets(raw, path), path, options, test)
        return name_columns(
            *from_rows(rows[header + 1 :], path), rows, header, "", _has_units(rows, header, test, options), path, notes
        )
    text = decode(raw, path, options, notes)
    del raw
    top = re.match(rf"(?:[^\n]{{0,{_LARGE * 16}}}\n?){{0,{_HEADER_ROWS}}}", text)
    try:
        samples = {}
        for delimiter in "\t;,| ":
            samples[delimiter] = rows = _split(top[0] if top else "", delimiter)
            if (found := _find_header(rows, test)) is not None:
                has_units = _has_units(rows, found, test, options)
                columns = _text_columns(text, rows, found, delimiter, has_units, path, options)
                return name_columns(*columns, rows, found, delimiter, has_units, path, notes)
    except csv.Error as error:
        raise InputError(f"{path.name} is not a table ({first_line(error)}); check its quotes.") from error
    raise _no_header(path, max(samples.values(), key=lambda rows: np.median([0, *map(len, rows)])))


def _split(text: str, delimiter: str) -> Rows:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))


def _text_columns(
    text: str, top: Rows, header: int, delimiter: str, has_units: bool, path: Path, options: ReadOptions
) -> tuple[pd.DataFrame, np.ndarray]:
    width = len(heading(top[header]))
    if delimiter == " " and max(map(len, top[header:])) > width:
        text = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", text)
    if not text.endswith("\n"):
        ending: Rows = [[], [], *_split("\n".join(text[-_LARGE:].rsplit("\n", 2)[-2:]), delimiter)]
        before, last = ending[-2:]
        if len(top) > header + 2 and 1 < len(last) < len(before):
            raise InputError(f"{path.name} ends in the middle of a row, so it is truncated; fetch it again.")
    regular = max(map(len, top[header:])) == width == len(top[header + 1])
    if (
        len(text) > _LARGE
        and regular
        and (columns := from_regular_text(text, top, header, delimiter, has_units, options))
    ):
        return columns
    # Each cell becomes a Python string, and each line a list.
    require_memory(
        30 * len(text) + 100 * text.count("\n"), f"{path.name} is large and its rows are uneven; cut it down"
    )
    rows = _split(text, delimiter)
    if len(rows) < text.count("\n"):
        for number, row in enumerate(rows, 1):
            # A cell that spans lines and holds whole rows follows a stray quote.
            if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row):
                raise InputError(f"A quote in row {number} of {path.name} is not closed; remove or close it.")
    return from_rows(rows[header + 1 :], path)


def _choose_sheet(sheets: dict[str, Rows], path: Path, options: ReadOptions, test: HeaderTest) -> tuple[Rows, int]:
    if wanted := options.selection().get("sheet"):
        name = resolve("select", wanted, sheets)
        sheets = {name: sheets[name]}
    headers = {name: _find_header(rows[:_HEADER_ROWS], test) for name, rows in sheets.items()}
    tables = {name: header for name, header in headers.items() if header is not None}
    if not tables:
        raise _no_header(path, max(sheets.values(), key=len, default=[]))
    (name, header), *others = tables.items()
    if others:
        raise InputError(
            f"Several sheets hold data: {listing(tables)}; choose one with {as_typed('select', f'sheet:{name}')}."
        )
    return sheets[name], header


def _no_header(path: Path, rows: Rows) -> InputError:
    widest = max(rows[:20], key=lambda row: sum(map(bool, row)), default=[])
    return NoHeader(
        f"{path.name} has no header that names longitude and latitude, or x and y, above rows of numbers "
        f"(its columns seem to be {listing(widest)}); name them with x= and y=, or, if it has a column for each "
        "station, give the list of stations with places=."
    )


def _has_units(rows: Rows, header: int, test: HeaderTest, options: ReadOptions) -> bool:
    """Whether the row under the header has words where the others have numbers."""
    under, gaps = rows[header + 1], [*missing_words(options), "t"]
    cells = [under[column].strip() if column < len(under) else "" for column in test(heading(rows[header]))]
    is_comment = "".join(under[:1]).startswith("#") and len(under) != len(rows[header])
    return not is_comment and not any(re.match(r"\W*[NSEW]?\W*\d", cell) or cell.lower() in gaps for cell in cells)


def _find_header(rows: Rows, test: HeaderTest) -> int | None:
    """Returns the last row that passes the test before rows with numbers there; titles come earlier."""
    header, columns = None, []
    for number, row in enumerate(rows):
        names = heading(row)
        found = test(names)
        if found and not (header is not None and re.match(r"(?i)deg|°", names[found[0]])):
            header, columns = number, found
        elif header is not None and len(row) > max(columns) - (rows[header][0] == "#"):
            numeric = [re.match(r"\W*[NSEW]?\W*\d", row[min(column, len(row) - 1)]) for column in columns]
            if all(numeric) or (len(columns) > 2 and any(numeric)):
                return header
    return None
