"""The stages of a tiled job before any tile is solved: survey the record, fit its model once, and settle its mean."""

import dataclasses
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.base.arrays import require_count
from torchffbs.errors import InputError
from torchffbs.files.loading.covariates import require_varying
from torchffbs.files.loading.outline import Outline
from torchffbs.files.loading.remarks import is_observed_mask, remarks_on_axes, require_variation
from torchffbs.files.notes import counted, once_each
from torchffbs.files.source import Source
from torchffbs.files.values.validity import screen_values
from torchffbs.gapfill.beyond.forecast import continued_means
from torchffbs.gapfill.data.clock import Clock
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.fitting.barriers import with_detours
from torchffbs.gapfill.fitting.covariates import check_covariates
from torchffbs.gapfill.fitting.families import count_family
from torchffbs.gapfill.fitting.fit import (
    Job,
    RecordFit,
    fit_records,
    labels_of,
    mean_errors_for,
    naming,
    notes_on_offsets,
)
from torchffbs.gapfill.fitting.holdout import HiddenBoxes
from torchffbs.gapfill.fitting.learning import earlier_mean, learn_means
from torchffbs.gapfill.model.components import MOST_FIELDS
from torchffbs.gapfill.model.estimate import JointEstimate
from torchffbs.gapfill.model.learned_mean import LearnedMean, LearnedPlaces
from torchffbs.gapfill.model.mean import MeanTable
from torchffbs.gapfill.model.outputs import for_variables, outputs_of
from torchffbs.gapfill.model.stored import estimate_attributes, joint_model_attributes, joint_model_from_attributes
from torchffbs.gapfill.settings import Settings
from torchffbs.gapfill.tiles.forecast_steps import with_forecast_steps
from torchffbs.gapfill.tiles.large_mean import PlaceArrays, find_place_terms, shared_terms
from torchffbs.gapfill.tiles.reading import LargeRecord, PartModel, PartReader, blocks_of
from torchffbs.gapfill.tiles.samples import Samples, read_samples, values_with_extremes
from torchffbs.gapfill.tiles.survey import Survey, survey_record
from torchffbs.gapfill.tiles.work_folder import WorkFolder
from torchffbs.gapfill.tiles.workers import Workers

_WORK_FOLDER_LAYOUT = 4  # changes with the files of a `WorkFolder`, so that other code never resumes from them


class TileSizes(NamedTuple):
    """The cells along a tile's core and the steps in a window's, or `None` for what fits a worker."""

    tile: int | None = None
    window: int | None = None

    @property
    def are_given(self) -> bool:
        """Whether either size asks for tiles."""
        return bool(self.tile or self.window)

    def check(self) -> None:
        """Raise if a size is no count."""
        for name, size in self._asdict().items():
            if size is not None:
                require_count(size, name)


@dataclass(frozen=True)
class TiledFit:
    """The fit to a large record.

    Attributes:
        record: The record, where it is stored.
        surveys: What one pass over each output found.
        fit: The model, and the patches under it.
        means: The whole record's for each of the model's variables, with their errors.
        reading_notes: What to tell the user of the input.
    """

    record: LargeRecord
    surveys: list[Survey]
    fit: RecordFit
    means: list[MeanTable]
    reading_notes: list[str]

    @property
    def spacing(self) -> float:
        """The usual distance between places."""
        return self.surveys[0].spacing


@torch.no_grad()
def fit_in_tiles(
    sources: Sequence[Source], job: Job, *, forecast: int, sizes: TileSizes, workers: Workers, folder: WorkFolder
) -> TiledFit:
    """Survey some records, and fit a model to samples of them. A `folder` with an unfinished run gives its model."""
    job.progress("reading", "")
    record, surveys = _open_and_survey(sources, job, workers)
    folder.begin(_identity(job, sizes, with_forecast_steps(record, forecast), surveys))
    if folder.path and not workers.all_see(folder.path):
        raise InputError(f"A worker cannot see {folder.path.parent}; give an output_dir= on a disk that all share.")

    job.progress("fitting", "reading samples")
    outputs = record.reader.outputs
    samples = read_samples(record, surveys)
    require_varying(samples.sketch[0].covariates)
    values = []
    for output, survey in zip(outputs, surveys, strict=True):
        for sketch in output.among(samples.sketch):
            check_covariates(sketch)
            values.append(sketch.values if output.circle else values_with_extremes(sketch, survey))
    fit = fit_records(samples.patches, sources, record.outline.results, job, values=values, most_fields=MOST_FIELDS)
    fit = replace(fit, estimate=_as_first_found(fit, folder))
    record = record.with_detours(fit.detours)

    job.progress("settling the mean", "")
    means, estimate = _settle_means(record, surveys, samples, fit, job=job, folder=folder)
    has_values = for_variables(outputs, [survey.by_step > 0 for survey in surveys])
    fit = replace(fit, estimate=estimate, notes=fit.notes + notes_on_offsets(estimate, job, has_values))
    if forecast:
        record = with_forecast_steps(record, forecast)
        clock = Clock.from_stamps(record.outline.results.stamps)
        means = continued_means(means, clock, estimate.model, job.settings.seed)
    return TiledFit(record, surveys, fit=fit, means=means, reading_notes=_reading_notes(record, surveys, sources))


def _as_first_found(fit: RecordFit, folder: WorkFolder) -> JointEstimate:
    """The estimate with the model of any earlier attempt.

    On another machine, rounding could lead the search elsewhere than for the pieces that are already solved.
    """
    estimate = fit.estimate
    kept = folder.kept("model", lambda: joint_model_attributes(estimate.model, estimate.outputs))
    model = joint_model_from_attributes({name: value.item() for name, value in kept.items()})
    variables = []
    for own, families in zip(model.variables, fit.families, strict=True):
        family = next(family for family in families if family.transform == own.family.transform)
        variables.append(replace(own, family=family.with_parameters(own.parameters)))
    return estimate.with_model(model.with_variables(variables))


def _settle_means(
    record: LargeRecord, surveys: Sequence[Survey], samples: Samples, fit: RecordFit, *, job: Job, folder: WorkFolder
) -> tuple[list[MeanTable], JointEstimate]:
    """The means of the whole records, and the estimate with what a stored model keeps of them."""
    estimate = fit.estimate
    if samples.sketch is samples.patches:  # which are then the whole records
        return [data.mean.table for data in fit.data], estimate

    sketches = with_detours(samples.sketch, fit.detours)
    specifications = job.specification.of_variables(estimate.outputs)
    earlier = list(map(earlier_mean, [each.earlier for each in specifications], estimate.model.variables, sketches))
    # The offsets that the patches gave must not serve as a prior, since the sketch has the same values.
    unestimated = [
        replace(own, instruments=each.instruments_for(sketch).with_parameters(own.parameters))
        for own, each, sketch in zip(estimate.model.variables, specifications, sketches, strict=True)
    ]
    model = estimate.model.with_variables(unestimated)
    learnings = learn_means(sketches, model, earlier, mean_errors_for(sketches[0], job.settings))
    shared = shared_terms([learning.data.mean.table for learning in learnings])
    method = PartModel(record.reader, model, [data.usual_error for data in fit.data])

    def find() -> list[PlaceArrays]:
        return find_place_terms(record, method, shared, learned=earlier, spacing=surveys[0].spacing)

    place_arrays = folder.kept_tuples("place_terms", PlaceArrays, find)
    variables = []
    for number, survey in enumerate(for_variables(estimate.outputs, surveys)):
        _, learned, instruments = learnings[number]
        first, last = sketches[number].clock.time[np.flatnonzero(survey.by_step.any(axis=1))[[0, -1]]]
        learned = replace(learned, period=np.array([min(first, learned.period[0]), max(last, learned.period[1])]))
        if len(place_arrays[number].estimate):
            places = _learned_places(record, place_arrays[number], learned, samples=job.settings.samples)
            learned = replace(learned, places=places.with_others_of(learned.places))
        variables.append(estimate.variables[number].having_learned(learned, instruments))
    return list(map(PlaceArrays.beside, place_arrays, shared)), replace(estimate, variables=tuple(variables))


def _learned_places(record: LargeRecord, arrays: PlaceArrays, of_sketch: LearnedMean, samples: int) -> LearnedPlaces:
    """What is known of the places whose maps were not just kriged."""
    places = np.flatnonzero(arrays.kriging_variance[0] == 0)
    locations = record.domain.locations[places]
    return LearnedPlaces(
        locations=locations,
        maps=arrays.estimate[:, places, 0],
        map_variance=np.square(arrays.own_roots(samples)[:, places]).sum(axis=2),
        own_variances=of_sketch.places.own_variances_at(locations),
    )


def _reading_notes(record: LargeRecord, surveys: Sequence[Survey], sources: Sequence[Source]) -> list[str]:
    outputs = record.reader.outputs
    is_seen = _is_seen(surveys)
    of_outputs = []
    for outline, survey, source in zip(record.outlines, surveys, sources, strict=True):
        of_outputs.append(counted(survey.tally) + remarks_on_axes(is_seen, outline.results.arrangement, source))
    of_outputs = once_each([output.name for output in outputs], of_outputs)
    return [note for source, own in zip(sources, of_outputs, strict=True) for note in (*source.notes, *own)]


def _is_seen(surveys: Sequence[Survey]) -> np.ndarray:
    """Whether each column has a value of any output."""
    return np.hstack([survey.by_column for survey in surveys]).sum(axis=1) > 0


def _open_and_survey(sources: Sequence[Source], job: Job, workers: Workers) -> tuple[LargeRecord, list[Survey]]:
    """Read every value once, and refuse records that cannot be modelled."""
    outputs = outputs_of(sources)
    specifications = job.specification.each
    count_families = list(map(count_family, specifications, sources))
    first = sources[0]
    if first.paths and not first.is_table and not workers.all_see(first.paths[0]):
        raise InputError(f"A worker cannot see {first.paths[0]}; put the input on a disk that all share.")
    outlines = [Outline.of(source) for source in sources]
    domain = _domain_of(outlines[0])
    for specification in specifications:
        specification.transport.check(domain)

    blocks = blocks_of(outlines, domain)
    surveys = []
    for source, outline, counts, output in zip(sources, outlines, count_families, outputs, strict=True):
        with naming(labels_of(outputs)[output.first]):
            survey = survey_record(outline, domain, blocks, counts, workers)
        screen_values(survey.extremes, str(source.data.name), source.options, [])
        require_variation(survey.extremes, str(source.data.name), survey.tally)
        surveys.append(survey)
    if is_observed_mask(first.mask):
        seen = np.flatnonzero(_is_seen(surveys))
        surveys = [replace(survey, by_column=survey.by_column[seen]) for survey in surveys]
        outlines = [outline.keeping(seen) for outline in outlines]
        domain = _domain_of(outlines[0])
        blocks = blocks_of(outlines, domain)

    stated = [survey.stated_variance for survey in surveys]
    settings = job.settings
    boxes = [] if settings.holdout_by == "value" else [_hidden_boxes(survey, domain, settings) for survey in surveys]
    reader = PartReader(domain.frame, outputs, stated, holdout=settings.holdout, seed=settings.seed, boxes=boxes)
    return LargeRecord(outlines, domain, blocks, reader, workers), surveys


def _hidden_boxes(survey: Survey, domain: Domain, settings: Settings) -> HiddenBoxes:
    by_step = survey.by_step.sum(axis=1)
    by_place = survey.by_column.sum(axis=1)
    return HiddenBoxes.chosen(settings, domain, by_step=by_step, by_place=by_place, seen=None)


def _domain_of(outline: Outline) -> Domain:
    cells = outline.results.cells
    if not len(cells):
        raise InputError("The mask leaves out every cell; invert it, or give mask=observed.")
    places = outline.results.arrangement.places
    return Domain.from_locations(places.locations(cells), places.grid(cells))


def _digest(attributes: object) -> str:
    return hashlib.sha256(repr(attributes).encode()).hexdigest()


def _identity(job: Job, sizes: TileSizes, record: LargeRecord, surveys: Sequence[Survey]) -> dict[str, object]:
    """All that a run's pieces depend on, by the keys that a message names. The device is no part of it."""
    earlier = job.specification.earlier
    settings = dataclasses.asdict(job.settings)
    del settings["device"]
    del settings["longest_gap"]  # like `times`, it acts only when the pieces are blended
    of_model = (
        "fit_width",
        "transform",
        "bounds",
        "likelihood",
        "outlier_limit",
        "fixed",
        "cycles",
        "slope",
        "barrier",
    )
    return {
        **settings,
        **sizes._asdict(),
        **{key: [getattr(each, key) for each in job.specification.each] for key in of_model},
        "sensor": [outline.source.instruments for outline in record.outlines],
        "reuse": _digest(estimate_attributes(earlier)) if earlier else None,
        "data": [[survey.digest for survey in surveys], record.outline.shape, record.reader.outputs],
        "version": [version("torchffbs"), _WORK_FOLDER_LAYOUT],
    }
