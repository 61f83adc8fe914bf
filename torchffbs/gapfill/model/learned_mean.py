"""What a fit learned of the mean. A stored model keeps it, and starts from it on data from other times."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.model.design import Design

_SAME_PLACE = 1e-3  # of the distance to the next place; coordinates that were rounded differently lie within it
_NEAR_PLACES = 8  # enough to surround a place
_LEAST_FREEDOM = 5.0  # of a slope's error; with fewer degrees, its variance would say little of its intervals
_SAME_TIME = 1e-9  # relative; it allows for rounding


class Coefficient(NamedTuple):
    """A coefficient of the mean on the model's scale, and its standard error."""

    estimate: float
    standard_error: float


@dataclass(frozen=True, eq=False)
class LearnedPlaces:
    """What is known of each of `n` places that had data.

    Attributes:
        locations: `(n, d)`.
        maps: `(K, n)`: the estimates of their own terms.
        map_variance: `(K, n)`: the variance of those, if the shared coefficients were known.
        own_variances: `(2, n)`: the factors of `OwnVariances`.
    """

    locations: np.ndarray
    maps: np.ndarray
    map_variance: np.ndarray
    own_variances: np.ndarray

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.locations)

    def find(self, locations: np.ndarray) -> np.ndarray:
        """For each of some `(m, d)` locations, the number of the same place among these, or -1."""
        if not len(self.locations):
            return np.full(len(locations), -1)
        distances, nearest = self._tree.query(locations, k=[1, 2])
        to_the_next = np.where(np.isfinite(distances[:, 1]), distances[:, 1], 1.0)
        return np.where(distances[:, 0] <= _SAME_PLACE * to_the_next, nearest[:, 0], -1)

    def own_variances_at(self, locations: np.ndarray) -> np.ndarray:
        """The `(2, m)` factors at some locations. A new station is like the usual one."""
        return np.column_stack([self.own_variances, np.ones(2)])[:, self.find(locations)]

    def near(self, locations: np.ndarray) -> "LearnedPlaces":
        """Those of the places that are among the few nearest to any of some `(m, d)` locations."""
        _, nearest = self._tree.query(locations, k=min(_NEAR_PLACES, len(self.locations)))
        kept = np.unique(nearest)
        return LearnedPlaces(
            self.locations[kept], self.maps[:, kept], self.map_variance[:, kept], self.own_variances[:, kept]
        )

    def with_others_of(self, earlier: "LearnedPlaces") -> "LearnedPlaces":
        """These places, and those of an earlier fit that are not among them."""
        others = self.find(earlier.locations) < 0
        return LearnedPlaces(
            locations=np.concatenate([self.locations, earlier.locations[others]]),
            maps=np.concatenate([self.maps, earlier.maps[:, others]], axis=1),
            map_variance=np.concatenate([self.map_variance, earlier.map_variance[:, others]], axis=1),
            own_variances=np.concatenate([self.own_variances, earlier.own_variances[:, others]], axis=1),
        )


@dataclass(frozen=True, eq=False)
class LearnedMean:
    """The posterior of a mean, in a form that is small enough to keep.

    A station's whole mean is known far better than how it splits into a shared constant and the station's own. So each
    of the two parts keeps only the error that it would have if the other were known.

    Attributes:
        design: The shared columns.
        period: `(2,)`: the times of the first and the last values that it was learned from.
        step: The length of a step of those data, in the same units, or 0 if they had only one.
        independent_steps: How many independent steps those data are worth.
        coefficients: `(p,)`: the estimates for the design.
        covariance: `(p, p)`: their covariance, if the places' own terms were known.
        further_covariance: `(p, p)`: what not knowing those terms adds. It counts only in standard errors.
        level: `(2,)`: the wandering level at the two ends of the period.
        places: The places' own terms and variances.
    """

    design: Design
    period: np.ndarray
    step: float
    independent_steps: float
    coefficients: np.ndarray
    covariance: np.ndarray
    further_covariance: np.ndarray
    level: np.ndarray
    places: LearnedPlaces

    def after(self, earlier: "LearnedMean") -> "LearnedMean":
        """This mean, which started from an earlier one, with what only that one knew."""
        is_later = self.period[0] > earlier.period[1]
        return replace(
            self,
            period=np.array([min(self.period[0], earlier.period[0]), max(self.period[1], earlier.period[1])]),
            step=self.step or earlier.step,
            independent_steps=self.independent_steps + earlier.independent_steps,
            further_covariance=self.further_covariance + earlier.further_covariance,
            level=np.where([is_later, not is_later], earlier.level - earlier.level[int(is_later)], self.level),
            places=self.places.with_others_of(earlier.places),
        )

    @property
    def terms(self) -> dict[str, Coefficient]:
        """The constant, any slope and each cycle's amplitude, by the names that the printed table gives them."""
        form = self.design.form
        terms = {"constant": self._coefficient(0)}
        if form.slope_prior_sd:
            terms["slope"] = self._slope()
        for number, cycle in enumerate(form.cycles):
            terms[f"amplitude_{cycle.label}"] = self._amplitude(self.design.of_cycles.start + 2 * number)
        return terms

    @property
    def covariates(self) -> dict[str, Coefficient]:
        """The coefficient of each covariate, by its name."""
        first = self.design.of_covariates.start
        return {name: self._coefficient(column) for column, name in enumerate(self.design.covariate_centres, first)}

    def _coefficient(self, column: int) -> Coefficient:
        variance = (self.covariance + self.further_covariance)[column, column]
        return Coefficient(float(self.coefficients[column]), standard_error=float(np.sqrt(variance)))

    def _slope(self) -> Coefficient:
        """Its error rests on how long the weather lasts, which few steps leave unsure. So it is that of Student's t."""
        estimate, standard_error = self._coefficient(1)
        freedom = max(self.independent_steps - 2, _LEAST_FREEDOM)
        return Coefficient(estimate, standard_error * (freedom / (freedom - 2)) ** 0.5)

    def _amplitude(self, of_cosine: int) -> Coefficient:
        """Half the distance from a wave's trough to its crest. Its error is that along the wave's own phase."""
        pair = slice(of_cosine, of_cosine + 2)
        cosine, sine = self.coefficients[pair]
        phase = np.arctan2(sine, cosine)
        direction = np.array([np.cos(phase), np.sin(phase)])
        variance = direction @ (self.covariance + self.further_covariance)[pair, pair] @ direction
        return Coefficient(float(np.hypot(cosine, sine)), standard_error=float(np.sqrt(variance)))

    def is_apart_from(self, clock: Clock) -> bool:
        """Whether all steps of a record lie before the period, or all after it."""
        if clock.kind != self.design.form.clock_kind:
            return False
        first, last = self.period
        slack = _SAME_TIME * np.abs(self.period).max()
        return bool(clock.time[0] > last + slack or clock.time[-1] < first - slack)
