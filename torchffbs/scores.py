"""Scores of predictions against the truth. Entries where the truth is NaN are left out."""

import math

import torch
from torch import Tensor

from torchffbs.base.arrays import ArrayLike, as_real, broadcast_batches
from torchffbs.errors import InputError

__all__ = ["coverage", "crps_ensemble", "crps_gaussian", "energy_score", "rmse"]


def _known(truth: ArrayLike, **predictions: ArrayLike) -> list[Tensor]:
    """The truth and the predictions, flat, where the truth is known."""
    named = {name: as_real(value, name, any_device=True) for name, value in {"truth": truth, **predictions}.items()}
    shape = broadcast_batches({name: tuple(value.shape) for name, value in named.items()})
    known = ~named["truth"].isnan().expand(shape)
    if not known.any():
        raise InputError("truth holds no value; there is nothing to score.")
    return [value.to(known.device).expand(shape)[known] for value in named.values()]


def _errors(samples: ArrayLike, truth: ArrayLike) -> tuple[Tensor, Tensor]:
    """The draws minus the truth, with zero where that is unknown, and where it is known."""
    draws = as_real(samples, "samples", any_device=True)
    actual = as_real(truth, "truth", any_device=True).to(draws)
    if draws.ndim < 1 or draws.shape[1:] != actual.shape:
        raise InputError(f"samples has shape {tuple(draws.shape)}; it must be (S, *{tuple(actual.shape)}).")
    return torch.where(actual.isnan(), 0, draws - actual), ~actual.isnan()


def energy_score(samples: ArrayLike, truth: ArrayLike) -> Tensor:
    """The paper's ensemble CRPS of `(S, ..., n)` draws of whole `(..., n)` fields: one score for each field."""
    errors = _errors(samples, truth)[0].movedim(0, -2)
    between = torch.cdist(errors, errors, compute_mode="donot_use_mm_for_euclid_dist")
    return torch.linalg.vector_norm(errors, dim=-1).mean(-1) - between.mean((-2, -1)) / 2


def crps_ensemble(samples: ArrayLike, truth: ArrayLike) -> Tensor:
    """The mean pointwise CRPS of the empirical distribution of `(S, ...)` draws."""
    errors, known = _errors(samples, truth)
    errors, count = errors[:, known].sort(0).values, len(errors)
    weights = torch.arange(1 - count, count, 2, dtype=errors.dtype, device=errors.device) / count**2
    return (errors.abs().mean(0) - weights @ errors).mean()


def crps_gaussian(mean: ArrayLike, sd: ArrayLike, truth: ArrayLike) -> Tensor:
    """The mean pointwise CRPS of Gaussian predictions."""
    actual, centre, spread = _known(truth, mean=mean, sd=sd)
    z = (actual - centre) / spread.clamp_min(torch.finfo(spread.dtype).tiny)
    density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    return ((actual - centre) * torch.erf(z / math.sqrt(2)) + spread * (2 * density - math.pi**-0.5)).mean()


def rmse(mean: ArrayLike, truth: ArrayLike) -> Tensor:
    """The root mean squared error."""
    actual, centre = _known(truth, mean=mean)
    return (actual - centre).square().mean().sqrt()


def coverage(mean: ArrayLike, sd: ArrayLike, truth: ArrayLike, level: float = 0.9) -> Tensor:
    """The share of the truth inside central Gaussian intervals of this `level`."""
    if not 0 < level < 1:
        raise InputError(f"level is {level!r}; it must lie between 0 and 1, such as 0.9.")
    actual, centre, spread = _known(truth, mean=mean, sd=sd)
    half_width = math.sqrt(2) * torch.erfinv(spread.new_tensor(level)) * spread
    return ((actual - centre).abs() <= half_width).to(centre).mean()
