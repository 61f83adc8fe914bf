"""What a model says of its data: the observation matrices, the shared noise and the covariates, checked."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchffbs.base.arrays import as_real, require_finite
from torchffbs.errors import InputError
from torchffbs.models.covariances import MatrixCovariance
from torchffbs.models.matrices import Matrix, as_matrix, as_tensor, diagonal_indices
from torchffbs.models.series import Series, as_series


class ObservationTerms(NamedTuple):
    """How a model's values come from its states."""

    outputs: int  # m, the number of values at a step
    observation: Series[Matrix] | None  # H, sparse; None for the identity, unless there is shared noise
    shared_noise: Series[MatrixCovariance] | None  # sparse


def as_sensors(observation: object, noise_covariance: object, n: int, device: torch.device) -> ObservationTerms:
    """Check and convert a model's `observation` and `noise_covariance`, for `n` states. Either may be `None`."""
    m = n if observation is None else _count_outputs(observation, n)

    def as_sparse(value: object, name: str, columns: int) -> Matrix:
        matrix = as_matrix(value, columns, name, rows=m).sparse()
        return Matrix(matrix.indices, matrix.values.to(device, torch.float64), columns)

    def as_noise_covariance(value: object, name: str) -> MatrixCovariance:
        return MatrixCovariance(as_sparse(value, name, columns=m), device, name)

    def as_observation_matrix(value: object, name: str) -> Matrix:
        return as_sparse(value, name, columns=n)

    shared_noise = None
    if noise_covariance is not None:
        shared_noise = as_series(noise_covariance, "noise_covariance", as_noise_covariance)

    matrices = None
    if observation is not None:
        matrices = as_series(observation, "observation", as_observation_matrix)
    elif shared_noise is not None:
        identity = Matrix(diagonal_indices(n), torch.ones(n, dtype=torch.float64, device=device), n)
        matrices = Series("observation", [identity], varies=False)
    return ObservationTerms(outputs=m, observation=matrices, shared_noise=shared_noise)


def _count_outputs(observation: object, n: int) -> int:
    """The rows of a user's observation matrix, or of the first in a list."""
    if isinstance(observation, list | tuple) and observation:
        observation = observation[0]
    first = as_tensor(observation, "observation")
    if first.ndim < 2 or first.shape[-2] == 0:
        raise InputError(f"observation has shape {tuple(first.shape)}; it must be (*batch, m, {n}), or a list of such.")
    return first.shape[-2]


def as_covariates(value: object, m: int, device: torch.device) -> Tensor | None:
    """A checked `(*batch, 1 or T, m, p)` float64 copy of a model's covariates, if it has any."""
    if value is None:
        return None
    covariates = as_real(value, "covariates").to(device, torch.float64, copy=True)
    if covariates.ndim < 2 or covariates.shape[-2] != m or 0 in covariates.shape:
        raise InputError(
            f"covariates has shape {tuple(covariates.shape)}; it must be (T, m, p) or (m, p), with m = {m}."
        )
    return covariates[None] if covariates.ndim == 2 else covariates


def as_coefficients(value: object, covariates: Tensor | None) -> Tensor | None:
    """A checked `(*batch, p)` copy of the covariates' coefficients, if they are known."""
    if value is None:
        return None
    if covariates is None:
        raise InputError("coefficients is given without covariates; pass both, or leave it out.")
    coefficients = torch.atleast_1d(as_real(value, "coefficients")).to(covariates, copy=True)
    if coefficients.shape[-1] != covariates.shape[-1]:
        raise InputError(
            f"coefficients has shape {tuple(coefficients.shape)}; it must be (*batch, {covariates.shape[-1]})."
        )
    require_finite(coefficients, "coefficients")
    return coefficients
