"""Predict whether hidden pixels of one image are cloudy, with a fitted latent field.

    python cloud_presence.py pixels.csv test_random

The table has the columns `x`, `y`, `value` (0 or 1), and a column that is 1 for the pixels to hide and score.
"""

import sys
import time
from functools import partial

import pandas
import torch
from torch import Tensor

from torchffbs import Hierarchy, Matern, Positive, Real, StateSpaceModel, fit, laplace
from torchffbs.likelihoods import Binomial


def brier_score(table: pandas.DataFrame, hidden: str) -> float:
    """Return the mean squared error of the probabilities predicted for the pixels that the column `hidden` marks."""
    locations = torch.tensor(table[["x", "y"]].to_numpy(float))
    truth = torch.tensor(table["value"].to_numpy(float))
    is_hidden = torch.tensor(table[hidden].to_numpy(bool))
    y = truth.masked_fill(is_hidden, torch.nan)[None]  # one time step
    hierarchy = Hierarchy.build(locations)

    def build(smoothness: float, variance: Tensor, lengthscale: Tensor, mean: Tensor) -> tuple:
        kernel = Matern(variance, lengthscale, smoothness)
        model = StateSpaceModel(
            locations, evolution=0.0, initial_covariance=kernel, innovation_covariance=kernel, forcing=mean
        )
        return model, Binomial()

    start = {"variance": Positive(4.0), "lengthscale": Positive(10.0), "mean": Real(0.0)}
    fits = [fit(partial(build, smoothness), y, start, hierarchy, gain=0.1) for smoothness in (0.5, 1.5)]
    best = max(fits, key=lambda fitted: fitted.log_likelihood)
    estimates = {name: round(float(value), 2) for name, value in best.parameters.items()}
    print(f"Smoothness {best.model.initial_covariance.smoothness}", estimates)

    posterior = laplace(best.model, y, best.likelihood, hierarchy, tolerance=1e-3)
    log_odds = posterior.sample(200, generator=torch.Generator().manual_seed(0))[:, 0]
    probability = log_odds.sigmoid().mean(0)
    errors = (probability - truth)[is_hidden]
    return float(errors.square().mean())


if __name__ == "__main__":
    began = time.perf_counter()
    score = brier_score(pandas.read_csv(sys.argv[1]), hidden=sys.argv[2])
    print(f"Brier score {score:.4f}, in {time.perf_counter() - began:.0f} s")
