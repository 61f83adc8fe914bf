"""The kinds of parameter that the fit can search for. Each is searched on a scale where a step of one is large."""

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from torchffbs.gapfill.data.domain import Domain

FASTEST = 4  # cells a step; a faster flow would need too many sub-steps of transport
_LEAST_VARIANCE = 1e-6  # times the data's variance; less is as good as none
_MOST_VARIANCE = 1e8  # times the data's variance; it leaves room for places whose means lie far apart
_LEAST_FIRST_SHARE = 0.01  # a search that starts nearer to zero finds no slope to leave it by
_LARGEST_SHARE = 0.999  # keeps a field's steady variance finite
_MOST_ASPECT = 10.0  # stronger anisotropy would defeat the solver's hierarchies, which follow plain distance


class DataSizes(NamedTuple):
    """What the limits of the search are measured in: the places, and the data's variance about their mean."""

    domain: Domain
    variance: float


class Coordinate(NamedTuple):
    """A position along one axis of the search, and the limits of that axis."""

    value: float
    low: float
    high: float


class FreeParameter(ABC):
    """A parameter that is estimated, or a few that share their axes of the search."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The full names of the parameters. The search has one axis for each."""

    @abstractmethod
    def encode(self, values: Mapping[str, float], sizes: DataSizes) -> list[Coordinate]:
        """The place in the search that stands for these values of the model's parameters."""

    @abstractmethod
    def decode(self, position: Sequence[float], sizes: DataSizes) -> dict[str, float]:
        """The parameters' values at a position along their axes."""


@dataclass(frozen=True)
class SingleParameter(FreeParameter):
    """One parameter, with an axis of its own."""

    name: str

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)


@dataclass(frozen=True)
class Logarithmic(SingleParameter):
    """A positive parameter, which is searched by its logarithm. A new kind gives its `limits`."""

    @abstractmethod
    def limits(self, sizes: DataSizes) -> tuple[float, float]:
        """The least and the greatest value that the parameter may take."""

    def encode(self, values: Mapping[str, float], sizes: DataSizes) -> list[Coordinate]:
        low, high = self.limits(sizes)
        value = np.clip(values[self.name], low, high)
        return [Coordinate(math.log(value), math.log(low), math.log(high))]

    def decode(self, position: Sequence[float], sizes: DataSizes) -> dict[str, float]:
        return {self.name: math.exp(position[0])}


@dataclass(frozen=True)
class Variance(Logarithmic):
    """A variance on the model's scale."""

    def limits(self, sizes: DataSizes) -> tuple[float, float]:
        return _LEAST_VARIANCE * sizes.variance, _MOST_VARIANCE * sizes.variance


@dataclass(frozen=True)
class Lengthscale(Logarithmic):
    """The range of a field's correlation.

    Attributes:
        shortest: The least range, over the distance to the next place. At the default, the field is white noise.
        longest: The greatest, over the domain's extent. The data cannot tell ranges beyond the default apart.
    """

    shortest: float = 0.05
    longest: float = 2.0

    def limits(self, sizes: DataSizes) -> tuple[float, float]:
        least = sizes.domain.nearest * self.shortest
        return least, max(self.longest * sizes.domain.extent, 2 * least)


@dataclass(frozen=True)
class Share(SingleParameter):
    """A number between 0 and 1, such as a persistence, which is searched by its log-odds."""

    def encode(self, values: Mapping[str, float], sizes: DataSizes) -> list[Coordinate]:
        share = np.clip(values[self.name], _LEAST_FIRST_SHARE, _LARGEST_SHARE)
        limit = logit(_LARGEST_SHARE)
        return [Coordinate(logit(share), -limit, limit)]

    def decode(self, position: Sequence[float], sizes: DataSizes) -> dict[str, float]:
        return {self.name: float(expit(position[0]))}


@dataclass(frozen=True)
class Velocity(SingleParameter):
    """A speed along one `axis` of the grid, which is searched in cells a step."""

    axis: int

    def encode(self, values: Mapping[str, float], sizes: DataSizes) -> list[Coordinate]:
        return [Coordinate(values[self.name] / sizes.domain.cell_size(self.axis), -FASTEST, FASTEST)]

    def decode(self, position: Sequence[float], sizes: DataSizes) -> dict[str, float]:
        return {self.name: position[0] * sizes.domain.cell_size(self.axis)}


@dataclass(frozen=True)
class OfVariable(FreeParameter):
    """A `parameter` of one of several variables, with the `prefix` of its names and the `sizes` of its data."""

    prefix: str
    parameter: FreeParameter
    sizes: DataSizes

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.prefix + name for name in self.parameter.names)

    def encode(self, values: Mapping[str, float], sizes: DataSizes) -> list[Coordinate]:
        own = {name.removeprefix(self.prefix): value for name, value in values.items() if name.startswith(self.prefix)}
        return self.parameter.encode(own, self.sizes)

    def decode(self, position: Sequence[float], sizes: DataSizes) -> dict[str, float]:
        return {self.prefix + name: value for name, value in self.parameter.decode(position, self.sizes).items()}


class Direction(FreeParameter):
    """The `aspect` and the `angle` of anisotropy, searched as the complex number `log(aspect) exp(2i angle)`.

    That number passes smoothly through isotropy, where the angle means nothing.
    """

    @property
    def names(self) -> tuple[str, ...]:
        return ("aspect", "angle")

    def encode(self, values: Mapping[str, float], sizes: DataSizes) -> list[Coordinate]:
        stretch = cmath.rect(math.log(values["aspect"]), 2 * math.radians(values["angle"]))
        limit = math.log(_MOST_ASPECT)
        return [Coordinate(stretch.real, -limit, limit), Coordinate(stretch.imag, -limit, limit)]

    def decode(self, position: Sequence[float], sizes: DataSizes) -> dict[str, float]:
        log_aspect, double_angle = cmath.polar(complex(*position))
        return {"aspect": math.exp(log_aspect), "angle": math.degrees(double_angle) / 2}
