"""Opens the user's files, whatever their format."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import matches
from torchffbs.files.grids.geotiff import read_geotiff
from torchffbs.files.grids.grib import read_grib
from torchffbs.files.grids.listing import StoredVariable, files_of_each, grid_variables
from torchffbs.files.grids.netcdf import netcdf_reader, read_netcdf
from torchffbs.files.grids.opening import open_grids, prepare_array
from torchffbs.files.notes import quiet
from torchffbs.files.options import ReadOptions, first_line, listing
from torchffbs.files.polygons.formats import is_polygon_mask, read_polygons
from torchffbs.files.polygons.masking import within_polygons
from torchffbs.files.source import Source
from torchffbs.files.tables.long_form import open_tables
from torchffbs.files.tables.sheets import read_headings
from torchffbs.files.tables.unpacking import TABLE_SUFFIXES
from torchffbs.files.tables.wide_form import open_wide_tables
from torchffbs.files.zarr_folders import is_zarr_store

__all__ = ["ReadOptions", "Source", "open_array", "open_arrays", "open_data", "open_variables", "variables_in"]

_GRID_READERS = {"NetCDF": read_netcdf, "GeoTIFF": read_geotiff, "GRIB": read_grib}
# The formats that can be read. A folder that holds several gives its files of the first.
_SUFFIXES = {
    "NetCDF": {".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".zarr"},
    "GeoTIFF": {".tif", ".tiff"},
    "GRIB": {".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2"},
    "table": TABLE_SUFFIXES | {".zip"},
}
# The bytes with which each format starts. Parquet and HDF4 are recognised only to be refused by name.
_SIGNATURES = {
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "GeoTIFF": (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+"),
    "GRIB": (b"GRIB",),
    "Parquet": (b"PAR1",),
    "HDF4": (b"\x0e\x03\x13\x01",),
}
# Hidden files, a spreadsheet's lock files and earlier results are not data.
_RASTER_RESULTS = tuple(f"posterior_{kind}" for kind in ("mean", "sd", "median", "lower", "upper", "at_"))
_NOT_DATA = (".", "~$", "posterior.", *_RASTER_RESULTS, "readme")


def open_data(paths: Sequence[Path], options: ReadOptions | None = None) -> Source:
    """Opens grids or tables, without loading the values of a grid.

    Args:
        paths: Files, folders or glob patterns, in any order.
        options: Keys that settle what the files leave open.
    """
    (source,) = open_variables(paths, [options or ReadOptions()])
    return source


def open_array(source: Source) -> Source:
    """Prepares an array in memory: finds its covariates and sensor, and cuts it to the level, period and region."""
    (opened,) = open_arrays([source])
    return opened


@quiet()
def open_variables(paths: Sequence[Path], options: Sequence[ReadOptions]) -> list[Source]:
    """Opens a variable of the same files for each of the `options`. Those of a grid may differ in their axes."""
    if is_polygon_mask(options[0].mask):
        polygons = read_polygons(options[0].mask)
        return within_polygons(open_variables(paths, [replace(own, mask=None) for own in options]), polygons)
    files = _data_files(paths, options[0])
    file_format = _common_format(files)
    if len(options) > 1 and _holds_one_variable(file_format, options[0]):
        raise InputError("A GeoTIFF, or a table with places=, holds one variable; give variable= a single name.")
    if file_format in _GRID_READERS:
        read = netcdf_reader() if file_format == "NetCDF" else _GRID_READERS[file_format]
        own_files = files_of_each(files, options, read)
        sources = [open_grids(held, own, read) for held, own in zip(own_files, options, strict=True)]
    elif options[0].places is None:
        sources = open_tables(files, options)
    else:
        sources = [open_wide_tables(files, options[0])]
    is_raster = file_format == "GeoTIFF"
    if is_raster:
        _require_distinct_dates(sources[0])
    return [replace(source, paths=tuple(files), is_raster=is_raster) for source in _with_trusted(sources)]


@quiet()
def open_arrays(sources: Sequence[Source]) -> list[Source]:
    """Prepares several arrays in memory, as `open_array` does one. They may differ in their axes."""
    if is_polygon_mask(sources[0].mask):
        polygons = read_polygons(sources[0].mask)
        unmasked = [replace(source, mask=None, options=replace(source.options, mask=None)) for source in sources]
        return within_polygons(open_arrays(unmasked), polygons)
    return _with_trusted([prepare_array(source) for source in sources])


def variables_in(paths: Sequence[Path], options: ReadOptions) -> dict[str, StoredVariable]:
    """Returns the files' variables or columns by what a user may call them; none if `variable` names the output."""
    files = _data_files(paths, options)
    file_format = _common_format(files)
    if _holds_one_variable(file_format, options):
        return {}
    if file_format not in _GRID_READERS:
        return {heading: StoredVariable(heading, dims=()) for heading in read_headings(files[0], options)}
    return grid_variables(files, options, _GRID_READERS[file_format])


def grid_format(path: Path) -> str | None:
    """Returns `NetCDF` (also for a Zarr store), `GeoTIFF` or `GRIB` for a file of grids, and None for a table."""
    file_format = _format(path)
    return file_format if file_format in _GRID_READERS else None


def open_groups(path: Path) -> dict[str, xr.Dataset]:
    """Returns each group of a file of grids, undecoded and still on disk, by its path."""
    return _GRID_READERS[_format(path)](path, ReadOptions(), [])


def _holds_one_variable(file_format: str, options: ReadOptions) -> bool:
    """Whether the files have one variable without a name, to which the key `variable` gives one."""
    return file_format == "GeoTIFF" or (file_format == "table" and options.places is not None)


def _require_distinct_dates(source: Source) -> None:
    """Raises if GeoTIFFs have the same date, unless they may be those of several instruments."""
    times = source.data.indexes.get("time")
    if times is not None and not times.is_unique and source.num_instruments == 1:
        raise InputError("Several GeoTIFFs have the same date; give those of one quantity and tile, one for each date.")


def _with_trusted(sources: list[Source]) -> list[Source]:
    """Finds the instrument to trust among those of each variable, and raises if none of the variables has it."""
    all_names = sorted({name for source in sources if source.instruments for name in source.instruments.names})
    settled = []
    for source in sources:
        instruments = source.instruments
        if instruments is None or instruments.trusted is None:
            settled.append(source)
            continue
        matching = matches(instruments.trusted, all_names)
        if len(matching) != 1:
            raise InputError(
                f"The instrument {instruments.trusted} is not in the data; after the colon of sensor=, give one of "
                f"those in {instruments.key}: {listing(all_names, most=30)}."
            )
        trusted = matching[0] if matching[0] in instruments.names else None
        notes = list(source.notes)
        if trusted is None:
            average = "the average of " if len(instruments.names) > 1 else ""
            notes.append(
                f"{source.data.name} was never measured by {matching[0]}, so its results are what "
                f"{average}{listing(instruments.names)} would read."
            )
        settled.append(replace(source, instruments=instruments._replace(trusted=trusted), notes=notes))
    return settled


def _data_files(paths: Sequence[Path], options: ReadOptions) -> list[Path]:
    """Returns the files that the paths stand for, sorted, each once, and without the station list."""
    by_real_path = {}
    for path in paths:
        for file in _expand(Path(path).expanduser()):
            by_real_path[file.resolve()] = file
    if options.places is not None:
        station_list = Path(options.places).expanduser().resolve()
        by_real_path.pop(station_list, None)
    return sorted(by_real_path.values())


def _expand(path: Path) -> list[Path]:
    """Returns the files that one file name, folder or glob pattern stands for."""
    if not path.exists():
        names = glob.glob(str(path), recursive=True)
        if not names:
            raise InputError(f"There is no file {str(path)!r}; check its name and folder.")
        return [file for name in names for file in _expand(Path(name))]
    if not path.is_dir() or is_zarr_store(path):
        return [path]
    entries = [entry for entry in path.iterdir() if not entry.name.lower().startswith(_NOT_DATA)]
    for suffixes in _SUFFIXES.values():
        files = [entry for entry in entries if _uncompressed_suffix(entry) in suffixes]
        if files:
            return files
    raise InputError(f"The folder {str(path)!r} holds no grid or table; name the files themselves.")


def _uncompressed_suffix(path: Path) -> str:
    """Returns a file's suffix in lower case, passing over that of compression: `.csv` for `rain.CSV.gz`."""
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())
    return Path(name).suffix


def _common_format(files: list[Path]) -> str:
    """Returns the format of the files, and raises unless they have exactly one."""
    formats = sorted({_format(file) for file in files})
    if not formats:
        raise InputError("Give a file to read.")
    if len(formats) > 1:
        raise InputError(f"The files are {' and '.join(formats)}; give one kind.")
    return formats[0]


def _format(path: Path) -> str:
    """Tells a file's format by its content, since downloads often have the wrong suffix."""
    if path.is_dir():  # A Zarr store, which the reader of NetCDF opens.
        return "NetCDF"
    start = _first_bytes(path)
    by_content = next((name for name, signatures in _SIGNATURES.items() if start.startswith(signatures)), "table")
    if by_content not in _SUFFIXES:
        raise InputError(f"{path.name} is in {by_content} format; convert it to NetCDF, CSV or xlsx.")
    by_suffix = next((name for name in _GRID_READERS if path.suffix.lower() in _SUFFIXES[name]), None)
    if by_suffix == "GRIB" and b"GRIB" in start:  # A bulletin's heading may come first.
        return "GRIB"
    if by_content == "table" and by_suffix:
        raise InputError(f"{path.name} is not {by_suffix}, despite its name; unpack it, or fetch it again.")
    return by_content


def _first_bytes(path: Path) -> bytes:
    """Returns enough of a file to tell its format, and raises if it is empty or cannot be opened."""
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError as error:
        raise InputError(f"{path.name} cannot be opened ({first_line(error)}); check its permissions.") from error
    if not start:
        raise InputError(f"{path.name} is empty; fetch or export it again.")
    return start
