"""Keeping NumPy's threads out of the way of PyTorch's."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController


@functools.cache
def _own_pools() -> ThreadpoolController:
    """The copies of OpenBLAS that come with NumPy and SciPy, if they have threads of their own."""
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be found)

    return ThreadpoolController().select(internal_api="openblas").select(threading_layer="pthreads")


@contextmanager
def only_torch_threads() -> Iterator[None]:
    """Give NumPy's and SciPy's matrix products one thread, for work that takes turns between them and PyTorch.

    After each product their idle threads spin for a while, on the cores that PyTorch then needs.
    """
    with _own_pools().limit(limits=1):
        yield
