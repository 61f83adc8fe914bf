"""Station records whose mean has known terms, and the ideal answer for them, by a dense solve."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from gappy_fields import PLAIN, correlation, simulated

# Weather of variance one, at stations in a square of 100 km.
WEATHER = PLAIN | {
    "lengthscale": 80.0,
    "persistence": 0.6,
    "innovation_variance": 0.64,
    "initial_variance": 1.0,
    "noise_variance": 0.09,
}


class Stations(NamedTuple):
    """`(T, n)` `weather` and `noise` at `(n, 2)` `points`, with the `times`, and their `days` since the first."""

    points: np.ndarray
    times: pd.DatetimeIndex
    days: np.ndarray
    weather: np.ndarray
    noise: np.ndarray
    rng: np.random.Generator

    def offsets(self, sd, nugget=0.5):
        """`(n,)`: a map that never changes."""
        shared = (1 - nugget) * correlation(self.points, 40.0, 1.5) + nugget * np.eye(len(self.points))
        return sd * np.linalg.cholesky(shared) @ self.rng.normal(size=len(self.points))

    def wave(self, period, phase=0.0):
        """`(T, 1)`, or `(T, n)` with a phase for each station."""
        return np.cos(2 * np.pi * self.days[:, None] / period - phase)

    def array(self, values):
        places = {name: ("station", axis, {"units": "km"}) for name, axis in zip("xy", self.points.T, strict=True)}
        values = np.array(np.broadcast_to(values, self.weather.shape))
        return xr.DataArray(values, {"time": self.times, **places}, ("time", "station"), "v")

    def measured(self, mean):
        return self.array(mean + self.weather + self.noise)


def stations(count, steps, freq="D", seed=0, weather=WEATHER):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (count, 2))
    times = pd.date_range("2011-03-01", periods=steps, freq=freq)
    days = ((times - times[0]) / pd.Timedelta("1D")).to_numpy()
    noise = weather["noise_variance"] ** 0.5 * rng.normal(size=(steps, count))
    return Stations(points, times, days, simulated(points, steps, weather, rng), noise, rng)


def standard_errors(result, truth, where):
    """The errors of the field's mean, in its own sds."""
    return ((result.v_mean.values - truth) / result.v_sd.values)[where]


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))
