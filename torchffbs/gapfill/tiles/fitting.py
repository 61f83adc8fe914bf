"""The stages of a tiled job before any tile is solved: survey the record, fit its model once, and settle its mean."""

import dataclasses
import hashlib
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import torch

from torchffbs.base.arrays import require_count
from torchffbs.errors import InputError
from torchffbs.files.loading.covariates import require_varying
from torchffbs.files.loading.outline import Outline
from torchffbs.files.loading.remarks import is_observed_mask, remarks, require_variation
from torchffbs.files.notes import counted
from torchffbs.files.source import Source
from torchffbs.files.values.validity import screen_values
from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.fitting.covariates import check_covariates
from torchffbs.gapfill.fitting.families import count_family
from torchffbs.gapfill.fitting.fit import Job, RecordFit, fit_record, mean_errors_for
from torchffbs.gapfill.fitting.learning import earlier_mean, learn_mean
from torchffbs.gapfill.model.components import MOST_FIELDS
from torchffbs.gapfill.model.learned_mean import LearnedMean, LearnedPlaces
from torchffbs.gapfill.model.mean import MeanTable
from torchffbs.gapfill.model.stored import estimate_attributes, model_from_attributes, whole_model_attributes
from torchffbs.gapfill.tiles.large_mean import PlaceArrays, find_place_terms, shared_terms
from torchffbs.gapfill.tiles.reading import LargeRecord, PartModel, PartReader, blocks_of
from torchffbs.gapfill.tiles.samples import Samples, read_samples, values_with_extremes
from torchffbs.gapfill.tiles.survey import Survey, survey_record
from torchffbs.gapfill.tiles.work_folder import WorkFolder
from torchffbs.gapfill.tiles.workers import Workers

_WORK_FOLDER_LAYOUT = 3  # changes with the files of a `WorkFolder`, so that other code never resumes from them


class TileSizes(NamedTuple):
    """The cells along a tile's core and the steps in a window's, or `None` for what fits a worker."""

    tile: int | None = None
    window: int | None = None

    @property
    def are_given(self) -> bool:
        """Whether either size asks for tiles."""
        return bool(self.tile or self.window)

    def check(self, at: object, cluster: str | None = None) -> None:
        """Raise if these sizes, with the keys `at` and `cluster`, ask for tiles that cannot be had."""
        if at is not None and (cluster or self.are_given):
            raise InputError(
                "at= does not work in tiles; add those places to the data with no values, or leave out cluster=, "
                "tile= and window=."
            )
        for name, size in self._asdict().items():
            if size is not None:
                require_count(size, name)


@dataclass(frozen=True)
class TiledFit:
    """The fit to a large record.

    Attributes:
        record: The record, where it is stored.
        survey: What one pass over it found.
        fit: The model, and the patches under it.
        mean: The whole record's, with its errors.
        reading_notes: What to tell the user of the input.
    """

    record: LargeRecord
    survey: Survey
    fit: RecordFit
    mean: MeanTable
    reading_notes: list[str]


@torch.no_grad()
def fit_in_tiles(
    source: Source, job: Job, *, forecast: int, sizes: TileSizes, workers: Workers, folder: WorkFolder
) -> TiledFit:
    """Survey a record, and fit a model to samples of it. A `folder` with an unfinished run gives that run's model."""
    job.progress("reading", "")
    record, survey = _open_and_survey(source, job, forecast, workers)
    folder.begin(_identity(job, sizes, record, survey))
    if folder.path and not workers.all_see(folder.path):
        raise InputError(f"A worker cannot see {folder.path.parent}; give an output_dir= on a disk that all share.")

    job.progress("fitting", "reading samples")
    samples = read_samples(record, survey)
    require_varying(samples.sketch.covariates)
    check_covariates(samples.sketch)
    values = values_with_extremes(samples.sketch, survey)
    fit = fit_record(samples.patches, source, record.outline.results, job, values=values, most_fields=MOST_FIELDS)

    # On another machine, rounding could lead the search elsewhere than for the pieces that are already solved.
    kept = folder.kept("model", lambda: whole_model_attributes(fit.estimate.model))
    model = model_from_attributes({name: value.item() for name, value in kept.items()})
    family = next(family for family in fit.families if family.transform == model.family.transform)
    model = replace(model, family=family.with_parameters(model.parameters))
    fit = replace(fit, estimate=replace(fit.estimate, model=model))

    job.progress("settling the mean", "")
    mean, learned = _settle_mean(record, survey, samples, fit, job=job, folder=folder)
    notes = [
        *source.notes,
        *counted(survey.tally),
        *remarks(samples.sketch.values, survey.by_column > 0, record.outline.results.arrangement, source),
    ]
    fit = replace(fit, estimate=fit.estimate.having_learned(learned))
    return TiledFit(record, survey, fit=fit, mean=mean, reading_notes=notes)


def _settle_mean(
    record: LargeRecord, survey: Survey, samples: Samples, fit: RecordFit, *, job: Job, folder: WorkFolder
) -> tuple[MeanTable, LearnedMean]:
    """The mean of the whole record, and what a stored model keeps of it."""
    if samples.sketch is samples.patches:  # which are then the whole record
        assert fit.estimate.learned is not None
        return fit.data.mean.table, fit.estimate.learned

    model = fit.estimate.model
    earlier = earlier_mean(job.specification.earlier, model, samples.sketch)
    sketch, learned = learn_mean(samples.sketch, model, earlier, mean_errors_for(samples.sketch, job.settings))
    shared = shared_terms(sketch.mean.table)
    method = PartModel(record.reader, model, fit.data.usual_error)

    def find() -> dict[str, np.ndarray]:
        return find_place_terms(record, method, shared, learned=earlier, spacing=survey.spacing)._asdict()

    arrays = PlaceArrays(**folder.kept("place_terms", find))
    first, last = samples.sketch.clock.time[np.flatnonzero(survey.by_step)[[0, -1]]]
    learned = replace(learned, period=np.array([min(first, learned.period[0]), max(last, learned.period[1])]))
    if len(arrays.estimate):
        places = _learned_places(record, arrays, learned, samples=job.settings.samples)
        learned = replace(learned, places=places.with_others_of(learned.places))
    return arrays.beside(shared), learned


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


def _open_and_survey(source: Source, job: Job, forecast: int, workers: Workers) -> tuple[LargeRecord, Survey]:
    """Read every value once, and refuse a record that cannot be modelled."""
    counts = count_family(job.specification, source)
    if source.paths and not source.is_table and not workers.all_see(source.paths[0]):
        raise InputError(f"A worker cannot see {source.paths[0]}; put the input on a disk that all share.")
    outline = Outline.of(source, forecast)
    domain = _domain_of(outline)
    job.specification.transport.check(domain)

    blocks = blocks_of(outline, domain)
    survey = survey_record(outline, domain, blocks, counts, workers)
    name = str(source.data.name)
    screen_values(survey.extremes, name, source.options, [])
    require_variation(survey.extremes, name, survey.tally)
    if is_observed_mask(source.mask):
        seen = np.flatnonzero(survey.by_column)
        survey = replace(survey, by_column=survey.by_column[seen])
        outline = outline.keeping(seen)
        domain = _domain_of(outline)
        blocks = blocks_of(outline, domain)

    reader = PartReader(domain.frame, survey.stated_variance, holdout=job.settings.holdout, seed=job.settings.seed)
    return LargeRecord(outline, domain, blocks, reader, workers), survey


def _domain_of(outline: Outline) -> Domain:
    cells = outline.results.cells
    if not len(cells):
        raise InputError("The mask leaves out every cell; invert it, or give mask=observed.")
    places = outline.results.arrangement.places
    return Domain.from_locations(places.locations(cells), places.grid(cells))


def _digest(attributes: object) -> str:
    return hashlib.sha256(repr(attributes).encode()).hexdigest()


def _identity(job: Job, sizes: TileSizes, record: LargeRecord, survey: Survey) -> dict[str, object]:
    """All that a run's pieces depend on, by the keys that a message names. The device is no part of it."""
    specification = job.specification
    settings = dataclasses.asdict(job.settings)
    del settings["device"]
    return {
        **settings,
        **sizes._asdict(),
        "fit_width": specification.fit_width,
        "transform": specification.transform,
        "bounds": str(specification.bounds or "auto"),
        "likelihood": specification.likelihood,
        "outlier_limit": specification.outlier_limit,
        "fixed": dict(specification.fixed),
        "cycles": specification.cycles,
        "slope": specification.slope,
        "reuse": _digest(estimate_attributes(specification.earlier)) if specification.earlier else None,
        "data": [survey.digest, record.outline.shape],
        "version": [version("torchffbs"), _WORK_FOLDER_LAYOUT],
    }
