"""A direction along which all fields reach farther than across it."""

import math
from dataclasses import dataclass

import numpy as np

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.parameters import ModelPart, Units, parameter


@dataclass(frozen=True)
class Anisotropy(ModelPart):
    """Correlations reach `aspect` times farther along `angle`, in degrees from east toward north, than across it."""

    label = "anisotropy"

    aspect: float = parameter(1.0)
    angle: float = parameter(0.0, Units.DEGREES)

    def metric(self, domain: Domain) -> np.ndarray | None:
        """The `(d, d)` matrix that takes the anisotropy out of the locations, or `None` if there is none to take."""
        if self.aspect == 1 or domain.frame is None:
            return None
        cos = math.cos(math.radians(self.angle))
        sin = math.sin(math.radians(self.angle))
        rotation = np.array([[cos, sin], [-sin, cos]])
        stretch = np.array([[self.aspect**-0.5], [self.aspect**0.5]])
        in_frame = np.eye(len(domain.frame))
        in_frame[:2, :2] = rotation * stretch
        return in_frame @ domain.frame

    def isotropic(self, points: np.ndarray, domain: Domain) -> np.ndarray:
        """`(..., d)` points, moved so that correlation depends on their distance alone."""
        metric = self.metric(domain)
        return points if metric is None else points @ metric.T
