"""Refuses a job that would not fit in memory or on the disk, before it starts."""

import shutil
from contextlib import suppress
from pathlib import Path

import psutil

from torchffbs.errors import InputError

# The files of the limit and the usage, and the entry of memory.stat for cache that can be dropped.
_VERSION_2 = ("memory.max", "memory.current", "inactive_file")
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available_memory() -> int:
    """Returns the bytes that this process can still take, within any limit of a container, a job or ``ulimit``."""
    return max(0, min([psutil.virtual_memory().available, *cgroup_headroom(), *_ulimit_headroom()]))


def require_memory(needed_bytes: float, remedy_text: str) -> None:
    """Raises ``InputError``, with the estimate and ``remedy_text``, if the memory is not there."""
    available = available_memory()
    if needed_bytes > available:
        raise InputError(
            f"This needs about {needed_bytes / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB is free; "
            f"{remedy_text.rstrip('.')}."
        )


def require_disk(folder: Path, needed_bytes: float, remedy_text: str) -> None:
    """Raises ``InputError`` if the disk that holds ``folder`` lacks the room."""
    free = shutil.disk_usage(folder).free
    if needed_bytes > free:
        raise InputError(
            f"The results need about {needed_bytes / 1e9:,.1f} GB of disk and {free / 1e9:,.1f} GB is free; "
            f"{remedy_text}."
        )


def _ulimit_headroom() -> list[int]:
    if not hasattr(psutil, "RLIMIT_AS"):  # Only Linux and FreeBSD enforce these.
        return []
    process = psutil.Process()
    used = process.memory_info()
    limits = ((process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], used.data))
    return [limit - taken for limit, taken in limits if limit != psutil.RLIM_INFINITY]


def cgroup_headroom(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> list[int]:
    """Returns the bytes left under each memory limit of this process's control group and its ancestors."""
    folders = [(root, _VERSION_2), (root / "memory", _VERSION_1)]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                group = Path(name.lstrip("/"))
                files = _VERSION_1 if controllers else _VERSION_2
                folders += [(root / controllers / part, files) for part in (group, *group.parents)]
    headroom = []
    for folder, (limit, usage, cache) in dict.fromkeys(folders):
        with suppress(OSError, ValueError):  # No such group, or the limit is "max".
            left = int((folder / limit).read_text()) - int((folder / usage).read_text())
            statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            headroom.append(left + int(statistics.get(cache, 0)))
    return headroom
