"""Recognises CF's points, station series, profiles and trajectories, and dates a satellite's swath."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import require_room
from torchffbs.files.coordinates.axes import find_axes
from torchffbs.files.source import Source
from torchffbs.files.times.time_units import decode_time
from torchffbs.files.values.validity import load_values, read_numbers

# The values of the attribute featureType, in lower case, that declare one of CF's discrete sampling geometries.
_FEATURE_TYPES = ("point", "timeseries", "trajectory", "profile", "timeseriesprofile", "trajectoryprofile")


def unroll_ragged(dataset: xr.Dataset) -> xr.Dataset:
    """Repeats what a ragged file says of each station or trajectory for each of its observations.

    CF calls a station or a trajectory an *instance*, and an observation a *sample*. One variable links the two.
    """
    for attribute, unroll in (("sample_dimension", _unroll_contiguous), ("instance_dimension", _unroll_indexed)):
        links = [name for name, variable in dataset.variables.items() if attribute in variable.attrs]
        for name in links:
            linked_dim = str(dataset[name].attrs[attribute])
            if dataset[name].ndim == 1 and linked_dim in dataset.dims:
                dataset = unroll(dataset, name, linked_dim)
    return dataset


def has_features(source: Source) -> bool:
    """Whether the file declares one of CF's discrete sampling geometries."""
    return str(source.data.attrs.get("featureType")).lower() in _FEATURE_TYPES


def date_swath(source: Source) -> Source:
    """Gives an image whose lines or cells were seen at different times of one day a single time."""
    data = source.data
    axes = find_axes(data, source.options)
    space_dims = {*data[axes.x].dims, *data[axes.y].dims}
    if axes.time is None or has_features(source) or len(space_dims) != 2:
        return source
    time_dims = set(data[axes.time].dims)
    varies_within_image = bool(time_dims) and time_dims <= space_dims
    if not varies_within_image or not is_scattered(source):
        return source
    _, stamps = known_times(data[axes.time], source)
    if stamps.dtype.kind != "M" or np.ptp(stamps) > np.timedelta64(1, "D"):
        return source
    note = f"{axes.time} varies within the image, which is taken as one step at its first time."
    source = source.with_companions(lambda companion: companion.drop_vars([axes.time], errors="ignore"))
    return replace(source, data=data.assign_coords({axes.time: stamps.min()}), notes=[*source.notes, note])


def is_scattered(source: Source) -> bool:
    """Whether the places differ from time to time, or the times from place to place."""
    data = source.data
    axes = find_axes(data, source.options)
    if axes.time is None or axes.x not in data.coords or axes.y not in data.coords:
        return False
    time = data[axes.time]
    time_dims = {dim for dim in time.dims if time.sizes[dim] > 1}
    for name in (axes.x, axes.y):
        for dim in time_dims & set(data[name].dims):
            require_room(data[name].size // 2, 0, "cut the file down")
            coordinate = data[name].variable.compute()
            if len(time_dims) > 1 or has_features(source):
                return True
            if not coordinate.broadcast_equals(coordinate.isel({dim: 0})):
                return True
    return False


def known_times(time: xr.DataArray, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Returns which entries of `time` are not padding, and those entries decoded, as a flat array."""
    if time.dtype.kind in "iuf":
        values = load_values(time, replace(source.options, keep="all"), Counter())
    else:
        values = time.values
    known = ~pd.isna(values)
    if not known.any():
        raise InputError(f"{time.name} is missing everywhere; name another time with time=.")
    undecoded = xr.DataArray(time.values[known], attrs=time.attrs)
    return known, decode_time(undecoded, source.options.date_order).values


def _unroll_contiguous(dataset: xr.Dataset, link: Hashable, sample_dim: str) -> xr.Dataset:
    """Unrolls a file whose variable `link` counts the samples of each instance, which follow each other."""
    instance_dim = dataset[link].dims[0]
    counts = np.nan_to_num(read_numbers(dataset[link]))
    if not (counts.min() >= 0 and counts.sum() <= dataset.sizes[sample_dim]):
        raise _broken_link(link, sample_dim)
    instance = np.repeat(np.arange(len(counts)), counts.astype(int))
    dataset = dataset.drop_vars([link]).isel({sample_dim: slice(len(instance))})
    return _repeat_instances(dataset, instance_dim, xr.Variable(sample_dim, instance))


def _unroll_indexed(dataset: xr.Dataset, link: Hashable, instance_dim: str) -> xr.Dataset:
    """Unrolls a file whose variable `link` gives the instance of each sample."""
    sample_dim = str(dataset[link].dims[0])
    numbers = read_numbers(dataset[link])
    is_used = ~np.isnan(numbers)
    instance = numbers[is_used].astype(int)
    if not np.all((instance >= 0) & (instance < dataset.sizes[instance_dim])):
        raise _broken_link(link, instance_dim)
    dataset = dataset.drop_vars([link]).isel({sample_dim: is_used})
    return _repeat_instances(dataset, instance_dim, xr.Variable(sample_dim, instance))


def _broken_link(link: Hashable, dim: str) -> InputError:
    """Returns the error for a ragged file whose counts or indices do not fit the dimension that they refer to."""
    return InputError(f"{link} does not agree with the length of {dim}; fetch or write the file again.")


def _repeat_instances(dataset: xr.Dataset, instance_dim: Hashable, instance: xr.Variable) -> xr.Dataset:
    """Turns the variables along `instance_dim` into coordinates of the samples, given each sample's `instance`."""
    names = [name for name in dataset.variables if instance_dim in dataset[name].dims]
    require_room(instance.size * len(names) // 4, 0, "cut the file down")
    dataset = dataset.set_coords(names).drop_indexes(instance_dim, errors="ignore")
    loaded = {name: dataset[name].variable.load() for name in names if name != instance_dim}
    return dataset.assign_coords(loaded).isel({instance_dim: instance})
