"""The gap filler on a record that is held whole: fit, smooth, measure the uncertainty, and draw.

This is the way of a value. `files` reads it into `Observations`, and here it joins its variable's `Record`. The fit
puts it on the model's scale in the `WorkingData`, where a count or a censored value becomes a Gaussian pseudo-value,
called a *site*. `condition` smooths the data of all variables together, and `predict` gives each entry a Gaussian.
Its `Output` takes that back to the data's units, and a `ResultLayout` puts it on the input's coordinates.

The fit and the results at the data rest on the data's own places and steps alone. `beyond` takes them further.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr

from torchffbs.base import progress
from torchffbs.base.threads import only_torch_threads
from torchffbs.files.loading.observations import Observations, problem_size
from torchffbs.files.loading.targets import find_targets
from torchffbs.files.loading.together import load_together
from torchffbs.files.notes import quiet
from torchffbs.files.output.other_places import At
from torchffbs.files.output.results import VariableResults, results_dataset
from torchffbs.files.source import Source
from torchffbs.gapfill.beyond.extension import Extension, extend
from torchffbs.gapfill.beyond.forecast import with_forecast
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.covariates import check_covariates
from torchffbs.gapfill.fitting.families import count_family
from torchffbs.gapfill.fitting.fit import Job, RecordFit, fit_records, labelled, labels_of, naming, notes_on_offsets
from torchffbs.gapfill.fitting.holdout import hold_out
from torchffbs.gapfill.fitting.learning import earlier_places
from torchffbs.gapfill.fitting.scoring import Scored, score_output, where_known
from torchffbs.gapfill.memory import JobSize, most_fields, plan_memory
from torchffbs.gapfill.model.family import noise_in_units
from torchffbs.gapfill.model.inflow import with_inflow
from torchffbs.gapfill.model.outputs import Output, for_variables, outputs_of, records_of_variables, variable_names
from torchffbs.gapfill.model.working_data import WorkingData
from torchffbs.gapfill.posterior import BlockPosterior, CalibratedPrediction, condition, predict
from torchffbs.gapfill.report import NamedOutlier, Report, outlier_notes, worst_outliers
from torchffbs.gapfill.series.filling import whole_series
from torchffbs.gapfill.settings import Settings

_SECONDS_FOR_A_STATE = 7e-6  # about what the mean of a cell at a step takes, where a large record's fit takes four


def stage_costs(observations: Sequence[Observations], job: Job) -> dict[str, float]:
    """The stages of `fit_whole` and `fill_whole`, and then the draws, each with about how many seconds it takes."""
    variables = sum(2 if each.circle else 1 for each in observations)
    steps, places = observations[0].values.shape
    own_places = len(observations[0].results.cells)
    of_one = _SECONDS_FOR_A_STATE * steps * own_places
    elsewhere = _SECONDS_FOR_A_STATE * steps * (places - own_places) * variables
    mean = of_one * variables**1.5
    is_given = job.specification.is_given
    return {
        "fitting": 0.0 if is_given else (3 + min(of_one, 1)) * (1.5 * variables - 0.5),
        "validating": mean / 4 + (0 if is_given else 0.5 + min(1.5 * mean, 4 * variables)),
        "smoothing": mean,
        "measuring the uncertainty": 0.3 + mean + elsewhere,
        "drawing and writing": 0.3 + mean * (0.5 + job.settings.samples / 6) + elsewhere * job.settings.samples / 10,
    }


def load_whole(
    sources: Sequence[Source], settings: Settings, *, at: At | None = None, forecast: int = 0, kept_draws: int = 0
) -> list[Observations]:
    """Load all values of the sources, unless solving them would not fit in memory beside so many `kept_draws`."""
    at = find_targets(sources, at)
    steps, places = problem_size(sources[0], forecast=forecast)
    variables = len(variable_names(outputs_of(sources)))
    plan_memory(JobSize(steps, places, kept_draws, variables, other_places=at.count if at else 0), settings)
    return load_together(sources, at, forecast)


@dataclass(frozen=True)
class WholeFit:
    """The fit to records that are held whole.

    Attributes:
        observations: What was read of each output, with the places of `at` and the steps of a forecast.
        complete: The record of each of the model's variables, with all its values, and without those.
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

    def data_at_all_steps(self, seed: int) -> list[WorkingData]:
        """The fit's data, with the steps of any forecast."""
        data = self.fit.data
        if len(self.observations[0].values) == data[0].record.steps:
            return data
        estimate = self.fit.estimate
        own_places = np.arange(self.size.places)
        of_outputs = [Record.from_observations(each).part(own_places) for each in self.observations]
        return with_forecast(data, records_of_variables(estimate.outputs, of_outputs), estimate.model, seed)

    def at_other_places(self) -> list[Record]:
        """For each variable, the places of `at` that the data lack, with their covariates; or nothing without any."""
        columns = np.arange(self.size.places, len(self.observations[0].locations))
        if not len(columns):
            return []
        of_outputs = [Record.from_observations(each).part(columns) for each in self.observations]
        return for_variables(self.fit.estimate.outputs, of_outputs)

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
    of_input = [each.of_the_input() for each in observations]
    of_outputs = [Record.from_observations(each) for each in of_input]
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
    steps, places = of_input[0].values.shape
    size = JobSize(steps, places, kept_draws, variables=len(records))
    fields = most_fields(size, settings)
    notes = []
    if fields == 1 and any(each.is_free for each in job.specification.each):
        notes.append("The free memory holds only one field; a lower width= may let a slow one be added.")
    if job.specification.earlier:  # it may have more fields than fit
        plan_memory(size, settings, job.specification.earlier.model.field_count)

    values = [record.values for record in records]
    fit = fit_records(records, sources, of_input[0].results, job, values=values, most_fields=fields)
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
        extension: The posterior on the model's scale at all entries, which makes the draws.
        generator: The source of the draws.
    """

    results: list[VariableResults]
    holdout: list[Scored | None]
    report: Report
    whole: WholeFit
    extension: Extension
    generator: torch.Generator

    def draws(self, count: int) -> Iterator[list[np.ndarray]]:
        """Joint posterior draws of the fields, in chunks that have an `(s, T, n)` array for each output."""
        estimate = self.report.estimate
        dtype = self.report.settings.numpy_dtype
        predictions = self.extension.predictions
        for errors in self.extension.sample_errors(count, self.generator):
            yield [
                each.draws(estimate.model, predictions, errors).astype(dtype, copy=False) for each in estimate.outputs
            ]
            del errors  # before the next are made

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
    shape = whole.observations[0].values.shape

    job.progress("smoothing", "")
    posterior = _smooth(data, whole, settings)

    job.progress("measuring the uncertainty", "")
    # The validation has a generator of its own, so the draws are the same whether the model was fitted or given.
    generator = torch.Generator(settings.device).manual_seed(settings.seed + 1)
    is_all = shape == posterior.means[0].shape
    with progress.part(0, 1 if is_all else 0.3):
        calibrated = predict(posterior, generator)
    method = {"width": posterior.width, "sd_draws": calibrated[0].sd_draws}
    solver = posterior.solver_effort()

    at_all_steps = calibrated
    if shape[0] > whole.size.steps:
        del posterior  # before the longer one is made
        with progress.part(0.3, 0.45):
            posterior = _smooth(whole.data_at_all_steps(settings.seed), whole, settings)
        with progress.part(0.45, 0.6):
            at_all_steps = predict(posterior, generator)
    learned = earlier_places(job.specification, estimate, whole.complete)
    with progress.part(0.6, 1):
        extension = extend(posterior, calibrated, at_all_steps, whole.at_other_places(), learned, settings)

    predictions = extension.predictions
    results = []
    for output, observations in zip(estimate.outputs, whole.observations, strict=True):
        arrays = output.summaries(model, predictions, settings.numpy_dtype)
        normal = output.to_units(model, extension.normals, [each.exposure for each in predictions])
        arrays |= whole_series(observations, output, model, settings.longest_gap).filled(arrays["median"])
        results.append(VariableResults(observations.results, arrays | {"normal": normal.astype(settings.numpy_dtype)}))

    holdout = [_score_holdout(output, whole, calibrated) for output in estimate.outputs]
    families = [own.family for own in model.variables]
    at_data = [each.prediction for each in calibrated]
    report = Report(
        estimate=estimate,
        settings=settings,
        is_spherical=whole.observations[0].results.arrangement.places.spherical,
        noise_in_units=list(map(noise_in_units, families, [each.record for each in data], at_data)),
        outliers=[int(each.outliers.sum()) for each in data],
        holdout=[scored.scores if scored else {} for scored in holdout],
        method=method,
        solver=solver,
        reading_notes=whole.reading_notes,
        notes=whole.notes + whole.notes_on_outliers([each.arrays["mean"] for each in results]),
    )
    return FilledRecord(results, holdout, report, whole, extension, generator)


def _smooth(data: Sequence[WorkingData], whole: WholeFit, settings: Settings) -> BlockPosterior:
    """Smooth the fit's data, or those with a forecast, in the memory that there is."""
    model = whole.fit.estimate.model
    steps = data[0].record.steps
    places = with_inflow(model, [each.record.domain for each in data], steps)
    other_places = len(whole.observations[0].locations) - whole.size.places
    size = whole.size._replace(steps=steps, places=places.size, other_places=other_places)
    return condition(data, model, settings, low_memory=plan_memory(size, settings, model.field_count))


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
