"""Lists the variables of gridded files, and tells which files hold which."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

from torchffbs.files.coordinates.names import matches, split_names
from torchffbs.files.grids.netcdf import readable
from torchffbs.files.grids.opening import GroupReader
from torchffbs.files.options import ReadOptions


class StoredVariable(NamedTuple):
    """A variable of a file, or a column of a table.

    Attributes:
        name: Its name, without the path of any group.
        dims: Its dimensions. A column has none.
    """

    name: str
    dims: tuple[Hashable, ...]


def grid_variables(files: Sequence[Path], options: ReadOptions, read: GroupReader) -> dict[str, StoredVariable]:
    """Returns the variables of as many of the files as it takes to find all that the key `variable` names."""
    variables: dict[str, StoredVariable] = {}
    for file in files:
        variables = _variables_of(file, options, read) | variables
        if all(matches(name, variables) for name in split_names(str(options.variable), variables)):
            break
    return variables


def files_of_each(files: list[Path], options: Sequence[ReadOptions], read: GroupReader) -> list[list[Path]]:
    """Returns the files to open for each variable, since a product may keep its variables in separate files."""
    if len(options) == 1 or len(files) == 1:
        return [files] * len(options)

    def holds_each(file: Path) -> list[bool]:
        variables = _variables_of(file, options[0], read)
        return [bool(matches(str(own.variable), variables)) for own in options]

    if all(holds_each(files[0])):
        return [files] * len(options)
    holdings = {file: holds_each(file) for file in files}
    own_files = []
    for position in range(len(options)):
        # A file with none of the variables, or a variable in no file, is left for the reader to refuse.
        held = [file for file, holds in holdings.items() if holds[position] or not any(holds)]
        own_files.append(held or files)
    return own_files


def _variables_of(file: Path, options: ReadOptions, read: GroupReader) -> dict[str, StoredVariable]:
    """Returns the variables of one file, each under its name alone and under that with the path of its group."""
    with readable(file):
        groups = read(file, options, [])
    variables: dict[str, StoredVariable] = {}
    for group, dataset in groups.items():
        for name, variable in dataset.variables.items():
            path = f"{group}/{name}".strip("/")
            variables |= dict.fromkeys([str(name), path, f"/{path}"], StoredVariable(str(name), variable.dims))
    return variables
