"""Opens the several variables of `variable=a+b`, which one model is to fill together."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from torchffbs.errors import InputError
from torchffbs.files.arranging.arrangement import Arrangement
from torchffbs.files.coordinates.names import matches, netcdf_name, require_other_than, split_names, split_units
from torchffbs.files.grids.common_axes import require_common_axes
from torchffbs.files.grids.listing import StoredVariable
from torchffbs.files.grids.opening import require_data_array
from torchffbs.files.notes import once_each, quiet
from torchffbs.files.options import ReadOptions, as_typed
from torchffbs.files.output.results import SERIES, SUMMARIES
from torchffbs.files.reading import open_array, open_arrays, open_data, open_variables, variables_in
from torchffbs.files.source import COVARIATE, Source
from torchffbs.files.values.flags import keep_clauses

MOST_VARIABLES = 12
_KEYS_FOR_EACH = ("error_sd", "error_variance", "exposure")  # These take one name for all variables, or one for each.


@quiet()
def options_for_each(paths: Sequence[Path], options: ReadOptions) -> list[ReadOptions]:
    """Returns the options of each variable that `variable=a+b` names. A name that the files have is never split.

    Args:
        paths: Files, folders or glob patterns. Only if `variable` may hold several names is a header read.
        options: The user's keys.
    """
    wanted = options.variable or ""
    if "+" not in wanted.strip("+ "):
        return [options]
    stored = variables_in(paths, options)
    names = split_names(wanted, stored)
    if not stored or len(names) == 1:
        return [options]
    if "" in names:
        raise InputError(f"variable={wanted} has a plus sign with no name beside it; write it as variable=a+b.")

    # A name that is not in the files is refused when they are opened.
    labels = [next(iter(matches(name, stored)), name) for name in names]
    _require_few_and_distinct(labels)
    variables = [stored.get(label, StoredVariable(label, dims=())) for label in labels]

    each = [replace(options, variable=name) for name in names]
    for key in _KEYS_FOR_EACH:
        values = one_for_each(key, getattr(options, key), len(names), stored)
        changes: list[dict] = [{key: value} for value in values]
        each = [replace(own, **change) for own, change in zip(each, changes, strict=True)]
    return [_own_choices(own, variable, variables) for own, variable in zip(each, variables, strict=True)]


@quiet()
def open_together(paths: Sequence[Path], options: Sequence[ReadOptions]) -> list[Source]:
    """Opens variables of the same files, which must share their times and places.

    Args:
        paths: Files, folders or glob patterns, in any order.
        options: The options of each variable, as `options_for_each` returns them.

    Returns:
        A source for each variable. The notes that concern all are with the first, and each other names its variable.
    """
    if len(options) == 1:
        return [open_data(paths, options[0])]
    _require_few_and_distinct([str(own.variable) for own in options])
    return _as_one_record(open_variables(paths, options))


@quiet()
def arrays_together(sources: Sequence[Source]) -> list[Source]:
    """Prepares arrays in memory, which must share their times and places. The mask of the first holds for all."""
    if len(sources) == 1:
        return [open_array(sources[0])]
    for source in sources:
        require_data_array(source.data)
    variables = [StoredVariable(str(source.data.name or "value"), source.data.dims) for source in sources]
    _require_few_and_distinct([variable.name for variable in variables])
    with_own_choices = []
    for source, variable in zip(sources, variables, strict=True):
        with_own_choices.append(replace(source, options=_own_choices(source.options, variable, variables)))
    opened = _as_one_record(open_arrays(with_own_choices))

    mask = opened[0].mask
    if isinstance(mask, np.ndarray):  # It has the axes of the first variable, which the others may order differently.
        mask = Arrangement.build(opened[0], in_parts=True).aligned_mask(mask)
    return [replace(source, mask=mask) for source in opened]


def one_for_each(key: str, text: str | None, count: int, available: Collection[str]) -> list[str | None]:
    """Returns the name that `key=text` gives to each of `count` variables, with None for the word `none`."""
    if text is None:
        return [None] * count
    names = split_names(text, available)
    if len(names) not in (1, count):
        raise InputError(
            f"{as_typed(key, text)} has {len(names)} names for {count} variables; give one for all, or one for each, "
            "with none for a variable that has none."
        )
    values = [None if name.lower() == "none" and name not in available else name for name in names]
    return values * (count // len(values))


def _own_choices(options: ReadOptions, variable: StoredVariable, variables: Sequence[StoredVariable]) -> ReadOptions:
    """Returns the options of one of the `variables`, without what `keep`, `select` and `sensor` say of others."""
    clauses = keep_clauses(options)
    names = [other.name for other in variables]
    own_clauses = [clause for clause in clauses if matches(clause.name, names) in ([], [variable.name])]
    if own_clauses != clauses:
        options = replace(options, keep="/".join(map(str, own_clauses)) or None)

    selection = options.selection()
    other_dims = [dim for other in variables for dim in other.dims if dim not in variable.dims]
    own_levels = [f"{dim}:{value}" for dim, value in selection.items() if not matches(dim, other_dims)]
    if len(own_levels) < len(selection):
        options = replace(options, select="/".join(own_levels) or None)

    sensor_name, _, _ = (options.sensor or "").partition(":")
    if matches(sensor_name, other_dims):
        options = replace(options, sensor=None)
    return options


def _as_one_record(sources: list[Source]) -> list[Source]:
    """Checks that opened variables can be modelled together, and sorts their notes."""
    names = [str(source.data.name) for source in sources]
    _require_distinct_outputs(names)
    for source in sources:
        _require_no_variable_explains(source, names)
    require_common_axes(sources)
    notes = once_each(names, [source.notes for source in sources])
    return [replace(source, notes=own) for source, own in zip(sources, notes, strict=True)]


def _require_few_and_distinct(names: Sequence[str]) -> None:
    """Raises if there is no variable, if there are too many, or if one is given twice."""
    if not names:
        raise InputError("There is no variable to fill; give at least one.")
    if len(names) > MOST_VARIABLES:
        raise InputError(
            f"There are {len(names)} variables, and one model takes at most {MOST_VARIABLES}; name fewer with "
            "variable=, and fill the others in another run."
        )
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The variable {name} is given twice; name each variable once.")


def _require_distinct_outputs(names: Sequence[str]) -> None:
    """Raises if the results of two variables would have the same name."""
    for first, second in combinations(names, 2):
        shared = [output for output in _outputs(first) if output in _outputs(second)]
        if shared:
            raise InputError(
                f"The outputs of {first} and {second} would collide, as both have one called {shared[0]}; "
                "rename one of the variables."
            )


def _outputs(name: str) -> list[str]:
    """Returns the names that the results of a variable may have."""
    endings = [f"{place}{kind}" for place in ("", "at_") for kind in (*SUMMARIES, "samples")]
    return [netcdf_name(f"{name}_{ending}") for ending in (*endings, *SERIES)]


def _require_no_variable_explains(source: Source, names: Sequence[str]) -> None:
    """Raises if a covariate or the exposure of a source is one of the variables `names`."""
    explanatory = {COVARIATE + name: name for name in source.covariates}
    if source.exposure is not None:
        explanatory["exposure"] = source.exposure_name
    if source.is_table:  # A variable has lost the units of its heading, and a covariate has not.
        explanatory = {key: split_units(heading)[0] for key, heading in explanatory.items()}
    for name in names:
        require_other_than(name, explanatory)
