"""Lorenz-96, as in the benchmark of the data assimilation package DAPPER: forcing 8, all observed with unit noise."""

import math
from pathlib import Path
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from torchffbs import Dynamics, Hierarchy, StateSpaceModel, hvf, hvs
from torchffbs.errors import InputError
from torchffbs.experiments.charts import new_figure
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import clock
from torchffbs.experiments.runner.run import Run

_FORCING, _TIME_STEP = 8.0, 0.05
_SPIN_UP = 500  # steps that take the truth to the attractor
_SHOWN = 40  # variables


def step(x: Tensor) -> Tensor:
    """One step of the classical Runge-Kutta scheme."""

    def slope(x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + _FORCING

    first = slope(x)
    second = slope(x + _TIME_STEP / 2 * first)
    third = slope(x + _TIME_STEP / 2 * second)
    return x + _TIME_STEP / 6 * (first + 2 * second + 2 * third + slope(x + _TIME_STEP * third))


def main(config: Config, run: Run) -> dict[str, Any]:
    """Filter and smooth `repetitions` truths, which have no model noise, as one batch."""
    keys, n = config.lorenz, config.lorenz.variables
    if keys.burn_in >= keys.steps:
        raise InputError(f"lorenz.burn_in is {keys.burn_in}, and leaves none of the {keys.steps} steps; lower it")
    noise = torch.randn(keys.steps + 2, config.repetitions, n, generator=run.generator, dtype=torch.float64)
    states = [_FORCING + noise[-1]]
    for _ in range(_SPIN_UP + keys.steps):
        states.append(step(states[-1]))
    truth = run.to(torch.stack(states[_SPIN_UP:], 1))
    seen = truth + run.to(noise[:-1].movedim(0, 1))

    angles, identity = 2 * math.pi / n * torch.arange(n, dtype=torch.float64), scipy.sparse.eye_array(n)
    model = StateSpaceModel(
        torch.stack([angles.cos(), angles.sin()], 1),
        evolution=Dynamics(step),
        initial_mean=seen[:, 0],
        initial_covariance=identity,
        innovation_covariance=keys.model_noise * identity,
        noise_variance=1.0,
    )
    hierarchy, errors, seconds = Hierarchy.build(model.locations, config.width), {}, {}
    with run.progress("lorenz", 2) as bar:
        for name, method in (("filter", hvf), ("smoother", hvs)):
            start, mean = clock(run.device), method(model, seen[:, 1:], hierarchy).mean
            errors[name], seconds[name] = (mean - truth[:, 1:]).square().mean(2).sqrt(), clock(run.device) - start
            bar.update()

    each = {name: error[:, keys.burn_in :].mean(1) for name, error in errors.items()}
    _plot(run.path("lorenz.png"), truth[0, 1:, :_SHOWN], errors)
    run.summary.append(f"RMSE on {n:,} variables, as a mean over time, for {config.repetitions} truths:")
    for name, own in each.items():
        run.summary.append(
            f"  {name:9}{own.mean():.3f}, from {own.min():.3f} to {own.max():.3f}, in {seconds[name]:.0f} s"
        )
    return {"rmse": {name: own.mean() for name, own in each.items()}, "rmse_by_truth": each, "seconds": seconds}


def _plot(path: Path, truth: Tensor, errors: dict[str, Tensor]) -> None:
    figure = new_figure(7, 5)
    above, below = figure.subplots(2, sharex=True)
    figure.colorbar(above.imshow(truth.T.cpu(), aspect="auto"), label="the first truth")
    above.set(ylabel="variable")
    for name, error in errors.items():
        below.plot(error.mean(0).cpu(), linewidth=1, label=name)
    below.set(xlabel="time step", ylabel="RMSE, mean over the truths", ylim=(0, 0.6))
    below.legend()
    figure.savefig(path)
