"""Run the benchmark's cases and print their table. Nothing else should be running."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torchffbs.blocks.backends import describe_backend
from torchffbs.experiments.apart import call_apart
from torchffbs.experiments.benchmark import exact, frontier, large_record, sharing, small, steps, whole_jobs, wider
from torchffbs.experiments.benchmark.setting import Measurement
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.run import Run

# Every case but `widths`, which gives curves. Those that start no processes themselves run in a new one.
_CASES: dict[str, Callable[[Config], list[Measurement]]] = {
    "paper": partial(call_apart, small.paper_setting),
    "stations": partial(call_apart, small.stations),
    "gradient_step": partial(call_apart, steps.gradient_step),
    "passes": partial(call_apart, steps.smoother_passes),
    "step": partial(call_apart, steps.medium_step),
    "large_step": partial(call_apart, steps.large_step),
    "gradient": whole_jobs.gradient,
    "memory": whole_jobs.medium_memory,
    "large_memory": whole_jobs.large_memory,
    "exact": exact.medium,
    "large_exact": exact.large,
    "wider": partial(call_apart, wider.wider_models),
    "counts": partial(call_apart, whole_jobs.counts),
    "two_jobs": sharing.two_jobs,
    "tiles": large_record.in_tiles,
}


def main(config: Config, run: Run) -> dict[str, Any]:
    """Measure each of `benchmark.cases`."""
    metrics: dict[str, Any] = describe_backend(run.device)
    backend = ", ".join(part for part in metrics.values() if part)
    run.say(f"Back end: {backend}")
    with run.progress("benchmark", len(config.benchmark.cases)) as bar:
        for case in config.benchmark.cases:
            if case == "widths":
                metrics[case] = frontier.error_against_time(config)
                frontier.plot(run.path("error_against_time.png"), metrics[case])
                run.say("\n".join(frontier.describe(metrics[case])))
            else:
                measurements = _CASES[case](config)
                metrics[case] = [measurement._asdict() for measurement in measurements]
                run.say("\n".join(map(str, measurements)))
            bar.update()
    return metrics
