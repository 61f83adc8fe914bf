"""What every field of the model's sum provides. The fields themselves are in `components.py`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchffbs.gapfill.model.free_parameters import FreeParameter
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.parameters import ModelPart, Row, Units, parameter
from torchffbs.gapfill.model.spectrum import Resolution, Spectrum, matern_spectrum
from torchffbs.models.kernels import Constant, Kernel, Matern


class Variances(NamedTuple):
    """The sizes of a field's random parts.

    Attributes:
        initial: The variance of the field before the first step.
        innovation: The variance of what each step adds.
        level: The variance of a shift of the whole field, which is added to both.
    """

    initial: float
    innovation: float
    level: float = 0.0


def accumulated_variance(persistence: float, steps: np.ndarray | float) -> np.ndarray:
    """The variance that innovations of variance one build up in so many steps."""
    kept = persistence**2
    steps = np.asarray(steps, float)
    if kept == 1:
        return steps
    return (1 - kept**steps) / (1 - kept)


@dataclass(frozen=True)
class Component(ModelPart, ABC):
    """One field of the sum: `x_t = persistence * x_{t-1} + w_t`, where `x_0` and `w_t` share a spatial correlation.

    Three procedures need that correlation, each in its own form: the fit takes `correlation`, the solver `kernel`, and
    the draws in tiles `spectrum`. They must agree, which a test checks for every listed field.
    """

    lengthscale: float = parameter(1.0, Units.DISTANCE)
    persistence: float = parameter(0.0, Units.SHARE_A_STEP)

    @abstractmethod
    def variances(self) -> Variances:
        """The variances of the field's start and of its innovations."""

    @abstractmethod
    def free_parameters(self, has_time: bool) -> list[FreeParameter]:
        """The parameters that the fit searches for. `has_time` is false if only one step has data."""

    @abstractmethod
    def correlation(self, pairs: ValuePairs) -> Tensor:
        """The spatial correlation of each pair of values. The caller does not change it in place."""

    @abstractmethod
    def kernel(self, variance: float, metric: np.ndarray | None) -> Kernel:
        """The spatial covariance with this variance, as a kernel of the library. `metric` holds the anisotropy."""

    @abstractmethod
    def spectrum(self, resolution: Resolution, rng: np.random.Generator) -> Spectrum:
        """Random waves whose sum has the spatial correlation on average."""

    @property
    def is_present(self) -> bool:
        """Whether the field is in the model."""
        return any(self.variances())

    @property
    def shape(self) -> "Component":
        """The field with the defaults for all that its spatial correlation does not depend on."""
        sizes = (Units.VARIANCE, Units.SHARE_A_STEP)
        defaults: dict = {entry.name: entry.default for entry in fields(self) if entry.metadata.get("units") in sizes}
        return replace(self, **defaults)

    def rows(self) -> list[Row]:
        return self.all_rows() if self.is_present else []

    def variances_after(self, steps: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """The variance of the field, and that of its level, after so many steps."""
        variances = self.variances()
        left = self.persistence ** (2 * steps)
        built = accumulated_variance(self.persistence, steps)
        return variances.initial * left + variances.innovation * built, variances.level * (left + built)

    def covariance(self, pairs: ValuePairs) -> Tensor:
        """The covariance in space and time of each pair of values, as a new tensor."""
        variance, level_variance = self.variances_after(pairs.elapsed)
        of_level = pairs.at_earlier_step(level_variance)
        covariance = torch.addcmul(of_level, self.correlation(pairs), pairs.at_earlier_step(variance))
        if pairs.station_scales[0] is not None:
            covariance *= pairs.scale_products()
        return covariance.mul_(pairs.decay(self.persistence))

    def kernel_with_level(self, variance: float, level_variance: float, metric: np.ndarray | None) -> Kernel:
        """The `kernel`, plus a shift of the whole field."""
        kernel = self.kernel(float(variance), metric)
        return kernel + float(level_variance) * Constant() if level_variance else kernel


@dataclass(frozen=True)
class MaternComponent(Component):
    """A field whose spatial correlation is Matérn, with a `smoothness` of 0.5, 1.5 or 2.5."""

    smoothness: float = parameter(0.5)

    def correlation(self, pairs: ValuePairs) -> Tensor:
        return pairs.matern(self.lengthscale, self.smoothness)

    def kernel(self, variance: float, metric: np.ndarray | None) -> Kernel:
        return Matern(variance, self.lengthscale, self.smoothness, metric=metric)

    def spectrum(self, resolution: Resolution, rng: np.random.Generator) -> Spectrum:
        return matern_spectrum(self.lengthscale, self.smoothness, resolution, rng)
