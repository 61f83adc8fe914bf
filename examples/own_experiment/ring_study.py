"""A user's own model and experiment.

torchffbs --config-dir examples/own_experiment experiment=smoothing_gain
"""

import math

import torch

from torchffbs import Hierarchy, Matern, StateSpaceModel, hvf, hvs
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.simulation import build_model, simulate_data
from torchffbs.scores import rmse


def ring_model(config: Config) -> StateSpaceModel:
    """Return the model of a field on a circle, which turns by `options.shift` cells a step."""
    keys = config.model
    cells = torch.arange(keys.grid)
    angles = 2 * math.pi * cells.double() / keys.grid
    sources = (cells - config.options.get("shift", 1)) % keys.grid
    evolution = keys.damping * torch.eye(keys.grid, dtype=torch.float64)[sources]
    return StateSpaceModel(
        torch.stack([angles.cos(), angles.sin()], dim=1),
        evolution=evolution.to_sparse(),
        initial_covariance=Matern(keys.initial_variance, keys.lengthscale, keys.smoothness),
        innovation_covariance=Matern(keys.innovation_variance, keys.lengthscale, keys.smoothness),
        noise_variance=keys.noise_variance,
    )


def smoothing_gain(config: Config, run: Run) -> dict[str, float]:
    """Compare the errors of the filter and the smoother."""
    model = build_model(config)
    x, y = simulate_data(model, config.data, run.generator)
    x = run.to(x)
    y = run.to(y)
    hierarchy = Hierarchy.build(model.locations, width=config.width)
    filtered = float(rmse(hvf(model, y, hierarchy).mean, x))
    smoothed = float(rmse(hvs(model, y, hierarchy).mean, x))
    run.summary.append(f"RMSE {filtered:.3f} filtered, {smoothed:.3f} smoothed")
    return {"filter_rmse": filtered, "smoother_rmse": smoothed}
