"""The devices that users name or use: whether one can be computed on, and which ones a function's tensors are on."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchffbs.errors import InputError


def require_supported_device(device: torch.device | str, name: str = "device") -> None:
    """Raise for Apple's GPUs, which lack float64. Covariances are evaluated in float64 whatever the data's type."""
    device_type = str(device).partition(":")[0]
    if device_type == "mps":
        raise InputError(f"{name} is {device}, but Apple's GPUs have no float64, which torchffbs needs; use cpu.")


def require_available_device(device: torch.device | str) -> None:
    """Raise unless the key `device` names one that this machine has, and that torchffbs can compute on."""
    require_supported_device(device)
    try:
        named = torch.device(device)
        if named.type != "cuda":
            torch.empty(0, device=named)
    except (RuntimeError, TypeError, AssertionError, ImportError):  # each is what torch raises for some name
        raise InputError(f"device is {device!r}, but must be cpu, cuda, or cuda:N for GPU number N.") from None
    if named.type == "cuda":
        count = torch.cuda.device_count()
        if (named.index or 0) >= count:
            how_many = f"only {count}" if count else "no"
            remedy = "use device=cuda or device=cpu" if count else "use device=cpu"
            raise InputError(f"device is {device}, but torch {torch.__version__} finds {how_many} GPU; {remedy}.")


def devices_used_by(function: Callable[[], object]) -> list[torch.device]:
    """The devices of the tensors that a function hands to torch, up to any `RuntimeError`, in the order of first use.

    A CPU tensor without axes is left out, since it serves on every device.
    """
    with _DeviceRecorder() as recorder, suppress(RuntimeError):
        function()
    return recorder.devices


class _DeviceRecorder(TorchFunctionMode):
    """Notes the device of each tensor that a torch function is called with."""

    def __init__(self) -> None:
        super().__init__()
        self.devices: list[torch.device] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self._note([*args, *kwargs.values()])
        return function(*args, **kwargs)

    def _note(self, value: object) -> None:
        if isinstance(value, list | tuple):
            for entry in value:
                self._note(entry)
        elif isinstance(value, Tensor):
            serves_anywhere = value.is_cpu and value.ndim == 0
            if not serves_anywhere and value.device not in self.devices:
                self.devices.append(value.device)
