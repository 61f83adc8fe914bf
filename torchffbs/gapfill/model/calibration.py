"""The correction that makes the intervals as wide as the errors of the validation call for."""

from dataclasses import dataclass

import numpy as np

from torchffbs.gapfill.model.family import Prediction
from torchffbs.gapfill.model.parameters import ModelPart, Units, parameter

_FADED = 20.0  # times the largest variance that was tested; from here on, nothing is narrowed


@dataclass(frozen=True)
class Calibration(ModelPart):
    """A factor on the posterior's errors. It leaves the posterior mean on the model's scale as it is.

    Attributes:
        roughness: From 0 to 1: the power of the local roughness that multiplies variances. See `roughness.py`.
        spread: A factor on the field's standard deviation.
        narrowed_up_to: The largest variance at which a spread below one was tested. Larger ones, as of a forecast, are
            narrowed ever less. With 0, the spread holds everywhere.
    """

    label = "calibration"

    roughness: float = parameter(0.0, Units.POWER_OF_LOCAL_ERROR)
    spread: float = parameter(1.0, Units.FACTOR_ON_SD)
    narrowed_up_to: float = parameter(0.0, Units.VARIANCE)

    def apply(self, prediction: Prediction, local_roughness: np.ndarray, with_noise: bool) -> Prediction:
        """The calibrated prediction. `with_noise` says whether the noise too follows the local roughness."""
        variance = prediction.variance * self.error_factor(prediction.variance, local_roughness) ** 2
        noise = prediction.noise * local_roughness**self.roughness if with_noise else prediction.noise
        return prediction._replace(variance=variance, noise=noise)

    def error_factor(self, variance: np.ndarray, local_roughness: np.ndarray) -> np.ndarray:
        """What a draw's departure from the mean is multiplied by, where its uncalibrated variance is this."""
        power = np.ones(())
        if self.narrowed_up_to:
            power = 1 - np.log(np.clip(variance / self.narrowed_up_to, 1, _FADED)) / np.log(_FADED)
        return self.spread**power * np.sqrt(local_roughness**self.roughness)
