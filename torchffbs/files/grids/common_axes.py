"""Checks that several variables lie on the same times and places, whatever the order of their axes."""

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.axes import find_axes
from torchffbs.files.grids.joining import same_coordinate
from torchffbs.files.options import listing
from torchffbs.files.source import Source
from torchffbs.files.times.time_units import decode_time


def require_common_axes(sources: list[Source]) -> None:
    """Raises unless all the variables have the coordinates of the first."""
    first, *others = sources
    for source in others:
        _require_same_places(source, first)
        _require_same_times(source, first)


def _require_same_places(source: Source, first: Source) -> None:
    """Raises unless two variables have the same x and y."""
    data, reference = source.data, first.data
    axes = find_axes(data, source.options)
    reference_axes = find_axes(reference, first.options)
    time_dims = reference[reference_axes.time].dims if reference_axes.time else ()
    time_dim = time_dims[0] if time_dims else None

    def agrees(name: str) -> bool:
        sizes = {**data[name].sizes, time_dim: 0}
        reference_sizes = {**reference[name].sizes, time_dim: 0}
        return sizes == reference_sizes and same_coordinate(data, reference, name, time_dim)

    if (axes.x, axes.y) != (reference_axes.x, reference_axes.y) or not (agrees(axes.x) and agrees(axes.y)):
        shapes = dict.fromkeys([_describe_places(first), _describe_places(source)])
        detail = " and ".join(shapes) if len(shapes) > 1 else "whose coordinates differ"
        raise InputError(
            f"{reference.name} and {data.name} are on different grids, {detail}; interpolate one to the "
            "coordinates of the other, or fill each alone."
        )


def _describe_places(source: Source) -> str:
    """Returns the dimensions of x and y with their sizes, as `(lat: 4, lon: 5)`."""
    axes = find_axes(source.data, source.options)
    sizes = {**source.data[axes.y].sizes, **source.data[axes.x].sizes}
    return f"({listing(f'{dim}: {size}' for dim, size in sizes.items())})"


def _require_same_times(source: Source, first: Source) -> None:
    """Raises unless two variables have the same time axis, or both have none."""
    time = _decoded_time(source)
    reference = _decoded_time(first)
    if time is None and reference is None:
        return
    if time is None or reference is None:
        timeless, other = (source, first) if time is None else (first, source)
        raise InputError(
            f"{other.data.name} has a time axis and {timeless.data.name} has none; give {timeless.data.name} in "
            "covariates=, or fill each alone."
        )
    is_same_axis = (time.name, time.dims, time.dtype.kind) == (reference.name, reference.dims, reference.dtype.kind)
    if not is_same_axis or not np.array_equal(time.values, reference.values):
        raise InputError(
            f"{first.data.name} and {source.data.name} are on different time axes, ({reference.name}: "
            f"{reference.size}) and ({time.name}: {time.size}); put both on one, or fill each alone."
        )


def _decoded_time(source: Source) -> xr.DataArray | None:
    """Returns a variable's time coordinate as dates or numbers, or None if it has none."""
    name = find_axes(source.data, source.options).time
    if name is None:
        return None
    return decode_time(source.data[name], source.options.date_order).rename(name)
