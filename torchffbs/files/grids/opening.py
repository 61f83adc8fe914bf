"""From gridded files, or an array in memory, to one ``Source``."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.cutting import narrow
from torchffbs.files.arranging.extent import NothingInPeriod
from torchffbs.files.coordinates.axes import EDGE, find_time
from torchffbs.files.coordinates.names import explanatory_names
from torchffbs.files.grids.joining import difference, join
from torchffbs.files.grids.netcdf import readable
from torchffbs.files.grids.sampling import date_swath, has_features, is_scattered, read_scattered
from torchffbs.files.grids.variables import open_variable
from torchffbs.files.notes import quiet
from torchffbs.files.options import ReadOptions
from torchffbs.files.source import Source
from torchffbs.files.times.time_units import decode_time, has_origin

Reader = Callable[[Path, ReadOptions, list[str]], dict[str, xr.Dataset]]


def open_grids(paths: list[Path], options: ReadOptions, read: Reader) -> Source:
    """Opens one variable from files of one product."""
    if options.places is not None:
        raise InputError("places= is for a table with a column for each station; leave it out for this file.")
    sources, scattered, outside = {}, False, []
    for path in paths:
        try:
            with readable(path):
                notes: list[str] = []
                source = date_swath(_checked(open_variable(read(path, options, notes), path, options, notes)))
                scattered |= is_scattered(source)
                sources[path] = source if scattered else _with_dates(source)
        except InputError as error:
            raise _naming(path, error) if len(paths) > 1 else error from error.__cause__
    first = sources[paths[0]]
    if scattered or (
        len(paths) > 1 and has_features(first) and any(difference(other, first) for other in sources.values())
    ):
        with readable(paths[0]):
            return read_scattered(list(sources.values()), [path.name for path in paths])
    for path in paths:
        try:
            with readable(path):
                sources[path] = narrow(sources[path])
        except NothingInPeriod as error:
            outside.append(error)
            del sources[path]
        except InputError as error:
            raise _naming(path, error) if len(paths) > 1 else error from error.__cause__
    if not sources:
        raise outside[0]
    return join(list(sources.values()), [path.name for path in sources]) if len(paths) > 1 else sources[paths[0]]


@quiet()
def open_array(source: Source) -> Source:
    """Does for an array in memory what ``open_grids`` does for a file."""
    data = source.data
    if not isinstance(data, xr.DataArray):
        raise InputError(f"The data is a {type(data).__name__}; give one xarray.DataArray, as dataset['sst'].")
    given = {str(name): array for name, array in source.covariates.items()}
    known = {str(name): data[name] for name in data.coords} | given
    known |= {} if source.exposure is None else {source.exposure_name: source.exposure}
    named = {key: known[name] for key, name in explanatory_names(source.options, known).items()}
    source = replace(source, data=data.rename(data.name or "value"), covariates=given).replacing(named)
    source = date_swath(_checked(source))
    return read_scattered([source], ["the data"]) if is_scattered(source) else narrow(source)


def _checked(source: Source) -> Source:
    """Raises unless the covariates and the exposure are arrays of numbers."""
    arrays = [("covariates", name, array) for name, array in source.covariates.items()]
    arrays += [] if source.exposure is None else [("exposure", source.exposure_name, source.exposure)]
    for key, name, array in arrays:
        if not isinstance(array, xr.DataArray):
            raise InputError(f"{name} in {key}= is a {type(array).__name__}; give an xarray.DataArray.")
        if array.dtype.kind not in "iufb" or has_origin(str(array.attrs.get("units"))):
            raise InputError(f"{name} holds text or dates, not numbers; leave it out of {key}=, or code it as numbers.")
    return source


def _naming(path: Path, error: InputError) -> InputError:
    return error if path.name in str(error) else InputError(f"{path.name}: {error}")


def _with_dates(source: Source) -> Source:
    """Decodes the time and its bounds, since files count from different origins."""
    time = find_time(source.data, source.options)

    def decoded(array: xr.DataArray) -> xr.DataArray:
        if time not in array.coords:
            return array
        array = array.assign_coords({time: decode_time(array[time], source.options.date_order).variable})
        edges = [name for name in map(str, array.coords) if name.startswith(f"{EDGE}{time}/")]
        with suppress(InputError):  # Broken bounds are no reason to refuse the data.
            return array.assign_coords({name: decode_time(array[name]).variable for name in edges})
        return array.drop_vars(edges)

    return replace(source.with_companions(decoded), data=decoded(source.data))
