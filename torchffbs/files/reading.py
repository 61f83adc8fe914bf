"""Opens the user's files, whatever their format."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torchffbs.errors import InputError
from torchffbs.files.grids.geotiff import read_geotiff
from torchffbs.files.grids.grib import read_grib
from torchffbs.files.grids.netcdf import read_netcdf
from torchffbs.files.grids.opening import open_array, open_grids
from torchffbs.files.notes import quiet
from torchffbs.files.options import ReadOptions, first_line
from torchffbs.files.source import Source
from torchffbs.files.tables.long_form import open_tables
from torchffbs.files.tables.unpacking import TABLE_SUFFIXES
from torchffbs.files.tables.wide_form import open_wide_tables
from torchffbs.files.zarr_folders import is_zarr_store

__all__ = ["ReadOptions", "Source", "open_array", "open_data"]

_READERS = {"NetCDF": read_netcdf, "GeoTIFF": read_geotiff, "GRIB": read_grib}
_SUFFIXES = {
    "NetCDF": {".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".zarr"},
    "GeoTIFF": {".tif", ".tiff"},
    "GRIB": {".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2"},
    "table": TABLE_SUFFIXES | {".zip"},
}
_STARTS = {
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "GeoTIFF": (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+"),
    "GRIB": (b"GRIB",),
    "Parquet": (b"PAR1",),
    "HDF4": (b"\x0e\x03\x13\x01",),
}
# Hidden files, a spreadsheet's lock files and earlier results are not data.
_NOT_DATA = (".", "~$", "posterior.", "posterior_mean.tif", "posterior_sd.tif", "readme")


@quiet()
def open_data(paths: Sequence[Path], options: ReadOptions | None = None) -> Source:
    """Opens grids or tables, without loading the values of a grid.

    Args:
        paths: Files, folders or glob patterns, in any order.
        options: Keys that settle what the files leave open.
    """
    options = options or ReadOptions()
    found = {file.resolve(): file for path in paths for file in _expand(Path(path).expanduser())}
    if options.places is not None:
        found.pop(Path(options.places).expanduser().resolve(), None)
    files = sorted(found.values())
    kinds = sorted({_format(file) for file in files})
    if len(kinds) != 1:
        raise InputError(f"The files are {' and '.join(kinds)}; give one kind." if kinds else "Give a file to read.")
    if kinds[0] in _READERS:
        source = open_grids(files, options, _READERS[kinds[0]])
    else:
        source = (open_tables if options.places is None else open_wide_tables)(files, options)
    if kinds == ["GeoTIFF"] and "time" in source.data.indexes and not source.data.indexes["time"].is_unique:
        raise InputError("Several GeoTIFFs have the same date; give those of one quantity and tile, one for each date.")
    return replace(source, paths=tuple(files), is_raster=kinds == ["GeoTIFF"])


def _expand(path: Path) -> list[Path]:
    if not path.exists():
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]
        if not found:
            raise InputError(f"There is no file {str(path)!r}; check its name and folder.")
        return [file for match in found for file in _expand(match)]
    if not path.is_dir() or is_zarr_store(path):
        return [path]
    entries = [entry for entry in path.iterdir() if not entry.name.lower().startswith(_NOT_DATA)]
    for suffixes in _SUFFIXES.values():
        if found := [
            entry for entry in entries if Path(re.sub(r"\.(gz|bz2|xz)$", "", entry.name.lower())).suffix in suffixes
        ]:
            return found
    raise InputError(f"The folder {str(path)!r} holds no grid or table; name the files themselves.")


def _format(path: Path) -> str:
    """Tells the format by content, since downloads often have the wrong suffix."""
    if path.is_dir():
        return "NetCDF"
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError as error:
        raise InputError(f"{path.name} cannot be opened ({first_line(error)}); check its permissions.") from error
    if not start:
        raise InputError(f"{path.name} is empty; fetch or export it again.")
    kind = next((kind for kind, starts in _STARTS.items() if start.startswith(starts)), "table")
    if kind not in _SUFFIXES:
        raise InputError(f"{path.name} is in {kind} format; convert it to NetCDF, CSV or xlsx.")
    named = next((kind for kind in _READERS if path.suffix.lower() in _SUFFIXES[kind]), None)
    if named == "GRIB" and b"GRIB" in start:  # A bulletin's heading may come first.
        return named
    if kind == "table" and named:
        raise InputError(f"{path.name} is not {named}, despite its name; unpack it, or fetch it again.")
    return kind
