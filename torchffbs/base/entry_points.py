"""Decorators for the functions that users call, which keep the settings of a PyTorch program out of our insides."""

import functools
import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import ParamSpec, TypeVar

import torch

from torchffbs.base.func_transforms import call_outside_transforms, is_transformed
from torchffbs.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def untraced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `torch.compile` break its graph at this function, and run it as it is."""
    hidden_from_compiler: list[Callable[Arguments, Result]] = []  # gets its one entry when that is first needed

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if "torch._dynamo" not in sys.modules:  # nothing is being compiled, and the compiler is slow to load
            return function(*args, **kwargs)
        if not hidden_from_compiler:
            hidden_from_compiler.append(torch.compiler.disable(function))
        return hidden_from_compiler[0](*args, **kwargs)

    # The compiler counts its attempts for each code object, and warns of too many. So wrappers must not share one.
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)  # type: ignore[attr-defined]
    return wrapper


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function untraced, without autocast, and outside the transforms of `torch.func`.

    Gradients under those transforms reach the tensors that it returns: alone, in tuples, lists and dataclasses, or
    as public attributes of our own objects. A method or property that gives more tensors later must be an entry
    point too, and may keep them only in an attribute whose name starts with an underscore.
    """

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return wrapper(*args, **kwargs)
        if torch.jit.is_tracing():  # it would take what NumPy and compiled code return for constants
            raise InputError("torch.jit.trace cannot record torchffbs; use torch.compile, or trace only your network.")
        if is_transformed():
            return call_outside_transforms(lambda: function(*args, **kwargs))
        return function(*args, **kwargs)

    return untraced(wrapper)


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however many of our frames and torch's lie between."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and _package_of(frame) in ("torchffbs", "torch"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    """The top-level package whose code a frame runs."""
    module = frame.f_globals.get("__name__", "")
    return module.partition(".")[0]
