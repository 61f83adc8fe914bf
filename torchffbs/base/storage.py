"""Files of tensors that say what they are, and are written whole or not at all."""

import os
import pickle
from typing import Any

import torch

from torchffbs.base.atomic_write import atomic_path
from torchffbs.errors import InputError


def stamped(kind: str, version: int, **contents: Any) -> dict[str, Any]:
    """`contents` with their kind and format version."""
    return {"format": f"torchffbs {kind}", "format_version": version, **contents}


def check_stamp(stored: object, kind: str, newest: int) -> None:
    """Raise unless `stored` is of this kind, in a version that this release reads."""
    if not isinstance(stored, dict) or stored.get("format") != f"torchffbs {kind}":
        raise InputError(f"This is not a torchffbs {kind}; check the path.")
    if not isinstance(stored.get("format_version"), int):
        raise InputError(f"This {kind} is damaged: it has no format version.")
    if stored["format_version"] > newest:
        raise InputError(
            f"This {kind} has format version {stored['format_version']}, and this release reads up to {newest}; "
            "upgrade torchffbs."
        )


def save(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a dictionary of tensors and plain values, whole or not at all."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save(contents, file)


def load(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """Read what `save` wrote onto the CPU, running no code from the file. `kind` names it in an error message."""
    with open(path, "rb") as file:
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, ValueError):
            raise InputError(f"{os.fspath(path)} is damaged, or not a torchffbs {kind}; check the path.") from None
