"""The main job on arrays: fit, validate, smooth, measure the uncertainty, and draw."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch

from torchffbs.analysis.counts import Counts
from torchffbs.analysis.estimation import estimate
from torchffbs.analysis.latent import Latent, check_covariates
from torchffbs.analysis.parameters import NAMES, PLAIN, VARIANCES, Parameters, components
from torchffbs.analysis.record import Record
from torchffbs.analysis.scales import Prediction, Scale
from torchffbs.analysis.settings import SD_DRAWS, Options, most_fields, plan_memory
from torchffbs.analysis.solution import Solution, widened
from torchffbs.analysis.subsets import hold_out
from torchffbs.analysis.transforms import candidates, stored_transform
from torchffbs.analysis.validation import Scored, Validation, score
from torchffbs.errors import InputError
from torchffbs.files.field import Field

STAGES = ("fitting", "validating", "smoothing", "measuring the uncertainty")
_QUANTILES = {"median": 0.5, "lower": 0.05, "upper": 0.95}
_SD_NUMBERS = 2e7  # small fields get more than the least number of draws, up to this many numbers
_NAMED_OUTLIERS = 3


class Analysis:
    """The posterior of a field. Its arrays are `(T, n)`, in the data's units.

    Args:
        field: The data.
        options: How to analyse them.
        kept_draws: How many draws the caller will hold in memory at once, beyond a chunk.
        report: Gets each of `STAGES` as it starts, and the name of a piece of work within it, or an empty string.

    Attributes:
        values: The data without those held out.
        mean: Of the field.
        sd: Of the field, without noise.
        quantiles: Of a new measurement.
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

    @torch.no_grad()
    def __init__(
        self,
        field: Field,
        options: Options,
        kept_draws: int = 0,
        report: Callable[[str, str], object] = lambda stage, piece: None,
    ) -> None:
        given, whole, self._dtype = options.given, Record.of(field), options.numbers
        hidden = hold_out(field.values, options.holdout, options.seed)
        self._record = record = whole.without(hidden)
        self.values, self.notes = record.values, list[str]()
        record.domain.check_transport(given.parameters)
        check_covariates(record)

        size = len(field.values), len(field.locations), options, kept_draws
        scales, fields = _scales(field, whole, record, options), most_fields(*size)
        if fields == 1 and not given.parameters:
            self.notes.append("The free memory holds only one field; a lower width= may let a slow one be added.")
        self.scale, found = estimate(record, scales, options, field.error_variance, fields, partial(report, "fitting"))
        low_memory = plan_memory(*size, len(components(found)))

        report("validating", "")
        latent = Latent(record, self.scale, found, with_errors=not given.is_one_field)
        self._found, self.validation = _validated(latent, found, options)

        report("smoothing", "")
        self._solution = Solution(latent, self._found, options, low_memory)

        report("measuring the uncertainty", "")
        # The draws are the same whether parameters were fitted or given.
        self._generator = torch.Generator(options.device).manual_seed(options.seed + 1)
        sd_draws = int(np.clip(_SD_NUMBERS / self._solution.posterior.mean.numel(), *SD_DRAWS))
        self._summarise(sd_draws)
        self.holdout: Scored | None = None
        if hidden.any():
            self.holdout = self.score(np.where(hidden, field.values, np.nan), self.scale.evidence(whole).precision)
        self._describe(field, options, latent, sd_draws)

    def _summarise(self, sd_draws: int) -> None:
        found, solution, record = self._found, self._solution, self._record
        variance, noise = solution.variance(sd_draws, self._generator), np.array(found["noise_variance"])
        local = solution.roughness() ** found["roughness"] if found["roughness"] else np.ones(())
        plain = Prediction(solution.mean, variance, noise, record.exposure)
        self._prediction = widened(plain, found["spread"], local, not record.errors_are_stated)
        self._stretch = found["spread"] * np.sqrt(local)
        self.mean, self.sd = (array.astype(self._dtype) for array in self.scale.moments(self._prediction))
        self.quantiles = {
            name: self.scale.quantile(self._prediction, level, found).astype(self._dtype)
            for name, level in _QUANTILES.items()
        }

    def _describe(self, field: Field, options: Options, latent: Latent, sd_draws: int) -> None:
        found, posterior = self._found, self._solution.posterior
        self.parameters = {name: found[name] for name in NAMES}
        self.parameters["noise_variance"] = self.scale.noise_in_units(self._record, self._prediction, found)
        self.model = self.scale.attributes | {name: found[name] for name in PLAIN}
        self.model |= {"model_noise_variance": found["noise_variance"], "outliers": int(latent.outliers.sum())}
        self.coefficients = {
            name: {"estimate": float(estimate), "standard_error": float(error)}
            for name, estimate, error in zip(field.covariates, latent.coefficients, latent.standard_errors, strict=True)
        }
        self.notes += [self._name_outliers(field, latent)] if latent.outliers.any() else []
        self.solver: dict[str, object] = {
            name: value
            for name in ("iterations", "residual", "neighbours")
            if options.tolerance and (value := getattr(posterior, name)) is not None
        }
        self.attributes: dict[str, object] = {
            **self.parameters,
            **self.model,
            "distance": "chordal" if field.locations.shape[1] == 3 else "plane",
            "distance_units": field.distance_units,
            "width": self._solution.width,
            "sd_draws": sd_draws,
            "seed": options.seed,
            "holdout": options.holdout,
            **({"tolerance": options.tolerance} if options.tolerance else {}),
            **self.solver,
        }
        for kind, scored in (("validation", self.validation), ("holdout", self.holdout)):
            self.attributes |= {f"{kind}_{name}": value for name, value in (scored.scores if scored else {}).items()}
        if self.coefficients:
            self.attributes["covariates"] = "+".join(self.coefficients)
            self.attributes |= {"coefficients": latent.coefficients, "coefficient_errors": latent.standard_errors}
        if field.notes or self.notes:
            self.attributes["comment"] = " ".join(field.notes + self.notes)

    def _name_outliers(self, field: Field, latent: Latent) -> str:
        where = np.argwhere(latent.outliers)
        worst = where[np.argsort(-latent.errors[latent.outliers], kind="stable")[:_NAMED_OUTLIERS]]
        named = "; ".join(
            f"{self.values[step, column]:g} on {field.locate(step, column)}, where {self.mean[step, column]:.3g} fits"
            for step, column in worst.tolist()
        )
        if len(where) == 1:
            return f"1 value is left out as an outlier, unless outlier_limit=0: {named}."
        return f"{len(where):,} values are left out as outliers, unless outlier_limit=0. The worst: {named}."

    def draws(self, count: int) -> Iterator[np.ndarray]:
        """Joint posterior draws, in chunks `(s, T, n)`."""
        for errors in self._solution.errors(count, self._generator):
            errors *= self._stretch
            errors += self._solution.mean
            yield self.scale.to_units(errors, self._record.exposure).astype(self._dtype, copy=False)
            del errors  # before the next are made

    def score(self, truth: np.ndarray, precision: np.ndarray | float) -> Scored:
        """Against `(T, n)` measurements of this relative precision, with NaN where there are none."""
        prediction, known = self._prediction._replace(noise=self._prediction.noise / precision), ~np.isnan(truth)
        return score(self.scale, self._found, prediction.at(known), truth[known])


def _validated(latent: Latent, parameters: Parameters, options: Options) -> tuple[Parameters, Scored | None]:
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


def _scales(field: Field, whole: Record, record: Record, options: Options) -> Sequence[Scale]:
    """Those that the options allow for `record`. Counts are checked in `whole`, with the values held out."""
    given = options.given
    likelihood = str(given.stored.get("likelihood", options.likelihood))
    if likelihood != "gaussian":
        if field.error_variance is not None:
            raise InputError(f"likelihood={likelihood} sets the noise; leave out error_variance= and error_sd=.")
        counts = Counts(likelihood)
        counts.check(whole, field.locate)
        return [counts]
    if field.exposure is not None:
        raise InputError("exposure= is for counts; add likelihood=poisson, negative_binomial or binomial.")
    if given.stored:
        return [stored_transform(given.stored, record.values)]
    asked = "none" if given.is_one_field and options.transform == "auto" else options.transform
    return candidates(asked, record.values, field.units)
