"""How a worker's C library treats freed memory during and after a task. Only glibc is told."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# The options M_MMAP_THRESHOLD and M_TRIM_THRESHOLD, at the values that glibc reaches when it is left alone.
_USUAL = {-3: 2**25, -1: 2**26}


@contextmanager
def own_heap() -> Iterator[None]:
    """Reuse freed blocks within a task, and hand them all back after it.

    Dask has each block handed back at once, and a solve then spends much of its time faulting them in again. If they
    were kept for good, the holes between them would make each task's peak higher than the last.
    """
    glibc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
    if glibc and "MALLOC_TRIM_THRESHOLD_" in os.environ:
        for option, size in _USUAL.items():
            glibc.mallopt(option, size)
    try:
        yield
    finally:
        if glibc:
            glibc.malloc_trim(0)
