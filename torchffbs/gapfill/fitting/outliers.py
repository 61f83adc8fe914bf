"""Finding values that their near neighbours miss by far more than is usual, and that are no part of a true peak."""

import numpy as np
from scipy.spatial import KDTree

from torchffbs.blocks.triangles import to_matrices
from torchffbs.gapfill.fitting.grouping import groups_holding
from torchffbs.gapfill.fitting.groups import Groups, in_batches
from torchffbs.gapfill.model.model import Model
from torchffbs.gapfill.model.working_data import ABSENT, WorkingData

OUTLIER_LIMIT = 8.0  # times the usual error, by default; real fields have far heavier tails than a Gaussian
_MOST_IN_A_GROUP = 6  # more than these are a feature of the field, and no faults
_LEAST_USUAL_ERROR = 0.5  # data that are smoother than the model allows must not make small kinks look wild
_FARTHEST = 10.0  # times the values' spread: what `winsorized` lets through
_FEWEST_OF_A_PLACE = 3  # far values, which show that their place may be far off itself
_PLACES_ABOUT = 24  # a suspect, which show the level that it departs from: two rings of a grid
_CLOSEST = 6  # of those places, which may share its departure
_FEWEST_SHARING = 2  # neighbours; a single one may have the same fault
_LEAST_SHARE = 0.2  # of a departure; a wild value dwarfs whatever its neighbours do
_MOST_SHARE_IN_TIME = 0.8  # a place that departs as far at the next step may have a stuck sensor
_SIGNIFICANT = 3.0  # sds of a departure, which two close neighbours hardly ever reach by chance
# The 90% point and the median of the size of a standard normal number.
_NORMAL_NINE_TENTHS = 1.645
_NORMAL_MEDIAN = 0.6745


def winsorized(values: np.ndarray) -> np.ndarray:
    """`(T, n)` values with wild ones pulled in, so that they cannot spoil a first mean before they are found.

    What is usual at its own place is not wild, however far that place lies from the others.
    """
    centre = np.nanmedian(values)
    distances = np.abs(values - centre)
    distances = distances[distances > 0]
    reach = _FARTHEST * np.quantile(distances, 0.9) if len(distances) else 0.0
    is_far = (np.abs(values - centre) > reach).sum(axis=0) >= _FEWEST_OF_A_PLACE
    of_places = np.full(values.shape[1], centre)
    of_places[is_far] = np.nanmedian(values[:, is_far], axis=0)
    return np.clip(values, np.minimum(of_places, centre) - reach, np.maximum(of_places, centre) + reach)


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
    in_peak = _peaks(data, model, is_suspect)
    for groups in in_batches(data, groups_holding(index, is_suspect & ~in_peak)):
        # A peak can make its foot look wild, and its absence its flank. So beside one, a value must be wild both ways.
        is_set_aside = in_peak[groups.where]
        groups.sites.variance[is_set_aside] = ABSENT
        has_peak = is_set_aside.any(axis=1, keepdims=True)
        may_go = np.where(has_peak, is_suspect[groups.where], groups.evidence.is_exact)
        _screen(groups, data, model, may_go=may_go, is_ordinary=is_ordinary[groups.where], usual_error=usual_error)
    return usual_error


def _peaks(data: WorkingData, model: Model, is_suspect: np.ndarray) -> np.ndarray:
    """`(T, n)`: the suspects whose close neighbours share their departure, up or down, and those neighbours."""
    in_peak = np.zeros(is_suspect.shape, bool)
    if not is_suspect.any():
        return in_peak
    for groups in in_batches(data, _surroundings(data, model, is_suspect)):
        in_peak[groups.entries(_peak_members(groups, model))] = True
    return in_peak


def _surroundings(data: WorkingData, model: Model, is_suspect: np.ndarray) -> np.ndarray:
    """A group about each suspect, which comes first: the nearest places seen at its step, and the steps either side."""
    num_rows, n = is_suspect.shape
    a_step = data.record.rows_a_step
    domain = data.record.domain
    locations = model.barrier.parted(domain.locations, domain)
    is_used = data.sites.is_used
    groups = []
    for row in np.flatnonzero(is_suspect.any(axis=1)):
        suspects = np.flatnonzero(is_suspect[row])
        seen = np.flatnonzero(is_used[row] | is_suspect[row])
        count = min(_PLACES_ABOUT + 1, len(seen))
        tree = KDTree(locations[seen], balanced_tree=False)
        _, nearest = tree.query(locations[suspects], k=np.arange(1, count + 1))
        places = seen[nearest]
        places = np.where(places == suspects[:, None], places[:, :1], places)  # another may lie at the same spot
        places[:, 0] = suspects

        index = np.full((len(suspects), 3, _PLACES_ABOUT + 1), -1)
        for layer, near_row in enumerate((row, row - a_step, row + a_step)):
            if 0 <= near_row < num_rows:
                index[:, layer, :count] = near_row * n + places
        groups.append(index.reshape(len(suspects), -1))
    return np.concatenate(groups)


def _peak_members(groups: Groups, model: Model) -> np.ndarray:
    """`(G, m)`: the first value of each group, if enough of its neighbours share its departure, and the lesser ones."""
    covariance = to_matrices(groups.covariance(model)).numpy()
    departures, sds = _departures(groups, covariance)
    departures = departures * np.sign(departures[:, :1])
    own = departures[:, :1]
    is_raised = groups.is_used & groups.evidence.is_exact & (departures > _SIGNIFICANT * sds)

    rows, columns = groups.where
    is_same_place = columns == columns[:, :1]
    is_beside = groups.is_used & (rows == rows[:, :1]) & ~is_same_place
    closeness = np.where(is_beside, covariance[:, 0], -np.inf)
    rank = np.argsort(-closeness, axis=1, kind="stable").argsort(axis=1)
    is_close = is_beside & (rank < _CLOSEST)

    is_repeat = groups.sites.value == groups.sites.value[:, :1]  # as a code for missing data is
    shares_in_space = is_close & (_LEAST_SHARE * departures <= own)
    shares_in_time = is_same_place & (departures <= _MOST_SHARE_IN_TIME * own)
    is_sharing = is_raised & ~is_repeat & (departures >= _LEAST_SHARE * own) & (shares_in_space | shares_in_time)
    is_peak = is_raised[:, 0] & (is_sharing.sum(axis=1) >= _FEWEST_SHARING)
    is_member = is_raised & (is_close | is_same_place) & (departures <= own)
    return is_member & is_peak[:, None]


def _departures(groups: Groups, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(G, m)`: each value's departure from its group's level, and the sd of that under the model.

    The level is the median of the residuals, which a peak hardly moves. The sd is that of a departure from their mean.
    """
    is_used = groups.is_used
    residuals = groups.sites.value - groups.mean
    level = np.ma.median(np.ma.array(residuals, mask=~is_used), axis=1).filled(0)
    weights = is_used / np.maximum(is_used.sum(axis=1, keepdims=True), 1)
    with_level = np.einsum("gij,gj->gi", covariance, weights)
    of_level = np.sum(weights * with_level, axis=1, keepdims=True)
    variances = np.diagonal(covariance, axis1=1, axis2=2) - 2 * with_level + of_level
    return residuals - level[:, None], np.sqrt(np.maximum(variances, 0))


def _screen(
    groups: Groups, data: WorkingData, model: Model, *, may_go: np.ndarray, is_ordinary: np.ndarray, usual_error: float
) -> None:
    """Leave out each group's worst value of those that `may_go` while it is wild, both overall and for its group.

    They go one at a time, since an outlier spoils the predictions of its neighbours too.
    """
    covariance = groups.covariance(model)
    each_group = np.arange(len(groups.mean))
    errors = groups.store(groups.propagate(covariance, model.family, sweeps=1), data)
    for _ in range(_MOST_IN_A_GROUP):
        ordinary_errors = np.ma.array(errors, mask=~(groups.is_used & is_ordinary))
        usual_in_group = np.ma.median(ordinary_errors, axis=1).filled(0) / _NORMAL_MEDIAN
        limit = model.noise.outlier_limit * np.maximum(usual_error, usual_in_group)
        exact_errors = np.where(groups.is_used & may_go, errors, 0)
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
