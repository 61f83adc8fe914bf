"""The paper's setting with data that are not Gaussian: how near each pattern's mode is to the dense one's error."""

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
    model, families = build_model(config), _families(config.model.noise_variance)
    hierarchies = {method: method_hierarchy(method, model.locations, config) for method in config.methods}
    squares = {family: dict.fromkeys(["dense", *hierarchies], 0.0) for family in families}
    with run.progress("nongaussian", len(families) * config.repetitions) as bar:
        for _ in range(config.repetitions):
            x, gaussian = simulate_data(model, config.data, run.generator)
            for family, likelihood in families.items():
                y = run.to(likelihood.sample(x, run.generator).masked_fill(gaussian.isnan(), torch.nan))
                modes = {"dense": dense.laplace(model, y, likelihood).mean}
                for method, hierarchy in hierarchies.items():
                    modes[method] = laplace(model, y, likelihood, hierarchy, method_tolerance(method, config)).mean
                for method, mode in modes.items():
                    squares[family][method] += float(scores.rmse(mode, run.to(x))) ** 2 / config.repetitions
                bar.update()

    ratios = {family: {m: math.sqrt(own[m] / own["dense"]) for m in hierarchies} for family, own in squares.items()}
    _plot(run.path("nongaussian.png"), ratios, config.methods)
    run.summary.append("RMSE of the mode, over that of the dense Laplace solution:")
    for family, own in ratios.items():
        run.summary.append(f"  {family:18}" + ", ".join(f"{method} {ratio:.3f}" for method, ratio in own.items()))
    return {"rmse_ratio": ratios, "dense_rmse": {family: math.sqrt(own["dense"]) for family, own in squares.items()}}


def _plot(path: Path, ratios: dict[str, dict[str, float]], methods: list[str]) -> None:
    figure = new_figure()
    axes = figure.subplots()
    axes.axvline(1, color="grey", linewidth=0.8)
    for method in methods:
        axes.plot([own[method] for own in ratios.values()], list(ratios), "o", color=COLOURS[method], label=method)
    axes.set(xlabel="RMSE / the dense Laplace solution's")
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path)
