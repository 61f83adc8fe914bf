"""How Dask workers share GPUs: which one each local worker gets, and how much of its memory a task may take."""

import os
import socket
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from torchffbs.base.memory_guard import available_gpu_memory

_VISIBLE = "CUDA_VISIBLE_DEVICES"  # the GPUs that a process may use, which it numbers from 0


class WorkersGpu(NamedTuple):
    """What a worker reports of the GPU that it computes on."""

    identity: str  # the same for all workers that share the GPU
    free_bytes: int
    threads: int  # the worker's, each of which runs a task


def most_local_workers(device: torch.device, usual_memory: float) -> int:
    """How many workers the GPUs have room for, if each is to have `usual_memory` bytes. Every GPU gets at least one."""
    numbers = range(torch.cuda.device_count()) if device.index is None else [device.index]
    least_memory = min(torch.cuda.get_device_properties(number).total_memory for number in numbers)
    return len(numbers) * max(1, int(least_memory // usual_memory))


def deal_out_gpus(client: Any) -> None:
    """Give a local cluster's workers one GPU each, in turn. `cuda` then names a worker's own, also after a restart."""
    from distributed import WorkerPlugin

    count = torch.cuda.device_count()
    names = os.environ[_VISIBLE].split(",")[:count] if _VISIBLE in os.environ else list(map(str, range(count)))

    class OwnGpu(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            os.environ[_VISIBLE] = names[worker.name % count]  # a local cluster names its workers 0, 1 and so on

    client.register_plugin(OwnGpu())


def describe_gpu(device: torch.device, dask_worker: Any) -> WorkersGpu | None:
    """On a worker: the GPU that `device` names there, or `None` if it has no such GPU."""
    if (device.index or 0) >= torch.cuda.device_count():
        return None
    uuid = torch.cuda.get_device_properties(device).uuid
    return WorkersGpu(f"{socket.gethostname()} {uuid}", available_gpu_memory(device), dask_worker.state.nthreads)


def memory_of_a_task(gpus: Sequence[WorkersGpu]) -> float:
    """The bytes that any task can count on, if all threads that share a GPU get equal parts of it."""
    threads: Counter[str] = Counter()
    for gpu in gpus:
        threads[gpu.identity] += gpu.threads
    return min(gpu.free_bytes / threads[gpu.identity] for gpu in gpus)
