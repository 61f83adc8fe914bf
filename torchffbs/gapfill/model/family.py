"""A family links the model's Gaussian field to the data's own units: a transform, or a distribution of counts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.parameters import ModelPart, Units

LARGEST_LOG = 80.0  # keeps a value finite in float32
_QUANTILES = {"median": 0.5, "lower": 0.05, "upper": 0.95}
_NODES = np.linspace(-7, 7, 71)  # in sds, for a mean; evenly spaced, since a bound puts a kink in the integrand


class Evidence(NamedTuple):
    """What each value says on the model's scale. The arrays have one shape.

    Attributes:
        value: The value on that scale, or a rough guess at it if it is not exact; NaN in gaps.
        is_exact: Whether the value is the field plus Gaussian noise, and so neither censored nor a count.
        precision: The precision of that noise, relative to the others'.
        outcome: What was seen of a value that is not exact: the limit that it is censored at, or the count.
        context: What else its probability depends on: the side of the limit, as -1 or 1, or the count's exposure.
    """

    value: np.ndarray
    is_exact: np.ndarray
    precision: np.ndarray
    outcome: np.ndarray
    context: np.ndarray

    @property
    def is_seen(self) -> np.ndarray:
        """Where there is a value that says anything. A count of no exposure does not."""
        return ~np.isnan(self.value)

    def at(self, where: np.ndarray | slice | tuple[np.ndarray, ...]) -> "Evidence":
        """The evidence of some entries."""
        return Evidence._make(array[where] for array in self)


class Tilted(NamedTuple):
    """A Gaussian prior times the likelihood of a value that is not exact: its log-integral, mean and variance."""

    log_probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Prediction(NamedTuple):
    """A Gaussian for the field at each of some entries, on the model's scale. The arrays broadcast to the mean's shape.

    Attributes:
        mean: The mean of the field.
        variance: The variance of the field.
        noise: The variance that a new measurement would add.
        exposure: The exposure of a new count.
    """

    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    exposure: np.ndarray

    def at(self, where: np.ndarray | slice | tuple[np.ndarray, ...]) -> "Prediction":
        """The prediction of some entries."""
        return Prediction._make(np.broadcast_to(array, self.mean.shape)[where] for array in self)


@dataclass(frozen=True)
class Family(ModelPart, ABC):
    """How a measurement depends on the field.

    Attributes:
        dispersion: The negative binomial's: a count of mean `m` has the variance `m + m^2 / dispersion`. Else 0.
    """

    label = "family"

    dispersion: float = field(default=0.0, metadata={"units": Units.NONE}, kw_only=True)

    @property
    @abstractmethod
    def transform(self) -> str:
        """The name of the transform or the link, as the key `transform` gives it."""

    @property
    @abstractmethod
    def likelihood(self) -> str:
        """The name of the distribution, as the key `likelihood` gives it."""

    @property
    def is_identity(self) -> bool:
        """Whether the model's scale is the data's own, without bounds."""
        return False

    @property
    def has_noise(self) -> bool:
        """Whether a measurement adds Gaussian noise to the field. A count does not."""
        return self.likelihood == "gaussian"

    @property
    def has_dispersion(self) -> bool:
        """Whether `dispersion` is a parameter to fit."""
        return self.likelihood == "negative_binomial"

    @property
    def attributes(self) -> dict[str, object]:
        """What a stored file records of the family, besides its parameters."""
        return {"likelihood": self.likelihood, "transform": self.transform}

    @abstractmethod
    def evidence(self, record: Record) -> Evidence:
        """What each value of a record says on the model's scale."""

    @abstractmethod
    def tilted(self, outcome: np.ndarray, context: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Tilted:
        """The posterior of values that are not exact, under Gaussian priors. `Evidence` gives the first two arrays."""

    @abstractmethod
    def noise_on_scale(self, variance: float) -> float:
        """The noise variance on the model's scale that amounts, on average, to this one in the data's units."""

    @abstractmethod
    def noise_in_units(self, record: Record, prediction: Prediction) -> float:
        """The mean variance that measuring adds, in the data's units, for each value's prediction of precision one."""

    @abstractmethod
    def to_units(self, x: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """Values `x` of the field, in the data's units."""

    @abstractmethod
    def quantile(self, prediction: Prediction, level: float) -> np.ndarray:
        """A quantile of a new measurement, in the data's units."""

    @abstractmethod
    def ensemble(self, prediction: Prediction, size: int) -> np.ndarray:
        """`(size, m)` equally likely new measurements, for `(m,)` predictions. They are the same at each call."""

    def moments(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the field, in the data's units."""
        sd = np.sqrt(prediction.variance)
        if self.is_identity:
            return prediction.mean, sd
        # Sums about the median lose fewer digits than sums about zero.
        median = self.to_units(prediction.mean, prediction.exposure)
        weights = np.exp(-(_NODES**2) / 2)
        shift = np.zeros(median.shape)
        square = np.zeros(median.shape)
        for node, weight in zip(_NODES, weights / weights.sum(), strict=True):
            change = self.to_units(prediction.mean + node * sd, prediction.exposure) - median
            shift += weight * change
            square += weight * change**2
        return median + shift, np.sqrt(np.maximum(square - shift**2, 0))

    def summaries(self, prediction: Prediction, dtype: np.dtype) -> dict[str, np.ndarray]:
        """The `mean` and `sd` of the field, and the `median`, `lower` and `upper` quantiles of a new measurement."""
        mean, sd = self.moments(prediction)
        summaries = {"mean": mean.astype(dtype), "sd": sd.astype(dtype)}
        for name, level in _QUANTILES.items():
            summaries[name] = self.quantile(prediction, level).astype(dtype)
        return summaries


def noise_in_units(family: Family, record: Record, prediction: Prediction) -> float:
    """The mean variance that the reference instrument adds, in the data's units, from `(T, n)` predictions."""
    on_rows = Prediction._make(record.on_rows(array) if array.ndim == 2 else array for array in prediction)
    return family.noise_in_units(record, on_rows)


def midpoints(count: int) -> np.ndarray:
    """The centres of so many equal shares of probability."""
    return (np.arange(count) + 0.5) / count
