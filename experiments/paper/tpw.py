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
from torchffbs.files.loading.observations import Grid, Observations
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
    field = _read_field(config, run) if run.files else _simulate_field(config, run)
    values = torch.from_numpy(field.values)
    # On a lattice, the method exact can multiply by FFT.
    locations = torch.from_numpy(field.locations if field.plane_locations is None else field.plane_locations)

    hidden = _hide(values, config.holdout, run.generator)
    means = values.masked_fill(hidden, math.nan).nanmean(1, keepdim=True)
    # Nothing shows the level of a step with no data.
    means = means.nan_to_num(means.nanmean().item())
    y, truth = (run.to((values - means).masked_fill(unused, math.nan)) for unused in (hidden, ~hidden))

    parameters = _split_variance(average_spatial_fits(locations, y, config, run), config.model.damping)
    model = _model(locations, field.grid, parameters, config)
    method = config.methods[0]
    scores, maps = {}, {"data": field.values}
    with run.progress("draws", 2) as bar:
        for name in dict.fromkeys([method, "low_rank"]):
            draws = draw(name, model, y, config, config.samples, run.generator_for(name, run.device))
            scores[name] = energy_score(draws, truth).cpu().where(hidden.any(1), math.nan)
            maps[name] = (draws.mean(0).cpu() + means).numpy()
            bar.update()

    by_time = scores[method] / scores["low_rank"]
    ratio = by_time.nanmean().item()
    plot_maps(run.path("maps.png"), field, maps, choose_steps(field))
    plot_ratios(run.path("crps.png"), {method: by_time}, "CRPS / low rank's")
    run.summary += [
        "Fitted " + ", ".join(f"{name} {value:.3g}" for name, value in parameters.items()),
        f"CRPS of {method} on {int(hidden.sum()):,} hidden values: {ratio:.3f} times low rank's",
    ]
    return {
        "crps_ratio": ratio,
        "crps_ratio_by_time": by_time,
        "crps": {name: score.nanmean() for name, score in scores.items()},
        "parameters": parameters,
        "cells": len(locations),
        "simulated": not run.files,
    }


def _read_field(config: Config, run: Run) -> Observations:
    field = Observations.from_source(open_data(run.files, config.subset(ReadOptions)))
    run.say("\n".join([f"Read {field.describe()}", *field.notes]))
    return field


def _simulate_field(config: Config, run: Run) -> Observations:
    _, y = simulate_data(build_model(config), config.data, run.generator)
    axis = config.model.spacing * np.arange(config.model.grid)
    coordinates = {"time": np.arange(1, len(y) + 1), "y": axis, "x": axis}
    data = xr.DataArray(as_maps(y, config).numpy(), coordinates, list(coordinates), name="simulated TPW")
    field = Observations.from_xarray(data)
    run.say(f"No FILE was given, and the paper's is not public, so the data are {field.describe()}")
    return field


def _hide(values: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """Choose `share` of each step's values: at least one, but never all."""
    counts = values.isfinite().sum(1, keepdim=True)
    order = torch.rand(values.shape, generator=generator).masked_fill(values.isnan(), 2).argsort(1)
    return order.argsort(1) < torch.minimum((share * counts).round().clamp(min=1), counts - 1)


def _split_variance(fitted: dict[str, float], damping: float) -> dict[str, float]:
    return {
        "lengthscale": fitted["lengthscale"],
        "initial_variance": damping * fitted["variance"],
        "innovation_variance": (1 - damping) * fitted["variance"],
        "noise_variance": fitted["noise_variance"],
    }


def _model(locations: Tensor, grid: Grid | None, found: dict[str, float], config: Config) -> StateSpaceModel:
    keys = config.model
    evolution: float | Tensor = keys.damping
    if grid is not None:
        mask = np.isin(np.arange(math.prod(grid.shape)), grid.cells).reshape(grid.shape)
        # Counted in cells, the transport means the same on a file's grid as on the simulated one.
        evolution = keys.damping * advection_diffusion(
            grid.shape,
            velocity=(-keys.advection / keys.spacing,) * 2,
            diffusion=keys.diffusion / keys.spacing**2,
            mask=torch.from_numpy(mask),
            scheme="centred" if keys.scheme == "centred" else "stable",
        )
    return StateSpaceModel(
        locations,
        evolution=evolution,
        initial_covariance=Matern(found["initial_variance"], found["lengthscale"], keys.smoothness),
        innovation_covariance=Matern(found["innovation_variance"], found["lengthscale"], keys.smoothness),
        noise_variance=found["noise_variance"],
    )
