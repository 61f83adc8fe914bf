"""Decodes a group of a file, together with what it needs from the other groups."""

import re
from pathlib import PurePosixPath

import xarray as xr

from torchffbs.files.coordinates.axes import evidence
from torchffbs.files.coordinates.names import matches
from torchffbs.files.coordinates.projection import is_mapping
from torchffbs.files.grids.sampling import unroll_ragged
from torchffbs.files.options import ReadOptions
from torchffbs.files.values.validity import mend_packing

_LINKS = ("coordinates", "grid_mapping", "bounds", "climatology", "ancillary_variables")


def decode_group(groups: dict[str, xr.Dataset], path: str, options: ReadOptions) -> xr.Dataset:
    """Returns the group with its values unpacked lazily and its coordinates marked; times stay numbers."""
    variables = {}
    for name, original in _gather(groups, path).items():
        variable = original.copy(deep=False)
        if is_mapping(variable):  # Only its attributes matter, and a dimension would keep it from the data.
            variable = xr.Variable((), 0, {key: value for key, value in variable.attrs.items() if key[:1] != "_"})
        variable.attrs = {
            key: value for key, value in variable.attrs.items() if key not in ("formula_terms", "cell_measures")
        }
        for key in set(_LINKS) & set(variable.attrs):
            variable.attrs[key] = re.sub(r"\S*/", "", str(variable.attrs[key]))
        mend_packing(variable)
        variables[name] = variable
    attributes = {**(groups["/"].attrs if "/" in groups else {}), **groups[path].attrs}
    dataset = xr.decode_cf(
        xr.Dataset(variables, attrs=attributes), decode_times=False, decode_timedelta=False, decode_coords="all"
    )
    dataset = dataset.set_coords([name for name in groups[path].coords if name in dataset.variables])
    return unroll_ragged(dataset.set_coords(_coordinate_names(dataset, options)))


def _gather(groups: dict[str, xr.Dataset], path: str) -> dict[str, xr.Variable]:
    """Returns the group's variables, and those of the nearest other groups whose dimensions agree."""
    here, sizes = PurePosixPath(path), dict(groups[path].sizes)
    found = {str(name): variable for name, variable in groups[path].variables.items()}
    links = " ".join(str(variable.attrs.get(key, "")) for variable in found.values() for key in _LINKS).split()

    def nearness(other: str, name: object) -> tuple[bool, bool, bool, int]:
        there = PurePosixPath(other)
        named = any("/" in link and str(there / str(name)).endswith("/" + link.lstrip("./")) for link in links)
        on_our_axes = set(groups[other].variables[name].dims) <= set(groups[path].dims)
        return named, here.is_relative_to(there), on_our_axes, len({here, *here.parents} & {there, *there.parents})

    offers: dict[str, list[tuple[tuple, xr.Variable]]] = {}
    for other, group in groups.items():
        for name, variable in group.variables.items():
            if str(name) not in found and all(sizes.get(dim, size) == size for dim, size in variable.sizes.items()):
                offers.setdefault(str(name), []).append((nearness(other, name), variable))
    for name, offered in offers.items():
        best = max(near for near, _ in offered)
        variable, *rivals = (variable for near, variable in offered if near == best)
        # A single number in an unrelated group, such as another field's height, says nothing of this one.
        related = best[0] or best[1] or variable.ndim > 0 or is_mapping(variable)
        fits = all(sizes.get(dim, size) == size for dim, size in variable.sizes.items())
        if related and fits and not rivals and (name not in sizes or variable.dims == (name,)):
            found[name] = variable
            sizes |= variable.sizes
    return {name: variable for name, variable in found.items() if variable.ndim or name not in sizes}


def _coordinate_names(dataset: xr.Dataset, options: ReadOptions) -> list[str]:
    """Returns the variables that are coordinates although the file does not say so."""
    keys = (options.time, options.x, options.y)
    names = [name for key in keys if key for name in matches(key, dataset.data_vars)]
    for role in ("longitude", "latitude", "time", "x", "y"):
        is_angle = role in ("longitude", "latitude")
        fitting = [name for name in dataset.variables if is_angle or dataset[name].ndim <= 1]
        scores = {str(name): evidence(name, dataset[name], role) for name in fitting}
        # A name alone, as T or nav_lon, counts only if nothing fits better.
        least = min(max([*scores.values(), 1 if is_angle else 2]), 4 if role == "time" else 2)
        names += [name for name, score in scores.items() if score >= least]
    for name, variable in dataset.data_vars.items():
        is_label = variable.ndim <= 1 and variable.dtype.kind in "OSU"
        if is_label or "cf_role" in variable.attrs or is_mapping(variable):
            names.append(str(name))
    return [name for name in names if name != options.variable]
