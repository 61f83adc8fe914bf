"""What the main job needs to know of the step from its Gaussian model to the data's own units."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from torchffbs.analysis.parameters import Parameters
from torchffbs.analysis.record import Record

LARGEST_LOG = 80.0  # keeps a value finite in float32
_QUANTILES = {"median": 0.5, "lower": 0.05, "upper": 0.95}
_NODES = np.linspace(-7, 7, 71)  # evenly spaced, since a bound puts a kink in the integrand


class Evidence(NamedTuple):
    """What each value says on the model's scale. The arrays have one shape.

    Attributes:
        start: The value on that scale, or a rough guess if it is not exact; NaN in gaps.
        is_exact: Whether the value is the field plus Gaussian noise, and so not censored or a count.
        precision: Of that noise, relative to the others'.
        first: What `Scale.tilted` needs of a value that is not exact.
        second: The same.
    """

    start: np.ndarray
    is_exact: np.ndarray
    precision: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Prediction(NamedTuple):
    """Independent Gaussians on the model's scale, and what a measurement of each would add. The arrays broadcast."""

    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    exposure: np.ndarray

    def at(self, where: np.ndarray | slice) -> "Prediction":
        """Some entries."""
        return Prediction._make(np.broadcast_to(array, self.mean.shape)[where] for array in self)


class Scale(ABC):
    """A transform of measurements, or a likelihood for counts.

    Attributes:
        transform: As the key of that name.
        likelihood: The same.
        noise_ratio: The model's noise variance over that in the data's units, on average.
    """

    transform: str
    likelihood: str
    noise_ratio: float

    @property
    def is_plain(self) -> bool:
        """Whether the model's scale is the data's own, without bounds."""
        return False

    @property
    def has_noise(self) -> bool:
        """Whether the model adds Gaussian noise to the field."""
        return self.likelihood == "gaussian"

    @property
    def attributes(self) -> dict[str, object]:
        """What a result records of it."""
        return {"likelihood": self.likelihood, "transform": self.transform}

    @abstractmethod
    def evidence(self, record: Record) -> Evidence:
        """Of a record's values."""

    @abstractmethod
    def tilted(
        self, first: np.ndarray, second: np.ndarray, mean: np.ndarray, variance: np.ndarray, parameters: Parameters
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-probability of inexact values under Gaussian priors, and the posteriors' means and variances."""

    @abstractmethod
    def noise_in_units(self, record: Record, prediction: Prediction, parameters: Parameters) -> float:
        """The mean variance that measuring adds, in the data's units, for `(T, n)` predictions of precision one."""

    @abstractmethod
    def to_units(self, x: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The field in the data's units."""

    @abstractmethod
    def quantile(self, prediction: Prediction, level: float, parameters: Parameters) -> np.ndarray:
        """Of a new measurement."""

    @abstractmethod
    def ensemble(self, prediction: Prediction, size: int, parameters: Parameters) -> np.ndarray:
        """`(size, m)` equally likely new measurements, for `(m,)` predictions. They are the same at each call."""

    def moments(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the field, in the data's units."""
        sd = np.sqrt(prediction.variance)
        if self.is_plain:
            return prediction.mean, sd
        centre, weights = self.to_units(prediction.mean, prediction.exposure), np.exp(-(_NODES**2) / 2)
        shift, square = np.zeros((2, *centre.shape))
        for node, weight in zip(_NODES, weights / weights.sum(), strict=True):
            change = self.to_units(prediction.mean + node * sd, prediction.exposure) - centre
            shift += weight * change
            square += weight * change**2
        return centre + shift, np.sqrt(np.maximum(square - shift**2, 0))

    def summaries(self, prediction: Prediction, parameters: Parameters) -> dict[str, np.ndarray]:
        """The `mean` and `sd` of the field, and the `median`, `lower` and `upper` quantiles of a new measurement."""
        found = dict(zip(("mean", "sd"), self.moments(prediction), strict=True))
        return found | {name: self.quantile(prediction, level, parameters) for name, level in _QUANTILES.items()}


def midpoints(count: int) -> np.ndarray:
    """The centres of so many equal shares of probability."""
    return (np.arange(count) + 0.5) / count
