"""Adding the parts of the model that gain more than their price, and dropping the places' own terms if they do not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torchffbs.base.progress import advance
from torchffbs.gapfill.fitting.first_guess import first_velocity
from torchffbs.gapfill.fitting.fisher_scoring import maximise
from torchffbs.gapfill.fitting.search import WORTHWHILE, Search, not_among, price_of
from torchffbs.gapfill.model.barrier import BarrierWeight
from torchffbs.gapfill.model.components import FitSoFar, FurtherField
from torchffbs.gapfill.model.free_parameters import Direction, FreeParameter
from torchffbs.gapfill.model.mean_form import PlaceTerms
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.transport import Transport

_WORTHWHILE_TRANSPORT = 0.01  # it is slower still, and the solver keeps less of its gain than the groups show
_WORTHWHILE_BARRIER = 0.001  # only the values near a coast can gain by it, and they gain much
_USUAL_TRIALS = 3  # after so many, the search is about half done


class Proposal(NamedTuple):
    """A change to the model that forward selection may take.

    Attributes:
        label: What the progress bar calls it.
        start: Gives, for the model so far, the parameters that the change starts from.
        free: The parameters that it adds to the search.
        adds_a_field: Whether it needs the memory of a further field.
        sequel: A change that is tried once this one has been taken.
        least_gain: The log-likelihood for each value that it must gain, to be worth its time.
    """

    label: str
    start: Callable[[Model], Mapping[str, float]]
    free: Sequence[FreeParameter] = ()
    adds_a_field: bool = False
    sequel: "Proposal | None" = None
    least_gain: float = WORTHWHILE


class _Gainer(NamedTuple):
    """A proposal that gained more than its price, and the search with it."""

    gain: float
    proposal: Proposal
    search: Search


def select_forward(
    search: Search, progress: Callable[[str], object], *, has_time: bool, is_one_field: bool, most_fields: int
) -> Search:
    """Take the proposal that gains most by the Schwarz criterion, and try again those others that gained too."""
    proposals = _proposals(search, has_time, is_one_field)
    count = search.likelihood.worth(search.best.model)
    # A long record of few places fixes their own terms whatever its fields are, so time is saved on those.
    held = {} if search.least_gain_at_places else search.best.model.places.parameters
    tried = 0
    while proposals:
        has_room = len(search.best.model.components) < most_fields
        gainers = []
        for proposal in proposals:
            if proposal.adds_a_field and not has_room:
                continue
            progress(proposal.label)
            advance(tried / (tried + _USUAL_TRIALS))
            tried += 1
            parameters = sum(len(parameter.names) for parameter in proposal.free)
            price = price_of(parameters, count, proposal.least_gain)
            needed = search.best.log_likelihood + price
            trial = _with_proposal(search, proposal, held, needed)
            gain = trial.best.log_likelihood - needed
            if gain > 0:
                gainers.append(_Gainer(gain, proposal, trial))
        if not gainers:
            break
        winner = max(gainers, key=lambda gainer: gainer.gain)
        search = winner.search
        proposals = [gainer.proposal for gainer in gainers if gainer is not winner]
        if winner.proposal.sequel:
            proposals.append(winner.proposal.sequel)
    return search


def _with_proposal(search: Search, proposal: Proposal, held: Mapping[str, float], needed: float) -> Search:
    """The search once it has maximised with this change, and with the parameters that are `held` as they are."""
    start = search.best.model.with_parameters({**proposal.start(search.best.model), **search.known})
    free = [*search.free, *not_among(proposal.free, search.known)]
    return replace(search, free=free, best=maximise(search.likelihood, start, not_among(free, held), needed=needed))


def _proposals(search: Search, has_time: bool, is_one_field: bool) -> list[Proposal]:
    """The changes that these data allow."""
    data = search.data
    domain = data.record.domain
    proposals = []
    if "smoothness" not in search.known:
        smoothest = Proposal("smoothness", partial(_smoother_start, 2.5, 0.7))
        proposals.append(Proposal("smoothness", partial(_smoother_start, 1.5, 0.5), sequel=smoothest))
    free_velocities = not_among(Transport.free_parameters(), search.known)
    if domain.grid and has_time and free_velocities:
        departures = np.where(data.outliers, np.nan, data.evidence.value - data.mean.values)
        velocity = first_velocity(domain, data.record.mean_by_step(departures))
        proposals.append(
            Proposal("transport", lambda model: velocity, free_velocities, least_gain=_WORTHWHILE_TRANSPORT)
        )
    if is_one_field:
        return proposals

    def field_start(field: FurtherField, model: Model) -> dict[str, float]:
        return field.starting_values(FitSoFar(model.main, model.noise.noise_variance, domain, has_time))

    for field in search.best.model.further:
        if field.suits(domain, has_time):
            start = partial(field_start, field)
            proposals.append(Proposal(f"the {field.label}", start, field.free_parameters(has_time), adds_a_field=True))
    if domain.frame is not None:
        proposals.append(Proposal("anisotropy", lambda model: {}, [Direction()]))
    if domain.detours is not None and "barrier" not in search.known:
        proposals.append(
            Proposal("the barrier", lambda model: {"barrier": 1.0}, [BarrierWeight()], least_gain=_WORTHWHILE_BARRIER)
        )
    return proposals


def _smoother_start(smoothness: float, shortening: float, model: Model) -> dict[str, float]:
    """A smoother main field, whose shorter range gives near values about the same correlation."""
    return {"smoothness": smoothness, "lengthscale": shortening * model.main.lengthscale}


def without_idle_place_terms(search: Search, progress: Callable[[str], object]) -> Search:
    """The search without the places' own terms, unless those gain more than their price."""
    model = search.best.model
    if not model.mean.cell_means or "cell_means" in search.known:
        return search
    progress("the places' own means")
    names = model.places.parameters
    free = not_among(search.free, names)
    start = model.with_parameters({"cell_means": 0, **PlaceTerms().parameters})
    without = replace(search, free=free, best=maximise(search.likelihood, start, free))
    # Stations nearly always differ, and a lost offset costs much in a long gap. So there only the variance is paid for.
    parameters = 1 if search.data.record.domain.grid is None else len(search.free) - len(free)
    price = price_of(parameters, search.likelihood.worth(model), search.least_gain_at_places)
    return search if search.best.log_likelihood - without.best.log_likelihood > price else without
