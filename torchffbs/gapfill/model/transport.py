"""A uniform current, and diffusion, that move all fields from one step to the next."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchffbs.errors import InputError
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.free_parameters import FreeParameter, Velocity
from torchffbs.gapfill.model.parameters import ModelPart, Units, parameter
from torchffbs.models.transport import advection_diffusion

_MOST_DIFFUSION = 4.0  # squared cells a step, which takes sixteen sub-steps of the stable scheme


@dataclass(frozen=True)
class Transport(ModelPart):
    """The movement of the fields in one step. It needs a grid. Diffusion is never fitted, but may be fixed."""

    label = "transport"

    diffusion: float = parameter(0.0, Units.DIFFUSIVITY)
    velocity_y: float = parameter(0.0, Units.SPEED)
    velocity_x: float = parameter(0.0, Units.SPEED)

    @property
    def moves(self) -> bool:
        """Whether there is any transport."""
        return any(self.parameters.values())

    @staticmethod
    def free_parameters() -> list[FreeParameter]:
        """The parameters that the fit searches for."""
        return [Velocity("velocity_y", axis=0), Velocity("velocity_x", axis=1)]

    def check(self, domain: Domain) -> None:
        """Raise if this transport cannot act on these places."""
        if not self.moves:
            return
        if domain.grid is None:
            raise InputError("Transport needs a grid; fix diffusion, velocity_x and velocity_y at 0.")
        most = _MOST_DIFFUSION / float(np.max(sum(step**-2.0 for step in domain.spacing)))
        if self.diffusion > most:
            raise InputError(
                f"diffusion is {self.diffusion:g}, which would spread over too many cells a step; "
                f"on this grid keep it under {most:.3g}, or take a shorter time_step=."
            )

    def matrix(self, domain: Domain) -> Tensor:
        """The sparse `(n, n)` matrix that moves a field on by one step."""
        grid = domain.grid
        assert grid is not None
        mask = np.zeros(grid.shape, bool)
        mask.flat[grid.cells] = True
        return advection_diffusion(
            grid.shape,
            velocity=(self.velocity_y, self.velocity_x),
            diffusion=self.diffusion,
            spacing=domain.spacing,
            mask=mask,
            periodic=grid.periodic,
        )

    def distance_in(self, steps: int) -> float:
        """How far the current and the diffusion together carry a value in so many steps."""
        return math.hypot(self.velocity_x, self.velocity_y) * steps + math.sqrt(4 * self.diffusion * steps)
