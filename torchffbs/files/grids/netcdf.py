"""Opens NetCDF files and Zarr stores lazily, and joins several along time."""

import importlib.util
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from torchffbs.errors import InputError
from torchffbs.files.axes import evidence, find_axes, find_time
from torchffbs.files.dates import decode_time
from torchffbs.files.grids.truncation import require_complete
from torchffbs.files.names import fit, matches, only, resolve
from torchffbs.files.options import ReadOptions, first_line, listing
from torchffbs.files.source import Source
from torchffbs.files.validity import RANGES, load_values


def open_grids(paths: list[Path], options: ReadOptions) -> Source:
    """Opens one variable from files that share a grid."""
    if len(paths) == 1:
        return _open_one(paths[0], options)
    sources: list[Source] = []
    for path in paths:
        try:
            sources.append(_open_one(path, options))
        except InputError as error:
            raise InputError(str(error) if path.name in str(error) else f"{path.name}: {error}") from error

    def join(part: str) -> xr.DataArray:
        return _join([getattr(source, part) for source in sources], paths, options)

    first = sources[0]
    time = find_time(first.data, options)
    mask_varies = isinstance(first.mask, xr.DataArray) and time in first.mask.dims
    return replace(
        first,
        data=join("data"),
        mask=join("mask") if mask_varies else first.mask,
        error_variance=None if first.error_variance is None else join("error_variance"),
    )


def _open_dataset(path: Path) -> xr.Dataset:
    if not path.is_dir():
        require_complete(path)
    elif importlib.util.find_spec("zarr") is None:
        raise InputError(f"{path.name} is a Zarr store; install the extra with pip install 'torchffbs[zarr]'.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About several fill values, all of which are applied.
            engine = "zarr" if path.is_dir() else "netcdf4"
            return xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False, cache=False)
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise InputError(
            f"{path.name} cannot be read ({first_line(error)}); it may be truncated, so fetch it again."
        ) from error


def _open_one(path: Path, options: ReadOptions) -> Source:
    with _open_dataset(path) as opened:  # A closed file opens again when its values are wanted.
        dataset = opened.set_coords(_coordinate_names(opened, options))
        mask = None if options.mask in (None, "observed") else str(options.mask)
        mask = mask and resolve("mask", mask, dataset.variables)
        variance = options.error_variance and resolve("error_variance", options.error_variance, dataset.data_vars)
        name = _choose_variable(dataset, options, {mask, variance}, path)
        time = find_time(dataset[name], options)
        if time is None and options.time is None:
            dataset = _with_file_time(dataset)
            time = find_time(dataset[name], options)
        if time in dataset.coords:
            dataset = dataset.assign_coords({time: decode_time(dataset[time], options.date_order).variable})
        data = dataset[name]
        if "history" in dataset.attrs:
            data.attrs = {**data.attrs, "history": dataset.attrs["history"]}
        masks = [other for other in dataset.data_vars if other != name and fit(other, "mask")]
        notes = (
            [f"The file has a variable {masks[0]}; mask={masks[0]} models only its non-zero cells."] if masks else []
        )
        return Source(
            data,
            dataset[mask] if mask else options.mask,
            options,
            notes=[] if options.mask else notes,
            error_variance=dataset[variance] if variance else None,
        )


def _coordinate_names(dataset: xr.Dataset, options: ReadOptions) -> list[str]:
    """Returns the variables that are coordinates although the file does not say so."""
    keys = (options.time, options.x, options.y)
    names = [name for key in keys if key for name in matches(key, dataset.data_vars)]
    for role in ("longitude", "latitude", "time", "x", "y"):
        is_angle = role in ("longitude", "latitude")
        fitting = [name for name in dataset.variables if is_angle or dataset[name].ndim <= 1]
        scores = {str(name): evidence(name, dataset[name], role) for name in fitting}
        # A word in a longer name, as in nav_lon, counts only if nothing fits better.
        least = 1 if is_angle and max(scores.values(), default=0) == 1 else 2
        names += [name for name, score in scores.items() if score >= least]
    for name, variable in dataset.data_vars.items():
        is_label = variable.ndim <= 1 and variable.dtype.kind in "OSU"
        if is_label or {"cf_role", "grid_mapping_name"} & set(variable.attrs):
            names.append(str(name))
    return [name for name in names if name != options.variable]


def _with_file_time(dataset: xr.Dataset) -> xr.Dataset:
    """Gives a variable without a time axis the file's single time, as satellite products record it."""
    times = [name for name in dataset.coords if dataset[name].size == 1 and evidence(name, dataset[name], "time") > 1]
    if times:
        return dataset.squeeze(dataset[times[0]].dims)
    if "time_coverage_start" in dataset.attrs and "time" not in dataset.variables:
        start = xr.DataArray(str(dataset.attrs["time_coverage_start"]))
        return dataset.assign_coords(time=decode_time(start))
    return dataset


def _choose_variable(dataset: xr.Dataset, options: ReadOptions, taken: set[str | None], path: Path) -> str:
    if options.variable is not None:
        return resolve("variable", options.variable, dataset.data_vars)
    helpers = {
        word
        for variable in dataset.variables.values()
        for key in ("bounds", "climatology", "ancillary_variables")
        for word in str(variable.attrs.get(key, "")).split()
    }
    ranks, failure = {}, None
    for name, variable in dataset.data_vars.items():
        if name in taken or variable.dtype.kind not in "iuf" or variable.ndim == 0:
            continue
        try:
            axes = find_axes(variable, options)
        except InputError as error:
            failure = error
            continue
        flags = {"flag_values", "flag_masks"} & set(variable.attrs)
        is_data = not (name in helpers or flags or fit(name, "mask"))
        ranks[str(name)] = (is_data, axes.time is not None and variable[axes.time].ndim > 0)
    chosen = only([name for name in ranks if ranks[name] == max(ranks.values())], "the variable", "variable")
    if chosen is None:
        raise failure or InputError(
            f"{path.name} has no numeric variable to model, only {listing(dataset.variables)}; "
            "variables inside NetCDF groups must first be copied to a file of their own."
        )
    return chosen


class _Stack(BackendArray):
    """Arrays joined along their first axis, each loaded with its own packing when it is asked for."""

    def __init__(self, parts: list[xr.DataArray], dims: tuple, lengths: list[int], options: ReadOptions) -> None:
        self.parts, self.dims, self.options = parts, dims, options
        self.starts = np.cumsum([0, *lengths])
        self.shape = (sum(lengths), *(parts[0].sizes[dim] for dim in dims[1:]))
        self.dtype = np.dtype(np.float64)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        steps = np.arange(self.shape[0])[key[0]]
        owners = np.searchsorted(self.starts, steps, side="right") - 1
        values = np.empty(np.broadcast_to(0.0, self.shape)[key].shape)
        for owner in np.unique(owners):
            part = self.parts[owner]
            loaded = xr.Variable(part.dims, load_values(part, self.options, [])).set_dims(self.dims).values
            values[owners == owner] = loaded[(slice(None), *key[1:])][steps[owners == owner] - self.starts[owner]]
        return values


def _join(parts: list[xr.DataArray], paths: list[Path], options: ReadOptions) -> xr.DataArray:
    first, time = parts[0], find_time(parts[0], options)
    axes = find_axes(first, options)
    for part, path in zip(parts, paths, strict=True):
        if time not in part.coords or part[time].ndim > 1:
            raise InputError(f"{path.name} has no time to place it among the other files; name it with time=.")
        dim = part[time].dims[0] if part[time].ndim else time
        same = {
            "variable": part.name == first.name,
            "units": part.attrs.get("units") == first.attrs.get("units"),
            "grid": {**part.sizes, dim: 0} == {**first.sizes, dim: 0}
            and all(_same_coordinate(part, first, name) for name in {axes.x, axes.y, *first.dims} - {dim}),
            "calendar": _calendar(part[time]) == _calendar(first[time]),
        }
        if not all(same.values()):
            what = next(what for what in same if not same[what])
            raise InputError(f"{path.name} and {paths[0].name} differ in their {what}; give files of one product.")
    if dim in first[axes.x].dims:
        raise InputError(f"The places in {paths[0].name} change with time; join the files into one table.")
    dims = (dim, *(other for other in first.dims if other != dim))
    stamps = [part[time].values.ravel() for part in parts]
    coords = {name: value.variable for name, value in first.coords.items() if dim not in value.dims}
    coords[time] = xr.Variable(dim, np.concatenate(stamps), first[time].attrs)
    stack = indexing.LazilyIndexedArray(_Stack(parts, dims, [len(stamp) for stamp in stamps], options))
    attributes = {key: value for key, value in first.attrs.items() if key not in RANGES}
    joined = xr.Dataset({"values": xr.Variable(dims, stack, attributes)}, coords)["values"].rename(first.name)
    return joined.transpose(*first.dims) if dim in first.dims else joined


def _calendar(time: xr.DataArray) -> object:
    return time.dt.calendar if time.dtype.kind in "MO" else time.attrs.get("units")


def _same_coordinate(part: xr.DataArray, first: xr.DataArray, name: object) -> bool:
    if name not in first.coords or name not in part.coords:
        return name in part.dims and name not in first.coords
    ours, theirs = first[name].variable, part[name].variable
    if set(ours.dims) != set(theirs.dims) or ours.dtype.kind != "f":
        return bool(ours.equals(theirs))
    return bool(np.allclose(ours, theirs.transpose(*ours.dims), rtol=2e-7, atol=0, equal_nan=True))
