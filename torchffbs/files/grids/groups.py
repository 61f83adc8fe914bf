"""Decodes a group of a file, together with what it needs from the other groups."""

import re
from collections.abc import Hashable
from pathlib import PurePosixPath
from typing import NamedTuple

import xarray as xr

from torchffbs.files.coordinates.axes import evidence
from torchffbs.files.coordinates.names import matches
from torchffbs.files.coordinates.projection import is_mapping
from torchffbs.files.grids.sampling import unroll_ragged
from torchffbs.files.options import ReadOptions
from torchffbs.files.values.validity import mend_packing

# The CF attributes by which a variable names others, perhaps with the path of their group.
_LINK_ATTRIBUTES = ("coordinates", "grid_mapping", "bounds", "climatology", "ancillary_variables")
# These name other variables too, but none that the model uses.
_IGNORED_ATTRIBUTES = ("formula_terms", "cell_measures")


class _Nearness(NamedTuple):
    """How closely a variable of another group belongs to a group. The fields are compared in this order.

    Attributes:
        is_linked: Whether an attribute in the group names the variable by its path.
        is_inherited: Whether the variable lies in an ancestor of the group.
        shares_dims: Whether the group has all of the variable's dimensions.
        shared_ancestors: How many levels the paths of the two groups have in common.
    """

    is_linked: bool
    is_inherited: bool
    shares_dims: bool
    shared_ancestors: int


def decode_group(groups: dict[str, xr.Dataset], path: str, options: ReadOptions) -> xr.Dataset:
    """Returns the group at `path` with its values unpacked lazily and its coordinates marked; times stay numbers."""
    variables = {name: _prepare(variable) for name, variable in _gather(groups, path).items()}
    root_attributes = groups["/"].attrs if "/" in groups else {}
    undecoded = xr.Dataset(variables, attrs={**root_attributes, **groups[path].attrs})
    dataset = xr.decode_cf(undecoded, decode_times=False, decode_timedelta=False, decode_coords="all")
    dataset = dataset.set_coords([name for name in groups[path].coords if name in dataset.variables])
    dataset = dataset.set_coords(_coordinate_names(dataset, options))
    return unroll_ragged(dataset)


def _prepare(original: xr.Variable) -> xr.Variable:
    """Returns a shallow copy of a variable, with attributes that xarray can decode within a single group."""
    variable = original.copy(deep=False)
    if is_mapping(variable):  # Only its attributes matter, and a dimension would keep it from the data.
        public_attributes = {key: value for key, value in variable.attrs.items() if not key.startswith("_")}
        variable = xr.Variable((), 0, public_attributes)
    variable.attrs = {key: value for key, value in variable.attrs.items() if key not in _IGNORED_ATTRIBUTES}
    for key in _LINK_ATTRIBUTES:
        if key in variable.attrs:
            # The variables are gathered into one group, so a link needs no path.
            variable.attrs[key] = re.sub(r"\S*/", "", str(variable.attrs[key]))
    mend_packing(variable)
    return variable


def _gather(groups: dict[str, xr.Dataset], path: str) -> dict[str, xr.Variable]:
    """Returns the variables of the group at `path`, and those of the nearest other groups whose dimensions agree."""
    sizes = dict(groups[path].sizes)
    variables = {str(name): variable for name, variable in groups[path].variables.items()}
    for name, candidates in _candidates_elsewhere(groups, path).items():
        best = max(nearness for nearness, _ in candidates)
        variable, *rivals = [variable for nearness, variable in candidates if nearness == best]
        # A single number in an unrelated group, such as another field's height, says nothing of this one.
        is_related = best.is_linked or best.is_inherited or variable.ndim > 0 or is_mapping(variable)
        clashes_with_dim = name in sizes and variable.dims != (name,)
        if is_related and _sizes_agree(variable, sizes) and not rivals and not clashes_with_dim:
            variables[name] = variable
            sizes |= variable.sizes
    return {name: variable for name, variable in variables.items() if variable.ndim or name not in sizes}


def _candidates_elsewhere(groups: dict[str, xr.Dataset], path: str) -> dict[str, list[tuple[_Nearness, xr.Variable]]]:
    """Returns, for each name that the group at `path` lacks, the variables of other groups that could supply it."""
    group = groups[path]
    sizes = dict(group.sizes)
    names = {str(name) for name in group.variables}
    linked_paths = _linked_paths(group)
    here = PurePosixPath(path)

    candidates: dict[str, list[tuple[_Nearness, xr.Variable]]] = {}
    for other_path, other_group in groups.items():
        there = PurePosixPath(other_path)
        for name, variable in other_group.variables.items():
            if str(name) in names or not _sizes_agree(variable, sizes):
                continue
            nearness = _Nearness(
                is_linked=str(there / str(name)).endswith(linked_paths),
                is_inherited=here.is_relative_to(there),
                shares_dims=set(variable.dims) <= set(group.dims),
                shared_ancestors=len({here, *here.parents} & {there, *there.parents}),
            )
            candidates.setdefault(str(name), []).append((nearness, variable))
    return candidates


def _linked_paths(group: xr.Dataset) -> tuple[str, ...]:
    """Returns the ends of the paths that a group's attributes name: `/geo/lon` for `../../geo/lon`."""
    links = []
    for variable in group.variables.values():
        for key in _LINK_ATTRIBUTES:
            links += str(variable.attrs.get(key, "")).split()
    return tuple("/" + link.lstrip("./") for link in links if "/" in link)


def _sizes_agree(variable: xr.Variable, sizes: dict[Hashable, int]) -> bool:
    """Whether each dimension of a variable is absent from `sizes`, or has the same length there."""
    return all(sizes.get(dim, size) == size for dim, size in variable.sizes.items())


def _coordinate_names(dataset: xr.Dataset, options: ReadOptions) -> list[str]:
    """Returns the variables that are coordinates although the file does not say so."""
    names = []
    for wanted in (options.time, options.x, options.y):
        if wanted:
            names += matches(wanted, dataset.data_vars)
    for role in ("longitude", "latitude", "time", "x", "y"):
        names += _names_in_role(dataset, role)
    for name, variable in dataset.data_vars.items():
        is_label = variable.ndim <= 1 and variable.dtype.kind in "OSU"
        if is_label or "cf_role" in variable.attrs or is_mapping(variable):
            names.append(str(name))
    return [name for name in names if name != options.variable]


def _names_in_role(dataset: xr.Dataset, role: str) -> list[str]:
    """Returns the variables whose attributes or names show them to be the time, the longitude or another axis."""
    is_angle = role in ("longitude", "latitude")
    candidates = [name for name in dataset.variables if is_angle or dataset[name].ndim <= 1]
    scores = {str(name): evidence(name, dataset[name], role) for name in candidates}
    # A name alone, as T or nav_lon, counts only if nothing fits better.
    weakest_score = 1 if is_angle else 2
    certain_score = 4 if role == "time" else 2
    best_score = max([*scores.values(), weakest_score])
    threshold = min(best_score, certain_score)
    return [name for name, score in scores.items() if score >= threshold]
