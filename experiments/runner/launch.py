"""Hand a command's jobs to Hydra, which runs one here or a sweep through its launcher."""

import os
import shlex
import sys
from collections.abc import Callable
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchffbs.errors import InputError
from torchffbs.experiments.config import Config
from torchffbs.experiments.runner.arguments import Arguments, quote
from torchffbs.experiments.runner.composition import (
    CONFIG_MODULE,
    compose_jobs,
    explained,
    hydra_overrides,
    typed_config,
    version_base,
)
from torchffbs.experiments.runner.staging import check_output_dir


def launch(arguments: Arguments) -> None:
    """Check every job of a command, then run them."""
    configs, hydra_config = compose_jobs(arguments)
    overrides = hydra_overrides(arguments)
    if arguments.cfg:
        _call_hydra(_task(arguments), ["--cfg", arguments.cfg, *overrides])
        return

    for config in configs:
        check_output_dir(Path(config.output_dir).expanduser(), arguments.files)
    launcher = hydra_config.runtime.choices["hydra/launcher"]
    # A cluster's nodes may have GPUs that this machine lacks.
    if launcher != "submitit_slurm":
        for device in {config.device for config in configs} - {"cpu"}:
            _check_gpu(device)

    if arguments.multirun or hydra_config.mode == RunMode.MULTIRUN:
        _sweep(arguments, configs, hydra_config, overrides)
    elif launcher != "basic":
        raise InputError(f"the launcher {launcher} runs only sweeps; add -m")
    else:
        _run_one(_task(arguments), overrides)


def _run_one(task: Callable[[DictConfig], None], overrides: list[str]) -> None:
    """Run a single job, and raise its error past Hydra, which would add a line of its own."""
    errors = []

    def guarded(composed: DictConfig) -> None:
        try:
            task(composed)
        except Exception as error:
            errors.append(error)

    _call_hydra(guarded, overrides)
    if errors:
        raise errors[0]


def _sweep(arguments: Arguments, configs: list[Config], hydra_config: DictConfig, overrides: list[str]) -> None:
    """Run the jobs of a sweep through Hydra's launcher, each in a folder of its own under `output_dir`."""
    folder = Path(configs[0].output_dir).expanduser().absolute()
    settings = []
    # Hydra and submitit would expand these in the folder of their own records, which then stays in outputs.
    if "${" not in str(folder) and "%" not in str(folder):
        settings.append(f"hydra.sweep.dir={quote(str(folder))}")
    if hydra_config.runtime.choices["hydra/launcher"] == "joblib":
        from joblib import effective_n_jobs

        # joblib divides the threads among its workers, so a worker without a job would waste its share.
        requested_workers = effective_n_jobs(hydra_config.launcher.n_jobs)
        useful_workers = max(len(configs), 2)
        workers = min(requested_workers, useful_workers)
        settings.append(f"hydra.launcher.n_jobs={workers}")
    _call_hydra(_task(arguments, sweep_folder=folder), ["--multirun", *overrides, *settings])
    print(f"For one table of all jobs: torchffbs --gather {shlex.quote(str(folder))}")


def _task(arguments: Arguments, sweep_folder: Path | None = None) -> Callable[[DictConfig], None]:
    """Return the function that Hydra calls for each job, which in a sweep writes under `sweep_folder`.

    A launcher pickles it with the files that it closes over, so their names never meet Hydra's grammar.
    """

    def task(composed: DictConfig) -> None:
        config = typed_config(composed, has_files=bool(arguments.files))
        if sweep_folder is not None:
            hydra_config = HydraConfig.get()
            config.output_dir = str(sweep_folder / str(hydra_config.sweep.subdir))
            if config.device == "cuda" and hydra_config.runtime.choices["hydra/launcher"] == "joblib":
                config.device = _gpu_of_job(hydra_config.job.num)
        if arguments.config_dir is not None and str(arguments.config_dir) not in sys.path:
            sys.path.append(str(arguments.config_dir))

        # Importing torch takes seconds, which only the process that does the work should spend.
        from torchffbs.experiments.runner.job import run_job

        run_job(config, arguments.files)

    return task


def _call_hydra(task: Callable[[DictConfig], None], words: list[str]) -> None:
    """Run `task` as a Hydra application, which takes its arguments from `sys.argv` alone."""
    as_application = hydra.main(f"pkg://{CONFIG_MODULE}", "config", **version_base())
    application = as_application(task)
    saved_argv = sys.argv
    saved_full_error = os.environ.get("HYDRA_FULL_ERROR", "0")
    sys.argv = ["torchffbs", *words]
    # Without this variable Hydra prints a traceback and exits, where we want the exception.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with explained():
            application()
    finally:
        sys.argv = saved_argv
        os.environ["HYDRA_FULL_ERROR"] = saved_full_error


def _check_gpu(device: str) -> None:
    """Raise `InputError` unless this machine has the GPU `device`."""
    from torchffbs.base.devices import require_available_device  # loads torch

    require_available_device(device)


def _gpu_of_job(number: int) -> str:
    """Return the GPU of a job that runs beside the others of its sweep. They take the GPUs in turn."""
    import torch

    return f"cuda:{number % torch.cuda.device_count()}"
