"""The paper's section 6: the analysis of total precipitable water, on a user's file or on simulated data."""

import math
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchffbs import Matern, StateSpaceModel, advection_diffusion
from torchffbs.errors import InputError
from torchffbs.experiments.charts import plot_ratios
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import draw
from torchffbs.experiments.paper.spatial_fits import average_spatial_fits
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.simulation import as_maps, build_model, simulate_data
from torchffbs.files.coordinates.places import Grid
from torchffbs.files.loading.observations import Observations
from torchffbs.files.options import ReadOptions
from torchffbs.files.output.plots import choose_steps, plot_maps
from torchffbs.files.reading import open_data
from torchffbs.scores import energy_score


def main(config: Config, run: Run) -> dict[str, Any]:
    """Estimate the parameters, draw by one method and by low rank, and score both on hidden values."""
    if len(config.methods) != 1:
        raise InputError("tpw sets one method against low rank; sweep with -m method=scalable,exact")
    if config.holdout == 0 or not 0 < config.model.damping < 1:
        raise InputError("tpw needs holdout above 0, and model.damping between 0 and 1")
    observations = _read_observations(config, run) if run.files else _simulate_observations(config, run)
    values = torch.from_numpy(observations.values)
    # On a lattice, the method exact can multiply by FFT.
    lattice = observations.plane_locations
    locations = torch.from_numpy(observations.locations if lattice is None else lattice)

    is_hidden = _choose_hidden(values, config.holdout, run.generator)
    step_means = _step_means(values.masked_fill(is_hidden, math.nan))
    y = run.to((values - step_means).masked_fill(is_hidden, math.nan))
    truth = run.to((values - step_means).masked_fill(~is_hidden, math.nan))

    spatial_estimates = average_spatial_fits(locations, y, config, run)
    parameters = _split_variance(spatial_estimates, config.model.damping)
    model = _model(locations, observations.grid, parameters, config)
    (method,) = config.methods
    scores = {}
    maps = {"data": observations.values}
    with run.progress("draws", 2) as bar:
        for name in dict.fromkeys([method, "low_rank"]):
            generator = run.generator_for(name, run.device)
            draws = draw(name, model, y, config, count=config.samples, generator=generator)
            score_by_time = energy_score(draws, truth).cpu()
            scores[name] = score_by_time.where(is_hidden.any(1), math.nan)
            maps[name] = (draws.mean(0).cpu() + step_means).numpy()
            bar.update()

    ratio_by_time = scores[method] / scores["low_rank"]
    ratio = ratio_by_time.nanmean().item()
    plot_maps(run.path("maps.png"), observations, maps, choose_steps(observations))
    plot_ratios(run.path("crps.png"), {method: ratio_by_time}, "CRPS / low rank's")
    run.summary += [
        "Fitted " + ", ".join(f"{name} {value:.3g}" for name, value in parameters.items()),
        f"CRPS of {method} on {int(is_hidden.sum()):,} hidden values: {ratio:.3f} times low rank's",
    ]
    return {
        "crps_ratio": ratio,
        "crps_ratio_by_time": ratio_by_time,
        "crps": {name: score.nanmean() for name, score in scores.items()},
        "parameters": parameters,
        "cells": len(locations),
        "simulated": not run.files,
    }


def _read_observations(config: Config, run: Run) -> Observations:
    """Read the user's files, and say what they hold."""
    source = open_data(run.files, config.subset(ReadOptions, angle=False))
    observations = Observations.from_source(source)
    run.say("\n".join([f"Read {observations.describe()}", *observations.notes]))
    return observations


def _simulate_observations(config: Config, run: Run) -> Observations:
    """Simulate data from the configured model, in place of a file, and say so."""
    y = simulate_data(build_model(config), config.data, run.generator).y
    axis = config.model.spacing * np.arange(config.model.grid)
    coordinates = {"time": np.arange(1, len(y) + 1), "y": axis, "x": axis}
    data = xr.DataArray(as_maps(y, config).numpy(), coords=coordinates, dims=list(coordinates), name="simulated TPW")
    observations = Observations.from_xarray(data)
    run.say(f"No FILE was given, and the paper's is not public, so the data are {observations.describe()}")
    return observations


def _choose_hidden(values: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """Return a `(T, n)` mask of a random `share` of each step's values: at least one, but never all."""
    counts = values.isfinite().sum(1, keepdim=True)
    hidden_counts = (share * counts).round().clamp(min=1)
    hidden_counts = torch.minimum(hidden_counts, counts - 1)
    # Gaps get a number above every uniform one, so that they rank last.
    lots = torch.rand(values.shape, generator=generator).masked_fill(values.isnan(), 2)
    ranks = lots.argsort(1).argsort(1)
    return ranks < hidden_counts


def _step_means(values: Tensor) -> Tensor:
    """Return the mean of each step's values, `(T, 1)`."""
    means = values.nanmean(1, keepdim=True)
    # Nothing shows the level of a step with no data, so it gets the mean of the others.
    return means.nan_to_num(means.nanmean().item())


def _split_variance(spatial_estimates: dict[str, float], damping: float) -> dict[str, float]:
    """Return the model's parameters, with the spatial variance shared between the initial state and the innovation."""
    return {
        "lengthscale": spatial_estimates["lengthscale"],
        "initial_variance": damping * spatial_estimates["variance"],
        "innovation_variance": (1 - damping) * spatial_estimates["variance"],
        "noise_variance": spatial_estimates["noise_variance"],
    }


def _model(locations: Tensor, grid: Grid | None, parameters: dict[str, float], config: Config) -> StateSpaceModel:
    """Return the model with the estimated `parameters`: damped, and on a grid also with the configured transport."""
    keys = config.model
    evolution: float | Tensor = keys.damping
    if grid is not None:
        all_cells = np.arange(math.prod(grid.shape))
        mask = np.isin(all_cells, grid.cells).reshape(grid.shape)
        # Counted in cells, the transport means the same on a file's grid as on the simulated one.
        speed = -keys.advection / keys.spacing
        evolution = keys.damping * advection_diffusion(
            grid.shape,
            velocity=(speed, speed),
            diffusion=keys.diffusion / keys.spacing**2,
            mask=torch.from_numpy(mask),
            scheme="centred" if keys.scheme == "centred" else "stable",
        )
    lengthscale = parameters["lengthscale"]
    return StateSpaceModel(
        locations,
        evolution=evolution,
        initial_covariance=Matern(parameters["initial_variance"], lengthscale, keys.smoothness),
        innovation_covariance=Matern(parameters["innovation_variance"], lengthscale, keys.smoothness),
        noise_variance=parameters["noise_variance"],
    )
