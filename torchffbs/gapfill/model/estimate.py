"""What a fit found: the model, how well it is known, and what kind of data it is for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from torchffbs.files.output.labels import distance_units
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.source import Source
from torchffbs.gapfill.model.instruments import Instruments
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.learned_mean import Coefficient, LearnedMean
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.outputs import Output

# The keys of reading that say what the data mean, and not which of them to take. A model applies them to other data.
READING_KEYS = ("time", "x", "y", "time_step", "missing", "keep")


@dataclass(frozen=True)
class DataDescription:
    """The data that a model was fitted to. What a stored result does not record is empty.

    Attributes:
        variable: The name of the variable.
        units: Its units.
        distance_units: The units of the locations.
        step: The model's step in words, such as `6 hours`. It is empty for a single step.
        exposure: The name of the exposure of counts, if they had one.
        reading: Those of `READING_KEYS` that were given.
        sensor: The name of what told the instruments apart, if anything did.
    """

    variable: str = ""
    units: str = ""
    distance_units: str = ""
    step: str = ""
    exposure: str = ""
    reading: Mapping[str, str | float] = field(default_factory=dict)
    sensor: str = ""

    @classmethod
    def from_source(cls, source: Source, results: ResultLayout, variable: str) -> "DataDescription":
        """Describe a variable of the model that comes from a source, given the layout of its results."""
        reading = {name: getattr(source.options, name) for name in READING_KEYS}
        return cls(
            variable=variable,
            units="" if source.circle else str(source.data.attrs.get("units", "")),
            distance_units=distance_units(results),
            step=results.arrangement.timeline.describe_step(),
            exposure="" if source.exposure is None else source.exposure_name,
            reading={name: _plain(value) for name, value in reading.items() if value is not None},
            sensor=source.instruments.key if source.instruments else "",
        )


def _plain(value: object) -> str | float:
    """A key's value in a form that can be stored."""
    return value if isinstance(value, str | int | float) else str(value)


@dataclass(frozen=True)
class Estimate:
    """All that is kept of the fit of one variable.

    Attributes:
        model: The model, with the values of its parameters.
        data: What it was fitted to.
        coefficients: Those of the covariates in those data, by name.
        stated_error_factor: The noise variance over the one that data state. It is 1, unless the noise was fixed
            beside stated errors. A stored result does not record it.
        learned: The mean of those data. Files of formats 1 and 2 have none.
    """

    model: Model
    data: DataDescription
    coefficients: Mapping[str, Coefficient] = field(default_factory=dict)
    stated_error_factor: float | None = None
    learned: LearnedMean | None = field(default=None, compare=False)

    @property
    def mean_terms(self) -> dict[str, Coefficient]:
        """The constant, any slope and each cycle's amplitude, by name."""
        return self.learned.terms if self.learned else {}

    @property
    def offsets(self) -> dict[str, Coefficient]:
        """What each instrument reads above the reference, by the name that the printed table gives it."""
        each = self.model.instruments.each
        return {f"offset_{one.name}": Coefficient(one.offset, one.offset_error or 0.0) for one in each}

    def having_learned(self, learned: LearnedMean, instruments: Instruments) -> "Estimate":
        """The estimate with this mean, with its covariates' coefficients, and with these instruments' offsets."""
        model = replace(self.model, instruments=instruments)
        return replace(self, model=model, learned=learned, coefficients=learned.covariates)


@dataclass(frozen=True)
class JointEstimate:
    """All that is kept of a fit.

    Attributes:
        variables: What is kept of each of the model's variables.
        outputs: What the user asked to fill.
        order: As in a `JointModel`.
        correlations: Likewise.
        validation: For each output, the scores on gaps that were made in its data, by name. Empty if none were made.
        standard_errors: Those of the parameters that were searched for, by full name, if they were computed.
    """

    variables: tuple[Estimate, ...]
    outputs: tuple[Output, ...]
    order: tuple[int, ...]
    correlations: Mapping[str, float]
    validation: tuple[Mapping[str, float], ...]
    standard_errors: Mapping[str, float]

    @cached_property
    def model(self) -> JointModel:
        """The model of all variables."""
        names = tuple(each.data.variable for each in self.variables)
        return JointModel(tuple(each.model for each in self.variables), names, self.order, self.correlations)

    def with_model(self, model: JointModel) -> "JointEstimate":
        """The estimate with another model of the same variables."""
        variables = (replace(each, model=own) for each, own in zip(self.variables, model.variables, strict=True))
        return replace(self, variables=tuple(variables), order=model.order, correlations=model.correlations)

    def renamed(self, names: Sequence[str]) -> "JointEstimate":
        """The estimate for data that give the model's variables these names. The outputs keep theirs."""
        variables = [
            replace(each, data=replace(each.data, variable=name))
            for each, name in zip(self.variables, names, strict=True)
        ]
        renamed = replace(self, variables=tuple(variables), correlations={})
        new_name = dict(zip(self.model.estimands, renamed.model.estimands, strict=True))
        return replace(
            renamed,
            correlations={new_name[name]: value for name, value in self.model.correlation_parameters.items()},
            standard_errors={new_name[name]: error for name, error in self.standard_errors.items() if name in new_name},
        )
