"""Run the benchmark's cases and print their table. Nothing else should be running."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch

from torchffbs.blocks.backends import describe_backend
from torchffbs.experiments.apart import call_apart
from torchffbs.experiments.benchmark import (
    agreement,
    exact,
    frontier,
    large_map,
    large_record,
    peers,
    several_variables,
    sharing,
    small,
    steps,
    whole_jobs,
    wider,
)
from torchffbs.experiments.benchmark.setting import Measurement
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.run import Run

# Every case but `widths` and `peers`, which draw. Those that start no processes themselves run in a new one.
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
    "variables": several_variables.against_one_variable,
    "map": large_map.from_stations,
    "tiles": large_record.in_tiles,
}
# The cases that mean nothing on a GPU, with the reasons.
_ONLY_ON_A_CPU = {
    "passes": "it compares the CPU's two back ends",
    "two_jobs": "it measures how jobs share the CPU's cores",
}
# The cases that time a peer, with the peer's package.
_PEERS = {"paper": "statsmodels", "stations": "statsmodels", "peers": "gpboost"}


def main(config: Config, run: Run) -> dict[str, Any]:
    """Measure each of `benchmark.cases`. On a GPU, check its results against the CPU's first."""
    metrics: dict[str, Any] = describe_backend(run.device)
    if run.device.type == "cuda":
        metrics["gpu"] = torch.cuda.get_device_name(run.device)
    backend = ", ".join(part for part in metrics.values() if part)
    run.say(f"Back end: {backend}")
    if run.device.type != "cpu":
        metrics["agreement"] = _check_against_the_cpu(config, run)

    with run.progress("benchmark", len(config.benchmark.cases)) as bar:
        for case in config.benchmark.cases:
            reason = _reason_to_leave_out(case, run.device)
            if reason is None:
                try:
                    metrics[case] = _measure(case, config, run)
                except torch.OutOfMemoryError:
                    reason = "it does not fit in the GPU's memory; lower its size among the keys benchmark.*"
                torch.cuda.empty_cache()  # The next case may run in another process.
            if reason is not None:
                run.say(f"Left out {case}: {reason}")
                metrics.setdefault("left_out", {})[case] = reason
            bar.update()
    return metrics


def _reason_to_leave_out(case: str, device: torch.device) -> str | None:
    """Return why a case cannot be measured here, if it is known beforehand."""
    if device.type != "cpu" and case in _ONLY_ON_A_CPU:
        return _ONLY_ON_A_CPU[case]
    if case in _PEERS and find_spec(_PEERS[case]) is None:
        return f"it needs {_PEERS[case]}; install torchffbs with its extra [benchmark]"
    if case == "map" and find_spec("rasterio") is None:
        return "it needs rasterio, to write and read a GeoTIFF; install that"
    return None


def _check_against_the_cpu(config: Config, run: Run) -> list[dict[str, Any]]:
    """Print how far the device's results are from the CPU's, and add the verdict to the run's last lines."""
    measurements = agreement.against_the_cpu(config)
    if all(measurement.is_met for measurement in measurements):
        run.summary.append(f"The results on {config.device} agree with the CPU's.")
    else:
        run.summary.append(f"The results on {config.device} DIFFER from the CPU's; use device=cpu, and report this.")
    return _print_rows(measurements, run)


def _measure(case: str, config: Config, run: Run) -> Any:
    """Run one case, print its part of the table, and return its metrics."""
    if case == "widths":
        curves = frontier.error_against_time(config)
        frontier.plot(run.path("error_against_time.png"), curves)
        run.say("\n".join(frontier.describe(curves)))
        return curves
    measurements = peers.against_gpboost(config, run) if case == "peers" else _CASES[case](config)
    if run.device.type != "cpu":  # The targets were set for a CPU.
        measurements = [measurement._replace(target=None) for measurement in measurements]
    return _print_rows(measurements, run)


def _print_rows(measurements: list[Measurement], run: Run) -> list[dict[str, Any]]:
    """Print rows of the table, and return them as metrics."""
    run.say("\n".join(map(str, measurements)))
    return [measurement._asdict() for measurement in measurements]
