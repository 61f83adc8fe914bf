"""Run one experiment, and store its metrics with all that is needed to repeat it."""

import json
import math
import os
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
import yaml

from torchffbs import backend
from torchffbs.blocks.backends import describe_backend
from torchffbs.blocks.native import library
from torchffbs.errors import InputError
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.keys import flatten, text_keys
from torchffbs.experiments.runner.lazy_fabric import LazyFabric, seed_everything
from torchffbs.experiments.runner.messages import one_line_warnings
from torchffbs.experiments.runner.run import Run
from torchffbs.experiments.runner.staging import staged
from torchffbs.experiments.runner.targets import load_target
from torchffbs.files.zarr_folders import is_zarr_store

# The packages whose versions a run records, beside Python and torch.
_PACKAGES = ("torchffbs", "numpy", "scipy", "lightning", "hydra-core", "xarray", "netCDF4", "pandas")


def run_job(config: Config, files: Sequence[Path] = ()) -> dict[str, Any]:
    """Run the experiment that `config` names, write its folder, and return its metrics."""
    experiment = load_target(config.experiment.target)
    output_dir = Path(config.output_dir).expanduser().absolute()
    inputs = [*files, *_files_named_by_keys(config)]
    with one_line_warnings(), staged(output_dir, inputs) as stage:
        # Asked for first, since this raises if either would replace an input.
        metrics_path = stage.path("metrics.json")
        record_path = stage.path("run.json")
        resolved = yaml.safe_dump(asdict(config), allow_unicode=True, sort_keys=False)
        stage.path("config.yaml").write_text(resolved, encoding="utf-8")

        device = _device(config)
        fabric = LazyFabric(config, device, stage.folder)
        fabric.start_chosen_logger()
        seed_everything(config.seed)
        run = Run(fabric, device=device, dtype=getattr(torch, config.dtype), seed=config.seed, files=files, stage=stage)
        _note_slow_backend(run)
        start = time.perf_counter()
        metrics = _run_experiment(experiment, config, run, fabric)
        _write_json(metrics_path, metrics)
        _write_json(record_path, _record(config, files, seconds=time.perf_counter() - start))
    run.say("\n".join([*run.summary, f"Results are in {output_dir}"]))
    return metrics


def _note_slow_backend(run: Run) -> None:
    """Tell the user if a run on the CPU lacks the compiled back end, and how to get it."""
    if run.device.type == "cpu" and backend() == "torch":
        remedy = "unset TORCHFFBS_BACKEND" if library.available() else "reinstall with a C++ compiler at hand"
        run.say(f"Note: this runs on the PyTorch path, which is several times slower; {remedy} for the compiled one.")


def _run_experiment(
    experiment: Callable[[Config, Run], Any], config: Config, run: Run, fabric: LazyFabric
) -> dict[str, Any]:
    """Call an experiment, log its final numbers, close the loggers, and return its metrics in JSON's types."""
    try:
        metrics = _as_json_types(experiment(config, run))
        if not isinstance(metrics, dict):
            raise InputError(f"{config.experiment.target} must return its metrics as a dict")
        final = flatten(metrics, prefix="final.")
        fabric.log_final({name: value for name, value in final.items() if isinstance(value, int | float)})
    except RuntimeError as error:
        # On the CPU, torch has no class of its own for this.
        if isinstance(error, torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error):
            raise MemoryError from error
        raise
    finally:
        fabric.close()
    return metrics


def _device(config: Config) -> torch.device:
    """Return the device of one job. A GPU has its number."""
    device = torch.device(config.device)
    if device.type != "cuda":
        return device
    if not torch.cuda.is_available():
        raise InputError(f"device={config.device}, but {platform.node()} has no GPU for this job")
    return torch.device("cuda", device.index or 0)


def _files_named_by_keys(config: Config) -> list[Path]:
    """Return the files that keys such as `reuse` and `places` name, which results must not overwrite."""
    paths = []
    for key in text_keys(Config):
        value = getattr(config, key)
        if value and (os.path.isfile(value) or is_zarr_store(Path(value))):
            paths.append(Path(value))
    return paths


def _record(config: Config, files: Sequence[Path], seconds: float) -> dict[str, Any]:
    """Return the content of `run.json`: what is needed beside the config to repeat a run, and how long it took."""
    return {
        "files": [str(path) for path in files],
        "seed": config.seed,
        "seconds": seconds,
        **describe_backend(torch.device(config.device)),
        "threads": torch.get_num_threads(),
        "platform": platform.platform(),
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in _PACKAGES},
            "torch": str(torch.__version__),  # which names its CUDA, where the package's own version may not
        },
    }


def _as_json_types(value: Any) -> Any:
    """Return `value` in the types of strict JSON, which has null but no NaN or infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _as_json_types(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json_types(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    """Write strict JSON, indented for people to read."""
    text = json.dumps(content, indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")
