"""Turns the rows under a header into named columns, without comments, remarks and repeated headers."""

import io
import re
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.tables.cells import as_text, is_text, missing_words
from torchffbs.files.tables.numbers import proven_marks


def heading(row: list[str]) -> list[str]:
    """Returns the names in a header, which may be marked as a comment."""
    names = [" ".join(cell.split()) for cell in row]
    if names[:1] == ["#"] and len(names) > 1:
        return names
    return [names[0].lstrip("#% "), *names[1:]] if names else []


def from_rows(rows: list[list[str]], path: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """Returns numbered columns of text, and the number of cells in each row."""
    lengths = np.fromiter(map(len, rows), int, len(rows))
    remedy = f"a row of {path.name} has {lengths.max():,} cells; delete empty columns, or cut the table down"
    require_memory(10 * len(rows) * int(lengths.max()), remedy)
    columns = (pd.factorize(np.array(cells, object)) for cells in zip_longest(*rows, fillvalue=""))
    return pd.DataFrame({number: as_text(codes, unique) for number, (codes, unique) in enumerate(columns)}), lengths


def from_regular_text(
    text: str, top: list[list[str]], header: int, delimiter: str, has_units: bool, options: ReadOptions
) -> tuple[pd.DataFrame, np.ndarray] | None:
    """As ``from_rows``, with pandas' parser; None unless each line is one row, no longer than those of ``top``."""
    width, gaps = max(map(len, top[header:])), missing_words(options)
    first = header + 2  # The row under the header may hold units.
    marks = {}
    for number, cells in enumerate(zip_longest(*filter(None, top[first:]), fillvalue="")):
        present = [cell for cell in cells if cell.lower() not in gaps]
        if all(re.fullmatch(r"-?\d*[.,]?\d+([eE][-+]?\d+)?", cell) for cell in present):
            marks[number] = proven_marks(present)
    mark = "comma" if {"comma"} in marks.values() else "point"
    numeric = [number for number in marks if marks[number] == {mark}]
    spellings = [form for word in gaps for form in (word, word.upper(), word.title(), word.replace("nan", "NaN"))]
    raw = text.encode()
    for floats in dict.fromkeys([tuple(numeric), ()]):
        units = {number: top[header + 1][number : number + 1] * has_units for number in floats}
        try:
            frame = pd.read_csv(
                io.BytesIO(raw),
                sep=r"\s+" if delimiter == " " else delimiter,
                decimal="," if mark == "comma" else ".",
                header=None,
                names=range(width),
                skiprows=header + 1,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values={
                    number: [word for word in spellings if not re.match(r"-?\d", word)] + units[number]
                    for number in floats
                },
                dtype={number: float if number in floats else object for number in range(width)},
            )
        except (ValueError, TypeError, IndexError):
            continue
        if b'"' in raw and len(frame) != raw.count(b"\n") + (not raw.endswith(b"\n")) - header - 1:
            return None
        for number in set(frame) - set(floats):
            frame[number] = as_text(*pd.factorize(frame[number].to_numpy()))
        if delimiter != " ":
            return frame, np.full(len(frame), width)
        # Without delimiters, a gap in the last column cannot be told from a row that lacks a cell.
        return (frame, np.full(len(frame), width)) if _filled(frame[width - 1]).all() else None
    return None


def name_columns(
    frame: pd.DataFrame,
    lengths: np.ndarray,
    top: list[list[str]],
    header: int,
    delimiter: str,
    has_units: bool,
    path: Path,
    notes: list[str],
) -> pd.DataFrame:
    """Returns the rows of data under their headings, indexed by line. A row of units joins the headings."""
    names = heading(top[header])
    if delimiter == " " and names[0] in ("#", ""):
        names = names[1:]
    frame = frame.set_axis(pd.RangeIndex(header + 2, header + 2 + len(frame)))
    filled = np.zeros(len(frame), np.int32)
    for number in frame:
        filled += _filled(frame[number])
    comment = _matches(frame[0], r"#($|[ #])") | (_matches(frame[0], "#") & (filled < len(names) - 1))
    repeated = _repeats(frame, top[header]) | (has_units and _repeats(frame, top[header + 1]))
    remark = (filled == 1) & ~comment & ~_matches(frame[0], r"\d[\d\WT]*$")
    if remark.any():
        notes.append(f"{remark.sum():,} rows with a single cell, from line {frame.index[remark][0]}, are left out.")
    kept = (filled > 1) & ~comment & ~repeated
    if not kept.all():
        frame, lengths = frame[kept], lengths[kept]
    if not len(frame):
        raise InputError(f"{path.name} has no rows under its header; export it again.")
    one_more = delimiter not in ("", ",") and (lengths == len(names) + 1).all()
    if one_more and _matches(frame[0], r"\d+$").all() and frame[0].is_unique and _filled(frame[len(names)]).any():
        names = ["", *names]  # R writes row numbers without a heading.
    wrong = lengths != len(names) if delimiter == " " else np.zeros(len(frame), bool)
    for number in list(frame)[len(names) :] if delimiter else ():
        wrong |= _filled(frame[number])
    if wrong.any():
        raise InputError(
            f"Line {frame.index[wrong][0]} of {path.name} has {lengths[wrong][0]} cells under {len(names)} "
            "headings; quote cells that hold the separator, and write NA in empty ones."
        )
    if not names[0] and _matches(frame[0], r"\d+[-/]\w+[-/]\d").all():
        names[0] = "time" if "time" not in names else ""  # pandas writes an index of dates without a heading.
    if has_units:
        units = [cell.strip(" #()[]") for cell in top[header + 1]]
        names = [
            f"{name} ({unit})" if name and unit else name for name, unit in zip_longest(names, units[: len(names)])
        ]
    named = {column: name for column, name in enumerate(names) if name}
    if twice := [name for name in dict.fromkeys(named.values()) if names.count(name) > 1]:
        notes.append(f"Several columns are called {listing(twice)}; they are numbered, as {twice[0]}.1.")
        named = {
            column: f"{name}.{names[: column + 1].count(name)}" if name in twice else name
            for column, name in named.items()
        }
    empty = pd.Series(as_text(np.full(len(frame), -1, np.int8), []), frame.index)
    return pd.DataFrame({name: frame.get(column, empty) for column, name in named.items()}, copy=False)


def _repeats(frame: pd.DataFrame, row: list[str]) -> np.ndarray:
    """Whether each row is ``row`` again, as when files were pasted together."""
    found = np.ones(len(frame), bool)
    for number, cell in zip(frame, row, strict=False):
        if found.any():
            found &= (
                _matches(frame[number], re.escape(cell.strip()) + "$")
                if is_text(frame[number])
                else ~_filled(frame[number])
            )
    return found


def _filled(cells: pd.Series) -> np.ndarray:
    return _matches(cells, "(?s).") if is_text(cells) else cells.notna().to_numpy()


def _matches(cells: pd.Series, pattern: str) -> np.ndarray:
    if not is_text(cells):
        return np.zeros(len(cells), bool)
    found = np.array([*map(bool, map(re.compile(pattern).match, cells.cat.categories))])
    return found[cells.cat.codes.to_numpy()] if found.any() else np.zeros(len(cells), bool)
