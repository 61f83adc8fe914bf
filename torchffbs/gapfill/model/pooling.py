"""The readings of several instruments at one step and place, as one value.

Their mean, weighted by their precisions, says all that they say of the field. Their differences from that mean do not
depend on the field, and speak of the offsets alone. So nothing is lost, although the solver has one value for a state.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Pooled:
    """The values of `L` instruments at `T` steps and `n` places.

    Attributes:
        values: `(T, n)`: the weighted mean of the readings. It is finite in the gaps too.
        noise: `(T, n)`: its variance about the field, which is infinite in the gaps.
        readings: `(T, L, n)`, finite in the gaps too.
        reading_noise: `(T, L, n)`: their variances.
    """

    values: np.ndarray
    noise: np.ndarray
    readings: np.ndarray
    reading_noise: np.ndarray

    @classmethod
    def of(cls, readings: np.ndarray, noise: np.ndarray) -> "Pooled":
        """Pool finite `(T, L, n)` readings with these variances."""
        if readings.shape[1] == 1:
            return cls(readings[:, 0], noise[:, 0], readings, noise)
        with np.errstate(divide="ignore"):
            pooled_noise = 1 / (1 / noise).sum(axis=1)
        values = (_shares(pooled_noise, noise) * readings).sum(axis=1)
        return cls(values, pooled_noise, readings, noise)

    def at(self, places: np.ndarray) -> "Pooled":
        """The values at some places."""
        return Pooled.of(self.readings[..., places], self.reading_noise[..., places])

    def offsets_in_values(self, offsets: np.ndarray) -> np.ndarray:
        """`(T, n, s)`: what `(I, s)` offsets add to the values. Instruments beyond the first `L` have no readings."""
        shares = _shares(self.noise, self.reading_noise)
        return np.tensordot(shares, offsets[: shares.shape[1]], axes=(1, 0))

    def project(self, values: np.ndarray, instruments: int) -> np.ndarray:
        """`(instruments, s)`: the inner products of `(T, n, s)` values with what each offset adds to them."""
        products = np.tensordot(_shares(self.noise, self.reading_noise), values, axes=((0, 2), (0, 1)))
        return np.pad(products, [(0, instruments - len(products)), (0, 0)])

    def products_of_differences(self, root: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """The `NormalEquations` of the differences between instruments, for the offsets `centre + root @ x`."""
        count = self.readings.shape[1]
        is_shared = np.isfinite(self.reading_noise).sum(axis=1) > 1
        precisions = 1 / self.reading_noise.swapaxes(1, 2)[is_shared]
        readings = self.readings.swapaxes(1, 2)[is_shared] - centre[:count]
        shares = precisions / precisions.sum(axis=1, keepdims=True)
        differences = readings - (shares * readings).sum(axis=1, keepdims=True)

        information = root[:count].T @ (np.diag(precisions.sum(axis=0)) - precisions.T @ shares) @ root[:count]
        score = root[:count].T @ (precisions * differences).sum(axis=0)
        return np.block([[information, score[:, None]], [score, np.sum(precisions * differences**2)]])

    @property
    def log_density_of_equal_readings(self) -> float:
        """What differences of zero would add to the log-likelihood of the pooled values, less a constant."""
        if self.readings.shape[1] == 1:
            return 0.0
        of_pooled, of_readings = (np.log(noise[np.isfinite(noise)]).sum() for noise in (self.noise, self.reading_noise))
        return float(of_pooled - of_readings) / 2


def _shares(pooled_noise: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """`(T, L, n)`: each reading's weight in its pooled value, or 0 in a gap."""
    return np.nan_to_num(pooled_noise, posinf=0)[:, None] / noise
