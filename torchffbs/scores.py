"""Scores of predictions against the truth. Entries where the truth is NaN are left out."""

import math

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, broadcast_batches
from torchffbs.errors import InputError

__all__ = ["coverage", "crps_ensemble", "crps_gaussian", "energy_score", "rmse"]


def _where_known(truth: ArrayLike, **predictions: ArrayLike) -> list[Tensor]:
    """The truth and then each prediction, as flat tensors of the entries where the truth is known."""
    arguments = {"truth": truth, **predictions}
    tensors = {name: as_real(value, name, any_device=True) for name, value in arguments.items()}
    shape = broadcast_batches({name: tuple(tensor.shape) for name, tensor in tensors.items()})
    is_known = ~tensors["truth"].isnan().expand(shape)
    if not is_known.any():
        raise InputError("truth holds no value; there is nothing to score.")
    return [tensor.to(is_known.device).expand(shape)[is_known] for tensor in tensors.values()]


def _errors(samples: ArrayLike, truth: ArrayLike) -> tuple[Tensor, Tensor]:
    """The `(S, ...)` draws minus the truth, with zero where that is unknown; and the mask of the known truth."""
    draws = as_real(samples, "samples", any_device=True)
    actual = as_real(truth, "truth", any_device=True).to(draws)
    if draws.ndim < 1 or draws.shape[1:] != actual.shape:
        raise InputError(f"samples has shape {tuple(draws.shape)}; it must be (S, *{tuple(actual.shape)}).")
    is_missing = actual.isnan()
    errors = torch.where(is_missing, 0, draws - actual)
    return errors, ~is_missing


def energy_score(samples: ArrayLike, truth: ArrayLike) -> Tensor:
    """The paper's ensemble CRPS of `(S, ..., n)` draws of whole `(..., n)` fields: one score for each field."""
    errors, _ = _errors(samples, truth)
    errors = errors.movedim(0, -2)
    between_draws = torch.cdist(errors, errors, compute_mode="donot_use_mm_for_euclid_dist")
    from_truth = torch.linalg.vector_norm(errors, dim=-1)
    return from_truth.mean(-1) - between_draws.mean((-2, -1)) / 2


def crps_ensemble(samples: ArrayLike, truth: ArrayLike) -> Tensor:
    """The mean pointwise CRPS of the empirical distribution of `(S, ...)` draws."""
    errors, is_known = _errors(samples, truth)
    count = len(errors)
    errors = errors[:, is_known].sort(0).values
    # Half the mean distance between two draws is a weighted sum of the order statistics.
    weights = torch.arange(1 - count, count, 2, dtype=errors.dtype, device=errors.device) / count**2
    pointwise = errors.abs().mean(0) - weights @ errors
    return pointwise.mean()


def crps_gaussian(mean: ArrayLike, sd: ArrayLike, truth: ArrayLike) -> Tensor:
    """The mean pointwise CRPS of Gaussian predictions."""
    truth, mean, sd = _where_known(truth, mean=mean, sd=sd)
    z = (truth - mean) / sd.clamp_min(torch.finfo(sd.dtype).tiny)
    density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    pointwise = (truth - mean) * torch.erf(z / math.sqrt(2)) + sd * (2 * density - math.pi**-0.5)
    return pointwise.mean()


def rmse(mean: ArrayLike, truth: ArrayLike) -> Tensor:
    """The root mean squared error."""
    truth, mean = _where_known(truth, mean=mean)
    return (truth - mean).square().mean().sqrt()


def coverage(mean: ArrayLike, sd: ArrayLike, truth: ArrayLike, level: float = 0.9) -> Tensor:
    """The share of the truth inside central Gaussian intervals of this `level`."""
    if not 0 < level < 1:
        raise InputError(f"level is {level!r}; it must lie between 0 and 1, such as 0.9.")
    truth, mean, sd = _where_known(truth, mean=mean, sd=sd)
    normal_quantile = math.sqrt(2) * torch.erfinv(sd.new_tensor(level))
    half_width = normal_quantile * sd
    is_inside = (truth - mean).abs() <= half_width
    return is_inside.to(mean).mean()
