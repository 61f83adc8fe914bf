"""From gridded files, or an array in memory, to one `Source`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.cutting import narrow
from torchffbs.files.arranging.extent import NothingInPeriod
from torchffbs.files.coordinates.axes import EDGE, find_time
from torchffbs.files.coordinates.names import explanatory_names
from torchffbs.files.grids.angles import with_circle
from torchffbs.files.grids.joining import difference, join
from torchffbs.files.grids.netcdf import readable
from torchffbs.files.grids.sampling import date_swath, has_features, is_scattered
from torchffbs.files.grids.scattered import read_scattered
from torchffbs.files.grids.sensors import with_instruments, with_sensor
from torchffbs.files.grids.variables import open_variable
from torchffbs.files.options import ReadOptions
from torchffbs.files.source import Source
from torchffbs.files.times.time_units import decode_time, has_origin

# Opens a file of one format: takes its path, the options and the notes to add to, and returns its groups by path.
GroupReader = Callable[[Path, ReadOptions, list[str]], dict[str, xr.Dataset]]


def open_grids(paths: list[Path], options: ReadOptions, read: GroupReader) -> Source:
    """Opens one variable from files of one product, each of which `read` can open."""
    if options.places is not None:
        raise InputError("places= is for a table with a column for each station; leave it out for this file.")
    several_files = len(paths) > 1
    sources = {}
    scattered = False
    for path in paths:
        with _reading(path, name_in_errors=several_files):
            source = _open_file(path, options, read)
            scattered |= is_scattered(source)
            sources[path] = source if scattered else _with_dates(source)

    if scattered or (several_files and _are_different_features(list(sources.values()))):
        with readable(paths[0]):
            return read_scattered(list(sources.values()), [path.name for path in paths])

    sources = _narrow_each(sources, name_in_errors=several_files)
    source = join(list(sources.values()), [path.name for path in sources]) if several_files else sources[paths[0]]
    with readable(paths[0]):
        return with_circle(with_instruments(source))


def require_data_array(data: object) -> None:
    """Raises unless the data are one `DataArray`."""
    if not isinstance(data, xr.DataArray):
        raise InputError(f"The data is a {type(data).__name__}; give one xarray.DataArray, as dataset['sst'].")


def prepare_array(source: Source) -> Source:
    """Finds the covariates and the sensor of an array in memory, and cuts it to the level, period and region."""
    data = source.data
    require_data_array(data)
    _require_entries(data, "The array", remedy="check how it was cut")
    covariates = {str(name): array for name, array in source.covariates.items()}

    # The keys covariates= and exposure= may name a coordinate, or an array that was passed in.
    available = {str(name): data[name] for name in data.coords}
    available |= covariates
    if source.exposure is not None:
        available[source.exposure_name] = source.exposure
    explanatory = {key: available[name] for key, name in explanatory_names(source.options, available).items()}

    source = replace(source, data=data.rename(data.name or "value"), covariates=covariates)
    source = source.replacing(explanatory)
    _require_numeric_explanatory(source)
    source = date_swath(with_sensor(source))
    if is_scattered(source):
        return read_scattered([source], ["the data"])
    return with_circle(with_instruments(narrow(source)))


def _open_file(path: Path, options: ReadOptions, read: GroupReader) -> Source:
    """Returns the variable to model in one file, still on disk."""
    notes: list[str] = []
    groups = read(path, options, notes)
    source = open_variable(groups, path, options, notes)
    _require_entries(source.data, path.name, remedy="fetch or export it again")
    _require_numeric_explanatory(source)
    return date_swath(source)


def _require_entries(data: xr.DataArray, label: str, remedy: str) -> None:
    """Raises if a dimension has no length, as in a file that has a header and no records."""
    for dim, size in data.sizes.items():
        if not size:
            raise InputError(f"{label} has no entries along {dim}, and so no data; {remedy}.")


def _are_different_features(sources: list[Source]) -> bool:
    """Whether the files hold stations or trajectories that differ, as when each station has a file."""
    first = sources[0]
    return has_features(first) and any(difference(source, first) for source in sources)


def _narrow_each(sources: dict[Path, Source], name_in_errors: bool) -> dict[Path, Source]:
    """Cuts each file to the level, period and region, and leaves out the files that lie outside the period."""
    narrowed = {}
    outside_period = []
    for path, source in sources.items():
        with _reading(path, name_in_errors):
            try:
                narrowed[path] = narrow(source)
            except NothingInPeriod as error:
                outside_period.append(error)
    if not narrowed:
        raise outside_period[0]
    return narrowed


@contextmanager
def _reading(path: Path, name_in_errors: bool) -> Iterator[None]:
    """Turns any failure on a file into an `InputError`, which names the file if `name_in_errors`."""
    try:
        with readable(path):
            yield
    except InputError as error:
        if name_in_errors and path.name not in str(error):
            raise InputError(f"{path.name}: {error}") from error.__cause__
        raise error from error.__cause__


def _require_numeric_explanatory(source: Source) -> None:
    """Raises unless the covariates and the exposure are arrays of numbers."""
    for name, array in source.covariates.items():
        _require_numbers(array, name, key="covariates")
    if source.exposure is not None:
        _require_numbers(source.exposure, source.exposure_name, key="exposure")


def _require_numbers(array: object, name: str, key: str) -> None:
    """Raises unless what the user gave as `name` in `key` is an array of numbers."""
    if not isinstance(array, xr.DataArray):
        raise InputError(f"{name} in {key}= is a {type(array).__name__}; give an xarray.DataArray.")
    if array.dtype.kind not in "iufb" or has_origin(str(array.attrs.get("units"))):
        raise InputError(f"{name} holds text or dates, not numbers; leave it out of {key}=, or code it as numbers.")


def _with_dates(source: Source) -> Source:
    """Decodes the time and its bounds, since files count from different origins."""
    time = find_time(source.data, source.options)

    def decoded(array: xr.DataArray) -> xr.DataArray:
        if time not in array.coords:
            return array
        dates = decode_time(array[time], source.options.date_order)
        array = array.assign_coords({time: dates.variable})
        edges = [name for name in map(str, array.coords) if name.startswith(f"{EDGE}{time}/")]
        try:
            return array.assign_coords({name: decode_time(array[name]).variable for name in edges})
        except InputError:  # Broken bounds are no reason to refuse the data.
            return array.drop_vars(edges)

    return replace(source.with_companions(decoded), data=decoded(source.data))
