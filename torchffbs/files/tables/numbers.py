"""Parses columns of numbers, with either decimal mark."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.options import ReadOptions, as_typed
from torchffbs.files.tables.cells import distinct, is_text, missing_words, sample

# For each value of the key `decimal`: the decimal mark, and the separator of thousands that goes with it.
_MARK_AND_SEPARATOR = {"point": (".", ","), "comma": (",", ".")}
# A cell for an amount that was too small to measure, with no limit stated.
_TRACE = r"(?i)t|tr\.?|trace|bdl|< ?(?:lod|loq|m?dl)"
# The start of a cell such as <0.5, which states a detection limit.
_BELOW_LIMIT = r"(<=?|\u2264) ?(?=[\d.,])"
# Anything that is meant as a number, even if it cannot be parsed.
_NUMBER_LIKE = r"[-+\u2212<>\u2264]?[\d.,'\s]+([eEdD][-+]?\d+)?%?"


def looks_numeric(cells: pd.Series, options: ReadOptions) -> bool:
    """Whether most of a sample of the cells that are not missing are numbers."""
    texts = sample(cells, options)
    texts = texts[~texts.str.fullmatch(_TRACE).to_numpy(bool)]
    return bool(len(texts) and texts.str.fullmatch(_NUMBER_LIKE).mean() >= 0.5)


def decimal_marks(cells: pd.Series) -> set[str]:
    """Returns the decimal marks that a column proves: `"point"`, `"comma"`, both or neither."""
    if not is_text(cells):
        return set()
    _, labels = distinct(cells)
    return proven_marks(labels)


def decimal_marks_in(frame: pd.DataFrame, names: Iterable[str]) -> set[str]:
    """Returns the decimal marks that any of the columns `names` proves."""
    marks = set()
    for name in names:
        marks |= decimal_marks(frame[name])
    return marks


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Returns the decimal marks that numbers prove: `1,5` proves a comma, and `1,500` nothing."""
    text = "\n".join(cells)
    if "." not in text and "," not in text:
        return set()
    return {
        decimal
        for decimal, (mark, separator) in _MARK_AND_SEPARATOR.items()
        if re.search(_proof_pattern(mark, separator), text)
    }


def parse_numbers(
    cells: pd.Series, options: ReadOptions, marks: set[str], small: bool = False, tally: Counter[str] | None = None
) -> np.ndarray:
    """Parses a column, with NaN for missing cells.

    Args:
        cells: The column, indexed by file and line.
        options: Supplies `missing` and `decimal`.
        marks: The decimal marks that the table's other columns prove.
        small: Whether these are degrees, which are under a thousand.
        tally: Given for measurements, which may be a trace or below a limit; it counts those. Each of them is
            returned as half of its limit.
    """
    if not is_text(cells):
        return cells.to_numpy(float, copy=True)
    # Each distinct cell is parsed once.
    codes, written = distinct(cells)
    is_gap = written.str.lower().isin(missing_words(options)).to_numpy()
    text = written.mask(is_gap, "nan")
    is_trace = np.zeros(len(text), bool)
    is_below = np.zeros(len(text), bool)
    if re.search(r"[^-+\d.,eEna\n]", "\n".join(text)):
        text = _in_plain_characters(text)
        if tally is not None:
            is_trace = text.str.fullmatch(_TRACE).to_numpy(bool)
            is_below = text.str.match(_BELOW_LIMIT).to_numpy(bool)
            text = text.mask(is_trace, "nan").str.replace(f"^{_BELOW_LIMIT}", "", regex=True)

    decimal = _choose_decimal(text, cells, codes, declared=options.decimal, marks=marks, small=small)
    text = _with_decimal_point(text, decimal)
    is_invalid = pd.to_numeric(text, errors="coerce").isna().to_numpy() & ~is_gap & ~is_trace
    numbers = text.mask(is_invalid, "nan").to_numpy().astype(np.float64)  # Unlike pandas, this rounds correctly.
    if is_trace.any() and (np.any(numbers < 0) or not np.any(numbers > 0)):
        is_invalid = is_invalid | is_trace  # Only an amount can be a trace.
    if is_invalid.any():
        invalid_rows = is_invalid[codes]
        first_invalid = written[codes[invalid_rows.argmax()]]
        remedy = as_typed("missing", "|".join([*options.missing_words(), first_invalid]))
        raise _cell_error(cells, invalid_rows, f"is not a number; mend it, or give {remedy} if it marks a gap")

    if tally is not None and (is_trace | is_below).any():
        least_positive = numbers[numbers > 0].min(initial=np.inf)
        numbers[is_trace] = least_positive / 2
        numbers[is_below] /= 2
        below_count = int(is_below[codes].sum())
        trace_count = int(is_trace[codes].sum())
        tally["values such as <0.5 count as at or below the limit that they state."] += below_count
        tally["traces, such as T, count as at or below the limit of the least positive value."] += trace_count
    return numbers[codes]


def detection_limits(cells: pd.Series, values: np.ndarray) -> np.ndarray:
    """Returns the limit of each measurement that was a trace or below a limit, and NaN for the others.

    Args:
        cells: The column of measurements.
        values: What `parse_numbers` made of it, which is half of the limit in such cells.
    """
    if not is_text(cells):
        return np.full(len(cells), np.nan)
    codes, written = distinct(cells)
    if not re.search(r"[^-+\d.,eE\n]", "\n".join(written)):
        return np.full(len(cells), np.nan)
    text = written.str.normalize("NFKC").str.removeprefix("'")
    is_censored = (text.str.fullmatch(_TRACE) | text.str.match(_BELOW_LIMIT)).to_numpy(bool)
    return np.where(is_censored[codes], 2 * values, np.nan)


def parse_covariate(cells: pd.Series, options: ReadOptions, marks: set[str], key: str) -> np.ndarray:
    """Parses a column that the user names with `key`, which is `covariates` or `exposure`."""
    if is_text(cells):
        texts = sample(cells, options)
        if len(texts) and not looks_numeric(cells, options):
            raise InputError(
                f"{cells.name} holds text such as {texts.iloc[0][:40]!r}, not numbers; leave it out of {key}=, or "
                "code it as numbers."
            )
    return parse_numbers(cells, options, marks)


def _in_plain_characters(text: pd.Series) -> pd.Series:
    """Rewrites the rarer ways to write a number, such as typographic minus signs."""
    text = text.str.normalize("NFKC").str.replace("[\u2212\u2013]", "-", regex=True)
    # A spreadsheet marks text with a leading apostrophe. Apostrophes and spaces also separate thousands.
    text = text.str.replace(r"^'|(?<=\d)['\u2019\s](?=\d{3}(?!\d))", "", regex=True)
    # Fortran writes an exponent with D.
    return text.str.replace(r"(?<=\d)[dD](?=[-+]?\d)", "e", regex=True)


def _choose_decimal(
    text: pd.Series, cells: pd.Series, codes: np.ndarray, *, declared: str | None, marks: set[str], small: bool
) -> str:
    """Returns a column's decimal mark, `"point"` or `"comma"`, or raises if a cell could be read in two ways.

    Args:
        text: The distinct cells.
        cells: The whole column, for the message.
        codes: The position of each row's cell in `text`.
        declared: The user's key `decimal`, which counts unless the column proves a mark.
        marks: The decimal marks that the table's other columns prove.
        small: Whether the numbers are under a thousand, so that no mark can separate thousands.
    """
    proven = proven_marks(text)
    has_comma = text.str.contains(",", regex=False).to_numpy(bool)
    if len(proven) == 2:
        problem = "has a decimal comma where other rows have a point; use one mark throughout"
        raise _cell_error(cells, has_comma[codes], problem)
    if proven:
        return proven.pop()
    if declared:
        return declared

    if has_comma.any():
        if not small and marks != {"comma"}:
            problem = "may be a fraction or thousands; give decimal=comma or decimal=point"
            raise _cell_error(cells, has_comma[codes], problem)
        return "comma"
    has_point = text.str.contains(".", regex=False).to_numpy(bool)
    if not small and "comma" in marks and has_point.any():
        problem = "may be a fraction or thousands; give decimal=point or decimal=comma"
        raise _cell_error(cells, has_point[codes], problem)
    return "point"


def _with_decimal_point(text: pd.Series, decimal: str) -> pd.Series:
    """Rewrites numbers whose mark is `decimal` with a point, and without separators of thousands."""
    mark, separator = _MARK_AND_SEPARATOR[decimal]
    if separator in "".join(text):
        has_thousands = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{separator}\d{{3}})+(\{mark}\d*)?")
        text = text.mask(has_thousands, text.str.replace(separator, "", regex=False))
    if mark != ".":
        text = text.str.replace(mark, ".", regex=False)
    return text


def _cell_error(cells: pd.Series, has_problem: np.ndarray, problem: str) -> InputError:
    """Returns an error that quotes the first cell with a problem, and gives its file and line."""
    row = has_problem.argmax()
    file, line = cells.index[row]
    return InputError(f"{cells.iloc[row]!r} in {cells.name}, line {line} of {file}, {problem}.")


def _proof_pattern(mark: str, separator: str) -> str:
    """Returns a pattern for a line with a number in which `mark` cannot separate thousands, or `separator` must."""
    unlike_thousands = rf"(?![1-9]\d{{0,2}}\{mark}\d{{3}}$)"
    fraction = rf"{unlike_thousands}[\d\{separator}]*\{mark}\d+([eE][-+]?\d+)?$"
    millions = rf"\d{{1,3}}(\{separator}\d{{3}}){{2,}}$"
    return rf"(?m)^[-+]?(?![-+])({fraction}|{millions})"
