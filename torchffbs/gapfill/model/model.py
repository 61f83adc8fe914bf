"""The model of one variable: on the family's scale, a value is a mean, plus a sum of fields, plus noise."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np
import torch
from torch import Tensor

from torchffbs.blocks.triangles import to_matrices
from torchffbs.gapfill.model.anisotropy import Anisotropy
from torchffbs.gapfill.model.barrier import Barrier
from torchffbs.gapfill.model.calibration import Calibration
from torchffbs.gapfill.model.component import Component
from torchffbs.gapfill.model.components import FURTHER_FIELDS, FurtherField, MainField
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.instruments import Instruments
from torchffbs.gapfill.model.mean_form import MeanForm, PlaceTerms
from torchffbs.gapfill.model.own_variances import OwnVarianceSpreads
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.parameters import ModelPart, Row, Units, parameter
from torchffbs.gapfill.model.transport import Transport


@dataclass(frozen=True)
class Noise(ModelPart):
    """The error of a measurement.

    Attributes:
        noise_variance: Of a value of precision one from the reference instrument, on the model's scale. Counts have
            none.
        outlier_limit: A value that is missed by so many times the usual error is left out. With 0, none is.
    """

    label = "noise"

    noise_variance: float = parameter(0.0, Units.VARIANCE)
    outlier_limit: float = parameter(0.0, Units.USUAL_ERRORS)


@dataclass(frozen=True)
class Model:
    """A value for every parameter, held by the part that it belongs to. It holds no data.

    Attributes:
        family: The transform of the measurements, or the distribution of the counts.
        main: The field that is always there.
        further: One of each further field, present or not.
        anisotropy: The direction in which all fields reach farthest.
        transport: What moves all fields.
        barrier: How far masked cells part all fields.
        noise: The error of a measurement.
        mean: Which terms the mean has. Their values are found from each record that is filled.
        places: How the places' own terms vary, if the mean has any.
        own: How far the stations' own variances differ.
        calibration: How the validation widens or narrows the intervals.
        instruments: Their offsets and their noise, if they are told apart.
    """

    family: Family
    main: MainField = field(default_factory=MainField)
    further: tuple[FurtherField, ...] = FURTHER_FIELDS
    anisotropy: Anisotropy = field(default_factory=Anisotropy)
    transport: Transport = field(default_factory=Transport)
    barrier: Barrier = field(default_factory=Barrier)
    noise: Noise = field(default_factory=Noise)
    own: OwnVarianceSpreads = field(default_factory=OwnVarianceSpreads)
    calibration: Calibration = field(default_factory=Calibration)
    places: PlaceTerms = field(default_factory=PlaceTerms)
    mean: MeanForm = field(default_factory=MeanForm)
    instruments: Instruments = field(default_factory=Instruments)

    @property
    def components(self) -> list[Component]:
        """The fields that are summed: the main one, and then the further ones that are present."""
        return [self.main, *(component for component in self.further if component.is_present)]

    @property
    def parts(self) -> list[ModelPart]:
        """Every part that has parameters, in the order of the attributes."""
        parts: list[ModelPart] = []
        for entry in fields(self):
            held = getattr(self, entry.name)
            parts += held if isinstance(held, tuple) else [held]
        return parts

    @property
    def parameters(self) -> dict[str, float]:
        """The values of all parameters, by their full names."""
        return dict(self._parameters)

    @functools.cached_property
    def _parameters(self) -> dict[str, float]:
        return {name: value for part in self.parts for name, value in part.parameters.items()}

    @property
    def noise_variances(self) -> np.ndarray:
        """That of each instrument, or the only one."""
        return self.noise.noise_variance * self.instruments.noise_ratios

    @property
    def instrument_rows(self) -> list[Row]:
        """The table's line on the noise of each instrument. Counts have none."""
        variances = zip(self.instruments.each, self.noise_variances.tolist(), strict=False)
        return [Row(f"noise_variance_{one.name}", variance, Units.VARIANCE) for one, variance in variances if variance]

    @property
    def estimands(self) -> dict[str, float]:
        """The parameters, and what the table shows that follows from them."""
        return self.parameters | {row.name: row.value for row in self.instrument_rows}

    def in_steady_state(self, steps: int) -> "Model":
        """The model whose main field starts in its steady state, for a record of so many steps."""
        variance = self.main.steady_variance(steps)
        if variance == self.main.initial_variance:
            return self
        return replace(self, main=replace(self.main, initial_variance=variance))

    def with_parameters(self, values: Mapping[str, float]) -> "Model":
        """A copy with these values, by full name."""
        if unknown := values.keys() - self.parameters.keys():
            raise KeyError(f"No part of the model has the parameters {sorted(unknown)}.")
        changed: dict = {}
        for entry in fields(self):
            held = getattr(self, entry.name)
            if isinstance(held, tuple):
                changed[entry.name] = tuple(part.with_parameters(values) for part in held)
            else:
                changed[entry.name] = held.with_parameters(values)
        return replace(self, **changed)

    def covariance_terms(self, pairs: ValuePairs) -> list[Tensor]:
        """The `(G, P)` covariances of the fields, and of the places' terms if the pairs ask. They are cached."""
        moved = pairs.under(self.anisotropy, self.transport, self.barrier)
        terms = [moved.cached(each, functools.partial(each.covariance, moved)) for each in self.components]
        if self.mean.cell_means and pairs.own_waves is not None:
            terms.append(pairs.cached(self.places, functools.partial(self.places.covariance, pairs)))
        return terms

    def covariance(self, pairs: ValuePairs) -> Tensor:
        """The `(G, m, m)` covariance without noise."""
        return to_matrices(functools.reduce(torch.add, self.covariance_terms(pairs)))
