"""The Dask workers: starting or reaching them, and handing them a few tasks at a time."""

import dataclasses
import importlib.util
import logging
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from torchffbs.base.memory_guard import available_memory
from torchffbs.errors import InputError
from torchffbs.files.loading.outline import Part
from torchffbs.files.options import first_line
from torchffbs.gapfill.tiles import gpus
from torchffbs.gapfill.tiles.heap import own_heap

USUAL_MEMORY = 4e9  # of a local worker, and the most that default sizes count on, so that they seldom differ
_CALLER_MEMORY = 1.5e9  # left to this process, which fits the model
_AHEAD = 3  # tasks handed over for each thread
_SECONDS_TO_CONNECT = 10
# A terminal sends it to the workers too, which would each print a traceback. The command closes them itself.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


def active_client() -> Any:
    """The `distributed.Client` that this program has made, or `None`."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            client = sys.modules["distributed"].default_client()
            return None if client.asynchronous else client
    return None


def _require_dask() -> None:
    """Raise, with the command that installs them, if Dask or Zarr is absent."""
    if not all(map(importlib.util.find_spec, ("dask", "distributed", "zarr"))):
        raise InputError("Tiles need Dask and Zarr; install the extra with pip install 'torchffbs[dask]'.")


@contextmanager
def _silent_dask() -> Iterator[None]:
    """Silence Dask's log, which tells of every connection, and of errors that are raised as well."""
    _require_dask()
    import distributed  # sets its own levels as it loads

    logger = logging.getLogger(distributed.__name__)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def local_cluster(count: int, memory: float, processes: bool = True) -> Iterator[Any]:
    """A cluster of `count` workers, each with one thread and `memory` bytes. Everything listens on loopback only."""
    with _silent_dask():
        from distributed import LocalCluster

        with LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            processes=processes,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # it serves some pages even with no dashboard
            memory_limit=int(memory),
            silence_logs=logging.CRITICAL,
            preload=[_IGNORE_CTRL_C] if processes else [],
        ) as cluster:
            yield cluster


@contextmanager
def connected(cluster: str | None, device: str | torch.device = "cpu") -> Iterator[Any]:
    """A client of workers started here for `"local"`, of one in this process for `None`, or else of that address.

    Workers that are started here for the `device` `cuda` share out the GPUs.
    """
    device = torch.device(device)
    if cluster not in (None, "local") and ":" not in str(cluster):
        raise InputError(f"cluster={cluster} is no address; give cluster=local, or a scheduler's tcp://HOST:PORT.")
    with _silent_dask(), ExitStack() as stack:
        from distributed import Client

        cores = _cores()
        free = available_memory()
        spare = max(free - _CALLER_MEMORY, free / 2)
        count = max(1, min(cores, int(spare // USUAL_MEMORY)))
        if cluster == "local" and device.type == "cuda":
            count = min(count, gpus.most_local_workers(device, USUAL_MEMORY))
        address = cluster
        if cluster == "local":
            address = stack.enter_context(local_cluster(count, memory=spare / count))
        elif cluster is None:
            address = stack.enter_context(local_cluster(1, memory=0, processes=False))
        try:
            client = stack.enter_context(Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at cluster={cluster} ({first_line(error)}); give its address, as "
                "tcp://HOST:8786, or cluster=local."
            ) from error
        if cluster == "local":
            client.run(torch.set_num_threads, cores // count)
            if device == torch.device("cuda"):
                gpus.deal_out_gpus(client)
        yield client


def _cores() -> int:
    """The cores that this job may use."""
    from dask.system import CPU_COUNT

    asked = os.environ.get("OMP_NUM_THREADS", "")  # which a sweep sets to each job's share
    return min(CPU_COUNT, int(asked)) if asked.isdecimal() and int(asked) else CPU_COUNT


class Workers:
    """Runs functions on the workers of a client. Dask decides where, and runs again what a lost worker had.

    Attributes:
        memory: The bytes that one task may take, on the host and on any GPU.
    """

    def __init__(self, client: Any, memory: float) -> None:
        self._client = client
        self.memory = memory

    @classmethod
    def of(cls, client: Any, device: str | torch.device) -> "Workers":
        """Wait for a client's first worker, and raise unless all have this version of torchffbs, and the `device`."""
        # A task, unlike a call on each worker, waits for the first worker, and makes an adaptive cluster start one.
        _result(client.submit(os.getpid, pure=False))
        ours = version("torchffbs")
        versions = client.run(version, "torchffbs", on_error="return").values()
        if any(theirs != ours for theirs in versions):
            raise InputError(
                f"A worker lacks torchffbs {ours}; install that version for the scheduler and all workers."
            )
        memories = client.run(_memory_of_a_thread, on_error="ignore").values()
        memory = min(memories, default=USUAL_MEMORY)
        if torch.device(device).type == "cuda":
            their_gpus = list(client.run(gpus.describe_gpu, torch.device(device)).values())
            if None in their_gpus:
                raise InputError(f"device is {device}, but a worker has no such GPU; give it one, or use device=cpu.")
            memory = min(memory, gpus.memory_of_a_task(their_gpus))
        return cls(client, memory)

    def all_see(self, path: Path) -> bool:
        """Whether a file or folder is there for every worker."""
        return all(self._client.run(os.path.exists, path, on_error="ignore").values())

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The future of a call. If the first argument lists `Part`s of Dask arrays, Dask computes those first."""
        import dask

        def computed(array: Any) -> Any:
            return self._client.compute(array) if dask.is_dask_collection(array) else array

        # A part of an array in memory travels with its task, whatever its size.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            parts, *others = arguments
            if not (isinstance(parts, list) and all(isinstance(part, Part) for part in parts)):
                return self._client.submit(function, *arguments, pure=False)
            blocks = [[{name: computed(block[name]) for name in block} for block in part.blocks] for part in parts]
            without_blocks = [dataclasses.replace(part, blocks=[]) for part in parts]
            name = f"{function.__name__}-{os.urandom(16).hex()}"
            return self._client.submit(_on_parts, function, without_blocks, blocks, *others, key=name)

    def in_order(self, futures: Iterable[Any]) -> Iterator[Any]:
        """The results of futures, which are only asked for when the workers will soon need them."""
        waiting: deque[Any] = deque()
        for future in futures:
            waiting.append(future)
            while len(waiting) > _AHEAD * max(1, sum(self._client.nthreads().values())):
                yield _result(waiting.popleft())
        while waiting:
            yield _result(waiting.popleft())


def _memory_of_a_thread(dask_worker: Any) -> float:
    return (dask_worker.memory_manager.memory_limit or available_memory()) / dask_worker.state.nthreads


def _on_parts(function: Callable[..., Any], parts: list[Part], blocks: list, *arguments: Any) -> Any:
    """Call a function on parts whose blocks Dask has computed."""
    with own_heap():
        return function(
            [dataclasses.replace(part, blocks=own) for part, own in zip(parts, blocks, strict=True)], *arguments
        )


def _result(future: Any) -> Any:
    """Wait for a future, and tell Dask's own failures in one line."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        raise InputError(
            "One task stopped each worker that tried it, most likely for lack of memory; lower tile= or window=."
        ) from error
    except CancelledError as error:
        raise InputError("The Dask scheduler was lost, or cancelled the work; start it, and run this again.") from error
