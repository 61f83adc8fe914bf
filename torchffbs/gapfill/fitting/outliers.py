"""Finding values that their near neighbours miss by far more than is usual."""

import numpy as np

from torchffbs.gapfill.fitting.grouping import groups_holding
from torchffbs.gapfill.fitting.groups import Groups, in_batches
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import ABSENT, WorkingData

OUTLIER_LIMIT = 8.0  # times the usual error, by default; real fields have far heavier tails than a Gaussian
_MOST_IN_A_GROUP = 6  # more than these are a feature of the field, and no faults
_LEAST_USUAL_ERROR = 0.5  # data that are smoother than the model allows must not make small kinks look wild
_FARTHEST = 10.0  # times the values' spread: what `winsorized` lets through
# The 90% point and the median of the size of a standard normal number.
_NORMAL_NINE_TENTHS = 1.645
_NORMAL_MEDIAN = 0.6745


def winsorized(values: np.ndarray) -> np.ndarray:
    """The values with wild ones pulled in, so that they cannot spoil a first mean before they are found."""
    centre = np.nanmedian(values)
    distances = np.abs(values - centre)
    distances = distances[distances > 0]
    reach = _FARTHEST * np.quantile(distances, 0.9) if len(distances) else 0.0
    return np.clip(values, centre - reach, centre + reach)


def leave_out_outliers(data: WorkingData, model: Model, index: np.ndarray, usual_error: float | None) -> float | None:
    """Mark outliers in the data, in place. Only exact values can be outliers.

    Args:
        data: With the errors of predicting each value from its group.
        model: Gives the covariance and the limit.
        index: The groups of near values.
        usual_error: What to judge against, for a part of a larger record; by default these data's own.

    Returns:
        The usual error that was judged against, or `None` if no value could show it.
    """
    # Runs of equal values, as of dry hours, are predicted so well that they would make all others look wild.
    values = data.record.values
    is_extreme = (values == np.nanmin(values)) | (values == np.nanmax(values))
    is_ordinary = data.evidence.is_exact & ~is_extreme & ~np.isnan(data.errors)
    if not is_ordinary.any():
        return None
    if not usual_error:
        usual_error = float(np.quantile(data.errors[is_ordinary], 0.9)) / _NORMAL_NINE_TENTHS
        usual_error = max(usual_error, _LEAST_USUAL_ERROR)

    is_suspect = data.evidence.is_exact & (data.errors > model.noise.outlier_limit * usual_error)
    for groups in in_batches(data, groups_holding(index, is_suspect)):
        _screen(groups, data, model, is_ordinary=is_ordinary[groups.where], usual_error=usual_error)
    return usual_error


def _screen(groups: Groups, data: WorkingData, model: Model, *, is_ordinary: np.ndarray, usual_error: float) -> None:
    """Leave out each group's worst value while it is wild, both overall and for its group.

    They go one at a time, since an outlier spoils the predictions of its neighbours too.
    """
    covariance = groups.covariance(model)
    each_group = np.arange(len(groups.mean))
    errors = groups.store(groups.propagate(covariance, model.family, sweeps=1), data)
    for _ in range(_MOST_IN_A_GROUP):
        ordinary_errors = np.ma.array(errors, mask=~(groups.is_used & is_ordinary))
        usual_in_group = np.ma.median(ordinary_errors, axis=1).filled(0) / _NORMAL_MEDIAN
        limit = model.noise.outlier_limit * np.maximum(usual_error, usual_in_group)
        exact_errors = np.where(groups.is_used & groups.evidence.is_exact, errors, 0)
        worst = exact_errors.argmax(axis=1)
        is_wild = exact_errors[each_group, worst] > limit
        if not is_wild.any():
            return

        wild = (each_group[is_wild], worst[is_wild])
        entries = groups.entries(wild)
        groups.sites.variance[wild] = ABSENT
        data.sites.variance[entries] = ABSENT
        data.outliers[entries] = True
        data.expected[entries] = np.nan
        errors = groups.store(groups.propagate(covariance, model.family, sweeps=1), data)
