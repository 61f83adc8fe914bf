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

_RASTERS = [
    f"posterior_{place}{kind}.tif" for place in ("", "at_") for kind in ("mean", "sd", "median", "lower", "upper")
]
# Files that only some runs write beside a result, and that would be stale once that result is replaced.
_COMPANIONS = {"posterior.nc": ("posterior.csv", *_RASTERS, "validation.png")}


class Stage:
    """A hidden folder in which a run writes its outputs, until they all move to their destination.

    Attributes:
        folder: The hidden folder.
        destination: Where the outputs will be once the run has succeeded.
    """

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
            self._prepare_move(name)
        stale = self._stale_companions(names)
        # Whoever waits for metrics.json then finds the rest in place.
        names.sort(key=lambda name: name.name == "metrics.json")
        with _uninterrupted():
            for path in stale:
                if path.is_file() and not self._is_input(path):
                    path.unlink()
            for name in names:
                self._move(name)

    def _prepare_move(self, name: Path) -> None:
        """Check that the output `name` may move in, flush it to the disk, and make the folder that it moves to."""
        path = self.path(name)
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        (self.destination / name).parent.mkdir(parents=True, exist_ok=True)

    def _stale_companions(self, names: list[Path]) -> list[Path]:
        """Return the files that go with the results that `names` replace, and that this run has not written anew."""
        stale = []
        for name in names:
            if not (self.destination / name).exists():
                continue
            for companion in _COMPANIONS.get(str(name), ()):
                if not (self.folder / companion).exists():
                    stale.append(self.destination / companion)
        return stale

    def _move(self, name: Path) -> None:
        """Rename the output `name` into the destination, in place of any earlier one."""
        target = self.destination / name
        if target.is_dir():  # an earlier store, which then goes with the stage
            discarded = Path(tempfile.mkdtemp(dir=self.folder)) / "replaced"
            os.replace(target, discarded)
        os.replace(self.folder / name, target)

    def _is_input(self, target: Path) -> bool:
        """Whether `target` is one of the run's inputs, under any name."""
        return target.exists() and any(path.exists() and target.samefile(path) for path in self._inputs)


def _outputs(folder: Path) -> Iterator[Path]:
    """Yield the files under `folder`, and each Zarr store as one."""
    for path in folder.iterdir():
        if path.is_dir() and not is_zarr_store(path):
            yield from _outputs(path)
        else:
            yield path


@contextmanager
def staged(destination: Path, inputs: Sequence[Path] = ()) -> Iterator[Stage]:
    """Yield a stage, and move its files into `destination` if the block ends without an error."""
    created = [folder for folder in (destination, *destination.parents) if not folder.exists()]
    destination.mkdir(parents=True, exist_ok=True)
    # Inside the destination, the stage is on the same file system, where a rename is atomic.
    hidden_folder = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=destination))
    stage = Stage(hidden_folder, destination, inputs)
    try:
        yield stage
        stage.move_in()
    finally:
        shutil.rmtree(stage.folder, ignore_errors=True)
        # The folders that were made for the run go too, as far as they are empty.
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

    def remember(number: int, frame: object) -> None:
        received.append(number)

    saved_handlers = {}
    for number in (signal.SIGINT, signal.SIGTERM):
        saved_handlers[number] = signal.signal(number, remember)
    try:
        yield
    finally:
        for number, handler in saved_handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
