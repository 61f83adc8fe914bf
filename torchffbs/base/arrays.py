"""Conversion of users' arrays to tensors, and the checks that every layer shares."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.devices import require_supported_device
from torchffbs.base.torch_internals import layers
from torchffbs.errors import InputError

ArrayLike: TypeAlias = Tensor | np.ndarray | float | Sequence[float] | Sequence[Sequence[float]]
Shape: TypeAlias = tuple[int, ...]


def as_real(value: object, name: str, *, any_device: bool = False) -> Tensor:
    """A user's number, array or tensor as a floating-point tensor.

    A floating-point tensor is returned as it is, and masked entries become NaN.

    Args:
        value: What the user passed.
        name: What to call it in an error message.
        any_device: Whether to accept a device that lacks float64.
    """
    if isinstance(value, Tensor):
        if not (value.is_cpu or any_device):
            require_supported_device(value.device, f"The device of {name}")
        if value.is_complex():
            raise InputError(f"{name} is complex; it must be real.")
        return value if value.is_floating_point() else value.double()
    try:
        array = np.asanyarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}); pass one tensor or array.") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} is a {type(value).__name__} of {array.dtype}; it must hold real numbers.")
    fits_float32 = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    dtype = np.float32 if fits_float32 else np.float64
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(dtype), np.nan)
    # torch wraps only native, writable memory with forward strides.
    array = np.require(array, dtype, ["C_CONTIGUOUS", "WRITEABLE", "ENSUREARRAY"])
    return torch.from_numpy(array)


def as_locations(locations: object) -> Tensor:
    """Checked `(n, d)` locations; a vector is taken for points on a line."""
    points = as_real(locations, "locations")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or 0 in points.shape:
        raise InputError(f"locations has shape {tuple(points.shape)}; it must be (n, d) with n, d >= 1.")
    require_finite(points, "locations")
    return points


def require_finite(value: Tensor, name: str) -> None:
    """Raise unless every entry is finite."""
    plain = layers(value)[-1]  # under vmap, these are the values of the whole map
    if not plain.numel():
        return
    extremes = torch.stack(torch.aminmax(plain.detach()))
    if not bool(extremes.isfinite().all()):
        raise InputError(f"{name} holds NaN or inf; every entry must be finite.")


def require_positive(value: Tensor, name: str, *, or_zero: bool = False) -> None:
    """Raise unless every entry is finite and positive; `or_zero` allows zeros too."""
    require_finite(value, name)
    if not value.numel():
        return
    plain = layers(value)[-1]
    least = float(plain.detach().min())
    if least < 0 or (least == 0 and not or_zero):
        needed = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} holds {least:g}; it must be {needed}.")


def require_count(value: object, name: str, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}; it must be a whole number of at least {least}.")
    return int(value)


def broadcast_batches(shapes: dict[str, Shape]) -> Shape:
    """The common batch shape of named arguments."""
    try:
        return tuple(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(f"The batch shapes do not broadcast: {listed}. Add axes of size 1.") from None


def constant(array: np.ndarray, device: torch.device) -> Tensor:
    """An array as a tensor that can be cached: autograd may use it even if made in inference mode."""
    with torch.inference_mode(False):
        return torch.from_numpy(np.ascontiguousarray(array)).to(device)


@contextmanager
def cacheable(requires_grad: bool) -> Iterator[None]:
    """Make tensors that serve later calls too, whether those record gradients or run in inference mode."""
    with torch.inference_mode(False), torch.set_grad_enabled(requires_grad):
        yield


def wants_gradient(*tensors: Tensor | None) -> bool:
    """Whether autograd would record an operation on these tensors."""
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)
