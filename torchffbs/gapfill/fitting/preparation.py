"""From a record to its working data: a site for each value, the outliers, the stations' own variances, and the mean.

Each depends on the others, so they are found in turn. The values are taken in groups of near neighbours, in time that
is linear in their number.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.grouping import groups_holding, near_groups
from torchffbs.gapfill.fitting.groups import NEAR_GROUP_SIZE, in_batches
from torchffbs.gapfill.fitting.outliers import leave_out_outliers, winsorized
from torchffbs.gapfill.fitting.station_variances import own_variances, with_own_variances
from torchffbs.gapfill.means.mean_posterior import ErrorRequest, MeanPosterior, OwnErrors
from torchffbs.gapfill.means.prior import MeanPrior
from torchffbs.gapfill.means.rough import rough_mean
from torchffbs.gapfill.model.family import Evidence
from torchffbs.gapfill.model.joint_model import JointModel
from torchffbs.gapfill.model.learned_mean import LearnedMean, LearnedPlaces
from torchffbs.gapfill.model.mean import Mean, MeanTable
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import ABSENT, Sites, WarmStart, WorkingData

_SWEEPS = 4  # of expectation propagation in a round; with damping, they take a site 97% of the way
_MOST_ROUNDS = 4  # of the sites and the mean in turn
_SETTLED = 0.03  # the change of the mean in a round, in sds of a value; the solver's own error is as large


class Screened(NamedTuple):
    """One variable's `data` about a rough mean, the `prior` of its mean, and the groups that hold `inexact` values."""

    data: WorkingData
    prior: MeanPrior
    inexact: np.ndarray


class Prepared(NamedTuple):
    """The working `data` of each variable, whose means have no errors yet, and the `posterior` of those means."""

    data: list[WorkingData]
    posterior: MeanPosterior

    def with_errors(self, request: ErrorRequest, own: Sequence[OwnErrors] | None = None) -> list[WorkingData]:
        """The working data, with the errors of their means. Those of the places' `own` terms may be known already."""
        errors = self.posterior.errors(request, own or self.posterior.own_errors(request))
        return [
            replace(data, mean=data.mean._replace(table=replace(data.mean.table, errors=of_mean)))
            for data, of_mean in zip(self.data, errors, strict=True)
        ]


def prepare(
    records: Sequence[Record],
    model: JointModel,
    *,
    learned: Sequence[LearnedMean | None] = (),
    shared: Sequence[MeanTable] = (),
    starts: Sequence[WarmStart | None] = (),
    usual_errors: Sequence[float | None] = (),
    rounds: int = _MOST_ROUNDS,
) -> Prepared:
    """The working data of some variables, with means that are estimated from all of them together.

    Each variable's sites, outliers and own variances are found from its own values. A sequence that is given has an
    entry for each variable.

    Args:
        records: The data, at the same steps and places.
        model: The model to find the sites, the outliers and the means under.
        learned: What data from other times said of the means.
        shared: For a part of a large record, the terms that all places share. Only the places' own are then found.
        starts: The sites of much the same values, to go on from.
        usual_errors: For a part of a large record, the whole record's, to judge outliers against.
        rounds: The most times that the sites and the means are found in turn.
    """
    arguments = itertools.zip_longest(records, model.variables, learned, shared, starts, usual_errors)
    return with_means(list(itertools.starmap(screen, arguments)), model, rounds)


def with_means(screened: Sequence[Screened], model: JointModel, rounds: int) -> Prepared:
    """The second half of `prepare`: find the means and the sites in turn, at most so many times."""
    models = model.variables
    data, priors, inexact = zip(*screened, strict=True)
    for done in range(rounds):
        if done:
            for each, own, index in zip(data, models, inexact, strict=True):
                _update_sites(each, own, index)
        pooled = list(map(WorkingData.pooled, data, models))
        posterior = MeanPosterior([each.record for each in data], pooled, model, priors)
        means = [table.on(each.record) for table, each in zip(posterior.tables, data, strict=True)]
        is_settled = all(map(_is_settled, data, means, models))
        data = tuple(replace(each, mean=mean) for each, mean in zip(data, means, strict=True))
        if is_settled:
            break
    return Prepared(list(data), posterior)


def screen(
    record: Record,
    model: Model,
    learned: LearnedMean | None = None,
    shared: MeanTable | None = None,
    start: WarmStart | None = None,
    usual_error: float | None = None,
) -> Screened:
    """The first half of `prepare`, for one variable: its sites, outliers and own variances, about a rough mean."""
    places = learned.places if learned else None
    first = _first_values(record, model, start)
    if shared:
        prior = MeanPrior.of_maps_alone(shared.basis, shared.estimate, record, model, places)
    else:
        prior = MeanPrior.of(record, first.expected, model, learned)
    data = first.about(rough_mean(record, first.expected, model, prior))
    data, index = _screened(data, model, usual_error, places)
    return Screened(data, prior, inexact=groups_holding(index, ~data.evidence.is_exact))


def _is_settled(data: WorkingData, new_mean: Mean, model: Model) -> bool:
    """Whether the sites would stay as they are about a new mean."""
    is_used = data.sites.is_used
    if data.evidence.is_exact[data.evidence.is_seen].all():
        return True
    changes = (new_mean.values - data.mean.values)[is_used]
    return bool(np.mean(changes**2) < _SETTLED**2 * _variance_of_a_value(model))


def prepare_part(record: Record, model: Model, mean: MeanTable, *, usual_error: float | None) -> WorkingData:
    """The working data of a part of a large record, whose `mean` and `usual_error` are those of the whole."""
    data = _first_values(record, model, start=None).about(mean)
    needs_errors = model.noise.outlier_limit or model.calibration.roughness or model.own.is_present
    if data.evidence.is_exact.all() and not needs_errors:
        return data
    data, index = _screened(data, model, usual_error, learned=None)
    _update_sites(data, model, groups_holding(index, ~data.evidence.is_exact))
    return data


def _variance_of_a_value(model: Model) -> float:
    return model.main.initial_variance + model.noise.noise_variance


class _FirstValues(NamedTuple):
    """The parts of `WorkingData` that need neither a covariance nor a mean. The sites are rough."""

    record: Record
    evidence: Evidence
    sites: Sites
    expected: np.ndarray

    def about(self, mean: MeanTable) -> WorkingData:
        """Working data with this mean, and with no outliers yet."""
        shape = self.expected.shape
        return WorkingData(
            **self._asdict(),
            mean=mean.on(self.record),
            predicted=np.full(shape, np.nan),
            errors=np.full(shape, np.nan),
            outliers=np.zeros(shape, bool),
        )


def _first_values(record: Record, model: Model, start: WarmStart | None) -> _FirstValues:
    evidence = model.family.evidence(record)
    if record.domain.own:
        evidence = evidence._replace(precision=evidence.precision / record.domain.own.noise)
    seen = evidence.is_seen
    variance = np.where(evidence.is_exact, 0.0, _variance_of_a_value(model))
    sites = Sites(value=np.nan_to_num(evidence.value), variance=np.where(seen, variance, ABSENT))
    seeks_outliers = model.noise.outlier_limit > 0 and seen.any()
    expected = winsorized(evidence.value) if seeks_outliers else evidence.value.copy()
    if start is not None:
        is_inexact = seen & ~evidence.is_exact
        np.copyto(sites.value, start.sites.value, where=is_inexact)
        np.copyto(sites.variance, start.sites.variance, where=is_inexact)
        np.copyto(expected, start.expected, where=is_inexact)
    return _FirstValues(record, evidence, sites, expected)


def _screened(
    data: WorkingData, model: Model, usual_error: float | None, learned: LearnedPlaces | None
) -> tuple[WorkingData, np.ndarray]:
    """The data with better sites, without outliers and with any own variances; and their groups of near values."""
    if not data.evidence.is_seen.any():
        return data, np.zeros((0, NEAR_GROUP_SIZE), int)
    index = near_groups(data.record.domain, data.record.by_step(data.evidence.is_seen), NEAR_GROUP_SIZE)
    data = _without_outliers(data, model, index, usual_error)
    if model.own.is_present and not data.record.domain.own:
        earlier = learned.own_variances_at(data.record.domain.locations) if learned else None
        data = with_own_variances(data, own_variances(data, model, earlier))
        data.sites.variance[data.outliers] = 0  # a noisy station's values may have been taken for outliers
        data.outliers[:] = False
        data = _without_outliers(data, model, index, usual_error)
    return data, index


def _without_outliers(data: WorkingData, model: Model, index: np.ndarray, usual_error: float | None) -> WorkingData:
    """Improve the sites, and leave out the outliers. The data's arrays change in place."""
    _update_sites(data, model, index)
    if not model.noise.outlier_limit:
        return data
    return replace(data, usual_error=leave_out_outliers(data, model, index, usual_error))


def _update_sites(data: WorkingData, model: Model, index: np.ndarray) -> None:
    """Improve the sites and predict each value, in place."""
    for groups in in_batches(data, index):
        groups.store(groups.propagate(groups.covariance(model), model.family, _SWEEPS), data)
