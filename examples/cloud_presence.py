"""Predict whether hidden pixels of one image are cloudy, with a fitted latent field.

    python cloud_presence.py pixels.csv test_random

The table has the columns `x`, `y`, `value` (0 or 1), and a column that is 1 for the pixels to hide and score.
"""

import sys
import time
from functools import partial

import pandas
import torch

from torchffbs import Hierarchy, Matern, Positive, Real, StateSpaceModel, fit, laplace
from torchffbs.likelihoods import Binomial


def brier_score(table: pandas.DataFrame, hidden: str) -> float:
    """The mean squared error of the predicted probabilities."""
    locations = torch.tensor(table[["x", "y"]].to_numpy(float))
    truth, is_hidden = torch.tensor(table["value"].to_numpy(float)), torch.tensor(table[hidden].to_numpy(bool))
    y, hierarchy = truth.masked_fill(is_hidden, torch.nan)[None], Hierarchy.build(locations)

    def build(smoothness, variance, lengthscale, mean):
        kernel = Matern(variance, lengthscale, smoothness)
        model = StateSpaceModel(
            locations, evolution=0.0, initial_covariance=kernel, innovation_covariance=kernel, forcing=mean
        )
        return model, Binomial()

    start = {"variance": Positive(4.0), "lengthscale": Positive(10.0), "mean": Real(0.0)}
    fits = [fit(partial(build, smoothness), y, start, hierarchy, gain=0.1) for smoothness in (0.5, 1.5)]
    found = max(fits, key=lambda each: each.log_likelihood)
    print(
        f"Smoothness {found.model.initial_covariance.smoothness}",
        {name: round(float(value), 2) for name, value in found.parameters.items()},
    )
    posterior = laplace(found.model, y, found.likelihood, hierarchy, tolerance=1e-3)
    probability = posterior.sample(200, generator=torch.Generator().manual_seed(0)).sigmoid().mean(0)[0]
    return float((probability - truth)[is_hidden].square().mean())


if __name__ == "__main__":
    began = time.perf_counter()
    score = brier_score(pandas.read_csv(sys.argv[1]), sys.argv[2])
    print(f"Brier score {score:.4f}, in {time.perf_counter() - began:.0f} s")
