"""The stages of a tiled job before any tile is solved: survey the record, and fit its model once, on samples."""

import dataclasses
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
from torchffbs.gapfill.fitting.families import count_family
from torchffbs.gapfill.fitting.fit import Job, RecordFit, fit_record
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.fitting.regression import check_covariates
from torchffbs.gapfill.model.components import MOST_FIELDS
from torchffbs.gapfill.model.estimate import coefficients_of
from torchffbs.gapfill.model.mean import EstimatedMean
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.stored import model_attributes
from torchffbs.gapfill.model.working_data import WorkingData
from torchffbs.gapfill.tiles.reading import LargeRecord, PartReader, blocks_of
from torchffbs.gapfill.tiles.samples import read_samples, values_with_extremes
from torchffbs.gapfill.tiles.survey import Survey, survey_record
from torchffbs.gapfill.tiles.work_folder import WorkFolder
from torchffbs.gapfill.tiles.workers import Workers

_WORK_FOLDER_LAYOUT = 2  # changes with the files of a `WorkFolder`, so that other code never resumes from them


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
        sketch: The sample that shows the mean, under that model.
        reading_notes: What to tell the user of the input.
    """

    record: LargeRecord
    survey: Survey
    fit: RecordFit
    sketch: WorkingData[EstimatedMean]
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
    model = fit.estimate.model
    kept = folder.kept("model", lambda: {**model.parameters, "transform": model.family.transform})
    transform = kept.pop("transform").item()
    family = next(family for family in fit.families if family.transform == transform)
    model = Model(family).with_parameters({name: float(value) for name, value in kept.items()})

    sketch = fit.data if samples.sketch is samples.patches else prepare(samples.sketch, model)
    estimate = replace(fit.estimate, model=model, coefficients=coefficients_of(sketch))
    notes = [
        *source.notes,
        *counted(survey.tally),
        *remarks(samples.sketch.values, survey.by_column > 0, record.outline.results.arrangement, source),
    ]
    return TiledFit(record, survey, fit=replace(fit, estimate=estimate), sketch=sketch, reading_notes=notes)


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
        "reuse": model_attributes(specification.earlier.model) if specification.earlier else None,
        "data": [survey.digest, record.outline.shape],
        "version": [version("torchffbs"), _WORK_FOLDER_LAYOUT],
    }
