"""A record on the model's scale: its mean, a site for each value, and its outliers."""

from collections.abc import Iterator

import numpy as np
import torch

from torchffbs.analysis.grouping import near_groups
from torchffbs.analysis.groups import ABSENT, Groups, Sites, Solved
from torchffbs.analysis.mean import Mean, cycles
from torchffbs.analysis.parameters import Parameters
from torchffbs.analysis.record import Record
from torchffbs.analysis.scales import Scale
from torchffbs.errors import InputError

_GROUP_SIZE, _GROUPS_AT_ONCE = 36, 600
_ROUNDS, _SWEEPS = 4, 4  # of the mean, if it depends on the sites, and of expectation propagation within each
_SETTLED = 0.03  # the change of the mean in a round, in standard deviations of the main field
_FARTHEST = 10.0  # for the first mean, values are pulled in to so many times their spread
_MOST_OUTLIERS = 6  # in a group
_LEAST_USUAL = 0.5  # error: data that are smoother than the model allows must not make small kinks look wild
_COLLINEAR = 1e-10


def tamed(values: np.ndarray) -> np.ndarray:
    """With wild values pulled in."""
    centre = np.nanmedian(values)
    distances = np.abs(values - centre)
    distances = distances[distances > 0]
    reach = _FARTHEST * np.quantile(distances, 0.9) if len(distances) else 0.0
    return np.clip(values, centre - reach, centre + reach)


def _mean(
    record: Record, values: np.ndarray, coefficients: np.ndarray, parameters: Parameters
) -> tuple[Mean, np.ndarray]:
    """What is left of the mean beside the covariates' share, and the `(T, n)` sum of both."""
    explained = sum(weight * column for weight, column in zip(coefficients, record.covariates.values(), strict=True))
    levels = Mean(
        cycles(record.year_fraction, record.days, values),
        record.domain.locations,
        values - explained,
        bool(parameters["cell_means"]),
        parameters["smoothness"],
        int(parameters["trend"]),
    )
    return levels, levels.field + explained if record.covariates else levels.field


def departures(record: Record, values: np.ndarray, parameters: Parameters) -> np.ndarray:
    """Of `(T, n)` values from a mean that needs no covariance."""
    return values - _mean(record, values, _least_squares(record.covariates, values), parameters)[1]


class Latent:
    """Works through the values in groups of near neighbours, in time that is linear in their number.

    Args:
        record: The data.
        scale: How they depend on the field.
        parameters: Of the model.
        start: What `state` gave for much the same values, to go on from.
        rounds: The most times that the sites and the mean are found in turn.
        with_errors: Whether `errors` must be found even if nothing here needs them.

    Attributes:
        evidence: `(T, n)`, as all arrays here are.
        sites: Gaps and outliers have the variance `ABSENT`.
        mean: Of the model, with the covariates' share.
        levels: The rest of that mean.
        coefficients: `(p,)`, by generalised least squares within the groups.
        standard_errors: Theirs.
        predicted: Each value, from the rest of its group.
        errors: Of those predictions, in standard deviations.
        outliers: Where values are left out.
        usual_error: What they were judged against.
    """

    usual_error: float | None = None

    def __init__(
        self,
        record: Record,
        scale: Scale,
        parameters: Parameters,
        start: np.ndarray | None = None,
        rounds: int = _ROUNDS,
        with_errors: bool = False,
    ) -> None:
        self.record, self.scale, self._parameters = record, scale, parameters
        self.evidence = evidence = scale.evidence(record)
        seen, screens = ~np.isnan(evidence.start), parameters["outlier_limit"] > 0
        first_variance = parameters["initial_variance"] + parameters["noise_variance"]
        variance = np.where(seen, np.where(evidence.is_exact, 0.0, first_variance), ABSENT)
        self.sites = Sites(np.nan_to_num(evidence.start), variance)
        (self.predicted, self.errors), self.outliers = np.full((2, *seen.shape), np.nan), np.zeros(seen.shape, bool)
        self._filled = tamed(evidence.start) if screens and seen.any() else evidence.start.copy()
        for own, earlier in zip((*self.sites, self._filled), start, strict=True) if start is not None else ():
            np.copyto(own, earlier, where=seen & ~evidence.is_exact)
        self.coefficients = self.standard_errors = _least_squares(record.covariates, self._filled)
        self._fit_mean()
        is_iterative = bool(record.covariates) or not evidence.is_exact.all()
        if not (seen.any() and (is_iterative or screens or with_errors)):
            return
        index = near_groups(record.domain, seen, _GROUP_SIZE)
        for done in range(rounds if is_iterative else 1):
            filled, mean = self._filled.copy(), self.mean
            self._sweep(index)
            if screens:
                self._screen(index)
            if is_iterative or not np.array_equal(filled, self._filled, equal_nan=True):
                self._fit_mean()
            if not record.covariates:
                index = _holding(index, ~evidence.is_exact)
            if done and np.mean((self.mean - mean)[seen] ** 2) < _SETTLED**2 * first_variance:
                break

    def state(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray | None:
        """What has been found of these places' inexact values, if there are any."""
        arrays = (*self.sites, self._filled)
        return None if self.evidence.is_exact.all() else np.stack([array[:, cells] for array in arrays])

    @property
    def kept_errors(self) -> np.ndarray:
        """The `errors`, with NaN for outliers too."""
        return np.where(self.outliers, np.nan, self.errors)

    def _fit_mean(self) -> None:
        self.levels, self.mean = _mean(self.record, self._filled, self.coefficients, self._parameters)

    def groups(self, index: np.ndarray) -> Groups:
        """These groups, with the sites as they are."""
        return Groups(self.record.domain, self.scale, index, self.evidence, self.mean, self.sites)

    def _in_turn(self, index: np.ndarray) -> Iterator[Groups]:
        return (self.groups(index[first : first + _GROUPS_AT_ONCE]) for first in range(0, len(index), _GROUPS_AT_ONCE))

    def _record(self, groups: Groups, solved: Solved) -> np.ndarray:
        """Keep the groups' sites, posterior means and errors; return the last, with NaN for what is not used."""
        used, (mean, variance) = groups.is_used, groups.cavity(solved)
        share = variance / (variance + groups.sites.variance)
        shift = share * (groups.sites.value - mean)
        # Of a value that is not exact, this is the root of the expected square.
        errors = np.where(used, np.sqrt(shift**2 / variance + 1 - share), np.nan)
        where = tuple(axis[used] for axis in groups.where)
        self.sites.value[where], self.sites.variance[where] = groups.sites.value[used], groups.sites.variance[used]
        self._filled[where] = np.where(groups.evidence.is_exact, groups.sites.value, mean + shift)[used]
        self.predicted[where], self.errors[where] = mean[used], errors[used]
        return errors

    def _sweep(self, index: np.ndarray) -> None:
        columns = list(self.record.covariates.values())
        information, scores = np.zeros((len(columns),) * 2), np.zeros(len(columns))
        centres = [column[self.sites.variance < ABSENT].mean() for column in columns]
        for groups in self._in_turn(index):
            solved = groups.propagate(groups.covariance(self._parameters), self._parameters, _SWEEPS)
            self._record(groups, solved)
            if columns:
                x = torch.from_numpy(np.stack([column[groups.where] for column in columns], -1) - centres)
                information += (x.mT @ solved.inverse @ x).sum(0).numpy()
                scores += (x * solved.pulls[..., None]).sum((0, 1)).numpy()
        if columns:
            covariance = _inverse(information)
            self.coefficients = self.coefficients + covariance @ scores
            self.standard_errors = np.sqrt(covariance.diagonal())

    def _usual(self, errors: np.ndarray) -> float:
        return max(float(np.quantile(errors, 0.9)) / 1.645, _LEAST_USUAL)

    def _screen(self, index: np.ndarray) -> None:
        """Leave out, one at a time, values whose errors are far beyond the usual ones, overall and in their group."""
        values, limit = self.record.values, self._parameters["outlier_limit"]
        # Runs of equal values, as of dry hours, are predicted so well that they would make all others look wild.
        is_tied = (values == np.nanmin(values)) | (values == np.nanmax(values))
        is_usual = self.evidence.is_exact & ~is_tied & ~np.isnan(self.errors)
        if not is_usual.any():
            return
        self.usual_error = overall = self._usual(self.errors[is_usual])
        is_suspect = self.evidence.is_exact & (self.errors > limit * overall)
        for groups in self._in_turn(_holding(index, is_suspect)):
            covariance, rows = groups.covariance(self._parameters), np.arange(len(groups.mean))
            for left in reversed(range(_MOST_OUTLIERS + 1)):
                errors = self._record(groups, groups.propagate(covariance, self._parameters, 1))
                usual = np.ma.median(np.ma.array(errors, mask=~(groups.is_used & is_usual[groups.where])), 1)
                errors = np.where(groups.is_used & groups.evidence.is_exact, errors, 0)
                worst = errors.argmax(1)
                is_wild = errors[rows, worst] > limit * np.maximum(overall, usual.filled(0) / 0.6745)
                if not (left and is_wild.any()):
                    break
                found = rows[is_wild], worst[is_wild]
                where = tuple(axis[found] for axis in groups.where)
                groups.sites.variance[found] = self.sites.variance[where] = ABSENT
                self.outliers[where], self._filled[where] = True, np.nan


def _holding(index: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The groups with a marked value."""
    return index[(marked.ravel()[index] & (index >= 0)).any(1)]


def _inverse(gram: np.ndarray) -> np.ndarray:
    """Whatever the units of the columns. Combinations of which the data say nothing get zero."""
    norms = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny ** 0.5))
    return np.linalg.pinv(gram / norms / norms[:, None], _COLLINEAR, hermitian=True) / norms / norms[:, None]


def _centred(covariates: dict[str, np.ndarray], seen: np.ndarray) -> np.ndarray:
    x = np.stack([column[seen] for column in covariates.values()], 1)
    return x - x.mean(0)


def _least_squares(covariates: dict[str, np.ndarray], values: np.ndarray) -> np.ndarray:
    if not covariates:
        return np.zeros(0)
    x = _centred(covariates, ~np.isnan(values))
    return _inverse(x.T @ x) @ (x.T @ values[~np.isnan(values)])


def check_covariates(record: Record) -> None:
    """Raise if some covariates say the same thing."""
    if len(record.covariates) > 1:
        x = _centred(record.covariates, ~np.isnan(record.values))
        x /= np.linalg.norm(x, axis=0).clip(min=np.finfo(float).tiny)
        variances, vectors = np.linalg.eigh(x.T @ x)
        if variances[0] < _COLLINEAR:
            named = [name for name, weight in zip(record.covariates, vectors[:, 0], strict=True) if abs(weight) > 1e-4]
            raise InputError(
                f"The covariates {', '.join(named)} are collinear where there are values; leave one of them out."
            )
