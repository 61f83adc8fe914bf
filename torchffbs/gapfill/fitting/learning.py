"""The final mean of a record, and what a stored model keeps of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.joint_specification import JointSpecification
from torchffbs.gapfill.fitting.preparation import prepare
from torchffbs.gapfill.means.mean_posterior import ErrorRequest
from torchffbs.gapfill.model.estimate import Estimate, JointEstimate
from torchffbs.gapfill.model.instruments import Instruments
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.learned_mean import LearnedMean, LearnedPlaces
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import WorkingData


class Learning(NamedTuple):
    """Working `data` whose mean has its errors, all that is `learned` of it by now, and the `instruments'` offsets."""

    data: WorkingData
    learned: LearnedMean
    instruments: Instruments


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


def earlier_places(
    specification: JointSpecification, estimate: JointEstimate, records: Sequence[Record]
) -> list[LearnedPlaces | None]:
    """For each variable, what its fit to a record took over of the places that an earlier fit had seen."""
    earlier = [each.earlier for each in specification.of_variables(estimate.outputs)]
    return [mean.places if mean else None for mean in map(earlier_mean, earlier, estimate.model.variables, records)]


def learn_means(
    records: Sequence[Record], model: JointModel, earlier: Sequence[LearnedMean | None], request: ErrorRequest
) -> list[Learning]:
    """Find the mean of each variable's record, starting from any `earlier` one."""
    prepared = prepare(records, model, learned=earlier)
    posterior = prepared.posterior
    own_errors = posterior.own_errors(request)
    learnings = []
    for variable, data in enumerate(prepared.with_errors(request, own_errors)):
        basis = data.mean.table.basis
        estimate = data.mean.table.estimate
        clock = data.record.clock
        covariance = posterior.covariances[variable]
        given_maps = posterior.covariances_given_maps[variable]
        of_design = slice(basis.design.size)
        first, last = np.flatnonzero(data.is_used_by_step.any(axis=1))[[0, -1]]
        learned = LearnedMean(
            design=basis.design,
            period=clock.time[[first, last]],
            step=clock.step,
            independent_steps=_independent_steps(data, model.variables[variable]),
            coefficients=estimate.coefficients[of_design, 0],
            covariance=given_maps[of_design, of_design],
            further_covariance=(covariance - given_maps)[of_design, of_design],
            level=estimate.level[[first, last], 0],
            places=_learned_places(data, posterior.informed, own_errors[variable].map_variance),
        )
        instruments = model.variables[variable].instruments.with_offsets(
            estimate.coefficients[basis.of_offsets, 0], errors=np.sqrt(covariance.diagonal()[basis.of_offsets])
        )
        start = earlier[variable]
        learnings.append(Learning(data, learned.after(start) if start else learned, instruments))
    return learnings


def _independent_steps(data: WorkingData, model: Model) -> float:
    """The steps with data, over the number in which the fields forget."""
    steps = np.count_nonzero(data.is_used_by_step.any(axis=1))
    variances = [field.variances().initial for field in model.components]
    memories = [(1 + field.persistence) / max(1 - field.persistence, 1 / steps) for field in model.components]
    return float(steps / max(np.average(memories, weights=variances), 1))


def _learned_places(data: WorkingData, informed: np.ndarray, map_variance: np.ndarray) -> LearnedPlaces:
    domain = data.record.domain
    places = informed if len(map_variance) or domain.own else informed[:0]
    return LearnedPlaces(
        locations=domain.locations[places],
        maps=data.mean.table.estimate.maps[:, places, 0],
        map_variance=map_variance[:, places],
        own_variances=np.stack(domain.own.at(places)) if domain.own else np.ones((2, len(places))),
    )
