"""The whole fit, from a record to a calibrated model. A whole record and the sample of a tiled one both take it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

from torchffbs.errors import InputError
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.fitting.scoring import Scored
from torchffbs.gapfill.fitting.selection import select_model
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.fitting.standard_errors import standard_errors
from torchffbs.gapfill.fitting.validation import calibrate, run_trial
from torchffbs.gapfill.model.estimate import DataDescription, Estimate, coefficients_of
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.mean import EstimatedMean
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import WorkingData
from torchffbs.gapfill.settings import Settings

# Gets each stage as it starts, and the name of a piece of work within it, or an empty string.
ProgressCallback: TypeAlias = Callable[[str, str], object]
FITTING_STAGES = ("fitting", "validating")


def _silent(stage: str, work: str) -> None:
    """Report no progress."""


@dataclass(frozen=True)
class Job:
    """What a caller asks of the gap filler, besides the data.

    Attributes:
        specification: What is decided about the model.
        settings: How to compute.
        with_standard_errors: Whether the estimate will be shown, and so needs them.
        report: Is told of the progress.
    """

    specification: Specification
    settings: Settings
    with_standard_errors: bool = False
    report: ProgressCallback = _silent


@dataclass(frozen=True)
class RecordFit:
    """An estimate, with the record that it came from.

    Attributes:
        estimate: The calibrated model, and all else that is kept of the fit.
        data: The record under that model.
        validation: The values that were hidden to test it, with their predictions, if any were.
    """

    estimate: Estimate
    data: WorkingData[EstimatedMean]
    validation: Scored | None


def fit_record(
    record: Record, families: Sequence[Family], description: DataDescription, job: Job, *, most_fields: int
) -> RecordFit:
    """Choose a model of one of the `families`, with at most so many fields, and calibrate and score it."""
    specification = job.specification
    if specification.is_final:
        assert specification.earlier is not None
        _require_alike(description, specification.earlier.data)

    model, errors = _choose_model(record, families, job, most_fields)
    job.report("validating", "")
    data = prepare(record, model, with_errors=not specification.is_one_field)
    model, validation = _validate(data, model, job)

    scores = validation.scores if validation else {}
    if specification.earlier and specification.is_final:
        scores = dict(specification.earlier.validation)
    estimate = Estimate(model, description, coefficients_of(data), validation=scores, standard_errors=errors)
    return RecordFit(estimate, data, validation)


def _choose_model(
    record: Record, families: Sequence[Family], job: Job, most_fields: int
) -> tuple[Model, dict[str, float]]:
    """The model before its calibration, and the standard errors of its parameters if they are wanted."""
    specification = job.specification
    family = families[0]
    if specification.earlier or (specification.fixes_all and not family.has_dispersion):
        model = Model(family).with_parameters(specification.known_parameters(family, record.stated_variance))
        earlier_errors = specification.earlier.standard_errors if specification.earlier else {}
        return model, {name: error for name, error in earlier_errors.items() if name not in specification.fixed}

    search = select_model(
        record,
        families,
        specification,
        seed=job.settings.seed,
        most_fields=most_fields,
        report=partial(job.report, "fitting"),
    )
    model = search.best.model
    return model, standard_errors(search.likelihood, model, search.free) if job.with_standard_errors else {}


def _validate(data: WorkingData, model: Model, job: Job) -> tuple[Model, Scored | None]:
    """The model with its intervals calibrated, where the specification allows that, and its scores."""
    specification = job.specification
    if specification.fixes_all or specification.is_final:
        return model, None
    trial = run_trial(data, model, job.settings)
    if trial is None:
        return model, None
    if model.family.has_noise and not specification.fixes_a_variance:
        calibration = calibrate(trial, model.family, with_roughness=not specification.is_one_field)
        model = replace(model, calibration=calibration)
    return model, trial.scored(model)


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
