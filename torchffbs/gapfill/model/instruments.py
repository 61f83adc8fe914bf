"""Instruments that read the same field, each with an offset and a noise variance of its own.

The results are what the *reference* would read: one instrument that is trusted, or else the average of all.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torchffbs.errors import InputError
from torchffbs.files.instruments import InstrumentNames
from torchffbs.gapfill.model.free_parameters import Coordinate, DataSizes, FreeParameter
from torchffbs.gapfill.model.parameters import ModelPart, Row

_LARGEST_RATIO = 1e4  # between the noise variances of two instruments


@dataclass(frozen=True)
class Instrument:
    """One instrument.

    Attributes:
        name: As the data give it.
        share: Its weight in the reference. The shares of all sum to one.
        noise_ratio: Its noise variance over the reference's.
        offset: What it reads above the reference, on the model's scale.
        offset_error: The standard error of that, or `None` until it has been estimated.
    """

    name: str
    share: float
    noise_ratio: float = 1.0
    offset: float = 0.0
    offset_error: float | None = None

    @property
    def ratio_name(self) -> str:
        """The name of `noise_ratio` as a parameter of the model."""
        return f"noise_ratio_{self.name}"


@dataclass(frozen=True)
class Instruments(ModelPart):
    """`each` instrument that the model knows. Those of the record at hand come first, in the order of its rows."""

    label = "instrument"

    each: tuple[Instrument, ...] = ()

    def __len__(self) -> int:
        return len(self.each)

    @property
    def parameters(self) -> dict[str, float]:
        return {instrument.ratio_name: instrument.noise_ratio for instrument in self.each}

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        each = (replace(one, noise_ratio=values.get(one.ratio_name, one.noise_ratio)) for one in self.each)
        return replace(self, each=tuple(each))

    def rows(self) -> list[Row]:
        return []  # `Model.instrument_rows` gives the variances themselves

    @property
    def shares(self) -> np.ndarray:
        """The weight of each in the reference."""
        return np.array([instrument.share for instrument in self.each])

    @property
    def noise_ratios(self) -> np.ndarray:
        """The `noise_ratio` of each, or a single 1 if instruments are not told apart."""
        return np.array([instrument.noise_ratio for instrument in self.each] or [1.0])

    @property
    def reference(self) -> str:
        """The reference, in words."""
        names = [instrument.name for instrument in self.each if instrument.share]
        return names[0] if len(names) == 1 else f"the average of {', '.join(names)}"

    def free_parameters(self) -> list[FreeParameter]:
        """The parameters that the fit searches for. The offsets are terms of the mean."""
        return [NoiseRatios(self)] if len(self) > 1 else []

    def for_data(self, data: InstrumentNames | None) -> "Instruments":
        """The instruments for data with these names. A new one is as noisy as the known ones are on average."""
        if data is None:
            return Instruments()
        if not self.each:
            in_reference = [data.trusted] if data.trusted else data.names
            shares = [(name in in_reference) / len(in_reference) for name in data.names]
            return Instruments(tuple(map(Instrument, data.names, shares)))
        if data.trusted not in (None, self.reference):
            raise InputError(
                f"The model gives what {self.reference} would read, and not {data.trusted}; "
                f"give sensor={data.key} alone, or fit anew."
            )
        known = {instrument.name: instrument for instrument in self.each}
        usual_ratio = float(self.noise_ratios.mean())
        of_data = [known.pop(name, Instrument(name, share=0.0, noise_ratio=usual_ratio)) for name in data.names]
        return Instruments((*of_data, *known.values()))

    def with_offsets(self, offsets: np.ndarray, errors: np.ndarray) -> "Instruments":
        """The instruments with these estimates of their offsets, and their standard errors."""
        estimates = zip(self.each, offsets.tolist(), errors.tolist(), strict=True)
        return Instruments(tuple(replace(one, offset=offset, offset_error=error) for one, offset, error in estimates))


@dataclass(frozen=True)
class NoiseRatios(FreeParameter):
    """The noise of each later instrument, searched by its logarithm over the first's. The reference's ratio stays 1."""

    instruments: Instruments

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.instruments.parameters)[1:]

    def encode(self, values: Mapping[str, float], sizes: DataSizes) -> list[Coordinate]:
        first, *others = (values[name] for name in self.instruments.parameters)
        limit = math.log(_LARGEST_RATIO)
        return [Coordinate(math.log(ratio / first), -limit, limit) for ratio in others]

    def decode(self, position: Sequence[float], sizes: DataSizes) -> dict[str, float]:
        over_the_first = np.exp([0.0, *position])
        ratios = over_the_first / (self.instruments.shares @ over_the_first)
        return dict(zip(self.instruments.parameters, ratios.tolist(), strict=True))
