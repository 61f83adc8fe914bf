"""Split a command line into files, flags and Hydra overrides, keeping text as text."""

import argparse
import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from torchffbs.errors import InputError
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.keys import text_keys
from torchffbs.files.zarr_folders import is_zarr_store

_OVERRIDE = re.compile(r"\+{0,2}[A-Za-z_][\w./@-]*=.*|~[A-Za-z_][\w.@]*(=.*)?", re.DOTALL | re.ASCII)
_QUOTED = r"'[^']*'|\"[^\"]*\""
_SWEEP_VALUE = re.compile(rf"(?:^|,)((?:{_QUOTED})(?=,|$)|[^,]*)")


@dataclass(frozen=True)
class Arguments:
    """A parsed command line. Paths are absolute, since a launcher may run a job in another folder."""

    files: tuple[Path, ...] = ()
    overrides: tuple[str, ...] = ()
    multirun: bool = False
    config_dir: Path | None = None
    cfg: str | None = None
    gather: Path | None = None
    help: bool = False
    version: bool = False


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; keys are written key=value, and torchffbs --help lists them")


def parse_arguments(argv: Sequence[str]) -> Arguments:
    """Parse the words after the command's name, and check that the paths among them exist."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--config-dir", "-cd", type=_existing_folder)
    parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
    parser.add_argument("--gather", type=_existing_folder)
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--version", action="store_true")
    # argparse wraps an InputError, which is a ValueError, in a vaguer message; an OSError passes through.
    flags = vars(parser.parse_intermixed_args(list(argv)))

    files: list[Path] = []
    overrides: list[str] = []
    for word in flags.pop("words"):
        leading_file = not overrides and (os.path.isfile(word) or is_zarr_store(Path(word)))
        if _OVERRIDE.fullmatch(word) and not leading_file:
            overrides.append(_keep_text(word, sweep=flags["multirun"]))
        elif os.path.exists(word):
            files.append(Path(word).absolute())
        elif matches := sorted(glob.glob(os.path.expanduser(word), recursive=True)):
            # Not every shell expands a pattern, and a long list of files may not fit on a command line.
            files += [Path(match).absolute() for match in matches]
        elif not flags["help"]:
            raise InputError(f"there is no file {word!r}; an argument is a FILE or a key=value")
    return Arguments(tuple(files), tuple(overrides), **flags)


def quote(text: str) -> str:
    """Return the Hydra value that resolves to exactly `text`."""
    # Both grammars escape with a backslash, and want the backslashes just before an escape doubled.
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    text = re.sub(r"(\\*)'", r"\1\1\\'", text)
    return "'" + re.sub(r"(\\+)\Z", r"\1\1", text) + "'"


def _keep_text(override: str, *, sweep: bool) -> str:
    """Quote the value of a text key. In a sweep, commas outside quotes still separate its values."""
    name, _, value = override.partition("=")
    key = name.lstrip("+")
    # `method` names a config group too, and Hydra has sweep functions for those, such as glob(*).
    if key not in text_keys(Config) - {"method"}:
        return override
    values = _SWEEP_VALUE.findall(value) if sweep and key != "output_dir" else [value]
    return f"{name}=" + ",".join(_text_value(value) for value in values)


def _text_value(value: str) -> str:
    if value == "null":
        return value
    return quote(value[1:-1] if re.fullmatch(_QUOTED, value) else value)


def _existing_folder(word: str) -> Path:
    if not os.path.isdir(word):
        raise FileNotFoundError(f"there is no folder {word!r}")
    return Path(word).absolute()
