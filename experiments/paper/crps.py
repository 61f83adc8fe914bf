"""The paper's section 5.3: how well each method's draws predict the true states."""

from typing import Any

import torch
from torch import Tensor

from torchffbs.experiments.charts import plot_ratios
from torchffbs.experiments.config import Config
from torchffbs.experiments.methods import draw
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.simulation import build_model, simulate_data
from torchffbs.scores import energy_score


def main(config: Config, run: Run) -> dict[str, Any]:
    """Score each method against the standard sampler at each time, on `repetitions` data sets."""
    model = build_model(config)
    scores: dict[str, list[Tensor]] = {method: [] for method in [*config.methods, "standard"]}
    generators = {method: run.generator_for(method, run.device) for method in scores}
    with run.progress("crps", len(scores) * config.repetitions) as bar:
        for repetition in range(config.repetitions):
            simulation = simulate_data(model, config.data, run.generator)
            x = run.to(simulation.x)
            y = run.to(simulation.y)
            for method, history in scores.items():
                draws = draw(method, model, y, config, count=config.samples, generator=generators[method])
                history.append(energy_score(draws, x))
                bar.update()
            latest_scores = {method: history[-1].mean() for method, history in scores.items()}
            run.log({"crps": latest_scores}, repetition)

    standard = torch.stack(scores["standard"])
    by_time = {method: (torch.stack(history) / standard).mean(0) for method, history in scores.items()}
    ratios = {method: ratio.mean().item() for method, ratio in by_time.items()}
    plot_ratios(run.path("crps.png"), by_time, "CRPS / the standard sampler's")
    run.summary.append(f"CRPS of {config.samples} draws, relative to the standard sampler's:")
    run.summary += [f"  {method:9} {ratio:.3f}" for method, ratio in ratios.items()]
    return {"crps_ratio": ratios, "crps_ratio_by_time": by_time}
