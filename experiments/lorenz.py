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

_FORCING = 8.0  # at which the system is chaotic
_TIME_STEP = 0.05  # DAPPER's, so that the errors can be compared with its own
_SPIN_UP = 500  # steps that take the truth to the attractor
_SHOWN_VARIABLES = 40  # in the figure, where more could not be told apart


def step(x: Tensor) -> Tensor:
    """Advance states `(..., n)` by one step of the classical Runge-Kutta scheme."""
    first = _tendency(x)
    second = _tendency(x + _TIME_STEP / 2 * first)
    third = _tendency(x + _TIME_STEP / 2 * second)
    fourth = _tendency(x + _TIME_STEP * third)
    return x + _TIME_STEP / 6 * (first + 2 * second + 2 * third + fourth)


def _tendency(x: Tensor) -> Tensor:
    """Return the derivative in time, `dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + forcing`, on a ring."""
    return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + _FORCING


def main(config: Config, run: Run) -> dict[str, Any]:
    """Filter and smooth `repetitions` truths, which have no model noise, as one batch."""
    keys = config.lorenz
    if keys.burn_in >= keys.steps:
        raise InputError(f"lorenz.burn_in is {keys.burn_in}, and leaves none of the {keys.steps} steps; lower it")
    truth, measured = _simulate(config, run)
    # The measurement at time 0 is the prior mean, and the later ones are the data.
    model = _model(initial_mean=measured[:, 0], model_noise=keys.model_noise)
    x = truth[:, 1:]
    y = measured[:, 1:]
    hierarchy = Hierarchy.build(model.locations, config.width)

    rmse_by_time = {}
    seconds = {}
    with run.progress("lorenz", 2) as bar:
        for name, method in (("filter", hvf), ("smoother", hvs)):
            start = clock(run.device)
            mean = method(model, y, hierarchy).mean
            rmse_by_time[name] = (mean - x).square().mean(2).sqrt()
            seconds[name] = clock(run.device) - start
            bar.update()

    rmse_by_truth = {name: rmse[:, keys.burn_in :].mean(1) for name, rmse in rmse_by_time.items()}
    _plot(run.path("lorenz.png"), x[0, :, :_SHOWN_VARIABLES], rmse_by_time)
    run.summary.append(f"RMSE on {keys.variables:,} variables, as a mean over time, for {config.repetitions} truths:")
    for name, rmse in rmse_by_truth.items():
        run.summary.append(
            f"  {name:9}{rmse.mean():.3f}, from {rmse.min():.3f} to {rmse.max():.3f}, in {seconds[name]:.0f} s"
        )
    return {
        "rmse": {name: rmse.mean() for name, rmse in rmse_by_truth.items()},
        "rmse_by_truth": rmse_by_truth,
        "seconds": seconds,
    }


def _simulate(config: Config, run: Run) -> tuple[Tensor, Tensor]:
    """Return the true states and their measurements, each `(repetitions, T + 1, n)`, from time 0 on."""
    keys = config.lorenz
    shape = (keys.steps + 2, config.repetitions, keys.variables)
    noise = torch.randn(shape, generator=run.generator, dtype=torch.float64)
    measurement_noise = noise[:-1].movedim(0, 1)
    states = [_FORCING + noise[-1]]
    for _ in range(_SPIN_UP + keys.steps):
        states.append(step(states[-1]))
    truth = run.to(torch.stack(states[_SPIN_UP:], 1))
    return truth, truth + run.to(measurement_noise)


def _model(initial_mean: Tensor, model_noise: float) -> StateSpaceModel:
    """Return the model that the methods assume, with a variable of `initial_mean` at each of `n` points of a ring."""
    n = initial_mean.shape[-1]
    angles = 2 * math.pi / n * torch.arange(n, dtype=torch.float64)
    identity = scipy.sparse.eye_array(n)
    return StateSpaceModel(
        torch.stack([angles.cos(), angles.sin()], 1),
        evolution=Dynamics(step),
        initial_mean=initial_mean,
        initial_covariance=identity,
        innovation_covariance=model_noise * identity,
        noise_variance=1.0,
    )


def _plot(path: Path, truth: Tensor, rmse_by_time: dict[str, Tensor]) -> None:
    """Draw one truth `(T, n)`, and under it each method's errors `(repetitions, T)` as a mean over the truths."""
    figure = new_figure(width=7, height=5)
    above, below = figure.subplots(2, sharex=True)
    image = above.imshow(truth.T.cpu(), aspect="auto")
    figure.colorbar(image, label="the first truth")
    above.set(ylabel="variable")
    for name, rmse in rmse_by_time.items():
        below.plot(rmse.mean(0).cpu(), linewidth=1, label=name)
    below.set(xlabel="time step", ylabel="RMSE, mean over the truths", ylim=(0, 0.6))
    below.legend()
    figure.savefig(path)
