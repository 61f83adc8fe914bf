"""The parameters that a user can fix, and the values that they may take."""

import math
from collections.abc import Mapping

import numpy as np

from torchffbs.errors import InputError

VARIANCES = ("innovation_variance", "initial_variance", "level_variance", "noise_variance")
FIXABLE = (
    "lengthscale",
    "smoothness",
    "persistence",
    *VARIANCES,
    "diffusion",
    "velocity_y",
    "velocity_x",
    "cell_means",
)

_POSITIVE = ("lengthscale", "innovation_variance", "initial_variance", "noise_variance")
_CHOICES = {"smoothness": (0.5, 1.5, 2.5), "cell_means": (0, 1)}
_RANGES = {"level_variance": (0.0, math.inf), "diffusion": (0.0, math.inf), "persistence": (-1.0, 1.0)}


def checked_parameters(given: Mapping[str, object]) -> dict[str, float]:
    """The values as plain numbers. Raises if a name cannot be fixed, or a value is not allowed."""
    return {name: _checked(name, value) for name, value in given.items()}


def _checked(name: str, value: object) -> float:
    if name not in FIXABLE:
        raise InputError(f"{name} is no parameter that can be fixed; use one of {', '.join(FIXABLE)}.")
    if not isinstance(value, int | float | np.number) or not math.isfinite(value):
        raise InputError(f"{name} is fixed at {value!r}; it must be a finite number.")
    number = float(value)
    if name in _CHOICES and number not in _CHOICES[name]:
        raise InputError(f"{name} is fixed at {value}; it must be one of {_CHOICES[name]}.")
    if name in _RANGES:
        low, high = _RANGES[name]
        if not low <= number <= high:
            raise InputError(f"{name} is fixed at {value}; it must lie in {[low, high]}.")
    if name in _POSITIVE and number <= 0:
        raise InputError(f"{name} is fixed at {value}; it must be positive.")
    return number
