"""The coefficients of the covariates. The covariates are centred, since the mean's level takes their average."""

import numpy as np
import torch

from torchffbs.errors import InputError
from torchffbs.gapfill.data.record import Record
from torchffbs.gapfill.fitting.groups import Groups, SolvedGroups
from torchffbs.gapfill.model.working_data import CovariateFit, WorkingData

_COLLINEAR = 1e-10  # the variance of a combination of standardised covariates that counts as none


def check_covariates(record: Record) -> None:
    """Raise if some covariates say the same thing."""
    if len(record.covariates) < 2:
        return
    x = _centred(record, record.has_value)
    x /= np.linalg.norm(x, axis=0).clip(min=np.finfo(float).tiny)
    variances, combinations = np.linalg.eigh(x.T @ x)
    if variances[0] < _COLLINEAR:
        weights = zip(record.covariates, combinations[:, 0], strict=True)
        names = ", ".join(name for name, weight in weights if abs(weight) > 1e-4)
        raise InputError(f"The covariates {names} are collinear where there are values; leave one of them out.")


def least_squares(record: Record, values: np.ndarray) -> np.ndarray:
    """The `(p,)` ordinary least-squares coefficients, for `(T, n)` values with gaps."""
    if not record.covariates:
        return np.zeros(0)
    seen = ~np.isnan(values)
    x = _centred(record, seen)
    return _inverse(x.T @ x) @ (x.T @ values[seen])


class NormalEquations:
    """Sums, over groups, the equations for a step of generalised least squares from the data's coefficients."""

    def __init__(self, data: WorkingData) -> None:
        self._regression = data.regression
        self._covariates = list(data.record.covariates.values())
        self._centres = [covariate[data.sites.is_used].mean() for covariate in self._covariates]
        count = len(self._covariates)
        self._information = np.zeros((count, count))
        self._score = np.zeros(count)

    def add(self, groups: Groups, solved: SolvedGroups) -> None:
        """Add these groups' terms."""
        if not self._covariates:
            return
        x = np.stack([covariate[groups.where] for covariate in self._covariates], axis=-1)
        centred = torch.from_numpy(x - self._centres)
        self._information += (centred.mT @ solved.inverse @ centred).sum(dim=0).numpy()
        self._score += (centred * solved.weighted_residuals[..., None]).sum(dim=(0, 1)).numpy()

    def solve(self) -> CovariateFit:
        """The coefficients after the step. Their standard errors take the groups for independent."""
        if not self._covariates:
            return self._regression
        covariance = _inverse(self._information)
        coefficients = self._regression.coefficients + covariance @ self._score
        return CovariateFit(coefficients, standard_errors=np.sqrt(covariance.diagonal()))


def _centred(record: Record, seen: np.ndarray) -> np.ndarray:
    """The `(values, p)` covariates where values are `seen`, less their means there."""
    x = np.stack([covariate[seen] for covariate in record.covariates.values()], axis=1)
    return x - x.mean(axis=0)


def _inverse(gram: np.ndarray) -> np.ndarray:
    """A pseudo-inverse that the columns' units do not affect. Combinations of which the data say nothing get zero."""
    norms = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny ** 0.5))
    correlations = gram / norms / norms[:, None]
    return np.linalg.pinv(correlations, _COLLINEAR, hermitian=True) / norms / norms[:, None]
