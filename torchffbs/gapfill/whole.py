"""The gap filler on a record that is held whole: fit, smooth, measure the uncertainty, and draw.

This is the way of a value. `files` reads it into `Observations`, and here it joins a `Record`. The fit puts it on the
model's scale in the `WorkingData`, where a count or a censored value becomes a Gaussian pseudo-value, called a *site*.
`condition` smooths these data, and `predict` gives each entry a Gaussian. The family takes that back to the data's
units, and the `Observations` put it on the input's coordinates.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr

from torchffbs.base.threads import only_torch_threads
from torchffbs.files.loading.observations import Observations, problem_size
from torchffbs.files.output.other_places import At
from torchffbs.files.source import Source
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.covariates import check_covariates
from torchffbs.gapfill.fitting.families import count_family
from torchffbs.gapfill.fitting.fit import Job, RecordFit, fit_record
from torchffbs.gapfill.fitting.scoring import Scored, score_where_known
from torchffbs.gapfill.fitting.subsets import hold_out
from torchffbs.gapfill.memory import JobSize, most_fields, plan_memory
from torchffbs.gapfill.posterior import BlockPosterior, CalibratedPrediction, condition, predict
from torchffbs.gapfill.report import NamedOutlier, Report, outlier_notes, worst_outliers
from torchffbs.gapfill.settings import Settings

_SECONDS_FOR_A_STATE = 7e-6  # about what the mean of a cell at a step takes, where a large record's fit takes four


def stage_costs(observations: Observations, job: Job) -> dict[str, float]:
    """The stages of `fit_whole` and `fill_whole`, and then the draws, each with about how many seconds it takes."""
    mean = _SECONDS_FOR_A_STATE * observations.values.size
    is_given = job.specification.fixes_all or job.specification.is_final
    return {
        "fitting": 0.0 if is_given else 3 + min(mean, 1),
        "validating": mean / 4 + (0 if is_given else 0.5 + min(1.5 * mean, 4)),
        "smoothing": mean,
        "measuring the uncertainty": 0.3 + mean,
        "drawing and writing": 0.3 + mean * (0.5 + job.settings.samples / 6),
    }


def load_whole(
    source: Source, settings: Settings, *, at: At | None = None, forecast: int = 0, kept_draws: int = 0
) -> Observations:
    """Load all values of a source, unless solving them would not fit in memory beside so many `kept_draws`."""
    steps, places = problem_size(source, at, forecast)
    plan_memory(JobSize(steps, places, kept_draws), settings)
    return Observations.from_source(source, at, forecast)


@dataclass(frozen=True)
class WholeFit:
    """The fit to a record that is held whole.

    Attributes:
        observations: What was read.
        held_out: `(T, n)`: the values that the fit and the results never see.
        fit: The model, and the other values under it.
        size: What the memory of the solve depends on.
        notes: What to tell the user of the fit.
    """

    observations: Observations
    held_out: np.ndarray
    fit: RecordFit
    size: JobSize
    notes: list[str]

    def notes_on_outliers(self, fitting: np.ndarray | None = None) -> list[str]:
        """A note on any outliers. It sets them beside the `(T, n)` values `fitting`, or else their predictions."""
        data = self.fit.data
        if fitting is None:
            fitting = self.fit.estimate.model.family.to_units(data.predicted, data.record.exposure)
        entries = np.argwhere(data.outliers)[worst_outliers(data.errors[data.outliers])]
        worst = [
            NamedOutlier(value=data.record.values[step, column], fit=fitting[step, column], step=step, column=column)
            for step, column in entries.tolist()
        ]
        return outlier_notes(int(data.outliers.sum()), worst, self.observations.results)


@torch.no_grad()
def fit_whole(source: Source, observations: Observations, job: Job, kept_draws: int = 0) -> WholeFit:
    """Fit a model that fits in memory beside so many `kept_draws`, to the observations of a source."""
    complete = Record.from_observations(observations)
    held_out = hold_out(complete.values, job.settings.holdout, job.settings.seed)
    record = complete.without(held_out)

    job.specification.transport.check(record.domain)
    check_covariates(record)
    if counts := count_family(job.specification, source):
        counts.check(complete, observations.locate)

    steps, places = record.values.shape
    size = JobSize(steps, places, kept_draws)
    fields = most_fields(size, job.settings)
    notes = []
    if fields == 1 and job.specification.is_free:
        notes.append("The free memory holds only one field; a lower width= may let a slow one be added.")
    if job.specification.earlier:  # it may have more fields than fit
        plan_memory(size, job.settings, len(job.specification.earlier.model.components))

    fit = fit_record(record, source, observations.results, job, values=record.values, most_fields=fields)
    return WholeFit(observations, held_out, fit, size, notes=notes + fit.notes)


@dataclass(frozen=True)
class FilledRecord:
    """The results for a record that is held whole. The arrays are `(T, n)`, in the data's units.

    Attributes:
        mean: The posterior mean of the field.
        sd: Its standard deviation, without noise.
        quantiles: The `median`, `lower` and `upper` quantiles of a new measurement.
        normal: The model's mean, without the fields.
        holdout: The values that were held out, with their predictions, if there are any.
        report: All that was found besides the arrays.
        whole: The fit that the results rest on.
        posterior: The posterior on the model's scale, which makes the draws.
        calibrated: Its variances, and the factor on its draws.
        generator: The source of the draws.
    """

    mean: np.ndarray
    sd: np.ndarray
    quantiles: dict[str, np.ndarray]
    normal: np.ndarray
    holdout: Scored | None
    report: Report
    whole: WholeFit
    posterior: BlockPosterior
    calibrated: CalibratedPrediction
    generator: torch.Generator

    def draws(self, count: int) -> Iterator[np.ndarray]:
        """Joint posterior draws of the field, in chunks `(s, T, n)`."""
        data = self.whole.fit.data
        family = self.posterior.model.family
        for draws in self.posterior.sample_errors(count, self.generator):
            draws *= self.calibrated.error_factor
            draws += self.posterior.mean
            yield family.to_units(draws, data.record.exposure).astype(self.mean.dtype, copy=False)
            del draws  # before the next are made

    def to_dataset(self) -> xr.Dataset:
        """All results, with their draws, on the input's coordinates."""
        count = self.report.settings.samples
        draws = np.concatenate(list(self.draws(count))) if count else None
        attributes = self.report.attributes
        return self.whole.observations.to_dataset(
            self.mean, self.sd, draws, attributes, quantiles=self.quantiles, normal=self.normal
        )


@torch.no_grad()
@only_torch_threads()
def fill_whole(whole: WholeFit, job: Job) -> FilledRecord:
    """Smooth a record under the model that was fitted to it, and measure the uncertainty."""
    settings = job.settings
    observations = whole.observations
    data = whole.fit.data
    model = whole.fit.estimate.model

    job.progress("smoothing", "")
    low_memory = plan_memory(whole.size, settings, len(model.components))
    posterior = condition(data, model, settings, low_memory=low_memory)

    job.progress("measuring the uncertainty", "")
    # The validation has a generator of its own, so the draws are the same whether the model was fitted or given.
    generator = torch.Generator(settings.device).manual_seed(settings.seed + 1)
    calibrated = predict(posterior, generator)
    quantiles = model.family.summaries(calibrated.prediction, settings.numpy_dtype)
    mean = quantiles.pop("mean")
    sd = quantiles.pop("sd")

    holdout = None
    if whole.held_out.any():
        truth = np.where(whole.held_out, observations.values, np.nan)
        precision = model.family.evidence(Record.from_observations(observations)).precision
        holdout = score_where_known(model.family, calibrated.prediction, truth, precision)

    report = Report(
        estimate=whole.fit.estimate,
        settings=settings,
        is_spherical=observations.results.arrangement.places.spherical,
        noise_in_units=model.family.noise_in_units(data.record, calibrated.prediction),
        outliers=int(data.outliers.sum()),
        holdout=holdout.scores if holdout else {},
        method={"width": posterior.width, "sd_draws": calibrated.sd_draws},
        solver=posterior.solver_effort(),
        reading_notes=observations.notes,
        notes=whole.notes + whole.notes_on_outliers(mean),
    )
    return FilledRecord(
        mean=mean,
        sd=sd,
        quantiles=quantiles,
        normal=model.family.to_units(data.mean.values, data.record.exposure).astype(settings.numpy_dtype),
        holdout=holdout,
        report=report,
        whole=whole,
        posterior=posterior,
        calibrated=calibrated,
        generator=generator,
    )
