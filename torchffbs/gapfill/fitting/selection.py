"""Choosing the model: a family by cross-validation, and then further parts by forward selection."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torchffbs import scores
from torchffbs.errors import InputError
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.composite import CompositeLikelihood
from torchffbs.gapfill.fitting.first_guess import first_model, first_velocity
from torchffbs.gapfill.fitting.fisher_scoring import Maximum, maximise
from torchffbs.gapfill.fitting.grouping import scattered_groups
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.fitting.subsets import choose_patches
from torchffbs.gapfill.model.components import FitSoFar, FurtherField
from torchffbs.gapfill.model.family import Family, Prediction
from torchffbs.gapfill.model.free_parameters import Direction, FreeParameter
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.transport import Transport
from torchffbs.gapfill.model.working_data import WorkingData

# These cap the cost of the search, whatever the size of the record.
_FITTED_STATES = 1_000_000  # cell-steps of the patches that a larger record is cut down to
_FITTED_VALUES = 30_000  # in all groups together
_MOST_USES = 4  # of each value of a small record, on average; more groups would only repeat it
_FIRST_GROUPS = 150  # on which the families are compared
_MEMBERS = 50  # of the ensembles that they are scored by

_FEWEST_VALUES = 10  # twice the main field's parameters
_SMALLEST_GROUP = 12  # a few places at a few steps
_PLAINER = 0.99  # the share of the plainest family's CRPS that another must get under
_WORTHWHILE = 0.003  # the gain of log-likelihood for each value below which a larger model is not worth its time
_TREND_DEGREE = 2  # the lowest that can bend
_TREND_PLACES = 200  # with fewer, its six terms would take too much of what the fields should


class Proposal(NamedTuple):
    """A change to the model that forward selection may take.

    Attributes:
        label: What the progress bar calls it.
        start: Gives, for the model so far, the parameters that the change starts from.
        free: The parameters that it adds to the search.
        adds_a_field: Whether it needs the memory of a further field.
    """

    label: str
    start: Callable[[Model], Mapping[str, float]]
    free: Sequence[FreeParameter] = ()
    adds_a_field: bool = False


@dataclass(frozen=True)
class Search:
    """The state of the search for a model of one family.

    Attributes:
        data: The working data, under a recent model.
        likelihood: Their composite likelihood.
        known: The parameters that must stay as they are.
        free: The parameters that are searched for.
        best: The best model so far.
    """

    data: WorkingData
    likelihood: CompositeLikelihood
    known: Mapping[str, float]
    free: Sequence[FreeParameter]
    best: Maximum

    def with_proposal(self, proposal: Proposal) -> "Search":
        """The search once it has maximised with this change."""
        start = self.best.model.with_parameters({**proposal.start(self.best.model), **self.known})
        free = [*self.free, *_without(proposal.free, self.known)]
        return replace(self, free=free, best=maximise(self.likelihood, start, free))


def select_model(
    record: Record,
    families: Sequence[Family],
    specification: Specification,
    *,
    seed: int,
    most_fields: int,
    progress: Callable[[str], object],
) -> Search:
    """Find the best family and the best model of it, with all parameters but those that validation sets.

    Args:
        record: The data.
        families: The candidates, the plainest first.
        specification: What the user has decided.
        seed: Sets the groups.
        most_fields: How many fields the model may have.
        progress: Gets the name of each piece of work as it starts.
    """
    record = _patches(record)
    seen = families[0].evidence(record).is_seen
    has_time = bool(np.count_nonzero(seen.any(axis=1)) > 1)
    size = max(2 * specification.fit_width, _SMALLEST_GROUP)
    count = math.ceil(min(_FITTED_VALUES, _MOST_USES * seen.sum()) / size)
    index = scattered_groups(record.domain, seen, size, count, np.random.default_rng([seed, 1]))

    # 1. Fit the main field alone on each family, and keep the family that predicts best.
    searches = []
    for family in families:
        progress(f"transform {family.transform}" if len(families) > 1 else "one field")
        known = specification.known_parameters(family, record.stated_variance)
        start = first_model(record, family, known, has_time)
        free = _without(start.main.free_parameters(has_time), known)
        searches.append(_search(prepare(record, start, rounds=1), start, index[:_FIRST_GROUPS], known, free))
    search = _best_predictor(searches, index[:_FIRST_GROUPS])
    del searches  # and their groups' covariances
    search = _refitted(search, index)

    # 2. Add the parts that gain enough.
    for proposals in _proposals(search, has_time, specification.is_one_field):
        search = _select_forward(search, proposals, most_fields, progress)
    if record.covariates or not search.data.evidence.is_exact.all():  # then the working data depend on the parameters
        search = _refitted(search, index)

    search.likelihood.groups.pairs.forget()

    # 3. Add a trend. It comes last: it also absorbs large passing features, which a fit after it would understate.
    if specification.is_one_field or len(record.domain.locations) < _TREND_PLACES:
        return search
    return replace(search, best=search.best._replace(model=_with_trend(search.best.model)))


def _patches(record: Record) -> Record:
    """The places of a record that have values, or patches of them if they are many."""
    counts = record.has_value.sum(axis=0)
    if counts.sum() < _FEWEST_VALUES:
        raise InputError(
            f"There are {counts.sum()} values, and a fit needs {_FEWEST_VALUES}; fix every parameter, or reuse."
        )
    return record.part(choose_patches(record.domain, counts, steps=len(record.values), budget=_FITTED_STATES))


def _without(parameters: Sequence[FreeParameter], known: Mapping[str, float]) -> list[FreeParameter]:
    return [parameter for parameter in parameters if known.keys().isdisjoint(parameter.names)]


def _search(
    data: WorkingData, start: Model, index: np.ndarray, known: Mapping[str, float], free: Sequence[FreeParameter]
) -> Search:
    """Maximise on the groups `index` of these data."""
    likelihood = CompositeLikelihood.of(data, start, index, is_steady="initial_variance" not in known)
    return Search(data, likelihood, known, free, best=maximise(likelihood, start, free))


def _refitted(search: Search, index: np.ndarray) -> Search:
    """Find the sites, the mean and the outliers again under the best model, and maximise from it."""
    model = search.best.model
    search.likelihood.groups.pairs.forget()
    data = prepare(search.data.record, model, start=search.data.warm_start(), rounds=2)
    return _search(data, model, index, search.known, search.free)


def _best_predictor(searches: list[Search], index: np.ndarray) -> Search:
    """The search whose family predicts best. Values that are outliers under every family do not count."""
    if len(searches) == 1:
        return searches[0]
    is_wild = np.logical_and.reduce([search.data.outliers for search in searches])
    losses = [_leave_one_out_crps(search, index, is_wild) for search in searches]
    losses[0] *= _PLAINER
    return searches[losses.index(min(losses))]


def _leave_one_out_crps(search: Search, index: np.ndarray, is_wild: np.ndarray) -> float:
    """The CRPS, in the data's units, of predicting each value from the rest of its group."""
    groups = search.likelihood.groups
    model = search.best.model
    predicted = groups.leave_one_out(groups.covariance(model))
    is_scored = (index >= 0) & ~is_wild[groups.where]
    prediction = Prediction(predicted.mean, predicted.variance, noise=np.zeros(1), exposure=np.ones(1)).at(is_scored)
    truth = search.data.record.values[groups.entries(is_scored)]
    return float(scores.crps_ensemble(model.family.ensemble(prediction, _MEMBERS), truth))


def _proposals(search: Search, has_time: bool, is_one_field: bool) -> tuple[list[Proposal], list[Proposal]]:
    """The changes that these data allow: those that are decided on first, and the others."""
    data = search.data
    domain = data.record.domain
    first: list[Proposal] = []
    others: list[Proposal] = []
    if "smoothness" not in search.known:
        others.append(Proposal("smoothness", _smoother_start))
    free_velocities = _without(Transport.free_parameters(), search.known)
    if domain.grid and has_time and free_velocities:
        velocity = first_velocity(domain, np.where(data.outliers, np.nan, data.evidence.value - data.mean.values))
        others.append(Proposal("transport", lambda model: velocity, free_velocities))
    if is_one_field:
        return first, others

    def field_start(field: FurtherField, model: Model) -> dict[str, float]:
        return field.starting_values(FitSoFar(model.main, model.noise.noise_variance, domain, has_time))

    for field in search.best.model.further:
        if field.suits(domain, has_time):
            start = partial(field_start, field)
            proposal = Proposal(f"the {field.label}", start, field.free_parameters(has_time), adds_a_field=True)
            (first if field.is_tried_first else others).append(proposal)
    if domain.frame is not None:
        others.append(Proposal("anisotropy", lambda model: {}, [Direction()]))
    return first, others


def _smoother_start(model: Model) -> dict[str, float]:
    """A smoother main field, whose shorter range gives near values about the same correlation."""
    return {"smoothness": 1.5, "lengthscale": model.main.lengthscale / 2}


def _select_forward(
    search: Search, proposals: list[Proposal], most_fields: int, progress: Callable[[str], object]
) -> Search:
    """Take the proposal that gains most by the Schwarz criterion, and try again those others that gained too."""
    count = search.likelihood.count
    while proposals:
        has_room = len(search.best.model.components) < most_fields
        gainers = []
        for proposal in proposals:
            if proposal.adds_a_field and not has_room:
                continue
            progress(proposal.label)
            trial = search.with_proposal(proposal)
            parameters = sum(len(parameter.names) for parameter in proposal.free)
            price = max(parameters * math.log(count) / 2, _WORTHWHILE * count)
            gain = trial.best.log_likelihood - search.best.log_likelihood - price
            if gain > 0:
                gainers.append(_Gainer(gain, proposal, trial))
        if not gainers:
            break
        winner = max(gainers, key=lambda gainer: gainer.gain)
        search = winner.search
        proposals = [gainer.proposal for gainer in gainers if gainer is not winner]
    return search


class _Gainer(NamedTuple):
    """A proposal that gained more than its price, and the search with it."""

    gain: float
    proposal: Proposal
    search: Search


def _with_trend(model: Model) -> Model:
    """The model with a surface in its mean, unless the cells have means of their own or there is transport.

    Features that drift slowly past would be taken for a trend, and then be held still.
    """
    if model.mean.cell_means or model.transport.moves:
        return model
    further = tuple(field.beside_a_trend() for field in model.further)
    return replace(model, further=further).with_parameters({"trend": _TREND_DEGREE})
