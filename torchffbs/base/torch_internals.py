"""All that is used of PyTorch's private interface, which alone can see and step out of `torch.func`'s transforms.

A version of PyTorch that lacks any of it loses those transforms, and nothing else.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd import forward_ad


class _Functorch(NamedTuple):
    stack: Callable[[], list[Any] | None]
    is_wrapper: Callable[[Tensor], bool]
    is_mapped: Callable[[Tensor], bool]
    unwrap: Callable[[Tensor], Tensor]
    suspended: Callable[[], AbstractContextManager]


@functools.cache
def _functorch() -> _Functorch | None:
    try:
        from torch._C import _functorch as core
        from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack as suspended

        wrappers = core.is_functorch_wrapped_tensor, core.is_batchedtensor, core.get_unwrapped
        return _Functorch(core.get_interpreter_stack, *wrappers, suspended)
    except (ImportError, AttributeError):
        return None


def active_transforms() -> list[str]:
    """Those in force in this thread: `"Grad"`, `"Vmap"`, `"Jvp"` or `"Functionalize"`."""
    found = _functorch()
    return [transform.key().name for transform in (found and found.stack()) or ()]


def may_have_tangents() -> bool:
    """False if forward-mode differentiation is known not to be in force."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def transforms_suspended() -> AbstractContextManager:
    """A context in which operators run as if no transform were in force."""
    found = _functorch()
    return found.suspended() if found else nullcontext()


def layers(tensor: Tensor) -> list[Tensor]:
    """A tensor and all that it wraps; the last is plain."""
    found, tensors = _functorch(), [tensor]
    while found and found.is_wrapper(tensors[-1]):
        tensors.append(found.unwrap(tensors[-1]))
    return tensors


def is_mapped(tensor: Tensor) -> bool:
    """Whether `vmap` runs over this tensor."""
    found = _functorch()
    return found is not None and any(map(found.is_mapped, layers(tensor)))
