"""What the main job finds besides its arrays, whether it takes a record whole or in tiles."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchffbs.analysis.counts import Counts
from torchffbs.analysis.latent import Latent
from torchffbs.analysis.parameters import NAMES, PLAIN, VARIANCES, Parameters
from torchffbs.analysis.scales import Scale
from torchffbs.analysis.settings import Options
from torchffbs.analysis.transforms import candidates, stored_transform
from torchffbs.analysis.validation import Scored, Validation
from torchffbs.errors import InputError
from torchffbs.files.output.labels import distance_units, entry_label
from torchffbs.files.output.results import ResultLayout

NAMED_OUTLIERS = 3


class Outlier(NamedTuple):
    """A value that is left out, and the posterior mean in its place."""

    value: float
    fit: float
    step: int
    column: int


class Findings:
    """The model, and how well it does.

    Attributes:
        scale: The transform or the likelihood.
        parameters: Of the main field, by name.
        model: The rest of what was fitted or chosen.
        validation: On gaps that were made in the data, if there were enough.
        holdout: On the values held out, if there are any.
        coefficients: Of the covariates, with their standard errors.
        notes: What to tell the user.
        solver: How the exact posterior was reached.
        attributes: What the output records.
    """

    scale: Scale
    validation: Scored | None
    holdout: Scored | None = None
    notes: list[str]
    solver: dict[str, object]

    def _describe_model(self, found: Parameters, latent: Latent, noise_in_units: float, outliers: int) -> None:
        self.parameters = {name: found[name] for name in NAMES} | {"noise_variance": noise_in_units}
        self.model = self.scale.attributes | {name: found[name] for name in PLAIN}
        self.model |= {"model_noise_variance": found["noise_variance"], "outliers": outliers}
        each = zip(latent.record.covariates, latent.coefficients, latent.standard_errors, strict=True)
        self.coefficients = {
            name: {"estimate": float(estimate), "standard_error": float(error)} for name, estimate, error in each
        }

    def _name_outliers(self, results: ResultLayout, worst: Sequence[Outlier]) -> None:
        named = "; ".join(
            f"{value:g} on {entry_label(results, step, column)}, where {fit:.3g} fits"
            for value, fit, step, column in worst
        )
        if (count := self.model["outliers"]) == 1:
            self.notes.append(f"1 value is left out as an outlier, unless outlier_limit=0: {named}.")
        elif count:
            self.notes.append(f"{count:,} values are left out as outliers, unless outlier_limit=0. The worst: {named}.")

    def _record_attributes(
        self, results: ResultLayout, options: Options, method: Mapping[str, object], earlier_notes: list[str]
    ) -> None:
        self.attributes: dict[str, object] = {
            **self.parameters,
            **self.model,
            "distance": "chordal" if results.layout.places.spherical else "plane",
            "distance_units": distance_units(results),
            **method,
            "seed": options.seed,
            "holdout": options.holdout,
            **({"tolerance": options.tolerance} if options.tolerance else {}),
            **self.solver,
        }
        for kind, scored in (("validation", self.validation), ("holdout", self.holdout)):
            self.attributes |= {f"{kind}_{name}": value for name, value in (scored.scores if scored else {}).items()}
        if self.coefficients:
            self.attributes["covariates"] = "+".join(self.coefficients)
            for name, key in (("coefficients", "estimate"), ("coefficient_errors", "standard_error")):
                self.attributes[name] = np.array([each[key] for each in self.coefficients.values()])
        if earlier_notes or self.notes:
            self.attributes["comment"] = " ".join(earlier_notes + self.notes)


def validated(latent: Latent, parameters: Parameters, options: Options) -> tuple[Parameters, Scored | None]:
    """The parameters with their intervals calibrated, where the options allow that, and their scores."""
    given = options.given
    if given.is_one_field and given.is_complete:
        return parameters, None
    validation = Validation(latent, parameters, options, np.random.default_rng([options.seed, 2]))
    if not validation.is_possible:
        return parameters, None
    if latent.scale.has_noise and not set(VARIANCES) & set(given.parameters):
        parameters = validation.calibrated(parameters, with_roughness=not given.is_one_field)
    return parameters, validation.scored(parameters)


def counts_for(options: Options, states_errors: bool, has_exposure: bool) -> Counts | None:
    """The likelihood for counts that the options ask for, if they do. Raises if the input does not suit them."""
    likelihood = str(options.given.stored.get("likelihood", options.likelihood))
    if likelihood != "gaussian":
        if states_errors:
            raise InputError(f"likelihood={likelihood} sets the noise; leave out error_variance= and error_sd=.")
        return Counts(likelihood)
    if has_exposure:
        raise InputError("exposure= is for counts; add likelihood=poisson, negative_binomial or binomial.")
    return None


def transforms_for(options: Options, values: np.ndarray, units: str) -> Sequence[Scale]:
    """Those that the options allow for these values."""
    if options.given.stored:
        return [stored_transform(options.given.stored, values)]
    asked = "none" if options.given.is_one_field and options.transform == "auto" else options.transform
    return candidates(asked, values, units)
