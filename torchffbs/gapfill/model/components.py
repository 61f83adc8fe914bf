"""The fields that the model may sum.

To add one, write a class like `SlowField`, and list it in `FURTHER_FIELDS` at the end of this file. The fit then tries
it, and the solver, the tiles, the printed table and the stored files all take it up. The class:

- is a frozen dataclass that derives from `FurtherField`, with a `label`, a `prefix` of its own and `starting_values`;
- also derives from `MaternComponent`, or else gives its own `correlation`, `kernel` and `spectrum`;
- declares any further parameter by `parameter`, as `LocalField` does, and adds its full name to `free_parameters`.

Results with the new field need a new `FORMAT_VERSION`, since earlier releases would read them without it.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.component import Component, MaternComponent, Variances, accumulated_variance
from torchffbs.gapfill.model.free_parameters import FreeParameter, Lengthscale, Share, Variance
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.parameters import Row, Units, parameter
from torchffbs.gapfill.model.spectrum import Resolution, Spectrum
from torchffbs.models.kernels import Kernel, Matern

_LONG_RUN = 100  # steps, after which the main field's variance counts as settled, even with a persistence of one
# The least range of a field with a nugget, in distances to the next place. What is shorter belongs to the nugget.
SHORTEST_REGIONAL_RANGE = 1.5
_POINT = 1e-9  # a range, over the local field's own, within which there are no two places


@dataclass(frozen=True)
class MainField(MaternComponent):
    """The field that every model has. It may start away from its steady state, and its whole level may shift."""

    label = "main field"

    innovation_variance: float = parameter(1.0, Units.VARIANCE)
    initial_variance: float = parameter(1.0, Units.VARIANCE)
    level_variance: float = parameter(0.0, Units.VARIANCE)

    def variances(self) -> Variances:
        return Variances(self.initial_variance, self.innovation_variance, self.level_variance)

    def free_parameters(self, has_time: bool) -> list[FreeParameter]:
        """The first search's parameters: the field's own, and the variance of the `Noise`, which it trades off with."""
        free: list[FreeParameter] = [
            Lengthscale("lengthscale"),
            Variance("innovation_variance"),
            Variance("noise_variance"),
        ]
        if has_time:
            free += [Share("persistence"), Variance("level_variance")]
        return free

    @property
    def long_run_variance(self) -> float:
        """The variance that the innovations build up in the end."""
        return self.innovation_variance * float(accumulated_variance(self.persistence, _LONG_RUN))

    def steady_variance(self, steps: int) -> float:
        """The initial variance that would stay as it is. A random walk has none, and gets that after so many steps."""
        horizon = steps if abs(self.persistence) == 1 else np.inf
        return self.innovation_variance * float(accumulated_variance(self.persistence, horizon))


class FitSoFar(NamedTuple):
    """What a further field's starting values may depend on. `has_time` is false if only one step has data."""

    main: MainField
    noise_variance: float
    domain: Domain
    has_time: bool


@dataclass(frozen=True)
class FurtherField(Component):
    """A field in its steady state, which the fit adds if the data call for it. With a `variance` of 0 it is absent."""

    variance: float = parameter(0.0, Units.VARIANCE)

    def variances(self) -> Variances:
        return Variances(initial=self.variance, innovation=self.variance * (1 - self.persistence**2))

    def free_parameters(self, has_time: bool) -> list[FreeParameter]:
        free: list[FreeParameter] = [Variance(f"{self.prefix}variance"), Lengthscale(f"{self.prefix}lengthscale")]
        if has_time:
            free.append(Share(f"{self.prefix}persistence"))
        return free

    def suits(self, domain: Domain, has_time: bool) -> bool:
        """Whether the fit should try the field on such data."""
        return True

    @abstractmethod
    def starting_values(self, fit: FitSoFar) -> dict[str, float]:
        """Where the search with this field starts, by full name: its own parameters, and any others that it changes."""


@dataclass(frozen=True)
class SlowField(FurtherField, MaternComponent):
    """Large, smooth features that outlast the main field's small ones."""

    label = "slow field"
    prefix = "slow_"

    def starting_values(self, fit: FitSoFar) -> dict[str, float]:
        """Split the main field into a small, rough, fast one and a large, smooth, lasting one."""
        main = fit.main
        variance = main.long_run_variance
        if main.smoothness > 0.5:
            # The main field is nearly the slow one already, and the rough one has been passing for noise.
            rough_variance = max(variance / 100, fit.noise_variance)
            noise_variance = fit.noise_variance / 2
            slow_variance = variance
            slow_lengthscale = main.lengthscale
        else:
            rough_variance = slow_variance = variance / 2
            noise_variance = fit.noise_variance
            slow_lengthscale = main.lengthscale * 2
        persistence = main.persistence / 2
        return {
            "lengthscale": main.lengthscale / 2,
            "smoothness": 0.5,
            "persistence": persistence,
            "innovation_variance": rough_variance * (1 - persistence**2),
            "noise_variance": noise_variance,
            "slow_variance": slow_variance,
            "slow_lengthscale": slow_lengthscale,
            "slow_smoothness": 1.5,
            "slow_persistence": max(main.persistence, 0.8) if fit.has_time else 0.0,
        }


@dataclass(frozen=True)
class LocalField(FurtherField, MaternComponent):
    """A field for stations, of whose variance the share `nugget` is each station's own, and the rest regional.

    It holds what lasts at a station for a while, such as a dry spell in its valley.
    """

    label = "local field"
    prefix = "local_"

    nugget: float = parameter(0.0)

    def suits(self, domain: Domain, has_time: bool) -> bool:
        return domain.grid is None and has_time

    def free_parameters(self, has_time: bool) -> list[FreeParameter]:
        return [
            Variance("local_variance"),
            Lengthscale("local_lengthscale", shortest=SHORTEST_REGIONAL_RANGE),
            Share("local_persistence"),
            Share("local_nugget"),
        ]

    def starting_values(self, fit: FitSoFar) -> dict[str, float]:
        """Give a quarter of the main field's variance to departures that last longer."""
        quarter = fit.main.long_run_variance / 4
        persistence = min(fit.main.persistence, 0.5)
        region = fit.domain.extent / 5
        return {
            "lengthscale": max(fit.main.lengthscale, region),
            "persistence": persistence,
            "innovation_variance": 3 * quarter * (1 - persistence**2),
            "local_variance": quarter,
            "local_lengthscale": region,
            "local_smoothness": 1.5,
            "local_persistence": 0.9,
            "local_nugget": 0.6,
        }

    def correlation(self, pairs: ValuePairs) -> Tensor:
        regional = super().correlation(pairs) * (1 - self.nugget)
        return regional.add_(pairs.same_place(), alpha=self.nugget)

    def kernel(self, variance: float, metric: np.ndarray | None) -> Kernel:
        regional = super().kernel(variance * (1 - self.nugget), metric)
        if not self.nugget:
            return regional
        return regional + Matern(variance * self.nugget, _POINT * self.lengthscale, metric=metric)

    def spectrum(self, resolution: Resolution, rng: np.random.Generator) -> Spectrum:
        regional = super().spectrum(resolution, rng)
        return regional.with_white_noise(self.nugget, resolution) if self.nugget else regional


@dataclass(frozen=True)
class DriftField(LocalField):
    """A slow change that is each station's alone, as when its instrument ages or trees grow round it.

    Groups of values cannot see it, so `fitting/station_drift.py` fits it.
    """

    label = "station drift"
    prefix = "drift_"

    persistence: float = parameter(0.99, Units.SHARE_A_STEP)
    nugget: float = 1.0

    def suits(self, domain: Domain, has_time: bool) -> bool:
        return False

    def free_parameters(self, has_time: bool) -> list[FreeParameter]:
        return [Variance("drift_variance"), Share("drift_persistence")]

    def starting_values(self, fit: FitSoFar) -> dict[str, float]:
        """A few hundredths of the main field's variance. Its range means nothing, as no two stations share any."""
        variance = 0.03 * fit.main.long_run_variance
        return {
            "drift_variance": variance,
            "drift_persistence": self.persistence,
            "drift_lengthscale": fit.domain.nearest,
        }

    def rows(self) -> list[Row]:
        return [row for row in super().rows() if row.name in ("drift_variance", "drift_persistence")]


@dataclass(frozen=True)
class SampleField(LocalField):
    """What the variables of one sample share, and no other place or step does, as the metals in one lump of soil do.

    For one variable it is noise. Only correlations with others tell the two apart, so the joint fit tries it.
    """

    label = "sample field"
    prefix = "sample_"

    nugget: float = 1.0

    def suits(self, domain: Domain, has_time: bool) -> bool:
        return False

    def free_parameters(self, has_time: bool) -> list[FreeParameter]:
        return [Variance("sample_variance")]

    def starting_values(self, fit: FitSoFar) -> dict[str, float]:
        """Most of the noise. Its range means nothing, as no two places share any."""
        return {
            "sample_variance": 0.8 * fit.noise_variance,
            "noise_variance": 0.2 * fit.noise_variance,
            "sample_lengthscale": fit.domain.nearest,
        }

    def rows(self) -> list[Row]:
        return [row for row in super().rows() if row.name == "sample_variance"]


# Each further field, as it is when absent. Add new ones at the end: the order sets which random numbers each gets.
FURTHER_FIELDS: tuple[FurtherField, ...] = (SlowField(), LocalField(), DriftField(), SampleField())
MOST_FIELDS = 1 + len(FURTHER_FIELDS)
