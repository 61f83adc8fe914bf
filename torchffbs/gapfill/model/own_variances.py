"""Stations that vary more than others, or that measure less well. `fitting/station_variances.py` finds them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchffbs.gapfill.model.parameters import ModelPart, Units, parameter
from torchffbs.models.kernels import Kernel

_MIXING = (1.0, 0.7548776662466927, 0.5698402909980532)  # weights of the coordinates, whose sum tells places apart


@dataclass(frozen=True)
class OwnVarianceSpreads(ModelPart):
    """The priors of each station's `OwnVariances`, whose logarithms are normal about zero.

    Attributes:
        scale_spread: The standard deviation of the logarithm of the factor on the fields.
        noise_spread: That of the logarithm of the factor on the noise's variance.
    """

    label = "each station"
    prefix = "own_"

    scale_spread: float = parameter(0.0, Units.SD_OF_LOGARITHM)
    noise_spread: float = parameter(0.0, Units.SD_OF_LOGARITHM)

    @property
    def is_present(self) -> bool:
        """Whether stations differ at all."""
        return bool(self.scale_spread or self.noise_spread)


class OwnScales(Kernel):
    """The product of two stations' scales. A kernel times this one is that of a field which each station scales.

    A pickled `StateSpaceProblem` may hold one, so the class keeps its name and its module.
    """

    dimensions = 3  # of the locations, which any further coordinates follow. Older pickles lack it

    def __init__(self, locations: np.ndarray, scales: np.ndarray) -> None:
        self.dimensions = locations.shape[1]
        keys, order = _key(torch.from_numpy(locations)).sort()
        self.borders = (keys[:-1] + keys[1:]) / 2
        self.scales = torch.from_numpy(scales)[order]

    def evaluate(self, a: Tensor, b: Tensor) -> Tensor:
        return self._scale_at(a) * self._scale_at(b)

    def _scale_at(self, points: Tensor) -> Tensor:
        keys = _key(points[:, : self.dimensions])
        return self.scales.to(points)[torch.searchsorted(self.borders.to(points), keys)]


def _key(points: Tensor) -> Tensor:
    """One number for each of `(m, d)` points, by which a station is looked up."""
    return points @ points.new_tensor(_MIXING[: points.shape[1]])
