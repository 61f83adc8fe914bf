"""The paper's section 5.4: Gibbs sampling of the innovation variance."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchffbs import StateSpaceModel, dense, gibbs
from torchffbs.errors import InputError, NumericalWarning
from torchffbs.experiments.charts import COLOURS, new_figure, plain_log_ticks
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import method_hierarchy, method_tolerance
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.simulation import build_model, simulate_data

PRIOR_SHAPE = PRIOR_SCALE = 0.001
_LARGEST_START = 0.5
_NEGLIGIBLE_LOG_DENSITY = 20.0


def main(config: Config, run: Run) -> dict[str, Any]:
    """Run each method's chains from the same random start, and set them beside the true posterior."""
    model = build_model(config)
    _, y = simulate_data(model, config.data, run.generator)
    start = _LARGEST_START * (1 - torch.rand(config.gibbs.chains, generator=run.generator, dtype=y.dtype))

    chains = {}
    for method in config.methods:
        try:
            chains[method] = _run_chains(method, model, run.to(y), run.to(start), config, run)
        except InputError as error:
            # A biased sampler can run away until the filter refuses; the other methods' results still count.
            if method not in ("scalable", "low_rank") or len(config.methods) == 1:
                raise
            warnings.warn(f"the {method} chain broke down: {error}", NumericalWarning, stacklevel=1)
            chains[method] = torch.full((config.gibbs.chains, config.gibbs.sweeps), math.nan)
    for sweep in range(config.gibbs.sweeps):
        run.log({method: chain[:, sweep].mean() for method, chain in chains.items()}, sweep)

    with run.progress("dense likelihood") as bar:

        def log_likelihood(variance: float) -> float:
            bar.update()
            trial = build_model(replace(config, model=replace(config.model, innovation_variance=variance)))
            return dense.kalman_filter(trial, y.to(run.device)).log_likelihood.item()

        reference_mean, reference_sd = integrate_posterior(log_likelihood, config.model.innovation_variance)

    burn_in = int(config.gibbs.burn_in * config.gibbs.sweeps)
    means = {method: chain[:, burn_in:].mean().item() for method, chain in chains.items()}
    sds = {method: chain[:, burn_in:].std().item() for method, chain in chains.items()}
    errors = {method: (mean - reference_mean) / reference_sd for method, mean in means.items()}
    _plot(run.path("gibbs.png"), chains, config.model.innovation_variance, reference_mean, reference_sd)
    run.summary += [
        f"Posterior of the innovation variance, whose true value is {config.model.innovation_variance:g}:",
        f"  reference {reference_mean:.4f}, sd {reference_sd:.4f}, from the dense likelihood",
        *(f"  {m:9} {means[m]:.4f}, sd {sds[m]:.4f}, off by {errors[m]:+.1f} reference sd" for m in chains),
    ]
    return {
        "posterior_mean": means,
        "posterior_sd": sds,
        "reference_mean": reference_mean,
        "reference_sd": reference_sd,
        "error_in_reference_sd": errors,
    }


def _run_chains(method: str, model: StateSpaceModel, y: Tensor, start: Tensor, config: Config, run: Run) -> Tensor:
    """Return the draws of the innovation variance, `(chains, sweeps)`."""
    with run.progress(method, config.gibbs.sweeps) as bar:
        return gibbs(
            model,
            y,
            method_hierarchy(method, model.locations, config),
            num_sweeps=config.gibbs.sweeps,
            num_chains=config.gibbs.chains,
            learn=("innovation_variance",),
            prior=(PRIOR_SHAPE, PRIOR_SCALE),
            start={"innovation_variance": start},
            tolerance=method_tolerance(method, config),
            generator=run.generator_for(method, run.device),
            callback=lambda _: bar.update(),
        ).innovation_variance.cpu()


def integrate_posterior(log_likelihood: Callable[[float], float], guess: float) -> tuple[float, float]:
    """Return the posterior mean and standard deviation of a variance under the inverse-gamma prior.

    The log density is smooth in the log variance u, so a spline through a few values is accurate. They
    are taken in growing steps from `guess`, in each direction until the density is negligible, and
    then round the mean that those give.
    """

    def log_density(u: float) -> float:
        return log_likelihood(math.exp(u)) - PRIOR_SHAPE * u - PRIOR_SCALE * math.exp(-u)

    centre = math.log(guess)
    known = {centre: log_density(centre)}
    for direction in (-1, 1):
        u = centre
        for count in range(30):
            u += direction * min(0.03 * 1.6**count, 0.5)
            known[u] = log_density(u)
            if known[u] < max(known.values()) - _NEGLIGIBLE_LOG_DENSITY:
                break

    mean, sd = _moments(known)
    for offset in (-2, -1, 0, 1, 2):
        u = math.log(mean) + offset * min(sd / mean, 1)
        known[u] = log_density(u)
    return _moments(known)


def _moments(known: dict[float, float]) -> tuple[float, float]:
    """Return the mean and standard deviation of exp(u), given the log density at some values of u."""
    nodes = sorted(known)
    grid = np.linspace(nodes[0], nodes[-1], 20_001)
    log_weights = CubicSpline(nodes, [known[node] for node in nodes])(grid)
    weights, variances = np.exp(log_weights - log_weights.max()), np.exp(grid)
    mean = float(np.average(variances, weights=weights))
    return mean, math.sqrt(np.average((variances - mean) ** 2, weights=weights))


def _plot(path: Path, chains: dict[str, Tensor], truth: float, mean: float, sd: float) -> None:
    figure = new_figure(width=8.0)
    axes = figure.subplots()
    for method, chain in chains.items():
        lines = axes.plot(range(1, chain.shape[1] + 1), chain.T.numpy(), color=COLOURS[method], linewidth=0.8)
        lines[0].set_label(method)
    axes.axhline(truth, color="black", linestyle="--", linewidth=0.8, label="true value")
    axes.axhspan(mean - 2 * sd, mean + 2 * sd, color="0.85", zorder=0, label="reference ± 2 sd")
    axes.set(xlabel="sweep", ylabel="innovation variance", yscale="log")
    plain_log_ticks(axes)
    figure.legend(loc="outside right upper")
    figure.savefig(path)
