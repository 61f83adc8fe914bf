"""The correction that makes the intervals as wide as the errors of the validation call for."""

from dataclasses import dataclass

import numpy as np

from torchffbs.gapfill.model.family import Prediction
from torchffbs.gapfill.model.parameters import ModelPart, Units, parameter


@dataclass(frozen=True)
class Calibration(ModelPart):
    """A factor on the posterior's errors. It leaves the posterior mean on the model's scale as it is.

    Attributes:
        roughness: From 0 to 1: the power of the local roughness that multiplies variances. See `roughness.py`.
        spread: A factor on the field's standard deviation everywhere.
    """

    label = "calibration"

    roughness: float = parameter(0.0, Units.POWER_OF_LOCAL_ERROR)
    spread: float = parameter(1.0, Units.FACTOR_ON_SD)

    def apply(self, prediction: Prediction, local_roughness: np.ndarray, with_noise: bool) -> Prediction:
        """The calibrated prediction. `with_noise` says whether the noise too follows the local roughness."""
        local_factor = local_roughness**self.roughness
        variance = prediction.variance * self.spread**2 * local_factor
        noise = prediction.noise * local_factor if with_noise else prediction.noise
        return prediction._replace(variance=variance, noise=noise)

    def error_factor(self, local_roughness: np.ndarray) -> np.ndarray:
        """What a draw's departure from the mean is multiplied by, to have the calibrated variance."""
        return self.spread * np.sqrt(local_roughness**self.roughness)
