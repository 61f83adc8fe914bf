"""The columns of the mean that all places share, each with one coefficient: the matrix `X` of a regression."""

from dataclasses import dataclass

import numpy as np

from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.mean_form import MeanForm
from torchffbs.gapfill.model.surface import Surface


@dataclass(frozen=True)
class Design:
    """The `p` columns, in this order: the constant, any slope, each cycle's two waves, the surface, the covariates.

    Attributes:
        form: Which of them there are.
        origin: The time at which the slope's column is zero.
        surface: The terms in space, of which there may be none.
        covariate_centres: What is taken off each covariate, by name.
    """

    form: MeanForm
    origin: float
    surface: Surface
    covariate_centres: dict[str, float]

    @classmethod
    def centred_on(cls, record: Record, seen: np.ndarray, form: MeanForm) -> "Design":
        """The design whose constant is the mean at the middle of the `(T, n)` values that are `seen`."""
        return cls(
            form=form.for_clock(record.clock),
            origin=float(np.average(record.clock.for_slope, weights=seen.sum(axis=1))),
            surface=Surface.over(record.domain.locations[seen.any(axis=0)], degree=int(form.trend)),
            covariate_centres={name: float(covariate[seen].mean()) for name, covariate in record.covariates.items()},
        )

    @property
    def of_cycles(self) -> slice:
        """The columns of the cycles. That of any slope is the one before them."""
        first = 2 if self.form.slope_prior_sd else 1
        return slice(first, first + 2 * len(self.form.cycles))

    @property
    def of_surface(self) -> slice:
        """The columns of the surface."""
        return slice(self.of_cycles.stop, self.of_cycles.stop + len(self.surface.degrees))

    @property
    def of_covariates(self) -> slice:
        """The columns of the covariates."""
        return slice(self.of_surface.stop, self.of_surface.stop + len(self.covariate_centres))

    @property
    def size(self) -> int:
        """`p`."""
        return self.of_covariates.stop

    def in_time(self, clock: Clock) -> np.ndarray:
        """The columns that depend on the step alone, which come first, with a row for each step."""
        columns = [np.ones((len(clock.time), 1))]
        if self.form.slope_prior_sd:
            columns.append(clock.for_slope[:, None] - self.origin)
        return np.concatenate(columns + [cycle.waves(clock) for cycle in self.form.cycles], axis=1)
