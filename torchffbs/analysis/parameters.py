"""The main job's parameters: their names, those that a user gives, and the fields that they stand for."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from torchffbs.errors import InputError
from torchffbs.files.output.writing import read_attributes

Parameters: TypeAlias = dict[str, float]

VARIANCES = ("innovation_variance", "initial_variance", "level_variance", "noise_variance")
TRANSPORT = ("diffusion", "velocity_y", "velocity_x")
NAMES = ("lengthscale", "smoothness", "persistence", *VARIANCES, *TRANSPORT, "cell_means")
FURTHER_FIELDS = ("slow", "local")
# All other parameters, at the values that leave the main field alone.
PLAIN: Parameters = {
    "aspect": 1.0,
    "angle": 0.0,
    "trend": 0.0,
    **{
        f"{field}_{name}": value
        for field in FURTHER_FIELDS
        for name, value in {"variance": 0.0, "lengthscale": 1.0, "smoothness": 0.5, "persistence": 0.0}.items()
    },
    "local_nugget": 0.0,
    "dispersion": 0.0,
    "outlier_limit": 0.0,
    "roughness": 0.0,
    "spread": 1.0,
}
_CHOICES = {"smoothness": (0.5, 1.5, 2.5), "cell_means": (0, 1)}
_RANGES = dict.fromkeys(("level_variance", "diffusion"), (0.0, math.inf)) | {"persistence": (-1.0, 1.0)}


class Component(NamedTuple):
    """One field of the sum: `x_t = persistence * x_{t-1} + w_t`, with Matérn covariances.

    `nugget` is the share of their variance that no two places have in common.
    """

    lengthscale: float
    smoothness: float
    persistence: float
    innovation_variance: float
    initial_variance: float
    level_variance: float = 0.0
    nugget: float = 0.0

    def variances_after(self, steps: int) -> tuple[float, float]:
        """Of the field and of its level."""
        left, built = self.persistence ** (2 * steps), float(renewal(self.persistence, steps))
        return self.initial_variance * left + self.innovation_variance * built, self.level_variance * (left + built)


def components(parameters: Parameters) -> list[Component]:
    """The main field, and then those of the others that have a variance."""
    found = [Component(*(parameters[name] for name in Component._fields[:-1]))]
    for field in FURTHER_FIELDS:
        if variance := parameters[f"{field}_variance"]:
            scale, smoothness, persistence = (parameters[f"{field}_{name}"] for name in Component._fields[:3])
            added, nugget = variance * (1 - persistence**2), parameters.get(f"{field}_nugget", 0.0)
            found.append(Component(scale, smoothness, persistence, added, variance, nugget=nugget))
    return found


def renewal(persistence: float, steps: np.ndarray | float) -> np.ndarray:
    """The variance that innovations of variance one build up in so many steps."""
    kept = persistence**2
    return np.asarray(steps, float) if kept == 1 else (1 - kept ** np.asarray(steps, float)) / (1 - kept)


class Given(NamedTuple):
    """What is not to be fitted.

    Attributes:
        parameters: By name. All but `noise_variance` are on the model's scale.
        stored: The attributes of an earlier result that holds the whole model, if one is reused.
    """

    parameters: Parameters
    stored: Mapping[str, object]

    @classmethod
    def read(cls, fixed: Mapping[str, float] | None, reuse: str | os.PathLike[str] | None) -> "Given":
        """The parameters of an earlier result, overridden by `fixed`."""
        stored = {} if reuse is None else read_attributes(Path(reuse))
        parameters = _checked({name: stored[name] for name in NAMES if name in stored and name != "noise_variance"})
        if is_whole := "model_noise_variance" in stored:
            parameters |= {name: float(stored[name]) for name in PLAIN if name in stored}  # type: ignore[arg-type]
        elif "noise_variance" in stored:
            parameters |= _checked({"noise_variance": stored["noise_variance"]})
        return cls(parameters | _checked(fixed or {}), stored if is_whole else {})

    @property
    def is_one_field(self) -> bool:
        """Whether the model is the main field alone."""
        return bool(self.parameters) and not self.stored

    @property
    def is_complete(self) -> bool:
        """Whether the main field is given in full."""
        return bool(self.stored) or set(NAMES) <= set(self.parameters)


def _checked(given: Mapping[str, object]) -> Parameters:
    checked = {}
    for name, value in given.items():
        if name not in NAMES:
            raise InputError(f"{name} is no parameter that can be fixed; use one of {', '.join(NAMES)}.")
        if not isinstance(value, int | float | np.number) or not math.isfinite(value):
            raise InputError(f"{name} is fixed at {value!r}; it must be a finite number.")
        checked[name] = number = float(value)
        if name in _CHOICES and number not in _CHOICES[name]:
            raise InputError(f"{name} is fixed at {value}; it must be one of {_CHOICES[name]}.")
        if name in _RANGES and not _RANGES[name][0] <= number <= _RANGES[name][1]:
            raise InputError(f"{name} is fixed at {value}; it must lie in {list(_RANGES[name])}.")
        if name in ("lengthscale", *VARIANCES) and name not in _RANGES and number <= 0:
            raise InputError(f"{name} is fixed at {value}; it must be positive.")
    return checked
