"""Choosing the model: the mean's terms in time, a family by cross-validation, and then further parts."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchffbs import scores
from torchffbs.base.progress import advance, part
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.finishing import finished
from torchffbs.gapfill.fitting.first_guess import blank_model, first_model
from torchffbs.gapfill.fitting.forward_selection import select_forward, without_idle_place_terms
from torchffbs.gapfill.fitting.grouping import scattered_groups
from torchffbs.gapfill.fitting.outliers import winsorized
from torchffbs.gapfill.fitting.preparation import screen
from torchffbs.gapfill.fitting.search import Search, Selection, not_among
from torchffbs.gapfill.fitting.specification import Specification
from torchffbs.gapfill.fitting.subsets import choose_patches
from torchffbs.gapfill.fitting.time_terms import choose_time_terms
from torchffbs.gapfill.model.family import Family, Prediction
from torchffbs.gapfill.model.free_parameters import FreeParameter
from torchffbs.gapfill.model.model import Model

# These cap the cost of the search, whatever the size of the record.
_FITTED_STATES = 1_000_000  # cell-steps of the patches that a larger record is cut down to
_FITTED_VALUES = 30_000  # in all groups together
_MOST_USES = 4  # of each value of a small record, on average; more groups would only repeat it
_FIRST_GROUPS = 150  # on which the families are compared
_MEMBERS = 50  # of the ensembles that they are scored by

_SMALLEST_GROUP = 12  # a few places at a few steps
_PLAINER = 0.99  # the share of the plainest family's CRPS that another must get under


class _Start(NamedTuple):
    """A first `model` of one family, its `known` and its `free` parameters, and the `sd` of the data on its scale."""

    model: Model
    known: Mapping[str, float]
    free: list[FreeParameter]
    sd: float

    @classmethod
    def of(
        cls,
        record: Record,
        family: Family,
        specification: Specification,
        has_time: bool,
        *,
        like: "_Start | None" = None,
        values: np.ndarray | None = None,
        is_quick: bool = False,
    ) -> "_Start":
        """Guess a model, with the terms in time of any start `like` it. Any `values` replace the family's own."""
        known = specification.known_parameters(family, record)
        values = winsorized(family.evidence(record).value) if values is None else values
        sd = float(np.nanstd(values)) or 1.0
        blank = blank_model(family, specification.instruments_for(record), known)
        if like:
            form = like.model.mean.rescaled(sd / like.sd).with_parameters(known)
        else:
            form = choose_time_terms(record, values, specification, blank, known, is_quick=is_quick)
        model = first_model(record, values, replace(blank, mean=form), known, has_time)
        free = model.main.free_parameters(has_time)
        if family.has_noise and not record.states_errors:
            free += model.instruments.free_parameters()
        if model.mean.cell_means:
            free += model.places.free_parameters(model.mean)
        return cls(model, known, not_among(free, known), sd)

    def search(self, record: Record, index: np.ndarray) -> Search:
        """Maximise on the groups `index`, about a rough mean."""
        data = screen(record, self.model).data
        return Search.of(data, self.model, index, data.mean.table.estimate, known=self.known, free=self.free)


def select_model(
    record: Record,
    families: Sequence[Family],
    specification: Specification,
    *,
    seed: int,
    most_fields: int,
    progress: Callable[[str], object],
) -> Selection:
    """Find the best family and the best model of it, with all parameters but those that validation sets.

    Args:
        record: The data.
        families: The candidates, the plainest first.
        specification: What the user has decided.
        seed: Sets the groups.
        most_fields: How many fields the model may have.
        progress: Gets the name of each piece of work as it starts.
    """
    record = record.part(patches_of(record))
    evidence = families[0].evidence(record)
    seen = record.by_step(evidence.is_seen)
    has_time = bool(np.count_nonzero(seen.any(axis=(1, 2))) > 1)
    size = group_size(specification)
    index = scattered_groups(record.domain, seen, size, group_count(seen.sum(), size), np.random.default_rng([seed, 1]))

    # 1. Choose the mean's terms in time, fit the main field on each family, and keep the family that predicts best.
    progress("the slope and the cycles")
    is_provisional = len(families) > 1 or not evidence.is_exact.all()
    plainest = _Start.of(record, families[0], specification, has_time, is_quick=is_provisional)
    if not plainest.free and not is_provisional and (specification.earlier or not families[0].has_dispersion):
        return Selection(plainest.model, search=None)
    searches = []
    for family in families:
        progress(f"transform {family.transform}" if len(families) > 1 else "one field")
        start = plainest if family is families[0] else _Start.of(record, family, specification, has_time, like=plainest)
        searches.append(start.search(record, index[:_FIRST_GROUPS]))
    search = _best_predictor(searches, index[:_FIRST_GROUPS])
    del searches  # and their groups' covariances
    if is_provisional:  # the terms were chosen on another scale, or from rough sites
        progress("the slope and the cycles")
        search = _with_its_own_terms(search, specification, has_time)
    rng = np.random.default_rng([seed, 3])
    advance(0.15)
    search = search.refitted(search.prepared(search.best.model), index, rng)
    advance(0.35)

    # 2. Add the parts that gain enough, and drop the places' own terms if they do not.
    search = without_idle_place_terms(search, progress)
    if not specification.knows_the_fields:
        fields_before = len(search.best.model.components)
        with part(0.4, 0.75):
            search = select_forward(
                search, progress, has_time=has_time, is_one_field=specification.is_one_field, most_fields=most_fields
            )
        if len(search.best.model.components) > fields_before and search.least_gain_at_places:
            search = without_idle_place_terms(search, progress)

    # 3. Fit all again about the mean that the whole model gives.
    progress("the mean")
    may_drift = has_time and len(search.best.model.components) < most_fields
    return finished(search, specification, index, rng, may_drift=may_drift)


def group_size(specification: Specification) -> int:
    """The number of values in a group that parameters are fitted on."""
    return max(2 * specification.fit_width, _SMALLEST_GROUP)


def group_count(values: int, size: int) -> int:
    """How many groups of this size are taken of so many values."""
    return math.ceil(min(_FITTED_VALUES, _MOST_USES * values) / size)


def patches_of(record: Record) -> np.ndarray:
    """The places of a record that have values, or patches of them if they are many."""
    return choose_patches(record.domain, record.has_value.sum(axis=0), steps=record.steps, budget=_FITTED_STATES)


def _with_its_own_terms(search: Search, specification: Specification, has_time: bool) -> Search:
    """The search with the mean's terms chosen again, from the values as its own family and fields have them."""
    best = search.best.model
    start = _Start.of(search.data.record, best.family, specification, has_time, values=search.data.expected)
    model = replace(best, mean=start.model.mean, places=start.model.places)
    return replace(search, free=start.free).going_on_from(model)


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
