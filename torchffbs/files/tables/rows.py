"""Chooses among the rows of a table, by `select`, by a comparison, or by whether they have a time and a place."""

import numpy as np
import pandas as pd

from torchffbs.errors import InputError
from torchffbs.files.coordinates.levels import levels_meant, too_rounded
from torchffbs.files.coordinates.names import resolve
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.tables.cells import distinct, is_missing
from torchffbs.files.tables.numbers import parse_numbers
from torchffbs.files.values.flags import Clause

# If a larger share of the rows has a value but no time or place, those are more than a few totals or slips.
_MOST_INCOMPLETE = 0.2


def select_rows(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Keeps the rows that the key `select` asks for."""
    for wanted, value in options.selection().items():
        if wanted in ("sheet", "file") and wanted not in frame:  # These chose the table itself.
            continue
        name = resolve("select", wanted, frame)
        codes, labels = distinct(frame[name])
        numbers = pd.to_numeric(labels.str.replace(",", "."), errors="coerce")
        is_selected = (labels == value) | (numbers == pd.to_numeric(value, errors="coerce"))
        if not is_selected.any():
            is_selected = pd.Series(levels_meant(numbers.to_numpy(float), value))
            if numbers[is_selected].nunique() > 1:
                raise too_rounded(wanted, value, labels[is_selected].to_numpy())
        if not is_selected.any():
            raise InputError(f"select={wanted}:{value} matches no row; {name} has {listing(labels)}.")
        frame = frame[is_selected.to_numpy()[codes]]
    return frame


def complete_rows(
    frame: pd.DataFrame, needed: list[str], has_value: np.ndarray, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Drops the rows that lack a time or a place, as a row of totals does.

    Args:
        frame: The rows, indexed by file and line.
        needed: The columns of the time and the place.
        has_value: Whether each row has a measurement, whose loss the user must hear of.
        options: Supplies `missing`.
        notes: Gets a note of such losses. Too many of them are an error.
    """
    incomplete = np.any([is_missing(frame[name], options) for name in needed], axis=0)
    lost = incomplete & has_value
    if lost.any() or incomplete.all():
        file, line = frame.index[lost.argmax()]
        problem = f"{lost.sum():,} rows, from line {line} of {file}, have a value but no time or place"
        if lost.mean() > _MOST_INCOMPLETE or incomplete.all():
            raise InputError(f"{problem}; fill in {listing(needed)} on every row.")
        notes.append(f"{problem}, and are left out.")
    return frame[~incomplete] if incomplete.any() else frame


def rows_that_pass(clause: Clause, cells: pd.Series, options: ReadOptions, marks: set[str]) -> np.ndarray:
    """Returns whether each cell of a column passes a comparison such as `qc>=1` or `kind!=b`."""
    if clause.is_order:
        return clause.holds(parse_numbers(cells, options, marks))
    codes, labels = distinct(cells)
    with_decimal_points = labels.str.replace(r"^(-?\d+),(\d+)$", r"\1.\2", regex=True)
    return clause.holds_for_text(with_decimal_points)[codes]
