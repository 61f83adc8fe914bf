"""The final mean of a record, and what a stored model keeps of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.preparation import prepare, with_mean_errors
from torchffbs.gapfill.means.mean_posterior import ErrorRequest, MeanPosterior
from torchffbs.gapfill.model.estimate import Estimate
from torchffbs.gapfill.model.learned_mean import LearnedMean, LearnedPlaces
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import WorkingData


class Learning(NamedTuple):
    """Working `data` whose mean has its errors, and all that is `learned` of that mean by now."""

    data: WorkingData
    learned: LearnedMean


def earlier_mean(earlier: Estimate | None, model: Model, record: Record) -> LearnedMean | None:
    """What an earlier fit learned, if it is of this model's terms, and of times that the record does not have."""
    learned = earlier.learned if earlier else None
    if earlier is None or learned is None or not learned.is_apart_from(record.clock):
        return None
    form = replace(learned.design.form, wander_variance=model.mean.wander_variance)
    has_same_terms = (form, earlier.model.places) == (model.mean, model.places)
    has_same_covariates = learned.design.covariate_centres.keys() == record.covariates.keys()
    has_same_coordinates = len(learned.design.surface.centre) == record.domain.locations.shape[1]
    return learned if has_same_terms and has_same_covariates and has_same_coordinates else None


def learn_mean(record: Record, model: Model, earlier: LearnedMean | None, request: ErrorRequest) -> Learning:
    """Find the mean of a record, starting from any `earlier` one."""
    data, posterior = prepare(record, model, learned=earlier)
    own = posterior.own_errors(request)
    data = with_mean_errors(data, posterior.errors(request, own))

    estimate = posterior.table.estimate
    first, last = np.flatnonzero(data.sites.is_used.any(axis=1))[[0, -1]]
    learned = LearnedMean(
        design=posterior.table.basis.design,
        period=record.clock.time[[first, last]],
        step=record.clock.step,
        independent_steps=_independent_steps(data, model),
        coefficients=estimate.coefficients[:, 0],
        covariance=posterior.covariance_given_maps,
        further_covariance=posterior.covariance - posterior.covariance_given_maps,
        level=estimate.level[[first, last], 0],
        places=_learned_places(data, posterior, own.map_variance),
    )
    return Learning(data, learned.after(earlier) if earlier else learned)


def _independent_steps(data: WorkingData, model: Model) -> float:
    """The steps with data, over the number in which the fields forget."""
    steps = np.count_nonzero(data.sites.is_used.any(axis=1))
    variances = [field.variances().initial for field in model.components]
    memories = [(1 + field.persistence) / max(1 - field.persistence, 1 / steps) for field in model.components]
    return float(steps / max(np.average(memories, weights=variances), 1))


def _learned_places(data: WorkingData, posterior: MeanPosterior, map_variance: np.ndarray) -> LearnedPlaces:
    domain = data.record.domain
    places = posterior.informed if len(map_variance) or domain.own else posterior.informed[:0]
    return LearnedPlaces(
        locations=domain.locations[places],
        maps=posterior.table.estimate.maps[:, places, 0],
        map_variance=map_variance[:, places],
        own_variances=np.stack(domain.own.at(places)) if domain.own else np.ones((2, len(places))),
    )
