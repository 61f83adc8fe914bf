"""The folder in which a run keeps its finished work, so that it can go on after an interruption."""

import json
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchffbs.errors import InputError
from torchffbs.files.output.writing import output_path


class Progress:
    """Keeps named results in a folder, or nowhere if that is `None`. Each file appears whole or not at all.

    Attributes:
        is_ours: Whether the folder is known to hold this run's work, and no other's.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder, self.is_ours = folder, False

    @property
    def solved(self) -> int:
        """How many pieces it holds."""
        return len(list(self.folder.glob("piece-*"))) if self.folder else 0

    def begin(self, identity: Mapping[str, Any]) -> None:
        """Raise if the folder holds pieces of a run with another identity."""
        if self.folder is None:
            return
        path, identity = self.folder / "identity.json", json.loads(json.dumps(identity, default=str))
        earlier = {}
        with suppress(OSError, ValueError):
            earlier = json.loads(path.read_bytes())
        if differing := [name for name in identity if name not in earlier or earlier[name] != identity[name]]:
            if self.solved:
                raise InputError(
                    f"{self.folder.parent} holds an unfinished run that differs in its {', '.join(differing)}; run "
                    f"that one's command, choose another output_dir=, or delete {self.folder}."
                )
            self.discard()
            with output_path(path) as temporary:
                temporary.write_text(json.dumps(identity, indent=2), encoding="utf-8")
        self.is_ours = True

    def kept(self, name: str, make: Callable[[], Mapping[str, Any]]) -> dict[str, np.ndarray]:
        """The arrays or numbers that `make` gave in an earlier attempt, or else gives now."""
        if self.folder is None:
            return {key: np.asarray(value) for key, value in make().items()}
        if not (path := self.folder / f"{name}.npz").exists():
            arrays = make()
            with output_path(path) as temporary:
                np.savez(temporary, **arrays)
        with np.load(path) as stored:
            return dict(stored)

    def piece(self, number: int) -> Path | None:
        """Where a piece is kept."""
        return self.folder and self.folder / f"piece-{number}.npz"

    def discard(self) -> None:
        """Delete the folder."""
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)
