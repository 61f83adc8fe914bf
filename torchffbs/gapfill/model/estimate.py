"""What a fit found: the model, how well it is known, and what kind of data it is for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torchffbs.files.output.labels import distance_units
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.source import Source
from torchffbs.gapfill.model.learned_mean import Coefficient, LearnedMean
from torchffbs.gapfill.model.model import Model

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
    """

    variable: str = ""
    units: str = ""
    distance_units: str = ""
    step: str = ""
    exposure: str = ""
    reading: Mapping[str, str | float] = field(default_factory=dict)

    @classmethod
    def from_source(cls, source: Source, results: ResultLayout) -> "DataDescription":
        """Describe a source, given the layout of its results."""
        reading = {name: getattr(source.options, name) for name in READING_KEYS}
        return cls(
            variable=str(source.data.name),
            units=str(source.data.attrs.get("units", "")),
            distance_units=distance_units(results),
            step=results.arrangement.timeline.describe_step(),
            exposure="" if source.exposure is None else source.exposure_name,
            reading={name: _plain(value) for name, value in reading.items() if value is not None},
        )


def _plain(value: object) -> str | float:
    """A key's value in a form that can be stored."""
    return value if isinstance(value, str | int | float) else str(value)


@dataclass(frozen=True)
class Estimate:
    """All that is kept of a fit.

    Attributes:
        model: The model, with the values of its parameters.
        data: What it was fitted to.
        coefficients: Those of the covariates in those data, by name.
        validation: The scores on gaps that were made in those data, by name. It is empty if none were made.
        standard_errors: Those of the parameters that were searched for, by name, if they were computed.
        stated_error_factor: The noise variance over the one that data state. It is 1, unless the noise was fixed
            beside stated errors. A stored result does not record it.
        learned: The mean of those data. Files of formats 1 and 2 have none.
    """

    model: Model
    data: DataDescription
    coefficients: Mapping[str, Coefficient] = field(default_factory=dict)
    validation: Mapping[str, float] = field(default_factory=dict)
    standard_errors: Mapping[str, float] = field(default_factory=dict)
    stated_error_factor: float | None = None
    learned: LearnedMean | None = field(default=None, compare=False)

    @property
    def mean_terms(self) -> dict[str, Coefficient]:
        """The constant, any slope and each cycle's amplitude, by name."""
        return self.learned.terms if self.learned else {}

    def having_learned(self, learned: LearnedMean) -> "Estimate":
        """The estimate with this mean, and with its covariates' coefficients."""
        return replace(self, learned=learned, coefficients=learned.covariates)
