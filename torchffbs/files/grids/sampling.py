"""Turns CF's points, station series, profiles and trajectories into rows, and dates a satellite's swath."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import coordinate_values, require_room
from torchffbs.files.coordinates.axes import EDGE, choose_level, find_axes, require_single_level
from torchffbs.files.coordinates.names import fit, matches
from torchffbs.files.coordinates.places import as_written
from torchffbs.files.coordinates.projection import are_true_degrees, mapping_name
from torchffbs.files.notes import counted
from torchffbs.files.source import COVARIATE, Source
from torchffbs.files.tables.long_form import ADDED, tabulate
from torchffbs.files.times.time_units import decode_time
from torchffbs.files.values.flags import flag_coordinates, mask_clause
from torchffbs.files.values.validity import load_values, loaded_attributes, read_numbers

_FEATURES = ("point", "timeseries", "trajectory", "profile", "timeseriesprofile", "trajectoryprofile")


def unroll_ragged(dataset: xr.Dataset) -> xr.Dataset:
    """Repeats what a ragged file says of each station or trajectory for each of its observations."""
    for key in ("sample_dimension", "instance_dimension"):
        for name in [name for name, variable in dataset.variables.items() if key in variable.attrs]:
            link, other = dataset[name], str(dataset[name].attrs[key])
            if link.ndim != 1 or other not in dataset.dims:
                continue
            numbers, size = read_numbers(link), dataset.sizes[other]
            if key == "sample_dimension":
                counts, instances, samples = np.nan_to_num(numbers), link.dims[0], other
                sound = counts.min() >= 0 and counts.sum() <= size
                index = np.repeat(np.arange(len(counts)), counts.astype(int) * sound)
                rows: slice | np.ndarray = slice(len(index))
            else:
                instances, samples, rows = other, str(link.dims[0]), ~np.isnan(numbers)
                index = numbers[rows].astype(int)
                sound = bool(np.all((index >= 0) & (index < size)))
            if not sound:
                raise InputError(f"{name} does not agree with the length of {other}; fetch or write the file again.")
            dataset = dataset.drop_vars([name]).isel({samples: rows})
            own = [name for name in dataset.variables if instances in dataset[name].dims]
            require_room(len(index) * len(own) // 4, 0, "cut the file down")
            dataset = dataset.set_coords(own).drop_indexes(instances, errors="ignore")
            dataset = dataset.assign_coords({name: dataset[name].variable.load() for name in own if name != instances})
            dataset = dataset.isel({instances: xr.Variable(samples, index)})
    return dataset


def has_features(source: Source) -> bool:
    """Whether the file declares one of CF's discrete sampling geometries."""
    return str(source.data.attrs.get("featureType")).lower() in _FEATURES


def date_swath(source: Source) -> Source:
    """Gives an image whose lines or cells were seen at different times of one day a single time."""
    data, axes = source.data, find_axes(source.data, source.options)
    space = {*data[axes.x].dims, *data[axes.y].dims}
    if axes.time is None or has_features(source) or len(space) != 2 or not set() < set(data[axes.time].dims) <= space:
        return source
    if not is_scattered(source):
        return source
    _, stamps = _known_times(data[axes.time], source)
    if stamps.dtype.kind != "M" or np.ptp(stamps) > np.timedelta64(1, "D"):
        return source
    note = f"{axes.time} varies within the image, which is taken as one step at its first time."
    source = source.with_companions(lambda other: other.drop_vars([axes.time], errors="ignore"))
    return replace(source, data=data.assign_coords({axes.time: stamps.min()}), notes=[*source.notes, note])


def is_scattered(source: Source) -> bool:
    """Whether the places differ from time to time, or the times from place to place."""
    data, axes = source.data, find_axes(source.data, source.options)
    if axes.time is None or axes.x not in data.coords or axes.y not in data.coords:
        return False
    time = data[axes.time]
    along = {dim for dim in time.dims if time.sizes[dim] > 1}
    for name in (axes.x, axes.y):
        for dim in along & set(data[name].dims):
            require_room(data[name].size // 2, 0, "cut the file down")
            place = data[name].variable.compute()
            if len(along) > 1 or has_features(source) or not place.broadcast_equals(place.isel({dim: 0})):
                return True
    return False


def read_scattered(sources: list[Source], files: list[str]) -> Source:
    """Reads each observation as a row of a table."""
    first, options, tally = sources[0], sources[0].options, Counter[str]()
    data, axes = first.data, find_axes(first.data, options)
    frames = [_rows(source, tally) for source in sources]
    for source, frame, file in zip(sources, frames, files, strict=True):
        if source.data.attrs.get("units") != data.attrs.get("units") or set(frame) != set(frames[0]):
            raise InputError(f"{file} and {files[0]} differ in their variables or units; give files of one product.")
    frame = pd.concat(frames, keys=files)
    renamed = axes.spherical and not are_true_degrees(axes.x, axes.y)
    x, y = ("lon", "lat") if renamed else (axes.x, axes.y)
    frame = frame.drop(columns=[x, y] * renamed, errors="ignore").rename(columns={axes.x: x, axes.y: y})
    rest = "/".join(f"{name}:{value}" for name, value in options.selection().items() if matches(name, frame))
    keys: dict = {"x": x, "y": y, "time": axes.time or "none", "select": rest or None, "keep": None}
    keys |= {key: _column(first, key) for key in first.companions() if not key.startswith(COVARIATE)}
    keys["covariates"] = "+".join(ADDED + name for name in first.covariates) or None
    vertical = [
        str(name) for name, found in data.coords.items() if "positive" in found.attrs or found.attrs.get("axis") == "Z"
    ]
    labels = [str(name) for name, found in data.coords.items() if str(found.attrs.get("cf_role")) == "timeseries_id"]
    notes = [*dict.fromkeys(note for source in sources for note in source.notes), *counted(tally)]
    table = tabulate(frame, replace(options, variable=str(data.name), **keys), notes, vertical, labels)
    result = table.data.rename(data.name).assign_attrs(loaded_attributes(data))
    if not axes.spherical:
        result = result.assign_coords({name: result[name].assign_attrs(data[name].attrs).variable for name in (x, y)})
    if mapping := mapping_name(data):
        result = result.assign_coords({mapping: data[mapping].variable})
    return replace(table, data=result)


def _column(source: Source, key: str) -> str:
    """Returns the heading for one of the source's companions."""
    if key.startswith(COVARIATE):
        return ADDED + key.removeprefix(COVARIATE)
    return ADDED + source.exposure_name if key == "exposure" else f"/{key}"


def _known_times(time: xr.DataArray, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Returns which times are not padding, and those times."""
    values = load_values(time, replace(source.options, keep="all"), Counter()) if time.dtype.kind in "iuf" else None
    known = ~pd.isna(time.values if values is None else values)
    if not known.any():
        raise InputError(f"{time.name} is missing everywhere; name another time with time=.")
    return known, decode_time(xr.DataArray(time.values[known], attrs=time.attrs), source.options.date_order).values


def _rows(source: Source, tally: Counter[str]) -> pd.DataFrame:
    options, axes = source.options, find_axes(source.data, source.options)
    used = {dim for name in (axes.time, axes.x, axes.y) if name for dim in source.data[name].dims}
    levels = {name: value for name, value in options.selection().items() if matches(name, set(source.data.dims) - used)}
    data = choose_level(source.data, levels)
    require_single_level(data, used, True)
    require_room(5 * data.size, 0, f"there are {data.size:,} observations; cut the file down")

    def flat(array: xr.DataArray | xr.Variable, values: np.ndarray) -> np.ndarray:
        if not set(array.dims) <= set(data.dims):
            raise InputError(
                f"A mask, an error or a covariate does not match {data.name}; give one with the same dimensions."
            )
        return xr.Variable(array.dims, values).set_dims(dict(data.sizes)).values.ravel()

    columns: dict[str, object] = {str(data.name): load_values(data, options, tally).ravel()}
    rows = np.ones(data.size, bool)
    for name, coordinate in data.coords.items():
        if name in (axes.x, axes.y):
            columns[str(name)] = flat(
                coordinate, as_written(coordinate_values(coordinate, axes.spherical, options).values)
            )
        elif name == axes.time:
            known, stamps = _known_times(coordinate, source)
            columns[str(name)] = stamps[flat(coordinate, np.maximum(np.cumsum(known) - 1, 0).reshape(known.shape))]
            rows = flat(coordinate, known)
        elif (
            not str(name).startswith(EDGE)
            and name not in flag_coordinates(data, options)
            and not matches(str(name), levels)
        ):
            codes, labels = pd.factorize(coordinate.values.ravel(), use_na_sentinel=False)
            texts = [label.decode("utf-8", "replace") if isinstance(label, bytes) else str(label) for label in labels]
            if coordinate.ndim or fit(name, "station") or "cf_role" in coordinate.attrs:
                columns[str(name)] = pd.Categorical([text.strip() for text in texts])[
                    flat(coordinate, codes.reshape(coordinate.shape))
                ]
    for key, other in source.companions().items():
        other = choose_level(other, {name: value for name, value in levels.items() if matches(name, other.dims)})
        numbers = read_numbers(other) if key == "mask" else load_values(other, replace(options, keep="all"), Counter())
        clause = mask_clause(options.mask) if key == "mask" else None
        columns[_column(source, key)] = flat(other, clause.holds(numbers, other).astype(float) if clause else numbers)
    if lost := int((~rows & ~np.isnan(np.asarray(columns[str(data.name)]))).sum()):
        tally["values have no time, and are left out."] += lost
    return pd.DataFrame(columns)[rows]
