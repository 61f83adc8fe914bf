"""Opens the user's files, whatever their format."""

import glob
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torchffbs.errors import InputError
from torchffbs.files.grids.netcdf import open_grids
from torchffbs.files.options import ReadOptions, first_line
from torchffbs.files.source import Source
from torchffbs.files.tables.long_form import open_tables

__all__ = ["ReadOptions", "Source", "open_data"]

_GRID_SUFFIXES = {".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".zarr"}
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx"}
_OTHER_FORMATS = {
    b"GRIB": "GRIB",
    b"II*\x00": "TIFF",
    b"MM\x00*": "TIFF",
    b"PAR1": "Parquet",
    b"\x0e\x03\x13\x01": "HDF4",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel",
}


def open_data(paths: Sequence[Path], options: ReadOptions | None = None) -> Source:
    """Opens NetCDF files, Zarr stores or tables, without loading the values of a grid.

    Args:
        paths: Files, folders or glob patterns, in any order.
        options: Keys that settle what the files leave open.
    """
    found = {file.resolve(): file for path in paths for file in _expand(Path(path).expanduser())}
    files = sorted(found.values())
    kinds = {_is_grid(file) for file in files}
    if len(kinds) != 1:
        raise InputError("Give either NetCDF files or tables, not both." if kinds else "Give a file to read.")
    reader = open_grids if kinds.pop() else open_tables
    return replace(reader(files, options or ReadOptions()), paths=tuple(files))


def _is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup"))


def _expand(path: Path) -> list[Path]:
    if not path.exists():
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]
        if not found:
            raise InputError(f"There is no file {str(path)!r}; check its name and folder.")
        return [file for match in found for file in _expand(match)]
    if not path.is_dir() or _is_zarr(path):
        return [path]
    # Hidden files, a spreadsheet's lock files and earlier results are not data.
    entries = [
        entry for entry in path.iterdir() if not entry.name.lower().startswith((".", "~$", "posterior.", "readme"))
    ]
    for suffixes in (_GRID_SUFFIXES, _TABLE_SUFFIXES):
        if found := [entry for entry in entries if Path(entry.name.lower().removesuffix(".gz")).suffix in suffixes]:
            return found
    raise InputError(f"The folder {str(path)!r} holds no NetCDF file or table; name the files themselves.")


def _is_grid(path: Path) -> bool:
    """Tells the format by content, since downloads often have the wrong suffix."""
    if path.is_dir():
        return True
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"{path.name} cannot be opened ({first_line(error)}); check its permissions.") from error
    if not start:
        raise InputError(f"{path.name} is empty; fetch or export it again.")
    if start in _OTHER_FORMATS:
        raise InputError(f"{path.name} is in {_OTHER_FORMATS[start]} format; convert it to NetCDF, CSV or xlsx.")
    if start in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"):
        return True
    if path.suffix.lower() in _GRID_SUFFIXES:
        raise InputError(f"{path.name} is not NetCDF, despite its name; unpack it, or fetch it again.")
    return False
