"""Chooses the variable of a file, and attaches its flags, bounds, mask and errors."""

from pathlib import Path

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.axes import EDGE, evidence, find_axes, find_time
from torchffbs.files.coordinates.names import (
    explanatory_names,
    fit,
    matches,
    only,
    require_kind_of_error,
    require_other_than,
    resolve,
    words,
)
from torchffbs.files.coordinates.projection import mapping_name
from torchffbs.files.grids.groups import decode_group
from torchffbs.files.options import ReadOptions, as_typed, listing
from torchffbs.files.source import Source
from torchffbs.files.times.time_units import decode_time, has_origin
from torchffbs.files.values.flags import bad_meanings, is_flag, keep_clauses, mask_name


def open_variable(groups: dict[str, xr.Dataset], path: Path, options: ReadOptions, notes: list[str]) -> Source:
    """Returns the variable to model, still on disk."""
    dataset, name = _choose(groups, path, options, notes)
    if name in dataset.coords:
        dataset = dataset.reset_coords(name)
    if options.time is None and find_time(dataset[name], options) is None:
        dataset = _with_file_time(dataset)
    mask = mask_name(options.mask, dataset.variables)
    errors = {}
    for key in ("error_variance", "error_sd"):
        if wanted := getattr(options, key):
            errors[key] = error = dataset[resolve(key, wanted, dataset.data_vars)]
            units = dataset[name].attrs.get("units")
            same_units = bool(words(units or "")) and units != "1" and error.attrs.get("units") == units
            description = " ".join(str(error.attrs.get(key, "")) for key in ("standard_name", "long_name"))
            require_kind_of_error(key, str(error.name), description, same_units)
    named = explanatory_names(options, dataset.variables)
    require_other_than(name, named)
    masks = [other for other in dataset.data_vars if other != name and fit(other, "mask")]
    if masks and not options.mask:
        notes.append(f"The file has a variable {masks[0]}; {as_typed('mask', masks[0])} models only its cells.")

    data = dataset[name].assign_coords(_flags(dataset, name, mask, options) | _edges(dataset, name))
    inherited = {key: dataset.attrs[key] for key in ("history", "featureType") if key in dataset.attrs}
    data.attrs = {**data.attrs, **inherited}
    # ERDDAP, a common data server, moves the grid mapping to the file's attributes.
    served = [dataset.attrs[key] for key in ("grid_mapping_spatial_ref", "proj_crs_code") if key in dataset.attrs]
    if served and mapping_name(data) is None and "crs" not in data.coords:
        data = data.assign_coords(crs=xr.Variable((), 0, {"spatial_ref": served[0]}))
    return Source(
        data,
        dataset[mask] if mask else options.mask,
        options,
        notes=notes,
        error_variance=errors.get("error_variance"),
        error_sd=errors.get("error_sd"),
    ).replacing({key: dataset[other] for key, other in named.items()})


def _choose(
    groups: dict[str, xr.Dataset], path: Path, options: ReadOptions, notes: list[str]
) -> tuple[xr.Dataset, str]:
    homes = {
        f"{group}/{name}".strip("/"): (group, str(name))
        for group, dataset in groups.items()
        for name in dataset.data_vars
    }
    if options.variable is not None:
        wanted = options.variable if options.variable in homes else options.variable.strip("/")
        found = matches(wanted, homes) or [label for label in homes if matches(wanted, [homes[label][1]])]
        group, name = homes[only(found, "the variable", "variable") or resolve("variable", wanted, homes)]
        return decode_group(groups, group, options), name

    datasets = {group: decode_group(groups, group, options) for group in dict(homes.values())}
    ranks, failure = {}, None
    for label, (group, name) in homes.items():
        try:
            if rank := _rank(datasets[group], name, options):
                ranks[label] = rank
        except InputError as error:
            failure = error
    best = [label for label in ranks if ranks[label] == max(ranks.values())]
    if len(best) == 1 and fit(homes[best[0]][1], "count"):
        if failure:
            raise failure
        best = list(ranks)
    chosen = only(best, "the variable", "variable")
    if chosen is None:
        raise failure or InputError(f"{path.name} has no numeric variable to model, only {listing(homes)}.")
    if others := [label for label in ranks if label != chosen and ranks[label][0]]:
        notes.append(f"{chosen} is modelled, as it alone varies in time; variable= can choose {listing(others)}.")
    return datasets[homes[chosen][0]], homes[chosen][1]


def _rank(dataset: xr.Dataset, name: str, options: ReadOptions) -> tuple[bool, bool] | None:
    """Returns whether a variable is data in its own right, and whether it varies in time; None if it cannot be."""
    keys = [options.error_variance, options.error_sd, mask_name(options.mask, dataset.variables)]
    if name not in dataset.data_vars or any(matches(key, [name]) for key in keys if key):
        return None
    if name in explanatory_names(options, dataset.variables).values():
        return None
    variable = dataset[name]
    if variable.dtype.kind not in "iuf" or variable.ndim == 0 or has_origin(str(variable.attrs.get("units"))):
        return None
    axes = find_axes(variable, options)
    is_data = not (_served_by(dataset, name) or is_flag(variable) or fit(name, "mask"))
    return is_data, axes.time is not None and variable[axes.time].ndim > 0


def _served_by(dataset: xr.Dataset, name: object) -> list[str]:
    """Returns the variables that list ``name`` as ancillary to them."""
    listed = {str(key): str(value.attrs.get("ancillary_variables", "")) for key, value in dataset.variables.items()}
    return [other for other, names in listed.items() if name in names.split()]


def _flags(dataset: xr.Dataset, name: str, mask: str | None, options: ReadOptions) -> dict[str, xr.Variable]:
    """Returns the variables that ``keep`` names, and the quality flags that are about ``name``."""
    data = dataset[name]
    fitting = [str(other) for other in dataset.variables if set(dataset[other].dims) <= set(data.dims)]
    found = [resolve("keep", clause.name, fitting) for clause in keep_clauses(options)]
    measured = [str(other) for other in dataset.data_vars if not is_flag(dataset[other])]
    for flag in fitting:
        # salinity_qc is about salinity, and quality_level about all.
        owners = _served_by(dataset, flag) or [other for other in measured if set(words(other)) < set(words(flag))]
        about_it = name in owners if owners else fit(flag, "quality")
        if flag != mask and about_it and bad_meanings(dataset[flag]):
            found.append(flag)
    return {flag: dataset[flag].variable for flag in found if flag != name and flag not in data.coords}


def _edges(dataset: xr.Dataset, name: str) -> dict[str, xr.Variable]:
    """Returns the bounds of each axis as two coordinates, which are then cut and joined with the data."""
    edges = {}
    for axis, coordinate in dataset[name].coords.items():
        bounds = dataset.variables.get(coordinate.encoding.get("bounds"))
        if (
            bounds is not None
            and coordinate.ndim <= 1
            and bounds.dims[:-1] == coordinate.dims
            and bounds.shape[-1:] == (2,)
        ):
            attributes = {key: value for key, value in coordinate.attrs.items() if key in ("units", "calendar")}
            for side in (0, 1):
                edge = bounds[..., side]
                edges[f"{EDGE}{axis}/{side}"] = xr.Variable(
                    edge.dims, edge.values, attributes | {"bounds": coordinate.encoding["bounds"]}
                )
    return edges


def _with_file_time(dataset: xr.Dataset) -> xr.Dataset:
    """Gives a variable without a time axis the file's single time, as satellite products record it."""
    times = [name for name in dataset.coords if dataset[name].size == 1 and evidence(name, dataset[name], "time") > 1]
    if times:
        return dataset.squeeze(dataset[times[0]].dims)
    if "time_coverage_start" in dataset.attrs and "time" not in dataset.variables:
        start = xr.DataArray(np.array(str(dataset.attrs["time_coverage_start"])))
        return dataset.assign_coords(time=decode_time(start))
    return dataset
