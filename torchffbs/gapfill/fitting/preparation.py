"""From a record to its working data: a site for each value, the mean, and the outliers.

Each depends on the others, so they are found in turn. The values are taken in groups of near neighbours, in time that
is linear in their number.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.grouping import groups_holding, near_groups
from torchffbs.gapfill.fitting.groups import in_batches
from torchffbs.gapfill.fitting.outliers import leave_out_outliers, winsorized
from torchffbs.gapfill.fitting.regression import NormalEquations, least_squares
from torchffbs.gapfill.model.cell_means import estimate_cell_means
from torchffbs.gapfill.model.mean import EstimatedMean, estimate_mean
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.tabulated_mean import KnownMean, TabulatedMean
from torchffbs.gapfill.model.working_data import ABSENT, CovariateFit, Sites, SomeMean, WarmStart, WorkingData
from torchffbs.learning.moments import Moments

_GROUP_SIZE = 36  # near values, which predict one of them nearly as well as all would
_SWEEPS = 4  # of expectation propagation in a round; with damping, they take a site 97% of the way
_MOST_ROUNDS = 4  # of the sites and the mean in turn
_SETTLED = 0.03  # the change of the mean in a round, in sds of a value; the solver's own error is as large


def prepare(
    record: Record,
    model: Model,
    *,
    start: WarmStart | None = None,
    rounds: int = _MOST_ROUNDS,
    with_errors: bool = False,
) -> WorkingData[EstimatedMean]:
    """The working data of a record, with a mean that is estimated from it.

    Args:
        record: The data.
        model: The model to find the sites, the coefficients and the outliers under.
        start: The sites of much the same values, to go on from.
        rounds: The most times that the sites and the mean are found in turn.
        with_errors: Whether each value's error of prediction must be found, even if nothing here needs it.
    """
    find_mean = partial(estimate_mean, record, form=model.mean, smoothness=model.main.smoothness)
    data = _first_data(record, model, find_mean, start)
    return _refined(data, model, find_mean, rounds=rounds, with_errors=with_errors, usual_error=None)


def prepare_part(
    record: Record,
    model: Model,
    mean: TabulatedMean,
    *,
    usual_error: float | None,
    map_moments: list[Moments] | None = None,
    with_errors: bool = False,
) -> WorkingData[KnownMean]:
    """The working data of a part of a large record, whose mean is known.

    Args:
        record: The part.
        model: The model to find the sites and the outliers under.
        mean: The whole record's, at this part's steps and columns.
        usual_error: The whole record's, to judge outliers against.
        map_moments: If the cells' own means are still to be found, the moments of the whole record's maps of them.
        with_errors: Whether each value's error of prediction must be found, even if nothing here needs it.
    """
    known = mean.on(record)

    def find_mean(values: np.ndarray, coefficients: np.ndarray) -> KnownMean:
        if not map_moments:
            return known
        departures = values - known.values
        cells = estimate_cell_means(mean.basis, record.domain.locations, departures, model.main.smoothness, map_moments)
        return replace(known, values=known.values + mean.basis @ cells.coefficients, cells=cells)

    data = _first_data(replace(record, covariates={}), model, find_mean, start=None)
    return _refined(data, model, find_mean, rounds=_MOST_ROUNDS, with_errors=with_errors, usual_error=usual_error)


def _variance_of_a_value(model: Model) -> float:
    return model.main.initial_variance + model.noise.noise_variance


def _first_data(
    record: Record, model: Model, find_mean: Callable[[np.ndarray, np.ndarray], SomeMean], start: WarmStart | None
) -> WorkingData[SomeMean]:
    """Working data that need no covariance: rough sites, least-squares coefficients and no outliers."""
    evidence = model.family.evidence(record)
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

    coefficients = least_squares(record, expected)
    return WorkingData(
        record=record,
        evidence=evidence,
        sites=sites,
        expected=expected,
        mean=find_mean(expected, coefficients),
        regression=CovariateFit(coefficients, standard_errors=np.full(len(coefficients), np.nan)),
        predicted=np.full(seen.shape, np.nan),
        errors=np.full(seen.shape, np.nan),
        outliers=np.zeros(seen.shape, bool),
    )


def _refined(
    data: WorkingData[SomeMean],
    model: Model,
    find_mean: Callable[[np.ndarray, np.ndarray], SomeMean],
    *,
    rounds: int,
    with_errors: bool,
    usual_error: float | None,
) -> WorkingData[SomeMean]:
    """Find the sites and the coefficients, the outliers, and the mean, in turn. The data's arrays change in place."""
    seen = data.evidence.is_seen
    has_covariates = bool(data.record.covariates)
    is_iterative = has_covariates or not data.evidence.is_exact.all()
    seeks_outliers = model.noise.outlier_limit > 0
    if not seen.any() or not (is_iterative or seeks_outliers or with_errors):
        return data

    index = near_groups(data.record.domain, seen, _GROUP_SIZE)
    for done in range(rounds if is_iterative else 1):
        last_expected = data.expected.copy()
        last_mean = data.mean.values
        data = replace(data, regression=_update_sites(data, model, index))
        if seeks_outliers:
            judged_against = leave_out_outliers(data, model, index, usual_error)
            data = replace(data, usual_error=judged_against or data.usual_error)
        if is_iterative or not np.array_equal(last_expected, data.expected, equal_nan=True):
            data = replace(data, mean=find_mean(data.expected, data.regression.coefficients))

        if done and np.mean((data.mean.values - last_mean)[seen] ** 2) < _SETTLED**2 * _variance_of_a_value(model):
            break
        if not has_covariates:  # then only the groups with a value that is not exact have more to find
            index = groups_holding(index, ~data.evidence.is_exact)
    return data


def _update_sites(data: WorkingData, model: Model, index: np.ndarray) -> CovariateFit:
    """Improve the sites and predict each value, in place, and return the coefficients that follow."""
    equations = NormalEquations(data)
    for groups in in_batches(data, index):
        solved = groups.propagate(groups.covariance(model), model.family, _SWEEPS)
        groups.store(solved, data)
        equations.add(groups, solved)
    return equations.solve()
