"""Distances that go round the masked cells of a grid. `data/detours.py` finds the coordinates that lead round them."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.free_parameters import DataSizes, Logarithmic
from torchffbs.gapfill.model.parameters import ModelPart, Units, parameter

_WEIGHTS = (0.2, 4.0)  # a weaker barrier would part little, and would fit chance differences between two shores


@dataclass(frozen=True)
class Barrier(ModelPart):
    """How far the masked cells part the fields on their two sides.

    Attributes:
        barrier: The factor on the domain's `detours`. With 0 distances are straight, and with 1 they are about those
            of the way round.
    """

    label = "masked cells"

    barrier: float = parameter(0.0, Units.FACTOR_ON_DETOURS)

    def parted(self, points: np.ndarray, domain: Domain, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The `(..., d)` points of some of a domain's places, with any further coordinates after their own."""
        if not self.barrier or domain.detours is None:
            return points
        return np.concatenate([points, self.barrier * domain.detours[places]], axis=-1)

    def metric(self, of_locations: np.ndarray | None, domain: Domain) -> np.ndarray:
        """The metric for a domain's locations and detours side by side, from any that is for the locations alone."""
        assert domain.detours is not None
        if of_locations is None:
            of_locations = np.eye(domain.locations.shape[1])
        return scipy.linalg.block_diag(of_locations, self.barrier * np.eye(domain.detours.shape[1]))


@dataclass(frozen=True)
class BarrierWeight(Logarithmic):
    """The factor on the detours, as the fit searches for it."""

    name: str = "barrier"

    def limits(self, sizes: DataSizes) -> tuple[float, float]:
        return _WEIGHTS
