"""Which terms the mean has, and how large each may be. `mean.py` holds their values for one record.

    mean = constant + slope + cycles + surface + covariates + each place's own constant and cycles + wandering level

Every term is Gaussian, so all of them and the fields make one Gaussian model.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.model.components import SHORTEST_REGIONAL_RANGE, LocalField
from torchffbs.gapfill.model.cycles import Cycle
from torchffbs.gapfill.model.free_parameters import FreeParameter, Lengthscale, Share, Variance
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.parameters import ModelPart, Units, parameter
from torchffbs.models.kernels import Constant, Kernel, Matern

_LEAST_NUGGET = 1e-6  # keeps a covariance between places definite
# What reaches farther than half the domain belongs to the terms that all places share.
PLACE_LENGTHSCALE = Lengthscale("place_lengthscale", shortest=SHORTEST_REGIONAL_RANGE, longest=0.5)
_PLACE_SMOOTHNESS = 1.5  # the nugget takes what is rough


@dataclass(frozen=True)
class MeanForm(ModelPart):
    """The terms of the mean, besides the constant and the covariates, which are always there.

    Attributes:
        cell_means: 1 if each place has a constant and cycles of its own, and else 0.
        trend: The degree of a polynomial in space, or 0 for none.
        surface_variance: The prior variance of each of its coefficients. With 0, the prior is vague.
        wander_variance: The variance of each step of a level that wanders as a random walk, or 0 for none.
        slope_prior_sd: The standard deviation of the prior on a steady change in time, or 0 for none.
        cycles: The waves in time.
        clock_kind: The kind of time that the slope and the cycles were chosen for. It is empty until they have been.
    """

    label = "mean"

    cell_means: float = parameter(0.0)
    trend: float = parameter(0.0)
    surface_variance: float = parameter(0.0, Units.VARIANCE)
    wander_variance: float = parameter(0.0, Units.VARIANCE_A_STEP)
    slope_prior_sd: float = 0.0
    cycles: tuple[Cycle, ...] = ()
    clock_kind: str = ""

    def for_clock(self, clock: Clock) -> "MeanForm":
        """The form without its slope and cycles, if they mean nothing on this clock."""
        return self if clock.kind == self.clock_kind else replace(self, slope_prior_sd=0.0, cycles=())

    def rescaled(self, factor: float) -> "MeanForm":
        """The same terms in time, for values that are so many times as large."""
        return replace(
            self,
            slope_prior_sd=factor * self.slope_prior_sd,
            cycles=tuple(replace(cycle, prior_sd=factor * cycle.prior_sd) for cycle in self.cycles),
            wander_variance=factor**2 * self.wander_variance,
        )

    def own_waves(self, clock: Clock) -> np.ndarray:
        """`(T, 2 J)`: the cycles that differ from place to place, each times the root of its share."""
        cycles = self.for_clock(clock).cycles
        waves = [cycle.own_share**0.5 * cycle.waves(clock) for cycle in cycles if cycle.own_share]
        return np.concatenate([np.zeros((len(clock.time), 0)), *waves], axis=1)

    def level_kernels(self, domain: Domain) -> tuple[Kernel, Kernel]:
        """The wandering level as a field that is the same everywhere: its start, nearly zero, and its steps."""
        nugget = Matern(_LEAST_NUGGET, lengthscale=_LEAST_NUGGET * domain.nearest)
        innovation = self.wander_variance * (Constant() + nugget)
        return _LEAST_NUGGET * innovation, innovation


@dataclass(frozen=True)
class PlaceTerms(ModelPart):
    """Each place's own constant and cycles. Their coefficients are maps that never change.

    A place with many values thus keeps its own mean, and one with few or none leans on its neighbours.

    Attributes:
        variance: Of the places' constants.
        cycle_variance: Of the places' own cycles, all together.
        lengthscale: The range of the part of each map that near places share.
        nugget: The share of each map's variance that is a place's alone.
    """

    label = "each place"
    prefix = "place_"

    variance: float = parameter(0.0, Units.VARIANCE)
    cycle_variance: float = parameter(0.0, Units.VARIANCE)
    lengthscale: float = parameter(1.0, Units.DISTANCE)
    nugget: float = parameter(0.0)

    @property
    def shape(self) -> LocalField:
        """A field of variance one with the maps' correlation."""
        nugget = max(self.nugget, _LEAST_NUGGET)
        return LocalField(variance=1.0, lengthscale=self.lengthscale, smoothness=_PLACE_SMOOTHNESS, nugget=nugget)

    def free_parameters(self, form: MeanForm) -> list[FreeParameter]:
        """The parameters that the fit searches for."""
        free: list[FreeParameter] = [
            Variance("place_variance"),
            PLACE_LENGTHSCALE,
            Share("place_nugget"),
        ]
        if any(cycle.own_share for cycle in form.cycles):
            free.append(Variance("place_cycle_variance"))
        return free

    def basis(self, form: MeanForm, clock: Clock) -> np.ndarray:
        """`(T, K)`: what each of `K` maps of variance one is multiplied by. `K` is 0 without cell means."""
        constant = np.full((len(clock.time), 1), self.variance**0.5)
        basis = np.concatenate([constant, self.cycle_variance**0.5 * form.own_waves(clock)], axis=1)
        sizes = [self.variance] + [self.cycle_variance] * (basis.shape[1] - 1)
        return basis[:, np.multiply(sizes, form.cell_means) > 0]

    def correlation(self, pairs: ValuePairs) -> Tensor:
        """The correlation of a map between pairs of values. It is cached."""
        return pairs.cached(("correlation", self.shape), functools.partial(self.shape.correlation, pairs))

    def covariance(self, pairs: ValuePairs) -> Tensor:
        """The covariance that the terms give to pairs of values."""
        correlation = self.correlation(pairs)
        covariance = correlation * self.variance
        if self.cycle_variance:
            covariance.addcmul_(correlation, pairs.wave_products(), value=self.cycle_variance)
        return covariance
