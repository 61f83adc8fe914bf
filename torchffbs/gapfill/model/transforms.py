"""Measurements that are Gaussian after a transform, and censored at their bounds."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.bounds import Bounds
from torchffbs.gapfill.model.family import LARGEST_LOG, Evidence, Family, Prediction, Tilted, midpoints
from torchffbs.gapfill.model.parameters import Row, Units

TRANSFORMS = ("auto", "none", "log", "sqrt", "logit")
_LEAST_ERFCX_ARGUMENT = -25  # below it, that function overflows
_LEAST_VARIANCE_LEFT = 1e-6  # of a censored value's prior; far in the tail, rounding could leave less than none


@dataclass(frozen=True)
class Transform(Family):
    """A value is the inverse transform of the field plus noise, cut off at the bounds.

    Attributes:
        name: `none`, `log`, `sqrt` or `logit`.
        lower: The least possible value, or minus infinity. A root or a logarithm is of the distance from it.
        upper: The greatest possible value, or infinity.
        offset: Added to the distance from a bound before its logarithm is taken.
        noise_ratio: The noise variance on the model's scale over that in the data's units, on average over a record.
        given_bounds: Those that the user gave, if any. They hold for all data, whereas new values may refute a guess.
    """

    name: str = "none"
    lower: float = -math.inf
    upper: float = math.inf
    offset: float = 0.0
    noise_ratio: float = field(default=1.0, compare=False)  # it is found anew for each record, and is not stored
    given_bounds: Bounds | None = None

    @property
    def transform(self) -> str:
        return self.name

    @property
    def likelihood(self) -> str:
        return "gaussian"

    @property
    def is_identity(self) -> bool:
        return self.name == "none" and self.bounds == Bounds()

    @property
    def bounds(self) -> Bounds:
        """Both bounds, whether given or guessed."""
        return Bounds(self.lower, self.upper)

    @property
    def assumed_bounds(self) -> Bounds:
        """The bounds that the user did not give."""
        given = self.given_bounds or Bounds()
        lower = -math.inf if given.has_lower else self.lower
        upper = math.inf if given.has_upper else self.upper
        return Bounds(lower, upper)

    @property
    def attributes(self) -> dict[str, object]:
        attributes = super().attributes | {row.name: row.value for row in self.rows()}
        if self.given_bounds is not None:
            attributes["given_bounds"] = str(self.given_bounds)
        return attributes

    def rows(self) -> list[Row]:
        bounds = {"lower_bound": self.lower, "upper_bound": self.upper}
        rows = [Row(name, bound, Units.DATA) for name, bound in bounds.items() if math.isfinite(bound)]
        if self.offset:
            rows.append(Row("transform_offset", self.offset, Units.DATA))
        return rows

    def _within_bounds(self, y: np.ndarray) -> np.ndarray:
        return y if self.is_identity else np.clip(y, self.lower, self.upper)

    def to_scale(self, y: np.ndarray) -> np.ndarray:
        """Values in the data's units, on the model's scale."""
        y = self._within_bounds(y)
        if self.name == "log":
            return np.log(y - self.lower + self.offset)
        if self.name == "logit":
            return np.log((y - self.lower + self.offset) / (self.upper - y + self.offset))
        if self.name == "sqrt":
            return np.sqrt(y - self.lower)
        return y

    def slope(self, y: np.ndarray) -> np.ndarray:
        """The derivative of the transform, which the offset keeps finite at a bound."""
        y = self._within_bounds(y)
        if self.name == "log":
            return 1 / (y - self.lower + self.offset)
        if self.name == "logit":
            return 1 / (y - self.lower + self.offset) + 1 / (self.upper - y + self.offset)
        if self.name == "sqrt":
            return 0.5 / np.sqrt(y - self.lower + self.offset)
        return np.ones_like(y)

    def to_units(self, x: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
        if self.name == "log":
            x = self.lower + np.exp(np.minimum(x, LARGEST_LOG)) - self.offset
        elif self.name == "logit":
            span = self.upper - self.lower + 2 * self.offset
            x = self.lower + span * special.expit(x) - self.offset
        elif self.name == "sqrt":
            x = self.lower + np.maximum(x, 0) ** 2
        return self._within_bounds(x)

    def evidence(self, record: Record) -> Evidence:
        """A value is censored if it lies at a bound, or below a detection limit."""
        is_undetected = ~np.isnan(record.below) & record.has_value
        side = self.bounds.side(record.values)
        side[is_undetected] = -1

        value = limit = self.to_scale(record.values)
        if is_undetected.any():
            limit = self.to_scale(np.where(is_undetected, record.below, record.values))

        precision = record.precision
        if record.states_errors and self.name != "none":
            # A stated error is in the data's units, and the transform stretches it by its slope.
            precision = precision * np.nan_to_num(self.noise_ratio / self.slope(record.values) ** 2, nan=1.0)
        return Evidence(value=value, is_exact=side == 0, precision=precision, outcome=limit, context=side)

    def tilted(self, outcome: np.ndarray, context: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Tilted:
        """The moments of a truncated normal distribution."""
        limit, side = outcome, context
        sd = np.sqrt(variance)
        z = side * (mean - limit) / sd
        inverse_mills = math.sqrt(2 / math.pi) / special.erfcx(np.maximum(-z / math.sqrt(2), _LEAST_ERFCX_ARGUMENT))
        share_left = np.maximum(1 - inverse_mills * (inverse_mills + z), _LEAST_VARIANCE_LEFT)
        return Tilted(special.log_ndtr(z), mean=mean + side * sd * inverse_mills, variance=variance * share_left)

    def noise_on_scale(self, variance: float) -> float:
        return variance * self.noise_ratio

    def noise_in_units(self, record: Record, prediction: Prediction) -> float:
        if prediction.noise.size == 1:
            return float(prediction.noise.item() / self.noise_ratio)
        seen = record.has_value
        return float(np.mean(prediction.at(seen).noise / self.slope(record.values[seen]) ** 2))

    def quantile(self, prediction: Prediction, level: float | np.ndarray) -> np.ndarray:
        sd = np.sqrt(prediction.variance + prediction.noise)
        return self.to_units(prediction.mean + special.ndtri(level) * sd)

    def ensemble(self, prediction: Prediction, size: int) -> np.ndarray:
        return self.quantile(prediction, midpoints(size)[:, None])
