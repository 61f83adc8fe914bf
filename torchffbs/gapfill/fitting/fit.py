"""The whole fit, from records to a calibrated model. Whole records and the samples of tiled ones both take it."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from torchffbs.base import progress
from torchffbs.base.threads import only_torch_threads
from torchffbs.errors import InputError
from torchffbs.files.output.results import ResultLayout
from torchffbs.files.source import Source
from torchffbs.files.values.angles import is_angle
from torchffbs.gapfill.data.detours import Detours
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.barriers import find_detours, notes_on_barrier, with_detours
from torchffbs.gapfill.fitting.bound_notes import notes_on_bounds
from torchffbs.gapfill.fitting.coupling import OwnFit, couple, with_one_shape_of_maps
from torchffbs.gapfill.fitting.families import candidate_families
from torchffbs.gapfill.fitting.instrument_notes import notes_on_instruments
from torchffbs.gapfill.fitting.joint_specification import JointSpecification
from torchffbs.gapfill.fitting.learning import earlier_mean, learn_means
from torchffbs.gapfill.fitting.reuse import notes_on_reuse, require_alike
from torchffbs.gapfill.fitting.selection import group_size, select_model
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.fitting.standard_errors import standard_errors
from torchffbs.gapfill.fitting.validation import (
    AT_PLACES,
    IN_FORECASTS,
    IN_GAPS,
    Trial,
    Trials,
    Validation,
    calibrate,
    named_scores,
    score_trials,
)
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.model.estimate import DataDescription, Estimate, JointEstimate
from torchffbs.gapfill.model.family import Family
from torchffbs.gapfill.model.instruments import Instruments
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.learned_mean import LearnedMean
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.outputs import Output, for_variables, outputs_of, variable_names
from torchffbs.gapfill.model.stored import require_distinct_attributes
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
        forecast: How many steps are wanted after the last. The validation then tests forecasts too.
        has_targets: Whether results are wanted at other places. It then leaves out whole places too.
    """

    specification: JointSpecification
    settings: Settings
    with_standard_errors: bool = False
    progress: ProgressCallback = _silent
    forecast: int = 0
    has_targets: bool = False


@dataclass(frozen=True)
class RecordFit:
    """An estimate, with the records that it came from.

    Attributes:
        estimate: The calibrated model, and all else that is kept of the fit.
        data: The record of each of its variables under that model.
        validation: The values that were hidden to test it, with their predictions.
        families: For each variable, those that its own was chosen from.
        notes: What to tell the user of the fit.
        detours: Those of the whole grid, if the model has a barrier. Any other record under that model needs them too.
    """

    estimate: JointEstimate
    data: list[WorkingData]
    validation: Validation
    families: list[Sequence[Family]]
    notes: list[str]
    detours: Detours | None


class _Variable(NamedTuple):
    """What is settled of one of the model's variables before the search. `label` names it if there are several."""

    label: str
    record: Record
    specification: Specification
    description: DataDescription
    families: Sequence[Family]


@only_torch_threads()
def fit_records(
    records: Sequence[Record],
    sources: Sequence[Source],
    results: ResultLayout,
    job: Job,
    *,
    values: Sequence[np.ndarray],
    most_fields: int,
) -> RecordFit:
    """Choose a model, and calibrate and score it.

    Args:
        records: The data of each of the model's variables: all of the sources', or a sample.
        sources: Where they come from.
        results: The layout of all the sources' steps and places.
        job: What is asked for.
        values: For each variable, values with its least and its greatest, which a transform must suit.
        most_fields: How many fields each variable may have.
    """
    outputs = outputs_of(sources)
    require_distinct_attributes(outputs)
    detours = find_detours(results, job.specification)
    records = with_detours(records, detours)
    variables = list(_variables(records, sources, results, job, values))
    model, errors = _choose_model(variables, variable_names(outputs), job, most_fields)

    job.progress("validating", "")
    earlier = [variable.specification.earlier for variable in variables]
    starts = list(map(earlier_mean, earlier, model.variables, records))
    with progress.part(0, 0.2):
        learnings = learn_means(records, model, starts, mean_errors_for(records[0], job.settings))
    data = [learning.data for learning in learnings]
    with progress.part(0.2, 1):
        model, validation = _validate(data, model, starts, outputs, job)

    estimates = []
    notes = _notes_on_angles(sources, job, values) + notes_on_barrier(model, detours)
    for variable, own, learning, own_values in zip(variables, model.variables, learnings, values, strict=True):
        stated = variable.record.stated_variance
        factor = own.noise.noise_variance / own.family.noise_on_scale(stated) if stated else 1.0
        estimate = Estimate(own, variable.description, stated_error_factor=factor)
        estimates.append(estimate.having_learned(learning.learned, learning.instruments))
        own_notes = notes_on_reuse(estimate, variable.specification.earlier)
        own_notes += notes_on_bounds(own.family, variable.specification, variable.record, results, own_values)
        notes += labelled(own_notes, variable.label)

    kept = job.specification.earlier if job.specification.is_final else None
    scores = kept.validation if kept else tuple(named_scores(validation, number) for number in range(len(outputs)))
    joint = JointEstimate(tuple(estimates), outputs, model.order, model.correlations, scores, standard_errors=errors)
    families = [variable.families for variable in variables]
    return RecordFit(joint, data, validation, families, notes=notes, detours=detours if model.has_barrier else None)


def mean_errors_for(record: Record, settings: Settings) -> ErrorRequest:
    """The draws of the mean's error that a record's results need. It is a part of theirs, so a third as many do."""
    entries = record.steps * len(record.domain.locations)
    return ErrorRequest(draws_for_sd(entries) // 3, settings.samples, settings.seed)


def notes_on_offsets(estimate: JointEstimate, job: Job, has_values: Sequence[np.ndarray]) -> list[str]:
    """Notes on poorly known offsets. `has_values` says which `(T, L)` steps and instruments each variable has."""
    notes = []
    for output, specification in zip(estimate.outputs, job.specification.each, strict=True):
        earlier = specification.earlier.model.instruments if specification.earlier else Instruments()
        own = notes_on_instruments(
            estimate.variables[output.first].model.instruments, earlier, has_values[output.first]
        )
        notes += labelled(own, labels_of(estimate.outputs)[output.first])
    return notes


def _notes_on_angles(sources: Sequence[Source], job: Job, values: Sequence[np.ndarray]) -> list[str]:
    """Notes on angles that several instruments read, and on those that `bounds` or `fixed` kept from being guessed."""
    notes = []
    for output, source, own in zip(outputs_of(sources), sources, job.specification.each, strict=True):
        if output.circle and source.num_instruments > 1:
            notes.append(
                f"The instruments' offsets are fitted to the sine and the cosine of {output.name}, which undoes a "
                "turned vane only under a steady wind; if one is turned, correct its readings first."
            )
        is_unasked = own.angle is False and own.transform == "auto" and own.earlier is None
        if is_unasked and own.likelihood == "gaussian" and is_angle(source.data, values[output.first]):
            notes.append(
                f"{output.name} looks like an angle, but with bounds= or fixed= that is not guessed, and a gap between "
                "359° and 1° is filled near 180°; give transform=angle, or transform=none if it is no angle."
            )
    return notes


def labels_of(outputs: Sequence[Output]) -> list[str]:
    """What messages call each of the model's variables: its output's name, or nothing if that is the only one."""
    return for_variables(outputs, [output.name if len(outputs) > 1 else "" for output in outputs])


def labelled(notes: Sequence[str], label: str) -> list[str]:
    """Notes on one variable, which start with its label if it has one."""
    return [f"{label}: {note}" if label else note for note in notes]


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Start the message of any `InputError` with a variable's label."""
    try:
        yield
    except InputError as error:
        if not label:
            raise
        raise InputError(f"{label}: {error}") from error.__cause__


def _variables(
    records: Sequence[Record], sources: Sequence[Source], results: ResultLayout, job: Job, values: Sequence[np.ndarray]
) -> Iterator[_Variable]:
    """Check all that can be checked of each variable before any is fitted."""
    outputs = outputs_of(sources)
    specifications = job.specification.of_variables(outputs)
    for number, (name, label) in enumerate(zip(variable_names(outputs), labels_of(outputs), strict=True)):
        source = for_variables(outputs, sources)[number]
        specification = specifications[number]
        description = DataDescription.from_source(source, results, name)
        with naming(label):
            require_alike(description, specification)
            specification.check(records[number])
            families = candidate_families(specification, source, values[number])
        yield _Variable(label, records[number], specification, description, families)


def _choose_model(
    variables: Sequence[_Variable], names: tuple[str, ...], job: Job, most_fields: int
) -> tuple[JointModel, dict[str, float]]:
    """The model before its calibration, and the standard errors of its parameters if they are wanted."""
    earlier = job.specification.earlier
    records = [variable.record for variable in variables]
    is_coupled_anew = len(variables) > 1 and earlier is None
    parts = len(variables) + is_coupled_anew
    fits = []
    own_errors = []
    for number, variable in enumerate(variables):
        with naming(variable.label), progress.part(number / parts, (number + 1) / parts):
            fit, errors = _fit_alone(variable, job, most_fields)
        fits.append(fit)
        own_errors.append(errors)

    models = tuple(with_one_shape_of_maps([fit.model for fit in fits], records))
    model = JointModel(models, names, order=tuple(range(len(models))))
    errors = model.with_prefixes(own_errors)
    if earlier:
        renamed = earlier.renamed(names)
        fixed = model.with_prefixes([variable.specification.fixed for variable in variables])
        errors = {name: error for name, error in renamed.standard_errors.items() if name not in fixed} | errors
        model = replace(model, order=renamed.order, correlations=renamed.correlations)
    if is_coupled_anew:
        model, likelihood, free, keeps_own_fields = couple(
            records,
            fits,
            names,
            size=group_size(variables[0].specification),
            seed=job.settings.seed,
            most_fields=most_fields,
            progress=lambda work: job.progress("fitting", work),
        )
        if job.with_standard_errors:
            joint_errors = standard_errors(likelihood, model, free)
            errors = joint_errors | errors if keeps_own_fields else errors | joint_errors
    return model, errors


def _fit_alone(variable: _Variable, job: Job, most_fields: int) -> tuple[OwnFit, dict[str, float]]:
    """The model that one variable has without the others, and the standard errors of what was searched for."""
    label, record, specification, _, families = variable
    earlier = specification.earlier
    if earlier and specification.knows_the_mean:
        known = specification.known_parameters(families[0], record)
        blank = Model(families[0], mean=earlier.model.mean, instruments=specification.instruments_for(record))
        return OwnFit(blank.with_parameters(known), free=[], may_replace=False), {}

    model, search = select_model(
        record,
        families,
        specification,
        seed=job.settings.seed,
        most_fields=most_fields,
        progress=lambda work: job.progress("fitting", f"{work}, for {label}" if label else work),
    )
    errors = standard_errors(search.likelihood, model, search.free) if search and job.with_standard_errors else {}
    has_the_others_barrier = all(each.barrier == specification.barrier for each in job.specification.each)
    may_replace = specification.is_free and not specification.fixed and has_the_others_barrier
    return OwnFit(model, free=search.free if search else [], may_replace=may_replace), errors


def _validate(
    data: list[WorkingData], model: JointModel, learned: list[LearnedMean | None], outputs: Sequence[Output], job: Job
) -> tuple[JointModel, Validation]:
    """The model with its intervals calibrated, where the specification allows that, and how it does in each test.

    Only the test on gaps calibrates, so asking for other places or a forecast changes nothing at the data's own.
    """
    if job.specification.is_given:
        return model, {}
    trials = Trials(data, model, learned, job.settings)
    horizon = trials.horizon(job.forecast)
    tests: dict[str, Callable[[], list[Trial | None]]] = {IN_GAPS: trials.in_gaps}
    if job.has_targets:
        tests[AT_PLACES] = trials.at_places
    if horizon:
        tests[IN_FORECASTS] = partial(trials.in_forecasts, horizon)
    tried = dict(zip(tests, progress.each(list(tests.values()), operator.call), strict=True))

    calibrated = []
    specifications = job.specification.of_variables(outputs)
    for own, trial, specification in zip(model.variables, tried[IN_GAPS], specifications, strict=True):
        if trial and not specification.fixes_a_variance:
            own = replace(own, calibration=calibrate(trial, own.family, with_roughness=not specification.is_one_field))
        calibrated.append(own)
    model = model.with_variables(calibrated)

    validation = {test: [score_trials(output, model, own) for output in outputs] for test, own in tried.items()}
    for scored in filter(None, validation.get(IN_FORECASTS, [])):
        scored.scores["steps"] = horizon
    return model, validation
