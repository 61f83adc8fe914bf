"""Finds the array that `sensor` names beside a grid, and lists the instruments that have values.

Whatever the key names, it becomes one array of labels, `Source.sensor`, which is cut and joined with the data.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.axes import find_axes
from torchffbs.files.coordinates.names import matches, require_other_than_sensor, split_sensor
from torchffbs.files.instruments import MOST_INSTRUMENTS, InstrumentNames
from torchffbs.files.source import Source
from torchffbs.files.values.labels import read_labels
from torchffbs.files.values.validity import drop_missing, load_values

_VALUES_AT_ONCE = 2**18  # The labels may be as many as the values, so both are read in pieces.


def with_sensor(source: Source, dataset: xr.Dataset | None = None) -> Source:
    """Returns a source with the array that its key `sensor` names, if it has that key or was given such an array.

    The name is looked for among the variables of `dataset`, the coordinates and dimensions, and then the attributes.
    """
    data, sensor, wanted = source.data, source.sensor, source.options.sensor
    if sensor is None and wanted is None:
        return source
    if sensor is None:
        sensor = _find_sensor(str(wanted), data if dataset is None else dataset, data.attrs)
    elif not isinstance(sensor, xr.DataArray):
        raise InputError(f"sensor is a {type(sensor).__name__}; give a name, or an xarray.DataArray.")
    sensor = sensor.rename(sensor.name or "sensor")
    require_other_than_sensor(data.name, sensor.name)
    return _without_lone_instrument_dim(replace(source, sensor=sensor))


def trusted_instrument(source: Source) -> str | None:
    """Returns what follows the colon in the key `sensor`, for a source that has its array of labels."""
    if source.sensor is None or source.options.sensor is None:
        return None
    _, trusted = split_sensor(source.options.sensor, [source.sensor.name])
    return trusted


def with_instruments(source: Source) -> Source:
    """Returns a grid's source with the names of its instruments, if it has an array of labels."""
    if source.sensor is None:
        return source
    arrangement = Arrangement.build(source, in_parts=True)
    sensor = arrangement.align(source.sensor, "sensor")
    labels: set[str] = set()
    for piece in _pieces(arrangement):
        data = arrangement.measured.isel(piece)
        labels |= _new_labels(source, data, sensor.isel(piece, missing_dims="ignore"), known=labels)
        if len(labels) > 100 * MOST_INSTRUMENTS:  # They are measurements, and to list them all would take long.
            break
    key = str(source.sensor.name)
    instruments = InstrumentNames.from_labels(key, labels, trusted_instrument(source), source.data.name)
    return replace(source, instruments=instruments)


def _find_sensor(wanted: str, holder: xr.Dataset | xr.DataArray, data_attributes: dict) -> xr.DataArray:
    """Returns the variable, coordinate, dimension or attribute that the key `sensor` names."""
    variables = holder.variables if isinstance(holder, xr.Dataset) else holder.coords
    arrays = [str(name) for name in dict.fromkeys([*variables, *holder.dims])]
    attributes = holder.attrs | data_attributes
    unshadowed = [name for name in attributes if not matches(name, arrays)]
    name, _ = split_sensor(wanted, [*arrays, *unshadowed])
    if name in arrays:
        return holder[name]
    entries = [str(entry) for entry in np.ravel(attributes[name])]
    return xr.DataArray(" ".join(entries), name=name)


def _without_lone_instrument_dim(source: Source) -> Source:
    """Drops a dimension that only names the single instrument of a file, so that such files can be joined."""
    data, sensor = source.data, source.sensor
    if sensor is None or sensor.shape != (1,) or source.options.select is not None:
        return source
    axes = find_axes(data, source.options)
    (dim,) = sensor.dims
    if any(dim in data[axis].dims for axis in (axes.time, axes.x, axes.y) if axis):
        return source

    def without_dim(array: xr.DataArray) -> xr.DataArray:
        return array.isel({dim: 0}) if array.sizes.get(dim) == 1 else array

    return replace(source.with_companions(without_dim), data=without_dim(data))


def _pieces(arrangement: Arrangement) -> Iterator[dict]:
    """Yields the indexers that cut the data into short runs of times."""
    if not arrangement.time_dims:
        yield {}
        return
    (dim,) = arrangement.time_dims
    num_times = arrangement.measured.sizes[dim]
    times_at_once = max(1, _VALUES_AT_ONCE * num_times // arrangement.measured.size)
    for first in range(0, num_times, times_at_once):
        yield {dim: slice(first, first + times_at_once)}


def _new_labels(source: Source, data: xr.DataArray, sensor: xr.DataArray, known: set[str]) -> set[str]:
    """Returns the labels that have a value in a piece of the data. It is loaded only if they may not all be `known`."""
    positions, labels = read_labels(sensor)
    unknown = set(labels) - known
    if not unknown or (known and unknown == {""}):
        return set()
    values = load_values(data, source.options, Counter())
    drop_missing(values, source.options, Counter())
    position_of_value = xr.Variable(sensor.dims, positions).set_dims(dict(data.sizes)).values
    return {labels[position] for position in np.unique(position_of_value[~np.isnan(values)])}
