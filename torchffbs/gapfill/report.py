"""What the gap filler finds besides its arrays, whether it takes a record whole or in tiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchffbs.files.output.labels import entry_label
from torchffbs.files.output.results import ResultLayout
from torchffbs.gapfill.model.estimate import JointEstimate
from torchffbs.gapfill.model.fixable import FIXABLE
from torchffbs.gapfill.model.outputs import output_prefixes
from torchffbs.gapfill.model.stored import estimate_attributes, model_attributes
from torchffbs.gapfill.settings import Settings

_NAMED_OUTLIERS = 3


class NamedOutlier(NamedTuple):
    """A value that is left out, where it lies, and the posterior mean in its place."""

    value: float
    fit: float
    step: int
    column: int


def worst_outliers(errors: np.ndarray) -> np.ndarray:
    """The positions of the few largest of the outliers' `errors`, which a note names."""
    return np.argsort(-errors, kind="stable")[:_NAMED_OUTLIERS]


def outlier_notes(count: int, worst: Sequence[NamedOutlier], results: ResultLayout) -> list[str]:
    """A note on `count` outliers that names the `worst`, if there are any."""
    if not count:
        return []
    named = "; ".join(
        f"{outlier.value:g} on {entry_label(results, outlier.step, outlier.column)}, where {outlier.fit:.3g} fits"
        for outlier in worst
    )
    if count == 1:
        return [f"1 value is left out as an outlier, unless outlier_limit=0: {named}."]
    return [f"{count:,} values are left out as outliers, unless outlier_limit=0. The worst: {named}."]


@dataclass(frozen=True)
class Report:
    """The model of a filled record, how well it does, and how its results were computed.

    Attributes:
        estimate: The model, with its coefficients and its validation.
        settings: The keys that the results were computed with.
        is_spherical: Whether distances are chords of the Earth.
        noise_in_units: For each of the model's variables, the mean variance that measuring adds, in its units.
        outliers: For each of them, how many values were left out.
        holdout: For each output, the scores on the values that were held out. They are empty if none were.
        method: The width, the number of draws for the sd, and any sizes of tiles.
        solver: How the exact posterior was reached.
        reading_notes: What to tell the user of the input.
        notes: What to tell the user of the model and the results.
    """

    estimate: JointEstimate
    settings: Settings
    is_spherical: bool
    noise_in_units: Sequence[float]
    outliers: Sequence[int]
    holdout: Sequence[Mapping[str, float]]
    method: Mapping[str, float]
    solver: Mapping[str, float]
    reading_notes: list[str]
    notes: list[str]

    @property
    def fixable_parameters(self) -> dict[str, float]:
        """The parameters that a user can fix, as `fixed` takes them, by full name."""
        of_variables = [
            {name: own.parameters[name] for name in FIXABLE} | {"noise_variance": noise}
            for own, noise in zip(self.estimate.model.variables, self.noise_in_units, strict=True)
        ]
        return self.estimate.model.with_prefixes(of_variables)

    @property
    def rest_of_model(self) -> dict[str, object]:
        """All else that was fitted or chosen, by full name."""
        model = self.estimate.model
        of_variables = [
            {name: value for name, value in model_attributes(own).items() if name not in FIXABLE} | {"outliers": count}
            for own, count in zip(model.variables, self.outliers, strict=True)
        ]
        return model.with_prefixes(of_variables) | model.correlation_parameters | model.overall_correlations

    @property
    def attributes(self) -> dict[str, object]:
        """What a result records."""
        attributes: dict[str, object] = {
            **self.fixable_parameters,
            **self.rest_of_model,
            "distance": "chordal" if self.is_spherical else "plane",
            **estimate_attributes(self.estimate),
            **self.method,
            "seed": self.settings.seed,
            "holdout": self.settings.holdout,
        }
        if self.settings.holdout:
            attributes["holdout_by"] = self.settings.holdout_by
        if self.settings.tolerance is not None:
            attributes["tolerance"] = self.settings.tolerance
        if self.settings.longest_gap is not None:
            attributes["longest_gap"] = self.settings.longest_gap
        attributes |= self.solver
        for prefix, scores in zip(output_prefixes(self.estimate.outputs), self.holdout, strict=True):
            attributes |= {f"{prefix}holdout_{name}": score for name, score in scores.items()}
        if notes := self.reading_notes + self.notes:
            attributes["comment"] = " ".join(notes)
        return attributes
