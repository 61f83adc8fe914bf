"""What the user asked to fill, and which of the model's variables stand for it: one as a rule, and two for an angle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from torchffbs.files.source import Source
from torchffbs.files.values.circle import Circle
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.model import angles
from torchffbs.gapfill.model.family import Prediction
from torchffbs.gapfill.model.joint_model import JointModel

T = TypeVar("T")


@dataclass(frozen=True)
class Output:
    """One variable of the input, and so of the results. The methods take sequences over all the model's variables.

    Attributes:
        name: As the input has it.
        first: The number of its variable in the model, or that of its sine. Its cosine follows.
        circle: The range of an angle, or `None` if it is none.
    """

    name: str
    first: int = 0
    circle: Circle | None = None

    @property
    def variable_names(self) -> list[str]:
        """The names of its variables in the model."""
        return [f"{self.name}_sin", f"{self.name}_cos"] if self.circle else [self.name]

    def among(self, of_variables: Sequence[T]) -> Sequence[T]:
        """The entries of its own variables."""
        return of_variables[self.first : self.first + len(self.variable_names)]

    def measured(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Its measurements, from the values in the variables' records."""
        if self.circle:
            sine, cosine = self.among(values)
            return angles.direction(sine, cosine, self.circle)
        return values[self.first]

    def to_units(self, model: JointModel, fields: Sequence[np.ndarray], exposures: Sequence[np.ndarray]) -> np.ndarray:
        """Values of the fields on the model's scales, in the data's units."""
        if self.circle:
            return self.measured(fields)
        return model.variables[self.first].family.to_units(fields[self.first], exposures[self.first])

    def summaries(self, model: JointModel, predictions: Sequence[Prediction], dtype: np.dtype) -> dict[str, np.ndarray]:
        """The `mean` and `sd` of the field, and the `median`, `lower` and `upper` quantiles of a new measurement.

        The ends of an angle's interval are its median less and plus a width, and may lie beyond its one turn.
        """
        if not self.circle:
            return model.variables[self.first].family.summaries(predictions[self.first], dtype)
        sine, cosine = self.among(predictions)
        mean = angles.direction(sine.mean, cosine.mean, self.circle)
        sd = angles.circular_sd(sine, cosine, self.circle, with_noise=False)
        width = angles.half_width(angles.circular_sd(sine, cosine, self.circle, with_noise=True), self.circle)
        summaries = {"mean": mean, "sd": sd, "median": mean, "lower": mean - width, "upper": mean + width}
        return {kind: array.astype(dtype) for kind, array in summaries.items()}

    def draws(self, model: JointModel, predictions: Sequence[Prediction], errors: Sequence[np.ndarray]) -> np.ndarray:
        """Draws in the data's units, from their `errors` about the predictions' means, which are overwritten."""
        own = self.among(predictions)
        if self.circle:
            correlation = model.overall_correlations[model.pair_name(self.first, self.first + 1)]
            stretch = angles.stretch_of_errors(own[0], own[1], correlation)
            for own_errors in self.among(errors):
                own_errors *= stretch
        for own_errors, prediction in zip(self.among(errors), own, strict=True):
            own_errors += prediction.mean
        return self.to_units(model, errors, [prediction.exposure for prediction in predictions])


def outputs_of(sources: Sequence[Source]) -> tuple[Output, ...]:
    """The output of each source."""
    outputs: list[Output] = []
    for source in sources:
        outputs.append(Output(str(source.data.name), first=len(variable_names(outputs)), circle=source.circle))
    return tuple(outputs)


def variable_names(outputs: Sequence[Output]) -> tuple[str, ...]:
    """The names of all the model's variables."""
    return tuple(name for output in outputs for name in output.variable_names)


def for_variables(outputs: Sequence[Output], of_outputs: Sequence[T]) -> list[T]:
    """An entry for each of the model's variables, from one for each output."""
    return [entry for output, entry in zip(outputs, of_outputs, strict=True) for _ in output.variable_names]


def records_of_variables(outputs: Sequence[Output], of_outputs: Sequence[Record]) -> list[Record]:
    """The record of each of the model's variables, from that of each output."""
    records = []
    for output, record in zip(outputs, of_outputs, strict=True):
        records += angles.sine_and_cosine(record, output.circle) if output.circle else [record]
    return records


def output_prefixes(outputs: Sequence[Output]) -> list[str]:
    """What starts the names of each output's attributes, such as its scores."""
    return [f"{output.name}_" for output in outputs] if len(outputs) > 1 else [""]
