"""Forms of the joint model that the variables' own fits could not have found."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.fitting.joint_search import JointForm
from torchffbs.gapfill.fitting.search import not_among
from torchffbs.gapfill.model.components import DriftField, FitSoFar, SampleField
from torchffbs.gapfill.model.free_parameters import FreeParameter, Variance
from torchffbs.gapfill.model.joint_model import MAIN, JointModel
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.parameters import Units

_NOISE = Variance("noise_variance")
_MOST_FIRST_NOISE = 0.5  # of a variable's variance, when it borrows fields; alone, a sparse one may look like noise


def with_fields_of(leader: int, form: JointForm) -> JointForm:
    """The form in which every variable has the fields of the `leader`, scaled to its own data.

    A sparse variable alone shows too little of its fields to choose them.
    """
    joint = form.model
    models = list(joint.variables)
    own = list(form.own)
    for variable in range(len(models)):
        if variable != leader:
            models[variable], own[variable] = _borrowing(models[variable], own[variable], models[leader], own[leader])
    of_main_fields = joint.correlations_of(MAIN)
    start = replace(
        joint.with_variables(models),
        order=(leader, *(variable for variable in joint.order if variable != leader)),
        correlations=of_main_fields.values(of_main_fields.matrix(joint.correlations)),
    )
    return JointForm(start, own)


def _borrowing(
    model: Model, free: Sequence[FreeParameter], lender: Model, lenders_free: Sequence[FreeParameter]
) -> tuple[Model, list[FreeParameter]]:
    """A model with another's fields, and with places' constants if that has them; and what is then free in it."""
    fields = [lender.main, *(field for field in lender.further if field.prefix != DriftField.prefix)]
    lent = [row for part in (*fields, lender.anisotropy, lender.transport, lender.barrier) for row in part.all_rows()]
    total = _variance_of_fields(model) + model.noise.noise_variance
    noise = model.noise.noise_variance
    if _NOISE in free:
        noise = min(noise, _MOST_FIRST_NOISE * total)
    ratio = (total - noise) / _variance_of_fields(lender)

    values = {row.name: row.value * (ratio if row.units is Units.VARIANCE else 1) for row in lent}
    of_fields = [parameter for parameter in lenders_free if values.keys() >= set(parameter.names)]
    free = [*of_fields, *not_among(free, values)]
    if lender.mean.cell_means and not model.mean.cell_means:
        of_places = replace(lender.places, variance=ratio * lender.places.variance, cycle_variance=0.0)
        values |= {"cell_means": 1.0, **of_places.parameters}
        free.append(Variance("place_variance"))
    return model.with_parameters(values | {"noise_variance": noise}), free


def _variance_of_fields(model: Model) -> float:
    return sum(float(sum(component.variances_after(1))) for component in model.components)


def with_own_fields(variables: Iterable[int], form: JointForm, earlier: JointModel) -> JointForm:
    """The form in which some variables have their `earlier` models again, and keep them."""
    models = list(form.model.variables)
    own = list(form.own)
    for variable in variables:
        models[variable] = earlier.variables[variable]
        own[variable] = []
    return JointForm(form.model.with_variables(models), own)


def with_sample_fields(variables: Sequence[int], form: JointForm, domain: Domain) -> JointForm:
    """The form in which most of the noise of some variables is a sample field, if their noise is fitted at all."""
    models = list(form.model.variables)
    own = list(form.own)
    for variable in variables:
        model = models[variable]
        if _NOISE in own[variable]:
            so_far = FitSoFar(model.main, model.noise.noise_variance, domain, has_time=True)
            models[variable] = model.with_parameters(SampleField().starting_values(so_far))
            own[variable] = [*own[variable], *SampleField().free_parameters(has_time=True)]
    return JointForm(form.model.with_variables(models), own)
