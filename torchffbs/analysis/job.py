"""The main job on arrays: fit, validate, smooth, measure the uncertainty, and draw."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from torchffbs.analysis.estimation import estimate
from torchffbs.analysis.findings import NAMED_OUTLIERS, Findings, Outlier, counts_for, transforms_for, validated
from torchffbs.analysis.latent import Latent, check_covariates
from torchffbs.analysis.parameters import components
from torchffbs.analysis.record import Record
from torchffbs.analysis.settings import Options, draws_for_sd, most_fields, plan_memory
from torchffbs.analysis.solution import Solution
from torchffbs.analysis.subsets import hold_out
from torchffbs.analysis.validation import Scored, score
from torchffbs.files.loading.observations import Observations

STAGES = ("fitting", "validating", "smoothing", "measuring the uncertainty")


class Analysis(Findings):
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
    """

    @torch.no_grad()
    def __init__(
        self,
        field: Observations,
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
        if counts := counts_for(options, field.error_variance is not None, field.exposure is not None):
            counts.check(whole, field.locate)
        scales, fields = [counts] if counts else transforms_for(options, record.values, field.units), most_fields(*size)
        if fields == 1 and not given.parameters:
            self.notes.append("The free memory holds only one field; a lower width= may let a slow one be added.")
        self.scale, found = estimate(record, scales, options, field.error_variance, fields, partial(report, "fitting"))
        low_memory = plan_memory(*size, len(components(found)))

        report("validating", "")
        latent = Latent(record, self.scale, found, with_errors=not given.is_one_field)
        self._found, self.validation = validated(latent, found, options)

        report("smoothing", "")
        self._solution = Solution(latent, self._found, options, low_memory)

        report("measuring the uncertainty", "")
        # The draws are the same whether parameters were fitted or given.
        self._generator = torch.Generator(options.device).manual_seed(options.seed + 1)
        sd_draws = draws_for_sd(self._solution.posterior.mean.numel())
        self._summarise(sd_draws)
        if hidden.any():
            self.holdout = self.score(np.where(hidden, field.values, np.nan), self.scale.evidence(whole).precision)
        self._describe(field, options, latent, sd_draws)

    def _summarise(self, sd_draws: int) -> None:
        variance = self._solution.variance(sd_draws, self._generator)
        self._prediction, self._stretch = self._solution.calibrated(variance)
        arrays = self.scale.summaries(self._prediction, self._found)
        self.mean, self.sd = (arrays.pop(name).astype(self._dtype) for name in ("mean", "sd"))
        self.quantiles = {name: array.astype(self._dtype) for name, array in arrays.items()}

    def _describe(self, field: Observations, options: Options, latent: Latent, sd_draws: int) -> None:
        noise = self.scale.noise_in_units(self._record, self._prediction, self._found)
        self._describe_model(self._found, latent, noise, int(latent.outliers.sum()))
        order = np.argsort(-latent.errors[latent.outliers], kind="stable")[:NAMED_OUTLIERS]
        worst = np.argwhere(latent.outliers)[order].tolist()
        self._name_outliers(field.results, [Outlier(self.values[t, i], self.mean[t, i], t, i) for t, i in worst])
        self.solver = dict(self._solution.effort())
        self._record_attributes(
            field.results, options, {"width": self._solution.width, "sd_draws": sd_draws}, field.notes
        )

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
