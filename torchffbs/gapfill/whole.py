"""The gap filler on a record that is held whole: fit, smooth, measure the uncertainty, and draw.

This is the way of a value. `files` reads it into `Observations`, and here it joins its variable's `Record`. The fit
puts it on the model's scale in the `WorkingData`, where a count or a censored value becomes a Gaussian pseudo-value,
called a *site*. `condition` smooths the data of all variables together, and `predict` gives each entry a Gaussian.
Its `Output` takes that back to the data's units, and a `ResultLayout` puts it on the input's coordinates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr

from torchffbs.base.threads import only_torch_threads
from torchffbs.files.loading.observations import Observations, problem_size
from torchffbs.files.loading.targets import find_targets
from torchffbs.files.loading.together import load_together
from torchffbs.files.notes import quiet
from torchffbs.files.output.other_places import At
from torchffbs.files.output.results import VariableResults, results_dataset
from torchffbs.files.source import Source
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.covariates import check_covariates
from torchffbs.gapfill.fitting.families import count_family
from torchffbs.gapfill.fitting.fit import Job, RecordFit, fit_records, labelled, labels_of, naming, notes_on_offsets
from torchffbs.gapfill.fitting.holdout import hold_out
from torchffbs.gapfill.fitting.scoring import Scored, score_output, where_known
from torchffbs.gapfill.memory import JobSize, most_fields, plan_memory
from torchffbs.gapfill.model.family import noise_in_units
from torchffbs.gapfill.model.inflow import with_inflow
from torchffbs.gapfill.model.outputs import Output, for_variables, outputs_of, records_of_variables, variable_names
from torchffbs.gapfill.posterior import BlockPosterior, CalibratedPrediction, condition, predict
from torchffbs.gapfill.report import NamedOutlier, Report, outlier_notes, worst_outliers
from torchffbs.gapfill.series.filling import whole_series
from torchffbs.gapfill.settings import Settings

_SECONDS_FOR_A_STATE = 7e-6  # about what the mean of a cell at a step takes, where a large record's fit takes four


def stage_costs(observations: Sequence[Observations], job: Job) -> dict[str, float]:
    """The stages of `fit_whole` and `fill_whole`, and then the draws, each with about how many seconds it takes."""
    variables = sum(2 if each.circle else 1 for each in observations)
    of_one = _SECONDS_FOR_A_STATE * observations[0].values.size
    mean = of_one * variables**1.5
    is_given = job.specification.is_given
    return {
        "fitting": 0.0 if is_given else (3 + min(of_one, 1)) * (1.5 * variables - 0.5),
        "validating": mean / 4 + (0 if is_given else 0.5 + min(1.5 * mean, 4 * variables)),
        "smoothing": mean,
        "measuring the uncertainty": 0.3 + mean,
        "drawing and writing": 0.3 + mean * (0.5 + job.settings.samples / 6),
    }


def load_whole(
    sources: Sequence[Source], settings: Settings, *, at: At | None = None, forecast: int = 0, kept_draws: int = 0
) -> list[Observations]:
    """Load all values of the sources, unless solving them would not fit in memory beside so many `kept_draws`."""
    at = find_targets(sources, at)
    steps, places = problem_size(sources[0], at, forecast)
    plan_memory(JobSize(steps, places, kept_draws, len(variable_names(outputs_of(sources)))), settings)
    return load_together(sources, at, forecast)


@dataclass(frozen=True)
class WholeFit:
    """The fit to records that are held whole.

    Attributes:
        observations: What was read of each output.
        complete: The record of each of the model's variables, with all its values.
        held_out: Those among them that the fit and the results never see.
        fit: The model, and the other values under it.
        size: What the memory of the solve depends on.
        notes: What to tell the user of the fit.
    """

    observations: list[Observations]
    complete: list[Record]
    held_out: list[np.ndarray]
    fit: RecordFit
    size: JobSize
    notes: list[str]

    @property
    def reading_notes(self) -> list[str]:
        """What to tell the user of the input."""
        return [note for each in self.observations for note in each.notes]

    def notes_on_outliers(self, means: Sequence[np.ndarray] = ()) -> list[str]:
        """Notes on any outliers. They are set beside each output's `(T, n)` `means`, or else their predictions."""
        estimate = self.fit.estimate
        notes = []
        for number, output in enumerate(estimate.outputs):
            data = self.fit.data[output.first]
            record = data.record
            family = estimate.variables[output.first].model.family
            fitting = record.on_rows(means[number]) if means else family.to_units(data.predicted, record.exposure)
            entries = np.argwhere(data.outliers)[worst_outliers(data.errors[data.outliers])]
            worst = [
                NamedOutlier(record.values[row, column], fitting[row, column], row // record.rows_a_step, column)
                for row, column in entries.tolist()
            ]
            own_notes = outlier_notes(int(data.outliers.sum()), worst, self.observations[0].results)
            notes += labelled(own_notes, labels_of(estimate.outputs)[output.first])
        return notes


@torch.no_grad()
def fit_whole(sources: Sequence[Source], observations: list[Observations], job: Job, kept_draws: int = 0) -> WholeFit:
    """Fit a model that fits in memory beside so many `kept_draws`, to the observations of some sources."""
    outputs = outputs_of(sources)
    settings = job.settings
    of_outputs = [Record.from_observations(each) for each in observations]
    held_out = [hold_out(record, settings, number) for number, record in enumerate(of_outputs)]
    for output, source, record, own in zip(outputs, sources, of_outputs, job.specification.each, strict=True):
        with naming(labels_of(outputs)[output.first]):
            own.transport.check(record.domain)
            check_covariates(record)
            if counts := count_family(own, source):
                counts.check(record, observations[0].locate)

    complete = records_of_variables(outputs, of_outputs)
    held_out = for_variables(outputs, held_out)
    records = list(map(Record.without, complete, held_out))
    steps, places = observations[0].values.shape
    size = JobSize(steps, places, kept_draws, variables=len(records))
    fields = most_fields(size, settings)
    notes = []
    if fields == 1 and any(each.is_free for each in job.specification.each):
        notes.append("The free memory holds only one field; a lower width= may let a slow one be added.")
    if job.specification.earlier:  # it may have more fields than fit
        plan_memory(size, settings, job.specification.earlier.model.field_count)

    values = [record.values for record in records]
    fit = fit_records(records, sources, observations[0].results, job, values=values, most_fields=fields)
    has_values = [record.by_step(record.has_value).sum(axis=2) > 0 for record in records]
    notes += fit.notes + notes_on_offsets(fit.estimate, job, has_values)
    return WholeFit(observations, complete, held_out, fit, size, notes=notes)


@dataclass(frozen=True)
class FilledRecord:
    """The results for records that are held whole.

    Attributes:
        results: For each output, its `(T, n)` arrays in the data's units. They are the `mean` and the `sd` of the
            field, the `median`, `lower` and `upper` quantiles of a new measurement, the `normal`, and the
            measurements as `filled`, with `is_filled`.
        holdout: For each output, the values that were held out, with their predictions, if there are any.
        report: All that was found besides the arrays.
        whole: The fit that the results rest on.
        posterior: The posterior on the model's scale, which makes the draws.
        calibrated: The variances of each of its variables, and the factor on their draws.
        generator: The source of the draws.
    """

    results: list[VariableResults]
    holdout: list[Scored | None]
    report: Report
    whole: WholeFit
    posterior: BlockPosterior
    calibrated: list[CalibratedPrediction]
    generator: torch.Generator

    def draws(self, count: int) -> Iterator[list[np.ndarray]]:
        """Joint posterior draws of the fields, in chunks that have an `(s, T, n)` array for each output."""
        estimate = self.report.estimate
        dtype = self.report.settings.numpy_dtype
        predictions = [each.prediction for each in self.calibrated]
        for errors in self.posterior.sample_errors(count, self.generator):
            for own_errors, calibrated in zip(errors, self.calibrated, strict=True):
                own_errors *= calibrated.error_factor
            yield [
                each.draws(estimate.model, predictions, errors).astype(dtype, copy=False) for each in estimate.outputs
            ]
            del errors, own_errors  # before the next are made

    def to_dataset(self) -> xr.Dataset:
        """All results, with their draws, on the input's coordinates."""
        results = self.results
        if count := self.report.settings.samples:
            draws = map(np.concatenate, zip(*self.draws(count), strict=True))
            results = [
                VariableResults(each.layout, {**each.arrays, "samples": own})
                for each, own in zip(results, draws, strict=True)
            ]
        with quiet():
            return results_dataset(results, self.report.attributes)


@torch.no_grad()
@only_torch_threads()
def fill_whole(whole: WholeFit, job: Job) -> FilledRecord:
    """Smooth records under the model that was fitted to them, and measure the uncertainty."""
    settings = job.settings
    data = whole.fit.data
    estimate = whole.fit.estimate
    model = estimate.model

    job.progress("smoothing", "")
    places = with_inflow(model, [each.record.domain for each in data], whole.size.steps)
    low_memory = plan_memory(whole.size._replace(places=places.size), settings, model.field_count)
    posterior = condition(data, model, settings, low_memory=low_memory)

    job.progress("measuring the uncertainty", "")
    # The validation has a generator of its own, so the draws are the same whether the model was fitted or given.
    generator = torch.Generator(settings.device).manual_seed(settings.seed + 1)
    calibrated = predict(posterior, generator)
    predictions = [each.prediction for each in calibrated]
    results = []
    for output, observations in zip(estimate.outputs, whole.observations, strict=True):
        arrays = output.summaries(model, predictions, settings.numpy_dtype)
        normal = output.to_units(model, [each.mean.normal for each in data], [each.exposure for each in predictions])
        arrays |= whole_series(observations, output, model, settings.longest_gap).filled(arrays["median"])
        results.append(VariableResults(observations.results, arrays | {"normal": normal.astype(settings.numpy_dtype)}))

    holdout = [_score_holdout(output, whole, calibrated) for output in estimate.outputs]
    families = [own.family for own in model.variables]
    report = Report(
        estimate=estimate,
        settings=settings,
        is_spherical=whole.observations[0].results.arrangement.places.spherical,
        noise_in_units=list(map(noise_in_units, families, [each.record for each in data], predictions)),
        outliers=[int(each.outliers.sum()) for each in data],
        holdout=[scored.scores if scored else {} for scored in holdout],
        method={"width": posterior.width, "sd_draws": calibrated[0].sd_draws},
        solver=posterior.solver_effort(),
        reading_notes=whole.reading_notes,
        notes=whole.notes + whole.notes_on_outliers([each.arrays["mean"] for each in results]),
    )
    return FilledRecord(results, holdout, report, whole, posterior, calibrated, generator)


def _score_holdout(output: Output, whole: WholeFit, calibrated: Sequence[CalibratedPrediction]) -> Scored | None:
    model = whole.fit.estimate.model
    held_out = whole.held_out[output.first]
    if not held_out.any():
        return None
    predictions = []
    truths = []
    for own, record, predicted in output.among(list(zip(model.variables, whole.complete, calibrated, strict=True))):
        predictions.append(where_known(predicted.of_rows, held_out, own.family.evidence(record).precision))
        truths.append(record.values[held_out])
    return score_output(output, model, predictions, truths)
