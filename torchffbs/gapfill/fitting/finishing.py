"""The last stage of the search, once the fields are chosen."""

from dataclasses import replace

import numpy as np

from torchffbs.gapfill.fitting.few_places import averaged_place_terms
from torchffbs.gapfill.fitting.fisher_scoring import along_the_dispersion
from torchffbs.gapfill.fitting.restricted_likelihood import restricted_fit
from torchffbs.gapfill.fitting.search import WORTHWHILE, Search, Selection, not_among
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.fitting.station_drift import with_drift
from torchffbs.gapfill.fitting.station_variances import spreads_between_stations
from torchffbs.gapfill.fitting.surface_choice import VAGUE_SURFACE, best_surface, leave_out_surface
from torchffbs.gapfill.model.model import Model


def finished(
    search: Search, specification: Specification, index: np.ndarray, rng: np.random.Generator, *, may_drift: bool
) -> Selection:
    """Add what belongs to single stations, fit the fields a last time, and then settle the mean's terms in space."""
    is_free = specification.is_free
    has_stations = search.data.record.domain.grid is None
    model = _with_own_variances(search) if is_free and has_stations else search.best.model
    seeks_a_surface = is_free and "trend" not in search.known
    prepared = search.prepared(model.with_parameters(VAGUE_SURFACE) if seeks_a_surface else model)
    drift = specification.fixed.get("drift_variance")
    if has_stations and may_drift and (is_free or drift):
        model = with_drift(prepared.data[0], model, search.least_gain_at_places, variance=drift)

    # Fields that are fitted after a surface lose their large scales, and fill large gaps less well.
    if seeks_a_surface:
        leave_out_surface(prepared.posterior)
    search = search.going_on_from(model).refitted(prepared, index, rng)
    if model.family.has_dispersion and not specification.earlier:
        search = replace(search, best=along_the_dispersion(search.likelihood, search.best, search.free))
    of_fields = not_among(search.free, model.places.parameters)
    model, posterior = restricted_fit(
        prepared, search.likelihood, replace(search.best.model, places=model.places), of_fields
    )
    search.likelihood.groups.pairs.forget()

    of_mean = search.best.model.places.parameters
    if model.mean.cell_means and search.known.keys().isdisjoint(of_mean):
        of_mean |= averaged_place_terms(posterior, model.places, search.data.record.domain)
    if seeks_a_surface:
        of_mean |= best_surface(posterior)
    return Selection(model.with_parameters({**of_mean, **search.known}), search)


def _with_own_variances(search: Search) -> Model:
    """The best model, in which stations have variances of their own if they differ."""
    model = search.best.model
    if not model.family.has_noise:
        return model
    spreads = spreads_between_stations(search.data, model, least_gain=WORTHWHILE)
    return replace(model, own=spreads.with_parameters(search.known))
