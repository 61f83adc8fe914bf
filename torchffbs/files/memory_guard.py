"""Refuses a job that would not fit in memory, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

from torchffbs.errors import InputError

# The files of the limit and the usage, and the entry of memory.stat for cache that can be dropped.
_VERSION_2 = ("memory.max", "memory.current", "inactive_file")
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available_memory() -> int:
    """Returns the bytes that this process can still take, within a container's or batch job's limit."""
    return max(0, min([psutil.virtual_memory().available, *cgroup_headroom()]))


def require_memory(needed_bytes: float, remedy_text: str) -> None:
    """Raises ``InputError``, with the estimate and ``remedy_text``, if the memory is not there."""
    available = available_memory()
    if needed_bytes > available:
        raise InputError(
            f"This needs about {needed_bytes / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB is free; "
            f"{remedy_text.rstrip('.')}."
        )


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
