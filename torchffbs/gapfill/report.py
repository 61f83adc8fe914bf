"""What the gap filler finds besides its arrays, whether it takes a record whole or in tiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchffbs.files.output.labels import entry_label
from torchffbs.files.output.results import ResultLayout
from torchffbs.gapfill.model.estimate import Estimate
from torchffbs.gapfill.model.fixable import FIXABLE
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
        noise_in_units: The mean variance that measuring adds, in the data's units.
        outliers: How many values were left out.
        holdout: The scores on the values that were held out. It is empty if none were.
        method: The width, the number of draws for the sd, and any sizes of tiles.
        solver: How the exact posterior was reached.
        reading_notes: What to tell the user of the input.
        notes: What to tell the user of the model and the results.
    """

    estimate: Estimate
    settings: Settings
    is_spherical: bool
    noise_in_units: float
    outliers: int
    holdout: Mapping[str, float]
    method: Mapping[str, float]
    solver: Mapping[str, float]
    reading_notes: list[str]
    notes: list[str]

    @property
    def fixable_parameters(self) -> dict[str, float]:
        """The parameters that a user can fix, as `fixed` takes them."""
        parameters = self.estimate.model.parameters
        return {name: parameters[name] for name in FIXABLE} | {"noise_variance": self.noise_in_units}

    @property
    def rest_of_model(self) -> dict[str, object]:
        """All else that was fitted or chosen."""
        attributes = model_attributes(self.estimate.model)
        rest = {name: value for name, value in attributes.items() if name not in FIXABLE}
        return rest | {"outliers": self.outliers}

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
        if self.settings.tolerance is not None:
            attributes["tolerance"] = self.settings.tolerance
        attributes |= self.solver
        attributes |= {f"holdout_{name}": score for name, score in self.holdout.items()}
        if notes := self.reading_notes + self.notes:
            attributes["comment"] = " ".join(notes)
        return attributes
