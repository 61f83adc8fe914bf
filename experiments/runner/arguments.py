"""Split a command line into files, flags and Hydra overrides, keeping text as text."""

import argparse
import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from torchffbs.errors import InputError
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.keys import text_keys
from torchffbs.files.zarr_folders import is_zarr_store

# Hydra's forms: key=value, +key=value, ++key=value, and ~key to delete one.
_OVERRIDE = re.compile(r"\+{0,2}[A-Za-z_][\w./@-]*=.*|~[A-Za-z_][\w.@]*(=.*)?", re.DOTALL | re.ASCII)
# Text in single or double quotes.
_QUOTED = r"'[^']*'|\"[^\"]*\""
# One value of a sweep: quoted text, or else all up to the next comma.
_SWEEP_VALUE = re.compile(rf"(?:^|,)((?:{_QUOTED})(?=,|$)|[^,]*)")


@dataclass(frozen=True)
class Arguments:
    """A parsed command line. Paths are absolute, since a launcher may run a job in another folder.

    Attributes:
        files: The FILE arguments, with patterns expanded.
        overrides: The `key=value` arguments in Hydra's grammar, with the values of text keys quoted.
        multirun: Whether to run a sweep, with a job for each combination of values.
        config_dir: The folder with the user's own experiments and models.
        cfg: Which part of the config to show in place of running: `job`, `hydra` or `all`.
        gather: The folder whose finished runs are to be gathered into a table.
        help: Whether to show the help.
        version: Whether to show the version.
    """

    files: tuple[Path, ...] = ()
    overrides: tuple[str, ...] = ()
    multirun: bool = False
    config_dir: Path | None = None
    cfg: str | None = None
    gather: Path | None = None
    help: bool = False
    version: bool = False


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` on a mistake, where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; keys are written key=value, and torchffbs --help lists them")


def parse_arguments(argv: Sequence[str]) -> Arguments:
    """Parse the words after the command's name, and check that the paths among them exist."""
    flags = _parse_flags(argv)
    files: list[Path] = []
    overrides: list[str] = []
    for word in flags.pop("words"):
        # A file may have a name such as width=3. Before the first key, the file wins.
        is_leading_file = not overrides and (os.path.isfile(word) or is_zarr_store(Path(word)))
        if _OVERRIDE.fullmatch(word) and not is_leading_file:
            overrides.append(_keep_text(word, sweep=flags["multirun"]))
        elif paths := _matching_paths(word):
            files += paths
        elif not flags["help"]:
            raise InputError(f"there is no file {word!r}; an argument is a FILE or a key=value")
    return Arguments(files=tuple(files), overrides=tuple(overrides), **flags)


def _parse_flags(argv: Sequence[str]) -> dict[str, Any]:
    """Return the value of each flag by its name in `Arguments`, and all other arguments under `words`."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--config-dir", "-cd", type=_existing_folder)
    parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
    parser.add_argument("--gather", type=_existing_folder)
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--version", action="store_true")
    return vars(parser.parse_intermixed_args(list(argv)))


def _matching_paths(word: str) -> list[Path]:
    """Return the absolute path that `word` names, or else all that match it as a pattern."""
    if os.path.exists(word):
        return [Path(word).absolute()]
    # Not every shell expands a pattern, and a long list of files may not fit on a command line.
    matches = glob.glob(os.path.expanduser(word), recursive=True)
    return [Path(match).absolute() for match in sorted(matches)]


def quote(text: str) -> str:
    """Return the Hydra value that resolves to exactly `text`."""
    # Both grammars escape with a backslash, and want the backslashes just before an escape doubled.
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    text = re.sub(r"(\\*)'", r"\1\1\\'", text)
    text = re.sub(r"(\\+)\Z", r"\1\1", text)
    return f"'{text}'"


def _keep_text(override: str, *, sweep: bool) -> str:
    """Quote the value of a text key. In a sweep, commas outside quotes still separate its values."""
    name, _, value = override.partition("=")
    key = name.lstrip("+")
    # `method` names a config group too, and Hydra has sweep functions for those, such as glob(*).
    if key not in text_keys(Config) - {"method"}:
        return override
    is_swept = sweep and key != "output_dir"
    values = _SWEEP_VALUE.findall(value) if is_swept else [value]
    quoted = [_text_value(text) for text in values]
    return f"{name}={','.join(quoted)}"


def _text_value(value: str) -> str:
    """Return the Hydra value for typed text, without the user's own quotes. `null` still unsets a key."""
    if value == "null":
        return value
    if re.fullmatch(_QUOTED, value):
        value = value[1:-1]
    return quote(value)


def _existing_folder(word: str) -> Path:
    """Return the absolute path of the folder that a flag names."""
    # argparse wraps an InputError, which is a ValueError, in a vaguer message; an OSError passes through.
    if not os.path.isdir(word):
        raise FileNotFoundError(f"there is no folder {word!r}")
    return Path(word).absolute()
