"""A table's column holds text, stored once for each distinct cell, or numbers that are parsed already."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchffbs.files.options import ReadOptions

# What programs write in a gap, in lower case.
_MISSING_CODES = ("na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "\\n")
# What people write in a gap, in lower case.
_MISSING_WORDS = ("", "missing", "nodata", "no data", "nd", "-", "--", "---", "\u2013", "\u2014", ".", "..", "?")
# What a spreadsheet writes where a formula has failed.
_SPREADSHEET_ERRORS = ("#div/0!", "#value!", "#num!", "#ref!", "#null!")
# Enough cells to tell what kind of thing a column holds.
_SAMPLE_SIZE = 200


def missing_words(options: ReadOptions) -> list[str]:
    """Returns the cells that mean missing, in lower case."""
    return [*_MISSING_CODES, *_MISSING_WORDS, *_SPREADSHEET_ERRORS, *options.missing_words()]


def is_text(cells: pd.Series) -> bool:
    """Whether the column is still text."""
    return isinstance(cells.dtype, pd.CategoricalDtype)


def as_text(codes: np.ndarray, labels: Iterable[str]) -> pd.Categorical:
    """Returns a column of the trimmed labels that `codes` pick; -1 picks an empty cell."""
    # Labels that differ only in their spaces become one.
    new_codes, trimmed = pd.factorize(np.array([*map(str.strip, labels), ""], object))
    categories = pd.Index(trimmed, dtype=object)
    return pd.Categorical.from_codes(new_codes.astype(np.int32)[codes], categories, validate=False)


def distinct(cells: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Returns `(codes, labels)`: for each row the position of its cell among the distinct cells, and those as text."""
    if not is_text(cells):
        codes, unique = pd.factorize(cells, use_na_sentinel=False)
        texts = ["" if pd.isna(cell) else str(cell).removesuffix(".0") for cell in unique]
        return codes, pd.Series(texts, dtype=object)

    # A column keeps the categories of rows that have been dropped.
    codes = cells.cat.codes.to_numpy()
    used = np.zeros(len(cells.cat.categories), bool)
    used[codes] = True
    labels = pd.Series(cells.cat.categories[used], dtype=object)
    unused_come_last = used[: used.sum()].all()
    if unused_come_last:
        return codes, labels
    new_codes = np.cumsum(used, dtype=np.int32) - 1
    return new_codes[codes], labels


def sample(cells: pd.Series, options: ReadOptions) -> pd.Series:
    """Returns the text of up to about 200 cells that are not missing, from all over the column."""
    spaced = _evenly_spaced(cells)
    present = spaced[~is_missing(spaced, options)]
    if not len(present):
        present = cells[~is_missing(cells, options)]
    codes, labels = distinct(_evenly_spaced(present))
    return labels.iloc[codes]


def mostly_match(cells: pd.Series, pattern: str, options: ReadOptions) -> bool:
    """Whether most of a sample of the cells that are not missing start with the regular expression `pattern`."""
    return bool(sample(cells, options).str.match(pattern).mean() > 0.5)


def is_missing(cells: pd.Series, options: ReadOptions) -> np.ndarray:
    """Whether each cell is empty, `NA` or its kin, or listed in the key `missing`."""
    if not is_text(cells):
        return cells.isna().to_numpy()
    means_missing = cells.cat.categories.str.lower().isin(missing_words(options))
    return means_missing[cells.cat.codes.to_numpy()]


def group_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers the distinct rows in order of appearance; returns each row's number, and each number's first row."""
    group, _ = pd.factorize(columns[0], use_na_sentinel=False)
    for column in columns[1:]:
        codes, unique = pd.factorize(column, use_na_sentinel=False)
        group, _ = pd.factorize(group * len(unique) + codes)
    # The running maximum first reaches each number at the row where that number first appears.
    first_row = np.searchsorted(np.maximum.accumulate(group), np.arange(group.max() + 1))
    return group, first_row


def _evenly_spaced(cells: pd.Series) -> pd.Series:
    """Returns about `_SAMPLE_SIZE` cells at equal distances, or all of a short column."""
    stride = max(1, len(cells) // _SAMPLE_SIZE)
    return cells.iloc[::stride]
