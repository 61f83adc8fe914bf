"""The paper's setting with data that are not Gaussian: the error of each method's mode, over the dense one's."""

import math
from pathlib import Path
from typing import Any

import torch

from torchffbs import dense, laplace, likelihoods, scores
from torchffbs.experiments.charts import COLOURS, new_figure
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import method_hierarchy, method_tolerance
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.simulation import build_model, simulate_data


def _families(noise_variance: float) -> dict[str, likelihoods.Likelihood]:
    """Return the likelihoods that are compared, by name."""
    return {
        "poisson": likelihoods.Poisson(),
        "binomial": likelihoods.Binomial(),
        "negative_binomial": likelihoods.NegativeBinomial(3.0),
        "gamma": likelihoods.Gamma(2.0),
        "student_t": likelihoods.StudentT(4.0, math.sqrt(noise_variance)),
        "censored": likelihoods.Censored(noise_variance, lower=0.0),
    }


def main(config: Config, run: Run) -> dict[str, Any]:
    """Score each method's mode against the true field, over the dense Laplace solution's score."""
    model = build_model(config)
    families = _families(config.model.noise_variance)
    hierarchies = {method: method_hierarchy(method, model.locations, config) for method in config.methods}
    mean_squared_errors = {family: dict.fromkeys(["dense", *hierarchies], 0.0) for family in families}
    with run.progress("nongaussian", len(families) * config.repetitions) as bar:
        for _ in range(config.repetitions):
            x, gaussian_y = simulate_data(model, config.data, run.generator)
            is_gap = gaussian_y.isnan()
            for family, likelihood in families.items():
                y = likelihood.sample(x, run.generator)
                y = run.to(y.masked_fill(is_gap, torch.nan))
                modes = {"dense": dense.laplace(model, y, likelihood).mean}
                for method, hierarchy in hierarchies.items():
                    tolerance = method_tolerance(method, config)
                    modes[method] = laplace(model, y, likelihood, hierarchy, tolerance).mean
                for method, mode in modes.items():
                    rmse = float(scores.rmse(mode, run.to(x)))
                    mean_squared_errors[family][method] += rmse**2 / config.repetitions
                bar.update()

    ratios = {}
    dense_rmse = {}
    for family, by_method in mean_squared_errors.items():
        ratios[family] = {method: math.sqrt(by_method[method] / by_method["dense"]) for method in hierarchies}
        dense_rmse[family] = math.sqrt(by_method["dense"])
    _plot(run.path("nongaussian.png"), ratios, config.methods)
    run.summary.append("RMSE of the mode, over that of the dense Laplace solution:")
    for family, by_method in ratios.items():
        listed = ", ".join(f"{method} {ratio:.3f}" for method, ratio in by_method.items())
        run.summary.append(f"  {family:18}{listed}")
    return {"rmse_ratio": ratios, "dense_rmse": dense_rmse}


def _plot(path: Path, ratios: dict[str, dict[str, float]], methods: list[str]) -> None:
    """Draw a row for each family of `ratios`, with a dot for each method."""
    figure = new_figure()
    axes = figure.subplots()
    axes.axvline(1, color="grey", linewidth=0.8)
    families = list(ratios)
    for method in methods:
        by_family = [ratios[family][method] for family in families]
        axes.plot(by_family, families, "o", color=COLOURS[method], label=method)
    axes.set(xlabel="RMSE / the dense Laplace solution's")
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path)
