"""Choosing the mean's terms in time: the slope, the cycles and the wandering level. The steps' means show them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchffbs.blocks.triangles import to_matrices
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.series_search import NoiseForm, SeriesModel, SeriesSearch, TimeTerm
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.means.rough import regress_places, rough_offsets
from torchffbs.gapfill.means.series import Autoregression, StepSeries
from torchffbs.gapfill.model.cycles import Cycle
from torchffbs.gapfill.model.mean_form import MeanForm
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.pairs import ValuePairs
from torchffbs.gapfill.model.surface import Surface

_YEAR = Cycle(1.0, "y")
_WEEK = Cycle(7.0, "d")
_DAY = Cycle(1.0, "d")
_HARMONICS = 4  # of each cycle, which give it a shape as sharp as a season of influenza
_PRIOR_SIZES = 5.0  # a chosen term's prior sd, over its size here; it shrinks the term by far less than its error
_MOST_OWN_CYCLES = 4  # that differ from place to place; each adds two maps
_CONTRAST_PRICE = 6.0  # of log evidence, for a cycle that only a contrast shows; such cycles are rare, and strong
_BACKFITS = 20  # of the steps' means and the places' in turn
_SAMPLED_PLACES = 200  # which show how much of a field its mean over all places keeps
_OF_KNOWN_FIELDS = ("lengthscale", "persistence", "innovation_variance", "level_variance")


def choose_time_terms(
    record: Record,
    values: np.ndarray,
    specification: Specification,
    model: Model,
    known: Mapping[str, float],
    *,
    is_quick: bool,
) -> MeanForm:
    """The model's form of the mean, with terms in time that suit a record's values on its scale.

    `known` has the parameters that are not to be fitted. The model holds them already. A choice that
    `is_quick` is one that will be made again: it lets no level wander, and seeks no cycle in contrasts.
    """
    form = replace(model.mean, clock_kind=record.clock.kind, slope_prior_sd=0.0, cycles=())
    if record.rows_a_step > 1:
        record, values = _without_instruments(record, values)
    seen = ~np.isnan(values)
    if np.count_nonzero(seen.any(axis=1)) < 2:
        return form

    departures = _less_place_means(values)
    forms = _with_known_walk(_FREE_FORMS, known)
    search = _search_of(record, StepSeries.of_means(departures), forms[:1] if is_quick else forms, seen)
    best = search.best_model(_candidates(search, specification), seeks_lines=specification.cycles is None)
    sized = dict(zip(best.terms, search.sizes(best), strict=True))
    if all(name in known for name in _OF_KNOWN_FIELDS):  # then the level is all that can add to their own
        of_fields = _means_of_fields(record, seen, model)
        forms = _with_known_walk([NoiseForm(of_fields, 0, wanders) for wanders in (False, True)], known)
        best = search.fitted(best.terms, forms)
    if specification.cycles is None and known.get("cell_means", 1) and not is_quick:
        for contrast in _contrasts(record, departures):
            sized |= _further_cycles(_search_of(record, contrast, _FREE_FORMS, seen), list(sized), specification)

    cycles = [replace(term.cycle, prior_sd=_PRIOR_SIZES * size) for term, size in sized.items() if term.cycle]
    cycles.sort(key=lambda cycle: -cycle.length)
    return replace(
        form,
        slope_prior_sd=sum(_PRIOR_SIZES * size for term, size in sized.items() if not term.cycle),
        cycles=_with_own_shares(cycles, record, departures),
        wander_variance=known.get("wander_variance", _wander_variance(best)),
    )


def _without_instruments(record: Record, values: np.ndarray) -> tuple[Record, np.ndarray]:
    """The `(T, n)` means of the instruments' values less rough offsets, and the record with their shares as covariates.

    Those take up what is left of the offsets, so that a change of instrument does not pass for a slope.
    """
    readings = record.by_step(values)
    is_read = ~np.isnan(readings)
    shares = is_read / is_read.sum(axis=1, keepdims=True).clip(min=1)
    covariates = {f"/instrument {number}": shares[:, number] for number in range(1, record.rows_a_step)}
    less_offsets = (readings - rough_offsets(readings)[:, None]).reshape(values.shape)
    return replace(record, covariates=record.covariates | covariates), record.mean_by_step(less_offsets)


def _wander_variance(model: SeriesModel) -> float:
    return model.noise.processes[-1].variance if model.form.wanders else 0.0


def _less_place_means(values: np.ndarray) -> np.ndarray:
    """The values less each place's offset, so that a step's mean does not jump when a cold station joins."""
    seen = (~np.isnan(values)).astype(float)
    filled = np.nan_to_num(values)
    step_sums = filled.sum(axis=1)
    step_counts = seen.sum(axis=1).clip(min=1)
    place_sums = filled.sum(axis=0)
    place_counts = seen.sum(axis=0).clip(min=1)
    offsets = np.zeros(values.shape[1])
    for _ in range(_BACKFITS):
        step_means = (step_sums - seen @ offsets) / step_counts
        offsets = (place_sums - step_means @ seen) / place_counts
    return values - offsets


def _search_of(record: Record, series: StepSeries, forms: Sequence[NoiseForm], seen: np.ndarray) -> SeriesSearch:
    """The search on a series, with the steps' means of each covariate that changes in time."""
    has_value = series.weights > 0
    covariates = [np.zeros((len(has_value), 0))]
    for covariate in record.covariates.values():
        if np.ptp(covariate, axis=0).any():
            means = StepSeries.of_means(_less_place_means(np.where(seen, covariate, np.nan))).values
            covariates.append((means[:, None] - means[has_value].mean()) / (covariate[seen].std() or 1.0))
    centred = np.where(has_value, series.values - series.values[has_value].mean(), 0)
    return SeriesSearch(StepSeries(centred, series.weights), record.clock, np.hstack(covariates), forms)


# Weather of one time scale or of two, a wandering level, and weather beside a wandering level.
_FREE_FORMS = (NoiseForm((), 1, False), NoiseForm((), 2, False), NoiseForm((), 0, True), NoiseForm((), 1, True))


def _with_known_walk(forms: Sequence[NoiseForm], known: Mapping[str, float]) -> Sequence[NoiseForm]:
    """The forms, with any fixed variance of the wandering level in the place of a free one."""
    if "wander_variance" not in known:
        return forms
    walk = (Autoregression(1.0, known["wander_variance"]),) if known["wander_variance"] else ()
    return [form._replace(given=form.given + walk) for form in forms if not form.wanders]


def _means_of_fields(record: Record, seen: np.ndarray, model: Model) -> tuple[Autoregression, ...]:
    """The mean of each field over the places, as a process in time."""
    places = np.flatnonzero(seen.any(axis=0))
    places = places[None, :: math.ceil(len(places) / _SAMPLED_PLACES)]
    pairs = ValuePairs.between(record.domain, np.zeros_like(places), places)
    pairs = pairs.under(model.anisotropy, model.transport, model.barrier)
    processes = []
    for component in model.components:
        variances = component.variances()
        variance = variances.innovation * float(to_matrices(component.correlation(pairs)).mean()) + variances.level
        processes.append(Autoregression(component.persistence, variance))
    return tuple(processes)


def _candidates(search: SeriesSearch, specification: Specification) -> list[TimeTerm]:
    """The terms that are asked for, and those that the calendar suggests."""
    terms = []
    if specification.slope is not False:
        terms.append(TimeTerm(None, price=None) if specification.slope else TimeTerm(None))
    usual = {"dates": (_YEAR, _WEEK, _DAY), "durations": (_DAY,), "numbers": ()}[search.clock.kind]
    cycles = list(specification.cycles or ())
    terms += [TimeTerm(cycle, price=None) for cycle in cycles]
    for whole in usual if specification.cycles is None else specification.cycles:
        for wave in map(whole.harmonic, range(1, 1 + _HARMONICS)):
            # The year and the day are known to matter, so a part of one may show them. Any other wave must recur.
            is_shown = wave in (_YEAR, _DAY) or search.periods_in_span(wave) >= 2
            is_new = not any(math.isclose(wave.length, other.length, rel_tol=1e-3) for other in cycles)
            if is_shown and is_new and wave.is_resolved_by(search.clock):
                cycles.append(wave)
                terms.append(TimeTerm(wave))
    return terms


def _contrasts(record: Record, departures: np.ndarray) -> list[StepSeries]:
    """For each main direction, the means of one half of the places less those of the other.

    They show the cycles that cancel in the mean of all places, as the seasons of two hemispheres do.
    """
    locations = record.domain.locations
    has_values = ~np.isnan(departures).all(axis=0)
    contrasts = []
    for coordinate in Surface.over(locations[has_values], degree=1).terms(locations).T:
        first, second = (StepSeries.of_means(departures[:, half]) for half in (coordinate > 0, coordinate <= 0))
        weights = np.minimum(first.weights, second.weights)
        if np.count_nonzero(weights) > 1:
            contrasts.append(StepSeries(first.values - second.values, weights))
    return contrasts


def _further_cycles(search: SeriesSearch, found: list[TimeTerm], specification: Specification) -> dict[TimeTerm, float]:
    """The cycles of a contrast that recur and are not `found` already, with their sizes."""
    kept = [TimeTerm(term.cycle, price=None) for term in found]
    cycles = [term.cycle for term in found]
    others = [term for term in _candidates(search, specification) if term.cycle and term.cycle not in cycles]
    recurring = [term.cycle for term in others if term.cycle and search.periods_in_span(term.cycle) >= 1]
    others = [TimeTerm(cycle, price=_CONTRAST_PRICE) for cycle in recurring]
    quick = replace(search, forms=search.forms[:1])
    if all(term in kept for term in quick.best_model(kept + others, seeks_lines=True).terms):
        return {}
    best = search.best_model(kept + others, seeks_lines=True)
    return {term: size for term, size in zip(best.terms, search.sizes(best), strict=True) if term not in kept}


def _with_own_shares(cycles: list[Cycle], record: Record, departures: np.ndarray) -> tuple[Cycle, ...]:
    """The cycles, with shares that follow how much each one's coefficients differ between places."""
    if not cycles:
        return ()
    own = departures - StepSeries.of_means(departures).values[:, None]
    basis = np.column_stack([np.ones(len(own)), *(cycle.waves(record.clock) for cycle in cycles)])
    coefficients = regress_places(basis, own, ridge=1.0)[1:]
    variances = np.square(coefficients).reshape(len(cycles), -1).sum(axis=1)
    variances[np.argsort(-variances)[_MOST_OWN_CYCLES:]] = 0
    shares = variances / (variances.sum() or 1.0)
    return tuple(replace(cycle, own_share=float(share)) for cycle, share in zip(cycles, shares, strict=True))
