"""What is done when a floating-point type is not enough."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from torchffbs.base.entry_points import entry_point, warn_caller
from torchffbs.base.func_transforms import NO_SECOND_DERIVATIVES
from torchffbs.errors import InputError, NotPositiveDefiniteError, NumericalWarning

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_JITTERS = (1e-12, 1e-9, 1e-6)  # shares by which the variances are raised, in turn, until a factor exists
# The update's rounding error is about eps * variance / noise. These keep it under 1e-4.
LARGEST_SIGNAL_TO_NOISE = {torch.float32: 1e3, torch.float64: 1e11}


class PrecisionError(InputError):
    """The noise is too small beside the variance for this floating-point type."""


def result_dtype(tensor: Tensor) -> torch.dtype:
    """The dtype of results that are computed from a tensor: float64 stays, and all else becomes float32."""
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32


def _has_full_float32(device: torch.device) -> bool:
    """Whether float32 products keep all their bits: users may have allowed TF32 or bfloat16."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    matmul = getattr(backend, "matmul", None)
    mode = getattr(matmul, "fp32_precision", None)
    if mode is None:  # older versions of torch have one setting for all devices
        return torch.get_float32_matmul_precision() == "highest"
    return mode in ("ieee", "none")


def with_fallbacks(attempt: Callable[[Tensor, float], Result], like: Tensor) -> Result:
    """Run a computation, and while it fails, again in float64, then with more and more jitter and a warning.

    Args:
        attempt: The computation. It takes a tensor whose dtype and device it is to work in, and the share by which
            it is to raise the variances.
        like: Has the dtype to try first, and the device.
    """
    if like.dtype == torch.float32 and _has_full_float32(like.device):
        try:
            return attempt(like, 0.0)
        except (NotPositiveDefiniteError, PrecisionError):
            pass
    for jitter in (0.0, *_JITTERS):
        try:
            result = attempt(like.double(), jitter)
        except NotPositiveDefiniteError:
            if jitter == _JITTERS[-1]:
                raise
            continue
        if jitter:
            warn_caller(
                f"A covariance was singular to rounding, so its variances were raised by {jitter:g} of their "
                "size. A rougher kernel, a shorter lengthscale or merging very close locations avoids this.",
                NumericalWarning,
            )
        break
    return result


def first_order(backward: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a hand-written adjoint, which records no graph, so that nobody gets a detached gradient."""

    @functools.wraps(backward)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.is_grad_enabled():
            raise RuntimeError(NO_SECOND_DERIVATIVES)
        return backward(*args, **kwargs)

    return entry_point(wrapper)
