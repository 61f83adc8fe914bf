"""Refusing covariates whose coefficients the data could not tell apart."""

import numpy as np

from torchffbs.errors import InputError
from torchffbs.gapfill.data.record import Record

_COLLINEAR = 1e-10  # the variance of a combination of standardised covariates that counts as none


def check_covariates(record: Record) -> None:
    """Raise if some covariates say the same thing."""
    if len(record.covariates) < 2:
        return
    x = _centred(record, record.any_by_step(record.has_value))
    x /= np.linalg.norm(x, axis=0).clip(min=np.finfo(float).tiny)
    variances, combinations = np.linalg.eigh(x.T @ x)
    if variances[0] < _COLLINEAR:
        weights = zip(record.covariates, combinations[:, 0], strict=True)
        names = ", ".join(name for name, weight in weights if abs(weight) > 1e-4)
        raise InputError(f"The covariates {names} are collinear where there are values; leave one of them out.")


def _centred(record: Record, seen: np.ndarray) -> np.ndarray:
    """The `(values, p)` covariates where values are `seen`, less their means there."""
    x = np.stack([covariate[seen] for covariate in record.covariates.values()], axis=1)
    return x - x.mean(axis=0)
