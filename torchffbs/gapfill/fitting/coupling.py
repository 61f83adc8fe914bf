"""From each variable's own model to the joint one: the correlations, and what the variables teach each other's fields.

Each variable starts with the fields that it has alone, and keeps them unless others fit the joint data clearly better.
So a companion that says nothing costs next to nothing.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.domain import Domain
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.composite import CompositeLikelihood
from torchffbs.gapfill.fitting.fisher_scoring import Maximum, maximise
from torchffbs.gapfill.fitting.joint_groups import joint_groups, joint_likelihood
from torchffbs.gapfill.fitting.preparation import screen, with_means
from torchffbs.gapfill.fitting.search import MEAN_DRAWS, WORTHWHILE, not_among, price_of
from torchffbs.gapfill.fitting.selection import group_count, patches_of
from torchffbs.gapfill.model.components import DriftField, FitSoFar, SampleField
from torchffbs.gapfill.model.free_parameters import DataSizes, FreeParameter, OfVariable, Variance
from torchffbs.gapfill.model.joint_model import KINDS, JointModel
from torchffbs.gapfill.model.mean import MeanTerms
from torchffbs.gapfill.model.mean_form import PlaceTerms
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.parameters import Units
from torchffbs.gapfill.model.working_data import WorkingData

_FEWEST_OF_A_VARIABLE = 12  # values in a group: a few places at a few steps
_SAMPLED_PLACES = 50  # whose neighbours show how smooth a variable is
_MOST_FIRST_NOISE = 0.5  # of a variable's variance, when it borrows fields; alone, a sparse one may look like noise


class OwnFit(NamedTuple):
    """A variable's `model` alone, the parameters that were `free` in its fit, and whether that `chose_its_fields`."""

    model: Model
    free: Sequence[FreeParameter]
    chose_its_fields: bool


class Coupling(NamedTuple):
    """The joint `model`, the `likelihood` that it was fitted by, and the parameters that were `free` in any fit."""

    model: JointModel
    likelihood: CompositeLikelihood
    free: Sequence[FreeParameter]


class _Candidate(NamedTuple):
    """The `best` model of one form, and the parameters of each variable's `own` that the form lets the search move."""

    best: Maximum[JointModel]
    own: Sequence[Sequence[FreeParameter]]


@dataclass(frozen=True)
class _JointSearch:
    """The joint `likelihood`, and the `sizes` of each variable's data."""

    likelihood: CompositeLikelihood
    sizes: Sequence[DataSizes]

    @classmethod
    def of(
        cls,
        data: Sequence[WorkingData],
        models: Sequence[Model],
        indices: Sequence[np.ndarray],
        means: Sequence[MeanTerms],
    ) -> "_JointSearch":
        """The search on each variable's part of the groups, about some draws of the terms that its places share."""
        is_steady = all(model == model.in_steady_state(data[0].record.steps) for model in models)
        parts = list(map(functools.partial(CompositeLikelihood.of, is_steady=is_steady), data, models, indices, means))
        return cls(joint_likelihood(parts, models), sizes=[part.sizes for part in parts])

    def free(self, model: JointModel, own: Sequence[Sequence[FreeParameter]] = ()) -> list[FreeParameter]:
        """All correlations that groups can see, and each variable's `own` parameters."""
        correlations = [model.correlations_of(kind) for kind in KINDS if kind != DriftField.prefix]
        free: list[FreeParameter] = [each for each in correlations if each.names]
        for prefix, parameters, sizes in zip(model.prefixes, own, self.sizes, strict=False):
            free += [OfVariable(prefix, parameter, sizes) for parameter in parameters]
        return free

    def size_of(self, candidate: _Candidate) -> int:
        """How many parameters its search has."""
        return len(self.likelihood.space(self.free(candidate.best.model, candidate.own)).names)

    def maximised(
        self, start: JointModel, own: Sequence[Sequence[FreeParameter]] = (), needed: float = -np.inf
    ) -> _Candidate:
        """Search from a model, and give up if the log-likelihood that is `needed` is out of reach."""
        return _Candidate(maximise(self.likelihood, start, self.free(start, own), needed=needed), own)

    def price(self, parameters: int) -> float:
        """What so many further parameters must gain."""
        return price_of(parameters, self.likelihood.count, WORTHWHILE)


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
    own = [not_among(fit.free, fit.model.places.parameters) for fit in fits]
    domain = records[0].domain

    # 1. The correlations between the fields that the variables have alone.
    progress("the correlations")
    rng = np.random.default_rng([seed, 4])
    screened = list(map(screen, records, models))
    data = [each.data for each in screened]
    indices = _groups(data, size, rng)
    search = _JointSearch.of(data, models, indices, means=[each.mean.table.estimate for each in data])
    smoothest_first = np.argsort([-_correlation_of_neighbours(model, domain) for model in models], kind="stable")
    rough = search.maximised(JointModel(tuple(models), names, order=tuple(smoothest_first.tolist()))).best.model
    # The errors of the means are correlated too, so the groups now get joint draws of them.
    data, posterior = with_means(screened, _with_cautious_place_correlations(rough, records), rounds=2)
    search = _JointSearch.of(data, models, indices, means=posterior.shared_draws(MEAN_DRAWS, rng))
    del posterior
    held = search.maximised(rough)

    # 2. Their own parameters again, now that each sees the others. The first estimates rest on more values, so the
    #    new ones must gain more than chance would.
    progress("the fields together")
    by_chance = sum(len(parameter.names) for parameters in own for parameter in parameters)
    needed = held.best.log_likelihood + max(by_chance, search.price(0))
    freed = search.maximised(held.best.model, own, needed)
    best = freed if freed.best.log_likelihood > needed else held

    # 3. Other fields: those of the best measured variable for all, and a field for what one sample's values share.
    chooses = [fit.chose_its_fields for fit in fits]
    leader = int(np.argmax([np.count_nonzero(record.has_value) for record in records]))
    starts = [_with_fields_of(leader, held.best.model, own)] if all(chooses) else []
    starts += _with_sample_fields(search, held, own, [i for i, each in enumerate(chooses) if each], most_fields)
    needed = max(needed, freed.best.log_likelihood)
    greatest_gain = 0.0
    for start, free in starts:
        further = search.size_of(_Candidate(Maximum(start, 0.0), free)) - search.size_of(freed)
        price = search.price(further) if further > 0 else 0.0
        trial = search.maximised(start, free, needed + price + greatest_gain)
        if trial.best.log_likelihood - needed - price > greatest_gain:
            greatest_gain = trial.best.log_likelihood - needed - price
            best = trial

    search.likelihood.groups.pairs.forget()
    model = _with_cautious_place_correlations(best.best.model, records)
    return Coupling(model, search.likelihood, search.free(model, best.own or own))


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


def _correlation_of_neighbours(model: Model, domain: Domain) -> float:
    """That of two measurements at neighbouring places. A smooth variable can drive a rough one, and not the reverse."""
    places = np.arange(len(domain.locations))[:: 1 + len(domain.locations) // _SAMPLED_PLACES]
    _, pairs = domain.tree.query(domain.locations[places], k=[1, min(2, len(domain.locations))])
    covariance = model.covariance(ValuePairs.between(domain, np.zeros_like(pairs), pairs)).mean(dim=0)
    return float(covariance[0, 1] / (covariance[0, 0] + model.noise.noise_variance))


def _variance_of_fields(model: Model) -> float:
    return sum(float(sum(component.variances_after(1))) for component in model.components)


def _with_fields_of(
    leader: int, joint: JointModel, own: Sequence[Sequence[FreeParameter]]
) -> tuple[JointModel, list[Sequence[FreeParameter]]]:
    """A start in which every variable has the fields of the `leader`, scaled to its own data; and what is then free."""
    lender = joint.variables[leader]
    lent = [lender.main, *(field for field in lender.further if field.prefix != DriftField.prefix)]
    rows = [row for part in (*lent, lender.anisotropy, lender.transport) for row in part.all_rows()]
    of_measuring = {"noise_variance": 0.0, **lender.instruments.parameters}
    models = list(joint.variables)
    free = list(own)
    for variable, model in enumerate(joint.variables):
        if variable == leader:
            continue
        kept = not_among(own[variable], {row.name: row.value for row in rows})
        total = _variance_of_fields(model) + model.noise.noise_variance
        noise = model.noise.noise_variance
        if Variance("noise_variance") in kept:
            noise = min(noise, _MOST_FIRST_NOISE * total)
        ratio = (total - noise) / _variance_of_fields(lender)
        values = {row.name: row.value * (ratio if row.units is Units.VARIANCE else 1) for row in rows}
        free[variable] = [*not_among(own[leader], of_measuring), *kept]
        if lender.mean.cell_means and not model.mean.cell_means:
            of_places = replace(lender.places, variance=ratio * lender.places.variance, cycle_variance=0.0)
            values |= {"cell_means": 1.0, **of_places.parameters}
            free[variable] = [*free[variable], Variance("place_variance")]
        models[variable] = model.with_parameters(values | {"noise_variance": noise})
    order = (leader, *(variable for variable in joint.order if variable != leader))
    return _reordered(joint, order).with_variables(models), free


def _reordered(joint: JointModel, order: tuple[int, ...]) -> JointModel:
    """The model in another order, with the correlations of the main fields as a start, and no others."""
    of_main_fields = joint.correlations_of(KINDS[0])
    return replace(joint, order=order, correlations=of_main_fields.values(of_main_fields.matrix(joint.correlations)))


def _with_sample_fields(
    search: _JointSearch, held: _Candidate, own: Sequence[Sequence[FreeParameter]], allowed: Sequence[int], most: int
) -> list[tuple[JointModel, list[Sequence[FreeParameter]]]]:
    """A start in which most of each noise is a sample field, and what is then free; if the noises are correlated."""
    joint = held.best.model
    models = list(joint.variables)
    free = list(own)
    for variable in allowed:
        model = models[variable]
        if Variance("noise_variance") in own[variable] and len(model.components) < most:
            so_far = FitSoFar(model.main, model.noise.noise_variance, search.sizes[variable].domain, has_time=True)
            models[variable] = model.with_parameters(SampleField().starting_values(so_far))
            free[variable] = [*own[variable], *SampleField().free_parameters(has_time=True)]
    start = joint.with_variables(models)
    of_samples = start.correlations_of(SampleField.prefix)
    if not of_samples.names:
        return []
    needed = held.best.log_likelihood + search.price(len(of_samples.names))
    correlated = search.maximised(start, needed=needed).best
    return [(correlated.model, free)] if correlated.log_likelihood > needed else []


def _with_cautious_place_correlations(joint: JointModel, records: Sequence[Record]) -> JointModel:
    """The model with weaker correlations between the places' constants, if few places show them.

    A regression on `m` places misses a new one by `(m + 1) / (m - 3)` times the variance that it leaves at its own.
    """
    places = np.array([_places_with_values(records[variable]) for variable in joint.members(PlaceTerms.prefix)])
    shared = np.minimum.outer(places, places)
    kept = np.sqrt((shared - 3).clip(min=0) / (shared + 1))
    return joint.with_parameters(joint.correlations_of(PlaceTerms.prefix).weakened(joint.correlations, kept))
