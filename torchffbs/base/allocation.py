"""Allocation of large tensors."""

import math

import numpy as np
import torch
from torch import Tensor

_HUGE_PAGES_FROM = 2**22  # bytes from which NumPy asks the system for huge pages
CACHE_LINE = 64  # bytes; the compiled code's vector instructions want buffers that start at one

# glibc hands freed memory back to the system, to be faulted in again, once twice the largest block that it has
# freed lies idle. Freeing one untouched block, of the largest size that counts, keeps the temporaries at hand.
np.empty(2**25 - 2**16, np.uint8)


def allocate(like: Tensor, *shape: int) -> Tensor:
    """An uninitialised tensor with the dtype and device of `like`.

    Large host buffers come from NumPy, which gets them in huge pages. First touching the small pages of
    torch's own allocator costs as much as a matrix product that fills them.
    """
    size = math.prod(shape) * like.element_size()
    if like.device.type != "cpu" or size < _HUGE_PAGES_FROM:
        return like.new_empty(shape)
    raw = np.empty(size + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    aligned = raw[skip : skip + size]
    dtype = np.float64 if like.dtype == torch.float64 else np.float32
    return torch.from_numpy(aligned.view(dtype).reshape(shape))


def allocate_aligned(like: Tensor, *shape: int) -> Tensor:
    """As `allocate`, and sure to start at a cache line."""
    size = math.prod(shape)
    memory = allocate(like, size + CACHE_LINE)
    skipped = -memory.data_ptr() % CACHE_LINE // like.element_size()
    return memory[skipped : skipped + size].view(shape)
