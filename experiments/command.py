"""The `torchffbs` command.

`runner` composes a config, and calls the function that its `experiment.target` names: by default `gapfill.job.main`.
"""

import atexit
import ctypes
import gc
import io
import os
import platform
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version

from torchffbs.errors import InputError
from torchffbs.experiments.runner.arguments import parse_arguments
from torchffbs.experiments.runner.gather import TABLE, gather
from torchffbs.experiments.runner.messages import one_line_warnings, report
from torchffbs.experiments.runner.usage import usage

# torch reads these once, as it loads. A value that the user has set wins.
ENVIRONMENT = {
    # Idle OpenMP threads spin, and starve another process on the same cores; let them sleep soon.
    "OMP_WAIT_POLICY": "PASSIVE",
    "GOMP_SPINCOUNT": "2000",
    # Huge pages spare most of the page faults on large temporaries.
    "THP_MEM_ALLOC_ENABLE": "1",
}
# Loading the libraries makes a million objects that last. Searching them again and again for garbage takes seconds.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
# glibc's `mallopt` parameters: blocks of up to 32 MB come from its heap, which keeps up to 256 MB that are free. By
# default it hands an iteration's temporaries back to the system, which must clear them anew for the next.
_MALLOC_OPTIONS = {-3: 2**25, -1: 2**28}
# The exit status by which shells report Ctrl-C.
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, by default the process's arguments, and return its exit status."""
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    if platform.libc_ver()[0] == "glibc":
        for parameter, size in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(parameter, size)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not fail a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    # A scheduler's request to stop then cleans up as Ctrl-C does.
    saved_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    saved_thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # This spares the last search, as Python exits.
    try:
        with one_line_warnings():
            _dispatch(sys.argv[1:] if argv is None else argv)
    except (InputError, OSError, MemoryError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        report("error", _describe(error))
        return 1
    except KeyboardInterrupt:
        report("interrupted", "earlier results are unchanged")
        return _INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, saved_handler)
        gc.set_threshold(*saved_thresholds)
    return 0


def _dispatch(argv: Sequence[str]) -> None:
    """Do what the command line asks for: show the help or the version, gather a sweep, or run jobs."""
    arguments = parse_arguments(argv)
    if arguments.help:
        print(usage(arguments.config_dir), end="")
    elif arguments.version:
        print(f"torchffbs {version('torchffbs')}")
    elif arguments.gather:
        run_count = gather(arguments.gather)
        print(f"Gathered {run_count} runs into {arguments.gather / TABLE}")
    else:
        # Hydra takes longer to import than all of the above takes to run.
        from torchffbs.experiments.runner.launch import launch

        launch(arguments)


def _describe(error: Exception) -> str:
    """Return the one line that the user sees of an error."""
    if isinstance(error, MemoryError):
        return "out of memory; lower width or samples, use dtype=float32, or solve a record in tiles with cluster=local"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error)
