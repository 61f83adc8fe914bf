"""Chooses the variable of a file, and attaches its flags, bounds, mask and errors."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.axes import EDGE, evidence, find_axes, find_time
from torchffbs.files.coordinates.names import (
    explanatory_names,
    matches,
    require_kind_of_error,
    require_other_than,
    resolve,
    role_score,
    single_candidate,
    words,
)
from torchffbs.files.coordinates.projection import mapping_name
from torchffbs.files.grids.groups import decode_group
from torchffbs.files.grids.sensors import with_sensor
from torchffbs.files.options import ReadOptions, as_typed, listing
from torchffbs.files.source import Source
from torchffbs.files.times.time_units import decode_time, has_origin
from torchffbs.files.values.flags import bad_meanings, is_flag, keep_clauses, mask_name


class _VariablePath(NamedTuple):
    """Where a variable lies in a file: the path of its group, and its name there."""

    group: str
    name: str


class _Suitability(NamedTuple):
    """How likely a variable is to be the one to model. The fields are compared in this order.

    Attributes:
        is_measurement: Whether it is data in its own right, and no flag, mask or ancillary variable.
        varies_in_time: Whether it has a dimension of time.
    """

    is_measurement: bool
    varies_in_time: bool


def open_variable(groups: dict[str, xr.Dataset], path: Path, options: ReadOptions, notes: list[str]) -> Source:
    """Returns the variable to model, still on disk, with its mask, errors, covariates, exposure and sensor."""
    dataset, name = _choose(groups, path, options, notes)
    if name in dataset.coords:
        dataset = dataset.reset_coords(name)
    if options.time is None and find_time(dataset[name], options) is None:
        dataset = _with_file_time(dataset)

    mask = mask_name(options.mask, dataset.variables)
    error_variance = _stated_error(dataset, name, key="error_variance", wanted=options.error_variance)
    error_sd = _stated_error(dataset, name, key="error_sd", wanted=options.error_sd)
    explanatory = explanatory_names(options, dataset.variables)
    require_other_than(name, explanatory)
    likely_masks = [other for other in dataset.data_vars if other != name and role_score(other, "mask")]
    if likely_masks and not options.mask:
        suggestion = likely_masks[0]
        notes.append(f"The file has a variable {suggestion}; {as_typed('mask', suggestion)} models only its cells.")

    flags = _flags(dataset, name, mask, options)
    data = dataset[name].assign_coords(flags | _edges(dataset, name))
    source = Source(
        data=_with_file_attributes(data, dataset.attrs),
        mask=dataset[mask] if mask else options.mask,
        options=options,
        notes=notes,
        error_variance=error_variance,
        error_sd=error_sd,
    )
    source = source.replacing({key: dataset[other] for key, other in explanatory.items()})
    return with_sensor(source, dataset)


def _choose(
    groups: dict[str, xr.Dataset], path: Path, options: ReadOptions, notes: list[str]
) -> tuple[xr.Dataset, str]:
    """Returns the decoded group that holds the variable to model, and the variable's name in it."""
    variables = {}
    for group, dataset in groups.items():
        for name in dataset.data_vars:
            label = f"{group}/{name}".strip("/")
            variables[label] = _VariablePath(group, str(name))

    if options.variable is not None:
        chosen = variables[_find_label(options.variable, variables)]
        return decode_group(groups, chosen.group, options), chosen.name

    group_paths = dict.fromkeys(variable.group for variable in variables.values())
    datasets = {group: decode_group(groups, group, options) for group in group_paths}
    chosen = variables[_guess_label(datasets, variables, path, options, notes)]
    return datasets[chosen.group], chosen.name


def _find_label(wanted: str, variables: dict[str, _VariablePath]) -> str:
    """Returns the label of the variable that the user names, with or without the path of its group."""
    if wanted not in variables:
        wanted = wanted.strip("/")
    labels = matches(wanted, variables)
    if not labels:
        labels = [label for label, variable in variables.items() if matches(wanted, [variable.name])]
    return single_candidate(labels, "the variable", "variable") or resolve("variable", wanted, variables)


def _guess_label(
    datasets: dict[str, xr.Dataset],
    variables: dict[str, _VariablePath],
    path: Path,
    options: ReadOptions,
    notes: list[str],
) -> str:
    """Returns the label of the one variable that is most suitable to model, or raises if there is no such one."""
    suitabilities = {}
    failure = None
    for label, variable in variables.items():
        try:
            suitability = _suitability(datasets[variable.group], variable.name, options)
        except InputError as error:
            failure = error
            continue
        if suitability is not None:
            suitabilities[label] = suitability

    highest = max(suitabilities.values(), default=None)
    best = [label for label, suitability in suitabilities.items() if suitability == highest]
    # A count of observations is seldom what the user wants, so it does not win over the others unasked.
    if len(best) == 1 and role_score(variables[best[0]].name, "count"):
        if failure:
            raise failure
        best = list(suitabilities)
    chosen = single_candidate(best, "the variable", "variable")
    if chosen is None:
        raise failure or InputError(f"{path.name} has no numeric variable to model, only {listing(variables)}.")

    others = [label for label, suitability in suitabilities.items() if label != chosen and suitability.is_measurement]
    if others:
        notes.append(f"{chosen} is modelled, as it alone varies in time; variable= can choose {listing(others)}.")
    return chosen


def _suitability(dataset: xr.Dataset, name: str, options: ReadOptions) -> _Suitability | None:
    """Returns how likely a variable is to be the one to model, or None if it cannot be."""
    claimed = [options.error_variance, options.error_sd, mask_name(options.mask, dataset.variables)]
    if options.sensor is not None:
        claimed += [options.sensor, options.sensor.rpartition(":")[0]]
    if name not in dataset.data_vars or any(matches(wanted, [name]) for wanted in claimed if wanted):
        return None
    if name in explanatory_names(options, dataset.variables).values():
        return None
    variable = dataset[name]
    if variable.dtype.kind not in "iuf" or variable.ndim == 0 or has_origin(str(variable.attrs.get("units"))):
        return None
    axes = find_axes(variable, options)
    is_auxiliary = _ancillary_to(dataset, name) or is_flag(variable) or role_score(name, "mask")
    varies_in_time = axes.time is not None and variable[axes.time].ndim > 0
    return _Suitability(is_measurement=not is_auxiliary, varies_in_time=varies_in_time)


def _ancillary_to(dataset: xr.Dataset, name: str) -> list[str]:
    """Returns the variables that list `name` among their `ancillary_variables`."""
    return [
        str(other)
        for other, variable in dataset.variables.items()
        if name in str(variable.attrs.get("ancillary_variables", "")).split()
    ]


def _stated_error(dataset: xr.Dataset, name: str, key: str, wanted: str | None) -> xr.DataArray | None:
    """Returns the errors of the variable `name` that the user asks for with `key=wanted`, if any.

    Raises if `key` is `error_variance` and they are evidently standard deviations, or the other way round.
    """
    if not wanted:
        return None
    error = dataset[resolve(key, wanted, dataset.data_vars)]
    units = dataset[name].attrs.get("units")
    has_units = bool(words(units or "")) and units != "1"
    same_units = has_units and error.attrs.get("units") == units
    description = " ".join(str(error.attrs.get(attribute, "")) for attribute in ("standard_name", "long_name"))
    require_kind_of_error(key, str(error.name), description, same_units)
    return error


def _flags(dataset: xr.Dataset, name: str, mask: str | None, options: ReadOptions) -> dict[str, xr.Variable]:
    """Returns the variables that `keep` names, and the quality flags that are about the variable `name`."""
    data = dataset[name]
    candidates = [str(other) for other in dataset.variables if set(dataset[other].dims) <= set(data.dims)]
    flags = [resolve("keep", clause.name, candidates) for clause in keep_clauses(options)]
    measured = [str(other) for other in dataset.data_vars if not is_flag(dataset[other])]
    for candidate in candidates:
        # salinity_qc is about salinity, and quality_level about all.
        subjects = _ancillary_to(dataset, candidate)
        if not subjects:
            subjects = [other for other in measured if set(words(other)) < set(words(candidate))]
        is_about_data = name in subjects if subjects else role_score(candidate, "quality")
        if candidate != mask and is_about_data and bad_meanings(dataset[candidate]):
            flags.append(candidate)
    return {flag: dataset[flag].variable for flag in flags if flag != name and flag not in data.coords}


def _edges(dataset: xr.Dataset, name: str) -> dict[str, xr.Variable]:
    """Returns the bounds of each axis as two coordinates, which are then cut and joined with the data."""
    edges = {}
    for axis, coordinate in dataset[name].coords.items():
        bounds_name = coordinate.encoding.get("bounds")
        bounds = dataset.variables.get(bounds_name)
        if bounds is None or coordinate.ndim > 1:
            continue
        if bounds.dims[:-1] != coordinate.dims or bounds.shape[-1:] != (2,):
            continue
        attributes = {key: value for key, value in coordinate.attrs.items() if key in ("units", "calendar")}
        for side in (0, 1):
            edge = bounds[..., side]
            edges[f"{EDGE}{axis}/{side}"] = xr.Variable(edge.dims, edge.values, attributes | {"bounds": bounds_name})
    return edges


def _with_file_attributes(data: xr.DataArray, file_attributes: dict) -> xr.DataArray:
    """Gives a variable the history, the feature type and the grid mapping that its file states for all."""
    inherited = {key: file_attributes[key] for key in ("history", "featureType") if key in file_attributes}
    data.attrs = {**data.attrs, **inherited}
    # ERDDAP, a common data server, moves the grid mapping to the file's attributes.
    systems = [file_attributes[key] for key in ("grid_mapping_spatial_ref", "proj_crs_code") if key in file_attributes]
    if systems and mapping_name(data) is None and "crs" not in data.coords:
        data = data.assign_coords(crs=xr.Variable((), 0, {"spatial_ref": systems[0]}))
    return data


def _with_file_time(dataset: xr.Dataset) -> xr.Dataset:
    """Gives a variable without a time axis the file's single time, as satellite products record it."""
    times = [name for name in dataset.coords if dataset[name].size == 1 and evidence(name, dataset[name], "time") > 1]
    if times:
        return dataset.squeeze(dataset[times[0]].dims)
    if "time_coverage_start" in dataset.attrs and "time" not in dataset.variables:
        start = xr.DataArray(np.array(str(dataset.attrs["time_coverage_start"])))
        return dataset.assign_coords(time=decode_time(start))
    return dataset
