"""The folder in which a run keeps its finished work, so that it can go on after an interruption."""

import json
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchffbs.errors import InputError
from torchffbs.files.output.writing import output_path

T = TypeVar("T", bound=tuple)


def as_flat_arrays(tuples: Sequence[Any]) -> dict[str, np.ndarray]:
    """Some named tuples of arrays, as one file of arrays can hold them."""
    return {f"{name}_{number}": array for number, each in enumerate(tuples) for name, array in each._asdict().items()}


def from_flat_arrays(arrays: Mapping[str, np.ndarray], kind: type[T]) -> list[T]:
    """The named tuples of one `kind` that `as_flat_arrays` was given."""
    names = kind._fields  # type: ignore[attr-defined]
    count = sum(name.rpartition("_")[0] == names[0] for name in arrays)
    return [kind(*(arrays[f"{name}_{number}"] for name in names)) for number in range(count)]


class WorkFolder:
    """Keeps named results in a folder, or nowhere if its path is `None`. Each file appears whole or not at all.

    Attributes:
        path: The folder.
        is_ours: Whether the folder is known to hold this run's work, and no other's.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.is_ours = False

    @property
    def solved_pieces(self) -> int:
        """How many pieces the folder holds."""
        return len(list(self.path.glob("piece-*"))) if self.path else 0

    def begin(self, identity: Mapping[str, Any]) -> None:
        """Take the folder for the run that `identity` describes. Raises if it holds pieces of another run."""
        if self.path is None:
            return
        file = self.path / "identity.json"
        identity = json.loads(json.dumps(identity, default=str))
        earlier = {}
        with suppress(OSError, ValueError):
            earlier = json.loads(file.read_bytes())
        differing = [name for name in identity if name not in earlier or earlier[name] != identity[name]]
        if differing and self.solved_pieces:
            raise InputError(
                f"{self.path.parent} holds an unfinished run that differs in its {', '.join(differing)}; run "
                f"that one's command, choose another output_dir=, or delete {self.path}."
            )
        if differing:
            self.discard()
            with output_path(file) as temporary:
                temporary.write_text(json.dumps(identity, indent=2), encoding="utf-8")
        self.is_ours = True

    def kept(self, name: str, make: Callable[[], Mapping[str, Any]]) -> dict[str, np.ndarray]:
        """The arrays or numbers that `make` gave in an earlier attempt, or else gives now."""
        if self.path is None:
            return {key: np.asarray(value) for key, value in make().items()}
        file = self.path / f"{name}.npz"
        if not file.exists():
            arrays = make()
            with output_path(file) as temporary:
                np.savez(temporary, **arrays)
        with np.load(file) as stored:
            return dict(stored)

    def kept_tuples(self, name: str, kind: type[T], make: Callable[[], Sequence[T]]) -> list[T]:
        """As `kept`, for some named tuples of arrays, all of one `kind`."""
        return from_flat_arrays(self.kept(name, lambda: as_flat_arrays(make())), kind)

    def piece_path(self, number: int) -> Path | None:
        """Where a piece is kept, if there is a folder."""
        return self.path and self.path / f"piece-{number}.npz"

    def discard(self) -> None:
        """Delete the folder."""
        if self.path:
            shutil.rmtree(self.path, ignore_errors=True)
