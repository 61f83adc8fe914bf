"""The whole fit, from a record to a calibrated model. A whole record and the sample of a tiled one both take it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from torchffbs.base import progress
from torchffbs.base.threads import only_torch_threads
from torchffbs.errors import InputError
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.source import Source
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.bound_notes import notes_on_bounds
from torchffbs.gapfill.fitting.families import candidate_families
from torchffbs.gapfill.fitting.learning import earlier_mean, learn_mean
from torchffbs.gapfill.fitting.scoring import Scored
from torchffbs.gapfill.fitting.selection import select_model
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.fitting.standard_errors import standard_errors
from torchffbs.gapfill.fitting.validation import calibrate, run_trial
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.model.estimate import DataDescription, Estimate
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.learned_mean import LearnedMean
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import WorkingData
from torchffbs.gapfill.posterior import draws_for_sd
from torchffbs.gapfill.settings import Settings

# Gets each stage as it starts, and the name of a piece of work within it, or an empty string.
ProgressCallback: TypeAlias = Callable[[str, str], object]


def _silent(stage: str, work: str) -> None:
    """Report no progress."""


@dataclass(frozen=True)
class Job:
    """What a caller asks of the gap filler, besides the data.

    Attributes:
        specification: What is decided about the model.
        settings: How to compute.
        with_standard_errors: Whether the estimate will be shown, and so needs them.
        progress: Is told of each stage as it starts.
    """

    specification: Specification
    settings: Settings
    with_standard_errors: bool = False
    progress: ProgressCallback = _silent


@dataclass(frozen=True)
class RecordFit:
    """An estimate, with the record that it came from.

    Attributes:
        estimate: The calibrated model, and all else that is kept of the fit.
        data: The record under that model.
        validation: The values that were hidden to test it, with their predictions, if any were.
        families: Those that the model's was chosen from.
        notes: What to tell the user of the fit.
    """

    estimate: Estimate
    data: WorkingData
    validation: Scored | None
    families: Sequence[Family]
    notes: list[str]


@only_torch_threads()
def fit_record(
    record: Record, source: Source, results: ResultLayout, job: Job, *, values: np.ndarray, most_fields: int
) -> RecordFit:
    """Choose a model, and calibrate and score it.

    Args:
        record: The data to fit it to: all of a source's, or a sample.
        source: Where they come from.
        results: The layout of all the source's steps and places.
        job: What is asked for.
        values: Values of the source, with its least and its greatest, which a transform must suit.
        most_fields: How many fields the model may have.
    """
    specification = job.specification
    earlier = specification.earlier
    description = DataDescription.from_source(source, results)
    if earlier and (specification.is_final or earlier.data.step):  # a stored result records no step to compare
        _require_alike(description, earlier.data)
    specification.check_times(record.clock)
    families = candidate_families(specification, source, values)

    model, errors = _choose_model(record, families, job, most_fields)
    job.progress("validating", "")
    start = earlier_mean(earlier, model, record)
    with progress.part(0, 0.2):
        data, learned = learn_mean(record, model, start, mean_errors_for(record, job.settings))
    with progress.part(0.2, 1):
        model, validation = _validate(data, model, start, job)

    scores = validation.scores if validation else {}
    if earlier and specification.is_final:
        scores = dict(earlier.validation)
    stated = record.stated_variance
    estimate = Estimate(
        model=model,
        data=description,
        coefficients=learned.covariates,
        validation=scores,
        standard_errors=errors,
        stated_error_factor=model.noise.noise_variance / model.family.noise_on_scale(stated) if stated else 1.0,
        learned=learned,
    )
    notes = _notes_on_reuse(estimate, earlier) if earlier else []
    notes += notes_on_bounds(model.family, specification, record, results, values)
    return RecordFit(estimate, data, validation, families=families, notes=notes)


def mean_errors_for(record: Record, settings: Settings) -> ErrorRequest:
    """The draws of the mean's error that a record's results need. It is a part of theirs, so a third as many do."""
    return ErrorRequest(draws_for_sd(record.values.size) // 3, settings.samples, settings.seed)


def _choose_model(
    record: Record, families: Sequence[Family], job: Job, most_fields: int
) -> tuple[Model, dict[str, float]]:
    """The model before its calibration, and the standard errors of its parameters if they are wanted."""
    specification = job.specification
    earlier = specification.earlier
    earlier_errors = earlier.standard_errors if earlier else {}
    errors = {name: error for name, error in earlier_errors.items() if name not in specification.fixed}
    if earlier and specification.knows_the_mean:
        known = specification.known_parameters(families[0], record.stated_variance)
        return Model(families[0], mean=earlier.model.mean).with_parameters(known), errors

    model, search = select_model(
        record,
        families,
        specification,
        seed=job.settings.seed,
        most_fields=most_fields,
        progress=partial(job.progress, "fitting"),
    )
    if search and job.with_standard_errors:
        errors |= standard_errors(search.likelihood, model, search.free)
    return model, errors


def _validate(data: WorkingData, model: Model, learned: LearnedMean | None, job: Job) -> tuple[Model, Scored | None]:
    """The model with its intervals calibrated, where the specification allows that, and its scores."""
    specification = job.specification
    if specification.fixes_all or specification.is_final:
        return model, None
    trial = run_trial(data, model, learned, job.settings)
    if trial is None:
        return model, None
    if not specification.fixes_a_variance:
        calibration = calibrate(trial, model.family, with_roughness=not specification.is_one_field)
        model = replace(model, calibration=calibration)
    return model, trial.scored(model)


def _notes_on_reuse(now: Estimate, earlier: Estimate) -> list[str]:
    """Notes on the signs that an earlier model does not suit these data."""
    notes = []
    if now.data.units and earlier.data.units and now.data.units != earlier.data.units:
        notes.append(
            f"The model was fitted to data in {earlier.data.units}, and these are in {now.data.units}; "
            "convert them if that is another unit."
        )
    before = earlier.model.family.attributes
    after = now.model.family.attributes
    if "transform_offset" in after and "transform_offset" not in before:
        notes.append(
            f"Some values lie at a bound, so the model's transform gets an offset of {after['transform_offset']:.3g}. "
            "Its variances were fitted without one; fit anew for the right intervals."
        )
    return notes


def _require_alike(data: DataDescription, fitted_to: DataDescription) -> None:
    """Raise if a model's persistence or ranges would mean something else for these data."""
    if data.step and fitted_to.step and data.step != fitted_to.step:
        raise InputError(
            f"The model was fitted in steps of {fitted_to.step}, and these data have steps of {data.step}; "
            "pass the model's step as time_step=, or fit anew."
        )
    if fitted_to.distance_units and data.distance_units != fitted_to.distance_units:
        raise InputError(
            f"The model has its distances in {fitted_to.distance_units}, and these data in {data.distance_units}; "
            "give their coordinates the same units, or fit anew."
        )
