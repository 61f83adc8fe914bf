"""Parses columns of numbers, with either decimal mark."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.options import ReadOptions, as_typed
from torchffbs.files.tables.cells import distinct, is_text, missing_words, sample

_MARKS = {"point": (".", ","), "comma": (",", ".")}
_TRACE = r"(?i)t|tr\.?|trace|bdl|< ?(?:lod|loq|m?dl)"
_BELOW = r"(<=?|\u2264) ?(?=[\d.,])"


def looks_numeric(cells: pd.Series, options: ReadOptions) -> bool:
    """Whether most of a sample of the cells that are not missing are numbers."""
    few = sample(cells, options)
    few = few[~few.str.fullmatch(_TRACE).to_numpy(bool)]
    return bool(len(few) and few.str.fullmatch(r"[-+\u2212<>\u2264]?[\d.,'\s]+([eEdD][-+]?\d+)?%?").mean() >= 0.5)


def decimal_marks(cells: pd.Series) -> set[str]:
    """Returns the decimal marks that a column proves."""
    return proven_marks(distinct(cells)[1]) if is_text(cells) else set()


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Returns the decimal marks that numbers prove: ``1,5`` proves a comma, and ``1,500`` nothing."""
    text = "\n".join(cells)
    proofs = {name: _proof(mark, other) for name, (mark, other) in _MARKS.items() if mark in text or other in text}
    return {name for name, proof in proofs.items() if re.search(proof, text)}


def parse_numbers(
    cells: pd.Series, options: ReadOptions, marks: set[str], small: bool = False, tally: Counter[str] | None = None
) -> np.ndarray:
    """Parses a column, with NaN for missing cells.

    Args:
        cells: Indexed by file and line.
        options: Supplies ``missing`` and ``decimal``.
        marks: The decimal marks that the table's other columns prove.
        small: Whether these are degrees, which are under a thousand.
        tally: Given for measurements, which may be a trace or below a limit; it counts those.
    """
    if not is_text(cells):
        return cells.to_numpy(float, copy=True)
    codes, written = distinct(cells)
    missing = written.str.lower().isin(missing_words(options)).to_numpy()
    text = written.mask(missing, "nan")
    trace = below = np.zeros(len(text), bool)
    if re.search(r"[^-+\d.,eEna\n]", "\n".join(text)):
        text = text.str.normalize("NFKC").str.replace("[\u2212\u2013]", "-", regex=True)
        text = text.str.replace(r"^'|(?<=\d)['\u2019\s](?=\d{3}(?!\d))", "", regex=True)
        text = text.str.replace(r"(?<=\d)[dD](?=[-+]?\d)", "e", regex=True)
        if tally is not None:
            trace = text.str.fullmatch(_TRACE).to_numpy(bool)
            below = text.str.match(_BELOW).to_numpy(bool)
            text = text.mask(trace, "nan").str.replace(f"^{_BELOW}", "", regex=True)

    def fail(wrong: np.ndarray, problem: str) -> InputError:
        row = wrong[codes].argmax()
        file, line = cells.index[row]
        return InputError(f"{cells.iloc[row]!r} in {cells.name}, line {line} of {file}, {problem}.")

    proven, has_comma = proven_marks(text), text.str.contains(",", regex=False).to_numpy(bool)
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
    wrong = pd.to_numeric(text, errors="coerce").isna().to_numpy() & ~missing & ~trace
    numbers = text.mask(wrong, "nan").to_numpy().astype(np.float64)  # Unlike pandas, this rounds correctly.
    if trace.any() and (np.any(numbers < 0) or not np.any(numbers > 0)):
        wrong = wrong | trace  # Only an amount can be a trace.
    if wrong.any():
        listed = "|".join([*options.missing_words(), written[codes[wrong[codes].argmax()]]])
        raise fail(wrong, f"is not a number; mend it, or give {as_typed('missing', listed)} if it marks a gap")
    if tally is not None and (trace | below).any():
        numbers[trace] = numbers[numbers > 0].min(initial=np.inf) / 2
        numbers[below] /= 2
        tally["values such as <0.5 count as at or below the limit that they state."] += int(below[codes].sum())
        tally["traces, such as T, count as at or below the limit of the least positive value."] += int(
            trace[codes].sum()
        )
    return numbers[codes]


def detection_limits(cells: pd.Series, values: np.ndarray) -> np.ndarray:
    """Returns the limit of each parsed measurement that was a trace or below a limit, and NaN for the others."""
    if not is_text(cells):
        return np.full(len(cells), np.nan)
    codes, written = distinct(cells)
    if not re.search(r"[^-+\d.,eE\n]", "\n".join(written)):
        return np.full(len(cells), np.nan)
    text = written.str.normalize("NFKC").str.removeprefix("'")
    low = (text.str.fullmatch(_TRACE) | text.str.match(_BELOW)).to_numpy(bool)
    return np.where(low[codes], 2 * values, np.nan)


def parse_covariate(cells: pd.Series, options: ReadOptions, marks: set[str], key: str) -> np.ndarray:
    """Parses a column that ``covariates`` or ``exposure`` names."""
    if is_text(cells) and len(few := sample(cells, options)) and not looks_numeric(cells, options):
        raise InputError(
            f"{cells.name} holds text such as {few.iloc[0][:40]!r}, not numbers; leave it out of {key}=, or code it "
            "as numbers."
        )
    return parse_numbers(cells, options, marks)


def _proof(mark: str, other: str) -> str:
    """Matches a number in which ``mark`` cannot separate thousands, or ``other`` must."""
    fraction = rf"(?![1-9]\d{{0,2}}\{mark}\d{{3}}$)[\d\{other}]*\{mark}\d+([eE][-+]?\d+)?$"
    return rf"(?m)^[-+]?(?![-+])({fraction}|\d{{1,3}}(\{other}\d{{3}}){{2,}}$)"
