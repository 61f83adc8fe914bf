"""Keep a run's outputs in a hidden folder until it succeeds, so that a failure harms no earlier result."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from torchffbs.errors import InputError
from torchffbs.files.zarr_folders import is_zarr_store

# Files that only some runs write beside a result, and that would be stale once that result is replaced.
_COMPANIONS = {"posterior.nc": ("posterior.csv", "posterior_mean.tif", "posterior_sd.tif", "validation.png")}


class Stage:
    """A hidden folder whose files will move to `destination`."""

    def __init__(self, folder: Path, destination: Path, inputs: Sequence[Path]) -> None:
        self.folder = folder
        self.destination = destination
        self._inputs = inputs

    def path(self, name: str | Path) -> Path:
        """Return where to write the output `name`, or raise if it could not be moved in later."""
        target = self.destination / name
        if self._is_input(target):
            raise InputError(f"the result {target} would overwrite an input; choose another output_dir")
        if target.is_dir() and not is_zarr_store(target):
            raise InputError(f"the result {target} would replace a folder; choose another output_dir")
        staged = self.folder / name
        staged.parent.mkdir(parents=True, exist_ok=True)
        return staged

    def move_in(self) -> None:
        """Rename each output into the destination, once nothing is left that could fail halfway."""
        names = [path.relative_to(self.folder) for path in _outputs(self.folder)]
        for name in names:
            if self.path(name).is_file():
                with self.path(name).open("rb+") as file:
                    os.fsync(file.fileno())
            (self.destination / name).parent.mkdir(parents=True, exist_ok=True)
        replaced = [name for name in names if (self.destination / name).exists()]
        stale = [self.destination / other for name in replaced for other in _COMPANIONS.get(str(name), ())]
        with _uninterrupted():
            for path in stale:
                if path.is_file() and not (self.folder / path.name).exists() and not self._is_input(path):
                    path.unlink()
            # Whoever waits for metrics.json then finds the rest in place.
            for name in sorted(names, key=lambda name: name.name == "metrics.json"):
                if (self.destination / name).is_dir():  # an earlier store, which then goes with the stage
                    os.replace(self.destination / name, tempfile.mkdtemp(dir=self.folder) + "/replaced")
                os.replace(self.folder / name, self.destination / name)

    def _is_input(self, target: Path) -> bool:
        return target.exists() and any(path.exists() and target.samefile(path) for path in self._inputs)


def _outputs(folder: Path) -> Iterator[Path]:
    """Yield the files under `folder`, and each Zarr store as one."""
    for path in folder.iterdir():
        yield from _outputs(path) if path.is_dir() and not is_zarr_store(path) else [path]


@contextmanager
def staged(destination: Path, inputs: Sequence[Path] = ()) -> Iterator[Stage]:
    """Yield a stage, and move its files into `destination` if the block ends without an error."""
    created = [folder for folder in (destination, *destination.parents) if not folder.exists()]
    destination.mkdir(parents=True, exist_ok=True)
    # Inside the destination, the stage is on the same file system, where a rename is atomic.
    stage = Stage(Path(tempfile.mkdtemp(prefix=".unfinished-", dir=destination)), destination, inputs)
    try:
        yield stage
        stage.move_in()
    finally:
        shutil.rmtree(stage.folder, ignore_errors=True)
        with suppress(OSError):
            for folder in created:
                folder.rmdir()


def check_output_dir(folder: Path, inputs: Sequence[Path]) -> None:
    """Raise `InputError` if results could not be written to `folder`."""
    folder = folder.resolve()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"output_dir needs {existing} to be a folder, but it is a file; choose another")
    if not os.access(existing, os.W_OK):
        raise InputError(f"there is no permission to write in {existing}; choose another output_dir")
    for path in inputs:
        if is_zarr_store(path) and folder.is_relative_to(path.resolve()):
            raise InputError(f"output_dir lies inside the input {path}; choose another")


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and termination until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
