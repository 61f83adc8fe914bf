"""Parses columns of numbers, with either decimal mark."""

import re

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.options import ReadOptions

_MISSING = ("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil")
_MISSING_TOO = (
    "missing",
    "nodata",
    "no data",
    "nd",
    "-",
    "--",
    "---",
    "\u2013",
    "\u2014",
    ".",
    "..",
    "?",
    "\\n",
)
_SPREADSHEET_ERRORS = ("#div/0!", "#value!", "#num!", "#ref!", "#null!")
_MARKS = {"point": (".", ","), "comma": (",", ".")}


def is_missing(cells: pd.Series, options: ReadOptions) -> np.ndarray:
    """Whether each cell is empty, ``NA`` or its kin, or listed in ``missing``."""
    codes, unique = pd.factorize(cells)
    words = [*_MISSING, *_MISSING_TOO, *_SPREADSHEET_ERRORS, *options.missing_words()]
    return pd.Series(unique, dtype=object).str.lower().isin(words).to_numpy()[codes]


def looks_numeric(cells: pd.Series, options: ReadOptions) -> bool:
    """Whether most of a sample of the cells that are not missing are numbers."""
    present = cells[~is_missing(cells, options)]
    sample = present.iloc[:: max(1, len(present) // 200)]
    return bool(len(sample) and sample.str.fullmatch(r"[-+\u2212<>]?[\d.,'\s]+([eEdD][-+]?\d+)?%?").mean() >= 0.5)


def decimal_marks(cells: pd.Series) -> set[str]:
    """Returns the decimal marks that a column proves: ``1,5`` proves a comma, and ``1,500`` nothing."""
    text = "\n".join(pd.unique(cells))
    proofs = {name: _proof(mark, other) for name, (mark, other) in _MARKS.items() if mark in text or other in text}
    return {name for name, proof in proofs.items() if re.search(proof, text)}


def parse_numbers(cells: pd.Series, options: ReadOptions, marks: set[str], small: bool = False) -> np.ndarray:
    """Parses a column, with NaN for missing cells.

    Args:
        cells: Text, indexed by file and line.
        options: Supplies ``missing`` and ``decimal``.
        marks: The decimal marks that the table's other columns prove.
        small: Whether these are degrees: under a thousand, and perhaps with a hemisphere.
    """
    codes, unique = pd.factorize(cells)
    written = pd.Series(unique, dtype=object)
    missing = is_missing(written, options)
    text = written.mask(missing, "nan")
    if re.search(r"[^-+\d.,eEna\n]", "\n".join(text)):
        text = text.str.normalize("NFKC").str.replace("[\u2212\u2013]", "-", regex=True)
        text = text.str.replace(r"^'|(?<=\d)['\u2019\s](?=\d{3}(?!\d))", "", regex=True)
        text = text.str.replace(r"(?<=\d)[dD](?=[-+]?\d)", "e", regex=True)
    if small:
        text = text.str.replace(r"^([\d.,]+) ?°? ?[WS]$", r"-\1", regex=True).str.replace(
            r" ?°? ?[NE]?$", "", regex=True
        )

    def fail(wrong: np.ndarray, problem: str) -> InputError:
        row = wrong[codes].argmax()
        file, line = cells.index[row]
        return InputError(f"{cells.iloc[row]!r} in {cells.name}, line {line} of {file}, {problem}.")

    proven, has_comma = decimal_marks(text), text.str.contains(",", regex=False).to_numpy(bool)
    if len(proven) == 2:
        raise fail(has_comma, "has a decimal comma where other rows have a point; use one mark throughout")
    if proven or options.decimal:
        decimal = proven.pop() if proven else str(options.decimal)
    elif has_comma.any():
        decimal = "comma"
        if not small and marks != {"comma"}:
            raise fail(has_comma, "may be a fraction or thousands; give decimal=comma or decimal=point")
    else:
        decimal, has_point = "point", text.str.contains(".", regex=False).to_numpy(bool)
        if not small and "comma" in marks and has_point.any():
            raise fail(has_point, "may be a fraction or thousands; give decimal=point or decimal=comma")
    mark, separator = _MARKS[decimal]
    if separator in "".join(text):
        grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{separator}\d{{3}})+(\{mark}\d*)?")
        text = text.mask(grouped, text.str.replace(separator, "", regex=False))
    if mark != ".":
        text = text.str.replace(mark, ".", regex=False)
    wrong = pd.to_numeric(text, errors="coerce").isna().to_numpy() & ~missing
    if wrong.any():
        raise fail(wrong, f"is not a number; mend it, or give 'missing={unique[wrong][0]}' if it marks a gap")
    return text.to_numpy().astype(np.float64)[codes]  # Unlike pandas, this rounds correctly.


def _proof(mark: str, other: str) -> str:
    """Matches a number in which ``mark`` cannot separate thousands, or ``other`` must."""
    fraction = rf"(?![1-9]\d{{0,2}}\{mark}\d{{3}}$)[\d\{other}]*\{mark}\d+([eE][-+]?\d+)?$"
    return rf"(?m)^[-+]?(?![-+])({fraction}|\d{{1,3}}(\{other}\d{{3}}){{2,}}$)"
