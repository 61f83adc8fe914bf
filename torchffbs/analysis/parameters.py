"""The main job's parameters, and the state-space model that they stand for."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchffbs.errors import InputError
from torchffbs.files.field import Grid
from torchffbs.files.output.writing import read_attributes
from torchffbs.models.kernels import Constant, Matern
from torchffbs.models.state_space import StateSpaceModel
from torchffbs.models.transport import advection_diffusion

Parameters: TypeAlias = dict[str, float]

VARIANCES = ("innovation_variance", "initial_variance", "level_variance", "noise_variance")
TRANSPORT = ("diffusion", "velocity_y", "velocity_x")
NAMES = ("lengthscale", "smoothness", "persistence", *VARIANCES, *TRANSPORT, "cell_means")
_WIDEST = 8  # times the diffusion that a fit may use
_CHOICES = {"smoothness": (0.5, 1.5, 2.5), "cell_means": (0, 1)}
_RANGES = dict.fromkeys(("level_variance", "diffusion"), (0.0, math.inf)) | {"persistence": (-1.0, 1.0)}


def given_parameters(fixed: Mapping[str, float] | None, reuse: str | os.PathLike[str] | None) -> Parameters:
    """The parameters that are not to be fitted: those of an earlier result, overridden by `fixed`."""
    stored = {} if reuse is None else read_attributes(Path(reuse))
    given = {name: stored[name] for name in NAMES if name in stored} | dict(fixed or {})
    for name, value in given.items():
        if name not in NAMES:
            raise InputError(f"{name} is no parameter that can be fixed; use one of {', '.join(NAMES)}.")
        if not isinstance(value, int | float | np.number) or not math.isfinite(value):
            raise InputError(f"{name} is fixed at {value!r}; it must be a finite number.")
        if name in _CHOICES and value not in _CHOICES[name]:
            raise InputError(f"{name} is fixed at {value}; it must be one of {_CHOICES[name]}.")
        if name in _RANGES and not _RANGES[name][0] <= value <= _RANGES[name][1]:
            raise InputError(f"{name} is fixed at {value}; it must lie in {list(_RANGES[name])}.")
        if name in ("lengthscale", *VARIANCES) and name not in _RANGES and value <= 0:
            raise InputError(f"{name} is fixed at {value}; it must be positive.")
    return {name: float(value) for name, value in given.items()}  # type: ignore[arg-type]


@dataclass(frozen=True)
class Domain:
    """The places and steps that a model is built for.

    Attributes:
        locations: `(n, d)`.
        grid: The lattice that transport acts on, if there is one.
        precision: `(T, n)` relative precisions of the values, or `None` if they are all alike.
    """

    locations: np.ndarray
    grid: Grid | None
    precision: np.ndarray | None

    def part(self, steps: slice, cells: np.ndarray) -> "Domain":
        """Some steps, and some locations in increasing order."""
        grid = self.grid and Grid(self.grid.shape, self.grid.cells[cells], self.grid.spacing, self.grid.periodic)
        return Domain(self.locations[cells], grid, None if self.precision is None else self.precision[steps, cells])

    def spacing(self) -> list[np.ndarray]:
        """Between rows and between columns. Cells near a pole count as wider, so that transport stays local."""
        assert self.grid is not None
        return [np.maximum(step, np.max(step) / 2) for step in self.grid.spacing]

    def most_diffusion(self) -> float:
        """What two sub-steps of the stable scheme hold, and a fit may use; more would slow everything down."""
        return 0.499 / float(np.max(sum(step**-2.0 for step in self.spacing())))

    def model(self, values: Mapping[str, float | Tensor]) -> StateSpaceModel:
        """The model of the departures from the mean."""
        correlation = Matern(1.0, values["lengthscale"], float(values["smoothness"]))
        level = values["level_variance"] * Constant()
        noise = torch.as_tensor(values["noise_variance"], dtype=torch.float64)
        return StateSpaceModel(
            self.locations,
            evolution=self._evolution(values),
            initial_covariance=values["initial_variance"] * correlation + level,
            innovation_covariance=values["innovation_variance"] * correlation + level,
            noise_variance=noise if self.precision is None else noise / torch.from_numpy(self.precision).to(noise),
        )

    def _evolution(self, values: Mapping[str, float | Tensor]) -> float | Tensor:
        if not any(isinstance(values[name], Tensor) or values[name] for name in TRANSPORT):
            return values["persistence"]
        if self.grid is None:
            raise InputError("Transport needs a grid; fix diffusion, velocity_x and velocity_y at 0.")
        if values["diffusion"] > _WIDEST * self.most_diffusion():
            raise InputError(
                f"diffusion is {values['diffusion']:g}, which would spread over too many cells a step; "
                f"on this grid keep it under {_WIDEST * self.most_diffusion():.3g}, or take a shorter time_step=."
            )
        mask = np.zeros(self.grid.shape, bool)
        mask.flat[self.grid.cells] = True
        transport = advection_diffusion(
            self.grid.shape,
            velocity=(values["velocity_y"], values["velocity_x"]),
            diffusion=values["diffusion"],
            spacing=self.spacing(),
            mask=mask,
            periodic=self.grid.periodic,
        )
        return transport * values["persistence"]
