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
# These may be fixed too. Unlike the eleven above, they leave the choice of the fields to the fit.
FIXABLE_IN_MEAN = (
    "place_variance",
    "place_cycle_variance",
    "place_lengthscale",
    "place_nugget",
    "surface_variance",
    "wander_variance",
    "drift_variance",
    "own_scale_spread",
    "own_noise_spread",
)

_POSITIVE = ("lengthscale", "innovation_variance", "initial_variance", "noise_variance", "place_lengthscale")
_CHOICES = {"smoothness": (0.5, 1.5, 2.5), "cell_means": (0, 1)}
_RANGES = dict.fromkeys(("level_variance", "diffusion", *FIXABLE_IN_MEAN), (0.0, math.inf))
_RANGES |= {"persistence": (-1.0, 1.0), "place_nugget": (0.0, 1.0)}


def checked_parameters(given: Mapping[str, object]) -> dict[str, float]:
    """The values as plain numbers. Raises if a name cannot be fixed, or a value is not allowed."""
    return {name: _checked(name, value) for name, value in given.items()}


def _checked(name: str, value: object) -> float:
    if name not in FIXABLE + FIXABLE_IN_MEAN:
        raise InputError(
            f"{name} is no parameter that can be fixed; use one of {', '.join(FIXABLE + FIXABLE_IN_MEAN)}."
        )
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
