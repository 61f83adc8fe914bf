"""What a model says of its data: the observation matrices, the shared noise and the covariates, checked."""

import numpy as np
import torch
from torch import Tensor

from torchffbs.base.arrays import as_real, require_finite
from torchffbs.errors import InputError
from torchffbs.models.covariances import MatrixCovariance
from torchffbs.models.matrices import Matrix, as_matrix, as_tensor
from torchffbs.models.series import Series, as_series


def as_sensors(
    given: object, noise_covariance: object, n: int, device: torch.device
) -> tuple[int, Series[Matrix] | None, Series[MatrixCovariance] | None]:
    """The number of values at a step, `H` and the shared noise."""
    m, shared = n, None
    if given is not None:
        first = as_tensor(given[0] if isinstance(given, list | tuple) and given else given, "observation")
        if first.ndim < 2 or not (m := first.shape[-2]):
            raise InputError(
                f"observation has shape {tuple(first.shape)}; it must be (*batch, m, {n}), or a list of such."
            )

    def sparse(value: object, name: str, columns: int) -> Matrix:
        matrix = as_matrix(value, columns, name, rows=m).sparse()
        return Matrix(matrix.indices, matrix.values.to(device, torch.float64), columns)

    if noise_covariance is not None:
        shared = as_series(
            noise_covariance, "noise_covariance", lambda v, s: MatrixCovariance(sparse(v, s, m), device, s)
        )
    if given is not None:
        return m, as_series(given, "observation", lambda value, name: sparse(value, name, n)), shared
    if shared is None:
        return m, None, None
    identity = Matrix(np.tile(np.arange(n), (2, 1)), torch.ones(n, dtype=torch.float64, device=device), n)
    return m, Series("observation", [identity], varies=False), shared


def as_regressors(given: object, known: object, m: int, device: torch.device) -> tuple[Tensor | None, Tensor | None]:
    """The covariates and their coefficients."""
    if given is None:
        if known is not None:
            raise InputError("coefficients is given without covariates; pass both, or leave it out.")
        return None, None
    covariates = as_real(given, "covariates").to(device, torch.float64, copy=True)
    if covariates.ndim < 2 or covariates.shape[-2] != m or 0 in covariates.shape:
        raise InputError(
            f"covariates has shape {tuple(covariates.shape)}; it must be (T, m, p) or (m, p), with m = {m}."
        )
    covariates = covariates[None] if covariates.ndim == 2 else covariates
    if known is None:
        return covariates, None
    coefficients = torch.atleast_1d(as_real(known, "coefficients")).to(covariates, copy=True)
    if coefficients.shape[-1] != covariates.shape[-1]:
        raise InputError(
            f"coefficients has shape {tuple(coefficients.shape)}; it must be (*batch, {covariates.shape[-1]})."
        )
    require_finite(coefficients, "coefficients")
    return covariates, coefficients
