"""Opens NetCDF files and Zarr stores lazily, with all their groups."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.grids.truncation import require_complete
from torchffbs.files.options import ReadOptions, first_line

# xarray.open_groups ignores decode_cf=False.
UNDECODED: dict = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
    "concat_characters": False,
}


def require_extra(path: Path, description: str, package: str, extra: str) -> None:
    """Raises, with the command that installs it, if a format's package is absent."""
    if importlib.util.find_spec(package) is None:
        raise InputError(f"{path.name} is {description}; install the extra with pip install 'torchffbs[{extra}]'.")


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Tells in one line that a library failed on a file. Damage can provoke an error of any class."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"The coordinates of {path.name} do not fit in memory; cut the file down.") from error
    except Exception as error:
        raise InputError(
            f"{path.name} cannot be read ({first_line(error)}); it may be truncated, so fetch it again."
        ) from error


def read_netcdf(path: Path, options: ReadOptions, notes: list[str]) -> dict[str, xr.Dataset]:
    """Returns each group of a NetCDF file or a Zarr store, undecoded, by its path. The root's path is `/`."""
    if path.is_dir():
        require_extra(path, "a Zarr store", package="zarr", extra="zarr")
        engine = "zarr"
    else:
        require_complete(path)
        engine = "netcdf4"
    with readable(path):
        groups = xr.open_groups(path, engine=engine, cache=False, **UNDECODED)
    for group in groups.values():
        group.close()  # A closed file opens again when its values are wanted.
    return groups


def netcdf_reader() -> Callable[[Path, ReadOptions, list[str]], dict[str, xr.Dataset]]:
    """Returns a `read_netcdf` that opens each file only once, however many of its variables are wanted.

    If a file that holds text is open twice, and one handle is closed, the NetCDF library crashes at the next opening.
    """
    opened: dict[Path, dict[str, xr.Dataset]] = {}

    def read(path: Path, options: ReadOptions, notes: list[str]) -> dict[str, xr.Dataset]:
        if path not in opened:
            opened[path] = read_netcdf(path, options, notes)
        return {name: group.copy() for name, group in opened[path].items()}

    return read
