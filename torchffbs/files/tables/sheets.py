"""Turns a text file or a workbook into named columns of text."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from itertools import compress, zip_longest
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.memory_guard import require_memory
from torchffbs.files.names import best_fits, matches, only, resolve
from torchffbs.files.options import ReadOptions, first_line, listing

_HEADER_ROWS = 500
_BYTES_PER_CHARACTER = 30  # Each cell becomes a Python string.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_cells(path: Path, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Returns the rows under the header as trimmed text, indexed by line number."""
    raw = _read_bytes(path)
    if raw.startswith(b"PK\x03\x04"):
        rows, delimiter = _workbook_rows(raw, path, options), ""
    else:
        rows, delimiter = _text_rows(_decode(raw, path, options, notes), path, options)
    header = _find_header(rows[:_HEADER_ROWS], options)
    assert header is not None
    return _to_frame(rows, header, delimiter, path, notes)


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


def _read_bytes(path: Path) -> bytes:
    remedy = "cut the table down, or convert it to NetCDF"
    require_memory(_BYTES_PER_CHARACTER * path.stat().st_size, remedy)
    raw = path.read_bytes()
    for magic, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if raw.startswith(magic):
            try:
                raw = module.decompress(raw)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{path.name} is truncated or damaged; fetch it again.") from error
    if raw.startswith((b"CDF\x01", b"CDF\x02", b"\x89HDF")):
        raise InputError(f"{path.name} is a compressed NetCDF file; unpack it first.")
    require_memory(_BYTES_PER_CHARACTER * len(raw), remedy)
    return raw


def _decode(raw: bytes, path: Path, options: ReadOptions, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), options.encoding)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{path.name} is not {encoding} text; give its encoding, as encoding=cp1252.") from error
        # Digits are the same in every code page, so a wrong guess can only garble labels.
        notes.append(f"{path.name} is not UTF-8 and was read as cp1252; if names look wrong, give encoding=.")
        text = raw.decode("cp1252", errors="replace")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "").replace("\u200b", "")
    if "\x00" in text:
        raise InputError(f"{path.name} is neither NetCDF nor a table; convert it to NetCDF, CSV or xlsx.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _split(text: str, delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))


def _text_rows(text: str, path: Path, options: ReadOptions) -> tuple[list[list[str]], str]:
    """Splits at the delimiter under which a header with coordinates appears."""
    top = "\n".join(text.split("\n", _HEADER_ROWS)[:_HEADER_ROWS])
    try:
        samples = {delimiter: _split(top, delimiter) for delimiter in "\t;,| "}
        for delimiter, sample in samples.items():
            header = _find_header(sample, options)
            if header is None:
                continue
            rows = _split(text, delimiter)
            if delimiter == " " and max(map(len, sample[header:])) > len(_heading(sample[header])):
                rows = _split(re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", text), delimiter)
            if len(rows) < text.count("\n"):
                _require_closed_quotes(rows, len(rows[header]), delimiter, path)
            if not text.endswith("\n") and len(rows) > header + 2 and 1 < len(rows[-1]) < len(rows[-2]):
                raise InputError(f"{path.name} ends in the middle of a row, so it is truncated; fetch it again.")
            return rows, delimiter
    except csv.Error as error:
        raise InputError(f"{path.name} is not a table ({first_line(error)}); check its quotes.") from error
    raise _no_header(path, max(samples.values(), key=lambda rows: np.median([0, *map(len, rows)])))


def _require_closed_quotes(rows: list[list[str]], width: int, delimiter: str, path: Path) -> None:
    """Raises if a cell that spans lines holds whole rows, as it does after a stray quote."""
    for number, row in enumerate(rows, 1):
        if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row):
            raise InputError(f"A quote in row {number} of {path.name} is not closed; remove or close it.")


def _workbook_rows(raw: bytes, path: Path, options: ReadOptions) -> list[list[str]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # A wrongly stated extent would cut the rows short.
                sheets[sheet.title] = [["" if cell is None else str(cell) for cell in row] for row in sheet.values]
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, ValueError, SyntaxError) as error:
        raise InputError(f"{path.name} is not a whole xlsx workbook; save it again.") from error
    if wanted := options.selection().get("sheet"):
        name = resolve("select", wanted, sheets)
        sheets = {name: sheets[name]}
    tables = [name for name, rows in sheets.items() if _find_header(rows[:_HEADER_ROWS], options) is not None]
    if len(tables) > 1:
        raise InputError(f"Several sheets hold data: {listing(tables)}; choose one with select=sheet:{tables[0]}.")
    chosen = only(tables, "the sheet", "select")
    if chosen is None:
        raise _no_header(path, max(sheets.values(), key=len))
    return sheets[chosen]


def _no_header(path: Path, rows: list[list[str]]) -> InputError:
    widest = max(rows[:20], key=lambda row: sum(map(bool, row)), default=[])
    return InputError(
        f"{path.name} has no header that names longitude and latitude, or x and y, above rows of numbers "
        f"(its columns seem to be {listing(widest)}); name them with x= and y=."
    )


def _heading(row: list[str]) -> list[str]:
    names = [" ".join(cell.split()) for cell in row]
    if names[:1] == ["#"] and len(names) > 1:
        return names
    return [names[0].lstrip("#% "), *names[1:]] if names else []


def _find_header(rows: list[list[str]], options: ReadOptions) -> int | None:
    """Returns the last row that names x and y before rows with numbers there; titles come earlier."""
    header, columns = None, []
    for number, row in enumerate(rows):
        names = _heading(row)
        x, y = place_columns(names, options)
        if x and not (header is not None and re.match(r"(?i)deg|°", x[0])):
            header, columns = number, [names.index(x[0]), names.index(y[0])]
        elif header is not None and len(row) > max(columns) - (rows[header][0] == "#"):
            cells = [row[min(column, len(row) - 1)] for column in columns]
            if all(re.match(r"\W*\d", cell) for cell in cells):
                return header
    return None


def _to_frame(rows: list[list[str]], header: int, delimiter: str, path: Path, notes: list[str]) -> pd.DataFrame:
    names, body = _heading(rows[header]), rows[header + 1 :]
    if delimiter == " " and names[0] in ("#", ""):
        names = names[1:]
    lengths = np.fromiter(map(len, body), int, len(body))
    columns = {}
    for column, cells in enumerate(zip_longest(*compress(body, lengths), fillvalue="")):
        codes, unique = pd.factorize(np.array(cells, object))
        columns[column] = np.array([*map(str.strip, unique)], object)[codes]
    frame = pd.DataFrame(columns, index=np.flatnonzero(lengths) + header + 2, dtype=object)
    filled = (frame != "").sum(axis=1)
    first = pd.Series(frame[0].to_numpy().astype("U2"), frame.index)
    comment = first.isin(["#", "# ", "##"]) | (first.str.startswith("#") & (filled < len(names) - 1))
    remark = (filled == 1) & ~comment
    if remark.any():
        notes.append(f"{remark.sum():,} rows with a single cell, from line {remark.idxmax()}, are left out.")
    repeated = frame.iloc[:, :2].eq([cell.strip() for cell in rows[header][:2]]).all(axis=1)
    frame = frame[(filled > 1) & ~comment & ~repeated]
    lengths = lengths[frame.index - header - 2]
    one_more = delimiter not in ("", ",") and len(frame) and (lengths == len(names) + 1).all()
    if one_more and frame[0].str.isdigit().all() and frame[0].is_unique and (frame[len(names)] != "").any():
        names = ["", *names]  # R writes row numbers without a heading.
    wrong = (frame.iloc[:, len(names) :] != "").any(axis=1).to_numpy() & bool(delimiter)
    if delimiter == " ":
        wrong = wrong | (lengths != len(names))
    if wrong.any():
        raise InputError(
            f"Line {frame.index[wrong][0]} of {path.name} has {lengths[wrong][0]} cells under {len(names)} "
            "headings; quote cells that hold the separator, and write NA in empty ones."
        )
    named = {column: name for column, name in enumerate(names) if name}
    if twice := [name for name in dict.fromkeys(named.values()) if names.count(name) > 1]:
        notes.append(f"Several columns are called {listing(twice)}; they are numbered, as {twice[0]}.1.")
        named = {
            column: f"{name}.{names[: column + 1].count(name)}" if name in twice else name
            for column, name in named.items()
        }
    return frame.reindex(columns=list(named), fill_value="").rename(columns=named)
