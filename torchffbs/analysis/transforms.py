"""Measurements that are Gaussian after a transform, and censored at their bounds."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from torchffbs.analysis.parameters import Parameters
from torchffbs.analysis.record import Record
from torchffbs.analysis.scales import LARGEST_LOG, Evidence, Prediction, Scale, midpoints
from torchffbs.errors import InputError

TRANSFORMS = ("auto", "none", "log", "sqrt", "logit")
_SIGNED_UNITS = re.compile(r"(°|deg(ree)?s?[ _]?)(c|f|celsius|fahrenheit)|celsius|fahrenheit", re.IGNORECASE)
_PERCENT = ("%", "percent", "pct")
_FAR_FROM_ZERO = 0.5  # of the largest value; if all are above it, zero is no bound that matters, and a log is a line
_OFFSET_LEVEL = 0.05  # the offset is this quantile of the other values' distances from the bounds
_ROUNDING = 1e-4  # of the largest value: packed data may lie so far beyond a bound


@dataclass(frozen=True)
class Transform(Scale):
    """A value is the inverse transform of the field plus noise, cut off at the bounds.

    Attributes:
        lower: Zero, or minus infinity.
        upper: 1, 100 or infinity.
        offset: Added to the distance from a bound before its logarithm is taken.
    """

    transform: str = "none"
    lower: float = -math.inf
    upper: float = math.inf
    offset: float = 0.0
    likelihood: str = "gaussian"
    noise_ratio: float = 1.0

    @property
    def is_plain(self) -> bool:
        return self.transform == "none" and self.lower == -math.inf

    @property
    def attributes(self) -> dict[str, object]:
        numbers = {"lower_bound": self.lower, "upper_bound": self.upper, "transform_offset": self.offset or math.inf}
        return super().attributes | {name: value for name, value in numbers.items() if math.isfinite(value)}

    def _within(self, y: np.ndarray) -> np.ndarray:
        return y if self.is_plain else np.clip(y, self.lower, self.upper)

    def _forward(self, y: np.ndarray) -> np.ndarray:
        y = self._within(y)
        if self.transform == "log":
            return np.log(y + self.offset)
        if self.transform == "logit":
            return np.log((y + self.offset) / (self.upper - y + self.offset))
        return np.sqrt(y) if self.transform == "sqrt" else y

    def slope(self, y: np.ndarray) -> np.ndarray:
        """The derivative of the transform, kept finite at a bound."""
        if self.transform == "none":
            return np.ones_like(y)
        y = self._within(y)
        if self.transform == "sqrt":
            return 0.5 / np.sqrt(y + self.offset)
        return 1 / (y + self.offset) + (1 / (self.upper - y + self.offset) if self.transform == "logit" else 0)

    def to_units(self, x: np.ndarray, exposure: np.ndarray | None = None) -> np.ndarray:
        if self.transform == "log":
            x = np.exp(np.minimum(x, LARGEST_LOG)) - self.offset
        elif self.transform == "logit":
            x = (self.upper + 2 * self.offset) * special.expit(x) - self.offset
        elif self.transform == "sqrt":
            x = np.maximum(x, 0) ** 2
        return self._within(x)

    def evidence(self, record: Record) -> Evidence:
        """`first` is the value or its limit, and `second` the side of it on which a censored one lies."""
        is_below = ~np.isnan(record.below) & ~np.isnan(record.values)
        side = (record.values >= self.upper).astype(np.int8) - (is_below | (record.values <= self.lower))
        start = self._forward(record.values)
        limits = self._forward(np.where(is_below, record.below, record.values)) if is_below.any() else start
        precision = record.precision
        if record.errors_are_stated and self.transform != "none":
            precision = precision * np.nan_to_num(self.noise_ratio / self.slope(record.values) ** 2, nan=1.0)
        return Evidence(start, side == 0, precision, limits, side)

    def tilted(
        self, first: np.ndarray, second: np.ndarray, mean: np.ndarray, variance: np.ndarray, parameters: Parameters
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sd = np.sqrt(variance)
        z = second * (mean - first) / sd
        hazard = math.sqrt(2 / math.pi) / special.erfcx(np.maximum(-z / math.sqrt(2), -25))
        return special.log_ndtr(z), mean + second * sd * hazard, variance * np.maximum(1 - hazard * (hazard + z), 1e-6)

    def noise_in_units(self, record: Record, prediction: Prediction, parameters: Parameters) -> float:
        if prediction.noise.size == 1:
            return float(prediction.noise.item() / self.noise_ratio)
        seen = ~np.isnan(record.values)
        return float(np.mean(prediction.at(seen).noise / self.slope(record.values[seen]) ** 2))

    def quantile(self, prediction: Prediction, level: float | np.ndarray, parameters: Parameters) -> np.ndarray:
        return self.to_units(prediction.mean + special.ndtri(level) * np.sqrt(prediction.variance + prediction.noise))

    def ensemble(self, prediction: Prediction, size: int, parameters: Parameters) -> np.ndarray:
        return self.quantile(prediction, midpoints(size)[:, None], parameters)


def candidates(asked: str, values: np.ndarray, units: str) -> list[Transform]:
    """The transforms to choose from for these values, the plainest first."""
    values = _snapped(values)
    least, most = float(values.min()), float(values.max())
    if asked == "none" or (asked == "auto" and (least < 0 or _SIGNED_UNITS.fullmatch(units.strip()))):
        return [Transform()]
    upper = _upper_bound(values, most, units.strip().lower())
    if asked == "logit":
        upper = min(upper, 1.0 if most <= 1 else 100.0)
    if asked != "auto":
        return [_fitting(asked, 0.0, upper, 0.0, values)]
    if upper == math.inf and least > _FAR_FROM_ZERO * most:
        return [Transform()]
    names = ["none", "sqrt", "log"] + ["logit"] * (upper < math.inf)
    return [_fitting(name, 0.0, upper, 0.0, values) for name in names]


def stored_transform(stored: Mapping[str, object], values: np.ndarray) -> Transform:
    """That of an earlier result, for these values."""
    values = _snapped(values)
    defaults = {"lower_bound": -math.inf, "upper_bound": math.inf, "transform_offset": 0.0}
    lower, upper, offset = (float(stored.get(name, value)) for name, value in defaults.items())  # type: ignore[arg-type]
    if stored["transform"] == "none" and (values.min() < lower or values.max() > upper):
        return Transform()  # the bounds were a guess, and these values refute it
    return _fitting(str(stored["transform"]), lower, upper, offset, values)


def _snapped(values: np.ndarray) -> np.ndarray:
    """Those that are not missing, with any that rounding has put beyond 0, 1 or 100 set back."""
    values = values[~np.isnan(values)]
    least, most = values.min(), values.max()
    upper = next((bound for bound in (1, 100) if bound < most <= bound * (1 + _ROUNDING)), most)
    return np.clip(values, 0 if -_ROUNDING * most <= least else least, upper)


def _upper_bound(values: np.ndarray, most: float, units: str) -> float:
    """1 or 100, if the values look like shares."""
    if units in _PERCENT and most <= 100:
        return 100.0
    if most in (1, 100) and np.count_nonzero(values == most) > 1:
        return most
    return 1.0 if units in ("", "1", "fraction") and 0.9 < most <= 1 else math.inf


def _fitting(name: str, lower: float, upper: float, offset: float, values: np.ndarray) -> Transform:
    """With an offset, if values lie at a bound that the transform cannot take."""
    least, most = values.min(), values.max()
    if least < lower or most > upper:
        allowed = f"from 0 to {upper:g}" if most > upper or name == "logit" else "that are not negative"
        raise InputError(
            f"transform={name} needs values {allowed}, and these run from {least:g} to {most:g}; "
            "fit anew with transform=none, or mark wrong values with missing= or keep=."
        )
    if name != "none" and not offset and (least == lower or most == upper):
        room = np.minimum(values - lower, upper - values)
        offset = float(np.quantile(room[room > 0], _OFFSET_LEVEL)) if (room > 0).any() else _OFFSET_LEVEL * upper
    found = Transform(name, lower, upper, offset)
    return replace(found, noise_ratio=float(1 / np.mean(found.slope(values) ** -2)))
