"""Smoothing and sampling for very large linear Gaussian space-time models."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from torchffbs import moved

moved.install()

# The names load on first use: the command sets torch's environment, and answers --help, before torch loads.
if TYPE_CHECKING:
    from torchffbs.api import *  # noqa: F403
    from torchffbs.gapfill.api import fill as fill
else:

    def __getattr__(name: str) -> object:
        if name.isidentifier() and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        if name == "fill":  # apart from the rest, since it loads xarray
            return import_module(f"{__name__}.gapfill.api").fill
        api = import_module(f"{__name__}.api")
        if name not in ("__all__", *api.__all__):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(api, name)

    def __dir__() -> list[str]:
        return [*globals(), "fill", *__getattr__("__all__")]
