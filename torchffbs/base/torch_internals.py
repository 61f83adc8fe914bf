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
    """The private functions of PyTorch that are needed."""

    stack: Callable[[], list[Any] | None]
    is_wrapper: Callable[[Tensor], bool]
    is_mapped: Callable[[Tensor], bool]
    unwrap: Callable[[Tensor], Tensor]
    suspended: Callable[[], AbstractContextManager]


@functools.cache
def _functorch() -> _Functorch | None:
    """PyTorch's private functions, or `None` if this version lacks any of them."""
    try:
        from torch._C import _functorch as core
        from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

        return _Functorch(
            stack=core.get_interpreter_stack,
            is_wrapper=core.is_functorch_wrapped_tensor,
            is_mapped=core.is_batchedtensor,
            unwrap=core.get_unwrapped,
            suspended=temporarily_clear_interpreter_stack,
        )
    except (ImportError, AttributeError):
        return None


def active_transforms() -> list[str]:
    """The transforms in force in this thread: `"Grad"`, `"Vmap"`, `"Jvp"` or `"Functionalize"`."""
    functorch = _functorch()
    if functorch is None:
        return []
    stack = functorch.stack() or []
    return [transform.key().name for transform in stack]


def may_have_tangents() -> bool:
    """False if forward-mode differentiation is known not to be in force."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def transforms_suspended() -> AbstractContextManager:
    """A context in which operators run as if no transform were in force."""
    functorch = _functorch()
    return functorch.suspended() if functorch else nullcontext()


def layers(tensor: Tensor) -> list[Tensor]:
    """A tensor and all that it wraps, one for each transform; the last is plain."""
    functorch = _functorch()
    tensors = [tensor]
    while functorch and functorch.is_wrapper(tensors[-1]):
        tensors.append(functorch.unwrap(tensors[-1]))
    return tensors


def is_mapped(tensor: Tensor) -> bool:
    """Whether `vmap` runs over this tensor."""
    functorch = _functorch()
    return functorch is not None and any(functorch.is_mapped(layer) for layer in layers(tensor))
