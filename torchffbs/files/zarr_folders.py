"""Recognising a Zarr store, without loading a library."""

import os
from pathlib import Path


def is_zarr_store(path: Path) -> bool:
    """Return whether `path` is a folder that is one data set, and no place for other files."""
    return any(os.path.isfile(path / marker) for marker in ("zarr.json", ".zgroup"))
