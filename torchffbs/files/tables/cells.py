"""A table's column holds text, stored once for each distinct cell, or numbers that are parsed already."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchffbs.files.options import ReadOptions

_MISSING = (
    "|na|n/a|n.a.|#n/a|#na|<na>|nan|-nan|nat|null|none|nil|missing|nodata|no data|nd|-|--|---|\u2013|\u2014|.|..|?|\\n"
)
_SPREADSHEET_ERRORS = "#div/0!|#value!|#num!|#ref!|#null!"


def missing_words(options: ReadOptions) -> list[str]:
    """Returns the cells that mean missing, in lower case."""
    return [*_MISSING.split("|"), *_SPREADSHEET_ERRORS.split("|"), *options.missing_words()]


def is_text(cells: pd.Series) -> bool:
    """Whether the column is still text."""
    return isinstance(cells.dtype, pd.CategoricalDtype)


def as_text(codes: np.ndarray, labels: Iterable[str]) -> pd.Categorical:
    """Returns a column of the trimmed labels that ``codes`` pick; -1 picks an empty cell."""
    merged, trimmed = pd.factorize(np.array([*map(str.strip, labels), ""], object))
    return pd.Categorical.from_codes(merged.astype(np.int32)[codes], pd.Index(trimmed, dtype=object), validate=False)


def distinct(cells: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Returns the distinct cells as text, and for each row the position of its cell among them."""
    if is_text(cells):
        codes = cells.cat.codes.to_numpy()
        used = np.zeros(len(cells.cat.categories), bool)
        used[codes] = True
        labels = pd.Series(cells.cat.categories[used], dtype=object)
        return codes if used[: used.sum()].all() else (np.cumsum(used, dtype=np.int32) - 1)[codes], labels
    codes, unique = pd.factorize(cells, use_na_sentinel=False)
    return codes, pd.Series(["" if pd.isna(cell) else str(cell).removesuffix(".0") for cell in unique], dtype=object)


def sample(cells: pd.Series, options: ReadOptions) -> pd.Series:
    """Returns the text of up to about 200 cells that are not missing, from all over the column."""
    for stride in (max(1, len(cells) // 200), 1):
        few = cells.iloc[::stride]
        few = few[~is_missing(few, options)]
        if len(few):
            break
    codes, labels = distinct(few.iloc[:: max(1, len(few) // 200)])
    return labels.iloc[codes]


def is_missing(cells: pd.Series, options: ReadOptions) -> np.ndarray:
    """Whether each cell is empty, ``NA`` or its kin, or listed in ``missing``."""
    if not is_text(cells):
        return cells.isna().to_numpy()
    return cells.cat.categories.str.lower().isin(missing_words(options))[cells.cat.codes.to_numpy()]


def group_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers the distinct rows in order of appearance; returns each row's number, and each number's first row."""
    group = np.zeros(len(columns[0]), np.int64)
    for position, column in enumerate(columns):
        codes, unique = pd.factorize(column, use_na_sentinel=False)
        group = pd.factorize(group * len(unique) + codes)[0] if position else codes
    return group, np.searchsorted(np.maximum.accumulate(group), np.arange(group.max() + 1))
