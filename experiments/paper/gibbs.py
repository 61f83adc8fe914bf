"""The paper's section 5.4: Gibbs sampling of the innovation variance."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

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

PRIOR_SHAPE = 0.001  # of the inverse-gamma prior, which is vague
PRIOR_SCALE = 0.001  # of the inverse-gamma prior, and as small as its shape
_LARGEST_START = 0.5  # Chains start uniformly between zero and this variance.
_NEGLIGIBLE_LOG_DENSITY = 20.0  # below the peak, where the density adds nothing to the moments
_BIASED_METHODS = ("scalable", "low_rank")  # whose draws are approximate


class MeanAndSd(NamedTuple):
    """The posterior mean and standard deviation of a variance."""

    mean: float
    sd: float


def main(config: Config, run: Run) -> dict[str, Any]:
    """Run each method's chains from the same random start, and set them beside the true posterior."""
    model = build_model(config)
    y = simulate_data(model, config.data, run.generator).y
    chains = _run_all_methods(model, y, config, run)
    for sweep in range(config.gibbs.sweeps):
        run.log({method: chain[:, sweep].mean() for method, chain in chains.items()}, sweep)
    reference = _reference_posterior(y, config, run)

    burn_in = int(config.gibbs.burn_in * config.gibbs.sweeps)
    means = {method: chain[:, burn_in:].mean().item() for method, chain in chains.items()}
    sds = {method: chain[:, burn_in:].std().item() for method, chain in chains.items()}
    errors = {method: (mean - reference.mean) / reference.sd for method, mean in means.items()}
    truth = config.model.innovation_variance
    _plot(run.path("gibbs.png"), chains, truth, reference)
    run.summary.append(f"Posterior of the innovation variance, whose true value is {truth:g}:")
    run.summary.append(f"  reference {reference.mean:.4f}, sd {reference.sd:.4f}, from the dense likelihood")
    for method in chains:
        run.summary.append(
            f"  {method:9} {means[method]:.4f}, sd {sds[method]:.4f}, off by {errors[method]:+.1f} reference sd"
        )
    return {
        "posterior_mean": means,
        "posterior_sd": sds,
        "reference_mean": reference.mean,
        "reference_sd": reference.sd,
        "error_in_reference_sd": errors,
    }


def _run_all_methods(model: StateSpaceModel, y: Tensor, config: Config, run: Run) -> dict[str, Tensor]:
    """Return each method's draws `(chains, sweeps)` from one random start; NaN for a method that broke down."""
    uniform = torch.rand(config.gibbs.chains, generator=run.generator, dtype=y.dtype)
    start = _LARGEST_START * (1 - uniform)
    chains = {}
    for method in config.methods:
        try:
            chains[method] = _run_chains(method, model, run.to(y), start=run.to(start), config=config, run=run)
        except InputError as error:
            # A biased sampler can run away until the filter refuses; the other methods' results still count.
            if method not in _BIASED_METHODS or len(config.methods) == 1:
                raise
            warnings.warn(f"the {method} chain broke down: {error}", NumericalWarning, stacklevel=1)
            chains[method] = torch.full((config.gibbs.chains, config.gibbs.sweeps), math.nan)
    return chains


def _run_chains(method: str, model: StateSpaceModel, y: Tensor, start: Tensor, config: Config, run: Run) -> Tensor:
    """Return one method's draws of the innovation variance, `(chains, sweeps)`."""
    with run.progress(method, config.gibbs.sweeps) as bar:
        draws = gibbs(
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
        )
        return draws.innovation_variance.cpu()


def _reference_posterior(y: Tensor, config: Config, run: Run) -> MeanAndSd:
    """Return the true posterior of the innovation variance, from the dense Kalman filter's likelihood."""
    with run.progress("dense likelihood") as bar:

        def log_likelihood(variance: float) -> float:
            bar.update()
            model_keys = replace(config.model, innovation_variance=variance)
            model = build_model(replace(config, model=model_keys))
            return dense.kalman_filter(model, y.to(run.device)).log_likelihood.item()

        return integrate_posterior(log_likelihood, guess=config.model.innovation_variance)


def integrate_posterior(log_likelihood: Callable[[float], float], guess: float) -> MeanAndSd:
    """Return the posterior mean and standard deviation of a variance under the inverse-gamma prior.

    The log density is smooth in the log variance u, so a spline through a few values is accurate. They
    are taken in growing steps from `guess`, in each direction until the density is negligible, and
    then round the mean that those give.
    """

    def log_density(u: float) -> float:
        return log_likelihood(math.exp(u)) - PRIOR_SHAPE * u - PRIOR_SCALE * math.exp(-u)

    centre = math.log(guess)
    log_densities = {centre: log_density(centre)}
    for direction in (-1, 1):
        u = centre
        for count in range(30):
            step = min(0.03 * 1.6**count, 0.5)
            u += direction * step
            log_densities[u] = log_density(u)
            if log_densities[u] < max(log_densities.values()) - _NEGLIGIBLE_LOG_DENSITY:
                break

    rough = _moments(log_densities)
    sd_of_u = min(rough.sd / rough.mean, 1)
    for offset in (-2, -1, 0, 1, 2):
        u = math.log(rough.mean) + offset * sd_of_u
        log_densities[u] = log_density(u)
    return _moments(log_densities)


def _moments(log_densities: dict[float, float]) -> MeanAndSd:
    """Return the mean and standard deviation of exp(u), given the log density at some values of u."""
    nodes = sorted(log_densities)
    spline = CubicSpline(nodes, [log_densities[node] for node in nodes])
    grid = np.linspace(nodes[0], nodes[-1], 20_001)
    log_weights = spline(grid)
    weights = np.exp(log_weights - log_weights.max())
    variances = np.exp(grid)
    mean = float(np.average(variances, weights=weights))
    sd = math.sqrt(np.average((variances - mean) ** 2, weights=weights))
    return MeanAndSd(mean, sd)


def _plot(path: Path, chains: dict[str, Tensor], truth: float, reference: MeanAndSd) -> None:
    """Draw the trace of every chain, over the true value and the reference posterior."""
    figure = new_figure(width=8.0)
    axes = figure.subplots()
    for method, chain in chains.items():
        sweeps = range(1, chain.shape[1] + 1)
        lines = axes.plot(sweeps, chain.T.numpy(), color=COLOURS[method], linewidth=0.8)
        lines[0].set_label(method)
    axes.axhline(truth, color="black", linestyle="--", linewidth=0.8, label="true value")
    low = reference.mean - 2 * reference.sd
    high = reference.mean + 2 * reference.sd
    axes.axhspan(low, high, color="0.85", zorder=0, label="reference ± 2 sd")
    axes.set(xlabel="sweep", ylabel="innovation variance", yscale="log")
    plain_log_ticks(axes)
    figure.legend(loc="outside right upper")
    figure.savefig(path)
