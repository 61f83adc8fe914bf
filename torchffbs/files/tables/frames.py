"""Turns the rows under a header into named columns, without comments, remarks and repeated headers."""

import io
import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.tables.cells import as_text, is_text, missing_words
from torchffbs.files.tables.numbers import proven_marks

Rows = list[list[str]]


@dataclass(frozen=True)
class TableHead:
    """The first rows of a table, and what they show of how it is written.

    Attributes:
        rows: The cells of the first rows of a text file, or of all rows of a sheet.
        header: The position of the header among `rows`.
        delimiter: What separates cells: `" "` for any run of spaces, and `""` in a workbook.
        has_units: Whether the row under the header holds units.
    """

    rows: Rows
    header: int
    delimiter: str
    has_units: bool

    @property
    def header_row(self) -> list[str]:
        """The cells of the header, as they are written."""
        return self.rows[self.header]

    @property
    def row_under_header(self) -> list[str]:
        """The units if there are any, and otherwise the first row of data."""
        return self.rows[self.header + 1]

    @property
    def most_cells(self) -> int:
        """The number of cells in the longest of `rows`, from the header on."""
        return max(map(len, self.rows[self.header :]))


class TableBody(NamedTuple):
    """All that lies under a table's header.

    Attributes:
        frame: The cells, in columns that are numbered from 0.
        lengths: How many cells each row was written with.
    """

    frame: pd.DataFrame
    lengths: np.ndarray


def heading(row: list[str]) -> list[str]:
    """Returns the names in a header, which may be marked as a comment."""
    names = [" ".join(cell.split()) for cell in row]
    is_lone_mark = names[:1] == ["#"] and len(names) > 1
    if names and not is_lone_mark:
        names[0] = names[0].lstrip("#% ")
    return names


def from_rows(rows: Rows, path: Path) -> TableBody:
    """Returns rows of any lengths as numbered columns of text."""
    lengths = np.fromiter(map(len, rows), int, len(rows))
    remedy = f"a row of {path.name} has {lengths.max():,} cells; delete empty columns, or cut the table down"
    require_memory(10 * len(rows) * int(lengths.max()), remedy)
    columns = {}
    for number, cells in enumerate(zip_longest(*rows, fillvalue="")):
        codes, labels = pd.factorize(np.array(cells, object))
        columns[number] = as_text(codes, labels)
    return TableBody(pd.DataFrame(columns), lengths)


def from_regular_text(text: str, head: TableHead, options: ReadOptions) -> TableBody | None:
    """Splits a large text into numbered columns quickly, with pandas' parser.

    Returns None unless each line is one row, no longer than those of `head`.
    """
    raw = text.encode()
    decimal, numeric = _plain_number_columns(head, options)
    frame = _parse_with_pandas(raw, head, decimal, numeric, options)
    if frame is None and numeric:  # A later cell is no number. As text, it can be explained to the user.
        numeric = []
        frame = _parse_with_pandas(raw, head, decimal, numeric, options)
    if frame is None:
        return None

    if b'"' in raw:  # A quoted cell may span lines.
        lines = raw.count(b"\n")
        if not raw.endswith(b"\n"):
            lines += 1
        if len(frame) != lines - head.header - 1:
            return None

    for number in set(frame) - set(numeric):
        codes, labels = pd.factorize(frame[number].to_numpy())
        frame[number] = as_text(codes, labels)
    # Without delimiters, a gap in the last column cannot be told from a row that lacks a cell.
    if head.delimiter == " " and not _is_filled(frame[head.most_cells - 1]).all():
        return None
    return TableBody(frame, np.full(len(frame), head.most_cells))


def name_columns(body: TableBody, head: TableHead, path: Path, notes: list[str]) -> pd.DataFrame:
    """Returns the rows of data under their headings, indexed by line. A row of units joins the headings."""
    names = _headings(head)
    first_line = head.header + 2  # Lines count from 1.
    frame = body.frame.set_axis(pd.RangeIndex(first_line, first_line + len(body.frame)))
    lengths = body.lengths

    is_data = _data_rows(frame, head, len(names), notes)
    if not is_data.all():
        frame = frame[is_data]
        lengths = lengths[is_data]
    if not len(frame):
        raise InputError(f"{path.name} has no rows under its header; export it again.")

    if head.delimiter not in ("", ",") and _starts_with_row_numbers(frame, lengths, len(names)):
        names = ["", *names]  # R writes row numbers without a heading.
    _require_aligned(frame, lengths, len(names), head.delimiter, path)
    if not names[0] and _starts_with(frame[0], r"\d+[-/]\w+[-/]\d").all() and "time" not in names:
        names[0] = "time"  # pandas writes an index of dates without a heading.
    if head.has_units:
        names = _with_units(names, head.row_under_header)

    empty = pd.Series(as_text(np.full(len(frame), -1, np.int8), []), frame.index)
    columns = {name: frame.get(number, empty) for number, name in _unique_names(names, notes).items()}
    return pd.DataFrame(columns, copy=False)


def column_names(head: TableHead) -> list[str]:
    """Returns the names that `name_columns` gives to the columns that have headings."""
    names = _headings(head)
    if head.has_units:
        names = _with_units(names, head.row_under_header)
    return list(_unique_names(names, notes=[]).values())


def _headings(head: TableHead) -> list[str]:
    """Returns the names in a table's header. Between spaces, the mark of a comment has no column under it."""
    names = heading(head.header_row)
    return names[1:] if head.delimiter == " " and names[0] in ("#", "") else names


def _plain_number_columns(head: TableHead, options: ReadOptions) -> tuple[str, list[int]]:
    """Returns the decimal mark of a table's first rows, and the columns in which plain numbers prove that mark."""
    gaps = missing_words(options)
    rows = [row for row in head.rows[head.header + 2 :] if row]  # The row under the header may hold units.
    marks = {}
    for number, cells in enumerate(zip_longest(*rows, fillvalue="")):
        present = [cell for cell in cells if cell.lower() not in gaps]
        if all(re.fullmatch(r"-?\d*[.,]?\d+([eE][-+]?\d+)?", cell) for cell in present):
            marks[number] = proven_marks(present)
    decimal = "comma" if {"comma"} in marks.values() else "point"
    return decimal, [number for number in marks if marks[number] == {decimal}]


def _parse_with_pandas(
    raw: bytes, head: TableHead, decimal: str, numeric: list[int], options: ReadOptions
) -> pd.DataFrame | None:
    """Returns the lines under the header, with the columns `numeric` as numbers; None if pandas fails on them."""
    gaps = _gap_spellings(options)
    gaps_by_column = {}
    for number in numeric:
        units = head.row_under_header[number : number + 1] if head.has_units else []
        gaps_by_column[number] = gaps + units
    numbers = range(head.most_cells)
    try:
        return pd.read_csv(
            io.BytesIO(raw),
            sep=r"\s+" if head.delimiter == " " else head.delimiter,
            decimal="," if decimal == "comma" else ".",
            header=None,
            names=numbers,
            skiprows=head.header + 1,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=gaps_by_column,
            dtype={number: float if number in numeric else object for number in numbers},
        )
    except (ValueError, TypeError, IndexError):
        return None


def _gap_spellings(options: ReadOptions) -> list[str]:
    """Returns the words that mean missing in their usual letter cases, since pandas compares them exactly."""
    spellings = []
    for word in missing_words(options):
        spellings += [word, word.upper(), word.title(), word.replace("nan", "NaN")]
    return [spelling for spelling in spellings if not re.match(r"-?\d", spelling)]


def _data_rows(frame: pd.DataFrame, head: TableHead, width: int, notes: list[str]) -> np.ndarray:
    """Returns whether each row holds data for `width` headings, and is no comment, remark or repeated header."""
    filled_cells = np.zeros(len(frame), np.int32)
    for number in frame:
        filled_cells += _is_filled(frame[number])

    # A full row that starts with #N/A or #12 is no comment.
    is_comment = _starts_with(frame[0], r"#($|[ #])")
    is_comment |= _starts_with(frame[0], "#") & (filled_cells < width - 1)
    is_header = _equals_row(frame, head.header_row)
    if head.has_units:
        is_header |= _equals_row(frame, head.row_under_header)

    # A number or a date that stands alone is a row without values, and needs no note.
    is_remark = (filled_cells == 1) & ~is_comment & ~_starts_with(frame[0], r"\d[\d\WT]*$")
    if is_remark.any():
        line = frame.index[is_remark][0]
        notes.append(f"{is_remark.sum():,} rows with a single cell, from line {line}, are left out.")
    return (filled_cells > 1) & ~is_comment & ~is_header


def _starts_with_row_numbers(frame: pd.DataFrame, lengths: np.ndarray, width: int) -> bool:
    """Whether every row has one cell more than the `width` headings, because it starts with a number of its own."""
    if not (lengths == width + 1).all():
        return False
    return bool(_starts_with(frame[0], r"\d+$").all() and frame[0].is_unique and _is_filled(frame[width]).any())


def _require_aligned(frame: pd.DataFrame, lengths: np.ndarray, width: int, delimiter: str, path: Path) -> None:
    """Raises if the cells of a row of text may have slipped from under their `width` headings."""
    if not delimiter:  # The cells of a workbook cannot slip.
        return
    # Between spaces an empty cell leaves no trace, so a short row is as doubtful as a long one.
    misaligned = lengths != width if delimiter == " " else np.zeros(len(frame), bool)
    for number in list(frame)[width:]:
        misaligned |= _is_filled(frame[number])
    if misaligned.any():
        raise InputError(
            f"Line {frame.index[misaligned][0]} of {path.name} has {lengths[misaligned][0]} cells under {width} "
            "headings; quote cells that hold the separator, and write NA in empty ones."
        )


def _with_units(names: list[str], units_row: list[str]) -> list[str]:
    """Returns the headings as `name (units)`, wherever there are both."""
    units = [cell.strip(" #()[]") for cell in units_row[: len(names)]]
    return [f"{name} ({unit})" if name and unit else name for name, unit in zip_longest(names, units)]


def _unique_names(names: list[str], notes: list[str]) -> dict[int, str]:
    """Returns the name of each column that has one, by the column's number. Equal names get `.1`, `.2` and so on."""
    repeated = [name for name in dict.fromkeys(names) if name and names.count(name) > 1]
    if repeated:
        notes.append(f"Several columns are called {listing(repeated)}; they are numbered, as {repeated[0]}.1.")
    unique = {}
    for number, name in enumerate(names):
        if name in repeated:
            occurrence = names[: number + 1].count(name)
            unique[number] = f"{name}.{occurrence}"
        elif name:
            unique[number] = name
    return unique


def _equals_row(frame: pd.DataFrame, row: list[str]) -> np.ndarray:
    """Whether each row is the header or units `row` again, as when files were pasted together."""
    equal = np.ones(len(frame), bool)
    for number, cell in zip(frame, row, strict=False):
        if not equal.any():
            break
        if is_text(frame[number]):
            equal &= _starts_with(frame[number], re.escape(cell.strip()) + "$")
        else:  # Among numbers, the units were read as a gap.
            equal &= ~_is_filled(frame[number])
    return equal


def _is_filled(cells: pd.Series) -> np.ndarray:
    """Whether each cell holds any text, or a number."""
    if is_text(cells):
        return _starts_with(cells, "(?s).")
    return cells.notna().to_numpy()


def _starts_with(cells: pd.Series, pattern: str) -> np.ndarray:
    """Whether each cell is text that starts with the regular expression `pattern`."""
    if not is_text(cells):
        return np.zeros(len(cells), bool)
    # A column may have millions of distinct cells, and map is faster than a comprehension.
    matches = map(re.compile(pattern).match, cells.cat.categories)
    label_matches = np.array(list(map(bool, matches)))
    if not label_matches.any():
        return np.zeros(len(cells), bool)
    return label_matches[cells.cat.codes.to_numpy()]
