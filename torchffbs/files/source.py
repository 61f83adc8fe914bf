"""Data that has been opened but not yet loaded."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.files.options import ReadOptions


@dataclass(frozen=True)
class Source:
    """A variable with its coordinates; ``field.problem_size`` gives its size without loading it.

    Attributes:
        data: The variable. A grid's values are still on disk; a table has dimensions (time, location).
        mask: Non-zero on the cells to model, or ``"observed"``, or None for all cells.
        options: The keys that it was read with.
        is_table: Whether it came from rows of time, place and value.
        notes: What to tell the user.
        error_variance: The stated variance of each value.
        counts: How many measurements each value is the mean of, if no variance is stated.
        paths: The files that it came from, with folders and patterns expanded.
    """

    data: xr.DataArray
    mask: xr.DataArray | np.ndarray | str | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    is_table: bool = False
    notes: list[str] = field(default_factory=list)
    error_variance: xr.DataArray | None = None
    counts: xr.DataArray | None = None
    paths: tuple[Path, ...] = ()
