"""Find the function or class that a config names."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from torchffbs.errors import InputError


def load_target(target: str) -> Callable[..., Any]:
    """Return the function or class with the dotted name `target`."""
    module_name, _, name = target.rpartition(".")
    parts = [*module_name.split("."), name]
    if not all(part.isidentifier() for part in parts):
        raise InputError(f"the target {target!r} must be written module.function")
    try:
        module = import_module(module_name)
    except ModuleNotFoundError as error:
        is_module_or_parent = f"{module_name}.".startswith(f"{error.name}.")
        if not is_module_or_parent:
            # A failed import inside the module is a fault there, and its traceback helps.
            raise
        raise InputError(
            f"there is no module {module_name!r}; install it, or put it in the folder given to --config-dir"
        ) from error
    function = getattr(module, name, None)
    if not callable(function):
        raise InputError(f"the module {module_name!r} has no function {name!r}")
    return function
