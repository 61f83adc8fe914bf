"""The posterior of the sum of fields, on the model's scale."""

from collections.abc import Iterator

import numpy as np
import torch

from torchffbs.analysis.groups import ABSENT
from torchffbs.analysis.latent import Latent
from torchffbs.analysis.parameters import Parameters, components
from torchffbs.analysis.roughness import Profile, roughness
from torchffbs.analysis.scales import Prediction
from torchffbs.analysis.settings import Options
from torchffbs.geometry.hierarchy import Hierarchy
from torchffbs.inference.crossed_variance import crossed_variance
from torchffbs.inference.smoother import hvs, smoothed


class Solution:
    """Smooths the sites of some steps. If the record is a later part of another, `elapsed` steps came before it.

    Attributes:
        posterior: Of the departures from the mean. The sum of the fields comes first in its states.
        width: Of its hierarchy.
        mean: `(T, n)`.
    """

    def __init__(
        self,
        latent: Latent,
        parameters: Parameters,
        options: Options,
        low_memory: bool,
        steps: slice = slice(None),
        elapsed: int = 0,
    ) -> None:
        self._latent, self._parameters, self._steps = latent, parameters, steps
        domain, fields = latent.record.domain, components(parameters)
        self._n = n = len(domain.locations)
        value, extra = (array[steps] for array in latent.sites)
        y = np.full((len(value), len(fields) * n), np.nan, float if options.tolerance else options.numbers)
        np.copyto(y[:, :n], value - latent.mean[steps], where=extra < ABSENT, casting="same_kind")
        of_values = np.where(extra < ABSENT, extra + parameters["noise_variance"] / latent.evidence.precision[steps], 1)
        self._noise_sd = np.sqrt(of_values) * (extra < ABSENT)
        noise = np.pad(of_values, [(0, 0), (0, y.shape[1] - n)], constant_values=1)
        hierarchy = Hierarchy.build(domain.locations, options.tree_width(n, len(fields)), options.knots)
        self.width, self._is_exact = hierarchy.width, options.tolerance is not None
        iterates = self._is_exact and hierarchy.width < n  # a full pattern is exact as it is
        self.posterior = hvs(
            domain.model(parameters, noise, elapsed),
            torch.from_numpy(y).to(options.device),
            hierarchy,
            options.tolerance if iterates else None,
            neighbours=options.neighbours_for(domain.locations, fields[0].smoothness) if iterates else None,
            low_memory=low_memory,
        )
        self.mean = self.posterior.mean[:, :n].cpu().numpy() + latent.mean[steps]

    def field_variance(self, count: int, generator: torch.Generator) -> np.ndarray:
        """`(T, n)`, from so many draws."""
        if self._is_exact:
            variance = crossed_variance(self.posterior, count // 2, generator)
        else:
            variance = self.posterior.estimate_variance(count, generator)
        return variance[:, : self._n].cpu().numpy()

    def variance(self, count: int, generator: torch.Generator) -> np.ndarray:
        """The same, with the error of the model's mean."""
        return self.field_variance(count, generator) + self._latent.levels.error_variance(count, generator)[self._steps]

    def roughness(self, profile: Profile | None = None) -> np.ndarray:
        """`(T, n)`; see `roughness.py`."""
        latent, mean, errors = self._latent, np.array(self._latent.mean), self._latent.kept_errors
        mean[self._steps] = self.mean
        profile = profile or Profile.of(errors, latent.predicted)
        return roughness(latent.record.domain, errors, latent.predicted, mean, profile)[self._steps]

    def calibrated(self, variance: np.ndarray, profile: Profile | None = None) -> tuple[Prediction, np.ndarray]:
        """The prediction with the parameters' `spread` and `roughness`, and the factor that they put on errors."""
        found, record = self._parameters, self._latent.record
        local = self.roughness(profile) ** found["roughness"] if found["roughness"] else np.ones(())
        plain = Prediction(self.mean, variance, np.array(found["noise_variance"]), record.exposure)
        return widened(plain, found["spread"], local, not record.errors_are_stated), found["spread"] * np.sqrt(local)

    def effort(self) -> dict[str, float]:
        """How the exact posterior has been reached so far."""
        names = ("iterations", "residual", "neighbours") if self._is_exact else ()
        return {name: value for name in names if (value := getattr(self.posterior, name)) is not None}

    def errors_from(self, fields: np.ndarray, white: np.ndarray) -> np.ndarray:
        """The `(s, T, n)` posterior errors that these draws of the prior lead to.

        Args:
            fields: `(s, 1 + T, fields, n)`: each field's initial state and its innovations. They are overwritten.
            white: `(s, T, n)` standard normal numbers for the noise.
        """
        fields[:, :, 0] = fields.sum(2)
        drive = torch.from_numpy(fields).flatten(2)
        noise = torch.nn.functional.pad(torch.from_numpy(white * self._noise_sd), (0, drive.shape[2] - self._n))
        return smoothed(self.posterior, drive[:, 0], drive[:, 1:], noise)[..., : self._n].cpu().numpy()

    def errors(self, count: int, generator: torch.Generator) -> Iterator[np.ndarray]:
        """Joint draws less the mean, in chunks `(s, T, n)`."""
        for draws in self.posterior.sample_chunks(count, generator=generator):
            errors = draws[..., : self._n] - self.posterior.mean[:, : self._n]
            del draws  # before the next are made
            yield self._latent.levels.add_errors_(errors.cpu().numpy(), generator)


def widened(prediction: Prediction, spread: float, local: np.ndarray, with_noise: bool) -> Prediction:
    """With the field's sd times `spread`, and its variance, and perhaps the noise's, times a `local` factor."""
    noise = prediction.noise * local if with_noise else prediction.noise
    return prediction._replace(variance=prediction.variance * spread**2 * local, noise=noise)
