"""Refuses a job that would not fit in memory or on the disk, before it starts."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

from torchffbs.errors import InputError


class _CgroupNames(NamedTuple):
    """Where one version of Linux's control groups reports on memory."""

    limit_file: str
    usage_file: str
    cache_entry: str  # the entry of memory.stat for cache that can be dropped


_VERSION_2 = _CgroupNames("memory.max", "memory.current", "inactive_file")
_VERSION_1 = _CgroupNames("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available_memory() -> int:
    """The bytes that this process can still take, within any limit of a container, a job or `ulimit`."""
    headrooms = [psutil.virtual_memory().available, *cgroup_headroom(), *_ulimit_headroom()]
    return max(0, min(headrooms))


def available_gpu_memory(device: torch.device) -> int:
    """The bytes that this process can still take on a CUDA device, with those that torch holds for reuse."""
    free, _ = torch.cuda.mem_get_info(device)
    return free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def require_memory(needed_bytes: float, remedy_text: str) -> None:
    """Raise `InputError`, with the estimate and `remedy_text`, if the memory is not there."""
    _require_room(needed_bytes, available_memory(), "memory", remedy_text)


def require_gpu_memory(device: torch.device, needed_bytes: float, remedy_text: str) -> None:
    """Raise `InputError`, with the estimate and `remedy_text`, if a CUDA device lacks the memory."""
    _require_room(needed_bytes, available_gpu_memory(device), f"memory on {device}", remedy_text)


def _require_room(needed_bytes: float, free_bytes: int, memory_name: str, remedy_text: str) -> None:
    if needed_bytes > free_bytes:
        raise InputError(
            f"This needs about {needed_bytes / 1e9:,.1f} GB of {memory_name} and {free_bytes / 1e9:,.1f} GB is free; "
            f"{remedy_text.rstrip('.')}."
        )


def require_disk(folder: Path, needed_bytes: float, remedy_text: str) -> None:
    """Raise `InputError` if the disk that holds `folder` lacks the room."""
    free = shutil.disk_usage(folder).free
    if needed_bytes > free:
        raise InputError(
            f"The results need about {needed_bytes / 1e9:,.1f} GB of disk and {free / 1e9:,.1f} GB is free; "
            f"{remedy_text}."
        )


def _ulimit_headroom() -> list[int]:
    """The bytes left under each limit that `ulimit` sets on this process's memory."""
    if not hasattr(psutil, "RLIMIT_AS"):  # only Linux and FreeBSD enforce these
        return []
    process = psutil.Process()
    usage = process.memory_info()
    headrooms = []
    for resource, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
        soft_limit, _ = process.rlimit(resource)
        if soft_limit != psutil.RLIM_INFINITY:
            headrooms.append(soft_limit - used)
    return headrooms


def cgroup_headroom(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> list[int]:
    """The bytes left under each memory limit of this process's control group and its ancestors."""
    headrooms = []
    for folder, names in _cgroup_folders(root, membership):
        with suppress(OSError, ValueError):  # no such group, or the limit is "max"
            limit = int((folder / names.limit_file).read_text())
            usage = int((folder / names.usage_file).read_text())
            lines = (folder / "memory.stat").read_text().splitlines()
            statistics = dict(line.split() for line in lines)
            droppable_cache = int(statistics.get(names.cache_entry, 0))
            headrooms.append(limit - usage + droppable_cache)
    return headrooms


def _cgroup_folders(root: Path, membership: Path) -> list[tuple[Path, _CgroupNames]]:
    """Each folder that may hold a memory limit of this process, once, with the names that its version uses."""
    folders = [(root, _VERSION_2), (root / "memory", _VERSION_1)]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, group_name = line.split(":", 2)
            if controllers in ("", "memory"):
                group = Path(group_name.lstrip("/"))
                names = _VERSION_1 if controllers else _VERSION_2
                folders += [(root / controllers / path, names) for path in (group, *group.parents)]
    return list(dict.fromkeys(folders))
