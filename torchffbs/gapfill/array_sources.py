"""Opening a user's arrays, with all that goes with them, as the variables of a file would be."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import xarray as xr

from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import split_names
from torchffbs.files.options import ReadOptions, listing
from torchffbs.files.source import COVARIATE, LENT, Source
from torchffbs.files.values.flags import keep_clauses, mask_clause
from torchffbs.files.variables import arrays_together, one_for_each

Data: TypeAlias = xr.DataArray | xr.Dataset
Mask: TypeAlias = Any  # an array, the name of one, `"observed"`, polygons or their file, or `None`
# An array for all variables; or some by the variables' names; or the names of arrays in the data, as `"a_sd+b_sd"`.
ArrayForEach: TypeAlias = xr.DataArray | Mapping[Hashable, xr.DataArray] | str | None

_FOR_EACH = ("error_variance", "error_sd", "exposure")


def require_data(data: object) -> None:
    """Raise unless the data are a `DataArray` or a `Dataset`."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputError(f"data is a {type(data).__name__}; pass an xarray.DataArray, or a Dataset of several.")


def variables_of(data: Data, mask: Mask, keys: Mapping[str, Any]) -> list[xr.DataArray]:
    """The arrays to fill. Those of a `Dataset` get, as coordinates, its other arrays that the mask and the keys name.

    Unless the key `variable` names some, they are all arrays of numbers that have no other use.
    """
    require_data(data)
    wanted = keys.get("variable")
    if isinstance(data, xr.DataArray):
        if wanted not in (None, data.name):
            raise InputError(f"variable={wanted} picks from a Dataset, and data is one array; leave out variable=.")
        return [data]

    available = {str(name): data[name] for name in data.data_vars}
    used = _names_in_use(data, mask, keys)
    if wanted is None:
        names = [name for name, array in available.items() if name not in used and _may_be_filled(array, data)]
    else:
        names = split_names(wanted, available) if isinstance(wanted, str) else list(map(str, wanted))
    if unknown := [name for name in names if name not in available]:
        raise InputError(f"The Dataset has no variable {listing(unknown)}; it has {listing(available)}.")
    if not names:
        raise InputError("The Dataset has no variable of numbers to fill; name one with variable=.")
    helpers = {name: array for name, array in available.items() if name in used and name not in names}
    in_results = {keys.get(axis) for axis in ("time", "x", "y")} | _grid_mappings(data)
    helpers |= {name: helpers[name].assign_attrs({LENT: 1}) for name in helpers.keys() - in_results}
    return [_with_coordinates(available[name], helpers, data) for name in names]


def _grid_mappings(dataset: xr.Dataset) -> set[str]:
    """The names of the arrays that describe a projection."""
    return {str(array.attrs.get("grid_mapping")) for array in dataset.data_vars.values()}


def _may_be_filled(array: xr.DataArray, dataset: xr.Dataset) -> bool:
    """False for text, dates, flags that are true or false, a projection, and the bounds of a coordinate."""
    bounds = [coordinate.attrs.get("bounds") for coordinate in dataset.coords.values()]
    return array.ndim > 0 and array.dtype.kind in "iuf" and array.name not in bounds


def _names_in_use(data: xr.Dataset, mask: Mask, keys: Mapping[str, Any]) -> set[str]:
    """The arrays of a `Dataset` that the mask and the keys name, or that they are."""
    available = list(map(str, data.variables))
    names = {clause.name for clause in keep_clauses(ReadOptions(keep=keys.get("keep")))}
    names |= _grid_mappings(data)
    if isinstance(mask, str) and (clause := mask_clause(mask)):
        names.add(clause.name)
    for given in (mask, *(keys.get(key) for key in (*_FOR_EACH, "covariates", "sensor", "time", "x", "y"))):
        if isinstance(given, str):
            names |= {given, given.rpartition(":")[0], *split_names(given, available)}
        else:
            names |= {str(array.name) for array in _arrays_in(given) if _is_part_of(data, array)}
    return names


def _arrays_in(given: object) -> list[xr.DataArray]:
    """The arrays that a key is given: one, a list, a mapping, or none."""
    if isinstance(given, Mapping):
        given = list(given.values())
    entries = given if isinstance(given, list | tuple) else [given]
    return [entry for entry in entries if isinstance(entry, xr.DataArray)]


def _is_part_of(dataset: xr.Dataset, array: xr.DataArray) -> bool:
    """Whether an array is one of the dataset's. One that is computed from a variable, as its errors may be, is not."""
    return array.name in dataset.data_vars and array.variable.equals(dataset[array.name].variable)


def _with_coordinates(array: xr.DataArray, helpers: Mapping[str, xr.DataArray], dataset: xr.Dataset) -> xr.DataArray:
    """The array with those `helpers` that lie on its axes as coordinates, and with the dataset's kind of sampling."""
    array = array.assign_coords({name: each for name, each in helpers.items() if set(each.dims) <= set(array.dims)})
    feature_type = {name: value for name, value in dataset.attrs.items() if name == "featureType"}
    return array.assign_attrs(feature_type | array.attrs)


def open_sources(
    arrays: Sequence[xr.DataArray], mask: Mask, keys: Mapping[str, Any], angles: Sequence[bool | None]
) -> list[Source]:
    """Open the arrays of `variables_of`. The `keys` are those of `fill` that concern the input.

    `angles` says for each whether it is an angle, or is `None` for a guess.
    """
    if keys.get("error_sd") is not None and keys.get("error_variance") is not None:
        raise InputError("error_sd and error_variance say the same thing; pass only one of them.")
    of_arrays = ("variable", *_FOR_EACH, "covariates", "sensor")
    reading = {key: value for key, value in keys.items() if key not in of_arrays}
    for_each = {key: _for_each(key, keys.get(key), arrays) for key in _FOR_EACH}
    sources = []
    for number, (array, angle) in enumerate(zip(arrays, angles, strict=True)):
        given = {key: keys.get(key) for key in ("covariates", "sensor")}
        given |= {key: values[number] for key, values in for_each.items()}
        for key in ("error_variance", "error_sd"):
            if isinstance(given[key], str) and given[key] in array.coords:
                given[key] = array[given[key]]
        by_name = {key: given.pop(key) for key in ("covariates", "exposure", "sensor") if isinstance(given[key], str)}
        source = Source(array, mask, ReadOptions(angle=angle, **by_name, **reading))
        sources.append(source.replacing(_companions(given)))
    return arrays_together(sources)


def _for_each(key: str, given: ArrayForEach, arrays: Sequence[xr.DataArray]) -> Sequence[object]:
    """What a key gives to each variable: an array, the name of one, or `None`."""
    if isinstance(given, str):
        return one_for_each(key, given, len(arrays), {str(name) for array in arrays for name in array.coords})
    if not isinstance(given, Mapping):
        return [given] * len(arrays)
    names = [array.name for array in arrays]
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"{key} has an array for {listing(unknown)}, but the variables are {listing(names)}; mend it.")
    return [given.get(name) for name in names]


def _companions(given: Mapping[str, Any]) -> dict[str, xr.DataArray]:
    """What is given as arrays and not by name, by its key in a `Source`."""
    arrays = {key: array for key, array in given.items() if array is not None}
    covariates = arrays.pop("covariates", {})
    if isinstance(covariates, xr.DataArray):
        covariates = [covariates]
    if isinstance(covariates, list | tuple):
        covariates = {getattr(array, "name", None) or number: array for number, array in enumerate(covariates)}
    if isinstance(covariates, Mapping):
        arrays |= {f"{COVARIATE}{name}": array for name, array in covariates.items()}
    else:
        arrays["covariates"] = covariates
    for name, array in arrays.items():
        if not isinstance(array, xr.DataArray):
            example = ", as xarray.full_like(data, 0.1)" if name.startswith("error") else " on the axes of the data"
            raise InputError(f"{name} is a {type(array).__name__}; pass an xarray.DataArray{example}.")
    return arrays
