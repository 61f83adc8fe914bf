"""From each variable's own model to the joint one: the correlations, and what the variables teach each other's fields.

Each variable starts with the fields that it has alone, and keeps them unless others fit the joint data clearly better.
So a companion that says nothing costs next to nothing.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.composite import CompositeLikelihood
from torchffbs.gapfill.fitting.grouping import scattered_groups
from torchffbs.gapfill.fitting.joint_forms import with_fields_of, with_own_fields, with_sample_fields
from torchffbs.gapfill.fitting.joint_groups import joint_groups
from torchffbs.gapfill.fitting.joint_search import JointForm, JointMaximum, JointSearch
from torchffbs.gapfill.fitting.preparation import screen, with_means
from torchffbs.gapfill.fitting.search import MEAN_DRAWS, not_among
from torchffbs.gapfill.fitting.selection import group_count, patches_of
from torchffbs.gapfill.model.free_parameters import FreeParameter
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.mean_form import PlaceTerms
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.working_data import WorkingData

_FEWEST_OF_A_VARIABLE = 12  # values in a group: a few places at a few steps
_OWN_GROUPS = 200  # of each variable, which show whether new fields suit it
_SAMPLED_PLACES = 50  # whose neighbours show how smooth a variable is


class OwnFit(NamedTuple):
    """A variable's `model` alone, what was `free` in its fit, and whether the joint fit `may_replace` its fields."""

    model: Model
    free: Sequence[FreeParameter]
    may_replace: bool


class Coupling(NamedTuple):
    """The joint model, and how it was fitted.

    Attributes:
        model: With all its correlations.
        likelihood: What it maximises.
        free: The parameters of its correlations and of its fields.
        keeps_own_fields: Whether those of the fields are still as the variables' own fits gave them.
    """

    model: JointModel
    likelihood: CompositeLikelihood
    free: Sequence[FreeParameter]
    keeps_own_fields: bool


def couple(
    records: Sequence[Record],
    fits: Sequence[OwnFit],
    names: tuple[str, ...],
    *,
    size: int,
    seed: int,
    most_fields: int,
    progress: Callable[[str], object],
) -> Coupling:
    """Find the joint model of several variables.

    Args:
        records: The data of each, at the same steps and places.
        fits: The model that each has alone.
        names: Their names.
        size: The number of values in a group.
        seed: Sets the groups.
        most_fields: How many fields each variable may have.
        progress: Gets the name of each piece of work as it starts.
    """
    models = with_one_shape_of_maps([fit.model for fit in fits], records)
    cells = functools.reduce(np.union1d, map(patches_of, records))
    records = [record.part(cells) for record in records]

    # 1. The correlations between the fields that the variables have alone.
    progress("the correlations")
    smoothness = [_correlation_of_neighbours(model, records[0].domain) for model in models]
    smoothest_first = tuple(np.argsort(np.negative(smoothness), kind="stable").tolist())
    alone = JointModel(tuple(models), names, order=smoothest_first)
    search, held = _first_correlations(records, alone, size, np.random.default_rng([seed, 4]))

    # 2. Their own parameters again, now that each sees the others. The first estimates rest on more values, so the
    #    new ones must gain more than chance would.
    progress("the fields together")
    own_form = JointForm(held.form.model, own=[not_among(fit.free, fit.model.places.parameters) for fit in fits])
    by_chance = search.further_parameters(own_form, over=held.form)
    needed = held.log_likelihood + max(by_chance, search.price(0))
    freed = _without_harm(search, own_form, needed, held=own_form)
    best = freed.form if freed.log_likelihood > needed else own_form

    # 3. Other forms, which pay for any further parameters.
    to_beat = max(needed, freed.log_likelihood)
    for form in _other_forms(search, held, own_form, records, fits, most_fields):
        further = search.further_parameters(form, over=own_form)
        price = search.price(further) if further > 0 else 0.0
        trial = _without_harm(search, form, to_beat + price, held=own_form)
        if trial.log_likelihood - price > to_beat:
            best = trial.form
            to_beat = trial.log_likelihood - price

    search.likelihood.groups.pairs.forget()
    model = _with_cautious_place_correlations(best.model, records)
    return Coupling(model, search.likelihood, search.free(best), keeps_own_fields=best is own_form)


def _first_correlations(
    records: Sequence[Record], alone: JointModel, size: int, rng: np.random.Generator
) -> tuple[JointSearch, JointMaximum]:
    """The search, and its maximum over the correlations alone.

    The groups have draws of the means taken off, as for one variable. Independent draws would weaken the correlations.
    So a first search, about rough means, gives correlations for making joint ones.
    """
    screened = list(map(screen, records, alone.variables))
    data = [each.data for each in screened]
    indices = _groups(data, size, rng)
    rough_means = [each.mean.table.estimate for each in data]
    rough = JointSearch.of(data, alone.variables, indices, rough_means).maximised(JointForm(alone)).form

    data, posterior = with_means(screened, _with_cautious_place_correlations(rough.model, records), rounds=2)
    means = posterior.shared_draws(MEAN_DRAWS, rng)
    search = JointSearch.of(data, alone.variables, indices, means, [_own_groups(each, size, rng) for each in data])
    return search, search.maximised(rough)


def _without_harm(search: JointSearch, form: JointForm, needed: float, held: JointForm) -> JointMaximum:
    """The maximum of a form, in which no variable fits its own groups clearly worse than in the `held` model.

    No model is quite right, and small groups may then favour other fields than a variable's own larger ones did. A
    variable that this would harm keeps its own.
    """
    best = search.maximised(form, needed)
    if best.log_likelihood <= needed:
        return best
    losses = search.own_log_likelihoods(held.model) - search.own_log_likelihoods(best.form.model)
    by_chance = [sum(len(parameter.names) for parameter in parameters) for parameters in held.own]
    harmed = np.flatnonzero(losses > by_chance)
    if len(harmed) == len(losses):
        return best._replace(log_likelihood=-np.inf)
    return search.maximised(with_own_fields(harmed, best.form, held.model), needed) if len(harmed) else best


def _other_forms(
    search: JointSearch,
    held: JointMaximum,
    own_form: JointForm,
    records: Sequence[Record],
    fits: Sequence[OwnFit],
    most_fields: int,
) -> Iterator[JointForm]:
    """The best measured variable's fields for all; and sample fields, if their correlations alone pay for them."""
    if all(fit.may_replace for fit in fits):
        yield with_fields_of(int(np.argmax([np.count_nonzero(each.has_value) for each in records])), own_form)

    have_room = [
        number for number, fit in enumerate(fits) if fit.may_replace and len(fit.model.components) < most_fields
    ]
    with_samples = with_sample_fields(have_room, own_form, records[0].domain)
    correlations_alone = JointForm(with_samples.model)
    if further := search.further_parameters(correlations_alone, over=held.form):
        needed = held.log_likelihood + search.price(further)
        trial = search.maximised(correlations_alone, needed)
        if trial.log_likelihood > needed:
            yield with_samples._replace(model=trial.form.model)


def with_one_shape_of_maps(models: Sequence[Model], records: Sequence[Record]) -> list[Model]:
    """The models with one range and nugget for all the places' own terms: the mean, by each variable's places."""
    weights = [
        model.mean.cell_means * _places_with_values(record) for model, record in zip(models, records, strict=True)
    ]
    if len({model.places.shape for model in models if model.mean.cell_means}) < 2:
        return list(models)
    shape = {
        "place_lengthscale": np.exp(np.average([np.log(each.places.lengthscale) for each in models], weights=weights)),
        "place_nugget": np.average([each.places.nugget for each in models], weights=weights),
    }
    return [model.with_parameters(shape) if model.mean.cell_means else model for model in models]


def _places_with_values(record: Record) -> int:
    return int(np.count_nonzero(record.has_value.any(axis=0)))


def _groups(data: Sequence[WorkingData], size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Each variable's part of groups of about `size` values, which hold as many in all as those of one variable."""
    of_a_variable = max(size // len(data), _FEWEST_OF_A_VARIABLE)
    values = sum(int(each.sites.is_used.sum()) for each in data)
    return joint_groups(data, of_a_variable, group_count(values, of_a_variable * len(data)), rng)


def _own_groups(data: WorkingData, size: int, rng: np.random.Generator) -> np.ndarray:
    seen = data.record.by_step(data.sites.is_used)
    return scattered_groups(data.record.domain, seen, size, min(group_count(seen.sum(), size), _OWN_GROUPS), rng)


def _correlation_of_neighbours(model: Model, domain: Domain) -> float:
    """That of two measurements at neighbouring places. A smooth variable can drive a rough one, and not the reverse."""
    places = np.arange(len(domain.locations))[:: 1 + len(domain.locations) // _SAMPLED_PLACES]
    _, pairs = domain.tree.query(domain.locations[places], k=[1, min(2, len(domain.locations))])
    covariance = model.covariance(ValuePairs.between(domain, np.zeros_like(pairs), pairs)).mean(dim=0)
    return float(covariance[0, 1] / (covariance[0, 0] + model.noise.noise_variance))


def _with_cautious_place_correlations(joint: JointModel, records: Sequence[Record]) -> JointModel:
    """The model with weaker correlations between the places' constants, if few places show them.

    A regression on `m` places misses a new one by `(m + 1) / (m - 3)` times the variance that it leaves at its own.
    """
    places = np.array([_places_with_values(records[variable]) for variable in joint.members(PlaceTerms.prefix)])
    shared = np.minimum.outer(places, places)
    kept = np.sqrt((shared - 3).clip(min=0) / (shared + 1))
    return joint.with_parameters(joint.correlations_of(PlaceTerms.prefix).weakened(joint.correlations, kept))
