"""An angle, such as a wind direction, is modelled as two variables: its sine and its cosine.

Together they are a point in the plane. The direction of their posterior mean is the angle's estimate. The shorter that
mean is beside its error, the less the direction is known.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy import special

from torchffbs.files.values.circle import Circle
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model.family import Prediction

_NORMAL_QUANTILE = float(special.ndtri(0.95))
_WIDEST_SD = 4.0  # radians; a wrapped normal distribution with this sd is as good as uniform
_MOST_STRETCH = 2**0.5  # of a draw's error. It is reached where that error has no direction that it prefers.


def sine_and_cosine(record: Record, circle: Circle) -> list[Record]:
    """The records of an angle's two variables. Each gets half of any variance that is known of the angle."""
    in_radians = 2 * np.pi / circle.turn
    share = in_radians**2 / 2
    stated = record.stated_variance and share * record.stated_variance
    no_limits = np.broadcast_to(np.nan, record.values.shape)
    record = replace(record, scatter=share * record.scatter, stated_variance=stated, below=no_limits)
    return [replace(record, values=wave(in_radians * record.values)) for wave in (np.sin, np.cos)]


def direction(sine: np.ndarray, cosine: np.ndarray, circle: Circle) -> np.ndarray:
    """The angle of each point, within the circle's one turn."""
    return circle.wrap(np.arctan2(sine, cosine) * (circle.turn / (2 * np.pi)))


def circular_sd(sine: Prediction, cosine: Prediction, circle: Circle, *, with_noise: bool) -> np.ndarray:
    """The sd of the wrapped normal distribution of the direction of the field, or of a new measurement.

    A point on the unit circle with the mean `m` has the total variance `v = 1 - |m|^2`, and `|m| = exp(-sd^2 / 2)`. So
    `sd^2 = log(1 + v / |m|^2)`, which also serves where the two Gaussians do not quite keep to the circle.
    """
    variance = sine.variance + cosine.variance
    if with_noise:
        variance = variance + sine.noise + cosine.noise
    squared_length = np.maximum(sine.mean**2 + cosine.mean**2, variance * np.exp(-(_WIDEST_SD**2)))
    return np.sqrt(np.log1p(variance / squared_length)) * (circle.turn / (2 * np.pi))


def half_width(sd: np.ndarray, circle: Circle) -> np.ndarray:
    """Half the length of the central 90% interval of a wrapped normal distribution. It is under half a turn."""
    in_radians = 2 * np.pi / circle.turn
    return np.interp(sd * in_radians, *_half_widths()) / in_radians


@functools.cache
def _half_widths() -> tuple[np.ndarray, np.ndarray]:
    """Some sds, and their half-widths, in radians. Below the second sd, wrapping makes no difference."""
    sds = np.linspace(0.5, _WIDEST_SD, 71)
    widths = np.linspace(0, np.pi, 721)
    turns = 2 * np.pi * np.arange(-4, 5)[:, None]
    half_widths = []
    for sd in sds:
        cover = (special.ndtr((turns + widths) / sd) - special.ndtr((turns - widths) / sd)).sum(axis=0)
        half_widths.append(np.interp(0.9, cover, widths))
    return np.append(0, sds), np.append(0, half_widths)


def as_gaussian(sine: Prediction, cosine: Prediction, circle: Circle) -> Prediction:
    """A Gaussian for a new measurement of the angle that has its direction and its 90% interval, for scoring."""
    sd = half_width(circular_sd(sine, cosine, circle, with_noise=True), circle) / _NORMAL_QUANTILE
    return Prediction(direction(sine.mean, cosine.mean, circle), sd**2, noise=np.zeros(()), exposure=np.ones(()))


def stretch_of_errors(sine: Prediction, cosine: Prediction, correlation: float) -> np.ndarray:
    """What the errors of draws of the point are multiplied by, so that their directions have the `circular_sd`.

    A true point errs along the circle alone. The two Gaussians, whose errors have about this `correlation`, spend some
    of their variance across it, where it turns no direction.
    """
    angle = np.arctan2(sine.mean, cosine.mean)
    of_sine = np.cos(angle) * np.sqrt(sine.variance)
    of_cosine = -np.sin(angle) * np.sqrt(cosine.variance)
    along_the_circle = of_sine**2 + of_cosine**2 + 2 * correlation * of_sine * of_cosine
    total = sine.variance + cosine.variance
    return np.sqrt(total / np.maximum(along_the_circle, total / _MOST_STRETCH**2))
